"""Lankford and Does (2013): figures 2 to 5."""

from typing import NamedTuple

import numpy as np

from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.runtime.session import open_session
from hpcqmri.spec.job import load_job
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, preset_tables
from hpcqmri.workflows.bounds import Case, make_case, monte_carlo


class _Protocol(NamedTuple):
    scans: list[Tables]
    field_priors: Tables
    true_fields: dict[str, float]


_SPGR, _ALTERNATING, _PLAIN = preset_tables("mcdespot-constrained")["scans"]
# On resonance the signal doesn't change with b0 to first order, so fitting it is judged at 20 Hz.
_PROTOCOLS = {
    "one cycle": _Protocol([_SPGR, _ALTERNATING, _ALTERNATING], {}, {}),
    "two cycles": _Protocol([_SPGR, _ALTERNATING, _PLAIN], {}, {}),
    "two cycles, b0 fitted": _Protocol([_SPGR, _ALTERNATING, _PLAIN], {"b0": {"uniform": [5, 35]}}, {"b0": 20.0}),
}
_NOISE = np.array([1.0] * 7 + [3**0.5] * 18)  # bSSFP has three times the bandwidth
_SETS = [
    {"mwf": 0.2, "t1_myelin": 0.45, "t1_ie": t1, "t2_myelin": 0.02, "t2_ie": 0.1, "tau": 1 / rate}
    for t1, rate in ((0.8, 10), (0.8, 2.5), (1.5, 10), (1.5, 2.5), (2.25, 10))
]
_CONSTRAINTS = {
    "A": {"t2_ie": 0.15, "t2_myelin": 0.02, "tau": 1 / 10},
    "B": {"t2_ie": 0.1, "t2_myelin": 0.03, "tau": 1 / 10},
    "C": {"t2_ie": 0.1, "t2_myelin": 0.02, "tau": 1 / 15},
    "D": {"t2_ie": 0.125, "t2_myelin": 0.035, "tau": 1 / 5},
}
_WIDE = {"mwf": {"uniform": [0, 0.9]}, "t1_myelin": {"loguniform": [0.03, 2]}, "t1_ie": {"loguniform": [0.5, 10]}}


def _job(protocol: str, priors: Tables) -> Tables:
    scans, fields, _ = _PROTOCOLS[protocol]
    model = {"tissue": "two-pool-exchange", "priors": {"b0_myelin": 0} | fields | priors}
    return {"scans": scans, "model": model, "estimator": {"method": "lsq"}}


def _case(protocol: str, priors: Tables, tissue: dict[str, float], noise: float) -> Case:
    truth = tissue | _PROTOCOLS[protocol].true_fields
    return make_case(load_job(_job(protocol, priors)), truth, list(noise * _NOISE))


def _figure_2(study: Study) -> Rows:
    """Return the variance of repeated fits, over the bound; for wrong constraints, over the biased bound."""
    trials = study.size(10_000, 50)
    rows = []
    near = {name: {"uniform": [0.6 * value, 1.4 * value]} for name, value in _SETS[0].items()}
    for protocol in _PROTOCOLS:
        case = _case(protocol, near, _SETS[0], 1e-7)
        clean = case.problem.model.signal(case.at).T
        signals = clean + np.random.default_rng(2).normal(0, case.noise, (trials, len(_NOISE)))
        maps = study.fit(_job(protocol, near), signals, case.noise)
        ratios = {name: maps[name].var() / sd**2 for name, sd in case.bounds().sd.items()}
        rows.append({"fit": "unconstrained, noise 1e-7", "protocol": protocol} | ratios)
    priors = _WIDE | _CONSTRAINTS["D"]
    with open_session(study.folder / "trials", study.cluster) as session:
        for protocol in _PROTOCOLS:
            job = load_job(_job(protocol, priors))
            fits = monte_carlo(_case(protocol, priors, _SETS[0], 1e-3), job, trials, session, gaussian=True)
            ratios = {name: (sd / fits["biased_bound"][name]) ** 2 for name, sd in fits["sd"].items()}
            rows.append({"fit": "constraints D, noise 1e-3", "protocol": protocol} | ratios)
    return rows


def _variation(constrained: bool) -> Rows:
    """Return each parameter's bound on its coefficient of variation, perhaps with both T2s and the exchange known."""
    rows = []
    for protocol in _PROTOCOLS:
        for number, tissue in enumerate(_SETS, 1):
            fixed = {}
            if constrained:
                fixed = {name: tissue[name] for name in ("t2_ie", "t2_myelin", "tau")}
            bounds = _case(protocol, fixed, tissue, 1e-3).bounds()
            cv = {f"cv of {name}": value for name, value in bounds.cv.items()}
            rows.append({"protocol": protocol, "tissue set": number, "condition": bounds.condition} | cv)
    return rows


def _figure_5(study: Study) -> Rows:
    """Return the MWF that is estimated from clean signals, under constraints that are wrong."""
    fractions = np.linspace(0.05, 0.45, 9)
    # For each set of constraints, the true tissues: by title, how each differs from the first set.
    cases: dict[str, dict[str, dict[str, float]]] = {name: {name: {}} for name in "ABC"}
    varied = {"t2_ie": (0.075, 0.125), "t2_myelin": (0.015, 0.03), "tau": (0.02, 1e4)}
    for parameter, values in varied.items():
        for value in values:
            cases["A"][f"A, true {parameter} {value:g} s"] = {"t2_ie": 0.15, parameter: value}
    rows = []
    for name, changes in cases.items():
        job = _job("two cycles", _WIDE | _CONSTRAINTS[name])
        tissues = [_SETS[0] | change for change in changes.values()]
        truth = by_row(tissues, len(fractions)) | {"mwf": fractions, "b0_myelin": np.zeros(1)}
        maps = study.fit(job, clean_signal(job["scans"], "two-pool-exchange", truth), 1e-3 * _NOISE)
        for title, estimates in zip(changes, maps["mwf"], strict=True):
            for true_mwf, estimate in zip(fractions, estimates, strict=True):
                rows.append({"constraints": title, "true mwf": true_mwf, "estimate": estimate})
    return rows


def run(study: Study) -> Results:
    """Return our versions of the paper's figures."""
    variances = _figure_2(study)
    free = _variation(constrained=False)
    fixed = _variation(constrained=True)
    biased = _figure_5(study)
    tables = {
        "Figure 2: variance over its bound": variances,
        "Figure 3: unconstrained": free,
        "Figure 4: constrained": fixed,
        "Figure 5: wrong constraints": biased,
    }
    caption_3 = "Published: impractically high for every tissue."
    caption_4 = "Published: precise once both T2s and the exchange are fixed."
    caption_5 = "Published: one wrong constraint biases the fraction."
    charts = [
        Chart("Figure 3", caption_3, free, x="tissue set", y="cv of mwf", by="protocol", log="y"),
        Chart("Figure 4", caption_4, fixed, x="tissue set", y="cv of mwf", by="protocol", log="y"),
        Chart("Figure 5", caption_5, biased, x="true mwf", y="estimate", by="constraints"),
    ]
    return Results(tables, charts)
