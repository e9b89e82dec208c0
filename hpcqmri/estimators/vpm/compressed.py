"""Long signals, searched in the few directions that their atoms span (McGivney et al. 2014), with an exact result.

What the compression drops of an atom is at most `lost` long, so it changes a score by at most that times what it drops
of the signal. Every atom within that margin of the best is scored again at full length.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.estimators.base import row_sums
from hpcqmri.estimators.vpm import tree

SHORTEST = 65  # volumes; shorter signals are searched as they are
SAMPLE = 1500  # atoms that the directions are taken from
_RANKS = (16, 24, 32, 48, 64, 96, 128)
_ENOUGH, _BEARABLE = 3e-7, 1e-4  # of an atom's length, lost
_AT_ONCE = 64  # voxels that are scored against all atoms


def directions(sample: Array, rank: int) -> Array:
    """(rank, volumes), from unit atoms (volumes, count)."""
    return np.ascontiguousarray(np.linalg.svd(sample, full_matrices=False)[0][:, :rank].T)


def _lost(atoms: Array, basis: Array, coefficients: Array) -> float:
    return float(np.linalg.norm(atoms - basis.T @ coefficients, axis=0).max())


def choose_rank(sample: Array) -> int | None:
    """None if the atoms have no low rank."""
    ranks = [rank for rank in _RANKS if 2 * rank <= min(sample.shape)]
    if not ranks:
        return None
    basis = directions(sample, ranks[-1])
    for rank in ranks:
        if (lost := _lost(sample, basis[:rank], basis[:rank] @ sample)) < _ENOUGH:
            return rank
    return ranks[-1] if lost < _BEARABLE else None


def make_shard(blocks: Iterable[Array], basis: Array) -> Arrays:
    """From blocks of unit atoms, (volumes, count)."""
    parts = []
    lost = 0.0
    for atoms in blocks:
        parts.append(basis @ atoms)
        lost = max(lost, _lost(atoms, basis, parts[-1]))
    coefficients = np.hstack(parts)
    return {"atoms": coefficients, "basis": basis, "lost": np.array(lost)} | tree.build(coefficients)


def restored(shard: Arrays, count: int) -> Iterator[tuple[int, Arrays]]:
    """As plain shards of `count` atoms, each with its first atom."""
    for first in range(0, shard["atoms"].shape[1], count):
        yield first, {"atoms": shard["basis"].T @ shard["atoms"][:, first : first + count]}


def _candidates(shard: Arrays, signals: Array) -> tuple[Array, Array, Array, Array]:
    """Voxels, their atoms that may be the best, those atoms' scores, and how far each score may be off."""
    atoms = shard["atoms"]
    lost = float(shard["lost"])
    projected = signals @ shard["basis"].T
    lengths = np.maximum(np.linalg.norm(projected, axis=1), 1e-150)
    projected /= lengths[:, None]
    doubts = lost * (np.sqrt(np.maximum(1 - lengths**2, 0) + 1e-15) + lost) + 1e-14
    count = len(signals)
    near = tree.Near(2 * doubts / lengths, np.full((count, tree.NEAR), -1), np.full((count, tree.NEAR), -np.inf))
    arranged = shard if "leaves" in shard else tree.arrange(atoms, shard)
    # A search of all atoms costs more here, so the tree may go on for longer.
    left = tree.search(
        arranged, projected, np.full(count, -np.inf), np.full(count, -1), 16 * tree.budget(atoms.shape[1]), near
    )
    near.atoms[left] = -1
    voxels, slots = np.nonzero((near.atoms >= 0) & (near.scores >= (near.scores.max(axis=1) - near.margins)[:, None]))
    found = [(voxels, near.atoms[voxels, slots], near.scores[voxels, slots])]
    for start in range(0, len(left), _AT_ONCE):
        some = left[start : start + _AT_ONCE]
        scores = projected[some] @ atoms
        rows, columns = np.nonzero(scores >= (scores.max(axis=1) - near.margins[some])[:, None])
        found.append((some[rows], columns, scores[rows, columns]))
    voxels, chosen, scores = map(np.concatenate, zip(*found, strict=True))
    return voxels, chosen, scores * lengths[voxels], doubts[voxels]


def search(shards: Iterable[tuple[int, Arrays]], signals: Array, simulate: Callable[[Array], Array]) -> Array:
    """The best atom for each unit signal. Shards come with their first atoms, and `simulate` gives unit atoms."""
    found = []
    for first, shard in shards:
        voxels, atoms, scores, doubts = _candidates(shard, signals)
        found.append((voxels, atoms + first, scores, doubts))
    voxels, atoms, scores, doubts = map(np.concatenate, zip(*found, strict=True))
    assured = np.full(len(signals), -np.inf)
    np.maximum.at(assured, voxels, scores - doubts)
    alive = scores + doubts >= assured[voxels]
    voxels, atoms, scores = voxels[alive], atoms[alive], scores[alive]
    contested = np.flatnonzero(np.bincount(voxels)[voxels] > 1)
    for start in range(0, len(contested), 4096):
        some = contested[start : start + 4096]
        scores[some] = row_sums(simulate(atoms[some]).T * signals[voxels[some]])
    order = np.lexsort((atoms, -scores, voxels))
    return atoms[order][np.unique(voxels[order], return_index=True)[1]]
