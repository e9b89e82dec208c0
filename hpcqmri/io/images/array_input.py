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

Given = Any  # whatever a user passes: a number, a list, a nibabel image, or an array of NumPy, dask or xarray
NamedArray = Any  # xarray's DataArray; xarray is optional, so it is never imported


@dataclass(frozen=True)
class ArrayInput:
    """The signals, known maps and mask of one call of `fit`, with their voxels in one order."""

    signals: Given  # (..., volumes), in NumPy or dask
    known: dict[str, Given]
    mask: Array | None
    image: SpatialImage | None  # if the signals came as one
    known_files: dict[str, Path]  # of those that were loaded from one
    files: list[Path]  # of the signals, likewise
    template: NamedArray | None  # one volume of signals from xarray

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


def is_number(value: Given) -> bool:
    """Return whether it is one value for all voxels, and no map."""
    return not isinstance(value, SpatialImage) and np.ndim(value) == 0


def file_of(value: Given) -> Path | None:
    """Return the file that a nibabel image was loaded from; None for anything else."""
    if not isinstance(value, SpatialImage):
        return None
    name = value.get_filename()
    if not name:
        return None
    return Path(name)


def has_names(value: Given) -> bool:
    """Return whether it is an array of xarray's, whose dimensions have names."""
    return hasattr(value, "dims") and hasattr(value, "reindex_like")


def _volumes_last(signals: NamedArray, maps: list[Given]) -> NamedArray:
    """Move the volumes to the last axis.

    The volumes' dimension is the one that the maps lack, or else the last that isn't named like a place.
    """
    spatial = set()
    for named_map in filter(has_names, maps):
        spatial.update(named_map.dims)
    lacked_by_maps = [name for name in signals.dims if name not in spatial]
    not_spatial = [name for name in lacked_by_maps if str(name).lower() not in SPATIAL_NAMES]
    candidates = not_spatial or lacked_by_maps or list(signals.dims)
    return signals.transpose(..., candidates[-1])


def _by_names(name: str, value: NamedArray, template: NamedArray) -> Array:
    """Line a map up with the signals by its dimensions' names and coordinates."""
    foreign = [dimension for dimension in value.dims if dimension not in template.dims]
    if foreign:
        raise InputError(f"{name} has the dimension {foreign[0]!r}, and the signals' voxels have only {template.dims}")
    try:
        aligned = value.astype(float).reindex_like(template).broadcast_like(template)
        return np.asarray(aligned.transpose(*template.dims))
    except ValueError as error:
        raise InputError(f"{name} doesn't line up with the signals: {error}") from None


def _grid(image: SpatialImage) -> Grid:
    x, y, z = (*image.shape, 1, 1)[:3]
    if image.affine is None:
        return Grid((x, y, z), np.eye(4), placed=False)
    header = image.header
    is_uncoded = isinstance(header, nibabel.Nifti1Header) and not (header["sform_code"] or header["qform_code"])
    return Grid((x, y, z), image.affine, placed=not is_uncoded)


def as_image(name: str, value: SpatialImage) -> ArrayImage:
    """Return a nibabel image as an `Image` of ours, which messages call `name`."""
    grid = _grid(value)
    return ArrayImage(Path(name), grid, math.prod(value.shape[3:]), np.dtype(float), 1.0, 0.0, value.get_fdata)


def _by_affine(name: str, value: SpatialImage, grid: Grid) -> Array:
    """Return a map (x, y, z) on the signals' grid, resampled if need be."""
    map_grid = _grid(value)
    if np.prod(value.shape) != map_grid.size:
        raise InputError(f"{name} has the shape {value.shape}; it must be one volume")
    if grid.matches(map_grid):
        return value.get_fdata().reshape(grid.shape)
    values = values_at(as_image(name, value), grid, np.arange(grid.size), smooth=name != "mask", positive=name == "b1")
    return values.reshape(grid.shape, order="F")


def _plain_map(name: str, value: Given, image: SpatialImage | None, template: NamedArray | None) -> Given:
    """Return a known map or a mask in the order of the signals, which came as `image` or like `template`."""
    if isinstance(value, SpatialImage):
        if image is None:
            return value.get_fdata()
        return _by_affine(name, value, _grid(image))
    if template is not None and has_names(value):
        return _by_names(name, value, template)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value


def _read_mask(path: Path, grid: Grid) -> Array:
    values = values_at(open_map(path), grid, np.arange(grid.size), smooth=False)
    return values.reshape(grid.shape, order="F") > 0


def line_up(
    signals: Given, files: list[Path], known: Mapping[str, Given], mask: Given, mask_file: Path | None, stay_lazy: bool
) -> ArrayInput:
    """Bring signals, known maps and a mask into one order.

    The job's `mask_file` serves an image that comes without a `mask`; an array has no place to line it up by.
    """
    image = None
    template = None
    if has_names(signals) and signals.ndim:
        signals = _volumes_last(signals, [*known.values(), mask])
        template = signals.isel({signals.dims[-1]: 0}, drop=True)
        if stay_lazy and signals.chunks:
            signals = signals.data
        else:
            signals = signals.to_numpy()
    elif isinstance(signals, SpatialImage):
        image = signals
        signals = np.asanyarray(image.dataobj).reshape(*_grid(image).shape, -1, order="F")

    inside = None
    if mask is not None:
        inside = np.asarray(_plain_map("mask", mask, image, template)) > 0
        if inside.shape != np.shape(signals)[:-1]:
            raise InputError(f"the mask has the shape {inside.shape}, and the signals' voxels {np.shape(signals)[:-1]}")
    elif image is not None and mask_file and is_present(mask_file):
        inside = _read_mask(mask_file, _grid(image))
    if isinstance(signals, np.ma.MaskedArray):
        unmasked = ~np.ma.getmaskarray(signals).any(axis=-1)
        if inside is not None:
            unmasked = unmasked & inside
        inside = np.asarray(unmasked)
        signals = signals.data
    if inside is not None and not inside.any():
        raise InputError("the mask leaves no voxel to fit")

    known_files = {}
    for name, value in known.items():
        path = file_of(value)
        if path:
            known_files[name] = path
    maps = {name: _plain_map(name, value, image, template) for name, value in known.items()}
    return ArrayInput(signals, maps, inside, image, known_files, files, template)
