"""The size of a subject's chunks, each of which is one fit task."""

import math

from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator

LONGEST_TASK, SHORTEST_TASK = 10.0, 0.25  # s; a killed task loses little, and the scheduler's share stays small
CHUNK_BYTES = 48_000_000
HALO_CHUNK_BYTES = 150_000_000


def voxel_bytes(estimator: Estimator) -> int:
    """Return what a fit task holds for each voxel: several float64 copies of its signals and results."""
    return 8 * (4 * estimator.problem.model.volumes + 3 * len(estimator.rows))


def voxel_seconds(subject: Subject) -> float:
    estimator = subject.estimator
    return estimator.seconds_per_voxel + subject.recipe.pipeline.seconds_per_value * estimator.problem.model.volumes


def chunk_size(estimator: Estimator, voxels: int, cores: int, seconds: float) -> int:
    """Return the voxels in a chunk, given this subject's share of the cores and the seconds for a voxel."""
    by_time = LONGEST_TASK / seconds
    if estimator.halo:
        # Each chunk pays for its halo; and the split stays the same everywhere.
        return min(voxels, int(by_time) + 1, HALO_CHUNK_BYTES // voxel_bytes(estimator))
    chunks = voxels / max(min(by_time, CHUNK_BYTES / voxel_bytes(estimator)), 1)
    worthwhile = voxels * seconds / SHORTEST_TASK
    chunks = math.ceil(max(chunks, min(2 * cores, worthwhile)))
    return math.ceil(voxels / (math.ceil(chunks / cores) * cores if chunks > cores else chunks))
