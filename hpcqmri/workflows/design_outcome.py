"""What a user takes from a design: the precision to expect, a job for its scans, and the file that repeats it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.design.criteria import Cost, Points
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.parameters import M0
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.spec.design import Design, DesignTable, Profile
from hpcqmri.workflows.code_file import write_code_file


def expected_precision(cost: Cost, model: Model, points: Points, responses: dict[str, float]) -> list[dict[str, Any]]:
    """Return the bound across the prior, and the share of a real change that PERK shows, if it is the method to use."""
    rows = []
    for name, variances in zip(cost.weights, cost.variances(model, points), strict=True):
        median, worse = np.quantile(np.sqrt(variances), [0.5, 0.9], weights=points.weights, method="inverted_cdf")
        unit = (model.parameters | {"m0": M0})[name].unit
        row = {"parameter": name, "unit": unit, "median sd": float(median), "90th percentile": float(worse)}
        if name in responses:
            row["share of a real change that PERK shows"] = responses[name]
        rows.append(row)
    return rows


def needs_prior(settings: DesignTable, problem: Problem) -> bool:
    """Return whether the design's scans call for an estimator with a prior, as PERK is, and not for least squares."""
    model = problem.model
    return not model.single_pool or len(problem.free) >= model.volumes or settings.criterion == "bayesian"


def job_for(settings: DesignTable, problem: Problem, noise: Array) -> dict[str, Any]:
    """Return a job for a design, whose volumes have this noise.

    The design's noise is for an m0 of 1, so it goes to `simulate`, and a real scan's is estimated.
    """
    model = problem.model
    assert isinstance(model, ScanModel)
    priors = {name: table for name, table in problem.stated_tables().items() if name != "m0"}
    for name, prior in problem.stated.items():
        if isinstance(prior, Prior) and name != "m0":
            priors[name] = replace(prior, points=None).as_table()
    input_table: dict[str, Any] = {"images": "images.nii.gz"}
    if problem.known:
        input_table["known"] = {name: f"{name}.nii.gz" for name in problem.known}
    model_table: dict[str, Any] = {"tissue": model.name}
    if priors:
        model_table["priors"] = priors
    by_scan = noise[model.first_volumes].tolist()
    return {
        "input": input_table,
        "scans": [scan.as_table() for scan in model.scans],
        "model": model_table,
        "estimator": {"method": "perk" if needs_prior(settings, problem) else "lsq"},
        "output": {"maps": list(dict.fromkeys([*settings.weights, "m0"]))},
        "simulate": {"noise": by_scan if np.ptp(noise) else by_scan[0]},
    }


def _default_priors(problem: Problem) -> list[str]:
    """Say what stood in for each parameter that the file leaves out. Stating them would change the job it writes."""
    spans = {name: f"is {prior.kind} from {prior.low:g} to {prior.high:g}" for name, prior in problem.free.items()}
    values = {name: f"is fixed at {value:g}" for name, value in problem.fixed.items()}
    return [f"By default, {name} {text}." for name, text in (spans | values).items() if name not in problem.stated]


def write_design_file(out: Path, design: Design, chosen: Profile) -> None:
    """Write `out`/code/design.toml, which gives this design again."""
    comments = [
        "To search again, run: hpcqmri design design.toml --out FOLDER",
        "The order of the lines matters: it sets which random number each range and each prior gets.",
        f"The chosen profile is {chosen.search.space.name}, out of {len(design.profiles)} that were searched.",
        f"It was judged on {len(chosen.search.make_points()):,} tissues, with sampling = '{chosen.sampling}'.",
        *_default_priors(chosen.problem),
    ]
    limit = design.settings.rf_limit
    if limit:
        comments.append(f"The limit on RF power is {limit:.6g} degrees² a second.")
    write_code_file(out, "design", design.tables, comments)
