"""Fitting signals that are already in a NumPy or dask array."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import BOUND_ROWS, Batch, Estimator, Plan, fit_screened
from hpcqmri.runtime.backends.local import threads
from hpcqmri.runtime.cache import Cache
from hpcqmri.runtime.session import raise_first_error
from hpcqmri.runtime.tasks import Outcome
from hpcqmri.spec.recipe import Recipe
from hpcqmri.workflows.mapping.fit import chunk_size
from hpcqmri.workflows.mapping.sources import ArraySource
from hpcqmri.workflows.mapping.stages import walk_stages


class _Scratch:
    """A folder that lasts as long as any lazy result refers to it."""

    def __init__(self, parent: Path | None, scope: str) -> None:
        self.cache = Cache(Path(tempfile.mkdtemp(prefix="hpcqmri-", dir=parent)), scope)
        weakref.finalize(self, shutil.rmtree, self.cache.folder, ignore_errors=True)


@dataclass(frozen=True)
class _BlockFit:
    estimator: Estimator
    noise: Array
    plan: Plan
    scratch: _Scratch
    shape: tuple[int, ...]

    def __call__(self, block: Array, index: Array) -> Array:
        """`block` is (n, volumes + known maps)."""
        problem = self.estimator.problem
        volumes = problem.model.volumes
        known = dict(zip(problem.known, np.array(block[:, volumes:].T, float), strict=True))
        batch = Batch(np.array(block[:, :volumes], float), known, self.noise, index[:, 0], self.shape)
        return fit_screened(self.estimator, batch, self.plan, self.scratch.cache).T


def fit_array(
    recipe: Recipe,
    estimator: Estimator,
    signals: Any,
    known: Mapping[str, Any],
    noise: tuple[float, ...] | None,
    cores: int,
    work_dir: Path | None,
) -> tuple[dict[str, Any], list[str]]:
    """Maps, and warnings. A dask array gives lazy maps; only the prepared state is computed now."""
    lazy, volumes = isinstance(signals, dask.array.Array), estimator.problem.model.volumes
    library: Any = dask.array if lazy else np
    signals = library.asarray(signals)
    if signals.ndim == 0 or signals.shape[-1] != volumes or not signals.size or signals.dtype.kind not in "iufc":
        raise InputError(
            f"the scans describe {volumes} volumes, but the signals are {signals.dtype} of shape {signals.shape}; the"
            " last axis holds the volumes"
        )
    shape, count = signals.shape[:-1], math.prod(signals.shape[:-1])
    try:
        maps = {
            name: np.broadcast_to(np.asarray(known[name], float), shape).ravel(order="F")
            for name in estimator.problem.known
        }
    except ValueError:
        raise InputError(f"every known map must be a number, or have the signals' shape {shape}") from None
    if estimator.halo and len(shape) not in (2, 3):
        raise InputError(
            "method 'regularized' needs signals on a grid: give an array (x, y, volumes) or (x, y, z, volumes)"
        )
    # Voxels are numbered as in a file, x fastest, so that random numbers and neighbours match those of a run.
    flat = (
        (abs(signals) if signals.dtype.kind == "c" else signals)
        .transpose(*reversed(range(len(shape))), len(shape))
        .reshape(count, volumes)
    )
    found = walk_stages(estimator, ArraySource(flat, maps), noise)
    scratch = _Scratch(work_dir, recipe.cache_scope)

    chunk = count if estimator.halo else chunk_size(estimator, count, cores)
    order = np.argsort(estimator.groups(maps, found.plan), kind="stable") if estimator.regroups and not lazy else None
    table = library.concatenate([flat, *(values[:, None] for values in maps.values())], axis=1)
    index = np.arange(count) if order is None else order
    blocks = table.rechunk((chunk, -1)) if lazy else dask.array.from_array(table[index], chunks=(chunk, -1), name=False)
    rows = dask.array.map_blocks(
        _BlockFit(estimator, found.noise, found.plan, scratch, shape), blocks,
        dask.array.from_array(index[:, None], chunks=(chunk, 1), name=False),
        chunks=(blocks.chunks[0], (len(estimator.rows),)), meta=np.empty((0, 0)), name=scratch.cache.folder.name,
    )  # fmt: skip
    with threads(cores) as backend:
        outcomes: dict[str, Outcome] = {}
        backend.run(
            scratch.cache.tasks(estimator.steps(found.plan)), lambda task, outcome: outcomes.update({task.key: outcome})
        )
        raise_first_error(outcomes)
        if not lazy:
            rows = rows.compute(scheduler="threads", pool=backend.pool)
            rows = rows if order is None else rows[np.argsort(order)]
    return _named(estimator, rows.T.reshape(-1, *shape[::-1])), found.remarks.warnings


def _named(estimator: Estimator, rows: Any) -> Arrays:
    hidden = {*BOUND_ROWS, *(f"spectrum_{line}" for line in range(len(estimator.spectrum_axis)))}
    maps = {name: rows[i].T for i, name in enumerate(estimator.rows) if name not in hidden}
    if lines := len(estimator.spectrum_axis):
        first = estimator.rows.index("spectrum_0")
        maps["spectrum"] = rows[first : first + lines].T
    return maps | {"status": maps["status"].astype(np.uint8)}
