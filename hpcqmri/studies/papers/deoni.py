"""Deoni and Kolind (2015): simulations 1 to 4."""

from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, preset_tables, spread

TISSUE = {
    "mwf": 0.1, "t1_myelin": 0.465, "t1_ie": 0.965, "t1_csf": 3.5, "t2_myelin": 0.012, "t2_ie": 0.09, "t2_csf": 0.25,
    "f_csf": 0.0, "tau": 0.125, "b0_myelin": 0.0,
}  # fmt: skip
_DEFAULT = preset_tables("mcdespot")
_EXPANDED = preset_tables("mcdespot-expanded")
_SIMULATION_1 = {
    "default": ("0.054 ± 0.005", "0.107 ± 0.008", "0.148 ± 0.010", "0.201 ± 0.011"),
    "all expanded": ("0.055", "0.104", "0.153", "0.201"),
}
_SIMULATION_2 = {
    "t1_myelin": {0.365: 0.101, 0.415: 0.111, 0.515: 0.098},
    "t2_myelin": {0.006: 0.113, 0.018: 0.097, 0.024: 0.096},
    "t1_ie": {0.765: 0.106, 1.165: 0.094, 1.365: 0.097},
    "t2_ie": {0.075: 0.106, 0.105: 0.091, 0.12: 0.092},
    "tau": {0.075: 0.105, 0.2: 0.096, 0.275: 0.094},
}
_SIMULATION_3: dict[str, tuple[dict[str, float], Tables, float]] = {  # the tissue, the job, the published error (%)
    "usual": ({}, _DEFAULT, 2.7),
    "long ie times": ({"t1_ie": 1.5, "t2_ie": 0.15}, _DEFAULT, 5.1),
    "long myelin times": ({"t1_myelin": 0.6, "t2_myelin": 0.025, "tau": 0.25}, _DEFAULT, 9.2),
    "t1_myelin 120 ms, expanded": ({"t1_myelin": 0.12}, _EXPANDED, 8.8),
    "t2_myelin 50 ms, expanded": ({"t2_myelin": 0.05}, _EXPANDED, 7.4),
    "t2_ie 200 ms, expanded": ({"t2_ie": 0.2}, _EXPANDED, 6.1),
}
_SIMULATION_4 = [
    dict(zip(("t1_myelin", "t1_ie", "t2_myelin", "t2_ie", "mwf", "tau"), row, strict=True))
    for row in (
        (0.415, 0.97, 0.012, 0.08, 0.15, 0.09),
        (0.527, 0.965, 0.0166, 0.0837, 0.23, 0.149),
        (0.579, 0.965, 0.0193, 0.0869, 0.28, 0.2),
    )
]
_AT_SNR = {100: ("0.15 ± 0.006", "0.22 ± 0.011", "0.26 ± 0.010"), 25: ("0.18 ± 0.013", "0.19 ± 0.018", "0.24 ± 0.017")}


def _estimates(study: Study, job: Tables, changes: list[dict[str, float]], snr: float = 100) -> Array:
    """Return estimates (tissues, repeats), with Gaussian noise at this SNR in the usual tissue's brightest SPGR."""
    clean = clean_signal(
        job["scans"], "three-pool-csf", by_row([TISSUE | change for change in changes], study.size(200, 2))
    )
    noise = float(clean_signal(job["scans"][:1], "three-pool-csf", TISSUE).max() / snr)
    job = job | {"estimator": job["estimator"] | study.size({}, {"samples": 500}), "output": {"maps": "mwf"}}
    return study.fit(job, clean + np.random.default_rng(0).normal(0, noise, clean.shape), noise)["mwf"]


def _simulation_1(study: Study) -> Rows:
    jobs = {"default": _DEFAULT, "all expanded": _EXPANDED}
    fractions = (0.05, 0.1, 0.15, 0.2)
    for name in ("t1_myelin", "t2_myelin", "t2_ie", "tau"):
        priors = _DEFAULT["model"]["priors"] | {name: _EXPANDED["model"]["priors"][name]}
        jobs[f"{name} expanded"] = _DEFAULT | {"model": _DEFAULT["model"] | {"priors": priors}}
    jobs["t1_ie expanded"] = _DEFAULT | {"estimator": _EXPANDED["estimator"]}
    return [
        {"bounds": title, "true mwf": mwf, "ours": spread(found, 3), "published": theirs}
        for title, job in jobs.items()
        for mwf, found, theirs in zip(
            fractions,
            _estimates(study, job, [{"mwf": mwf} for mwf in fractions]),
            _SIMULATION_1.get(title, [None] * 4),
            strict=True,
        )
    ]


def run(study: Study) -> Results:
    tables: dict[str, Rows] = {
        "Simulation 1": _simulation_1(study),
        "Simulation 2": [],
        "Simulation 3": [],
        "Simulation 4": [],
    }
    for name, published in _SIMULATION_2.items():
        maps = _estimates(study, _DEFAULT, [{name: value} for value in published])
        tables["Simulation 2"] += [
            {"changed (mwf 0.10)": f"{name} = {1000 * value:g} ms", "ours": spread(found, 3), "published": theirs}
            for (value, theirs), found in zip(published.items(), maps, strict=True)
        ]
    fractions = np.array([0.01, 0.05, 0.1, 0.15, 0.2, 0.25])
    curves = list[dict[str, Any]]()
    for title, (change, job, error) in _SIMULATION_3.items():
        means = np.nanmean(_estimates(study, job, [change | {"mwf": mwf} for mwf in fractions]), axis=1)
        curves += [
            {"tissue": title, "true mwf": mwf, "mean estimate": mean}
            for mwf, mean in zip(fractions, means, strict=True)
        ]
        tables["Simulation 3"].append(
            {"tissue": title, "mean error (points)": 100 * np.abs(means - fractions).mean()}
            | {"mean error (%)": 100 * np.abs(means / fractions - 1).mean(), "published (%)": error}
        )
    for snr, spreads in _AT_SNR.items():
        tables["Simulation 4"] += [
            {"SNR": snr, "true mwf": tissue["mwf"], "ours": spread(found, 3), "published": theirs}
            for tissue, found, theirs in zip(
                _SIMULATION_4, _estimates(study, _DEFAULT, _SIMULATION_4, snr), spreads, strict=True
            )
        ]
    return Results(
        tables,
        [Chart("Simulation 3", "Published: close to the diagonal.", curves, "true mwf", "mean estimate", "tissue")],
    )
