"""NIfTI as a stream. nibabel interprets the headers; the data pass through ISA-L, which inflates faster."""

import contextlib
import functools
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.image import PIECE, Image
from hpcqmri.io.presence import require_content, require_here
from hpcqmri.io.storage.deflate import GZIP, deflated
from hpcqmri.io.storage.files import committed
from hpcqmri.io.text import unreadable

_GZIP = b"\x1f\x8b"
_HEADERS = {348: nibabel.Nifti1Header, 540: nibabel.Nifti2Header}
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the code of the spatial unit: metres, microns
_MILLIMETRE_CODE = 2
_GEOMETRY = (
    "qform_code",
    "sform_code",
    "srow_x",
    "srow_y",
    "srow_z",
    "quatern_b",
    "quatern_c",
    "quatern_d",
    "qoffset_x",
    "qoffset_y",
    "qoffset_z",
)
_STREAM_ERRORS: tuple[Any, ...] = (EOFError, OSError, zlib.error, isal_zlib.error)  # ISA-L's stub mistypes its error


@dataclass(frozen=True, eq=False)
class NiftiImage(Image):
    """A NIfTI-1 or NIfTI-2 image, plain or gzipped."""

    data_path: Path  # differs from the header's for .hdr and .img
    offset: int  # of the first value, in bytes

    @property
    def volume_axes(self) -> tuple[int, ...]:
        if self.volumes == 1:
            return (1,)
        dimensions = _parse(self.grid.header)["dim"]
        return tuple(int(size) for size in dimensions[4 : dimensions[0] + 1] if size > 1)

    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        try:
            with _opened(self.data_path) as file:
                file.seek(self.offset)
                for volume in range(volumes):
                    for start in range(0, self.grid.size, PIECE):
                        wanted = min(PIECE, self.grid.size - start) * self.dtype.itemsize
                        data = file.read(wanted)
                        if len(data) < wanted:
                            raise EOFError("it ends early")
                        yield volume, start, np.frombuffer(data, self.dtype)
                if volumes == self.volumes:
                    file.read(1)  # gzip checks its checksum on reaching the end
        except _STREAM_ERRORS as error:
            raise InputError(f"{self.data_path} is truncated or corrupt ({error}). Copy or convert it again") from None

    def require_whole(self) -> None:
        """Raise if the file is truncated, without inflating it: a gzip file ends with its inflated size."""
        expected = self.offset + self.grid.size * self.volumes * self.dtype.itemsize
        with self.data_path.open("rb") as file:
            compressed = file.read(2) == _GZIP
            size = file.seek(0, 2)
            file.seek(max(size - 4, 0))
            if compressed and int.from_bytes(file.read(4), "little") == expected % 2**32:
                return
        most = size
        if compressed:
            most *= 1100  # deflate shrinks 1,032 times at most
        if most < expected:
            raise InputError(
                f"{self.data_path} is truncated: its header claims {expected:,} bytes, and the file has {size:,}. "
                "Copy or convert it again"
            )
        if compressed:  # several gzip members are valid too, and then only reading it tells
            for _ in self.stored_pieces(self.volumes):
                pass


class Header(NamedTuple):
    """What a NIfTI header says of its data."""

    grid: Grid
    volumes: int
    dtype: np.dtype
    slope: float
    intercept: float
    offset: int  # of the first value, in bytes


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO | igzip.IGzipFile]:
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
        file.seek(0)
        if compressed:
            yield igzip.IGzipFile(fileobj=file)
        else:
            yield file


def _parse(block: bytes) -> nibabel.Nifti1Header:
    for size, kind in _HEADERS.items():
        for order, symbol in (("little", "<"), ("big", ">")):
            if block[:4] == size.to_bytes(4, order) and len(block) >= size:  # type: ignore[arg-type]
                return kind(block[:size], endianness=symbol, check=False)
    raise ValueError("it doesn't start with a NIfTI header")


def _spatial_unit(header: nibabel.Nifti1Header) -> int:
    """Return the code of the unit of length; 0 if there is none."""
    return int(header["xyzt_units"]) & 7


@functools.lru_cache(maxsize=256)
def interpret(block: bytes) -> Header:
    """Decode the bytes of a header, or raise ValueError. The grid is in mm, whatever the file's unit.

    It is cached, as a cohort's echoes mostly share one header.
    """
    header = _parse(block)
    if header["magic"].item()[:1] != b"n":
        raise ValueError("it is plain Analyze, whose left and right are unknown")
    count = int(header["dim"][0])
    shape = [int(size) for size in header["dim"][1 : count + 1]] + [1, 1]
    if not 1 <= count <= 7 or min(shape) < 1:
        raise ValueError(f"its dimensions are {header['dim'].tolist()}")
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][1:4] = [abs(size) or 1 for size in header["pixdim"][1:4]]
    affine = header.get_best_affine()
    affine[:3] *= _MILLIMETRES.get(_spatial_unit(header), 1.0)
    placed = bool(header["sform_code"] or header["qform_code"])
    grid = Grid((shape[0], shape[1], shape[2]), affine, header.binaryblock, placed)
    slope = float(header["scl_slope"])
    intercept = float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope = 1.0
        intercept = 0.0
    if not math.isfinite(intercept):
        intercept = 0.0
    offset = int(header["vox_offset"])
    if header["magic"].item()[1:2] == b"+":
        offset = max(offset, header.single_vox_offset)
    return Header(grid, math.prod(shape[3:]), header.get_data_dtype(), slope, intercept, max(offset, 0))


