"""Long signals, searched in the few directions that their atoms span (McGivney et al. 2014), with an exact result.

What the compression drops of each atom is kept in 16 bits. The search adds it to the few scores that it could decide,
and atoms that are still within rounding of the best are simulated again and scored exactly.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import row_sums
from hpcqmri.estimators.vpm import tree

SHORTEST = 65  # volumes; shorter signals are searched as they are
SAMPLE = 1500  # atoms that the directions are taken from
_RANKS = (16, 24, 32, 48, 64)
_RANK_STEP = 8  # divides each rank
_AT_A_TIME = 64  # voxels or atoms, whose signals then stay in the processor's cache
_ENOUGH, _BEARABLE = 2e-4, 1e-2  # of an atom's length, lost
_LEVELS = 32767


class _Candidates(NamedTuple):
    """Pairs of a voxel and an atom that may be its best. Each array is (pairs,)."""

    voxels: Array
    atoms: Array
    scores: Array
    doubts: Array  # how far each score may be off


def _joined(groups: Iterable[_Candidates]) -> _Candidates:
    return _Candidates(*map(np.concatenate, zip(*groups, strict=True)))


def directions(sample: Array, rank: int) -> Array:
    """Return the leading directions (rank, volumes), from unit atoms (volumes, count)."""
    if len(sample) > sample.shape[1]:
        return np.ascontiguousarray(np.linalg.svd(sample, full_matrices=False)[0][:, :rank].T)
    # The Gram matrix blurs the directions below 1e-8, but they stay orthonormal, and the search needs no more.
    return np.ascontiguousarray(np.linalg.eigh(sample @ sample.T)[1][:, ::-1][:, :rank].T)


def _lost(atoms: Array, basis: Array, coefficients: Array) -> float:
    """Return the greatest length that the compression drops of any of these atoms."""
    return float(np.linalg.norm(atoms - basis.T @ coefficients, axis=0).max())


def choose_rank(sample: Array) -> int | None:
    """Choose how many directions to keep. None if the atoms have no low rank."""
    ranks = [rank for rank in _RANKS if 2 * rank <= min(sample.shape)]
    if not ranks:
        return None
    basis = directions(sample, ranks[-1])
    for rank in ranks:
        lost = _lost(sample, basis[:rank], basis[:rank] @ sample)
        if lost < _ENOUGH:
            return rank
    if lost < _BEARABLE:
        return ranks[-1]
    return None


@kernel
def _round_remainders(signals: Array, first: int, kept: Array, remainders: Array, sizes: Array) -> None:
    """Round what `kept` (some, volumes) lacks of the signals (volumes, count) from `first` on.

    `sizes` (some, 3) gets each signal's norm, its remainder's step, and its remainder's length.
    """
    for atom in range(len(kept)):
        squares = lost = largest = 0.0
        for v in range(len(signals)):
            value = signals[v, first + atom]
            squares += value * value
            kept[atom, v] = value - kept[atom, v]
            largest = max(largest, abs(kept[atom, v]))
        step = largest / _LEVELS + 1e-300
        levels = 1 / step
        for v in range(len(signals)):
            lost += kept[atom, v] * kept[atom, v]
            remainders[atom, v] = np.int32(np.rint(kept[atom, v] * levels))
        sizes[atom, 0] = max(np.sqrt(squares), 1e-300)
        sizes[atom, 1] = step
        sizes[atom, 2] = np.sqrt(lost)


def make_shard(blocks: Iterable[Array], count: int, basis: Array) -> Arrays:
    """Make a compressed shard of `count` atoms, from blocks of the model's signals, (volumes, some)."""
    rank, volumes = basis.shape
    atoms = np.empty((rank, count))
    remainders = np.empty((count, volumes), np.int16)
    sizes = np.empty((count, 3))
    done = 0
    for signals in blocks:
        coefficients = basis @ signals
        atoms[:, done : done + signals.shape[1]] = coefficients
        for first in range(0, signals.shape[1], _AT_A_TIME):
            kept = coefficients.T[first : first + _AT_A_TIME] @ basis
            _round_remainders(signals, first, kept, remainders[done + first :], sizes[done + first :])
        done += signals.shape[1]
    norms = sizes[:, 0].copy()
    atoms /= norms
    steps = sizes[:, 1] / norms
    rounding = steps * np.sqrt(volumes) / 2  # at most
    return tree.build(atoms) | {
        "basis": basis,
        "atoms": atoms,
        "norms": norms,
        "remainders": remainders,
        "steps": steps,
        "lengths": sizes[:, 2] / norms + rounding,
        "rounding": rounding,
    }


