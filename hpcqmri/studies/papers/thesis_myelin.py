"""Nataraj (2018), on myelin water: tables 6.1, 6.2 and 6.3.

The last two need settings that are only in the author's scripts (github.com/gopal-nataraj/mwf): see `_SETTINGS`.
"""

import math

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.report.study import Results, Rows
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from hpcqmri.studies.papers.thesis import NOISE, TISSUES
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, noisy, preset_tables, spread
from hpcqmri.workflows.bounds import make_case
from hpcqmri.workflows.design import run_design

DESS = preset_tables("dess-mwf-perk")["scans"]
_MESE = [{"sequence": "mese", "echoes": 32, "echo_spacing": 0.01}]
_MESE_TR = 0.6
MESE_NOISE = NOISE / math.sqrt(2)
_PENALTY = 2**-13
_B1_RANGE = (0.97, 1.1)  # his map is 1.1 - 0.2 r², and the brain reaches to r = 0.8 or so
_PERK_PRIORS = {
    "mwf": {"uniform": [-0.1, 0.4]},
    "t1_myelin": {"loguniform": [0.05, 0.7]},
    "t2_myelin": {"loguniform": [0.005, 0.05]},
    "t1_ie": {"loguniform": [0.7, 2.0]},
    "t2_ie": {"loguniform": [0.05, 0.3]},
    "b0_myelin": 0,
}
_POOLS = {"t1_myelin": 0.5, "t2_myelin": 0.02, "t1_ie": 1.0, "t2_ie": 0.08, "t1_csf": 3.0, "t2_csf": 3.0}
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
_SETTINGS = [
    "Tables 6.2 and 6.3 use settings from the author's scripts (github.com/gopal-nataraj/mwf) that are not in the text."
    " In table 6.2, the DESS signals have T1s of 500 and 1000 ms, where the text gives one T1 for each tissue. B1 runs"
    " from about 0.97 to 1.1. The spin echoes have the noise of DESS over √2, and recover over the whole TR. The T2"
    " grid runs from 10 ms to 3 s, and the penalty is multiplied by the square of the median first echo.",
    "PERK's settings are those of the text: raw inputs, λ = 2^0.3, ρ = 2^-19, a million samples, and m0 up to ten times"
    " the largest signal. But ours scales its kernel by the mean training signal, and his by the mean of the image."
    " His slice also holds fluid, which enters the largest signal and the median first echo.",
]


def slice_of_tissues(count: int, mismatched: bool = False) -> Arrays:
    """Return white, then grey matter, (2, count): two pools, and free water too if `mismatched`."""
    shared = _POOLS | {"b0_myelin": 0.0, "tau": np.inf, "f_csf": 0.0}
    if mismatched:
        shared["f_csf"] = 0.03
    tissues = [
        shared | {"m0": tissue["m0"], "mwf": mwf} for tissue, mwf in zip(TISSUES.values(), _FRACTIONS, strict=True)
    ]
    b1 = np.random.default_rng(6).uniform(*_B1_RANGE, (2, count))
    return by_row(tissues, count) | {"b1": b1}


def grid_search(study: Study) -> Tables:
    """Return the job of section 6.4.2.1: 20 dictionaries of 8 million atoms, within 20% of the true T1 and T2."""
    points = study.size(21, 3)
    priors: Tables = {"mwf": {"uniform": [-0.1, 0.4], "points": 41}, "b0_myelin": 0}
    for name in ("t1_myelin", "t2_myelin", "t1_ie", "t2_ie"):
        priors[name] = {"loguniform": [0.8 * _POOLS[name], 1.2 * _POOLS[name]], "points": points}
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


def _recovered(t1: Array | float) -> Array:
    """Return Mz before a train of spin echoes, as if all of TR were free recovery."""
    return np.asarray(1 - np.exp(-_MESE_TR / t1))


