"""The searches around the solver: for the refocusing angle, and for the weight of the penalty.

Each is a step that proposes the next problem from the last solution. So the solver is called from one place, and
compiled once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, int64, vector_kernel
from hpcqmri.core.arrays import Array
from hpcqmri.estimators.nnls.solver import (
    Bases,
    Scratch,
    back_solve,
    combine,
    dot,
    extend_factor,
    first_support,
    forward_solve,
    project,
    refine,
    solve,
    widen,
)

NONE, FIXED, CHI2, DISCREPANCY, GCV, LCURVE = range(6)
RULES = {"none": NONE, "fixed": FIXED, "chi2": CHI2, "discrepancy": DISCREPANCY, "gcv": GCV, "lcurve": LCURVE}
_LOWEST, _HIGHEST = -9.0, 1.0  # the natural logarithms of the weights that gcv and lcurve search between
_CHI2_TOLERANCE = 1.5e-2  # of the rise in misfit, which is about 0.5% in the weight
_FIRST_RISE = 0.1  # a penalty raises the misfit by about this share of its cost to the unpenalised spectrum
_GCV_STEP = 0.5
_GCV_START = -3.0  # any point of the scan gives the same result; one near the minimum spares most of the others
_GCV_PAST = 1.05  # of the least score; one that rises beyond it is that of a spectrum that no longer fits
_GCV_SECANTS = 4
_GCV_TOLERANCE = 0.03  # a secant step this short leaves an error that is far shorter
_CURVE_STEP = 0.2
_CURVE_STRIDE = 2  # points from one solution to the next
_CURVE_POINTS = round((_HIGHEST - _LOWEST) / _CURVE_STEP) + 1
_CURVE_REACH = 0.6  # in the logarithm of the misfit; a corner beyond it would be that of a spectrum that no longer fits
_CHORD = 0.15  # on the L-curve; closer points measure the kinks where a line enters, not the corner
_RECTIFIED = math.sqrt(0.5 - 1 / math.tau)  # the standard deviation of a unit Gaussian that is cut off at zero
_DONE = -1.0
_WALK = np.dtype(
    [(name, np.float64) for name in ("low", "high", "best", "least", "place", "slope", "step", "count")], align=True
)
Walk = Any  # a record of `_WALK`, whose fields a kernel reads as attributes


class Solutions(NamedTuple):
    """The fitted spectra of n voxels. The arrays without a stated shape are (n,)."""

    spectra: Array  # (n, lines)
    angles: Array  # a negative entry is searched for, and replaced
    misfits: Array  # root mean square; NaN where the solver failed
    weights: Array
    factors: Array  # by which the penalty raised the squared misfit
    spreads: Array  # of the first peak's share, for a noise of 1
    peaks: Array  # (2, peaks, n), zeros: each peak's amplitude, and that times its mean log T2


class Lines(NamedTuple):
    """The lines of the spectrum, by rising T2."""

    log_t2: Array
    peak: Array  # the number of each one's
    in_first_peak: int  # how many are myelin water's


def make_walk() -> Array:
    """Return a record of where a search stands."""
    return np.zeros(1, _WALK)


def make_curve() -> Array:
    """Return room for the L-curve's two coordinates, and for their slopes."""
    return np.empty((4, _CURVE_POINTS + _CURVE_STRIDE))


@helper
def _next_angle(bases: Bases, angle: int, work: Scratch, size: int) -> float:
    """Choose the next angle by Gauss-Newton in the squared distance from the last angle, 180°, about which the misfit
    is symmetric.
    """
    last = len(bases.gram) - 1
    below = max(angle - 1, 0)
    above = min(angle + 1, last)
    for echo in range(len(work.derivative)):
        work.derivative[echo] = 0.0
    combine(work.derivative, work.derivative, bases.by_line, below, work, size, 1.0)
    combine(work.derivative, work.derivative, bases.by_line, above, work, size, -1.0)
    for i in range(size):
        work.trial[i] = dot(bases.by_line[angle, work.support[i]], work.derivative)
    curvature = dot(work.derivative, work.derivative) - forward_solve(work, size)
    step = dot(work.residual, work.derivative) / max(curvature, 1e-300)
    squared_distance = (last - angle) * (last - angle) + step * (above - below) * (2 * last - above - below)
    return last - math.sqrt(min(max(squared_distance, 0.0), last * last))


