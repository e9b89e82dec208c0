"""Lankford and Does (2013): figures 2 to 5."""

import numpy as np

from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.runtime.session import open_session
from hpcqmri.spec.job import load_job
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, preset_tables
from hpcqmri.workflows.bounds import Case, make_case, monte_carlo

_SPGR, _ALTERNATING, _PLAIN = preset_tables("mcdespot-constrained")["scans"]
# On resonance the signal doesn't change with b0 to first order, so fitting it is judged at 20 Hz.
_PROTOCOLS: dict[str, tuple[list[Tables], Tables, dict[str, float]]] = {
    "one cycle": ([_SPGR, _ALTERNATING, _ALTERNATING], {}, {}),
    "two cycles": ([_SPGR, _ALTERNATING, _PLAIN], {}, {}),
    "two cycles, b0 fitted": ([_SPGR, _ALTERNATING, _PLAIN], {"b0": {"uniform": [5, 35]}}, {"b0": 20.0}),
}
_NOISE = np.array([1.0] * 7 + [3**0.5] * 18)  # bSSFP has three times the bandwidth
_SETS = [
    {"mwf": 0.2, "t1_myelin": 0.45, "t1_ie": t1, "t2_myelin": 0.02, "t2_ie": 0.1, "tau": 1 / rate}
    for t1, rate in ((0.8, 10), (0.8, 2.5), (1.5, 10), (1.5, 2.5), (2.25, 10))
]
_CONSTRAINTS = {
    name: {"t2_ie": slow, "t2_myelin": fast, "tau": 1 / rate}
    for name, (slow, fast, rate) in {
        "A": (0.15, 0.02, 10),
        "B": (0.1, 0.03, 10),
        "C": (0.1, 0.02, 15),
        "D": (0.125, 0.035, 5),
    }.items()
}
_WIDE = {"mwf": {"uniform": [0, 0.9]}, "t1_myelin": {"loguniform": [0.03, 2]}, "t1_ie": {"loguniform": [0.5, 10]}}


def _job(protocol: str, priors: Tables) -> Tables:
    scans, fields, _ = _PROTOCOLS[protocol]
    model = {"tissue": "two-pool-exchange", "priors": {"b0_myelin": 0} | fields | priors}
    return {"scans": scans, "model": model, "estimator": {"method": "lsq"}}


def _case(protocol: str, priors: Tables, tissue: dict[str, float], noise: float) -> Case:
    return make_case(load_job(_job(protocol, priors)), tissue | _PROTOCOLS[protocol][2], list(noise * _NOISE))


def _figure_2(study: Study) -> Rows:
    """Return the variance of repeated fits, over the bound; for wrong constraints, over the biased bound."""
    trials = study.size(10_000, 50)
    rows = []
    near = {name: {"uniform": [0.6 * value, 1.4 * value]} for name, value in _SETS[0].items()}
    for protocol in _PROTOCOLS:
        case = _case(protocol, near, _SETS[0], 1e-7)
        signals = case.problem.model.signal(case.at).T + np.random.default_rng(2).normal(
            0, case.noise, (trials, len(_NOISE))
        )
        maps = study.fit(_job(protocol, near), signals, case.noise)
        bounds = case.bounds().sd
        rows.append(
            {"fit": "unconstrained, noise 1e-7", "protocol": protocol}
            | {name: maps[name].var() / sd**2 for name, sd in bounds.items()}
        )
    priors = _WIDE | _CONSTRAINTS["D"]
    with open_session(study.folder / "trials", study.cluster) as session:
        for protocol in _PROTOCOLS:
            job = load_job(_job(protocol, priors))
            found = monte_carlo(_case(protocol, priors, _SETS[0], 1e-3), job, trials, session, gaussian=True)
            ratios = {name: (sd / found["biased_bound"][name]) ** 2 for name, sd in found["sd"].items()}
            rows.append({"fit": "constraints D, noise 1e-3", "protocol": protocol} | ratios)
    return rows


def _variation(constrained: bool) -> Rows:
    rows = []
    for protocol in _PROTOCOLS:
        for number, tissue in enumerate(_SETS, 1):
            fixed = {name: tissue[name] for name in _CONSTRAINTS["A"] if constrained}
            bounds = _case(protocol, fixed, tissue, 1e-3).bounds()
            cv = {f"cv of {name}": value for name, value in bounds.cv.items()}
            rows.append({"protocol": protocol, "tissue set": number, "condition": bounds.condition} | cv)
    return rows


def _figure_5(study: Study) -> Rows:
    fractions = np.linspace(0.05, 0.45, 9)
    rows = []
    varied = {"t2_ie": (0.075, 0.125), "t2_myelin": (0.015, 0.03), "tau": (0.02, 1e4)}
    cases: dict[str, list[dict[str, float]]] = {name: [{}] for name in "ABC"}
    cases["A"] += [{"t2_ie": 0.15, name: value} for name, values in varied.items() for value in values]
    for name, changes in cases.items():
        job = _job("two cycles", _WIDE | _CONSTRAINTS[name])
        truth = by_row([_SETS[0] | change for change in changes], len(fractions)) | {
            "mwf": fractions,
            "b0_myelin": np.zeros(1),
        }
        maps = study.fit(job, clean_signal(job["scans"], "two-pool-exchange", truth), 1e-3 * _NOISE)
        for change, found in zip(changes, maps["mwf"], strict=True):
            title = ", ".join([name, *(f"true {key} {value:g} s" for key, value in list(change.items())[-1:])])
            rows += [
                {"constraints": title, "true mwf": true, "estimate": ours}
                for true, ours in zip(fractions, found, strict=True)
            ]
    return rows


def run(study: Study) -> Results:
    tables = {
        "Figure 2: variance over its bound": _figure_2(study),
        "Figure 3: unconstrained": _variation(False),
        "Figure 4: constrained": _variation(True),
        "Figure 5: wrong constraints": _figure_5(study),
    }
    _, free, fixed, biased = tables.values()
    return Results(
        tables,
        [
            Chart(
                "Figure 3",
                "Published: impractically high for every tissue.",
                free,
                "tissue set",
                "cv of mwf",
                "protocol",
                "y",
            ),
            Chart(
                "Figure 4",
                "Published: precise once both T2s and the exchange are fixed.",
                fixed,
                "tissue set",
                "cv of mwf",
                "protocol",
                "y",
            ),
            Chart(
                "Figure 5",
                "Published: one wrong constraint biases the fraction.",
                biased,
                "true mwf",
                "estimate",
                "constraints",
            ),
        ],
    )
