"""A zarr array, NIfTI-Zarr or OME-Zarr as an input image."""

import base64
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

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


@dataclass(frozen=True, eq=False)
class ZarrImage(Image):
    array_path: Path
    axes: tuple[int, ...]  # the array's axes for x, y and z, then the others with the fastest first
    depth: int  # slices in one of its chunks
    oriented: bool = True  # its affine's axes are anatomical
    missing: tuple[float, ...] = ()  # stored values that stand for no measurement

    def scaled(self, stored: Array) -> Array:
        values = super().scaled(stored)
        return np.where(np.isin(stored, self.missing), np.float32(np.nan), values) if self.missing else values

    def wrapped(self, stored: Array, may_be_signed: bool = False) -> bool:
        return not self.missing and super().wrapped(stored, may_be_signed)  # the usual mark is -32768

    def report_gaps(self, remarks: Remarks) -> None:
        if not self.oriented:
            remarks.note(f"{self.path.name} gives no anatomical orientation, so its maps' left and right are unknown.")
        if lost := lost_chunks(self.array_path, self.axes):
            remarks.warn(
                f"{self.path.name} lacks the chunk {listed(lost, 3)}, which reads as zeros though its neighbours hold"
                " signal. The maps are wrong there. Copy it again."
            )

    def slices(self, first: int, stop: int, volumes: range) -> Array:
        """Read unscaled values, (volumes, voxels of those slices)."""
        try:
            array = zarr.open_array(self.array_path, mode="r")
            selection: list[Any] = [slice(None)] * array.ndim
            if array.ndim > 2:
                selection[self.axes[2]] = slice(first, stop)
            if array.ndim == 4:
                selection[self.axes[3]] = slice(volumes.start, volumes.stop)
            block = array[tuple(selection)].transpose(self.axes[::-1]).astype(self.dtype, copy=False)
        except Exception as error:  # each codec fails in its own way
            raise InputError(f"{self.path} has a damaged chunk ({error}). Copy it again") from None
        block = block.reshape(-1, (stop - first) * self.grid.shape[0] * self.grid.shape[1])
        return block if array.ndim == 4 else block[volumes.start : volumes.stop]

    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        """Yield a slab at a time, with all its volumes, as one chunk may hold them all."""
        area = self.grid.shape[0] * self.grid.shape[1]
        height = self.grid.shape[2]
        depth = self.depth * max(1, PIECE // (area * self.depth * volumes))
        together = max(1, 32 * PIECE // (area * depth))
        for first in range(0, height, depth):
            for start in range(0, volumes, together):
                some = range(start, min(start + together, volumes))
                for volume, values in zip(some, self.slices(first, min(first + depth, height), some), strict=True):
                    yield volume, first * area, values


def open_zarr(path: Path) -> ZarrImage:
    try:
        node = zarr.open(path, mode="r")
        if isinstance(node, zarr.Array):
            return _from_array(path, path, node)
        if "nifti" in node or "nifti" in node.attrs:
            return _from_nifti_zarr(path, node)
        return _from_ome_zarr(path, node) if _scales(node) else _from_dataset(path, node)
    except InputError:
        raise
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is a folder, but neither a zarr array nor NIfTI-Zarr or OME-Zarr: {cause}. Check the path, or copy"
            " it again"
        ) from None


def _require_few_chunks(path: Path, array: Any) -> None:
    count = math.prod(-(-length // size) for length, size in zip(array.shape, array.chunks, strict=True))
    if count > _MOST_CHUNKS:
        raise InputError(
            f"{path} declares {count:,} chunks of the shape {array.chunks}, over the limit of {_MOST_CHUNKS:,}. Save it"
            " in larger chunks, such as whole slices"
        )


def _from_array(
    path: Path, array_path: Path, array: Any, ome_names: Sequence[str] = (), affine: Any = None
) -> ZarrImage:
    """Describe a zarr array as an image. Its axes are x, y, z, volume, unless they are named."""
    names = list(ome_names) or axis_names(array)
    spatial = [names.index(axis) for axis in "xyz"] if set("xyz") <= set(names) else list(range(min(array.ndim, 3)))
    if ome_names and "z" not in names and array.ndim > 2:
        raise InputError(f"{path} has the axes {names}; give it a z axis, even of length 1")
    if not set("xyz") <= set(names):
        require_space_first(path, names)
    if ome_names and array.ndim == 2:
        spatial = [names.index(axis) for axis in "xy"]
    axes = (*spatial, *(axis for axis in range(array.ndim) if axis not in spatial))
    if not 2 <= array.ndim <= 5 or 0 in array.shape:
        raise InputError(f"{path} has the shape {array.shape}; give an array (x, y, z, volumes)")
    _require_few_chunks(path, array)
    x, y, z, *rest = [array.shape[axis] for axis in axes] + [1]
    affine = array.attrs.get("affine", affine)
    grid = Grid(
        (x, y, z), np.eye(4) if affine is None else np.array(affine, float).reshape(4, 4), placed=affine is not None
    )
    depth = array.chunks[axes[2]] if array.ndim > 2 else 1
    slope = float(array.attrs.get("scale_factor", 1.0))  # as xarray packs values
    intercept = float(array.attrs.get("add_offset", 0.0))
    image = ZarrImage(path, grid, math.prod(rest), value_type(array), slope, intercept, array_path, axes, depth)
    return replace(image, missing=missing_values(array))


def _from_dataset(path: Path, group: Any) -> ZarrImage:
    """Open the one image in a group such as xarray writes, beside its coordinates."""
    names = sorted(name for name, array in group.arrays() if array.ndim > 1)
    if len(names) == 1:
        return _from_array(path, path / names[0], group[names[0]], affine=group.attrs.get("affine"))
    if not (members := names or sorted(group.group_keys())):
        raise InputError(f"{path} is a zarr group without an image. Check the path, or copy it again")
    raise InputError(f"{path} is a zarr group that holds {listed(members)}. Name one, as in {path / members[0]}")


def _scales(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs).get("multiscales")


def _multiscale(group: Any) -> dict[str, Any]:
    """Return a group's scales. Its first dataset has the full resolution."""
    scales = _scales(group)
    return scales[0] if scales else {"datasets": [{"path": "0"}]}


def _from_ome_zarr(path: Path, group: Any) -> ZarrImage:
    multiscale = _multiscale(group)
    level = multiscale["datasets"][0]
    array = group[level["path"]]
    # Version 0.3 gives only the axes' names, and before that they were always these.
    stated = multiscale.get("axes") or "tczyx"[-array.ndim :]
    axes: list[dict[str, Any]] = [{"name": axis} if isinstance(axis, str) else axis for axis in stated]
    names = [axis["name"].lower() for axis in axes]
    steps = (*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ()))
    spacing = np.ones(len(names))
    origin = np.zeros(len(names))
    for step in steps:
        spacing = spacing * step.get("scale", 1.0)
        origin = origin * step.get("scale", 1.0) + step.get("translation", 0.0)
    affine = np.eye(4)
    directions = []
    for row, axis in enumerate(names.index(name) for name in "xyz" if name in names):
        entry = axes[axis]
        if (unit := _MILLIMETRES.get(str(entry.get("unit") or "").lower().removesuffix("s"))) is None:
            raise InputError(f"{path} gives its axis {names[axis]} in {entry['unit']!r}; give it in 'millimeter'")
        affine[row, row] = spacing[axis] * unit
        affine[row, 3] = origin[axis] * unit
        directions.append(_DIRECTIONS.get((entry.get("orientation") or {}).get("value", "")))
    known = [direction for direction in directions if direction]
    oriented = len({world for world, _ in known}) == 3
    if oriented:
        affine[[world for world, _ in known]] = affine[:3] * [[sign] for _, sign in known]
    image = _from_array(path, path / level["path"], array, names, affine if steps or oriented else None)
    return replace(image, oriented=oriented)


def _from_nifti_zarr(path: Path, group: Any) -> ZarrImage:
    """Open the full-resolution level; its axes run t, c, z, y, x."""
    if "nifti" in group:
        header = np.asarray(group["nifti"][...]).tobytes()
    else:
        stored = group.attrs["nifti"]
        header = base64.b64decode(stored["base64"] if isinstance(stored, dict) else stored)
    grid, volumes, _, slope, intercept, _ = interpret(header[:540])
    level = _multiscale(group)["datasets"][0]["path"]
    array = group[level]
    if array.shape[:-4:-1] != grid.shape or array.size != grid.size * volumes:
        raise InputError(f"{path}: the array's shape {array.shape} disagrees with its NIfTI header's, {grid.shape}")
    _require_few_chunks(path, array)
    axes = (*range(array.ndim - 1, array.ndim - 4, -1), *range(array.ndim - 3))
    return ZarrImage(path, grid, volumes, array.dtype, slope, intercept, path / level, axes, array.chunks[-3])
