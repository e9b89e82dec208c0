"""Fitting signals that are already in a NumPy or dask array."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import dask.array
import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.acquisition_checks import decoded_map
from hpcqmri.discovery.matching import Match, match
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import grouping, spectrum_axis
from hpcqmri.estimators.results import BOUND_ROWS
from hpcqmri.estimators.screening import SignalConditions, fit_screened
from hpcqmri.io.images.array_input import ArrayInput
from hpcqmri.io.images.foreground import background_voxels, find_foreground
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.units import KnownMap, require_valid_unit
from hpcqmri.physics.model import Model
from hpcqmri.runtime.backends.local import threads
from hpcqmri.runtime.cache import Cache, release_memory
from hpcqmri.runtime.flows import run_tasks
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.session import raise_first_error
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.recipe import Recipe
from hpcqmri.workflows.mapping.control.array_volumes import arranged, volumes_given
from hpcqmri.workflows.mapping.export import statistics
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, tiles_for
from hpcqmri.workflows.mapping.ingest.sources import ArraySource, Signals
from hpcqmri.workflows.mapping.ingest.stages import walk_stages
from hpcqmri.workflows.mapping.ingest.survey import NoiseSource, Survey

Rows = Any  # of results, in NumPy or dask


class ArrayFit(NamedTuple):
    """The maps that `fit` made, by name, each with the shape of one volume of the signals."""

    maps: dict[str, Rows]
    estimator: Estimator
    warnings: list[str]


class _Scratch:
    """A folder that lasts as long as any lazy result refers to it."""

    def __init__(self, parent: Path | None, scope: str) -> None:
        self.cache = Cache(Path(tempfile.mkdtemp(prefix="hpcqmri-", dir=parent)), scope)
        weakref.finalize(self, shutil.rmtree, self.cache.folder, ignore_errors=True)
        weakref.finalize(self, release_memory)


@dataclass(frozen=True)
class _BlockFit:
    estimator: Estimator
    noise: Array
    plan: Plan
    conditions: SignalConditions
    scratch: _Scratch
    shape: tuple[int, ...]

    def __call__(self, block: Array, index: Array) -> Array:
        """Fit a block. `block` is (n, volumes + known maps)."""
        problem = self.estimator.problem
        volumes = problem.model.volumes
        known = dict(zip(problem.known, np.array(block[:, volumes:].T, float), strict=True))
        batch = Batch(np.array(block[:, :volumes], float), known, self.noise, index[:, 0], self.shape)
        return fit_screened(self.estimator, batch, self.plan, self.scratch.cache, self.conditions).T


def _source(job: Job, matched: Match, signals: Signals, given: ArrayInput, remarks: Remarks) -> ArraySource:
    estimator = matched.estimator
    model = estimator.problem.model
    shape = signals.shape[:-1]
    if estimator.traits.halo and len(shape) not in (2, 3):
        raise InputError(
            "method 'regularized' needs signals on a grid: give an array (x, y, volumes) or (x, y, z, volumes)"
        )
    gains = np.ones(model.volumes)
    if not matched.listed.roles:
        gains = np.array([volume.gain for volume in matched.listed.volumes])
    # Voxels are numbered as in a file, x fastest, so that random numbers and neighbours match those of a run.
    flat = signals.transpose(*reversed(range(len(shape))), len(shape)).reshape(math.prod(shape), model.volumes)
    names = estimator.problem.known
    try:
        maps = {name: np.broadcast_to(np.asarray(given.known[name], float), shape).ravel(order="F") for name in names}
    except ValueError:
        raise InputError(f"every known map must be a number, or have the signals' shape {shape}") from None
    units = {name: KnownMap(Path(f"known['{name}']")) for name in names}
    for name, table in job.known_maps.items():
        require_valid_unit(name, table.unit, table.nominal, model.parameters[name])
        units[name] = KnownMap(Path(f"known['{name}']"), table.unit, table.nominal)
    for name in units.keys() & given.known_files.keys():
        path = given.known_files[name]
        scan = matched.listed.files[0].sidecar
        known = replace(units[name], path=path)
        units[name] = decoded_map(known, model.parameters[name], Sidecar.beside(path), scan, remarks)
        if name in maps:
            maps[name] = maps[name] * units[name].voltage_ratio
    stored = given.image.dataobj if given.image else None
    scaling = float(getattr(stored, "slope", 1)), float(getattr(stored, "inter", 0))
    return ArraySource(model, flat, gains, maps, units, _background(model, flat, shape, given.mask), scaling)


def _background(model: Model, flat: Signals, shape: tuple[int, ...], mask: Array | None) -> Array:
    """Return the air at the edges of a picture, as a run finds it. A lazy array isn't read for this."""
    if len(shape) not in (2, 3) or not isinstance(flat, np.ndarray):
        return np.empty((0, model.volumes))
    x, y, z = (*shape, 1)[:3]
    if mask is None:
        brightness = np.abs(np.nan_to_num(flat[:, model.first_volumes], posinf=0, neginf=0)).mean(axis=1)
        inside = find_foreground(brightness, (x, y, z))
    else:
        inside = np.flatnonzero(mask.ravel(order="F"))
    return flat[background_voxels((x, y, z), inside, model.volumes)].astype(float)


def _check_guessed_noise(job: Job, survey: Survey, shape: tuple[int, ...]) -> None:
    if survey.noise_source is not NoiseSource.TISSUE or len(shape) >= 2:
        return
    if survey.estimator.needs_noise and not job.trained:
        raise InputError(
            f"method '{job.method}' needs `noise` for this list of voxels: they have no volume to spare, and no"
            " neighbours to estimate it from"
        )
    if survey.estimator.gives_uncertainty:
        survey.remarks.warn("Without `noise`, the uncertainty of this list of voxels rests on a guess.")


