"""What `fit` is given, as plain arrays that line up: nibabel images, xarray's arrays and masked ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.image import ArrayImage
from hpcqmri.io.images.maps import values_at
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.images.zarr_conventions import SPATIAL_NAMES
from hpcqmri.io.presence import is_present


@dataclass(frozen=True)
class ArrayInput:
    signals: Any  # (..., volumes), in NumPy or dask
    known: dict[str, Any]
    mask: Array | None
    image: SpatialImage | None
    known_files: dict[str, Path]  # of those that were loaded from one
    files: list[Path]  # of the signals, likewise
    template: Any  # one volume of signals from xarray

    def returned(self, maps: dict[str, Any]) -> dict[str, Any]:
        """Return images for an image, and else arrays."""
        if self.image is None:
            return maps
        return {name: as_nifti(values, _grid(self.image)) for name, values in maps.items()}


def as_nifti(values: Array, grid: Grid) -> nibabel.Nifti1Image:
    """Return an image whose codes claim a position only if the grid has one."""
    image = nibabel.Nifti1Image(values, grid.affine, dtype=values.dtype)
    if not grid.placed:
        image.header["sform_code"] = 0
        image.header["qform_code"] = 0
        return nibabel.Nifti1Image(values, image.header.get_best_affine(), image.header)
    return image


def is_number(value: Any) -> bool:
    return not isinstance(value, SpatialImage) and np.ndim(value) == 0


def file_of(value: Any) -> Path | None:
    name = value.get_filename() if isinstance(value, SpatialImage) else None
    return Path(name) if name else None


def has_names(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "reindex_like")


def _volumes_last(signals: Any, others: list[Any]) -> Any:
    """Move the volumes to the last axis.

    The volumes' dimension is the one that the maps lack, or else the last that isn't named like a place.
    """
    spatial = {name for other in others if has_names(other) for name in other.dims}
    left = [name for name in signals.dims if name not in spatial]
    not_spatial = [name for name in left if str(name).lower() not in SPATIAL_NAMES]
    left = not_spatial or left or list(signals.dims)
    return signals.transpose(..., left[-1])


def _by_names(name: str, value: Any, template: Any) -> Array:
    if foreign := [dimension for dimension in value.dims if dimension not in template.dims]:
        raise InputError(f"{name} has the dimension {foreign[0]!r}, and the signals' voxels have only {template.dims}")
    try:
        return np.asarray(value.astype(float).reindex_like(template).broadcast_like(template).transpose(*template.dims))
    except ValueError as error:
        raise InputError(f"{name} doesn't line up with the signals: {error}") from None


def _grid(image: Any) -> Grid:
    x, y, z = (*image.shape, 1, 1)[:3]
    if image.affine is None:
        return Grid((x, y, z), np.eye(4), placed=False)
    header = image.header
    is_uncoded = isinstance(header, nibabel.Nifti1Header) and not (header["sform_code"] or header["qform_code"])
    return Grid((x, y, z), image.affine, placed=not is_uncoded)


def as_image(name: str, value: Any) -> ArrayImage:
    grid = _grid(value)
    return ArrayImage(Path(name), grid, math.prod(value.shape[3:]), np.dtype(float), 1.0, 0.0, value.get_fdata)


def _by_affine(name: str, value: Any, grid: Grid) -> Array:
    own = _grid(value)
    if np.prod(value.shape) != own.size:
        raise InputError(f"{name} has the shape {value.shape}; it must be one volume")
    if grid.matches(own):
        return value.get_fdata().reshape(grid.shape)
    values = values_at(as_image(name, value), grid, np.arange(grid.size), smooth=name != "mask", positive=name == "b1")
    return values.reshape(grid.shape, order="F")


def line_up(
    signals: Any, files: list[Path], known: Mapping[str, Any], mask: Any, mask_file: Path | None, stay_lazy: bool
) -> ArrayInput:
    """Bring signals, known maps and a mask into one order.

    The job's `mask_file` serves an image that comes without a `mask`; an array has no place to line it up by.
    """
    image = signals if isinstance(signals, SpatialImage) else None
    template = None
    if has_names(signals) and signals.ndim:
        signals = _volumes_last(signals, [*known.values(), mask])
        template = signals.isel({signals.dims[-1]: 0}, drop=True)
        signals = signals.data if stay_lazy and signals.chunks else signals.to_numpy()
    elif image is not None:
        signals = np.asanyarray(image.dataobj).reshape(*_grid(image).shape, -1, order="F")

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, SpatialImage):
            return value.get_fdata() if image is None else _by_affine(name, value, _grid(image))
        if template is not None and has_names(value):
            return _by_names(name, value, template)
        return np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value

    inside = None
    if mask is not None:
        inside = np.asarray(plain("mask", mask)) > 0
        if inside.shape != np.shape(signals)[:-1]:
            raise InputError(f"the mask has the shape {inside.shape}, and the signals' voxels {np.shape(signals)[:-1]}")
    elif image is not None and mask_file and is_present(mask_file):
        grid = _grid(image)
        inside = (
            values_at(open_map(mask_file), grid, np.arange(grid.size), smooth=False).reshape(grid.shape, order="F") > 0
        )
    if isinstance(signals, np.ma.MaskedArray):
        inside = np.asarray(~np.ma.getmaskarray(signals).any(axis=-1) & (True if inside is None else inside))
        signals = signals.data
    if inside is not None and not inside.any():
        raise InputError("the mask leaves no voxel to fit")
    known_files = {name: path for name, value in known.items() if (path := file_of(value))}
    maps = {name: plain(name, value) for name, value in known.items()}
    return ArrayInput(signals, maps, inside, image, known_files, files, template)
