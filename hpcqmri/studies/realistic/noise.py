"""Repeated noise on one voxel: NNLS's uncertainty and its rules, and the Rician likelihood."""

import numpy as np
from scipy.optimize import nnls

from hpcqmri.core.arrays import Array
from hpcqmri.report.study import Results, Rows
from hpcqmri.studies.study import Study, Tables, clean_signal, noisy, preset_tables, rmse

_POOLS = {"t1_myelin": 1.0, "t1_ie": 1.0, "t2_myelin": 0.02, "t2_ie": 0.08, "b0_myelin": 0.0}
_GOLDEN = (1 + 5**0.5) / 2


def _uncertainty(study: Study) -> Rows:
    tables = preset_tables("mese-nnls")
    rows = []
    for mwf, b1 in ((0.15, 0.9), (0.08, 0.75), (0.2, 1.0)):
        clean = clean_signal(tables["scans"], "two-pool", _POOLS | {"mwf": mwf, "b1": b1})
        repeated = np.tile(clean, (study.size(2000, 50), 1))
        row = {"mwf": mwf, "b1": b1}
        for snr in (100, 200, 500):
            noise = clean[0] / snr
            maps = study.fit(tables, noisy(repeated, noise), noise)
            row[f"SNR {snr}"] = np.median(maps["sd_mwf"]) / maps["mwf"].std()
        rows.append(row)
    return rows


def _by_golden_section(basis: Array, signal: Array) -> Array:
    """Return the spectrum at the corner that Cultrera and Callegaro's (2020) search finds, as DECAES's does."""
    lines = basis.shape[1]

    def solve(log_weight: float) -> tuple[complex, Array]:
        """Return a point of the L-curve, as log misfit + i log norm, and its spectrum."""
        penalised = np.vstack([basis, np.exp(log_weight) * np.eye(lines)])
        spectrum, _ = nnls(penalised, np.r_[signal, np.zeros(lines)])
        return complex(np.log(np.sum((basis @ spectrum - signal) ** 2)), np.log(spectrum @ spectrum)), spectrum

    def curvature(*log_weights: float) -> float:
        first, second, third = (solve(weight)[0] for weight in log_weights)
        lengths = abs(second - first) * abs(third - second) * abs(third - first)
        return ((second - first).conjugate() * (third - second)).imag / (lengths + 1e-300)

    low = -8.0
    high = 2.0
    while high - low > 0.05:
        inner = (high + _GOLDEN * low) / (1 + _GOLDEN)
        outer = low + high - inner
        upper = curvature(inner, outer, high)
        if upper < 0 or curvature(low, inner, outer) > upper:
            high = outer
        else:
            low = inner
    return solve((low + high) / 2)[1]


def _rules(study: Study) -> Rows:
    """Compare the rules on a family of tissues, with exact refocusing."""
    random = np.random.default_rng(0)
    count = study.size(600, 10)
    ranges = {"mwf": (0.0, 0.25), "t2_myelin": (0.015, 0.025), "t2_ie": (0.06, 0.11)}
    truth = {name: random.uniform(*ends, count) for name, ends in ranges.items()}
    tables: Tables = preset_tables("mese-nnls") | {"model": {"tissue": "spectrum", "priors": {"b1": 1}}}
    noise = 1 / 200
    signals = noisy(clean_signal(tables["scans"], "two-pool", _POOLS | truth), noise)
    estimates = {}
    for rule in ("none", "chi2", "gcv", "discrepancy", "lcurve"):
        job = tables | {"estimator": {"method": "nnls", "regularization": rule}}
        estimates[rule] = study.fit(job, signals, noise)["mwf"]
    lines = np.geomspace(0.015, 2, 40)
    basis = np.exp(-0.01 * np.arange(1, 33)[:, None] / lines)
    spectra = np.array([_by_golden_section(basis, signal / signal.max()) for signal in signals])
    estimates["lcurve by golden section"] = spectra[:, lines <= 0.04].sum(axis=1) / spectra.sum(axis=1)
    differ = np.abs(estimates["lcurve"] - estimates["lcurve by golden section"]) > 0.01
    rows = []
    for rule, mwf in estimates.items():
        row = {"rule": rule, "bias": np.mean(mwf - truth["mwf"]), "RMSE": rmse(mwf, truth["mwf"])}
        if "lcurve" in rule and differ.any():
            row["share that differs"] = differ.mean()
            row["RMSE there"] = rmse(mwf[differ], truth["mwf"][differ])
        rows.append(row)
    return rows


def _rician(study: Study) -> Rows:
    tables: Tables = preset_tables("mese-t2") | {"model": {"tissue": "single", "priors": {"b1": 1}}}
    clean = clean_signal(tables["scans"], "single", {"t1": 1.0, "t2": 0.08})
    signals = noisy(np.tile(clean, (study.size(4000, 50), 1)), 0.2)
    rows = []
    for likelihood in ("gaussian", "rician"):
        t2 = study.fit(tables | {"estimator": {"method": "lsq", "likelihood": likelihood}}, signals, 0.2)["t2"]
        rows.append(
            {
                "likelihood": likelihood,
                "bias of the mean (%)": 100 * (t2.mean() / 0.08 - 1),
                "of the median (%)": 100 * (np.median(t2) / 0.08 - 1),
            }
        )
    return rows


def run(study: Study) -> Results:
    """Return how NNLS and least squares behave over many draws of the noise."""
    return Results(
        {
            "Uncertainty of NNLS: its median over the spread of the estimates": _uncertainty(study),
            "Rules of NNLS: at an SNR of 200": _rules(study),
            "T2 of 80 ms: at an SNR of 5": _rician(study),
        }
    )
