"""The commands about a protocol: its bounds, its design and its trained model."""

import json
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcqmri.cli.options import AsJson, ClusterFile, JobFile, OutFolder, Workers, print_table, warn
from hpcqmri.core.errors import InputError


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
    print_table(
        [
            {"parameter": name, "unit": parameters[name].unit, "holdout RMSE": rmse}
            for name, rmse in zip(estimator.problem.free, model["holdout_rmse"], strict=False)
        ]
    )
    print(
        f"Bandwidth {float(model['bandwidth']):g}; for signal norms of {model['norm_range'][0]:.0f} times the noise and"
        f" up. Saved as {out}"
    )


def _print_bounds(found: dict[str, Any]) -> None:
    trials = found.get("monte_carlo", {})
    titles = {
        "bias": "bias",
        "sd": "estimator's sd",
        "biased_bound": "biased bound",
        "predicted_bias": "predicted bias",
        "predicted_sd": "predicted sd",
    }
    print_table([
        {"parameter": name, "value": found["at"][name], "bound on sd": sd, "cv": found["cv"][name]}
        | {title: trials[key].get(name) for key, title in titles.items() if key in trials}
        for name, sd in found["sd"].items()
    ])  # fmt: skip
    if found["singular"]:
        print("The problem is singular: these scans can't tell the free parameters apart. Fix some, or add scans.")
        return
    print(f"\nCondition number of the scaled Jacobian: {found['condition']:.3g}\n")
    print_table(
        [
            {"correlation": name} | {other: f"{value:.3f}" for other, value in row.items()}
            for name, row in found["correlation"].items()
        ]
    )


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

    if wrong := [entry for entry in at or () if "=" not in entry]:
        raise InputError(f"--at {wrong[0]} must be NAME=VALUE, such as t1=0.8")
    try:
        levels = [float(level) for entry in noise or () for level in entry.split(",")]
    except ValueError:
        raise InputError(f"--noise {' '.join(noise or ())} must be numbers, separated by commas") from None
    job = load_job(job_file)
    site = load_cluster(cluster, workers)
    case = precision.make_case(
        job, {name.strip(): value for name, _, value in (entry.partition("=") for entry in at or ())}, levels
    )
    found = asdict(case.bounds()) | {"notes": case.problem.notes}
    if monte_carlo is not None:
        with temporary_session(site) as session:
            found["monte_carlo"] = precision.monte_carlo(case, job, monte_carlo, session)
    if as_json:
        print(json.dumps(plain(found), indent=2))
    else:
        print("".join(f"{note}\n" for note in case.problem.notes), end="")
        _print_bounds(found)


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
    print_table(
        [
            {key: value for key, value in row.items() if key != "scans"} | {"cost": f"{row['cost']:.6g}"}
            for row in result.optima
        ]
    )
    print("rf_power is the greatest among a design's scans, in degrees² a second.")
    print("\nThe chosen scans, in seconds and degrees:")
    print_table(result.scans)
    print("\nThe precision to expect across the prior, by the bound:")
    print_table(result.precision)
    warn(result.warnings)
    print(f"\n{result.failed_starts} starts failed. The chosen scans are in {result.folder / 'scans.toml'}")
    if not is_edited(job := result.folder / "job.toml"):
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
