"""What a subject's pages and statistics need beside its maps. Results of format 1 have none of it."""

import contextlib
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.estimators.status import Status
from hpcqmri.io.storage.store import read_map

ZarrGroup = Any
_VIEWER_VALUES = 2_900_000  # in all its layers; each takes under three bytes of a page
_THUMBNAIL = 64  # voxels across
# The names of the stored arrays.
INPUT = "input"
OUTLINES = "outlines"  # of the first atlas; a further one's has its number after this
ATLASES = "atlases"  # the names of those with outlines, which earlier releases didn't store
ANATOMY = "anatomy"
KNOWN = "known-"  # and the parameter's name
STRIDE = "stride"  # at which those four are thinned
COUNTED = "counted"  # a bit for each voxel of the mask
THUMBNAIL = "thumbnail"
AFFINE = "affine"


def outlines_name(number: int) -> str:
    """Return the name of the stored outlines of an atlas, which is counted from 0."""
    return f"{OUTLINES}{number or ''}"


def stride_for(grid: Grid, voxels: int, maps: int) -> int:
    """Return the step at which the viewer shows voxels along each axis."""
    stride = 1
    while math.prod(-(-size // stride) for size in grid.shape) * (1 + maps * voxels / grid.size) > _VIEWER_VALUES:
        stride += 1
    return stride


def thinned(grid: Grid, voxels: Array, values: Array, stride: int, outside: float = np.nan) -> Array:
    """Return a thinned volume (x, y, z), from values at the sorted `voxels`."""
    width, height, depth = grid.shape
    planes = []
    for start in range(0, width * height * depth, width * height * stride):
        plane = np.full(width * height, outside, values.dtype)
        first, stop = voxels.searchsorted(np.array([start, start + len(plane)], voxels.dtype))
        plane[voxels[first:stop] - start] = values[first:stop]
        planes.append(plane.reshape(height, width)[::stride, ::stride].copy())
    return np.array(planes).T


def shown_voxels(grid: Grid, stride: int) -> Array:
    """Return the numbers of the voxels that `thinned` keeps, as (z, y, x)."""
    width, height, _ = grid.shape
    x, y, z = (np.arange(0, size, stride, dtype=np.int32) for size in grid.shape)
    return (z[:, None, None] * height + y[:, None]) * width + x


def thumbnail(grid: Grid, voxels: Array, values: Array, centre: list[int]) -> Array:
    """Return one slice, as (x, y, z): the one nearest to axial."""
    if min(grid.shape) == 1:
        axis = int(np.argmin(grid.shape))
    else:
        axis = int(np.abs(grid.affine[2, :3]).argmax())
    stride = -(-max(grid.shape) // _THUMBNAIL)
    return thinned(grid, voxels, values, stride).take([centre[axis] // stride], axis)


def _counted_in_format_1(store: ZarrGroup, status: Array) -> Array:
    """Tell from the maps which voxels count. Of the bounds, only that at no myelin water does."""
    counted = np.isin(status, (Status.FITTED, Status.CLIPPED))
    if "MWFmap" in store:
        counted |= (status == Status.AT_BOUND) & (read_map(store, "MWFmap") == 0)
    return counted


@dataclass(frozen=True)
class Views:
    """A series' stored arrays, by the names above."""

    path: Path

    def get(self, name: str) -> Array | None:
        """Return one array, or None if it or the file is missing or damaged."""
        with (
            contextlib.suppress(OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile),
            np.load(self.path) as archive,
        ):
            return archive[name]
        return None

    def outlines(self, first_name: str) -> dict[str, Array]:
        """Return each atlas's thinned labels (x, y, z). Earlier releases kept only the first, without its name."""
        stored = self.get(ATLASES)
        names = [first_name] if stored is None else stored.tolist()
        outlines = {}
        for number, name in enumerate(names):
            labels = self.get(outlines_name(number))
            if labels is not None:
                outlines[name] = labels
        return outlines

    def counted(self, store: ZarrGroup, status: Array | None = None) -> Array:
        """Return a mask (x, y, z) of the voxels whose values mean something. `store` has the series' maps."""
        if status is None:
            status = read_map(store, STATUS.label)
        bits = self.get(COUNTED)
        if bits is None:
            return _counted_in_format_1(store, status)
        counted = np.zeros(status.shape[::-1], bool)
        inside = status.T > 0
        counted[inside] = np.unpackbits(bits, count=np.count_nonzero(inside))
        return counted.T
