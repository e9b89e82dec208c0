"""The edge-preserving penalised likelihood of Nataraj (2018), equations 3.8 to 3.10, in three dimensions.

Each iteration majorises the penalty by a quadratic, takes a Gauss-Newton step at_trial by block Gauss-Seidel, and
backtracks until the cost falls. Unknowns are (n, parameters), in units of their typical voxel-wise uncertainty.
"""

import math
from collections.abc import Callable

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array
from hpcqmri.estimators.lsq.levenberg import solve_in_place

EDGE = 0.25  # differences beyond this are penalised nearly linearly
MOST_ITERATIONS = 100
SWEEPS = 6
TOLERANCE = 2e-3
_OVER_RELAXATION = 1.5
_DIFFERENCE = 1e-5
Residuals = Callable[[Array], Array]  # (n, parameters) to (n, volumes), in units of the noise


def find_neighbours(index: Array, shape: tuple[int, ...]) -> Array:
    """Return (n, 6): the row of each face neighbour among the sorted voxels `index`, or -1."""
    neighbours = np.full((len(index), 6), -1, np.int32)
    for axis, size in enumerate(shape):
        stride = math.prod(shape[:axis])
        above = np.searchsorted(index, index + stride).clip(max=len(index) - 1)
        linked = np.flatnonzero((index[above] == index + stride) & (index // stride % size < size - 1))
        neighbours[linked, 2 * axis] = above[linked]
        neighbours[above[linked], 2 * axis + 1] = linked
    return neighbours


@kernel
def _penalty(unknowns: Array, neighbours: Array) -> float:
    """Return Σ δ² (√(1 + (difference / δ)²) - 1) over all pairs of neighbours and all parameters, with δ = `EDGE`."""
    total = 0.0
    for voxel in range(len(unknowns)):
        for side in range(0, 6, 2):
            neighbour = neighbours[voxel, side]
            if neighbour >= 0:
                for k in range(unknowns.shape[1]):
                    total += math.sqrt(1 + ((unknowns[voxel, k] - unknowns[neighbour, k]) / EDGE) ** 2) - 1
    return total * EDGE**2


@kernel
def _newton_step(
    unknowns: Array,
    bounds: Array,
    neighbours: Array,
    strength: float,
    jacobian: Array,
    residuals: Array,
    damping: Array,
) -> Array:
    """Return the step (n, parameters). The `jacobian` is (parameters, n, volumes), and `bounds` (2, parameters)."""
    count, size = unknowns.shape
    coupling = np.zeros((count, 6, size), np.float32)
    gradient = np.zeros((count, size))
    inverse = np.empty((count, size, size))
    matrix = np.empty((size, size))
    factored = np.empty((size, size))
    vector = np.empty(size)
    for voxel in range(count):
        matrix.fill(0.0)
        for k in range(size):
            for v in range(residuals.shape[1]):
                gradient[voxel, k] -= jacobian[k, voxel, v] * residuals[voxel, v]
                for j in range(size):
                    matrix[k, j] += jacobian[k, voxel, v] * jacobian[j, voxel, v]
            matrix[k, k] += damping[voxel] * matrix[k, k] + 1e-9
            for side in range(6):
                neighbour = neighbours[voxel, side]
                if neighbour >= 0:
                    gap = unknowns[neighbour, k] - unknowns[voxel, k]
                    coupling[voxel, side, k] = weight = strength / math.sqrt(1 + (gap / EDGE) ** 2)
                    gradient[voxel, k] += weight * gap
                    matrix[k, k] += weight
            if unknowns[voxel, k] == bounds[int(gradient[voxel, k] > 0), k]:
                matrix[k, k] = 1e200  # pushed against its bound, it stays there
        for k in range(size):
            for i in range(size):
                vector[i] = i == k
                for j in range(size):
                    factored[i, j] = matrix[i, j]
            solve_in_place(factored, vector)
            for i in range(size):
                inverse[voxel, i, k] = vector[i]
    step = np.zeros((count, size))
    for sweep in range(SWEEPS):
        for voxel in range(count) if sweep % 2 else range(count - 1, -1, -1):
            for k in range(size):
                pull = gradient[voxel, k]
                for side in range(6):
                    pull += coupling[voxel, side, k] * step[neighbours[voxel, side], k]
                vector[k] = pull
            for k in range(size):
                target = 0.0
                for j in range(size):
                    target += inverse[voxel, k, j] * vector[j]
                step[voxel, k] += _OVER_RELAXATION * (target - step[voxel, k])
    return step


def descend(
    residuals: Residuals, start: Array, bounds: Array, neighbours: Array, strength: float
) -> tuple[Array, Array, list[float]]:
    """Return the unknowns, which voxels had settled, and the cost at the start and after each iteration."""
    unknowns = start
    current = residuals(start)
    damping = np.zeros(len(start))
    costs = [0.5 * float(np.vdot(current, current)) + strength * _penalty(unknowns, neighbours)]
    moved = np.zeros(len(start))
    for _ in range(MOST_ITERATIONS):
        shifts = _DIFFERENCE * np.eye(start.shape[1])
        jacobian = np.array([(residuals(unknowns + shift) - current) / _DIFFERENCE for shift in shifts])
        step = _newton_step(unknowns, bounds, neighbours, strength, jacobian, current, damping)
        for attempt in range(12):
            trial = (unknowns + step).clip(*bounds)
            at_trial = residuals(trial)
            # Voxels where the linearisation failed hold back, so that they needn't slow all the others.
            expected = current + np.einsum("knv,nk->nv", jacobian, step)
            surprised = np.einsum("nv,nv->n", at_trial, at_trial) - np.einsum("nv,nv->n", expected, expected) > 1.0
            relaxed = damping / 2 if attempt == 0 else damping
            damping = np.where(surprised, 4 * damping + 0.01, relaxed)
            cost = 0.5 * float(np.vdot(at_trial, at_trial)) + strength * _penalty(trial, neighbours)
            if cost <= costs[-1]:
                break
            shortening = 0.5
            if attempt == 0 and surprised.any():  # it may be enough that those hold back
                shortening = 1.0
            step *= np.where(surprised, 0.1, shortening)[:, None]
        else:
            break
        moved = np.abs(trial - unknowns).max(axis=1)
        unknowns = trial
        current = at_trial
        costs.append(cost)
        if np.quantile(moved, 0.999) < TOLERANCE:
            break
    return unknowns, moved < 50 * TOLERANCE, costs
