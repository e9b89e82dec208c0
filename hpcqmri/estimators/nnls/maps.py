"""The maps that summarise each voxel's T2 spectrum."""

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch, misfit, row_sums
from hpcqmri.estimators.nnls.search import Solutions
from hpcqmri.estimators.nnls.solver import Bases
from hpcqmri.estimators.nnls.spectra import KNOWN_B1, SpectrumSolver, fitted_signals
from hpcqmri.estimators.status import Status
from hpcqmri.physics.parameters import M0, Quantity

ESTIMATES = (
    Quantity("mwf", "fraction", "Myelin water fraction"),
    Quantity("t2_myelin", "s", "Geometric mean T2 of myelin water"),
    Quantity("t2_ie", "s", "Geometric mean T2 of intra/extracellular water"),
    M0,
)
EXTRAS = (
    Quantity("f_ie", "fraction", "Intra/extracellular water fraction"),
    Quantity("f_long", "fraction", "Fraction beyond ie_cutoff"),
    Quantity("t2_mean", "s", "Geometric mean T2 of the spectrum"),
    Quantity("t2_width", "ratio", "Standard deviation of ln T2 in the spectrum"),
    Quantity("weight", "ratio", "Weight of the penalty"),
    Quantity("chi2_factor", "ratio", "Factor by which the penalty raised the squared misfit"),
    Quantity("snr", "ratio", "Largest echo over the misfit"),
)


def fit_maps(solver: SpectrumSolver, bases: Bases, weights: Array | None, batch: Batch) -> Arrays:
    """Return the results (n,) of a batch. If there are `weights` (echoes,), its signals and the bases carry them."""
    solved = solver.solve(bases, batch)
    misfits = solved.misfits
    if weights is not None:  # the solver's misfit is the weighted one
        misfits = misfit(batch.signals / weights, fitted_signals(bases, solved) / weights)
    amplitudes, log_t2_sums = solved.peaks  # each (peaks, n)
    with np.errstate(invalid="ignore"):
        mean_log_t2 = log_t2_sums / amplitudes  # NaN for an empty peak
    m0 = amplitudes[0] + amplitudes[1] + amplitudes[2]
    failed = ~(m0 > 0)
    m0[failed] = np.nan
    status = np.where(failed, Status.NOT_CONVERGED, Status.FITTED)
    maps = {
        "mwf": amplitudes[0] / m0,
        "t2_myelin": np.exp(mean_log_t2[0]),
        "t2_ie": np.exp(mean_log_t2[1]),
        "m0": m0,
        "sd_mwf": np.where(failed, np.nan, solved.spreads * batch.noise.min() * batch.noise_shares),
    }
    if solver.options.extras:
        maps |= _extras(solved, solver.lines.log_t2, m0)
        maps["snr"] = batch.signals.max(axis=1) / misfits
    if solver.searches_b1:
        maps["b1"] = solver.b1_grid[solved.angles]
        status[(solved.angles == 0) & ~failed] = Status.AT_BOUND
    elif "b1" in batch.known and len(solver.b1_grid) > 1:
        beyond = (batch.known["b1"] < KNOWN_B1[0]) | (batch.known["b1"] > KNOWN_B1[1])
        status[beyond] = Status.BAD_KNOWN_MAP
        solved.spectra[beyond] = np.nan
        misfits[beyond] = np.nan
        maps = {name: np.where(beyond, np.nan, values) for name, values in maps.items()}
    if solver.options.spectrum:
        maps |= {f"spectrum_{line}": values for line, values in enumerate(solved.spectra.T)}
    return maps | {"rmse": misfits, "status": status}


def _extras(solved: Solutions, log_t2: Array, m0: Array) -> Arrays:
    amplitudes = solved.peaks[0]
    shares = solved.spectra / m0[:, None]
    mean_log_t2 = row_sums(shares * log_t2)
    return {
        "f_ie": amplitudes[1] / m0,
        "f_long": amplitudes[2] / m0,
        "t2_mean": np.exp(mean_log_t2),
        "t2_width": np.sqrt(row_sums(shares * (log_t2 - mean_log_t2[:, None]) ** 2)),
        "weight": solved.weights,
        "chi2_factor": solved.factors,
    }
