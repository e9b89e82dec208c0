"""Fitting signals that are already in a NumPy or dask array."""

import functools
import math
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Batch, Estimator, fit_screened
from hpcqmri.runtime.backends.local import threads
from hpcqmri.runtime.cache import DiskShelf
from hpcqmri.runtime.session import raise_first_error
from hpcqmri.runtime.tasks import Outcome
from hpcqmri.workflows.mapping.characterise import Survey, assess, sample_places
from hpcqmri.workflows.mapping.ingest import chunk_size


class _Scratch:
    """A folder that lasts as long as any lazy result refers to it."""

    def __init__(self, parent: Path | None) -> None:
        self.shelf = DiskShelf(Path(tempfile.mkdtemp(prefix="hpcqmri-", dir=parent)))
        weakref.finalize(self, shutil.rmtree, self.shelf.folder, ignore_errors=True)


def _fit_block(
    estimator: Estimator, found: Survey, scratch: _Scratch, shape: tuple[int, ...], block: Array, index: Array
) -> Array:
    """`block` is (n, volumes + known maps)."""
    volumes = estimator.problem.model.volumes
    known = dict(zip(estimator.problem.known, np.array(block[:, volumes:].T, float), strict=True))
    batch = Batch(np.array(block[:, :volumes], float), known, found.noise, index[:, 0], shape)
    return fit_screened(estimator, batch, found.plan, scratch.shelf).T


def fit_array(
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
    places = sample_places(count)
    runs = np.asarray(flat[places.ravel()], float).reshape(*places.shape, volumes)
    found, scratch = assess(estimator, runs, places, maps, noise, np.empty(0)), _Scratch(work_dir)

    chunk = count if estimator.halo else chunk_size(estimator, count, cores)
    order = np.argsort(estimator.groups(maps, found.plan), kind="stable") if estimator.regroups and not lazy else None
    table = library.concatenate([flat, *(values[:, None] for values in maps.values())], axis=1)
    index = np.arange(count) if order is None else order
    blocks = table.rechunk((chunk, -1)) if lazy else dask.array.from_array(table[index], chunks=(chunk, -1), name=False)
    rows = dask.array.map_blocks(
        functools.partial(_fit_block, estimator, found, scratch, shape), blocks,
        dask.array.from_array(index[:, None], chunks=(chunk, 1), name=False),
        chunks=(blocks.chunks[0], (len(estimator.rows),)), meta=np.empty((0, 0)), name=scratch.shelf.folder.name,
    )  # fmt: skip
    with threads(cores) as backend:
        outcomes: dict[str, Outcome] = {}
        backend.run(
            scratch.shelf.tasks(estimator.steps(found.plan)), lambda task, outcome: outcomes.update({task.key: outcome})
        )
        raise_first_error(outcomes)
        if not lazy:
            rows = rows.compute(scheduler="threads", pool=backend.pool)
            rows = rows if order is None else rows[np.argsort(order)]
    return _named(estimator, rows.T.reshape(-1, *shape[::-1])), found.warnings


def _named(estimator: Estimator, rows: Any) -> Arrays:
    maps = {name: rows[i].T for i, name in enumerate(estimator.rows) if not name.startswith(("at_", "spectrum_"))}
    if lines := len(estimator.spectrum_axis):
        first = estimator.rows.index("spectrum_0")
        maps["spectrum"] = rows[first : first + lines].T
    return maps | {"status": maps["status"].astype(np.uint8)}
