"""The best atom by scoring them all.

Float32 is twice as fast but picks another atom in a few voxels of a hundred. So it only finds the best score in each
tile of atoms, and the tiles that come within rounding of the overall best are scored again in float64.
"""

from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, WIDE, aligned_zeros, load, load_wide, padded, store, traced
from hpcqmri.compiled.numbers import maximum

TILE = 128
_VOXELS = 2 * WIDE
_ONE, _TWO, _THREE = np.arange(1, 4, dtype=np.uint64)  # unsigned indices skip numba's check for negative ones

# The tree search scores with these too, in the same order, so that both break near-ties alike.
first_term = traced(lambda atoms, value: atoms * value)
add_term = traced(lambda score, atoms, value: atoms.call("fmuladd", value, score))
_larger = traced(maximum)
_lowest = traced(lambda lanes: lanes.like(-np.inf))


@traced
def _largest(best: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return maximum(best, maximum(maximum(a, b), maximum(c, d)))


def search(atoms: Array, signals: Array, scores: Array, found: Array) -> None:
    """Improve `scores` and `found` with `atoms` (volumes, count), for `signals` (n, volumes); all of unit norm.

    An equal score never replaces an earlier one, so the lowest index wins. `found` is left alone where no atom wins.
    """
    volumes, count = atoms.shape
    exact = np.empty((volumes, padded(count, TILE)))
    exact[:, :count], exact[:, count:] = atoms, atoms[:, -1:]
    # Rounding errors are in proportion to the atoms' distance from their mean.
    mean = atoms[:, :: max(1, count // 1000)].mean(axis=1)
    rough = np.empty(exact.shape[::-1], np.float32)
    margin = _centre(exact, mean, rough) * (volumes + 3) * 2.0**-23 + 1e-14
    scratch = aligned_zeros((volumes, _VOXELS), np.float32), aligned_zeros((len(rough) // TILE + 1, _VOXELS), np.float32)
    _search(exact, rough, signals @ mean, margin, signals, scores, found, *scratch)


@kernel
def _centre(exact: Array, mean: Array, rough: Array) -> float:
    farthest = 0.0
    for atom in range(len(rough)):
        distance = 0.0
        for v in range(len(mean)):
            rough[atom, v] = offset = exact[v, atom] - mean[v]
            distance += offset * offset
        farthest = max(farthest, distance)
    return np.sqrt(farthest)


@helper
def _tile_maxima(rough: Array, voxels: Array, maxima: Array) -> None:
    """Voxels lie across the lanes. The last row of `maxima` gets the overall best."""
    floor = overall = _lowest(load_wide(voxels, (0, 0)))
    for tile in range(len(maxima) - 1):
        best = floor
        for atom in range(tile * TILE, (tile + 1) * TILE, 4):
            at = np.uint64(atom)
            first, second, third, fourth = rough[at], rough[at + _ONE], rough[at + _TWO], rough[at + _THREE]
            row = load_wide(voxels, (0, 0))
            a, b = first_term(row, first[0]), first_term(row, second[0])
            c, d = first_term(row, third[0]), first_term(row, fourth[0])
            for v in range(1, len(voxels)):
                row = load_wide(voxels, (v, 0))
                a, b = add_term(a, row, first[v]), add_term(b, row, second[v])
                c, d = add_term(c, row, third[v]), add_term(d, row, fourth[v])
            best = _largest(best, a, b, c, d)
        store(maxima, (tile, 0), best)
        overall = _larger(overall, best)
    store(maxima, (len(maxima) - 1, 0), overall)


@kernel
def _search(exact: Array, rough: Array, offsets: Array, margin: float, signals: Array, scores: Array, found: Array, voxels: Array, maxima: Array) -> None:
    lanes = np.empty(TILE)
    for start in range(0, len(signals), _VOXELS):
        count = min(_VOXELS, len(signals) - start)
        for i in range(count):
            for v in range(len(voxels)):
                voxels[v, i] = signals[start + i, v]
        _tile_maxima(rough, voxels, maxima)
        for i in range(count):
            voxel = start + i
            threshold = max(maxima[-1, i], scores[voxel] - offsets[voxel]) - margin
            for tile in range(len(maxima) - 1):
                if maxima[tile, i] < threshold:
                    continue
                for at in range(0, TILE, LANES):
                    score = first_term(load(exact, (0, tile * TILE + at)), signals[voxel, 0])
                    for v in range(1, len(exact)):
                        score = add_term(score, load(exact, (v, tile * TILE + at)), signals[voxel, v])
                    store(lanes, (at,), score)
                for at in range(TILE):
                    if lanes[at] > scores[voxel]:
                        scores[voxel], found[voxel] = lanes[at], tile * TILE + at
