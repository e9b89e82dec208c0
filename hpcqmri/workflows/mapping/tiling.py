"""How a search of a large dictionary is cut into tiles, each of a block of voxels by a range of atoms."""

import math
from typing import Self

from hpcqmri.core.schema import Record
from hpcqmri.estimators.capabilities import TileCosts

LONGEST_TILE, _SHORTEST_TILE = 30.0, 0.25  # s
_SCORING_OVER_GETTING = 20  # so that a tile spends a twentieth of its time on getting its atoms
_TILES_PER_CORE = 4


def block_voxels(costs: TileCosts, voxels: int, most: int) -> int:
    """Return the voxels in each of a subject's blocks, which memory allows `most` of."""
    wanted = min(math.ceil(_SCORING_OVER_GETTING * costs.getting / costs.scoring), most)
    blocks = max(voxels // wanted, math.ceil(voxels / most))
    return math.ceil(voxels / blocks)


class Tiling(Record):
    """The tiles of one subject. It is stored with the chunks, so that a run with other cores resumes the same tiles."""

    chunks_per_block: int
    atoms_per_tile: int
    atoms: int
    seconds: float  # for a tile

    @classmethod
    def of(cls, costs: TileCosts, voxels: int, chunk: int, block: int, cores: int, longest: float) -> Self:
        """Cut a subject with chunks and blocks of so many voxels into tiles, of at most `longest` seconds."""
        chunks_per_block = math.ceil(block / chunk)
        block = min(chunks_per_block * chunk, voxels)
        blocks = math.ceil(voxels / block)
        seconds_per_atom = block * costs.scoring + math.ceil(costs.dictionaries / blocks) * costs.getting
        seconds = blocks * costs.atoms * seconds_per_atom / (_TILES_PER_CORE * cores)
        seconds = min(max(seconds, _SHORTEST_TILE), longest)
        ranges = math.ceil(costs.atoms * seconds_per_atom / seconds)
        atoms = math.ceil(costs.atoms / ranges / costs.step) * costs.step
        return cls(
            chunks_per_block=chunks_per_block, atoms_per_tile=atoms, atoms=costs.atoms, seconds=atoms * seconds_per_atom
        )

    @property
    def ranges(self) -> list[range]:
        """The atoms of each tile of a block."""
        starts = range(0, self.atoms, self.atoms_per_tile)
        return [range(start, min(start + self.atoms_per_tile, self.atoms)) for start in starts]

    def chunks_of(self, block: int, chunks: int) -> range:
        """Return a block's chunks, in a subject that has so many."""
        return range(block * self.chunks_per_block, min((block + 1) * self.chunks_per_block, chunks))