@kernel
def _scale(
    basis: Array,
    coefficients: Array,
    remainders: Array,
    steps: Array,
    atoms: Array,
    signals: Array,
    voxels: Array,
    weights: Array,
    out: Array,
) -> None:
    """Compute, for each of `voxels` and its own unit atom: the scale, and the root mean square misfit."""
    atom = np.empty(len(weights))
    unweighting = 1 / weights
    for i in range(len(voxels)):
        voxel = voxels[i]
        number = atoms[i]
        for v in range(len(atom)):
            atom[v] = remainders[number, v] * steps[number]
        for first in range(0, len(basis), _RANK_STEP):
            for v in range(len(atom)):
                total = 0.0
                for k in range(_RANK_STEP):
                    total += coefficients[i, first + k] * basis[first + k, v]
                atom[v] += total
        scale = squares = 0.0
        for v in range(len(atom)):
            scale += atom[v] * signals[voxel, v] * weights[v]
        for v in range(len(atom)):
            squares += (signals[voxel, v] - scale * atom[v] * unweighting[v]) ** 2
        out[0, voxel] = scale
        out[1, voxel] = np.sqrt(squares / len(atom))


def m0_and_misfit(shards: Iterable[tuple[int, Arrays]], atoms: Array, signals: Array, weights: Array) -> Array:
    """Return m0 and the misfit from the stored atoms, which are right to nine digits: to simulate a long signal costs
    more than its search.
    """
    rows = np.empty((2, len(atoms)))
    signals = np.ascontiguousarray(signals)
    for first, shard in shards:
        voxels = np.flatnonzero((atoms >= first) & (atoms < first + len(shard["norms"])))
        places = atoms[voxels] - first
        coefficients = np.ascontiguousarray(shard["atoms"][:, places].T)
        _scale(
            shard["basis"], coefficients, shard["remainders"], shard["steps"], places, signals, voxels, weights, rows
        )
        rows[0, voxels] /= shard["norms"][places]
    return rows


def restored(shard: Arrays, count: int) -> Iterator[tuple[int, Arrays]]:
    """Yield the atoms as plain shards of `count` atoms, each with its first atom."""
    for first in range(0, shard["atoms"].shape[1], count):
        block = slice(first, first + count)
        kept = shard["basis"].T @ shard["atoms"][:, block]
        yield first, {"atoms": kept + shard["remainders"][block].T * shard["steps"][block]}


