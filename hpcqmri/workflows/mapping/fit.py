"""The fit task, and the size of its chunks."""

import math
import time
from pathlib import Path

import numpy as np

from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.screening import fit_screened
from hpcqmri.preprocessing import denoising
from hpcqmri.steps import Prepared
from hpcqmri.workflows.mapping.workspace import Workspace

LONGEST_TASK, SHORTEST_TASK = 10.0, 0.25  # s; a killed task loses little, and the scheduler's share stays small
CHUNK_BYTES = 48_000_000
HALO_CHUNK_BYTES = 150_000_000


def voxel_bytes(estimator: Estimator) -> int:
    """What a fit task holds for each voxel: several float64 copies of its signals and results."""
    return 8 * (4 * estimator.problem.model.volumes + 3 * len(estimator.rows))


def voxel_seconds(estimator: Estimator, denoises: bool) -> float:
    return estimator.seconds_per_voxel + denoises * denoising.SECONDS_PER_VALUE * estimator.problem.model.volumes


def chunk_size(estimator: Estimator, voxels: int, cores: int, denoises: bool = False) -> int:
    """`cores` is this subject's share of the run's."""
    seconds = voxel_seconds(estimator, denoises)
    by_time = LONGEST_TASK / seconds
    if estimator.halo:
        # Each chunk pays for its halo; and the split stays the same everywhere.
        return min(voxels, int(by_time) + 1, HALO_CHUNK_BYTES // voxel_bytes(estimator))
    chunks = voxels / max(min(by_time, CHUNK_BYTES / voxel_bytes(estimator)), 1)
    worthwhile = voxels * seconds / SHORTEST_TASK
    chunks = math.ceil(max(chunks, min(2 * cores, worthwhile)))
    return math.ceil(voxels / (math.ceil(chunks / cores) * cores if chunks > cores else chunks))


def fit_chunk(folder: Path, estimator: Estimator, number: int, prepared: Prepared) -> float:
    """Return the seconds spent in the estimator."""
    workspace = Workspace(folder)
    fitted = workspace.columns("fitted")
    if fitted.intact(number):  # dask runs a task again if its worker dies afterwards
        return 0.0
    span = fitted.span(number)
    context = workspace.context(span, estimator.halo)
    batch = workspace.prepared_batch(estimator, context)
    started = time.perf_counter()
    results = fit_screened(
        estimator, batch, workspace.ingested.plan_of(estimator), prepared, workspace.ingested.conditions
    )
    seconds = time.perf_counter() - started
    with np.errstate(over="ignore"):
        fitted.write(number, results[:, span.start - context.start : span.stop - context.start].astype(np.float32))
    return seconds