@helper
def _angle_step(bases: Bases, angle: int, work: Scratch, size: int, misfit: float, walk: Walk) -> tuple[int, bool]:
    """Return the next angle, and whether the search goes on. It stays inside a bracket.

    The last angle, 180°, is solved first. The misfit is symmetric about it, so it often has a minimum of its own there,
    which a search from below would stop short of.
    """
    last = len(bases.gram) - 1
    if walk.least == np.inf:
        walk.best = last
        walk.least = misfit
        return last * 3 // 4, last > 0
    if misfit < walk.least:
        walk.best = angle
        walk.least = misfit
    wanted = math.floor(_next_angle(bases, angle, work, size) + 0.5)
    if wanted > angle:
        walk.low = angle + 1
    else:
        walk.high = angle - 1
    if wanted == angle or walk.low > walk.high:
        return int(walk.best), False
    if walk.low <= wanted <= walk.high:
        return int(wanted), True
    return int((walk.low + walk.high) / 2), True


@helper
def _energy(work: Scratch, size: int) -> float:
    """Return |x|², the sum of the squared amplitudes."""
    energy = 1e-300
    for i in range(size):
        energy += work.amplitudes[i] * work.amplitudes[i]
    return energy


@helper
def _growth(work: Scratch, size: int) -> float:
    """Return xᵀ(G + penalty)⁻¹x: the misfit rises with the penalty at twice the penalty times this."""
    for i in range(size):
        work.trial[i] = work.amplitudes[i]
    return forward_solve(work, size)


@helper
def _misfit_step(penalty: float, rise: float, wanted: float, work: Scratch, size: int, walk: Walk) -> float:
    """Take a Newton step on the logarithms of the penalty and of the rise in misfit, kept inside a bracket."""
    if not wanted > 1e-26 or size == 0 or walk.count > 100 or penalty > 1e6:
        return _DONE
    if walk.count == 0:
        walk.low = 0.0
        walk.high = np.inf
        return wanted / (_FIRST_RISE * _energy(work, size))
    if abs(rise - wanted) < _CHI2_TOLERANCE * wanted or walk.high < walk.low * (1 + 1e-6):
        return _DONE
    if rise > wanted:
        walk.high = penalty
    else:
        walk.low = penalty
    rise = max(rise, 1e-300)
    order = min(max(2 * penalty * penalty * _growth(work, size) / rise, 0.5), 2.0)
    penalty *= math.exp(math.log(min(wanted / rise, 100.0)) / order)
    cycles = walk.count > 7 and walk.low > 0 and walk.high < np.inf  # as Newton can at a kink
    if walk.low < penalty < walk.high and not cycles:
        return penalty
    return math.sqrt(walk.low * walk.high)


@helper
def _freedom(eigenvalues: Array, echoes: int, penalty: float) -> tuple[float, float]:
    """Return the echoes less the trace of the influence matrix, and its slope in the logarithm of the weight."""
    freedom = float(echoes)
    slope = 0.0
    for line in range(len(eigenvalues)):
        share = eigenvalues[line] / (eigenvalues[line] + penalty)
        freedom -= share
        slope += 2 * share * (1 - share)
    return max(freedom, 1e-9), slope


