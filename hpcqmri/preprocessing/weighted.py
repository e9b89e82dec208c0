"""Resampling and smoothing of maps, in which a voxel without a usable value has no weight."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid

_LEAST_COVERAGE = 0.5  # so that the mask keeps its size
_LEAST_SMOOTHED_WEIGHT = 0.05  # as in hMRI
_WIDTH_PER_SIGMA = np.sqrt(8 * np.log(2))


def nearest(volume: Array, places: Array) -> Array:
    """Return the values of a volume (x, y, z) nearest to places (3, ...) in its voxels, and 0 beyond it."""
    flat = np.zeros(places.shape[1:], np.intp, order="F")
    for axis in (2, 1, 0):  # in the volume with a border of zeros, with x fastest
        size = volume.shape[axis]
        flat *= size + 2
        flat += (places[axis] + 1.5).clip(0, size + 1).astype(np.intp)
    return np.pad(volume, 1).ravel("F").take(flat.T).T


@dataclass(frozen=True)
class Resampler:
    """Takes volumes (x, y, z) to those voxels of another grid that lie on or beside their mask."""

    grid: Grid
    voxels: Array  # (n,): their numbers on that grid, with x fastest
    places: Array  # (3, n): where they lie in the volumes, in voxels

    @classmethod
    def of(cls, grid: Grid, places: Array, mask: Array) -> Self:
        """Choose the grid's voxels. `places` (3, x, y, z) say where each of them lies in the `mask`, in its voxels."""
        beside = scipy.ndimage.maximum_filter(mask.T, 3).T
        voxels = np.flatnonzero(nearest(beside, places).T)
        return cls(grid, voxels, np.array([along.ravel("F")[voxels] for along in places], float))

    def linear(self, volume: Array) -> Array:
        """Return the linear interpolation (n,) of a volume that is 0 beyond its edges."""
        padded = np.pad(volume.T.astype(np.float32, copy=False), 1)
        return scipy.ndimage.map_coordinates(padded, self.places[::-1] + 1, order=1)

    def nearest(self, volume: Array) -> Array:
        """Return the values (n,) of the nearest voxels, as labels need."""
        return nearest(volume, self.places)

    def weighted(self, volume: Array, usable: Array, coverage: Array) -> Array:
        """Return Σkwx / Σkw (n,), for linear weights k, with w = 1 where `usable`. `coverage` is Σkw.

        It is NaN where Σkw is under a half. So a failed voxel doesn't spoil its neighbours, and no edge is darkened.
        """
        total = self.linear(np.where(usable, volume, 0))
        return np.divide(total, coverage, out=np.full_like(total, np.nan), where=coverage >= _LEAST_COVERAGE)

    def whole(self, values: Array, outside: float) -> Array:
        """Return values (n,) as a volume (x, y, z) on the grid."""
        volume = np.full(self.grid.size, outside, values.dtype)
        volume[self.voxels] = values
        return volume.reshape(self.grid.shape, order="F")

    def volume_ratios(self, places: Array, voxel_volume: float) -> Array:
        """Return the Jacobian determinants (n,): the volume of tissue that each unit of the grid's volume came from.

        `places` are as for `of`, and `voxel_volume` is that of the mask's voxels, in mm³.
        """
        centre = np.array(np.unravel_index(self.voxels, self.grid.shape, order="F"), np.int32)
        slopes = []
        for axis, size in enumerate(self.grid.shape):
            before = centre.copy()
            after = centre.copy()
            before[axis] = np.maximum(centre[axis] - 1, 0)
            after[axis] = np.minimum(centre[axis] + 1, size - 1)
            steps = np.maximum(after[axis] - before[axis], 1).astype(np.float32)
            slopes.append((places[:, *after] - places[:, *before]) / steps)
        determinants = np.einsum("in,in->n", slopes[0], np.cross(slopes[1], slopes[2], axis=0))
        return np.abs(determinants) * np.float32(voxel_volume / abs(np.linalg.det(self.grid.affine)))


@dataclass(frozen=True)
class TissueSmoother:
    """Smooths within one tissue, as g∗(wx) / g∗w (Draganski et al., NeuroImage 2011;55:1423).

    g is a Gaussian on the resampler's grid, and w the tissue's probability times the Jacobian determinant.
    """

    resampler: Resampler
    volume_ratios: Array  # (n,)
    width: float  # mm, at half maximum

    def _blurred(self, volume: Array) -> Array:
        resampler = self.resampler
        sigmas = self.width / _WIDTH_PER_SIGMA / resampler.grid.spacing
        moved = resampler.whole(resampler.linear(volume) * self.volume_ratios, 0)
        return scipy.ndimage.gaussian_filter(moved.T, sigmas[::-1], mode="constant").ravel()[resampler.voxels]

    def __call__(self, volume: Array, usable: Array, probability: Array) -> Array:
        """Return a map's smoothed values (n,), which are NaN where there is too little of the tissue nearby."""
        weights = probability * usable
        total = self._blurred(np.where(usable, volume, 0) * weights)
        weight = self._blurred(weights)
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > _LEAST_SMOOTHED_WEIGHT)
