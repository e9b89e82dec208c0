"""Projected Levenberg-Marquardt with m0 eliminated (variable projection, with Kaufman's Jacobian).

A window of fits advances together: the model is evaluated for all of them at once, which suits vector lanes and a
user's NumPy function alike. Kernels do all the rest, and a fit that ends makes room for the next, so the interpreter
has little to do and threads don't wait for it. Parameters are positions from 0 to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.physics.problem import Problem

DIFFERENCE = 1e-7
MOST_STEPS = 400
_WINDOW_VALUES = 150_000  # of the model's parameters and signals
_FEW_VOLUMES = 8
_TOLERANCE = 1e-11  # of the cost: what a full Gauss-Newton step may still promise at convergence
_Length = tuple[int, ...]  # a number that the compiler takes as a constant: the tuple's length


class Fits(NamedTuple):
    """The state of n searches, one for each voxel and starting point."""

    voxel: Array  # (n,)
    position: Array  # (n, parameters): the best so far
    trial: Array  # (n, parameters): the next to evaluate
    cost: Array  # (n,): the sum of squares
    m0: Array
    gradient: Array  # Jᵀr
    curvature: Array  # JᵀJ
    damping: Array
    steps: Array
    running: Array


class _Ranges(NamedTuple):
    """The ranges of the free parameters, as `Prior.from_unit` takes them."""

    rows: Array  # in the model's table
    lows: Array
    widths: Array  # of the logarithm, where that is the scale
    logarithmic: Array


def _ranges(problem: Problem) -> _Ranges:
    priors = problem.free.values()
    return _Ranges(
        np.array([list(problem.model.parameters).index(name) for name in problem.free]),
        np.array([prior.low for prior in priors], float),
        np.array([prior.width for prior in priors], float),
        np.array([prior.logarithmic for prior in priors]),
    )


def minimise(problem: Problem, known: Arrays, data: Array, weights: Array, start: Array) -> Fits:
    """Fit every voxel from each start.

    `data` is (voxels, volumes). `start` has a row for each voxel, and then again for each further start.
    """
    count, size = start.shape
    fits = Fits(
        voxel=np.arange(count) % len(data),
        position=start.copy(),
        trial=start.copy(),
        cost=np.full(count, np.inf),
        m0=np.zeros(count),
        gradient=np.zeros((count, size)),
        curvature=np.zeros((count, size, size)),
        damping=np.full(count, 1e-3),
        steps=np.zeros(count, np.int64),
        running=np.ones(count, bool),
    )
    model = problem.model
    given = model.table(problem.fixed | known | dict.fromkeys(problem.free, 0.0), len(data))
    ranges = _ranges(problem)
    data = np.ascontiguousarray(data * weights)
    # The compiler knows a tuple's length, and unrolls by it. Each shape costs a compilation, so larger ones share.
    unrolled: tuple[_Length, _Length] = ((), ())
    if len(weights) <= _FEW_VOLUMES:
        unrolled = ((0,) * len(weights), (0,) * size)
    scales: _Length = (0,) if model.scale else ()
    window = max(_WINDOW_VALUES // ((size + 1) * (len(given) + model.volumes)), 64)
    queue = np.arange(count)
    while len(queue):
        active = queue[:window]
        table = _stencil(fits, active, given, ranges)
        signals = np.empty((model.volumes, table.shape[1]))
        model.evaluate(table, signals)
        ended = _advance(signals.T, weights, data, active, fits, unrolled, scales)
        queue = queue[ended:]
    return fits


@helper
def _value(ranges: _Ranges, k: int, position: float) -> float:
    along = ranges.widths[k] * position
    return ranges.lows[k] * math.exp(along) if ranges.logarithmic[k] else ranges.lows[k] + along


@kernel
def _stencil(fits: Fits, active: Array, given: Array, ranges: _Ranges) -> Array:
    """Return the table of each trial point, then its neighbour along each parameter, away from the nearer bound."""
    count = len(active)
    size = len(ranges.rows)
    filled = (size + 1) * count
    table = np.empty((len(given), (filled + LANES - 1) // LANES * LANES))
    for row in range(len(given)):
        for i in range(count):
            table[row, i] = given[row, fits.voxel[active[i]]]
    for k in range(size):
        for i in range(count):
            table[ranges.rows[k], i] = _value(ranges, k, fits.trial[active[i], k])
    for row in range(len(given)):
        for copy in range(1, size + 1):
            for i in range(count):
                table[row, copy * count + i] = table[row, i]
    for k in range(size):
        for i in range(count):
            position = fits.trial[active[i], k]
            moved = position + math.copysign(DIFFERENCE, 0.5 - position)
            table[ranges.rows[k], (k + 1) * count + i] = _value(ranges, k, moved)
    for row in range(len(given)):
        for column in range(filled, table.shape[1]):
            table[row, column] = table[row, filled - 1]
    return table


@helper
def solve_in_place(matrix: Array, vector: Array) -> None:
    """Solve by Gaussian elimination for a small positive definite matrix, which it overwrites."""
    size = len(vector)
    for k in range(size):
        matrix[k, k] = 1 / max(matrix[k, k], 1e-300)
        for i in range(k + 1, size):
            factor = matrix[i, k] * matrix[k, k]
            vector[i] -= factor * vector[k]
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            vector[k] -= matrix[k, j] * vector[j]
        vector[k] *= matrix[k, k]


@helper
def _step(fits: Fits, fit: int, damping: float, matrix: Array, step: Array) -> float:
    """Return the decrease that it promises. A parameter pushed against its bound stays there."""
    size = len(step)
    largest = 1e-300
    for k in range(size):
        largest = max(largest, fits.curvature[fit, k, k])
    for k in range(size):
        step[k] = fits.gradient[fit, k]
        for j in range(size):
            matrix[k, j] = fits.curvature[fit, k, j]
        matrix[k, k] += damping * (matrix[k, k] + 1e-6 * largest)
        if (fits.position[fit, k] <= 0 and step[k] < 0) or (fits.position[fit, k] >= 1 and step[k] > 0):
            step[k] = 0.0
            matrix[k, k] = 1e30 * largest
    solve_in_place(matrix, step)
    promise = 0.0
    for k in range(size):
        promise += step[k] * fits.gradient[fit, k]
        if abs(step[k]) < 1e-20:
            step[k] = 0.0
    return promise


@kernel
def _advance(
    signals: Array,
    weights: Array,
    data: Array,
    active: Array,
    fits: Fits,
    unrolled: tuple[_Length, _Length],
    scales: _Length,
) -> int:
    """Take a step. Return how many fits ended; the others are moved to the end of `active`."""
    scaled = len(scales) > 0  # a tuple's length is a constant to the compiler
    volumes = len(unrolled[0]) or data.shape[1]
    size = len(unrolled[1]) or fits.trial.shape[1]
    shape = np.empty(volumes)
    residual = np.empty(volumes)
    jacobian = np.empty((size, volumes))
    matrix = np.empty((size, size))
    step = np.empty(size)
    full_step = np.empty(size)
    ended = len(active)
    for i in range(len(active) - 1, -1, -1):
        fit = active[i]
        voxel = fits.voxel[fit]
        energy = 1e-300
        overlap = 0.0
        cost = 0.0
        for v in range(volumes):
            shape[v] = signals[i, v] * weights[v]
            energy = energy + shape[v] ** 2
            overlap = overlap + shape[v] * data[voxel, v]
        m0 = overlap / energy if scaled else 1.0
        for v in range(volumes):
            residual[v] = data[voxel, v] - m0 * shape[v]
            cost += residual[v] ** 2
        if cost < fits.cost[fit]:
            fits.cost[fit] = cost
            fits.m0[fit] = m0
            fits.damping[fit] = max(fits.damping[fit] / 6, 1e-14)
            for k in range(size):
                fits.position[fit, k] = fits.trial[fit, k]
                along = 0.0
                scale = m0 / math.copysign(DIFFERENCE, 0.5 - fits.trial[fit, k])
                for v in range(volumes):
                    jacobian[k, v] = (signals[(k + 1) * len(active) + i, v] - signals[i, v]) * weights[v] * scale
                    along += jacobian[k, v] * shape[v]
                along = along / energy if scaled else 0.0
                slope = 0.0
                for v in range(volumes):
                    jacobian[k, v] -= along * shape[v]
                    slope += jacobian[k, v] * residual[v]
                fits.gradient[fit, k] = slope
                for j in range(k + 1):
                    product = 0.0
                    for v in range(volumes):
                        product += jacobian[k, v] * jacobian[j, v]
                    fits.curvature[fit, k, j] = fits.curvature[fit, j, k] = product
            # A damped step promises less than a full one, so the full one is needed only near the end.
            enough = _TOLERANCE * cost + 1e-26 * m0 * overlap
            fits.running[fit] = (
                _step(fits, fit, fits.damping[fit], matrix, step) > enough
                or _step(fits, fit, 1e-14, matrix, full_step) > enough
            )
        else:
            fits.damping[fit] *= 4 if fits.damping[fit] < 1e-2 else 16
            fits.running[fit] = fits.damping[fit] < 1e8  # no step is short enough: a minimum, to rounding
            _step(fits, fit, fits.damping[fit], matrix, step)
        fits.steps[fit] += 1
        if fits.running[fit] and fits.steps[fit] < MOST_STEPS:
            ended -= 1
            active[ended] = fit
            for k in range(size):
                fits.trial[fit, k] = min(max(fits.position[fit, k] + step[k], 0.0), 1.0)
    return ended
