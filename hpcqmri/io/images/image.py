"""An image on disk, read in the order that it is stored: x fastest, a volume at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks

MOST_VOXELS = 10**9
MOST_VOLUMES = 4096
UNMOVED = 0.1  # of a voxel; scanners round each series' position
REGISTER = 'Register them, with register = "rigid" in [preprocess]'
PIECE = 1 << 20  # voxels handled at a time, so that memory doesn't follow the image


def has_wrapped(stored: Array, may_be_signed: bool) -> bool:
    """Return whether values have wrapped.

    Magnitudes above 32767 that were saved as int16 turn hugely negative, without passing through zero.
    """
    is_int16 = stored.dtype.kind == "i" and stored.dtype.itemsize == 2
    if not is_int16 or not stored.size or stored.min() >= -(2**14):
        return False
    if not may_be_signed:
        return True
    if stored.max() <= 2**14:
        return False
    slightly_negative = (stored < 0) & (stored > -(2**12))  # a signed image has such values
    return not slightly_negative.any()


def unwrapped(stored: Array) -> Array:
    """Return int16 values as int32, with 65536 added to those that wrapped around."""
    return np.where(stored < -256, stored.astype(np.int32) + 2**16, stored)


@dataclass(frozen=True, eq=False)
class Image(ABC):
    """An image's header, and the means to read it. A value is stored × `slope` + `intercept`."""

    path: Path
    grid: Grid
    volumes: int
    dtype: np.dtype  # as stored
    slope: float
    intercept: float

    def __post_init__(self) -> None:
        if self.grid.size > MOST_VOXELS or self.volumes > MOST_VOLUMES:
            raise InputError(
                f"{self.path} claims {self.grid.size:,} voxels and {self.volumes:,} volumes, over the limits of "
                f"{MOST_VOXELS:,} and {MOST_VOLUMES:,}. Its header may be corrupt"
            )
        if self.dtype.kind not in "biufc":
            raise InputError(f"{self.path} holds {self.dtype} values, not numbers. Convert it to an intensity image")
        if not np.isfinite(self.grid.affine).all() or abs(np.linalg.det(self.grid.affine)) < 1e-18:
            raise InputError(f"{self.path} has a singular or non-finite affine. Repair its qform and sform")

    @abstractmethod
    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        """Yield the volume, first voxel and unscaled values, through the first `volumes`."""

    def report_gaps(self, remarks: Remarks) -> None:  # noqa: B027
        """Say what its format lets it lack without an error."""

    @property
    def scaled_dtype(self) -> type[np.inexact]:
        """The type of its scaled values."""
        if self.dtype.kind == "c":
            return np.complex64
        return np.float32

    def scaled(self, stored: Array) -> Array:
        """Return stored × slope + intercept, as float32 or complex64."""
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.slope, self.intercept) != (1.0, 0.0):
                stored = stored * np.float64(self.slope) + self.intercept
            return stored.astype(self.scaled_dtype, copy=False)

    @property
    def volume_axes(self) -> tuple[int, ...]:
        """The lengths of its axes after the third, the fastest first."""
        return (self.volumes,)

    def wrapped(self, stored: Array, may_be_signed: bool = False) -> bool:
        """Return whether these stored values are unsigned ones that overflowed int16."""
        return (self.slope, self.intercept) == (1, 0) and has_wrapped(stored, may_be_signed)

    def magnitude(self, stored: Array, may_be_signed: bool = False) -> Array:
        """Return scaled values as real float32: unwrapped if they wrapped, and the modulus of complex ones."""
        if self.wrapped(stored, may_be_signed):
            stored = unwrapped(stored)
        values = self.scaled(stored)
        if self.dtype.kind == "c":
            return np.abs(values)
        return values

    def read(self) -> Array:
        """Read all of it, (x, y, z, volumes)."""
        flat = np.empty((self.volumes, self.grid.size), self.scaled_dtype)
        for volume, start, stored in self.stored_pieces(self.volumes):
            flat[volume, start : start + len(stored)] = self.scaled(stored)
        return flat.reshape(self.volumes, *self.grid.shape[::-1]).T


@dataclass(frozen=True, eq=False)
class ArrayImage(Image):
    """An image for formats that are read whole, by another library."""

    load: Callable[[], Array]  # (x, y, z, ...)

    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        values = self.load().reshape(self.grid.size, self.volumes, order="F")
        for volume in range(volumes):
            yield volume, 0, values[:, volume]


def require_same_grid(images: list[Image], remedy: str = "Register them first") -> Grid:
    """Return the grid that the images share. If they don't, raise an InputError that ends with `remedy`."""
    first = images[0]
    for image in images[1:]:
        if first.grid.matches(image.grid, UNMOVED):
            continue
        if first.grid.shape == image.grid.shape:
            how = f"their affines differ, by up to {first.grid.distance_from(image.grid):.2g} mm"
        else:
            how = f"their shapes are {first.grid.shape} and {image.grid.shape}"
        raise InputError(f"{first.path} and {image.path} are on different grids: {how}. {remedy}")
    return first.grid
