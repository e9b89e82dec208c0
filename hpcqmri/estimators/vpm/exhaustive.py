"""The best atom by scoring them all.

Float32 is twice as fast but picks another atom in a few voxels of a hundred. So it only finds the best score in each
tile of atoms, and the tiles that come within rounding of the overall best are scored again in float64.
"""

import numpy as np
from llvmlite import ir

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, WIDE, aligned_zeros, load, load_wide, padded, store, traced
from hpcqmri.compiled.numbers import Real, maximum
from hpcqmri.core.arrays import Array

TILE = 256
_VOXELS = 2 * WIDE

# The tree search scores with these too, in the same order, so that both break near-ties alike.
first_term = traced(lambda atoms, value: atoms * value)
add_term = traced(lambda score, atoms, value: atoms.call("fmuladd", value, score))
filled = traced(lambda lanes, value: value)
_larger = traced(maximum)


@traced
def _larger_positive(best: Real, score: Real) -> Real:
    """Return the larger of two positive numbers.

    Positive floats order as their bits do, and an integer comparison leaves the multipliers free.
    """
    builder = best.builder
    bits = [builder.bitcast(side.value, ir.VectorType(ir.IntType(32), _VOXELS)) for side in (best, score)]
    # Selecting among the integers makes one instruction; among the floats it would make two.
    return Real(builder, builder.bitcast(builder.select(builder.icmp_signed(">", *bits), *bits), best.value.type))


def search(atoms: Array, signals: Array, scores: Array, found: Array) -> None:
    """Improve `scores` and `found` with `atoms` (volumes, count), for `signals` (n, volumes); all of unit norm.

    An equal score never replaces an earlier one, so the lowest index wins. `found` is left alone where no atom wins.
    """
    volumes, count = atoms.shape
    exact = aligned_zeros((volumes, padded(count, TILE)))
    exact[:, :count] = atoms
    exact[:, count:] = atoms[:, -1:]
    # Centred atoms round less, and the best of them never scores below zero.
    mean = atoms[:, :: max(1, count // 1000)].mean(axis=1)
    # Dividing each voxel by its brightest volume saves a multiplication for every score.
    order = tuple(int(v) for v in np.argsort(-mean))  # a tuple's length is known when compiling, so loops unroll
    rough = np.empty(exact.shape[::-1], np.float32)
    farthest = _centre(exact, mean, np.array(order), rough)
    margin = farthest * (volumes + 3) * 2.0**-23 + 1e-14
    voxels = aligned_zeros((volumes, _VOXELS), np.float32)
    maxima = aligned_zeros((len(rough) // TILE + 1, _VOXELS), np.float32)
    _search(exact, rough, order, margin, signals, signals @ mean, scores, found, voxels, maxima)


@kernel
def _centre(exact: Array, mean: Array, order: Array, rough: Array) -> float:
    """Fill `rough` (atoms, volumes in `order`) with the atoms less their mean. Return the longest's length."""
    farthest = 0.0
    for atom in range(len(rough)):
        distance = 0.0
        for k, v in enumerate(order):
            rough[atom, k] = offset = exact[v, atom] - mean[v]
            distance += offset * offset
        farthest = max(farthest, distance)
    return np.sqrt(farthest)


@helper
def _tile_maxima(rough: Array, order: tuple[int, ...], voxels: Array, maxima: Array) -> None:
    """Find each tile's best score. Voxels lie across the lanes. The last row of `maxima` gets the overall best."""
    overall = zero = filled(load_wide(voxels, (0, 0)), 0.0)
    for tile in range(len(maxima) - 1):
        best = zero
        atoms = rough[tile * TILE : (tile + 1) * TILE]
        for pair in range(TILE // 2):
            a = filled(zero, atoms[2 * pair, 0])
            b = filled(zero, atoms[2 * pair + 1, 0])
            for v in range(1, len(order)):
                row = load_wide(voxels, (v, 0))
                a = add_term(a, row, atoms[2 * pair, v])
                b = add_term(b, row, atoms[2 * pair + 1, v])
            best = _larger_positive(best, _larger_positive(a, b))
        store(maxima, (tile, 0), best)
        overall = _larger_positive(overall, best)
    store(maxima, (len(maxima) - 1, 0), overall)


@helper
def _score_tile(exact: Array, tile: int, signal: Array, volumes: int, lanes: Array) -> float:
    """Leave the scores in `lanes`, and return the highest."""
    highest = filled(load(exact, (0, 0)), -np.inf)
    for at in range(0, TILE, LANES):
        score = first_term(load(exact, (0, tile * TILE + at)), signal[0])
        for v in range(1, volumes):
            score = add_term(score, load(exact, (v, tile * TILE + at)), signal[v])
        store(lanes, (at,), score)
        highest = _larger(highest, score)
    store(lanes, (TILE,), highest)
    result = -np.inf
    for lane in range(LANES):
        result = max(result, lanes[TILE + lane])
    return result


@kernel
def _search(
    exact: Array,
    rough: Array,
    order: tuple[int, ...],
    margin: float,
    signals: Array,
    offsets: Array,
    scores: Array,
    found: Array,
    voxels: Array,
    maxima: Array,
) -> None:
    lanes = np.empty(TILE + LANES)
    thresholds = np.empty(_VOXELS)
    for start in range(0, len(signals), _VOXELS):
        count = min(_VOXELS, len(signals) - start)
        for i in range(count):
            for k, v in enumerate(order):
                voxels[k, i] = signals[start + i, v] / max(signals[start + i, order[0]], 1e-6)
        _tile_maxima(rough, order, voxels, maxima)
        for i in range(count):
            pivot = signals[start + i, order[0]]
            earlier = scores[start + i] - offsets[start + i]
            # Without a positive pivot the rough scores mean nothing, and every tile is scored again.
            thresholds[i] = (max(maxima[-1, i] * pivot, earlier) - margin) / pivot if pivot > 1e-6 else -np.inf
        for tile in range(len(maxima) - 1):
            close = 0
            for i in range(count):
                close += maxima[tile, i] >= thresholds[i]
            for i in range(count if close else 0):
                if maxima[tile, i] >= thresholds[i]:
                    highest = _score_tile(exact, tile, signals[start + i], len(order), lanes)
                    if highest > scores[start + i]:
                        scores[start + i] = highest
                        found[start + i] = tile * TILE + lanes[:TILE].argmax()


@kernel
def improve_by_pairs(
    atoms: Array, numbers: Array, signals: Array, voxels: Array, columns: Array, scores: Array, found: Array
) -> None:
    """Improve `scores` and `found` as `search` would, by scoring only some pairs of a voxel and an atom.

    `atoms` is (volumes, count), with these `numbers`. Each pair is one of `voxels` and one of the atoms' `columns`.
    """
    lanes = np.zeros(LANES)
    zero = load(lanes, (0,))
    for pair in range(len(voxels)):
        voxel = voxels[pair]
        column = columns[pair]
        score = first_term(filled(zero, atoms[0, column]), signals[voxel, 0])
        for v in range(1, len(atoms)):
            score = add_term(score, filled(zero, atoms[v, column]), signals[voxel, v])
        store(lanes, (0,), score)
        if lanes[0] > scores[voxel] or (lanes[0] == scores[voxel] and numbers[column] < found[voxel]):
            scores[voxel] = lanes[0]
            found[voxel] = numbers[column]
