"""Masks, label maps and known maps, brought onto the images' grid."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.image import PIECE, Image
from hpcqmri.io.images.nifti import grid_by_qform
from hpcqmri.io.images.opening import open_map

_AS_IT_IS = "If it belongs to the images voxel for voxel, set resample = false in [input]"
_UNCOVERED = 0.1  # of the voxels; a mask's rim may well lie beyond a field map


def _places(source: Grid, grid: Grid, voxels: Array) -> Array:
    """Return (3, n): where voxels of `grid` lie, in indices of `source`."""
    transform = np.linalg.solve(source.affine, grid.affine)
    return transform[:3, :3] @ np.unravel_index(voxels, grid.shape, order="F") + transform[:3, 3:]


def _within(places: Array, shape: tuple[int, ...]) -> Array:
    """Return (3, n): whether each place is within an image along each axis."""
    return (places > -0.501) & (places < np.array(shape)[:, None] - 0.499)


def lie_apart(source: Grid, grid: Grid) -> bool:
    """Return whether all of `grid` lies beyond one face of `source`."""
    if not (source.placed and grid.placed):
        return False
    corners = np.array(list(itertools.product(*((0, size - 1) for size in grid.shape))))
    places = _places(source, grid, np.ravel_multi_index(tuple(corners.T), grid.shape, order="F"))
    nearest = np.clip(0, places.min(axis=1), places.max(axis=1))
    return not _within(nearest[:, None], source.shape).all()


def values_at(image: Image, grid: Grid, voxels: Array, smooth: bool, positive: bool = False) -> Array:
    """Return an image's values at the sorted `voxels` of `grid`; NaN beyond the image.

    On another grid, it is interpolated linearly if `smooth`, and else the nearest voxel is taken. With `positive`,
    zeros then count as missing.
    """
    result = np.empty(len(voxels), np.float32)
    if grid.matches(image.grid):
        for _, start, stored in image.stored_pieces(1):
            first, stop = voxels.searchsorted(np.array([start, start + len(stored)], voxels.dtype))
            result[first:stop] = image.scaled(stored[voxels[first:stop] - start])
        return result
    if not (grid.placed and image.grid.placed):
        raise InputError(
            f"{image.path} has the shape {image.grid.shape} and the images have {grid.shape}, and one of them has no "
            "affine to resample by. Put it on the images' grid"
        )
    source = image.read()[..., 0]
    is_present = np.isfinite(source)
    if positive:
        is_present &= source > 0
    present = is_present.astype(np.float32)
    source[present == 0] = 0
    for start in range(0, len(voxels), PIECE // 4):
        places = _places(image.grid, grid, voxels[start : start + PIECE // 4])
        total = scipy.ndimage.map_coordinates(source, places, order=int(smooth), mode="nearest")
        weight = scipy.ndimage.map_coordinates(present, places, order=int(smooth), mode="nearest")
        inside = _within(places, source.shape).all(axis=0) & (weight >= 0.5)
        result[start : start + PIECE // 4] = np.where(inside, total / np.maximum(weight, 0.5), np.nan)
    return result


@dataclass(frozen=True)
class MapReader:
    """Reads masks and maps onto the images' `grid`, and tells `remarks` what it did."""

    grid: Grid
    remarks: Remarks
    resample: bool = True  # else a map of the images' shape is taken voxel for voxel

    def _open(self, path: Path) -> Image:
        image = open_map(path)
        if self.grid.matches(image.grid):
            return image
        if image.grid.shape == self.grid.shape and not self.resample:
            self.remarks.note(f"{path.name} was taken voxel for voxel, whatever its affine.")
            return replace(image, grid=self.grid)
        self.remarks.note(f"{path.name} was resampled to the images' grid through the affines.")
        doubt = self._doubt(image)
        if doubt:
            self.remarks.warn(f"{doubt}, so it was resampled. {_AS_IT_IS}.")
        return image

    def _doubt(self, image: Image) -> str | None:
        """Describe a suspicious affine. A map that has the images' shape was most likely made from them."""
        if image.grid.shape != self.grid.shape or self.grid.covers_the_same(image.grid):
            return None
        distance = self.grid.distance_from(image.grid)
        qform = grid_by_qform(self.grid)
        doubt = f"{image.path.name} has the images' shape, but its affine puts it up to {distance:.3g} mm from them"
        if qform and qform.matches(image.grid):
            doubt += " (it matches their qform, but not their sform)"
        return doubt

    def _with_doubt(self, message: str, image: Image) -> InputError:
        doubt = self._doubt(image)
        if doubt:
            return InputError(f"{message}: {doubt}. {_AS_IT_IS}")
        return InputError(f"{message}. Check it")

    def mask(self, path: Path) -> Array:
        """Return the sorted voxels inside a mask. NaN is outside."""
        self.remarks.note(f"The mask is {path.name}.")
        image = self._open(path)
        grid = self.grid
        inside = []
        if grid.matches(image.grid):
            for _, start, stored in image.stored_pieces(1):
                inside.append(start + np.flatnonzero(image.scaled(stored) > 0).astype(np.int32))
        else:
            for start in range(0, grid.size, 4 * PIECE):
                run = np.arange(start, min(start + 4 * PIECE, grid.size), dtype=np.int32)
                inside.append(run[values_at(image, grid, run, smooth=False) > 0])
        voxels = np.concatenate(inside)
        if not len(voxels):
            raise self._with_doubt(f"the mask {path} is empty, or doesn't overlap the images", image)
        return voxels

    def labels(self, path: Path, voxels: Array) -> Array:
        """Return the labels, rounded, as 2.9999999 is 3; 0 where there is none."""
        labels = values_at(self._open(path), self.grid, voxels, smooth=False)
        labels[~np.isfinite(labels)] = 0
        return np.rint(labels, out=labels).clip(0, 2**30, out=labels).astype(np.int32)

    def known(self, name: str, path: Path, voxels: Array, positive: bool, may_be_partial: bool = False) -> Array:
        """Return the known map of a parameter, in the unit of its file, and NaN where it doesn't reach."""
        image = self._open(path)
        values = values_at(image, self.grid, voxels, smooth=True, positive=positive)
        if np.isnan(values).all():
            raise self._with_doubt(_uncovered(f"{name.upper()} map {path}"), image)
        if not may_be_partial:
            self._warn_of_outside(f"{name.upper()} map {path.name}", image, voxels)
        return values

    def computed_b1(self, image: Image, voxels: Array) -> Array:
        """Return B1 from the map that a raw scan gave."""
        values = values_at(image, self.grid, voxels, smooth=True, positive=True)
        if np.isnan(values).all():
            problem = _uncovered(f"B1 scan {image.path}")
            raise InputError(f"{problem}. Use a B1 scan of the same place")
        self._warn_of_outside(f"B1 scan {image.path.name}", image, voxels)
        return values

    def _warn_of_outside(self, what: str, image: Image, voxels: Array) -> None:
        if self.grid.matches(image.grid):
            return
        places = _places(image.grid, self.grid, voxels[:: 1 + len(voxels) // 20_000])
        outside = 1 - _within(places, image.grid.shape).all(axis=0).mean()
        if outside > _UNCOVERED:
            self.remarks.warn(
                f"The {what} doesn't cover {outside:.0%} of the voxels, which are not fitted. If you need them, use one"
                " with a larger field of view; if not, give a mask without them."
            )


def _uncovered(what: str) -> str:
    return f"the {what} doesn't cover the scans, so it has no usable value inside the mask"
