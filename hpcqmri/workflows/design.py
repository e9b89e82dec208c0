"""Running a scan design, and writing what it found."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.errors import InputError
from hpcqmri.design.criteria import Points, tail_share
from hpcqmri.io.storage.files import write_json, write_text, write_tsv
from hpcqmri.physics.parameters import M0
from hpcqmri.runtime.session import open_session
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.design import Design, DesignTable
from hpcqmri.workflows.design_outcome import expected_precision, job_for, write_design_file
from hpcqmri.workflows.design_search import Optimum, perk_responses, search_design

FORMAT = 1
_MOST_LOST = 10  # starts that are named
_MOST_SHOWN = 2000  # tissues of the prior, in design.json
_HEADING = "# Written by `hpcqmri design`."


@dataclass(frozen=True)
class DesignResult:
    """What `design_scans` found. `optima` are the rows of optima.tsv, the chosen design first."""

    folder: Path
    scans: list[dict[str, Any]]
    cost: float
    optima: list[dict[str, Any]]
    failed_starts: int
    warnings: list[str]
    precision: list[dict[str, Any]] = field(default_factory=list)  # a row for each wanted parameter


def _is_foreign(path: Path) -> bool:
    return path.exists() and not path.read_bytes().startswith(_HEADING.encode())


def _headed(job: str) -> str:
    return f"{_HEADING} Checksum: {digest(job)[:8]}\n{job}"


def is_edited(job: Path) -> bool:
    """Return whether a job file exists, and is not as a design wrote it."""
    if not job.exists():
        return False
    text = job.read_text(encoding="utf-8", errors="replace")
    _, _, below_heading = text.partition("\n")
    return text != _headed(below_heading)


def run_design(design: Design, out: Path, cluster: Cluster) -> DesignResult:
    """Search for the best scans, or resume doing so, and write them into `out`."""
    if _is_foreign(out / "scans.toml"):
        raise InputError(f"{out / 'scans.toml'} exists, and hpcqmri didn't write it. Choose another folder")
    with open_session(out, cluster) as session:
        starts, optima = search_design(design, session)
        return _write(design, out, starts, optima, perk_responses(design, session, optima[0]))


def _in_one_line(table: dict[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in table.items())


def _row(rank: int, optimum: Optimum) -> dict[str, Any]:
    """Return a row of optima.tsv."""
    scans = optimum.model.scans
    return {
        "rank": rank,
        "profile": optimum.profile.search.space.name,
        "kind": optimum.stage,
        "cost": optimum.cost,
        "broad_cost": optimum.broad_cost,
        "perk_rmse": optimum.perk_rmse,
        "total_time": sum(scan.duration for scan in scans),
        "rf_power": optimum.rf_power,
        "scans": "; ".join(_in_one_line(scan.as_table()) for scan in scans),
    }


def _doubts(settings: DesignTable, best: Optimum, points: Points) -> list[str]:
    """Return a warning for each sign that the design isn't what the user meant."""
    warnings = []
    if settings.criterion == "mean":
        share = tail_share(best.profile.search.cost.at(best.model, points), points.weights)
        if share > 0.5:
            warnings.append(
                f"The mean is ruled by its tail: the worst 1% of the prior gives {share:.0%} of it, so the design"
                " serves nearly singular tissues. Consider criterion 'bayesian' or 'quantile'."
            )
    used = sum(scan.duration for scan in best.model.scans)
    if settings.total_time and used < 0.02 * settings.total_time:
        warnings.append(
            f"The scans take {used:.3g} s of total_time = {settings.total_time:g} s. If that was meant in milliseconds,"
            f' write "{settings.total_time:g} ms".'
        )
    return warnings


def _sample_of_bounds(settings: DesignTable, best: Optimum, points: Points) -> dict[str, dict[str, Array]]:
    """Return some tissues of the `prior`, and each wanted parameter's bound on its `sd` at them."""
    spreads = np.sqrt(best.profile.search.cost.variances(best.model, points))
    shown = np.random.default_rng(0).choice(len(points), min(len(points), _MOST_SHOWN), replace=False)
    return {
        "prior": {name: values[shown] for name, values in points.values.items() if np.ptp(values) and name != "m0"},
        "sd": dict(zip(settings.weights, spreads[:, shown], strict=True)),
    }


def _write(
    design: Design, out: Path, starts: list[Optimum], optima: list[Optimum], responses: dict[str, float]
) -> DesignResult:
    best = optima[0]
    settings = design.settings
    search = best.profile.search
    points = search.make_points()
    failed = sum(not math.isfinite(start.cost) for start in starts)
    warnings = [start.lost for start in starts if start.lost][:_MOST_LOST]
    warnings += _doubts(settings, best, points)

    scans = [scan.as_table() for scan in best.model.scans]
    heading = f"{_HEADING} Cost ({settings.criterion}): {best.cost:.6g}. Seconds and degrees.\n"
    write_text(out / "scans.toml", heading + "".join(f"\n[[scans]]\n{tomli_w.dumps(scan)}" for scan in scans))
    if is_edited(out / "job.toml"):
        warnings.append(f"{out / 'job.toml'} was edited or is not hpcqmri's, so it stays. The scans are in scans.toml.")
    else:
        job = job_for(settings, replace(best.profile.problem, model=best.model), best.profile.noise)
        write_text(out / "job.toml", _headed(f"# Name your own images and maps in [input].\n\n{tomli_w.dumps(job)}"))

    precision = expected_precision(search.cost, best.model, points, responses)
    rows = [_row(rank, optimum) for rank, optimum in enumerate(optima, 1)]
    write_tsv(out / "optima.tsv", rows)
    parameters = {"m0": M0} | best.model.parameters
    stored = {
        "format": FORMAT,
        "criterion": settings.criterion,
        "cost": best.cost,
        "scans": scans,
        "optima": rows,
        "rf_power": best.rf_power,
        "max_rf_power": settings.rf_limit,
        "failed_starts": failed,
        "warnings": warnings,
        "precision": precision,
        "units": {name: [parameter.title, parameter.unit] for name, parameter in parameters.items()},
        "starts": [{"profile": start.profile.search.space.name, "cost": start.cost} for start in starts],
        **_sample_of_bounds(settings, best, points),
    }
    write_json(out / "design.json", stored)
    write_design_file(out, design, best.profile)
    return DesignResult(out.absolute(), scans, best.cost, rows, failed, warnings, precision)
