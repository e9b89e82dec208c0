"""Deoni and Kolind (2015): simulations 1 to 4."""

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
    {"t1_myelin": 0.415, "t1_ie": 0.97, "t2_myelin": 0.012, "t2_ie": 0.08, "mwf": 0.15, "tau": 0.09},
    {"t1_myelin": 0.527, "t1_ie": 0.965, "t2_myelin": 0.0166, "t2_ie": 0.0837, "mwf": 0.23, "tau": 0.149},
    {"t1_myelin": 0.579, "t1_ie": 0.965, "t2_myelin": 0.0193, "t2_ie": 0.0869, "mwf": 0.28, "tau": 0.2},
]
_QUICK_SEARCH = {"samples": 150, "keep": 10, "rounds": 5}
_AT_SNR = {100: ("0.15 ± 0.006", "0.22 ± 0.011", "0.26 ± 0.010"), 25: ("0.18 ± 0.013", "0.19 ± 0.018", "0.24 ± 0.017")}


def _estimates(study: Study, job: Tables, changes: list[dict[str, float]], snr: float = 100) -> Array:
    """Return estimates (tissues, repeats), with Gaussian noise at this SNR in the usual tissue's brightest SPGR."""
    truth = by_row([TISSUE | change for change in changes], study.size(200, 2))
    clean = clean_signal(job["scans"], "three-pool-csf", truth)
    noise = float(clean_signal(job["scans"][:1], "three-pool-csf", TISSUE).max() / snr)
    job = job | {"estimator": job["estimator"] | study.size({}, _QUICK_SEARCH), "output": {"maps": "mwf"}}
    return study.fit(job, clean + np.random.default_rng(0).normal(0, noise, clean.shape), noise)["mwf"]


def _simulation_1(study: Study) -> Rows:
    """Return the estimates under each choice of the search's bounds."""
    jobs = {"default": _DEFAULT, "all expanded": _EXPANDED}
    fractions = (0.05, 0.1, 0.15, 0.2)
    for name in ("t1_myelin", "t2_myelin", "t2_ie", "tau"):
        priors = _DEFAULT["model"]["priors"] | {name: _EXPANDED["model"]["priors"][name]}
        jobs[f"{name} expanded"] = _DEFAULT | {"model": _DEFAULT["model"] | {"priors": priors}}
    jobs["t1_ie expanded"] = _DEFAULT | {"estimator": _EXPANDED["estimator"]}
    rows = []
    for title, job in jobs.items():
        estimates = _estimates(study, job, [{"mwf": mwf} for mwf in fractions])
        published = _SIMULATION_1.get(title, [None] * len(fractions))
        for mwf, ours, theirs in zip(fractions, estimates, published, strict=True):
            rows.append({"bounds": title, "true mwf": mwf, "ours": spread(ours, 3), "published": theirs})
    return rows


def _simulation_2(study: Study) -> Rows:
    """Return the estimates as one time of the tissue changes."""
    rows = []
    for name, published in _SIMULATION_2.items():
        estimates = _estimates(study, _DEFAULT, [{name: value} for value in published])
        for (value, theirs), ours in zip(published.items(), estimates, strict=True):
            change = f"{name} = {1000 * value:g} ms"
            rows.append({"changed (mwf 0.10)": change, "ours": spread(ours, 3), "published": theirs})
    return rows


def _simulation_3(study: Study) -> tuple[Rows, Chart]:
    """Return the mean error in each unusual tissue, and the chart of its estimates against the true MWF."""
    fractions = np.array([0.01, 0.05, 0.1, 0.15, 0.2, 0.25])
    rows = []
    curves = []
    for title, (change, job, published_error) in _SIMULATION_3.items():
        means = np.nanmean(_estimates(study, job, [change | {"mwf": mwf} for mwf in fractions]), axis=1)
        for mwf, mean in zip(fractions, means, strict=True):
            curves.append({"tissue": title, "true mwf": mwf, "mean estimate": mean})
        row = {
            "tissue": title,
            "mean error (points)": 100 * np.abs(means - fractions).mean(),
            "mean error (%)": 100 * np.abs(means / fractions - 1).mean(),
            "published (%)": published_error,
        }
        rows.append(row)
    caption = "Published: close to the diagonal."
    return rows, Chart("Simulation 3", caption, curves, x="true mwf", y="mean estimate", by="tissue")


def _simulation_4(study: Study) -> Rows:
    """Return the estimates at a high and at a low SNR."""
    rows = []
    for snr, published in _AT_SNR.items():
        estimates = _estimates(study, _DEFAULT, _SIMULATION_4, snr)
        for tissue, ours, theirs in zip(_SIMULATION_4, estimates, published, strict=True):
            rows.append({"SNR": snr, "true mwf": tissue["mwf"], "ours": spread(ours, 3), "published": theirs})
    return rows


def run(study: Study) -> Results:
    """Return our versions of the paper's simulations, beside its own numbers."""
    tables = {"Simulation 1": _simulation_1(study), "Simulation 2": _simulation_2(study)}
    tables["Simulation 3"], chart = _simulation_3(study)
    tables["Simulation 4"] = _simulation_4(study)
    return Results(tables, [chart])
