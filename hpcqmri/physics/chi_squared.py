"""Quantiles of the chi-squared distribution. Importing scipy.special for them would be a twentieth of a light job."""

import functools
import math
from statistics import NormalDist

import numpy as np

_NEWTON_STEPS = 6


@functools.lru_cache(maxsize=1024)
def exceeded_by(share: float, freedom: float) -> float:
    """Return the value that this share of the distribution exceeds. It holds for shares from 1e-6 to 0.9."""
    # From the approximation of Wilson and Hilferty (PNAS 1931;17:684), by the series of the incomplete gamma function.
    variance = 2 / (9 * freedom)
    shape = freedom / 2
    half = shape * (1 - variance - NormalDist().inv_cdf(share) * math.sqrt(variance)) ** 3
    for _ in range(_NEWTON_STEPS):
        density = math.exp((shape - 1) * math.log(half) - half - math.lgamma(shape))
        terms = np.cumprod(half / (shape + np.arange(100 + 20 * math.sqrt(half))))
        above = 1 - density * float(terms.sum())
        half += math.log(above / share) * above / density
    return 2 * half
