"""The public functions. A job, design or cluster is the path of its file, or a dict of the same tables.

A cluster may also be a dask client or cluster, which is left running.
"""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.schema import as_list
from hpcqmri.design.bounds import Bounds
from hpcqmri.discovery.readings import reading_of
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.images import loading
from hpcqmri.io.images.array_input import ArrayInput, has_names, is_number, line_up
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.job import InputTable, load_job
from hpcqmri.spec.model import parameter_named, parse_value
from hpcqmri.spec.validation import Source, naming_source, validate
from hpcqmri.workflows.bounds import make_case
from hpcqmri.workflows.mapping.control.in_memory import fit_array
from hpcqmri.workflows.mapping.control.run import RunResult, run_job
from hpcqmri.workflows.mapping.export.dataset import as_dataset
from hpcqmri.workflows.simulate import run as simulation

if TYPE_CHECKING:
    import distributed
    import xarray

    from hpcqmri.workflows.design import DesignResult
    from hpcqmri.workflows.pulse import PulseResult

Folder = str | os.PathLike[str]
ClusterSource: TypeAlias = "Source | distributed.Client | distributed.deploy.Cluster | None"
_MOST_WARNINGS = 20
_NUMBER = re.compile(r"\s*[-+.\d][-+.\deE]*\s*[a-zµμ]*\s*", re.I)


def run(
    job: Source, *, out: Folder | None = None, workers: int | None = None, cluster: ClusterSource = None,
    work_dir: Folder | None = None, participant_label: Sequence[str] = (), overwrite: bool = False,
    session_label: Sequence[str] = (),
) -> RunResult:  # fmt: skip
    """Run or resume a job, as `hpcqmri map` does. Failed subjects are listed in the result, not raised."""
    loaded = load_job(job)
    folder = Path(out) if out else loaded.path(loaded.tables.output.dir)
    work = Path(work_dir) if work_dir else None
    site = load_cluster(cluster, workers)
    result = run_job(loaded, folder, site, work, as_list(participant_label), overwrite, None, as_list(session_label))
    for text in result.warnings[:_MOST_WARNINGS]:
        warnings.warn(text, stacklevel=2)
    return result


class _Fitted(NamedTuple):
    maps: dict[str, Any]
    given: ArrayInput
    estimator: Estimator


def _map_or_value(value: Any) -> Any:
    """Load a known map from its path. Text such as "80 ms" is a value."""
    return value if isinstance(value, str) and _NUMBER.fullmatch(value) else loading.loaded(value)


def _with_axis_of_volumes(signals: Any, volumes: int) -> Any:
    """Give a lone image that stands for several volumes, such as a ratio of two, the last axis that it lacks."""
    if np.iscomplexobj(signals) or np.shape(signals)[-1:] <= (volumes,):
        return signals
    return signals.expand_dims("volume", -1) if has_names(signals) else np.asanyarray(signals)[..., None]


def _fit(
    job: Source, signals: Any, known: Mapping[str, Any] | None, noise: float | Sequence[float] | None, mask: Any,
    workers: int | None, work_dir: Folder | None, lazy: bool,
) -> _Fitted:  # fmt: skip
    loaded = load_job(job)
    signals, files = loading.load_signals(signals)
    known = {name.lower(): _map_or_value(values) for name, values in (known or {}).items()}
    if missing := [name for name in loaded.known_maps if name not in known]:
        raise InputError(f"the job has a known map of {missing[0]}; pass its values as known={{'{missing[0]}': ...}}")
    numbers = {name: np.asarray(value).item() for name, value in known.items() if is_number(value)}
    levels = loaded.tables.input.noise if noise is None else validate(InputTable, {"noise": noise}).noise
    loaded = loaded.with_input(known=loaded.tables.input.known | numbers, noise=levels)
    cores = load_cluster(None, workers).cores
    own_mask = loaded.tables.input.mask
    if reading_of(loaded).combination and not hasattr(signals, "affine"):
        with naming_source(loaded.name):
            signals = _with_axis_of_volumes(signals, loaded.model().volumes)
    given = line_up(signals, files, known, loading.loaded(mask), loaded.path(own_mask) if own_mask else None, lazy)
    maps = [name for name in known if name not in numbers]
    fitted = fit_array(loaded, maps, given, cores, Path(work_dir) if work_dir else None)
    for text in fitted.warnings:
        warnings.warn(text, stacklevel=3)
    return _Fitted(fitted.maps, given, fitted.estimator)


