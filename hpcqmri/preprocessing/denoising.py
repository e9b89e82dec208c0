"""Non-local means across all volumes (Buades et al. 2005), on squared magnitudes (Wiest-Daesslé et al. 2008).

Two voxels are alike if their slightly smoothed signals differ by no more than noise would make them, and their own
signals do too. The second test keeps a thin structure, which smoothing would blend with its surroundings.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import polynomial
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, load, store, traced
from hpcqmri.compiled.numbers import Real, maximum, where
from hpcqmri.core.arrays import Array

RADIUS = 3  # voxels; the step's halo is one more
PLANE_RADIUS = 5  # in a single slice, which has fewer neighbours
# Neighbours that look alike still differ. On simulated heads under four protocols, the error of a long average was
# this many times its noise.
_UNLIKE = 1.7
_MOST_EXCESS = 6.0  # beyond it a neighbour has no weight
_LARGEST = 1e15  # times the noise; the squares of more would overflow
_WIDTH = 2 * LANES  # voxels in a vector, in single precision


class _Rows(NamedTuple):
    """Where the image's rows along x lie in one long line. Each field is (z, y).

    A row reaches from its first voxel to its last, and a vector's width of absent voxels follows it.
    """

    origin: Array  # the place that x = 0 would have
    first: Array
    last: Array


def _lay_out(z: Array, y: Array, x: Array, margin: Array) -> tuple[_Rows, int]:
    """Return the rows of these voxels, and the length of the line."""
    shape = (z.max() + margin[0] + 1, y.max() + margin[1] + 1)
    first = np.full(shape, x.max() + 2 * _WIDTH)
    last = np.full(shape, -2 * _WIDTH)
    np.minimum.at(first, (z, y), x)
    np.maximum.at(last, (z, y), x)
    lengths = np.where(last < first, 0, last - first + 1 + _WIDTH)
    ends = _WIDTH + lengths.cumsum().reshape(shape)
    return _Rows(ends - lengths - first, first, last), int(ends.max()) + _WIDTH


_scaled = traced(lambda values, factor: values * factor)
_divided = traced(lambda values, total: values / maximum(total, 1e-30))
_plus = traced(lambda total, values, factor: total + values * factor)
_plus_square = traced(lambda total, values, weight: total + values * values * weight)
_plus_distance = traced(lambda total, here, there: total + (here - there) * (here - there))


@traced
def _weight(
    smooth: Real, raw: Real, variance: Real, neighbour_variance: Real, present: Real, volumes: Real, spread: Real
) -> Real:
    """Return a neighbour's weight, exp(-excess), by how far its two distances exceed those of noise.

    They are squared, and in units of the noise: `smooth` between the smoothed signals, and `raw` between the signals.
    """
    excess = maximum(smooth / maximum(variance + neighbour_variance, 1e-30) - volumes, 0.0) * (0.25 / spread)
    excess = excess + maximum(raw * 0.5 - volumes - spread * 2.0, 0.0) * (1.0 / spread)
    root = polynomial(where(excess < _MOST_EXCESS, excess, 0.0) * -0.125, [1 / math.factorial(n) for n in range(7)])
    for _ in range(3):  # to exp(-excess)
        root = root * root
    return where(excess < _MOST_EXCESS, root * present, 0.0)


@helper
def _overlaps(rows: _Rows, z: int, y: int, x: int) -> bool:
    """Return whether a vector that starts at x holds any voxel of this row."""
    return rows.first[z, y] - _WIDTH < x <= rows.last[z, y]


@kernel
def _smooth(rows: _Rows, vectors: Array, present: Array, signals: Array, guide: Array, variances: Array) -> None:
    """Smooth the signals into `guide` with binomial weights, over the neighbours that are present.

    `variances` gets the share of the noise's variance that is left in the guide.
    """
    for vector in range(len(vectors)):
        z, y, x = vectors[vector]
        here = rows.origin[z, y] + x
        total = squares = _scaled(load(present, (here,)), 0.0)
        for neighbour in range(27):
            dz = neighbour // 9 - 1
            dy = neighbour // 3 % 3 - 1
            dx = neighbour % 3 - 1
            if not _overlaps(rows, z + dz, y + dy, x + dx):
                continue
            there = rows.origin[z + dz, y + dy] + x + dx
            weight = _scaled(load(present, (there,)), 1 / (1 << (abs(dz) + abs(dy) + abs(dx))))
            total = _plus(total, weight, 1.0)
            squares = _plus(squares, weight, weight)
            for volume in range(len(signals)):
                store(guide, (volume, here), _plus(load(guide, (volume, here)), load(signals, (volume, there)), weight))
        for volume in range(len(signals)):
            store(guide, (volume, here), _divided(load(guide, (volume, here)), total))
        store(variances, (here,), _divided(_divided(squares, total), total))


@kernel
def _average(
    rows: _Rows,
    vectors: Array,
    present: Array,
    signals: Array,
    guide: Array,
    variances: Array,
    reach: Array,
    magnitudes: bool,
    means: Array,
    left: Array,
) -> None:
    """Average each vector's signals, or their squares, into its slot of `means`. `left` is the variance's share."""
    volumes = len(signals)
    spread = math.sqrt(2.0 * volumes)  # of a chi-squared distance
    for slot in range(len(vectors)):
        z, y, x = vectors[slot]
        here = rows.origin[z, y] + x
        variance = load(variances, (here,))
        total = squares = zero = _scaled(variance, 0.0)
        for nz in range(z - reach[0], z + reach[0] + 1):
            for ny in range(y - reach[1], y + reach[1] + 1):
                for nx in range(x - reach[2], x + reach[2] + 1):
                    if not _overlaps(rows, nz, ny, nx):
                        continue
                    there = rows.origin[nz, ny] + nx
                    smooth = raw = zero
                    for volume in range(volumes):
                        smooth = _plus_distance(smooth, load(guide, (volume, here)), load(guide, (volume, there)))
                        raw = _plus_distance(raw, load(signals, (volume, here)), load(signals, (volume, there)))
                    weight = _weight(
                        smooth, raw, variance, load(variances, (there,)), load(present, (there,)), volumes, spread
                    )
                    total = _plus(total, weight, 1.0)
                    squares = _plus(squares, weight, weight)
                    for volume in range(volumes):
                        so_far = load(means, (slot, volume, 0))
                        values = load(signals, (volume, there))
                        so_far = _plus_square(so_far, values, weight) if magnitudes else _plus(so_far, values, weight)
                        store(means, (slot, volume, 0), so_far)
        for volume in range(volumes):
            store(means, (slot, volume, 0), _divided(load(means, (slot, volume, 0)), total))
        store(left, (slot, 0), _divided(_divided(squares, total), total))


def _vectors(rows: _Rows, z: Array, y: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return where each vector that holds one of these voxels starts (n, 3), and each voxel's vector and lane."""
    lanes = (x - rows.first[z, y]) % _WIDTH
    _, members, slots = np.unique(rows.origin[z, y] + x - lanes, return_index=True, return_inverse=True)
    return np.column_stack([z[members], y[members], (x - lanes)[members]]), slots, lanes


