"""Projected Levenberg-Marquardt with m0 eliminated (variable projection, with Kaufman's Jacobian).

Many fits advance together: the model is evaluated for all of them at once, which suits vector lanes and a user's
NumPy function alike, and a kernel then takes each fit's next step. Parameters are positions from 0 to 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.compiled.jit import helper, kernel

DIFFERENCE = 1e-7
MOST_STEPS = 400
_FEW_VOLUMES = 8
_TOLERANCE = 1e-11  # of the cost: what a full Gauss-Newton step may still promise at convergence


class Fits(NamedTuple):
    position: Array  # (n, parameters): the best so far
    trial: Array
    cost: Array  # (n,): the sum of squares
    m0: Array
    gradient: Array  # Jᵀr
    curvature: Array  # JᵀJ
    damping: Array
    running: Array


def minimise(signal: Callable[[Array, Array], Array], data: Array, weights: Array, start: Array) -> Fits:
    """`signal(positions (parameters, k), rows (k,))` gives (volumes, k) for those rows of `data` (n, volumes)."""
    count, size = start.shape
    fits = Fits(
        start.copy(), start.copy(), np.full(count, np.inf), np.zeros(count), np.zeros((count, size)),
        np.zeros((count, size, size)), np.full(count, 1e-3), np.ones(count, bool),
    )  # fmt: skip
    data, active = np.ascontiguousarray(data * weights), np.arange(count)
    # The compiler knows a tuple's length, and unrolls by it. Each shape costs a compilation, so larger ones share.
    unrolled = ((0,) * len(weights), (0,) * size) if len(weights) <= _FEW_VOLUMES else ((), ())
    for _ in range(MOST_STEPS):
        signals = signal(_stencil(fits.trial, active), np.tile(active, size + 1))
        _advance(signals.T, weights, data, active, fits, unrolled)
        active = active[fits.running[active]]
        if not len(active):
            break
    return fits


@kernel
def _stencil(trial: Array, active: Array) -> Array:
    """Each trial point, then its neighbour along each parameter, on the side away from the nearer bound."""
    size = trial.shape[1]
    points = np.empty((size, (size + 1) * len(active)))
    for k in range(size):
        for copy in range(size + 1):
            for i, fit in enumerate(active):
                step = math.copysign(DIFFERENCE, 0.5 - trial[fit, k]) if copy == k + 1 else 0.0
                points[k, copy * len(active) + i] = trial[fit, k] + step
    return points


@helper
def solve_in_place(matrix: Array, vector: Array) -> None:
    """Gaussian elimination for a small positive definite matrix, which it overwrites."""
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
    size, largest = len(step), 1e-300
    for k in range(size):
        largest = max(largest, fits.curvature[fit, k, k])
    for k in range(size):
        step[k] = fits.gradient[fit, k]
        for j in range(size):
            matrix[k, j] = fits.curvature[fit, k, j]
        matrix[k, k] += damping * (matrix[k, k] + 1e-6 * largest)
        if (fits.position[fit, k] <= 0 and step[k] < 0) or (fits.position[fit, k] >= 1 and step[k] > 0):
            step[k], matrix[k, k] = 0.0, 1e30 * largest
    solve_in_place(matrix, step)
    promise = 0.0
    for k in range(size):
        promise += step[k] * fits.gradient[fit, k]
        if abs(step[k]) < 1e-20:
            step[k] = 0.0
    return promise


@kernel
def _advance(signals: Array, weights: Array, data: Array, active: Array, fits: Fits, unrolled: tuple[Any, Any]) -> None:
    volumes, size = len(unrolled[0]) or data.shape[1], len(unrolled[1]) or fits.trial.shape[1]
    shape, residual, jacobian = np.empty(volumes), np.empty(volumes), np.empty((size, volumes))
    matrix, step, full_step = np.empty((size, size)), np.empty(size), np.empty(size)
    for i, fit in enumerate(active):
        energy, overlap, cost = 1e-300, 0.0, 0.0
        for v in range(volumes):
            shape[v] = signals[i, v] * weights[v]
            energy, overlap = energy + shape[v] ** 2, overlap + shape[v] * data[fit, v]
        m0 = overlap / energy
        for v in range(volumes):
            residual[v] = data[fit, v] - m0 * shape[v]
            cost += residual[v] ** 2
        if cost < fits.cost[fit]:
            fits.cost[fit], fits.m0[fit], fits.damping[fit] = cost, m0, max(fits.damping[fit] / 6, 1e-14)
            for k in range(size):
                fits.position[fit, k] = fits.trial[fit, k]
                along, scale = 0.0, m0 / math.copysign(DIFFERENCE, 0.5 - fits.trial[fit, k])
                for v in range(volumes):
                    jacobian[k, v] = (signals[(k + 1) * len(active) + i, v] - signals[i, v]) * weights[v] * scale
                    along += jacobian[k, v] * shape[v]
                along, slope = along / energy, 0.0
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
        if fits.running[fit]:
            for k in range(size):
                fits.trial[fit, k] = min(max(fits.position[fit, k] + step[k], 0.0), 1.0)
