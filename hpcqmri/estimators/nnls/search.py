"""The searches around the solver: for the refocusing angle, and for the weight of the penalty."""

import math

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.compiled.jit import helper, int64, kernel
from hpcqmri.estimators.nnls.solver import Bases, Scratch, combine, dot, forward_solve, project, refine, solve

NONE, FIXED, CHI2, GCV, LCURVE = range(5)
RULES = {"none": NONE, "fixed": FIXED, "chi2": CHI2, "gcv": GCV, "lcurve": LCURVE}
_LOWEST, _HIGHEST = -9.0, 1.0  # the natural logarithms of the weights that gcv and lcurve search between
_CHI2_TOLERANCE = 4e-3  # of the rise in misfit, which is about 0.1% in the weight
_CURVE_POINTS = 51
_CHORD = 0.15  # on the L-curve; closer points measure the kinks where a line enters, not the corner


@helper
def _next_angle(bases: Bases, angle: int, work: Scratch, size: int) -> float:
    """Gauss-Newton in the squared distance from the last angle, 180°, about which the misfit is symmetric."""
    last = len(bases.gram) - 1
    below, above = max(angle - 1, 0), min(angle + 1, last)
    work.derivative[:] = 0.0
    combine(work.derivative, work.derivative, bases.by_line, below, work, size, 1.0)
    combine(work.derivative, work.derivative, bases.by_line, above, work, size, -1.0)
    for i in range(size):
        work.trial[i] = dot(bases.by_line[angle, work.support[i]], work.derivative, work.spare)
    curvature = dot(work.derivative, work.derivative, work.spare) - forward_solve(work.cholesky, work.trial, size)
    step = dot(work.residual, work.derivative, work.spare) / max(curvature, 1e-300)
    squared_distance = (last - angle) ** 2 + step * ((last - below) ** 2 - (last - above) ** 2)
    return last - math.sqrt(min(max(squared_distance, 0.0), last**2))


@helper
def _best_angle(bases: Bases, work: Scratch) -> tuple[int, int, float]:
    low, high = 0, len(bases.gram) - 1
    angle, size = high * 3 // 4, int64(0)
    best, least = angle, np.inf
    while True:
        project(bases, angle, work)
        size, misfit = solve(bases, angle, 0.0, work, size)
        if size < 0:
            return angle, size, misfit
        if misfit < least:
            best, least = angle, misfit
        wanted = round(_next_angle(bases, angle, work, size))
        if wanted > angle:
            low = angle + 1
        else:
            high = angle - 1
        if wanted == angle or low > high:
            break
        angle = wanted if low <= wanted <= high else (low + high) // 2
    if best != angle:
        project(bases, best, work)
        size, least = solve(bases, best, 0.0, work, size)
    return best, size, least


@helper
def _growth(work: Scratch, size: int) -> float:
    """xᵀ(G + penalty)⁻¹x: the misfit rises with the penalty at twice the penalty times this."""
    for i in range(size):
        work.trial[i] = work.amplitudes[i]
    return forward_solve(work.cholesky, work.trial, size)


@helper
def _chi2_penalty(
    bases: Bases, angle: int, factor: float, work: Scratch, size: int, least: float
) -> tuple[float, int, float]:
    """Newton's method on the logarithms of the penalty and of the rise in misfit, kept inside a bracket."""
    wanted = (factor - 1) * least
    if not wanted > 1e-26 or size == 0:
        return 0.0, size, least
    low, high = 0.0, np.inf
    penalty, misfit = 2 * math.sqrt(wanted / _growth(work, size)), least
    for attempt in range(100):
        size, misfit = solve(bases, angle, penalty, work, size)
        rise = misfit - least
        if size < 0 or abs(rise - wanted) < _CHI2_TOLERANCE * wanted or high < low * (1 + 1e-6) or penalty > 1e6:
            break
        if rise > wanted:
            high = penalty
        else:
            low = penalty
        order = min(max(2 * penalty * penalty * _growth(work, size) / max(rise, 1e-300), 0.5), 2.0)
        penalty *= min(wanted / max(rise, 1e-300), 100.0) ** (1 / order)
        if not low < penalty < high or (attempt > 6 and low > 0 and high < np.inf):  # Newton can cycle at a kink
            penalty = math.sqrt(low * high)
    return penalty, size, misfit


@helper
def _gcv(bases: Bases, angle: int, log_weight: float, work: Scratch, size: int) -> tuple[int, float]:
    penalty = math.exp(2 * log_weight)
    size, misfit = solve(bases, angle, penalty, work, size)
    freedom = float(bases.by_echo.shape[1])
    for eigenvalue in bases.eigenvalues[angle]:
        freedom -= eigenvalue / (eigenvalue + penalty)
    return size, misfit / max(freedom, 1e-9) ** 2