def denoise(
    signals: Array, index: Array, shape: tuple[int, ...], noise: Array, usable: Array, wanted: slice, magnitudes: bool
) -> tuple[Array, Array]:
    """Return the `wanted` rows of the (n, volumes) signals, and the share of the noise that is left in each.

    `index` places the voxels in an image of this shape. Those that aren't `usable` are neither changed nor used.
    """
    result = signals[wanted].copy()
    left = np.ones(len(result))
    usable = usable & (np.abs(signals) < _LARGEST * noise).all(axis=1)
    chosen = usable[wanted]
    if not chosen.any():
        return result, left

    radius = RADIUS if min(shape) > 1 else PLANE_RADIUS
    reach = np.where(np.array(shape[::-1]) > 1, radius, 0)
    margin = np.maximum(reach, 1)
    places = np.array(np.unravel_index(index[usable], shape[::-1]))
    places += (margin - places.min(axis=1))[:, None]
    z, y, x = places
    rows, length = _lay_out(z, y, x, margin)
    present, variances = np.zeros((2, length), np.float32)
    scaled, guide = np.zeros((2, len(noise), length), np.float32)
    present[rows.origin[z, y] + x] = 1
    scaled[:, rows.origin[z, y] + x] = (signals[usable] / noise).T

    all_vectors, _, _ = _vectors(rows, z, y, x)
    _smooth(rows, all_vectors, present, scaled, guide, variances)
    first = int(usable[: wanted.start].sum())
    vectors, slots, lanes = _vectors(rows, *places[:, first : first + chosen.sum()])
    sums = np.zeros((len(vectors), len(noise), _WIDTH), np.float32)
    shares = np.empty((len(vectors), _WIDTH), np.float32)
    _average(rows, vectors, present, scaled, guide, variances, reach, magnitudes, sums, shares)
    means = sums[slots, :, lanes]
    remaining = shares[slots, lanes]
    if magnitudes:
        # A Rician's mean square is the signal's square and twice the variance. Zero would read as a missing value.
        means = np.sqrt(np.maximum(means - 2, 1e-6))
    result[chosen] = noise * means
    left[chosen] = _UNLIKE * np.sqrt(remaining / (1 + (_UNLIKE**2 - 1) * remaining))
    return result, left