def _library(is_lazy: bool) -> ModuleType:
    return dask.array if is_lazy else np


def _chunk_voxels(survey: Survey, cores: int) -> int:
    estimator = survey.estimator
    count = len(survey.voxels)
    if estimator.traits.halo:
        chunk = count
    else:
        chunk = chunk_size(estimator, count, cores, estimator.seconds_per_voxel)
    tiled = tiles_for(estimator, survey.plan, count, cores, None)
    if tiled:  # each chunk gets all the atoms for itself
        chunk = max(chunk, min(tiled.chunk, math.ceil(count / cores)))
    return chunk


def _fitted_rows(
    survey: Survey,
    signals: Signals,
    places: Array,
    shape: tuple[int, ...],
    scratch: _Scratch,
    cores: int,
    is_lazy: bool,
) -> Rows:
    """Fit signals (n, volumes) that lie at these `places` of a picture. Return their results (n, rows)."""
    estimator = survey.estimator
    chunk = _chunk_voxels(survey, cores)
    grouper = None if is_lazy else grouping(estimator)
    order = np.arange(len(survey.voxels))
    if grouper:
        order = np.argsort(grouper.groups(survey.known, survey.plan), kind="stable")
    known = [values[:, None] for values in survey.known.values()]
    table = _library(is_lazy).concatenate([signals, *known], axis=1)
    if is_lazy:
        blocks = table.rechunk((chunk, -1))
    else:
        blocks = dask.array.from_array(table[order], chunks=(chunk, -1), name=False)
    rows = dask.array.map_blocks(
        _BlockFit(estimator, survey.noise, survey.plan, survey.conditions, scratch, shape),
        blocks,
        dask.array.from_array(places[order][:, None], chunks=(chunk, 1), name=False),
        chunks=(blocks.chunks[0], (len(estimator.results.rows),)),
        meta=np.empty((0, 0)),
        name=scratch.cache.folder.name,
    )
    with threads(cores) as backend:
        raise_first_error(run_tasks(backend, scratch.cache.tasks(estimator.steps(survey.plan)), Progress()))
        if not is_lazy:
            rows = rows.compute(scheduler="threads", pool=backend.pool.threads)
    if grouper:
        return rows[np.argsort(order)]
    return rows


def _status_warnings(estimator: Estimator, rows: Array) -> list[str]:
    status = rows[:, estimator.results.rows.index("status")]
    unfitted = statistics.count_unfitted_clipped(status, rows[:, estimator.results.rows.index("rmse")])
    return statistics.status_warnings(statistics.count_status(status), unfitted)


def _unmasked(estimator: Estimator, rows: Rows, places: Array, size: int) -> Rows:
    """Return the rows of all `size` voxels, from those at `places`. The others have NaN, and the status 0."""
    outside = np.where(np.array(estimator.results.rows) == "status", 0, np.nan)
    sources = np.full(size, len(places))
    sources[places] = np.arange(len(places))
    return _library(isinstance(rows, dask.array.Array)).concatenate([rows, outside[None]])[sources]


def fit_array(job: Job, known: Sequence[str], given: ArrayInput, cores: int, work_dir: Path | None) -> ArrayFit:
    """Fit signals, with the `known` maps. A dask array gives lazy maps; only the prepared state is computed now."""
    if job.tables.preprocess or job.tables.anatomy.model_dump(exclude_defaults=True):
        table = "preprocess" if job.tables.preprocess else "anatomy"
        raise InputError(f"[{table}] works on image files, so `fit` can't follow it. Use `run`, or leave the table out")
    is_lazy = isinstance(given.signals, dask.array.Array)
    signals = _library(is_lazy).asarray(given.signals)
    shape = signals.shape[:-1]
    remarks = Remarks()
    matched = match(job, volumes_given(job, given, signals, remarks), known, remarks)
    estimator = matched.estimator
    if not matched.knows_noise:
        estimator = estimator.without_noise()
    signals = arranged(given, signals, matched.listed, estimator.problem.model.may_be_signed, remarks)
    source = _source(job, matched, signals, given, remarks)
    if given.mask is None:
        places = np.arange(math.prod(shape))
    else:
        places = np.flatnonzero(given.mask.ravel(order="F"))
        source = replace(
            source,
            signals=source.signals[places],
            known={name: values[places] for name, values in source.known.items()},
        )
    noise = None
    if matched.noise:
        noise = noise_by_volume(matched.noise, source.model).tolist()
    survey = walk_stages(estimator, source, np.arange(len(source.signals)), noise, remarks)
    _check_guessed_noise(job, survey, shape)
    scratch = _Scratch(work_dir, Recipe.of(job, estimator.problem).cache_scope)
    rows = _fitted_rows(survey, source.signals, places, shape, scratch, cores, is_lazy)
    if not is_lazy:
        remarks.warnings += _status_warnings(estimator, rows)
    if given.mask is not None:
        rows = _unmasked(estimator, rows, places, math.prod(shape))
    maps = _named(estimator, rows.T.reshape(-1, *shape[::-1]))
    return ArrayFit(maps, estimator, remarks.warnings)


def _named(estimator: Estimator, rows: Rows) -> Arrays:
    """Return the maps (x, y, z) by name, from rows (rows, z, y, x). A spectrum's lines become one map's last axis."""
    lines = len(spectrum_axis(estimator))
    hidden = {*BOUND_ROWS, *(f"spectrum_{line}" for line in range(lines))}
    maps = {name: rows[number].T for number, name in enumerate(estimator.results.rows) if name not in hidden}
    if lines:
        first = estimator.results.rows.index("spectrum_0")
        maps["spectrum"] = rows[first : first + lines].T
    return maps | {"status": maps["status"].astype(np.uint8)}