def fit(
    job: Source, signals: Any, *, known: Mapping[str, Any] | None = None, noise: float | Sequence[float] | None = None,
    mask: Any = None, workers: int | None = None, work_dir: Folder | None = None,
) -> dict[str, Any]:  # fmt: skip
    """Fit `signals` (..., volumes) with a job's scans, model and estimator.

    `known` holds a number or an array for each known parameter, in any unit that a map may have. The result has an
    array for each parameter, in the job file's units, with `sd_NAME` where the method gives it, `rmse` and `status`.
    A dask array gives dask arrays. A nibabel image, a path, or a list of those gives images. Inputs from xarray are
    lined up by the names of their dimensions, and images by their affines. Outside `mask`, or a masked array's, values
    are NaN and status is 0.
    """
    fitted = _fit(job, signals, known, noise, mask, workers, work_dir, lazy=False)
    return fitted.given.returned(fitted.maps)


def fit_dataset(
    job: Source, signals: Any, *, known: Mapping[str, Any] | None = None, noise: float | Sequence[float] | None = None,
    mask: Any = None, workers: int | None = None, work_dir: Folder | None = None,
) -> "xarray.Dataset":  # fmt: skip
    """Fit an xarray `DataArray`, as `fit` does. The `Dataset` has its coordinates, and each map's `units`.

    It is lazy if the signals are.
    """
    if not has_names(signals) or not signals.ndim:
        raise InputError(f"fit_dataset takes an xarray DataArray of signals, not a {type(signals).__name__}. Use `fit`")
    fitted = _fit(job, signals, known, noise, mask, workers, work_dir, lazy=True)
    return as_dataset(fitted.maps, fitted.given.template, fitted.estimator)


def signal(job: Source, **values: Any) -> Array:
    """Return the noiseless magnitudes (..., volumes) of a job's scans. Values broadcast; `m0` is 1 unless given.

    A parameter that the job fixes, or that the scans can't see, may be left out.
    """
    loaded = load_job(job)
    values = {name.lower(): value for name, value in values.items()}
    with naming_source(loaded.name):
        problem = loaded.problem()
        for name, value in values.items():
            parameter = parameter_named(problem.model, name, "signal")
            if np.ndim(value) == 0:
                values[name] = parse_value(parameter, value, name)
            elif np.size(value) and not np.isnan(value).all():
                for extreme in (np.nanmin(value), np.nanmax(value)):
                    parse_value(parameter, float(extreme), name)
        if missing := [name for name in (*problem.free, *problem.known) if name not in values]:
            raise InputError(f"give a value for {', '.join(missing)}")
    return problem.model.images(problem.fixed | values)


def simulate(job: Source, out: Folder, *, workers: int | None = None, cluster: ClusterSource = None) -> Path:
    """Write a noisy phantom and its truth, as `hpcqmri simulate` does. Return the job file that maps it."""
    return simulation.simulate(load_job(job), Path(out), load_cluster(cluster, workers), {})


def bounds(
    job: Source, *, at: Mapping[str, float | str] | None = None, noise: float | Sequence[float] | None = None
) -> Bounds:
    """Return the Cramér-Rao bounds on the job's free parameters at one tissue, as `hpcqmri crlb` gives them."""
    return make_case(load_job(job), at or {}, None if noise is None else as_list(noise)).bounds()


def design_scans(
    design: Source, out: Folder, *, workers: int | None = None, cluster: ClusterSource = None
) -> "DesignResult":
    """Optimise scans, or resume doing so, as `hpcqmri design` does."""
    from hpcqmri.report.design import write_design_figures  # matplotlib is slow to import
    from hpcqmri.spec.design import load_design
    from hpcqmri.workflows.design import run_design

    result = run_design(load_design(design), Path(out), load_cluster(cluster, workers))
    write_design_figures(result.folder)
    return result


def design_pulse(
    pulse: Source, out: Folder, *, workers: int | None = None, cluster: ClusterSource = None
) -> "PulseResult":
    """Design an RF pulse for the steady state, or resume doing so, as `hpcqmri pulse` does.

    A pattern that the limits keep out of reach raises `RunError`, after the best pulse and its page are written.
    """
    from hpcqmri.spec.pulse import load_pulse
    from hpcqmri.workflows.pulse import run_pulse  # matplotlib is slow to import

    result = run_pulse(load_pulse(pulse), Path(out), load_cluster(cluster, workers))
    if not result.reached:
        raise RunError(f"{' '.join(result.warnings)} See {result.folder / 'index.html'}")
    return result
