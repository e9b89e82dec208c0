"""What xarray and its kin say of a zarr array: its axes' names, and how its values are packed."""

import base64
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import as_list

if TYPE_CHECKING:
    import zarr

SPATIAL_NAMES = {"x", "y", "z", "i", "j", "k", "slice", "row", "col", "column", "voxel"}
_VOLUME_NAMES = {"t", "time", "c", "channel", "volume", "vol", "echo", "echoe", "te", "ti", "flip", "scan", "contrast"}


def axis_names(array: "zarr.Array") -> list[str]:
    """Return the axes' names in lower case, or none. An axis without a name of its own has an empty one."""
    stated = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    names = [str(name or "").lower() for name in stated]
    return ["" if name.startswith(("dim_", "phony_dim_")) else name for name in names]


def require_space_first(path: Path, names: Sequence[str]) -> None:
    """Refuse names that leave it in doubt whether the first three axes are those of space."""
    leading = {name.removesuffix("s") for name in names[:3] if name}
    trailing = {name.removesuffix("s") for name in names[3:]}
    contradicted = leading & _VOLUME_NAMES or trailing & SPATIAL_NAMES
    confirmed = leading <= SPATIAL_NAMES or trailing <= _VOLUME_NAMES
    if contradicted or not confirmed:
        raise InputError(
            f"{path} has the axes ({', '.join(names)}). Which are those of space? Name three of them x, y and z, in any"
            " order; z may have the length 1"
        )


def value_type(array: "zarr.Array") -> np.dtype:
    """Return the type of the stored values. netCDF keeps unsigned integers as signed ones, and says so."""
    is_unsigned = array.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true"
    if is_unsigned:
        return np.dtype(f"u{array.dtype.itemsize}")
    return array.dtype


def _number(value: str | float) -> float:
    """Decode an attribute. In format 3, xarray writes a float as the base64 of its bytes."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return struct.unpack("<d", base64.b64decode(value))[0]


def missing_values(array: "zarr.Array") -> tuple[float, ...]:
    """Return the stored values that stand for no measurement."""
    stated = [*as_list(array.attrs.get("_FillValue", [])), *as_list(array.attrs.get("missing_value", []))]
    # In format 2, xarray keeps its _FillValue as zarr's own. A zero there may be only zarr's default.
    is_packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
    if "_ARRAY_DIMENSIONS" in array.attrs and (array.fill_value or is_packed):
        stated.append(array.fill_value)
    numbers = [_number(value) for value in stated if value is not None]
    finite = [number for number in numbers if np.isfinite(number)]
    stored = np.array(finite).astype(array.dtype)
    return tuple(stored.astype(value_type(array)).tolist())
