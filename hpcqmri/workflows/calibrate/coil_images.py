"""Coil combination, a block at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from hpcqmri.calibration import coils
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.blocks import Block, assembled, tile
from hpcqmri.io.images.complex_images import ComplexImage, UnpackedComplex
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage.files import await_file, read_arrays, write_arrays
from hpcqmri.workflows.calibrate import run

_HALO = 3  # smoothing lengths


@dataclass(frozen=True)
class _Combination:
    contrasts: Sequence[UnpackedComplex]
    scratch: Path
    grid: Grid
    keep_phase: bool

    def totals_path(self, block: Block) -> Path:
        return self.scratch / f"totals-{block.number}.npz"

    def add_up(self, block: Block) -> None:
        totals = coils.Totals.of([contrast.read(block.core) for contrast in self.contrasts])
        write_arrays(self.totals_path(block), {name: np.array(value) for name, value in asdict(totals).items()})

    def totals(self, blocks: Sequence[Block]) -> coils.Totals:
        """Return the sums over all blocks."""
        by_block = [read_arrays(await_file(self.totals_path(block))) for block in blocks]
        sums = {}
        for field in fields(coils.Totals):
            sums[field.name] = np.sum([totals[field.name] for totals in by_block], axis=0)
        return coils.Totals(**sums)

    def jointly(self, block: Block, smoothness: Array, totals: coils.Totals) -> list[float]:
        data = [contrast.read(block.context) for contrast in self.contrasts]
        images, costs = coils.combine_jointly(data, smoothness, totals)
        if not self.keep_phase:
            images = np.abs(images)
        block.write(self.scratch, images[block.inner])
        return costs

    def by_squares(self, block: Block) -> None:
        images = [coils.root_sum_of_squares(contrast.read(block.core).astype(complex)) for contrast in self.contrasts]
        block.write(self.scratch, np.stack(images, axis=3).astype(np.float32))

    def write(self, blocks: Sequence[Block], path: Path) -> None:
        count = len(self.contrasts)
        volumes = (assembled(self.scratch, blocks, self.grid, contrast) for contrast in range(count))
        dtype = np.complex64 if self.keep_phase else np.float32
        write_nifti(path, self.grid, itertools.chain.from_iterable(volumes), dtype, count)


def combine_coils(
    calibration: run.Calibration, contrasts: Sequence[ComplexImage], smooth: float | None, keep_phase: bool
) -> list[str]:
    """Combine the coils jointly, with sensitivities smooth over `smooth` mm, or else by the root sum of squares.

    Return the warnings.
    """
    first = contrasts[0].image
    work = _Combination(calibration.unpack_complex(contrasts), calibration.scratch, first.grid, keep_phase)
    smoothness = (smooth or 0.0) / first.grid.spacing
    voxel_bytes = 8 * (first.volumes * (len(contrasts) + 5) + 4 * len(contrasts) + 16)
    halo = np.ceil(_HALO * smoothness).astype(int).tolist()
    blocks = tile(first.grid.shape, run.BLOCK_BYTES // voxel_bytes, halo)
    sidecar: dict[str, object] = {"Method": "rss"}
    if smooth:
        calibration.store("survey", work.add_up, {work.totals_path(block): (block,) for block in blocks})
        totals = work.totals(blocks)
        if not totals.energy:
            raise InputError(f"{first.path} and the other images hold only zeros")
        arguments = {block.path(work.scratch): (block, smoothness, totals) for block in blocks}
        costs = calibration.store("combine", work.jointly, arguments)
        sidecar = {"Method": "joint", "SmoothingLength": smooth, "Costs": np.sum(costs, axis=0).tolist()}
    else:
        calibration.store("combine", work.by_squares, {block.path(work.scratch): (block,) for block in blocks})
    calibration.each("write", work.write, [(blocks, calibration.path)])
    return calibration.describe(sidecar)
