"""Moving a volume or a label map onto another grid, in one step."""

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.core.separable import blurring, separable, spline_coefficients
from hpcqmri.preprocessing import interpolation
from hpcqmri.preprocessing.base import Volume

_PILE = 20  # voxels at the largest value, from which on it is taken for a limit


def _to_voxels(volume: Volume, matrix: Array, grid: Grid) -> Array:
    """Return the (3, 4) matrix from the grid's voxels to the volume's."""
    return np.ascontiguousarray(np.linalg.solve(volume.affine, matrix @ grid.affine)[:3])


def _filled(values: Array, present: Array) -> Array:
    """Fill gaps. Where there is no value, the mean of those nearby: else the gap would darken its neighbours."""
    values = np.where(present, values, np.float32(0))
    blurs = [blurring(size, 1.0) for size in values.shape]
    total = separable(values, blurs)
    weight = separable(present, blurs)
    return np.where(present, values, np.minimum(total / np.maximum(weight, 1e-12), values.max()))


def resample(volume: Volume, matrix: Array, grid: Grid) -> Array:
    """Resample by cubic splines. `matrix` takes a place on the grid to the same tissue in the volume, in mm.

    The result (x, y, z) is NaN where the volume was out of view, or had no value.
    """
    values = np.asfortranarray(volume.values, np.float32)
    transform = _to_voxels(volume, matrix, grid)
    if values.shape == grid.shape and np.allclose(transform, np.eye(4)[:3], atol=1e-4):
        return volume.values
    kinds = np.zeros(values.shape, np.uint8, order="F")
    zeros = values == 0
    if np.count_nonzero(zeros) > 1:  # as masking or defacing leaves
        kinds[scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(zeros.T, 3), 3).T] = interpolation.BLANK
    finite = np.isfinite(values)
    if not finite.all():
        kinds[~finite] = interpolation.MISSING
    if kinds.any():
        values = np.asfortranarray(_filled(values, kinds == interpolation.SOUND))
    ceiling = np.inf
    at_top = values == values.max()
    if np.count_nonzero(at_top) > _PILE:  # clipped voxels must still look so
        kinds[at_top & (kinds == interpolation.SOUND)] = interpolation.CLIPPED
        ceiling = float(values.max())
    spline = separable(values, [spline_coefficients(size, 3, interpolation.MARGIN) for size in values.shape])
    result = np.empty(grid.shape[::-1], np.float32)
    is_magnitude = bool(values.min() >= 0)
    interpolation.resample_cubic(spline.T, values.T, kinds.T, transform, is_magnitude, ceiling, result)
    return result.T


def move_labels(labels: Volume, matrix: Array, grid: Grid) -> Array:
    """Return the labels on the grid, as (x, y, z); 0 where they were out of view."""
    result = np.empty(grid.shape[::-1], np.int32)
    planes = np.ascontiguousarray(labels.values.T, np.int32)
    interpolation.resample_labels(planes, _to_voxels(labels, matrix, grid), result)
    return result.T
