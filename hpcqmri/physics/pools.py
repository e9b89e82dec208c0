"""Bloch-McConnell propagators in closed form, as formulas over vector lanes.

Pools relax toward equilibrium: M(t) = Meq + exp(At)(M - Meq), with exchange inside A. Transverse magnetisation
turns as exp(-i omega t). The first two pools may exchange; a third may be fed by the first, and gives nothing back.
A fourth exchanges with nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import exp, polynomial, sqrt
from hpcqmri.compiled.numbers import Complex, Number, is_zero, squared, where
from hpcqmri.core.arrays import Array


class Pools(NamedTuple):
    fractions: Array  # (pools,)
    longitudinal: Array  # (pools, pools): A for Mz, in 1/s
    transverse: Array  # (pools, pools): A for Mx + iMy
    b1: Any  # a `Real` while it is traced

    @property
    def identity(self) -> Array:
        return np.eye(len(self.fractions), dtype=int).astype(object)

    def recovery(self, time: Number) -> Array:
        return matrix_exponential(self.longitudinal * time)

    def decay(self, time: Number) -> Array:
        return matrix_exponential(self.transverse * time)

    def angle(self, degrees: Number) -> Number:
        """Return the angle in radians that a nominal flip really turns."""
        return self.b1 * (degrees * (math.pi / 180))


class Pool(NamedTuple):
    fraction: Number
    t1: Number
    t2: Number
    hertz: Number


def connect(pools: list[Pool], b1: Number, rates: dict[tuple[int, int], Any] | None = None) -> Pools:
    """Join pools by exchange. `rates[source, target]` is in 1/s."""
    exchange = np.zeros((len(pools), len(pools)), object)
    for (source, target), rate in (rates or {}).items():
        exchange[target, source] += rate
        exchange[source, source] -= rate
    longitudinal = exchange.copy()
    transverse = exchange.copy()
    for i, pool in enumerate(pools):
        longitudinal[i, i] -= 1 / pool.t1
        transverse[i, i] -= Complex(1 / pool.t2, math.tau * pool.hertz)
    return Pools(np.array([pool.fraction for pool in pools], object), longitudinal, transverse, b1)


def inverse(matrix: Array) -> Array:
    result = np.zeros(matrix.shape, object)
    if len(matrix) == 1:
        result[0, 0] = 1 / matrix[0, 0]
        return result
    if len(matrix) == 4:
        result[:3, :3] = inverse(matrix[:3, :3])
        result[3, 3] = 1 / matrix[3, 3]
        return result
    (a, b), (c, d) = matrix[:2, :2]
    determinant = a * d - b * c
    if len(matrix) == 2:
        return np.array([[d, -b], [-c, a]], object) * (1 / determinant)
    both = 1 / (determinant * matrix[2, 2])  # one division serves both blocks
    result[:2, :2] = np.array([[d, -b], [-c, a]], object) * (both * matrix[2, 2])
    result[2, 2] = both * determinant
    result[2, :2] = -(matrix[2, :2] @ result[:2, :2]) * result[2, 2]
    return result


def _divided_difference(x: Number, exp_x: Number, y: Number, exp_y: Number) -> Number:
    """Return (exp x - exp y) / (x - y), which stays accurate as x meets y."""
    half = (x - y) * 0.5
    series = (exp_x + exp_y) * 0.5 * polynomial(half * half, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835])
    return where(squared(half) < 1e-3, series, (exp_x - exp_y) / (x - y))


def matrix_exponential(matrix: Array) -> Array:
    """Exponentiate by Newton's interpolation at the eigenvalues, which holds when they coincide."""
    result = np.zeros(matrix.shape, object)
    coupled = len(matrix) > 1 and not is_zero(matrix[1, 0])
    for i in range(2 if coupled else 0, len(matrix)):
        result[i, i] = exp(matrix[i, i])
    if not coupled:
        return result
    (a, b), (c, d) = matrix[:2, :2]
    mean = (a + d) * 0.5
    offset = (a - d) * 0.5
    spread = sqrt(offset * offset + b * c)
    centred = np.array([[offset, b], [c, -offset]], object)
    slow, fast = ((root, exp(root)) for root in (mean + spread, mean - spread))
    slope = _divided_difference(*slow, *fast)
    result[:2, :2] = centred * slope + np.eye(2, dtype=int).astype(object) * ((slow[1] + fast[1]) * 0.5)
    if len(matrix) >= 3 and not is_zero(matrix[2, 0]):
        third = matrix[2, 2], result[2, 2]
        from_slow = _divided_difference(*slow, *third)
        from_fast = _divided_difference(*fast, *third)
        gap = slow[0] - third[0]
        use_gap = squared(gap) > squared(spread)
        width = where(use_gap, gap, spread * 2)
        curvature = where(use_gap, slope - from_fast, from_slow - from_fast) / width
        curvature = where(squared(width) < 1e-9, (slow[1] + fast[1] + third[1]) * (1 / 6), curvature)
        level = np.array([(from_slow + from_fast) * 0.5, 0], object)
        result[2, :2] = (centred[0] * curvature + level) * matrix[2, 0]
    return result