def spin_echoes(truth: Arrays, mismatched: bool) -> Array:
    """Return the clean echoes (2, count, echoes) of `slice_of_tissues`. Unless `mismatched`, a tissue has one T1."""
    if not mismatched:
        bulk_t1 = np.array([[tissue["t1"]] for tissue in TISSUES.values()])
        truth = truth | {"t1_myelin": bulk_t1, "t1_ie": bulk_t1}
    myelin = truth["mwf"] * _recovered(truth["t1_myelin"])
    other = (1 - truth["mwf"] - truth["f_csf"]) * _recovered(truth["t1_ie"])
    free = truth["f_csf"] * _recovered(truth["t1_csf"])
    total = myelin + other + free
    before_train = {"m0": truth["m0"] * total, "mwf": myelin / total, "f_csf": free / total}
    return clean_signal(_MESE, "three-pool-csf", truth | before_train)


def by_nnls(study: Study, echoes: Array, b1: Array, regularised: bool) -> Array:
    """Return the share of each spectrum from 15 to 40 ms, (2, count), for `echoes` (2, count, echoes)."""
    # These cutoffs make the thesis's window the second peak.
    lines = {"t2_range": [0.01, 3.0], "t2_points": 100, "myelin_cutoff": 0.015, "ie_cutoff": 0.04, "extras": True}
    first_echo = np.median(echoes[..., 0])
    weight = math.sqrt(_PENALTY) * first_echo
    shares = []
    for row, tissue in enumerate(TISSUES.values()):
        rule: Tables = {"regularization": "none"}
        if regularised:
            # His decay curves carry the recovery and ours don't, so our amplitudes are smaller by that factor.
            rule = {"regularization": "fixed", "weight": float(weight / _recovered(tissue["t1"]))}
        model = {"tissue": "spectrum", "priors": {"t1": tissue["t1"]}}
        job = {"scans": _MESE, "model": model, "estimator": {"method": "nnls"} | lines | rule}
        shares.append(study.fit(job, echoes[row], MESE_NOISE, b1=b1[row])["f_ie"])
    return np.array(shares)


def _perk(study: Study, signals: Array) -> Tables:
    """Return the job of section 6.4.1."""
    largest_m0 = 10 * float(signals.max())
    priors = _PERK_PRIORS | {"m0": {"uniform": [0, largest_m0]}, "b1": {"uniform": list(_B1_RANGE)}}
    estimator = study.perk(inputs="raw", bandwidth=2**0.3, ridge=2**-19, samples=10**6)
    return {"scans": DESS, "model": {"tissue": "two-pool", "priors": priors}, "estimator": estimator}


def _estimates(study: Study, mismatched: bool) -> list[Array]:
    """Return the MWF (2, count) by each method, in the order of `_PUBLISHED`."""
    truth = slice_of_tissues(study.size(8486, 50), mismatched)
    b1 = truth["b1"]
    echoes = noisy(spin_echoes(truth, mismatched), MESE_NOISE)
    steady = noisy(clean_signal(DESS, "three-pool-csf", truth), NOISE)
    return [
        by_nnls(study, echoes, b1, regularised=False),
        by_nnls(study, echoes, b1, regularised=True),
        study.fit(grid_search(study), steady, NOISE, b1=b1)["mwf"],
        study.fit(_perk(study, steady), steady, NOISE, b1=b1)["mwf"],
    ]


def run(study: Study) -> Results:
    """Return our versions of the thesis's tables, beside its own numbers."""
    tables = {"Table 6.1": _table_6_1(study)}
    for mismatched, (title, published) in zip((False, True), _PUBLISHED.items(), strict=True):
        tables[title] = []
        for method, (white, grey) in zip(published, _estimates(study, mismatched), strict=True):
            published_white, published_grey = published[method]
            row = {
                "method": method,
                "white (0.15)": spread(white, 4),
                "white, published": published_white,
                "grey (0.03)": spread(grey, 4),
                "grey, published": published_grey,
            }
            tables[title].append(row)
    return Results(tables, findings=_SETTINGS)
