"""Whitaker et al. (2020): figures 2 and 3, table 3, and the tests with a mismatched model.

Some settings are only in the author's code (github.com/StevenWhitaker/STFR-MWF): see `_SETTINGS`.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.phantom import head
from hpcqmri.physics.model import ScanModel
from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from hpcqmri.spec.scans import parse_scans
from hpcqmri.studies.many_pools import Mixture
from hpcqmri.studies.study import Study, Tables, clean_signal, noisy, preset_tables, rmse

NOISE = 4e-3
TISSUES = {"white": head.VALUES[head.WHITE], "grey": head.VALUES[head.GREY]}
_DESIGN_B = {
    "flip": 15,
    "tip_up": [15.0, 14.5, 14.9, 14.8, 14.8, 14.9, 0.0, 14.5, 15.0],
    "tip_up_phase": [-139.3, -113.3, -63.7, -14.3, 14.3, 63.7, 83.2, 113.3, 139.3],
}
_TWO_POOLS = ("mwf", "t1_myelin", "t2_myelin", "t1_ie", "t2_ie", "b0_myelin")
_AXONAL_FRACTIONS = {"white": 0.3, "grey": 0.5}
_MESE_TR = 1.2
_NNLS_T1 = 1.0  # of his decay curves, and of ours by default
_PENALTY = 0.0151  # of NNLS, times the mean first echo
_METHODS = ("STFR2-PERK", "STFR3-PERK", "STFR3-PERK-JE", "MESE-NNLS", "MESE-PERK")
# RMSE in white, then grey matter: tables 3, S1 and S2. For nine pools the paper shows only maps.
_PUBLISHED = {
    "Table 3: three pools": ((0.215, 0.185), (0.021, 0.046), (0.026, 0.044), (0.063, 0.029), (0.029, 0.026)),
    "Nine pools": ((None, None),) * 5,
    "Four pools": ((0.170, 0.112), (0.028, 0.028), (0.040, 0.028), (0.071, 0.029), (0.033, 0.056)),
    "No exchange": ((0.048, 0.047), (0.097, 0.051), (0.092, 0.047), (0.031, 0.027), (0.038, 0.046)),
}
_SETTINGS = [
    "Two settings come from the author's code (github.com/StevenWhitaker/STFR-MWF), and are not in the text. The fourth"
    " pool is axonal water, with a T1 of 3 s and a T2 of 150 ms: 0.3 of white matter and 0.5 of grey. Myelin water"
    " exchanges with it and with the other water, at twice the residence time toward each. And the penalty of NNLS is"
    " 0.0151 times the mean first echo.",
    "PERK has the paper's priors, but our own scaling, bandwidth and ridge, and it clips its estimates to the prior."
    " The nine pools have our own exchange rates: each part takes its share of what flows into the whole.",
]


def design_scans(name: str, as_designed: bool = False) -> list[Tables]:
    """Design "a" or "b" of table 2. It was designed with a model that reads the signal at te = 0."""
    spgr, stfr = preset_tables("stfr3-perk")["scans"]
    if as_designed:
        spgr = spgr | {"te": [0, 0]}
        stfr = stfr | {"te": 0}
    if name == "b":
        stfr = stfr | _DESIGN_B
    return [spgr, stfr]


def _figure_2(study: Study) -> Rows:
    """Return each design's Cramér-Rao bound on MWF, against myelin water's frequency shift."""
    search = load_design(preset_tables("stfr-a")).profiles[0].search
    rows = []
    points = search.make_points()
    points = points[np.flatnonzero(points.values["b0_myelin"] == 5)[:: study.size(1, 23)]]
    for name in "ab":
        model = ScanModel(parse_scans(design_scans(name, as_designed=True)), search.cost.tissue)
        for shift in range(0, 36, 5):
            moved = replace(points, values=points.values | {"b0_myelin": np.full(len(points), float(shift))})
            variance = np.average(replace(search.cost, noise=NOISE).at(model, moved), weights=points.weights)
            rows.append({"design": name.upper(), "b0_myelin (Hz)": shift, "bound on sd(mwf)": math.sqrt(variance)})
    return rows


def _figure_3(study: Study) -> Rows:
    """Return PERK's RMSE of MWF, against myelin water's frequency shift."""
    published = preset_tables("stfr3-perk-whitaker")["model"]["priors"]
    priors = {name: published[name] for name in _TWO_POOLS}
    random = np.random.default_rng(3)
    shifts = np.arange(0, 36, 5.0)
    rows = []
    ranges = load_job({"scans": design_scans("a"), "model": {"tissue": "two-pool", "priors": priors}}).problem().free
    shape = (len(shifts), study.size(5000, 100))
    truth = {name: prior.quantile(random.random(shape)) for name, prior in ranges.items()}
    fields = {"b0": random.uniform(-30, 30, shape), "b1": random.uniform(0.8, 1.2, shape)}
    for title, name, trained in (("B, trained at 0 Hz", "b", {"b0_myelin": 0}), ("B", "b", {}), ("A", "a", {})):
        scans = design_scans(name)
        signals = clean_signal(scans, "two-pool", truth | fields | {"b0_myelin": shifts[:, None], "m0": 0.77})
        job = {"scans": scans, "model": {"tissue": "two-pool", "priors": priors | trained}, "estimator": study.perk()}
        mwf = study.fit(job, noisy(signals, NOISE), NOISE, **fields)["mwf"]
        for shift, estimates, true_mwf in zip(shifts, mwf, truth["mwf"], strict=True):
            rows.append({"design": title, "b0_myelin (Hz)": shift, "RMSE of mwf": rmse(estimates, true_mwf)})
    return rows


def mixtures(tissue: str) -> list[Mixture]:
    """Return the mixtures of "white" or "grey" matter, in the order of `_PUBLISHED`."""
    three = Mixture.of_three_pools(TISSUES[tissue])
    nine = three.split([0] * 3 + [1] * 3 + [2] * 3, [0.5, 0.25, 0.25] * 3, [1, 0.8, 1.2] * 3)
    four = three.with_third_water(_AXONAL_FRACTIONS[tissue], t1=3.0, t2=0.15)
    return [three, nine, four, replace(three, flow=0 * three.flow)]


def _by_nnls(study: Study, echoes: Array) -> Array:
    """Return the MWF of `echoes` (tissues, mixtures, voxels, echoes). Each mixture is an image with its own penalty."""
    job = preset_tables("mese-nnls")
    # His decay curves carry the recovery over TR and ours don't, so our amplitudes are smaller by that factor.
    recovered = 1 - math.exp(-_MESE_TR / _NNLS_T1)
    fractions = []
    for image in echoes.swapaxes(0, 1):
        rule = {"regularization": "fixed", "weight": math.sqrt(_PENALTY * image[..., 0].mean()) / recovered}
        fractions.append(study.fit(job | {"estimator": job["estimator"] | rule}, image, NOISE)["mwf"])
    return np.stack(fractions, axis=1)


def _estimates(study: Study) -> list[Array]:
    """Return the MWF (tissues, mixtures, voxels) by each of `_METHODS`."""
    stfr = preset_tables("stfr3-perk-whitaker")
    mese = [preset_tables("mese-perk")["scans"][0] | {"tr": _MESE_TR}]
    priors = stfr["model"]["priors"]
    random = np.random.default_rng(0)
    places, repeats = study.size((200, 40), (20, 4))
    b0 = random.uniform(-30, 30, places)
    b1 = random.uniform(0.8, 1.2, places)
    shape = (len(TISSUES), len(_PUBLISHED), places * repeats)
    fields = {name: np.broadcast_to(np.tile(values, repeats), shape) for name, values in (("b0", b0), ("b1", b1))}

    def images(scans: list[Tables]) -> Array:
        clean = []
        for name, tissue in TISSUES.items():
            clean.append([tissue["m0"] * mixture.signal(parse_scans(scans), b0, b1) for mixture in mixtures(name)])
        return noisy(np.tile(clean, (1, 1, repeats, 1)), NOISE)

    def by_perk(scans: list[Tables], signals: Array, tissue: str, priors: Tables, **known: Array) -> Array:
        model = {"tissue": tissue, "priors": priors}
        job = {"scans": scans, "model": model, "estimator": study.perk(), "output": {"maps": "mwf"}}
        return study.fit(job, signals, NOISE, **known)["mwf"]

    steady = images(stfr["scans"])
    echoes = images(mese)
    two_pools = {name: priors[name] for name in _TWO_POOLS}
    unknown_b1 = priors | {"b1": {"uniform": [0.8, 1.2]}}
    unknown_fields = unknown_b1 | {"b0": {"uniform": [-50, 50]}}
    return [
        by_perk(stfr["scans"], steady, "two-pool", two_pools, **fields),
        by_perk(stfr["scans"], steady, "three-pool-macro", priors, **fields),
        by_perk(stfr["scans"], steady, "three-pool-macro", unknown_fields),
        _by_nnls(study, echoes),
        by_perk(mese, echoes, "three-pool-macro", unknown_b1),
    ]


def _method_tables(study: Study) -> dict[str, Rows]:
    """Return a table for each mixture, with a row for each method and tissue."""
    estimates = _estimates(study)
    tables: dict[str, Rows] = {}
    for mixture, (title, published) in enumerate(_PUBLISHED.items()):
        tables[title] = []
        for method, by_tissue, published_errors in zip(_METHODS, estimates, published, strict=True):
            for tissue, mwf, published_error in zip(TISSUES, by_tissue[:, mixture], published_errors, strict=True):
                true_mwf = TISSUES[tissue]["mwf"]
                row = {
                    "method": method,
                    "tissue": tissue,
                    "true mwf": true_mwf,
                    "mean": mwf.mean(),
                    "sd": mwf.std(),
                    "RMSE": rmse(mwf, true_mwf),
                    "published RMSE": published_error,
                }
                tables[title].append(row)
    return tables


def run(study: Study) -> Results:
    """Return our versions of the paper's figures and tables, beside its own numbers."""
    bounds = _figure_2(study)
    errors = _figure_3(study)
    shift = "b0_myelin (Hz)"
    caption_2 = "Published: A is better from 5 to 35 Hz, and B at 0."
    caption_3 = "Published: the least RMSE is 0.045, and ignoring the shift in training is worst."
    charts = [
        Chart("Figure 2", caption_2, bounds, x=shift, y="bound on sd(mwf)", by="design", log="y"),
        Chart("Figure 3", caption_3, errors, x=shift, y="RMSE of mwf", by="design"),
    ]
    return Results({"Figure 2": bounds, "Figure 3": errors} | _method_tables(study), charts, _SETTINGS)
