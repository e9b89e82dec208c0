"""Nataraj (2018), on myelin water: tables 6.1, 6.2 and 6.3."""

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.report.study import Results, Rows
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from hpcqmri.studies.papers.thesis import NOISE, TISSUES
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, noisy, preset_tables, spread
from hpcqmri.workflows.bounds import make_case
from hpcqmri.workflows.design import run_design

DESS = preset_tables("dess-mwf-perk")["scans"]
_MESE = [{"sequence": "mese", "echoes": 32, "echo_spacing": 0.01, "tr": 0.6}]
_PERK_PRIORS = {
    "mwf": {"uniform": [-0.1, 0.4]},
    "t1_myelin": {"loguniform": [0.05, 0.7]},
    "t2_myelin": {"loguniform": [0.005, 0.05]},
    "t1_ie": {"loguniform": [0.7, 2.0]},
    "t2_ie": {"loguniform": [0.05, 0.3]},
    "b0_myelin": 0,
}
_COMMON = {"t2_myelin": 0.02, "t2_ie": 0.08, "b0_myelin": 0.0, "tau": np.inf, "t1_csf": 3.0, "t2_csf": 3.0}
_FRACTIONS = (0.15, 0.03)
_PUBLISHED = {
    "Table 6.2": {
        "NNLS": ("0.1375 ± 0.0187", "0.0203 ± 0.0130"), "regularised NNLS": ("0.1285 ± 0.0146", "0.0021 ± 0.0052"),
        "grid search": ("0.1590 ± 0.0433", "0.0334 ± 0.0272"), "PERK": ("0.1352 ± 0.0267", "0.0436 ± 0.0267"),
    },
    "Table 6.3": {
        "NNLS": ("0.1910 ± 0.0463", "0.0349 ± 0.0192"), "regularised NNLS": ("0.1699 ± 0.0354", "0.0027 ± 0.0067"),
        "grid search": ("0.1987 ± 0.0275", "0.0632 ± 0.0280"), "PERK": ("0.1576 ± 0.0243", "0.0754 ± 0.0231"),
    },
}  # fmt: skip


def slice_of_tissues(count: int, mismatched: bool = False) -> dict[str, Array]:
    """Return white, then grey matter, (2, count): two pools with one T1, or three with their own."""
    tissues = [
        _COMMON
        | {"m0": tissue["m0"], "mwf": mwf, "f_csf": 0.03 * mismatched}
        | ({"t1_myelin": 0.5, "t1_ie": 1.0} if mismatched else {"t1_myelin": tissue["t1"], "t1_ie": tissue["t1"]})
        for tissue, mwf in zip(TISSUES.values(), _FRACTIONS, strict=True)
    ]
    return by_row(tissues, count) | {"b1": np.random.default_rng(6).uniform(0.8, 1.2, (2, count))}


def grid_search(study: Study, mismatched: bool = False) -> Tables:
    """Return the job of section 6.4.2.1: 20 dictionaries of 8 million atoms, within 20% of the true T1 and T2."""
    truth = slice_of_tissues(1, mismatched)
    points = study.size(20, 3)
    priors: Tables = {"mwf": {"uniform": [-0.1, 0.4], "points": 51}, "b0_myelin": 0}
    for name in ("t1_myelin", "t2_myelin", "t1_ie", "t2_ie"):
        priors[name] = {"loguniform": [0.8 * truth[name].min(), 1.2 * truth[name].max()], "points": points}
    estimator = {"method": "vpm", "clusters": 20}
    return {"scans": DESS, "model": {"tissue": "two-pool", "priors": priors}, "estimator": estimator}


def _table_6_1(study: Study) -> Rows:
    content = preset_tables("dess-mwf")
    content["scans"] = [content["scans"][1] | {"count": 3}]
    content["design"] |= study.size({}, {"starts": 1, "points": 256})
    design = load_design(content)
    rows = []
    ours = run_design(design, study.folder / "design", study.cluster).scans
    search = design.profiles[0].search
    model = content["model"] | {"priors": content["model"]["priors"] | {"b1": 1.0}}
    points = search.make_points()
    for title, scans in (("published (0.425)", DESS), ("ours, for the median", ours)):
        case = make_case(load_job({"scans": scans, "model": model}), {}, [NOISE])
        costs = search.cost.at(case.problem.model, points)
        settings = ", ".join(
            f"{dict(scan)['flip']:.1f}° at {1000 * scan.duration:.1f} ms" for scan in case.problem.model.scans
        )
        rows.append(
            {
                "design": title,
                "scans": settings,
                "cv at the prior's centre": case.bounds().cv["mwf"],
                "median cv": np.median(costs),
            }
        )
    return rows


def _estimates(study: Study, mismatched: bool) -> list[Array]:
    truth = slice_of_tissues(study.size(8486, 50), mismatched)
    steady, echoes = (noisy(clean_signal(scans, "three-pool-csf", truth), NOISE) for scans in (DESS, _MESE))
    spectrum = {"scans": _MESE, "model": {"tissue": "spectrum"}}
    lines = {"method": "nnls", "t2_range": [0.01, 1.0], "t2_points": 100}
    rules: list[Tables] = [{"regularization": "none"}, {"regularization": "fixed", "weight": 2**-6.5}]
    perk = {"scans": DESS, "model": {"tissue": "two-pool", "priors": _PERK_PRIORS}, "estimator": study.perk()}

    def share_up_to(cutoff: float, rule: Tables) -> Array:
        tables = spectrum | {"estimator": lines | rule | {"myelin_cutoff": cutoff}}
        return study.fit(tables, echoes, NOISE, b1=truth["b1"], t1=truth["t1_ie"])["mwf"]

    windows = [share_up_to(0.04, rule) - share_up_to(0.015, rule) for rule in rules]  # the thesis's, of 15 to 40 ms
    others = [study.fit(job, steady, NOISE, b1=truth["b1"])["mwf"] for job in (grid_search(study, mismatched), perk)]
    return [*windows, *others]


def run(study: Study) -> Results:
    tables = {"Table 6.1": _table_6_1(study)}
    for mismatched, (title, published) in zip((False, True), _PUBLISHED.items(), strict=True):
        tables[title] = [
            {"method": method, "white (0.15)": spread(mwf[0], 4), "white, published": white}
            | {"grey (0.03)": spread(mwf[1], 4), "grey, published": grey}
            for (method, (white, grey)), mwf in zip(published.items(), _estimates(study, mismatched), strict=True)
        ]
    return Results(tables)