@helper
def _gcv_step(
    eigenvalues: Array, echoes: int, penalty: float, misfit: float, rise: float, least_misfit: float, walk: Walk
) -> tuple[float, bool]:
    """Take a step toward GCV's minimum: a coarse scan, as there are several, and then secant steps on the slope.

    `rise` is the misfit's slope in the logarithm of the weight. Return that logarithm for the next problem, which is
    also kept as `place`, and whether it is the last.
    """
    if walk.count == 0:
        walk.place = _GCV_START
        walk.step = _GCV_STEP
        walk.least = np.inf
        return _GCV_START, False
    freedom, freedom_slope = _freedom(eigenvalues, echoes, penalty)
    score = misfit / (freedom * freedom)
    slope = rise / (misfit + 1e-300) - 2 * freedom_slope / freedom
    rival_place = walk.place  # the worse of this point and the best so far; the secant runs through both
    rival_slope = slope
    if score < walk.least:
        rival_place = walk.best
        rival_slope = walk.slope
        walk.best = walk.place
        walk.least = score
        walk.slope = slope
    if abs(walk.step) == _GCV_STEP:
        # Up from the start, and then down. The misfit only rises with the weight, so most weights need no solution.
        while walk.place > _LOWEST:
            if walk.step > 0 and (walk.place == _HIGHEST or (slope > 0 and score > _GCV_PAST * walk.least)):
                walk.place = _GCV_START
                walk.step = -_GCV_STEP
            walk.place += walk.step
            freedom = _freedom(eigenvalues, echoes, math.exp(2 * walk.place))[0]
            if (misfit if walk.step > 0 else least_misfit) < walk.least * freedom * freedom:
                return walk.place, False
        walk.step = 0.0
        walk.place = walk.best - math.copysign(_GCV_STEP / 2, walk.slope)
        return walk.place, False
    walk.step += 1
    bend = (walk.slope - rival_slope) / (walk.best - rival_place)
    reach = _GCV_STEP / 2
    move = abs(walk.slope) / bend if bend > 0 else reach
    if (rival_place - walk.best) * walk.slope < 0:  # the minimum lies between the two
        reach = 0.75 * abs(rival_place - walk.best)
    walk.place = walk.best - math.copysign(min(move, reach), walk.slope)
    return walk.place, walk.step == _GCV_SECANTS or move < _GCV_TOLERANCE


@helper
def _within_a_chord(across: Array, up: Array, first: int, second: int) -> bool:
    x = across[first] - across[second]
    y = up[first] - up[second]
    return x * x + y * y < _CHORD * _CHORD


@helper
def _corner(across: Array, up: Array, count: int) -> int:
    """Return the point of greatest curvature, by circles through three points."""
    best = 0
    sharpest = 0.0
    before = after = int64(0)
    for i in range(1, count - 1):
        # The curve never turns back, so both neighbours only move on.
        while before < i - 1 and not _within_a_chord(across, up, before + 1, i):
            before += 1
        while after <= i or (after < count - 1 and _within_a_chord(across, up, after, i)):
            after += 1
        x0 = across[i] - across[before]
        y0 = up[i] - up[before]
        x1 = across[after] - across[i]
        y1 = up[after] - up[i]
        squares = (
            max(x0 * x0 + y0 * y0, _CHORD * _CHORD)
            * (x1 * x1 + y1 * y1)
            * ((x0 + x1) * (x0 + x1) + (y0 + y1) * (y0 + y1))
        )
        curvature = (x0 * y1 - y0 * x1) / math.sqrt(squares + 1e-300)
        if curvature > sharpest:
            best = i
            sharpest = curvature
    return best


@helper
def _curve_step(
    misfit: float, rise: float, penalty: float, energy: float, walk: Walk, curve: Array
) -> tuple[float, bool]:
    """Take a step along the curve of log |x|² against log misfit. It returns what `_gcv_step` does.

    Between two solutions the curve is the cubic that has their values and slopes.
    """
    if walk.count == 0:
        return _LOWEST, False
    end = (int(walk.count) - 1) * _CURVE_STRIDE
    start = end - _CURVE_STRIDE
    curve[0, end] = math.log(misfit + 1e-300)
    curve[1, end] = math.log(energy)
    curve[2, end] = rise / (misfit + 1e-300)
    curve[3, end] = -rise / (penalty * energy)
    for point in range(max(start + 1, 1), end + 1):
        t = (point - start) / _CURVE_STRIDE
        for axis in range(2):
            chord = curve[axis, end] - curve[axis, start]
            leaving = curve[axis + 2, start] * _CURVE_STRIDE * _CURVE_STEP - chord
            arriving = curve[axis + 2, end] * _CURVE_STRIDE * _CURVE_STEP - chord
            curve[axis, point] = curve[axis, start] + t * (chord + (1 - t) * ((1 - t) * leaving - t * arriving))
        if point == _CURVE_POINTS - 1 or curve[0, point] > curve[0, 0] + _CURVE_REACH:
            return _LOWEST + _corner(curve[0], curve[1], point + 1) * _CURVE_STEP, True
    return _LOWEST + (end + _CURVE_STRIDE) * _CURVE_STEP, False