def _by_scoring_all(shard: Arrays, signals: Array, doubts: Array) -> _Candidates:
    """Return each voxel's atoms that score within twice its doubt of its best so far."""
    margins = 2 * doubts
    best = np.full(len(signals), -np.inf)
    groups = []
    for first, plain in restored(shard, 1 + 2**22 // max(signals.shape)):
        scores = signals @ plain["atoms"]
        best = np.maximum(best, scores.max(axis=1))
        voxels, columns = np.nonzero(scores >= (best - margins)[:, None])
        groups.append(_Candidates(voxels, first + columns, scores[voxels, columns], doubts[voxels]))
    return _joined(groups)


@kernel
def _subtract(signals: Array, voxels: Array, inside: Array, lengths: Array, out: Array) -> None:
    for i in range(len(voxels)):
        voxel = voxels[i]
        scale = 1 / lengths[i]
        for v in range(signals.shape[1]):
            out[i, v] = (signals[voxel, v] - inside[i, v]) * scale


def _outside(signals: Array, voxels: Array, projected: Array, lengths: Array, basis: Array) -> Array:
    """Return what the compression drops of these voxels, over the lengths of what it keeps."""
    outside = np.empty(signals.shape, np.float32)
    for first in range(0, len(voxels), _AT_A_TIME):
        some = slice(first, first + _AT_A_TIME)
        _subtract(signals, voxels[some], projected[some] @ basis, lengths[some], outside[some])
    return outside


def _candidates(shard: Arrays, signals: Array) -> _Candidates:
    """Return the shard's atoms that may be the best for each of the unit signals (n, volumes)."""
    count = len(signals)
    projected = signals @ shard["basis"].T
    # Voxels that are alike look at the same atoms, which are then still in the processor's cache.
    alike = np.argsort(projected[:, 1])
    projected = projected[alike]
    lengths = np.maximum(np.linalg.norm(projected, axis=1), 1e-20)
    outside = _outside(signals, alike, projected, lengths, shard["basis"])
    projected /= lengths[:, None]
    sizes = np.sqrt(np.maximum(1 - lengths**2, 0) + 1e-14) / lengths
    longest = float(shard["lengths"].max())
    # The remainders' own rounding, and that of their sum in single precision.
    doubts = sizes * (shard["rounding"].max() + longest * (signals.shape[1] + 4) * 2.0**-24) + 1e-14
    near = tree.Near(
        remainders=shard["remainders"],
        steps=shard["steps"],
        lengths=shard["lengths"],
        longest=longest,
        signals=outside,
        sizes=sizes,
        margins=2 * doubts,
        atoms=np.full((count, tree.NEAR), -1),
        scores=np.full((count, tree.NEAR), -np.inf),
    )
    # A search of all atoms costs more here, so the tree may go on for longer.
    budget = 32 * tree.budget(shard["atoms"].shape[1])
    left = tree.search(tree.arranged(shard), projected, np.full(count, -np.inf), np.full(count, -1), budget, near)
    near.atoms[left] = -1
    voxels, slots = np.nonzero(near.atoms >= 0)
    scores = near.scores[voxels, slots] * lengths[voxels]
    by_tree = _Candidates(alike[voxels], near.atoms[voxels, slots], scores, (doubts * lengths)[voxels])
    if not len(left):
        return by_tree
    abandoned = alike[left]
    by_scoring = _by_scoring_all(shard, signals[abandoned], np.full(len(left), shard["rounding"].max() + 1e-14))
    return _joined([by_tree, by_scoring._replace(voxels=abandoned[by_scoring.voxels])])


def search(shards: Iterable[tuple[int, Arrays]], signals: Array, simulate: Callable[[Array], Array]) -> Array:
    """Return the best atom for each unit signal.

    Shards come with their first atoms, and `simulate` gives unit atoms.
    """
    groups = []
    for first, shard in shards:
        candidates = _candidates(shard, signals)
        groups.append(candidates._replace(atoms=candidates.atoms + first))
    voxels, atoms, scores, doubts = _joined(groups)
    assured = np.full(len(signals), -np.inf)
    np.maximum.at(assured, voxels, scores - doubts)
    alive = scores + doubts >= assured[voxels]
    voxels = voxels[alive]
    atoms = atoms[alive]
    scores = scores[alive]
    contested = np.flatnonzero(np.bincount(voxels)[voxels] > 1)
    for start in range(0, len(contested), 4096):
        some = contested[start : start + 4096]
        scores[some] = row_sums(simulate(atoms[some]).T * signals[voxels[some]])
    order = np.lexsort((atoms, -scores, voxels))
    _, first_of_each_voxel = np.unique(voxels[order], return_index=True)
    return atoms[order][first_of_each_voxel]