def _partner(path: Path, old: str, new: str) -> Path:
    """Return the path with the extension `new` for `old`, in the same case and with any .gz kept."""

    def swap(match: re.Match[str]) -> str:
        extension, compression = match.groups("")
        if extension.isupper():
            return f".{new.upper()}{compression}"
        return f".{new}{compression}"

    return path.with_name(re.sub(rf"\.({old})(\.gz)?$", swap, path.name, flags=re.IGNORECASE))


def grid_by_qform(grid: Grid) -> Grid | None:
    """Return where a program that prefers the qform would place the image."""
    if not grid.header:
        return None
    header = _parse(grid.header)
    if not header["qform_code"]:
        return None
    try:
        return Grid(grid.shape, header.get_qform())
    except (ValueError, HeaderDataError):
        return None


def halves(path: Path) -> tuple[Path, Path]:
    """Return the files of the header and of the data, which differ for .hdr and .img."""
    return _partner(path, "img", "hdr"), _partner(path, "hdr", "img")


def open_nifti(path: Path) -> NiftiImage:
    """Read the header, and check that the data are all there. Any fault is an InputError that names the file."""
    header_path, data_path = halves(path)
    try:
        with header_path.open("rb") as file:
            block = file.read(4096)
        data_path.stat()
    except (OSError, ValueError) as error:
        raise unreadable(Path(getattr(error, "filename", None) or path), error) from None
    require_content(header_path, block)
    if data_path != header_path:
        require_here(data_path)
    if not block:
        raise InputError(f"{header_path} is empty. Copy or convert it again")
    try:
        if block.startswith(_GZIP):
            block = zlib.decompressobj(wbits=31).decompress(block, 540)
        with np.errstate(all="ignore"):
            grid, volumes, dtype, slope, intercept, offset = interpret(block[: _header_size(block)])
    except (ValueError, KeyError, OverflowError, zlib.error, HeaderDataError) as error:
        raise InputError(f"{header_path} is truncated, or no valid NIfTI: {error}. Copy or convert it again") from None
    image = NiftiImage(path, grid, volumes, dtype, slope, intercept, data_path, offset)
    image.require_whole()
    return image


def _header_size(block: bytes) -> int:
    """Return 540 for NIfTI-2, which starts with that number in either byte order, and else NIfTI-1's 348."""
    if 540 in (int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")):
        return 540
    return 348


def _header_bytes(grid: Grid, volumes: int | None, dtype: DTypeLike) -> bytes:
    """Return a header with the geometry of the file that the grid was read from, if any."""
    source = _parse(grid.header) if grid.header else None
    if max(grid.shape) > 32767 or isinstance(source, nibabel.Nifti2Header):
        header = nibabel.Nifti2Header()
    else:
        header = nibabel.Nifti1Header()
    if volumes is None:
        header.set_data_shape(grid.shape)
    else:
        header.set_data_shape((*grid.shape, volumes))
    header.set_data_dtype(dtype)
    if source is None:
        header.set_sform(grid.affine, code=int(grid.placed))
        header.set_qform(grid.affine, code=int(grid.placed))
        header["xyzt_units"] = _MILLIMETRE_CODE
    else:
        for name in _GEOMETRY:
            header[name] = source[name]
        header["pixdim"][:4] = source["pixdim"][:4]
        header["xyzt_units"] = _spatial_unit(source) or _MILLIMETRE_CODE
    header["vox_offset"] = header.single_vox_offset
    header["scl_slope"] = 1
    header["scl_inter"] = 0
    return header.binaryblock + bytes(4)


def write_nifti(
    path: Path, grid: Grid, pieces: Iterable[Array], dtype: DTypeLike = np.float32, volumes: int | None = None
) -> None:
    """Write an image. `pieces` are consecutive runs of values, x fastest. The bytes depend on nothing else."""
    header = _header_bytes(grid, volumes, dtype)
    data = (np.ascontiguousarray(piece, dtype).data.cast("B") for piece in pieces)
    with committed(path) as partial, partial.open("wb") as file:
        if path.suffix == ".gz":
            file.writelines(deflated(header, data, GZIP))
        else:
            file.writelines(itertools.chain([header], data))


def write_array(path: Path, grid: Grid, values: Array) -> None:
    """Write an array (x, y, z) or (x, y, z, volumes): float32, complex64, or uint8 for labels."""
    dtype = {"c": np.complex64, "f": np.float32}.get(values.dtype.kind, np.uint8)
    volumes = values.shape[3] if values.ndim == 4 else None
    write_nifti(path, grid, (piece.ravel() for piece in values.T), dtype, volumes)
