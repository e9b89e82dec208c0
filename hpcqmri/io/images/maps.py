"""Masks, label maps and known maps, brought onto the images' grid."""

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


def values_at(image: Image, grid: Grid, voxels: Array, smooth: bool, positive: bool = False) -> Array:
    """Return an image's values at the sorted `voxels` of `grid`; NaN beyond the image.

    With `positive`, zeros count as missing.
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
    present = (np.isfinite(source) & ((source > 0) | (not positive))).astype(np.float32)
    source[present == 0] = 0
    transform = np.linalg.solve(image.grid.affine, grid.affine)
    for start in range(0, len(voxels), PIECE // 4):
        places = (
            transform[:3, :3] @ np.unravel_index(voxels[start : start + PIECE // 4], grid.shape, order="F")
            + transform[:3, 3:]
        )
        total, weight = (
            scipy.ndimage.map_coordinates(part, places, order=int(smooth), mode="nearest") for part in (source, present)
        )
        inside = ((places > -0.501) & (places < np.array(source.shape)[:, None] - 0.499)).all(axis=0) & (weight >= 0.5)
        result[start : start + PIECE // 4] = np.where(inside, total / np.maximum(weight, 0.5), np.nan)
    return result


@dataclass(frozen=True)
class MapReader:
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
        if doubt := self._doubt(image):
            self.remarks.warn(f"{doubt}, so it was resampled. {_AS_IT_IS}.")
        return image

    def _doubt(self, image: Image) -> str | None:
        """Describe a suspicious affine. A map that has the images' shape was most likely made from them."""
        if image.grid.shape != self.grid.shape or self.grid.covers_the_same(image.grid):
            return None
        distance = self.grid.distance_from(image.grid)
        qform = grid_by_qform(self.grid)
        cause = " (it matches their qform, but not their sform)" if qform and qform.matches(image.grid) else ""
        return (
            f"{image.path.name} has the images' shape, but its affine puts it up to {distance:.3g} mm from them{cause}"
        )

    def _with_doubt(self, message: str, image: Image) -> InputError:
        doubt = self._doubt(image)
        return InputError(f"{message}: {doubt}. {_AS_IT_IS}" if doubt else f"{message}. Check it")

    def mask(self, path: Path) -> Array:
        """Return the sorted voxels inside a mask. NaN is outside."""
        self.remarks.note(f"The mask is {path.name}.")
        image = self._open(path)
        grid = self.grid
        if grid.matches(image.grid):
            pieces = image.stored_pieces(1)
            parts = [start + np.flatnonzero(image.scaled(stored) > 0).astype(np.int32) for _, start, stored in pieces]
        else:
            starts = range(0, grid.size, 4 * PIECE)
            runs = (np.arange(start, min(start + 4 * PIECE, grid.size), dtype=np.int32) for start in starts)
            parts = [run[values_at(image, grid, run, smooth=False) > 0] for run in runs]
        voxels = np.concatenate(parts)
        if not len(voxels):
            raise self._with_doubt(f"the mask {path} is empty, or doesn't overlap the images", image)
        return voxels

    def labels(self, path: Path, voxels: Array) -> Array:
        """Return the labels, rounded, as 2.9999999 is 3; 0 where there is none."""
        labels = values_at(self._open(path), self.grid, voxels, smooth=False)
        labels[~np.isfinite(labels)] = 0
        return np.rint(labels, out=labels).clip(0, 2**30, out=labels).astype(np.int32)

    def known(self, path: Path, voxels: Array, positive: bool) -> Array:
        """Return a known map in the unit of its file."""
        image = self._open(path)
        values = values_at(image, self.grid, voxels, smooth=True, positive=positive)
        if np.isnan(values).all():
            raise self._with_doubt(f"{path} has no usable value inside the mask", image)
        return values
