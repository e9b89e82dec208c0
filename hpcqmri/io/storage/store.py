"""The zarr stores: a subject's masked voxels while it is being fitted, and its finished maps."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.storage.files import Damaged, await_file

FORMAT = 1
_FLAT_KEYS = {"name": "default", "separator": "."}  # no folder for each chunk
_SLAB_VOXELS = (2**19, 2**22)
_X_FASTEST = {"order": "F"}


@dataclass(frozen=True)
class ChunkedTable:
    """A (rows, voxels) array in chunks of whole columns. Each chunk is one file, with one owner.

    A chunk ends in a checksum and is always written, so the file is its own completion record.
    """

    path: Path
    voxels: int
    chunk: int  # voxels in each

    @property
    def chunks(self) -> int:
        """The number of chunks; the last may be short."""
        return -(-self.voxels // self.chunk)

    def span(self, number: int) -> slice:
        """Return the voxels of a chunk."""
        return slice(number * self.chunk, min((number + 1) * self.chunk, self.voxels))

    @cached_property
    def _array(self) -> zarr.Array:
        return zarr.open_array(store=self.path, mode="r+", zarr_format=3)

    def _file(self, number: int) -> Path:
        return self.path / f"c.0.{number}"

    def create(self, rows: int, dtype: DTypeLike, by_row: bool = False) -> None:
        """Create the array.

        Chunks that are already there stay. `by_row` lets one row be read from a file without the others.
        """
        chunks = (rows, self.chunk)
        shards = None
        if by_row:
            chunks = (1, self.chunk)
            shards = (rows, self.chunk)
        exists = (self.path / "zarr.json").exists()
        with contextlib.suppress(OSError, ValueError):
            if exists and (self._array.shape, self._array.chunks) == ((rows, self.voxels), chunks):
                return  # tasks may be using it
        (self.path / "zarr.json").unlink(missing_ok=True)
        vars(self)["_array"] = zarr.create_array(
            self.path,
            shape=(rows, self.voxels),
            chunks=chunks,
            shards=shards,
            dtype=dtype,
            compressors=[Crc32cCodec()],
            chunk_key_encoding=_FLAT_KEYS,
            attributes={"format": FORMAT},
            zarr_format=3,
        )

    def write(self, number: int, values: Array) -> None:
        """Write one chunk's values, (rows, its voxels), over any that it had."""
        try:
            await_file(self.path / "zarr.json")
            array = self._array.with_config({"write_empty_chunks": True})
        except ValueError as error:
            raise Damaged(f"{self.path} is missing or damaged ({error})") from None
        if self.is_damaged(number):  # zarr would read it in order to update it
            self._file(number).unlink(missing_ok=True)
        array[:, self.span(number)] = values

    def read(self, start: int, stop: int, rows: int | slice = slice(None)) -> Array:
        """Read the voxels from `start` to `stop`, as (rows, voxels) or one row. A bad chunk raises `Damaged`."""
        try:
            for number in range(start // self.chunk, -(-stop // self.chunk)):
                await_file(self._file(number)).stat()  # a missing chunk would read as zeros
            return self._array[rows, start:stop]
        except (OSError, ValueError) as error:
            raise Damaged(f"a chunk of {self.path} is missing or damaged ({error})") from None

    def read_chunk(self, number: int) -> Array:
        """Read all rows of one chunk, or raise `Damaged`."""
        return self.read(self.span(number).start, self.span(number).stop)

    def has_chunk(self, number: int) -> bool:
        """Return whether a chunk's file exists, without reading it."""
        return self._file(number).exists()

    def is_damaged(self, number: int) -> bool:
        """Return whether a chunk's file exists, but can't be read."""
        return self.has_chunk(number) and not self.intact(number)

    def intact(self, number: int) -> bool:
        """Return whether a chunk exists and passes its checksum. This reads it."""
        try:
            self.read_chunk(number)
        except Damaged:
            return False
        return True


def slab_depth(grid: Grid) -> int:
    """Return the number of slices in a chunk of a finished map.

    A map has four files, but a small image has one, and a huge one has more.
    """
    width, height, depth = grid.shape
    fewest, most = (voxels // (width * height) for voxels in _SLAB_VOXELS)
    quarter = -(-depth // 4)
    slices = max(min(quarter, most), fewest, 1)
    return min(slices, depth)


def create_maps(path: Path, grid: Grid, attributes: dict[str, Any]) -> None:
    """Create the empty group for a series' finished maps, in place of any that was there."""
    attributes = {"format": FORMAT, "affine": grid.affine.tolist(), **attributes}
    zarr.create_group(store=path, overwrite=True, zarr_format=3, attributes=attributes)


def create_map(
    group: Path, name: str, grid: Grid, dtype: DTypeLike, attributes: dict[str, Any], lines: int = 0
) -> zarr.Array:
    """Create a map's array, with axes (x, y, z), or with `lines` (x, y, z, t2).

    It is stored with x fastest, as NIfTI is, to spare a copy.
    """
    # On noisy maps this is as small as zstd, and quicker.
    shuffled = BloscCodec(cname="lz4", shuffle="shuffle", typesize=np.dtype(dtype).itemsize)
    if lines:
        shape: tuple[int, ...] = (*grid.shape, lines)
        chunks: tuple[int, ...] = (*grid.shape, 1)
    else:
        shape = grid.shape
        chunks = (*grid.shape[:2], slab_depth(grid))
    axes = range(len(shape))
    return zarr.create_array(
        group / name,  # as a store of its own, or zarr would write the group again
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
        filters=[TransposeCodec(order=tuple(reversed(axes)))],
        compressors=[shuffled, Crc32cCodec()],
        chunk_key_encoding=_FLAT_KEYS,
        dimension_names=("x", "y", "z", "t2")[: len(shape)],
        attributes={"affine": grid.affine.tolist(), **attributes},
        config=_X_FASTEST | {"write_empty_chunks": True},
        zarr_format=3,
    )


def open_maps(path: Path) -> zarr.Group:
    """Open a series' finished maps, for reading."""
    return zarr.open_group(path, mode="r", zarr_format=3)


def read_map(group: zarr.Group, name: str) -> Array:
    """Read a map, with x fastest in memory."""
    return group[name].with_config(_X_FASTEST)[...]
