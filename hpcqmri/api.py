"""The public functions. A job, design or cluster is the path of its file, or a dict of the same tables.

A cluster may also be a dask client or cluster, which is left running. Times are in seconds, flip angles in degrees and
off-resonance in hertz; `b1` and fractions are ratios. The examples use this job:

    job = {
        "scans": [{"sequence": "spgr", "flip": [3, 20], "tr": 0.015}],
        "model": {"tissue": "single"},
        "estimator": {"method": "lsq"},
    }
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
from hpcqmri.spec.job import Job, load_job
from hpcqmri.spec.job_file import InputTable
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
ImageLike = Any  # a NumPy, dask or xarray array, a nibabel image, or a path; signals may be a list of the last two
KnownValues = Mapping[str, ImageLike | float | str]  # by parameter: a map, or one value for all voxels
Noise = float | Sequence[float]  # the noise's standard deviation in the signals' units, or one for each scan
_MOST_WARNINGS = 20
_NUMBER = re.compile(r"\s*[-+.\d][-+.\deE]*\s*[a-zµμ]*\s*", re.I)


def _optional_path(folder: Folder | None) -> Path | None:
    if not folder:
        return None
    return Path(folder)


def run(
    job: Source,
    *,
    out: Folder | None = None,
    workers: int | None = None,
    cluster: ClusterSource = None,
    work_dir: Folder | None = None,
    participant_label: Sequence[str] = (),
    overwrite: bool = False,
    session_label: Sequence[str] = (),
) -> RunResult:
    """Run or resume a job, as `hpcqmri map` does, and write its maps. Failed subjects are listed, not raised.

    Args:
        job: It must name its images, in `[input]`.
        out: The folder to write to, in place of the job's `output.dir`.
        workers: The number of cores here, or of jobs on a cluster.
        cluster: Where to compute. By default, on this machine.
        work_dir: A folder for intermediate files.
        participant_label: Only these subjects, with or without "sub-".
        overwrite: Whether to replace earlier results.
        session_label: Only these sessions, with or without "ses-".

    Returns:
        The `folder`, the subjects that are `done`, those that `failed` with the cause, and the `warnings`.

    Example:
        >>> result = hpcqmri.run("phantom/job.toml", out="maps", workers=2)
        >>> result.failed
        {}
    """
    loaded_job = load_job(job)
    folder = _optional_path(out) or loaded_job.path(loaded_job.tables.output.dir)
    result = run_job(
        loaded_job,
        folder,
        load_cluster(cluster, workers),
        _optional_path(work_dir),
        participants=as_list(participant_label),
        overwrite=overwrite,
        sessions=as_list(session_label),
    )
    for text in result.warnings[:_MOST_WARNINGS]:
        warnings.warn(text, stacklevel=2)
    return result


class _Fitted(NamedTuple):
    maps: dict[str, ImageLike]
    given: ArrayInput
    estimator: Estimator


def _map_or_value(value: ImageLike) -> ImageLike:
    """Load a known map from its path. Text such as "80 ms" is a value."""
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return value
    return loading.loaded(value)


def _with_axis_of_volumes(signals: ImageLike, volumes: int) -> ImageLike:
    """Give a lone image that stands for several volumes, such as a ratio of two, the last axis that it lacks."""
    if np.iscomplexobj(signals):
        return signals
    shape = np.shape(signals)
    if not shape or shape[-1] <= volumes:
        return signals
    if has_names(signals):
        return signals.expand_dims("volume", -1)
    return np.asanyarray(signals)[..., None]


def _with_numbers(job: Job, known: KnownValues, noise: Noise | None) -> Job:
    """Return the job with the noise, and with those known values that are no maps, in its `[input]`."""
    numbers = {name: np.asarray(value).item() for name, value in known.items() if is_number(value)}
    levels = job.tables.input.noise
    if noise is not None:
        levels = validate(InputTable, {"noise": noise}).noise
    return job.with_input(known=job.tables.input.known | numbers, noise=levels)


def _fit(
    source: Source,
    signals: ImageLike,
    known: KnownValues | None,
    noise: Noise | None,
    mask: ImageLike | None,
    workers: int | None,
    work_dir: Folder | None,
    lazy: bool,
) -> _Fitted:
    job = load_job(source)
    signals, files = loading.load_signals(signals)
    known = {name.lower(): _map_or_value(values) for name, values in (known or {}).items()}
    for name in job.known_maps:
        if name not in known:
            raise InputError(f"the job has a known map of {name}; pass its values as known={{'{name}': ...}}")
    job = _with_numbers(job, known, noise)
    cores = load_cluster(None, workers).cores
    if reading_of(job).combination and not hasattr(signals, "affine"):
        with naming_source(job.name):
            signals = _with_axis_of_volumes(signals, job.model().volumes)
    mask = loading.loaded(mask)
    mask_of_job = None
    if job.tables.input.mask:
        mask_of_job = job.path(job.tables.input.mask)
    given = line_up(signals, files, known, mask, mask_of_job, lazy)
    known_maps = [name for name, value in known.items() if not is_number(value)]
    fitted = fit_array(job, known_maps, given, cores, _optional_path(work_dir))
    for text in fitted.warnings:
        warnings.warn(text, stacklevel=3)
    return _Fitted(fitted.maps, given, fitted.estimator)


def fit(
    job: Source,
    signals: ImageLike,
    *,
    known: KnownValues | None = None,
    noise: Noise | None = None,
    mask: ImageLike | None = None,
    workers: int | None = None,
    work_dir: Folder | None = None,
) -> dict[str, ImageLike]:
    """Fit signals with a job's scans, model and estimator, and return the maps without writing any.

    Inputs from xarray are lined up by the names of their dimensions, and images by their affines.

    Args:
        job: It needs no `[input]`.
        signals: An array (..., volumes), in the order of the scans. Or a nibabel image, a path, or a list of those.
        known: A number or a map (...) for each known parameter, in any unit that a map may have.
        noise: The noise's standard deviation in the signals' units, or one for each scan.
        mask: The voxels (...) to fit. Outside it, or a masked array's, values are NaN and the status is 0.
        workers: The number of cores.
        work_dir: A folder for intermediate files, which any other machines that compute lazy maps must share.

    Returns:
        A map (...) for each parameter, in the job file's units, with `sd_NAME` where the method gives it, `rmse` and
        `status`. A dask array gives dask arrays, and images or paths give nibabel images.

    Example:
        >>> signals = hpcqmri.signal(job, t1=[0.8, 1.4], m0=1000)
        >>> maps = hpcqmri.fit(job, signals, known={"b1": 1.0}, noise=0.5)
        >>> print(maps["t1"].round(2))
        [0.8 1.4]
    """
    fitted = _fit(job, signals, known, noise, mask, workers, work_dir, lazy=False)
    return fitted.given.returned(fitted.maps)


def fit_dataset(
    job: Source,
    signals: ImageLike,
    *,
    known: KnownValues | None = None,
    noise: Noise | None = None,
    mask: ImageLike | None = None,
    workers: int | None = None,
    work_dir: Folder | None = None,
) -> "xarray.Dataset":
    """Fit an xarray `DataArray`, as `fit` does.

    The volumes lie along the dimension that the mask and the known maps lack, or else the last that isn't named like a
    place. The `Dataset` has the other dimensions, their coordinates, and each map's `units`. It is lazy if the signals
    are.

    Example:
        >>> signals = xarray.DataArray(hpcqmri.signal(job, t1=[0.8, 1.4]), dims=("x", "flip"))
        >>> maps = hpcqmri.fit_dataset(job, signals, known={"b1": 1.0}, noise=1e-4)
        >>> maps["t1"].dims, maps["t1"].attrs["units"]
        (('x',), 's')
    """
    if not has_names(signals) or not signals.ndim:
        raise InputError(f"fit_dataset takes an xarray DataArray of signals, not a {type(signals).__name__}. Use `fit`")
    fitted = _fit(job, signals, known, noise, mask, workers, work_dir, lazy=True)
    return as_dataset(fitted.maps, fitted.given.template, fitted.estimator)


def signal(job: Source, **values: Any) -> Array:
    """Return the noiseless magnitudes (..., volumes) of a job's scans. Values broadcast; `m0` is 1 unless given.

    Each value is a number or an array (...) in the job file's units, or text with a unit such as "80 ms". A parameter
    that the job fixes, or that the scans can't see, may be left out.

    Example:
        >>> hpcqmri.signal(job, t1=[0.8, 1.0, 1.4], b1=0.9).shape
        (3, 2)
    """
    loaded_job = load_job(job)
    values = {name.lower(): value for name, value in values.items()}
    with naming_source(loaded_job.name):
        problem = loaded_job.problem()
        for name, value in values.items():
            parameter = parameter_named(problem.model, name, "signal")
            if np.ndim(value) == 0:
                values[name] = parse_value(parameter, value, name)
            elif np.size(value) and not np.isnan(value).all():
                for extreme in (np.nanmin(value), np.nanmax(value)):
                    parse_value(parameter, float(extreme), name)  # which refuses a value out of range
        missing = [name for name in (*problem.free, *problem.known) if name not in values]
        if missing:
            raise InputError(f"give a value for {', '.join(missing)}")
    return problem.model.images(problem.fixed | values)


def simulate(job: Source, out: Folder, *, workers: int | None = None, cluster: ClusterSource = None) -> Path:
    """Write a noisy phantom and its truth into `out`, as `hpcqmri simulate` does. Return the job file that maps it.

    The job's `[simulate]` table sets the voxel size in mm, the noise and the number of subjects.

    Example:
        >>> hpcqmri.simulate(job | {"simulate": {"voxel_size": 8}}, "phantom").name
        'job.toml'
    """
    return simulation.simulate(load_job(job), Path(out), load_cluster(cluster, workers), {})


def bounds(job: Source, *, at: Mapping[str, float | str] | None = None, noise: Noise | None = None) -> Bounds:
    """Return the Cramér-Rao bounds on the job's free parameters at one tissue, as `hpcqmri crlb` gives them.

    Args:
        job: Its scans and its model count.
        at: The true values, in the job file's units. By default, the prior's centre and `m0` = 1.
        noise: The noise's standard deviation in the units of `m0`, or one for each scan.

    Returns:
        By parameter, the value `at`, the least `sd` of an unbiased estimate in the same unit, `cv` = sd / value, and
        the `correlation` with each other. Also the scaled Jacobian's `condition`, and whether it is `singular`.

    Example:
        >>> bound = hpcqmri.bounds(job, at={"t1": 0.8, "m0": 1000}, noise=0.5)
        >>> round(bound.sd["t1"], 3)
        0.014
    """
    levels = None
    if noise is not None:
        levels = as_list(noise)
    return make_case(load_job(job), at or {}, levels).bounds()


def design_scans(
    design: Source, out: Folder, *, workers: int | None = None, cluster: ClusterSource = None
) -> "DesignResult":
    """Optimise scans, or resume doing so, as `hpcqmri design` does. The tables and figures go into `out`.

    Returns:
        The chosen `scans`, a dict for each in seconds and degrees, with their `cost` and the `precision` to expect.
        Also the other `optima`, the number of `failed_starts`, the `warnings` and the `folder`.

    Example:
        With the file that `hpcqmri init t1t2-minmax` prints:

        >>> result = hpcqmri.design_scans("t1t2-minmax.toml", "design")
        >>> scans = result.scans
    """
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

    Returns:
        The complex samples `rf` in hertz, and their relative `error` beside the `conventional_error` and the
        `equal_energy_error`. Also the `energy_ratio` to the conventional pulse, the `warnings` and the `folder`.

    Example:
        With the file that `hpcqmri init pulse-slab` prints:

        >>> result = hpcqmri.design_pulse("pulse-slab.toml", "pulse")
        >>> peak_hertz = abs(result.rf).max()
    """
    from hpcqmri.spec.pulse import load_pulse
    from hpcqmri.workflows.pulse import run_pulse  # matplotlib is slow to import

    result = run_pulse(load_pulse(pulse), Path(out), load_cluster(cluster, workers))
    if not result.reached:
        raise RunError(f"{' '.join(result.warnings)} See {result.folder / 'index.html'}")
    return result