@helper
def _gcv_penalty(bases: Bases, angle: int, work: Scratch, size: int) -> tuple[float, int]:
    """A coarse scan, as the criterion has several minima; then halving steps around the best."""
    best, least, step = _LOWEST, np.inf, 0.5
    for i in range(int((_HIGHEST - _LOWEST) / step) + 1):
        size, score = _gcv(bases, angle, _LOWEST + i * step, work, size)
        if score < least:
            best, least = _LOWEST + i * step, score
    while step > 0.005:
        step /= 2
        for log_weight in (best - step, best + step):
            size, score = _gcv(bases, angle, log_weight, work, size)
            if score < least:
                best, least = log_weight, score
    return math.exp(2 * best), size


@helper
def _corner_penalty(bases: Bases, angle: int, work: Scratch, size: int, curve: Array) -> tuple[float, int]:
    """The point of greatest curvature of log |x|² against log misfit, by circles through three points."""
    step = (_HIGHEST - _LOWEST) / (_CURVE_POINTS - 1)
    for i in range(_CURVE_POINTS):
        size, misfit = solve(bases, angle, math.exp(2 * (_LOWEST + i * step)), work, size)
        energy = 1e-300
        for j in range(size):
            energy += work.amplitudes[j] ** 2
        curve[i] = complex(math.log(misfit + 1e-300), math.log(energy))
    best, sharpest = 0, 0.0
    for i in range(1, _CURVE_POINTS - 1):
        before, after = i - 1, i + 1
        while before > 0 and abs(curve[before] - curve[i]) < _CHORD:
            before -= 1
        while after < _CURVE_POINTS - 1 and abs(curve[after] - curve[i]) < _CHORD:
            after += 1
        arriving, leaving = curve[i] - curve[before], curve[after] - curve[i]
        lengths = max(abs(arriving), _CHORD) * abs(leaving) * abs(arriving + leaving)
        curvature = 2 * (arriving.conjugate() * leaving).imag / (lengths + 1e-300)
        if curvature > sharpest:
            best, sharpest = i, curvature
    return math.exp(2 * (_LOWEST + best * step)), size


@kernel
def fit_spectra(
    signals: Array,
    angles: Array,
    bases: Bases,
    rule: int,
    setting: float,
    work: Scratch,
    spectra: Array,
    misfits: Array,
    weights: Array,
) -> None:
    """A negative entry of `angles` is searched for, and replaced. A voxel that fails gets a NaN misfit."""
    curve = np.empty(_CURVE_POINTS, np.complex128)
    echoes = signals.shape[1]
    for voxel in range(len(signals)):
        scale = 0.0
        for echo in range(echoes):
            scale = max(scale, abs(signals[voxel, echo]))
        work.signal[:] = 0.0
        for echo in range(echoes):
            work.signal[echo] = signals[voxel, echo] / scale
        angle, penalty = angles[voxel], setting * setting if rule == FIXED else 0.0
        if angle < 0:
            angle, size, misfit = _best_angle(bases, work)
        else:
            project(bases, angle, work)
            size, misfit = solve(bases, angle, 0.0, work, int64(0))
        if rule == CHI2 and size >= 0:
            penalty, size, misfit = _chi2_penalty(bases, angle, setting, work, size, misfit)
        elif rule != NONE:
            if rule == GCV:
                penalty, size = _gcv_penalty(bases, angle, work, size)
            elif rule == LCURVE:
                penalty, size = _corner_penalty(bases, angle, work, size, curve)
            size, misfit = solve(bases, angle, penalty, work, size)
        refine(bases, angle, penalty, work, size)
        spectra[voxel] = 0.0
        for i in range(size):
            spectra[voxel, work.support[i]] = work.amplitudes[i] * scale
        angles[voxel], misfits[voxel], weights[voxel] = angle, math.sqrt(misfit / echoes) * scale, math.sqrt(penalty)


@kernel
def summarise_spectra(spectra: Array, log_t2: Array, ends: Array, totals: Array, log_means: Array) -> None:
    """The amplitude of each peak, whose lines end at `ends`, and its mean log T2: NaN if it is empty."""
    for voxel in range(len(spectra)):
        for peak in range(len(ends)):
            total = weighted = 0.0
            for line in range(ends[peak - 1] if peak else 0, ends[peak]):
                total += spectra[voxel, line]
                weighted += spectra[voxel, line] * log_t2[line]
            totals[peak, voxel], log_means[peak, voxel] = total, weighted / total
