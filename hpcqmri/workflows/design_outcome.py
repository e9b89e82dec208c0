"""What a user takes from a design: the precision to expect, and a job for its scans."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcqmri.design.criteria import Cost, Points
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import M0
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.spec.design import DesignTable


def expected_precision(cost: Cost, model: Model, points: Points, responses: dict[str, float]) -> list[dict[str, Any]]:
    """Return the bound across the prior, and the share of a real change that PERK shows, if it is the method to use."""
    rows = []
    for name, variances in zip(cost.weights, cost.variances(model, points), strict=True):
        median, worse = np.quantile(np.sqrt(variances), [0.5, 0.9], weights=points.weights, method="inverted_cdf")
        unit = (model.parameters | {"m0": M0})[name].unit
        row = {"parameter": name, "unit": unit, "median sd": float(median), "90th percentile": float(worse)}
        rows.append(row | ({"share of a real change that PERK shows": responses[name]} if name in responses else {}))
    return rows


def needs_prior(settings: DesignTable, problem: Problem) -> bool:
    model = problem.model
    return not model.single_pool or len(problem.free) >= model.volumes or settings.criterion == "bayesian"


def job_for(settings: DesignTable, problem: Problem) -> dict[str, Any]:
    """Return a job for a design.

    The design's noise is for an m0 of 1, so it goes to `simulate`, and a real scan's is estimated.
    """
    model = problem.model
    priors = {name: table for name, table in problem.stated_tables().items() if name != "m0"}
    for name, prior in problem.stated.items():
        if isinstance(prior, Prior) and name != "m0":
            priors[name] = replace(prior, points=None).as_table()
    known = {name: f"{name}.nii.gz" for name in problem.known}
    return {
        "input": {"images": "images.nii.gz"} | ({"known": known} if known else {}),
        "scans": [scan.as_table() for scan in model.scans],
        "model": {"tissue": model.name} | ({"priors": priors} if priors else {}),
        "estimator": {"method": "perk" if needs_prior(settings, problem) else "lsq"},
        "output": {"maps": list(dict.fromkeys([*settings.weights, "m0"]))},
        "simulate": {"noise": settings.noise},
    }
