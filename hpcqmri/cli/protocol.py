"""The commands about a protocol: its bounds, its design and its trained model."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcqmri.cli.options import AsJson, ClusterFile, JobFile, OutFolder, Workers, print_table, warn
from hpcqmri.core.errors import InputError

if TYPE_CHECKING:
    from hpcqmri.design.bounds import Bounds

_TRIAL_COLUMNS = {  # the title of each result of --monte-carlo
    "bias": "bias",
    "sd": "estimator's sd",
    "biased_bound": "biased bound",
    "predicted_bias": "predicted bias",
    "predicted_sd": "predicted sd",
}


def train(
    job_file: JobFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The file to write.")],
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Train a PERK model to use on later data, as estimator.model."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.workflows.train import train as train_model

    estimator, model = train_model(load_job(job_file), out, load_cluster(cluster, workers))
    parameters = estimator.problem.model.parameters
    rows = []
    for name, rmse in zip(estimator.problem.free, model["holdout_rmse"], strict=False):
        rows.append({"parameter": name, "unit": parameters[name].unit, "holdout RMSE": rmse})
    print_table(rows)
    bandwidth = float(model["bandwidth"])
    least_norm = model["norm_range"][0]
    print(f"Bandwidth {bandwidth:g}; for signal norms of {least_norm:.0f} times the noise and up. Saved as {out}")


def _print_bounds(bounds: "Bounds", trials: Mapping[str, Mapping[str, float]]) -> None:
    """Print the bounds, beside any results of --monte-carlo, which `trials` holds by column and then by parameter."""
    rows = []
    for name, sd in bounds.sd.items():
        row = {"parameter": name, "value": bounds.at[name], "bound on sd": sd, "cv": bounds.cv[name]}
        for key, title in _TRIAL_COLUMNS.items():
            if key in trials:
                row[title] = trials[key].get(name)
        rows.append(row)
    print_table(rows)
    if bounds.singular:
        print("The problem is singular: these scans can't tell the free parameters apart. Fix some, or add scans.")
        return
    print(f"\nCondition number of the scaled Jacobian: {bounds.condition:.3g}\n")
    matrix = []
    for name, correlations in bounds.correlation.items():
        cells = {column: f"{value:.3f}" for column, value in correlations.items()}
        matrix.append({"correlation": name} | cells)
    print_table(matrix)


def _true_values(assignments: list[str]) -> dict[str, str]:
    """Parse --at."""
    values = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--at {assignment} must be NAME=VALUE, such as t1=0.8")
        values[name.strip()] = value
    return values


def _noise_levels(texts: list[str]) -> list[float]:
    """Parse --noise."""
    levels: list[float] = []
    try:
        for text in texts:
            levels.extend(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"--noise {' '.join(texts)} must be numbers, separated by commas") from None
    return levels


def crlb(
    job_file: JobFile,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A true value; repeat it. Default: the prior's centre, and m0 = 1."),
    ] = None,
    noise: Annotated[
        list[str] | None, typer.Option(metavar="SIGMA", help="One level, or one for each scan, separated by commas.")
    ] = None,
    monte_carlo: Annotated[
        int | None, typer.Option(metavar="N", help="Also fit N noisy signals with the job's estimator.")
    ] = None,
    as_json: AsJson = False,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Cramér-Rao bounds on a job's free parameters."""
    from hpcqmri.io.storage.files import plain
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.runtime.session import temporary_session
    from hpcqmri.spec.job import load_job
    from hpcqmri.workflows import bounds as precision

    true_values = _true_values(at or [])
    levels = _noise_levels(noise or [])
    job = load_job(job_file)
    loaded_cluster = load_cluster(cluster, workers)
    case = precision.make_case(job, true_values, levels)
    bounds = case.bounds()
    report: dict[str, object] = asdict(bounds) | {"notes": case.problem.notes}
    trials = {}
    if monte_carlo is not None:
        with temporary_session(loaded_cluster) as session:
            trials = precision.monte_carlo(case, job, monte_carlo, session)
        report["monte_carlo"] = trials
    if as_json:
        print(json.dumps(plain(report), indent=2))
        return
    for note in case.problem.notes:
        print(note)
    _print_bounds(bounds, trials)


def design(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.toml")],
    out: OutFolder,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Optimise scans for a tissue prior, a time budget and the hardware's limits."""
    from hpcqmri.api import design_scans
    from hpcqmri.workflows.design import is_edited

    result = design_scans(design_file, out, workers=workers, cluster=cluster)
    rows = []
    for optimum in result.optima:
        row = {key: value for key, value in optimum.items() if key != "scans"}
        row["cost"] = f"{optimum['cost']:.6g}"
        rows.append(row)
    print_table(rows)
    print("rf_power is the greatest among a design's scans, in degrees² a second.")
    print("\nThe chosen scans, in seconds and degrees:")
    print_table(result.scans)
    print("\nThe precision to expect across the prior, by the bound:")
    print_table(result.precision)
    warn(result.warnings)
    print(f"\n{result.failed_starts} starts failed. The chosen scans are in {result.folder / 'scans.toml'}")
    job = result.folder / "job.toml"
    if not is_edited(job):
        print(f"Try them with: hpcqmri simulate {shlex.quote(str(job))} --out phantom")


def pulse(
    pulse_file: Annotated[Path, typer.Argument(metavar="PULSE.toml")],
    out: OutFolder,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Design an RF pulse for the steady state of a fast train."""
    from hpcqmri.api import design_pulse

    result = design_pulse(pulse_file, out, workers=workers, cluster=cluster)
    print_table(
        [
            {"pulse": "conventional", "error": result.conventional_error, "energy": "1"},
            {"pulse": "steady state, at equal energy", "error": result.equal_energy_error, "energy": "at most 1"},
            {"pulse": "steady state, chosen", "error": result.error, "energy": result.energy_ratio},
        ]
    )
    warn(result.warnings)
    print(f"The pulse is in {result.folder / 'pulse.tsv'} and pulse.seq. Report: {result.folder / 'index.html'}")
