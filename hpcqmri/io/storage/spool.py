"""A passing float32 (rows, voxels) table, to turn data round: images arrive by row, and fits by column."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from hpcqmri.core.arrays import Array

_MOST_IN_MEMORY = 24_000_000  # values
_MOST_READ = 1 << 26  # values; one call reads 2 GB at most
_VALUE_BYTES = 4


class Spool(Protocol):
    """A float32 table (rows, voxels) that lasts for one task."""

    def write(self, row: int, start: int, values: Array) -> None:
        """Put values into a row, from the voxel `start` on."""

    def read(self, row: int, span: slice = slice(None)) -> Array:
        """Return a copy of a run of voxels in one row."""


class _MemorySpool:
    def __init__(self, rows: int, voxels: int) -> None:
        self.rows = [np.empty(voxels, np.float32) for _ in range(rows)]

    def write(self, row: int, start: int, values: Array) -> None:
        self.rows[row][start : start + len(values)] = values

    def read(self, row: int, span: slice = slice(None)) -> Array:
        return self.rows[row][span].copy()


class _FileSpool:
    def __init__(self, descriptor: int, voxels: int) -> None:
        self.descriptor = descriptor
        self.voxels = voxels

    def write(self, row: int, start: int, values: Array) -> None:
        data = np.ascontiguousarray(values, np.float32).view(np.uint8)
        offset = _VALUE_BYTES * (row * self.voxels + int(start))
        while len(data):
            written = os.pwrite(self.descriptor, data.data, offset)
            data = data[written:]
            offset += written

    def read(self, row: int, span: slice = slice(None)) -> Array:
        start, stop, _ = span.indices(self.voxels)
        values = np.empty(stop - start, np.float32)
        for first in range(0, len(values), _MOST_READ):
            offset = _VALUE_BYTES * (row * self.voxels + start + first)
            os.preadv(self.descriptor, [values[first : first + _MOST_READ].data], offset)
        return values


@contextlib.contextmanager
def spool(folder: Path, rows: int, voxels: int) -> Iterator[Spool]:
    """Yield a table in memory or, if it is large, in a nameless file."""
    if rows * voxels <= _MOST_IN_MEMORY:
        yield _MemorySpool(rows, voxels)
        return
    with tempfile.TemporaryFile(dir=folder) as file:
        yield _FileSpool(file.fileno(), voxels)
