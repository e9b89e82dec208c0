"""T1, M0 and MTsat with their uncertainties, voxel by voxel.

Each comes from a line through two points: the angle over the signal, against the angle squared over twice the TR. Its
intercept is 1/A, and its slope 1/(A R1).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.core.arrays import Array

ROWS = ("t1", "m0", "sd_t1", "sd_m0", "mtsat", "sd_mtsat")


class Contrasts(NamedTuple):
    """Two contrasts without the MT pulse, and perhaps a third with it. All arrays are contiguous float64."""

    angles: Array  # (contrasts,): nominal, in radians
    repetition_times: Array  # (contrasts,), s
    amplitudes: Array  # (contrasts, n), at an echo time of 0
    variances: Array  # (contrasts, n): of their logarithms, at a known decay rate
    centres: Array  # (contrasts, n): the echo times at which they don't depend on that rate
    rate_variance: Array  # (n,)


@helper
def _spread(scans: Contrasts, voxel: int, first: float, second: float, pulsed: float) -> float:
    """Return the standard deviation of something that has these slopes by the amplitudes' logarithms."""
    last = len(scans.angles) - 1
    variances = scans.variances
    centres = scans.centres
    independent = first**2 * variances[0, voxel] + second**2 * variances[1, voxel] + pulsed**2 * variances[last, voxel]
    shared = first * centres[0, voxel] + second * centres[1, voxel] + pulsed * centres[last, voxel]
    return math.sqrt(independent + shared**2 * scans.rate_variance[voxel])


@kernel
def solve_relaxation(scans: Contrasts, x: Array, y: Array, out: Array) -> None:
    """Fill the first four `ROWS` of `out`, from the two points of each voxel's line: `x` and `y` are (2, n)."""
    for voxel in range(out.shape[1]):
        x0 = x[0, voxel]
        x1 = x[1, voxel]
        first = y[0, voxel] / (x1 - x0)
        second = y[1, voxel] / (x1 - x0)
        intercept = first * x1 - second * x0
        m0 = 1 / intercept if intercept > 0 else np.nan
        t1 = (second - first) * m0
        out[0, voxel] = t1
        out[1, voxel] = m0
        out[2, voxel] = _spread(scans, voxel, first * (1 + t1 * x1) * m0, -second * (1 + t1 * x0) * m0, 0.0)
        out[3, voxel] = _spread(scans, voxel, -first * x1 * m0**2, second * x0 * m0**2, 0.0)


@kernel
def solve_saturation(scans: Contrasts, apparent_shares: Array, out: Array) -> None:
    """Fill the last two `ROWS` of `out`. MTsat is solved with nominal angles throughout, and then corrected for B1."""
    angles = scans.angles
    times = scans.repetition_times
    x0 = angles[0] ** 2 / (2 * times[0])
    x1 = angles[1] ** 2 / (2 * times[1])
    for voxel in range(out.shape[1]):
        first = angles[0] / scans.amplitudes[0, voxel] / (x1 - x0)
        second = angles[1] / scans.amplitudes[1, voxel] / (x1 - x0)
        pulsed = angles[2] / scans.amplitudes[2, voxel]
        slope = second - first
        excess = (pulsed - (first * x1 - second * x0)) / slope
        unit = times[2] / slope / apparent_shares[voxel]
        out[4, voxel] = (times[2] * excess - angles[2] ** 2 / 2) / apparent_shares[voxel]
        by_first = unit * first * (x1 - excess)
        by_second = unit * second * (excess - x0)
        out[5, voxel] = _spread(scans, voxel, by_first, by_second, -unit * pulsed)
