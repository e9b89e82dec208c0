"""The mean, sd and count of a map across a cohort. A task holds one series and one set of sums, however many there are.

Blocks of slots are summed apart and then merged (Chan et al., Am Stat 1983;37:242). A block's sums are kept, so a new
series costs only its own block.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.cohort_array import CohortArray
from hpcqmri.derivatives.records import MapInSpace
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage.files import read_or_discard, write_arrays, write_json
from hpcqmri.runtime.lease import WriteLease

BLOCK = 200  # slots; the root of 40,000, at which summing a block and merging all cost the same
_STATISTICS = {"mean": "Mean", "sd": "Standard deviation", "count": "Number of series with a value"}


class Moments:
    """Each voxel's count, mean and sum of squared deviations."""

    def __init__(self, size: int) -> None:
        self.count = np.zeros(size, np.int32)
        self.mean = np.zeros(size)
        self.squares = np.zeros(size)

    def add(self, voxels: Array, count: Array | int, mean: Array, squares: Array | float) -> None:
        """Take in the moments (n,) of further series, at these voxels."""
        before = self.count[voxels]
        total = before + count
        difference = mean - self.mean[voxels]
        step = difference * (count / total)
        self.count[voxels] = total
        self.mean[voxels] += step
        self.squares[voxels] += squares + difference * step * before

    def statistic(self, name: str) -> Array:
        """Return "count", "mean", or "sd", which is the sample's. They are NaN where there are too few values."""
        if name == "count":
            return self.count
        values = np.full(len(self.count), np.nan, np.float32)
        if name == "mean":
            enough = self.count > 0
            values[enough] = self.mean[enough]
        else:
            enough = self.count > 1
            values[enough] = np.sqrt(self.squares[enough] / (self.count[enough] - 1))
        return values


def sum_block(root: Path, array: CohortArray, label: str, slots: Sequence[int], path: Path) -> None:
    """Write the moments of one map in these slots."""
    moments = Moments(array.grid.size)
    for slot in slots:
        values = array.read(root, label, slot)
        voxels = np.flatnonzero(np.isfinite(values))
        moments.add(voxels, 1, values[voxels], 0.0)
    voxels = np.flatnonzero(moments.count).astype(np.int32)
    sums: Arrays = {"count": moments.count[voxels], "mean": moments.mean[voxels], "squares": moments.squares[voxels]}
    write_arrays(path, {"voxels": voxels, **sums})


class GroupMap(NamedTuple):
    """One map across a cohort."""

    space: str  # the start of its files' names
    grid: Grid
    described: MapInSpace  # its label, title and unit
    blocks: list[Path]  # the files of its moments
    series: int  # that are in it
    failed: list[str]  # those that are left out for their rating

    def stem(self, statistic: str) -> str:
        """Return the file of "mean", "sd" or "count", without its extension and relative to the dataset."""
        return f"group/{self.space}_stat-{statistic}_{self.described.label}"

    @property
    def files(self) -> list[str]:
        """The images and sidecars of all three statistics."""
        files = []
        for name in _STATISTICS:
            files += [f"{self.stem(name)}.nii.gz", f"{self.stem(name)}.json"]
        return files


def write_group_map(root: Path, lease: WriteLease, group: GroupMap) -> None:
    """Merge a map's blocks, and commit its mean, sd and count."""
    moments = Moments(group.grid.size)
    for path in group.blocks:
        moments.add(**read_or_discard(path))
    with lease.staging() as staged:
        for name, title in _STATISTICS.items():
            values = moments.statistic(name)
            write_nifti(staged / f"{group.stem(name)}.nii.gz", group.grid, [values], values.dtype)
            sidecar = {
                "Description": f"{title} across the cohort: {group.described.title}",
                "Units": "count" if name == "count" else group.described.unit,
                "NumberOfSeries": group.series,
                "RatedAsFailed": group.failed,
            }
            write_json(staged / f"{group.stem(name)}.json", sidecar)
        lease.commit(staged, root, group.files)