@helper
def _spread(bases: Bases, angle: int, penalty: float, work: Scratch, size: int, first_lines: int) -> float:
    """Return the SD of the share of the first lines, for a noise of 1, if the support stays as it is."""
    total = myelin = 1e-300
    for i in range(size):
        total += work.amplitudes[i]
        myelin += work.amplitudes[i] if work.support[i] < first_lines else 0.0
    is_absent = myelin <= 1e-300 and size > 0
    if is_absent:  # noise could still bring a line in, and never take one out
        work.support[size] = first_lines // 2
        size += extend_factor(bases, angle, penalty, work, size)
    for i in range(size):
        work.trial[i] = ((1.0 if work.support[i] < first_lines else 0.0) - myelin / total) / total
    variance = forward_solve(work, size)
    back_solve(work, work.trial, size)
    for i in range(size):
        variance -= penalty * work.trial[i] * work.trial[i]
    return math.sqrt(max(variance, 0.0)) * (_RECTIFIED if is_absent else 1.0)


@vector_kernel
def fit_spectra(
    signals: Array,
    bases: Bases,
    rule: int,
    settings: Array,
    lines: Lines,
    work: Scratch,
    walk: Array,
    eigenvalues: Array | None,
    curve: Array | None,
    out: Solutions,
) -> None:
    """Fit spectra. Each voxel's setting is the rule's weight, its factor, or the noise.

    GCV takes `eigenvalues`, and the L-curve room for its `curve`. Where they are None, that rule isn't compiled.
    """
    echoes = signals.shape[1]
    state = walk[0]
    for voxel in range(len(signals)):
        scale = 0.0
        for echo in range(echoes):
            scale = max(scale, abs(signals[voxel, echo]))
        for echo in range(echoes):
            work.signal[echo] = signals[voxel, echo] / scale
        setting = settings[voxel]
        searching = out.angles[voxel] < 0
        angle = len(bases.gram) - 1 if searching else out.angles[voxel]
        state.low = 0.0
        state.high = len(bases.gram) - 1.0
        state.least = np.inf
        state.count = 0.0
        penalty = 0.0
        least = 0.0
        size = int64(0)
        projected = -1
        last = False
        while True:
            if angle != projected:
                project(bases, angle, work)
                if projected < 0:
                    size = first_support(bases, angle, work)
                projected = angle
            size, misfit = solve(bases, angle, penalty, work, size)
            if size < 0 or last:
                break
            if searching:
                angle, searching = _angle_step(bases, angle, work, size, misfit, state)
                if angle != projected:
                    continue
            if state.count == 0:
                least = misfit
            if eigenvalues is not None:
                rise = 4 * penalty * penalty * _growth(work, size)
                log_weight, last = _gcv_step(eigenvalues[angle], echoes, penalty, misfit, rise, least, state)
                proposed = math.exp(2 * log_weight)
            elif curve is not None:
                rise = 4 * penalty * penalty * _growth(work, size)
                log_weight, last = _curve_step(misfit, rise, penalty, _energy(work, size), state, curve)
                proposed = math.exp(2 * log_weight)
            elif rule >= CHI2:
                target = setting * least if rule == CHI2 else echoes * setting * setting / (scale * scale)
                proposed = _misfit_step(penalty, misfit - least, target - least, work, size, state)
            else:
                proposed = setting * setting if rule == FIXED else _DONE
                last = True
            if proposed == _DONE:
                break
            if CHI2 <= rule <= GCV and state.count == 0:
                size = widen(bases.gram.shape[1], work, size)
            penalty = proposed
            state.count += 1
        refine(bases, angle, penalty, work, size)
        for line in range(out.spectra.shape[1]):
            out.spectra[voxel, line] = 0.0
        for i in range(size):
            member = work.support[i]
            amplitude = work.amplitudes[i] * scale
            out.spectra[voxel, member] = amplitude
            out.peaks[0, lines.peak[member], voxel] += amplitude
            out.peaks[1, lines.peak[member], voxel] += amplitude * lines.log_t2[member]
        out.angles[voxel] = angle
        out.misfits[voxel] = math.sqrt(misfit / echoes) * scale
        out.weights[voxel] = math.sqrt(penalty)
        out.factors[voxel] = (misfit + 1e-300) / (least + 1e-300)
        out.spreads[voxel] = _spread(bases, angle, penalty, work, size, lines.in_first_peak) / scale
