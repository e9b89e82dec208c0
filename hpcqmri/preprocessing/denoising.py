"""Non-local means across all volumes (Buades et al. 2005), on squared magnitudes (Wiest-Daesslé et al. 2008).

Two voxels are alike if their slightly smoothed signals differ by no more than noise would make them, and their own
signals do too. The second test keeps a thin structure, which smoothing would blend with its surroundings.
"""

import math

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array

RADIUS = 3  # voxels; the step's halo is one more
PLANE_RADIUS = 5  # in a single slice, which has fewer neighbours
# Neighbours that look alike still differ. On simulated heads under four protocols, the error of a long average was
# this many times its noise.
_UNLIKE = 1.7
_ABSENT = -1


@kernel
def _smooth(rows: Array, places: Array, signals: Array, guide: Array, variances: Array) -> None:
    """Smooth the signals with binomial weights, over the neighbours that are present."""
    for voxel in range(len(places)):
        z, y, x = places[voxel]
        total = squares = 0.0
        for dz in range(-1, 2):
            for dy in range(-1, 2):
                for dx in range(-1, 2):
                    other = rows[z + dz, y + dy, x + dx]
                    if other == _ABSENT:
                        continue
                    weight = 0.5 ** (abs(dz) + abs(dy) + abs(dx))
                    total += weight
                    squares += weight * weight
                    for volume in range(signals.shape[1]):
                        guide[voxel, volume] += weight * signals[other, volume]
        for volume in range(signals.shape[1]):
            guide[voxel, volume] /= total
        variances[voxel] = squares / (total * total)


@kernel
def _average(
    rows: Array,
    places: Array,
    signals: Array,
    guide: Array,
    variances: Array,
    values: Array,
    first: int,
    reach: Array,
    out: Array,
    left: Array,
) -> None:
    volumes = signals.shape[1]
    spread = math.sqrt(2.0 * volumes)  # of a chi-squared distance
    for slot in range(len(out)):
        voxel = first + slot
        z, y, x = places[voxel]
        total = squares = 0.0
        for nz in range(z - reach[0], z + reach[0] + 1):
            for ny in range(y - reach[1], y + reach[1] + 1):
                for nx in range(x - reach[2], x + reach[2] + 1):
                    other = rows[nz, ny, nx]
                    if other == _ABSENT:
                        continue
                    smooth = own = 0.0
                    for volume in range(volumes):
                        smooth += (guide[voxel, volume] - guide[other, volume]) ** 2
                        own += (signals[voxel, volume] - signals[other, volume]) ** 2
                    excess = max(smooth / (variances[voxel] + variances[other]) - volumes, 0.0) / (4 * spread)
                    excess += max(own / 2 - volumes - 2 * spread, 0.0) / spread
                    if excess > 6.0:
                        continue
                    weight = math.exp(-excess)
                    total += weight
                    squares += weight * weight
                    for volume in range(volumes):
                        out[slot, volume] += weight * values[other, volume]
        for volume in range(volumes):
            out[slot, volume] /= total
        left[slot] = math.sqrt(squares) / total


def denoise(
    signals: Array, index: Array, shape: tuple[int, ...], noise: Array, usable: Array, wanted: slice, magnitudes: bool
) -> tuple[Array, Array]:
    """Return the `wanted` rows of the (n, volumes) signals, and the share of the noise that is left in each.

    `index` places the voxels in an image of this shape. Those that aren't `usable` are neither changed nor used.
    """
    result = signals[wanted].copy()
    left = np.ones(len(result))
    if not (chosen := usable[wanted]).any():
        return result, left
    reach = np.where(np.array(shape[::-1]) > 1, RADIUS if min(shape) > 1 else PLANE_RADIUS, 0)
    margin = np.maximum(reach, 1)
    places = np.column_stack(np.unravel_index(index[usable], shape[::-1]))
    places += margin - places.min(axis=0)
    rows = np.full(places.max(axis=0) + margin + 1, _ABSENT, np.int32)
    rows[tuple(places.T)] = np.arange(len(places))
    scaled = np.ascontiguousarray(signals[usable] / noise)
    guide = np.zeros_like(scaled)
    variances = np.empty(len(scaled))
    _smooth(rows, places, scaled, guide, variances)
    means = np.zeros((int(chosen.sum()), len(noise)))
    remaining = np.empty(len(means))
    first = int(usable[: wanted.start].sum())
    _average(
        rows, places, scaled, guide, variances, scaled**2 if magnitudes else scaled, first, reach, means, remaining
    )
    # The mean square of a Rician is the signal's square and twice the variance. Zero would read as a missing value.
    result[chosen] = noise * (np.sqrt(np.maximum(means - 2, 1e-6)) if magnitudes else means)
    left[chosen] = _UNLIKE * remaining / np.sqrt(1 + (_UNLIKE**2 - 1) * remaining**2)
    return result, left
