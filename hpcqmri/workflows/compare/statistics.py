"""Measures of agreement. One that the values don't define is None."""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array

FEWEST_PAIRS = 3
_REACH = 1.96  # of the 95% limits of agreement, in standard deviations


class Agreement(NamedTuple):
    """How two maps agree across voxels. Differences are A less B, in the maps' unit."""

    voxels: int
    mean_a: float | None = None
    mean_b: float | None = None
    bias: float | None = None
    sd: float | None = None
    rmse: float | None = None
    lower_limit: float | None = None
    upper_limit: float | None = None
    correlation: float | None = None
    concordance: float | None = None


class Correlation(NamedTuple):
    """An intraclass correlation, with its 95% interval."""

    icc: float | None = None
    lower: float | None = None
    upper: float | None = None


class Repeatability(NamedTuple):
    """How a region's mean repeats across subjects. Differences are the second session less the first."""

    subjects: int
    bias: float | None = None
    lower_limit: float | None = None
    upper_limit: float | None = None
    cov: float | None = None
    icc: float | None = None
    icc_lower: float | None = None
    icc_upper: float | None = None


def agreement(first: Array, second: Array) -> Agreement:
    """Return Bland and Altman's limits of `first` less `second`, both (voxels,), and Lin's concordance."""
    if not len(first):
        return Agreement(0)
    first = first.astype(float)
    second = second.astype(float)
    difference = first - second
    bias = float(difference.mean())
    sd = float(difference.std())
    covariance = float(np.mean((first - first.mean()) * (second - second.mean())))
    correlation = concordance = None
    if np.ptp(first) > 0 and np.ptp(second) > 0:
        correlation = covariance / float(first.std() * second.std())
        concordance = 2 * covariance / float(first.var() + second.var() + bias**2)
    return Agreement(
        voxels=len(first),
        mean_a=float(first.mean()),
        mean_b=float(second.mean()),
        bias=bias,
        sd=sd,
        rmse=float(np.hypot(bias, sd)),
        lower_limit=bias - _REACH * sd,
        upper_limit=bias + _REACH * sd,
        correlation=correlation,
        concordance=concordance,
    )


def _defined(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def intraclass_correlation(values: Array) -> Correlation:
    """Return ICC(A,1) of values (subjects, sessions), with its 95% interval (McGraw and Wong 1996)."""
    from scipy.special import fdtri

    if not np.ptp(values):
        return Correlation()
    if not np.ptp(values, axis=1).any():
        return Correlation(1.0, 1.0, 1.0)
    n, k = values.shape
    centred = values - values.mean()
    of_subjects = centred.mean(axis=1)
    of_sessions = centred.mean(axis=0)
    # The mean squares of a two-way analysis of variance.
    subjects = k * np.sum(of_subjects**2) / (n - 1)
    sessions = n * np.sum(of_sessions**2) / (k - 1)
    error = np.sum((centred - of_subjects[:, None] - of_sessions) ** 2) / ((n - 1) * (k - 1))
    icc = (subjects - error) / (subjects + (k - 1) * error + k * (sessions - error) / n)

    # Satterthwaite's degrees of freedom. The paper's two weights are multiplied by n (1 - icc), which cancels.
    from_sessions = k * icc * sessions
    from_error = (n * (1 - icc) + k * icc * (n - 1)) * error
    within = k * sessions + (k * n - k - n) * error
    with np.errstate(all="ignore"):  # subjects that don't differ leave no degrees of freedom
        spread = from_sessions**2 / (k - 1) + from_error**2 / ((n - 1) * (k - 1))
        freedom = (from_sessions + from_error) ** 2 / spread
        f_lower = fdtri(n - 1, freedom, 0.975)
        f_upper = fdtri(freedom, n - 1, 0.975)
        lower = n * (subjects - f_lower * error) / (f_lower * within + n * subjects)
        upper = n * (f_upper * subjects - error) / (within + n * f_upper * subjects)
    return Correlation(_defined(icc), _defined(lower), _defined(upper))


def repeatability(values: Array) -> Repeatability:
    """Return how well a second session repeats a first, from values (subjects, 2). `cov` is a fraction."""
    if len(values) < FEWEST_PAIRS:
        return Repeatability(len(values))
    difference = values[:, 1] - values[:, 0]
    bias = float(difference.mean())
    reach = _REACH * float(difference.std(ddof=1))
    within_sd = math.sqrt(np.mean(difference**2) / 2)
    grand_mean = float(values.mean())
    cov = within_sd / grand_mean if grand_mean else None
    return Repeatability(len(values), bias, bias - reach, bias + reach, cov, *intraclass_correlation(values))
