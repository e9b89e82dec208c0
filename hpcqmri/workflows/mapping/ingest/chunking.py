"""The size of a subject's chunks, each of which is one fit task."""

import math
from typing import NamedTuple

from hpcqmri.core import cgroup
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.capabilities import tile_costs
from hpcqmri.workflows.mapping.tiling import LONGEST_TILE, Tiling, block_voxels

LONGEST_TASK, SHORTEST_TASK = 10.0, 0.25  # s; a killed task loses little, and the scheduler's share stays small
CHUNK_BYTES = 48_000_000
HALO_CHUNK_BYTES = 150_000_000
_CHUNKS_IN_LIMIT = 20  # so that a chunk takes little of what a small cgroup leaves beside the process


def voxel_bytes(estimator: Estimator) -> int:
    """Return what a fit task holds for each voxel: several float64 copies of its signals and results."""
    return 8 * (4 * estimator.problem.model.volumes + 3 * len(estimator.results.rows))


def largest_chunk(estimator: Estimator) -> int:
    """Return the most voxels that a chunk may have, for its memory."""
    if estimator.traits.halo:  # its maps depend on the split, so that follows no limit
        return HALO_CHUNK_BYTES // voxel_bytes(estimator)
    size = CHUNK_BYTES
    limit = cgroup.memory_limit()
    if limit:
        size = min(size, limit // _CHUNKS_IN_LIMIT)
    return max(size // voxel_bytes(estimator), 1)


def voxel_seconds(subject: Subject) -> float:
    """Return the rough time on one core to filter and fit one voxel."""
    estimator = subject.estimator
    return estimator.seconds_per_voxel + subject.recipe.pipeline.seconds_per_value * estimator.problem.model.volumes


def chunk_size(estimator: Estimator, voxels: int, cores: int, seconds: float) -> int:
    """Return the voxels in a chunk, given this subject's share of the cores and the seconds for a voxel."""
    by_time = LONGEST_TASK / seconds
    if estimator.traits.halo:
        # Each chunk pays for its halo; and the split stays the same everywhere.
        return min(voxels, int(by_time) + 1, largest_chunk(estimator))
    chunks = voxels / max(min(by_time, largest_chunk(estimator)), 1)
    worthwhile = voxels * seconds / SHORTEST_TASK
    chunks = math.ceil(max(chunks, min(2 * cores, worthwhile)))
    if chunks > cores:  # the same number for each core
        chunks = math.ceil(chunks / cores) * cores
    return math.ceil(voxels / chunks)


class Tiled(NamedTuple):
    """How a subject is cut up if its search is divided into tiles."""

    chunk: int  # voxels
    tiling: Tiling


def tiles_for(
    estimator: Estimator, plan: Plan, voxels: int, cores: int, chunk: int | None, longest: float = LONGEST_TILE
) -> Tiled | None:
    """Return a subject's chunk and tiles, if its search is divided. A `chunk` that is given stays."""
    costs = tile_costs(estimator, plan)
    if costs is None:
        return None
    block = block_voxels(costs, voxels, largest_chunk(estimator))
    chunk = min(chunk or block, voxels)
    return Tiled(chunk, Tiling.of(costs, voxels, chunk, block, cores, longest))
