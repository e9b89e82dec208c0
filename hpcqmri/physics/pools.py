"""Bloch-McConnell propagators in closed form, as formulas over vector lanes.

Pools relax toward equilibrium: M(t) = Meq + exp(At)(M - Meq), with exchange inside A. Transverse magnetisation
turns as exp(-i omega t). The first two pools may exchange; a third may be fed by the first, and gives nothing back.
A fourth exchanges with nothing. Or the third is a semisolid, which exchanges with both and has only Mz.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import exp, polynomial, sqrt
from hpcqmri.compiled.numbers import Complex, Number, ScanValues, is_zero, squared, where
from hpcqmri.core.arrays import Array


class Interval(NamedTuple):
    """A part of a cycle. Mz at its end is `kept` @ (Mz at its start) + `grown`."""

    kept: Array
    grown: Array


class Pools(NamedTuple):
    fractions: Array  # (pools,)
    longitudinal: Array  # (pools, pools): A for Mz, in 1/s
    transverse: Array  # (waters, waters): A for Mx + iMy. Every pool but a semisolid counts as a water.
    b1: Any  # a `Real` while it is traced
    lineshape: Number = 0  # the semisolid's, on resonance, in seconds
    eigenvalues: Array = np.zeros(0, object)  # of `longitudinal`, in falling order, where there is a semisolid

    @property
    def identity(self) -> Array:
        return np.eye(len(self.fractions), dtype=int).astype(object)

    @property
    def has_semisolid(self) -> bool:
        return len(self.transverse) < len(self.fractions)

    def by_pool(self, water: Number, semisolid: Number = 0) -> Array:
        """Return a value for each pool. A matrix times this scales each column."""
        values = np.full(len(self.fractions), semisolid, object)
        values[: len(self.transverse)] = water
        return values

    def recovery(self, time: Number) -> Array:
        if self.has_semisolid:
            return _exponential_at(self.longitudinal * time, self.eigenvalues * time)
        return matrix_exponential(self.longitudinal * time)

    def decay(self, time: Number) -> Array:
        waters = len(self.transverse)
        decay = np.zeros(self.longitudinal.shape, object)
        decay[:waters, :waters] = matrix_exponential(self.transverse * time)
        return decay

    def interval(self, time: Number) -> Interval:
        kept = self.recovery(time)
        return Interval(kept, self.fractions - kept @ self.fractions)

    def unsaturated(self, degrees: Number, scan: ScanValues) -> Number:
        """Return the share of the semisolid's Mz that a pulse leaves: exp(-π G a² / duration), for a radians."""
        if not self.has_semisolid:
            return 0
        angle = self.angle(degrees)
        return exp(self.lineshape * angle * angle * -math.pi / scan.pulse_duration)

    def kept(self, cos: Number, degrees: Number, scan: ScanValues) -> Array:
        """Return the share of each pool's Mz that a pulse leaves, given the cosine of what it turns the water."""
        return self.by_pool(cos, self.unsaturated(degrees, scan))

    def between_pulses(self, scan: ScanValues) -> Interval:
        """Return the waters' interval in a steady state of equal pulses, with the semisolid eliminated."""
        interval = self.interval(scan.tr)
        if not self.has_semisolid:
            return interval
        unsaturated = self.unsaturated(scan.flip, scan)
        waters = self.by_pool(1)
        returned = interval.kept[:, -1] * waters * (unsaturated / (1 - interval.kept[-1, -1] * unsaturated))
        kept = (interval.kept + np.outer(returned, interval.kept[-1])) * np.outer(waters, waters)
        return Interval(kept, interval.grown * waters + returned * interval.grown[-1])

    def angle(self, degrees: Number) -> Number:
        """Return the angle in radians that a nominal flip really turns."""
        return self.b1 * (degrees * (math.pi / 180))


class Pool(NamedTuple):
    fraction: Number
    t1: Number
    t2: Number
    hertz: Number


def exchange_matrix(pools: int, rates: dict[tuple[int, int], Number]) -> Array:
    """Return the part of A that exchange makes. `rates[source, target]` is in 1/s."""
    exchange = np.zeros((pools, pools), object)
    for (source, target), rate in rates.items():
        exchange[target, source] += rate
        exchange[source, source] -= rate
    return exchange


def connect(pools: list[Pool], b1: Number, rates: dict[tuple[int, int], Number] | None = None) -> Pools:
    """Join pools by exchange. `rates[source, target]` is in 1/s."""
    exchange = exchange_matrix(len(pools), rates or {})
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
    if len(matrix) == 3 and not all(map(is_zero, matrix[:2, 2])):
        return _inverse_by_elimination(matrix)
    (a, b), (c, d) = matrix[:2, :2]
    determinant = a * d - b * c
    if len(matrix) == 2:
        return np.array([[d, -b], [-c, a]], object) * (1 / determinant)
    both = 1 / (determinant * matrix[2, 2])  # one division serves both blocks
    result[:2, :2] = np.array([[d, -b], [-c, a]], object) * (both * matrix[2, 2])
    result[2, 2] = both * determinant
    result[2, :2] = -(matrix[2, :2] @ result[:2, :2]) * result[2, 2]
    return result


def _inverse_by_elimination(matrix: Array) -> Array:
    """Invert a full 3×3 matrix: clear the last column above its diagonal, and undo that in the inverse."""
    factors = matrix[:2, 2] * (1 / matrix[2, 2])
    cleared = matrix.copy()
    cleared[:2, :2] -= np.outer(factors, matrix[2, :2])
    cleared[:2, 2] = 0
    result = inverse(cleared)
    result[:, 2] -= result[:, :2] @ factors
    return result


def _divided_difference(x: Number, exp_x: Number, y: Number, exp_y: Number) -> Number:
    """Return (exp x - exp y) / (x - y), which stays accurate as x meets y."""
    half = (x - y) * 0.5
    series = (exp_x + exp_y) * 0.5 * polynomial(half * half, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835])
    return where(squared(half) < 1e-3, series, (exp_x - exp_y) / (x - y))


def _exponential_at(matrix: Array, eigenvalues: Array) -> Array:
    """Exponentiate a full 3×3 matrix by Newton's interpolation at its eigenvalues, which are real and falling."""
    slow, middle, fast = ((root, exp(root)) for root in eigenvalues)
    slope = _divided_difference(*slow, *middle)
    width = slow[0] - fast[0]
    curvature = (slope - _divided_difference(*middle, *fast)) / width
    curvature = where(squared(width) < 1e-9, (slow[1] + middle[1] + fast[1]) * (1 / 6), curvature)
    identity = np.eye(3, dtype=int).astype(object)
    inner = identity * slope + (matrix - identity * middle[0]) * curvature
    return identity * slow[1] + (matrix - identity * slow[0]) @ inner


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
