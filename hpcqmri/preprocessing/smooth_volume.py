"""An image as registration sees it: without its scale and shading, blurred to a level, and readable at any place."""

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.separable import binning, blurring, separable, spline_coefficients, unbinning
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.interpolation import MARGIN, sample_quadratic

FEWEST_SLICES = 6  # with fewer, only moves within the plane can be seen
_MOST_VOXELS = 8_000_000  # a larger image is binned for the search
_BLUR = 0.6  # steps
_SHADING = 12.0  # mm, as the standard deviation of a blur


def transformed(matrix: Array, points: Array) -> Array:
    """Apply a (4, 4) matrix to points (..., 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def _binned_affine(affine: Array, factors: Array) -> Array:
    """Return the affine of a volume after its voxels are binned by these factors (3,)."""
    scaling = np.diag([*factors, 1.0])
    scaling[:3, 3] = (factors - 1) / 2
    return affine @ scaling


def _factors(volume: Volume, size: Array | float) -> Array:
    """Return how many voxels along each axis make a bin of at most this size in mm."""
    return np.clip(size // volume.spacing, 1, np.maximum(np.array(volume.values.shape) // 8, 1)).astype(int)


def without_shading(volume: Volume) -> Volume | None:
    """Return a volume without its scale and its smooth shading, or None if it is blank or tiny.

    Where there is little contrast, a slope of B1 or of the coils would pass for anatomy.
    """
    values = np.abs(volume.values, dtype=np.float32)
    if not np.isfinite(values.max()):
        values = np.nan_to_num(values, posinf=0)
    if not np.ptp(values) or max(values.shape) < FEWEST_SLICES:
        return None
    volume = Volume(values / values.max(), volume.affine)
    while volume.values.size > _MOST_VOXELS:
        factors = np.minimum(2, volume.values.shape)
        binned = separable(volume.values, list(map(binning, volume.values.shape, factors)))
        volume = Volume(binned, _binned_affine(volume.affine, factors))
    values = volume.values
    factors = _factors(volume, _SHADING / 2)
    sample = values.ravel("K")[:: 1 + 2 * (values.size // 400_000)]
    usual = float(sample[sample >= sample.mean()].mean()) or 1.0
    inside = values > 0.5 * usual
    smoothing = []
    enlarging = []
    for size, factor, spacing in zip(values.shape, factors, volume.spacing, strict=True):
        smoothing.append(blurring(size // factor, _SHADING / spacing / factor) @ binning(size, factor))
        enlarging.append(unbinning(size, factor))
    total = separable(values * inside, smoothing)
    weight = separable(inside, smoothing)
    shading = separable((total + 1e-3 * usual) / (weight + 1e-3), enlarging)
    return Volume(np.divide(values, shading, out=shading), volume.affine)


def bright_centre(volume: Volume) -> Array:
    """Return the centre of what is brighter than the mean, in mm."""
    strides = 1 + np.array(volume.values.shape) // 96
    sample = volume.values[:: strides[0], :: strides[1], :: strides[2]]
    return transformed(volume.affine, np.argwhere(sample >= sample.mean()).mean(axis=0) * strides)


class SmoothVolume:
    """A volume that is blurred for patches whose points lie `step` mm apart, as a quadratic spline."""

    def __init__(self, volume: Volume, step: float) -> None:
        thick = np.array(volume.values.shape) >= FEWEST_SLICES
        factors = _factors(volume, (step + volume.spacing) / 2)  # the nearest to half a step
        self.shape = np.array(volume.values.shape) // factors
        self.affine = _binned_affine(volume.affine, factors)
        widths = _BLUR * step / (volume.spacing * factors) * thick
        matrices = []
        for size, factor, width in zip(volume.values.shape, factors, widths, strict=True):
            bins = size // factor
            to_spline = spline_coefficients(bins, 2, MARGIN)
            matrices.append(to_spline @ blurring(bins, width, "nearest") @ binning(size, factor))
        self._spline = np.ascontiguousarray(separable(volume.values, matrices).T)
        self._to_voxels = np.linalg.inv(self.affine)
        # A thin image's voxels reach half a slice beyond their centres, and its one slice stands for its neighbours.
        self._reach = (self.shape - 1) / 2 + np.where(thick, 0, 1.0)

    def sampled(self, points: Array, matrix: Array) -> Array:
        """Return (..., 4): the value, NaN out of view, and its slopes, at places in mm that `matrix` moves."""
        out = np.empty((*points.shape[:-1], 4))
        transform = np.ascontiguousarray((self._to_voxels @ matrix)[:3])
        flat = np.ascontiguousarray(points).reshape(-1, 3)
        sample_quadratic(self._spline, transform, self._reach, flat, out.reshape(-1, 4))
        return out

    def at(self, points: Array) -> Array:
        """Return the values (...) at places (..., 3) in mm."""
        return self.sampled(points, np.eye(4))[..., 0]
