"""A zarr array, NIfTI-Zarr or OME-Zarr as an input image."""

import base64
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.io.images.image import PIECE, Image
from hpcqmri.io.images.nifti import interpret
from hpcqmri.io.images.zarr_chunks import lost_chunks
from hpcqmri.io.images.zarr_conventions import axis_names, missing_values, require_space_first, value_type

_MOST_CHUNKS = 10**6  # zarr takes minutes to read so many, even if they are empty
_PREFIXES = {"kilo": 1e6, "hecto": 1e5, "": 1e3, "deci": 1e2, "centi": 10.0, "milli": 1.0, "micro": 1e-3}
_PREFIXES |= {"nano": 1e-6, "pico": 1e-9}
_MILLIMETRES = {f"{prefix}{metre}": size for prefix, size in _PREFIXES.items() for metre in ("meter", "metre")}
_MILLIMETRES |= {"": 1.0, "m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "micron": 1e-3, "nm": 1e-6, "angstrom": 1e-7}
_MILLIMETRES |= {"inch": 25.4, "foot": 304.8}
# OME-Zarr's optional orientation of an axis, as an axis of RAS space and a sign.
_DIRECTIONS = {
    "left-to-right": (0, 1),
    "right-to-left": (0, -1),
    "posterior-to-anterior": (1, 1),
    "anterior-to-posterior": (1, -1),
    "inferior-to-superior": (2, 1),
    "superior-to-inferior": (2, -1),
}

_Metadata = dict[str, Any]  # an object in OME-Zarr's JSON


@dataclass(frozen=True, eq=False)
class ZarrImage(Image):
    """An image in a zarr array, whose axes may come in any order."""

    array_path: Path
    axes: tuple[int, ...]  # the array's axes for x, y and z, then the others with the fastest first
    depth: int  # slices in one of its chunks
    oriented: bool = True  # its affine's axes are anatomical
    missing: tuple[float, ...] = ()  # stored values that stand for no measurement

    def scaled(self, stored: Array) -> Array:
        values = super().scaled(stored)
        if not self.missing:
            return values
        return np.where(np.isin(stored, self.missing), np.float32(np.nan), values)

    def wrapped(self, stored: Array, may_be_signed: bool = False) -> bool:
        return not self.missing and super().wrapped(stored, may_be_signed)  # the usual mark is -32768

    def report_gaps(self, remarks: Remarks) -> None:
        if not self.oriented:
            remarks.note(f"{self.path.name} gives no anatomical orientation, so its maps' left and right are unknown.")
        lost = lost_chunks(self.array_path, self.axes)
        if lost:
            remarks.warn(
                f"{self.path.name} lacks the chunk {listed(lost, 3)}, which reads as zeros though its neighbours hold"
                " signal. The maps are wrong there. Copy it again."
            )

    def slices(self, first: int, stop: int, volumes: range) -> Array:
        """Read unscaled values, (volumes, voxels of those slices)."""
        try:
            array = zarr.open_array(self.array_path, mode="r")
            selection = [slice(None)] * array.ndim
            if array.ndim > 2:
                selection[self.axes[2]] = slice(first, stop)
            if array.ndim == 4:
                selection[self.axes[3]] = slice(volumes.start, volumes.stop)
            block = array[tuple(selection)].transpose(self.axes[::-1]).astype(self.dtype, copy=False)
        except Exception as error:  # each codec fails in its own way
            raise InputError(f"{self.path} has a damaged chunk ({error}). Copy it again") from None
        block = block.reshape(-1, (stop - first) * self.grid.shape[0] * self.grid.shape[1])
        if array.ndim == 4:  # only these volumes were read
            return block
        return block[volumes.start : volumes.stop]

    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        """Yield a slab at a time, with all its volumes, as one chunk may hold them all."""
        area = self.grid.shape[0] * self.grid.shape[1]
        height = self.grid.shape[2]
        depth = self.depth * max(1, PIECE // (area * self.depth * volumes))
        volumes_at_once = max(1, 32 * PIECE // (area * depth))
        for first_slice in range(0, height, depth):
            stop_slice = min(first_slice + depth, height)
            for first_volume in range(0, volumes, volumes_at_once):
                batch = range(first_volume, min(first_volume + volumes_at_once, volumes))
                slab = self.slices(first_slice, stop_slice, batch)
                for volume, values in zip(batch, slab, strict=True):
                    yield volume, first_slice * area, values


def open_zarr(path: Path) -> ZarrImage:
    """Open a plain zarr array, NIfTI-Zarr, OME-Zarr, or the one image in a dataset of xarray's."""
    try:
        node = zarr.open(path, mode="r")
        if isinstance(node, zarr.Array):
            return _from_array(path, path, node)
        if "nifti" in node or "nifti" in node.attrs:
            return _from_nifti_zarr(path, node)
        if _scales(node):
            return _from_ome_zarr(path, node)
        return _from_dataset(path, node)
    except InputError:
        raise
    except Exception as error:
        cause = str(error)
        if isinstance(error, KeyError):
            cause = f"it lacks {error}"
        raise InputError(
            f"{path} is a folder, but neither a zarr array nor NIfTI-Zarr or OME-Zarr: {cause}. Check the path, or copy"
            " it again"
        ) from None


def _require_few_chunks(path: Path, array: zarr.Array) -> None:
    count = math.prod(-(-length // size) for length, size in zip(array.shape, array.chunks, strict=True))
    if count > _MOST_CHUNKS:
        raise InputError(
            f"{path} declares {count:,} chunks of the shape {array.chunks}, over the limit of {_MOST_CHUNKS:,}. Save it"
            " in larger chunks, such as whole slices"
        )


def _spatial_axes(path: Path, array: zarr.Array, ome_names: Sequence[str]) -> list[int]:
    """Return the array's axes for x, y and any z. They are the first ones, unless they are named."""
    names = list(ome_names) or axis_names(array)
    if ome_names and "z" not in names and array.ndim > 2:
        raise InputError(f"{path} has the axes {names}; give it a z axis, even of length 1")
    names_all_three = set("xyz") <= set(names)
    if not names_all_three:
        require_space_first(path, names)
    if ome_names and array.ndim == 2:
        return [names.index(axis) for axis in "xy"]
    if names_all_three:
        return [names.index(axis) for axis in "xyz"]
    return list(range(min(array.ndim, 3)))


def _from_array(
    path: Path, array_path: Path, array: zarr.Array, ome_names: Sequence[str] = (), affine: ArrayLike | None = None
) -> ZarrImage:
    """Describe a zarr array as an image. An affine among its attributes comes before the given one."""
    spatial = _spatial_axes(path, array, ome_names)
    axes = (*spatial, *(axis for axis in range(array.ndim) if axis not in spatial))
    if not 2 <= array.ndim <= 5 or 0 in array.shape:
        raise InputError(f"{path} has the shape {array.shape}; give an array (x, y, z, volumes)")
    _require_few_chunks(path, array)
    x, y, z, *rest = [array.shape[axis] for axis in axes] + [1]
    affine = array.attrs.get("affine", affine)
    if affine is None:
        grid = Grid((x, y, z), np.eye(4), placed=False)
    else:
        grid = Grid((x, y, z), np.array(affine, float).reshape(4, 4), placed=True)
    depth = 1
    if array.ndim > 2:
        depth = array.chunks[axes[2]]
    slope = float(array.attrs.get("scale_factor", 1.0))  # as xarray packs values
    intercept = float(array.attrs.get("add_offset", 0.0))
    image = ZarrImage(path, grid, math.prod(rest), value_type(array), slope, intercept, array_path, axes, depth)
    return replace(image, missing=missing_values(array))


def _from_dataset(path: Path, group: zarr.Group) -> ZarrImage:
    """Open the one image in a group such as xarray writes, beside its coordinates."""
    names = sorted(name for name, array in group.arrays() if array.ndim > 1)
    if len(names) == 1:
        return _from_array(path, path / names[0], group[names[0]], affine=group.attrs.get("affine"))
    members = names or sorted(group.group_keys())
    if not members:
        raise InputError(f"{path} is a zarr group without an image. Check the path, or copy it again")
    raise InputError(f"{path} is a zarr group that holds {listed(members)}. Name one, as in {path / members[0]}")


def _scales(group: zarr.Group) -> list[_Metadata] | None:
    return group.attrs.get("ome", group.attrs).get("multiscales")


def _multiscale(group: zarr.Group) -> _Metadata:
    """Return a group's scales. Its first dataset has the full resolution."""
    scales = _scales(group)
    if scales:
        return scales[0]
    return {"datasets": [{"path": "0"}]}


def _from_ome_zarr(path: Path, group: zarr.Group) -> ZarrImage:
    multiscale = _multiscale(group)
    level = multiscale["datasets"][0]
    array = group[level["path"]]
    # Version 0.3 gives only the axes' names, and before that they were always these.
    stated = multiscale.get("axes") or "tczyx"[-array.ndim :]
    axes: list[_Metadata] = [{"name": axis} if isinstance(axis, str) else axis for axis in stated]
    names = [axis["name"].lower() for axis in axes]
    steps = (*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ()))
    affine, oriented = _ome_affine(path, axes, names, steps)
    is_placed = bool(steps) or oriented
    image = _from_array(path, path / level["path"], array, names, affine if is_placed else None)
    return replace(image, oriented=oriented)


def _ome_affine(path: Path, axes: list[_Metadata], names: list[str], steps: Sequence[_Metadata]) -> tuple[Array, bool]:
    """Return the affine in mm that these scalings and translations make, and whether its axes are anatomical."""
    spacing = np.ones(len(names))
    origin = np.zeros(len(names))
    for step in steps:
        spacing = spacing * step.get("scale", 1.0)
        origin = origin * step.get("scale", 1.0) + step.get("translation", 0.0)
    affine = np.eye(4)
    directions = []
    spatial = [names.index(name) for name in "xyz" if name in names]
    for row, axis in enumerate(spatial):
        unit = axes[axis].get("unit") or ""
        millimetres = _MILLIMETRES.get(str(unit).lower().removesuffix("s"))
        if millimetres is None:
            raise InputError(f"{path} gives its axis {names[axis]} in {unit!r}; give it in 'millimeter'")
        affine[row, row] = spacing[axis] * millimetres
        affine[row, 3] = origin[axis] * millimetres
        orientation = axes[axis].get("orientation") or {}
        direction = _DIRECTIONS.get(orientation.get("value", ""))
        if direction:
            directions.append(direction)
    world_axes = [world_axis for world_axis, _ in directions]
    oriented = len(set(world_axes)) == 3
    if oriented:
        affine[world_axes] = affine[:3] * [[sign] for _, sign in directions]
    return affine, oriented


def _from_nifti_zarr(path: Path, group: zarr.Group) -> ZarrImage:
    """Open the full-resolution level; its axes run t, c, z, y, x."""
    if "nifti" in group:
        header = np.asarray(group["nifti"][...]).tobytes()
    else:
        stored = group.attrs["nifti"]
        if isinstance(stored, dict):
            stored = stored["base64"]
        header = base64.b64decode(stored)
    grid, volumes, _, slope, intercept, _ = interpret(header[:540])
    level = _multiscale(group)["datasets"][0]["path"]
    array = group[level]
    if array.shape[:-4:-1] != grid.shape or array.size != grid.size * volumes:
        raise InputError(f"{path}: the array's shape {array.shape} disagrees with its NIfTI header's, {grid.shape}")
    _require_few_chunks(path, array)
    *volume_axes, z, y, x = range(array.ndim)
    axes = (x, y, z, *volume_axes)
    return ZarrImage(path, grid, volumes, array.dtype, slope, intercept, path / level, axes, array.chunks[-3])
