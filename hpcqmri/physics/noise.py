"""Noise in magnitude images. `sd` is that of the real part, and of the imaginary part."""

import numpy as np
from scipy.special import chdtri, i0e, i1e

from hpcqmri.core.arrays import Array

_MAD_TO_SD = 1.4826
_AIR_QUANTILES = np.array([0.1, 0.5, 0.9])
_FEWEST_AIR_VOXELS = 500


def complex_image(signal: Array, sd: float, random: np.random.Generator) -> Array:
    """Return signed signals (n,) as complex values, with a receiver's phase and with Gaussian noise in both parts."""
    noise = random.standard_normal(2 * len(signal), np.float32).view(np.complex64)
    return signal * np.complex64(np.exp(0.7j)) + np.float32(sd) * noise


def rician(signal: Array, sd: Array | float, random: np.random.Generator) -> Array:
    """Return noisy magnitudes |S + sd (a + ib)| in the shape of the signal S, for standard normal a and b."""
    real = signal + sd * random.standard_normal(signal.shape)
    imaginary = sd * random.standard_normal(signal.shape)
    return np.hypot(real, imaginary)


def rician_mean(signal: Array) -> Array:
    """Return the mean of the noisy magnitudes of a signal S. Both are in units of the noise.

    With q = S² / 4, it is sqrt(π / 2) exp(-q) ((1 + 2q) I₀(q) + 2q I₁(q)).
    """
    quarter = signal**2 / 4
    return np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))


def from_residuals(residuals: Array, fitted: Array, unknowns: Array) -> float:
    """Estimate the noise from (n, volumes) residuals of fits that each spent some `unknowns`.

    Each voxel's sum of squares is divided by the median of χ² at its degrees of freedom. The median over the voxels
    then resists those that fit badly.
    """
    bright = np.ones(residuals.shape, bool)
    sd = 0.0
    for _ in range(2):
        freedom = bright.sum(axis=1) - unknowns
        spare = freedom >= 1
        if spare.mean() < 0.5 and sd:
            break
        squares = (residuals**2 * bright).sum(axis=1)
        distinct, places = np.unique(freedom[spare], return_inverse=True)
        medians = chdtri(distinct, 0.5)
        sd = float(np.sqrt(np.median(squares[spare] / medians[places])))
        bright = np.abs(fitted) > 2 * sd  # at the noise floor a magnitude has another mean and spread
    return sd


def without_pattern(residuals: Array, fitted: Array) -> Array:
    """Return the residuals (n, volumes) less their part that follows the fitted signals, as a wrong model's does."""
    directions, strengths, _ = np.linalg.svd(fitted, full_matrices=False)
    rank = (strengths > 1e-3 * strengths[0]).sum()
    directions = directions[:, : min(rank, len(fitted) // 20)]
    return residuals - directions @ (directions.T @ residuals)


def _median_if_consistent(estimates: Array) -> float | None:
    """Return the middle one of the estimates from the `_AIR_QUANTILES`. They agree only if the air is pure noise."""
    median = estimates[1]
    if np.ptp(estimates) < 0.15 * median:
        return float(median)
    return None


def from_background(values: Array) -> float | None:
    """Estimate the noise from magnitudes in air, whose quantile p is sd × sqrt(-2 ln(1 - p)).

    None unless the values are Rayleigh: filtered, zeroed or multi-coil backgrounds would mislead.
    """
    values = values[np.isfinite(values)]
    if values.size < _FEWEST_AIR_VOXELS or np.mean(values > 0) < 0.95:
        return None
    estimates = np.quantile(values, _AIR_QUANTILES) / np.sqrt(-2 * np.log1p(-_AIR_QUANTILES))
    return _median_if_consistent(estimates)


def from_signed_pairs(values: Array) -> float | None:
    """Estimate the noise from air (n, volumes) in two signed read-outs, whose norm has four degrees of freedom.

    None unless the norms are distributed so.
    """
    norms = np.linalg.norm(values[:, :2], axis=1)
    if np.count_nonzero(norms > 0) < max(_FEWEST_AIR_VOXELS, 0.95 * len(norms)):
        return None
    estimates = np.nanquantile(norms, _AIR_QUANTILES) / np.sqrt(chdtri(4, 1 - _AIR_QUANTILES))
    return _median_if_consistent(estimates)


def from_tissue(runs: Array) -> float:
    """Estimate the noise from `runs` (n, 3, volumes) of three neighbouring voxels. Never zero.

    Second differences remove smooth anatomy, and what remains of it spans few directions across the volumes.
    """
    level = np.median(np.abs(runs[:, 1]), axis=0)
    rough = (runs[:, 0] - 2 * runs[:, 1] + runs[:, 2]) / np.sqrt(6)
    sd = _weakest_spread(rough)
    # Volumes at the noise floor vary less than `sd`, which would bias the estimate low.
    bright = level > 4 * sd
    if bright.sum() >= 2:
        sd = _weakest_spread(rough[:, bright])
    return max(sd, 1e-6 * float(level.max()), 1e-300)


def _weakest_spread(rough: Array) -> float:
    """Return the spread of (n, volumes) values, along the third of the directions in which they vary least."""
    if len(rough) >= 10 * rough.shape[1]:
        # The directions come from other voxels than the spread, or they would follow the noise.
        _, directions = np.linalg.eigh(rough[::2].T @ rough[::2])
        weakest = directions[:, : max(1, rough.shape[1] // 3)]
        rough = rough[1::2] @ weakest
    return _MAD_TO_SD * float(np.median(np.abs(rough)))
