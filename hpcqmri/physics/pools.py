"""Bloch-McConnell propagators in closed form, as formulas over vector lanes.

Pools relax toward equilibrium: M(t) = Meq + exp(At)(M - Meq), with exchange inside A. Transverse magnetisation
turns as exp(-i omega t). The first two pools may exchange; a third may be fed by the first, and gives nothing back.
A fourth exchanges with nothing. Or the third is a semisolid, which exchanges with both and has only Mz.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import exp, polynomial, sqrt
from hpcqmri.compiled.numbers import Complex, Number, ScanValues, Traced, is_zero, squared, where
from hpcqmri.core.arrays import Array

ExchangeRates = dict[tuple[int, int], Number]  # in 1/s, by the numbers of the source pool and of the target pool


class Interval(NamedTuple):
    """A part of a cycle. Mz at its end is `kept` @ (Mz at its start) + `grown`."""

    kept: Array
    grown: Array


class Pools(NamedTuple):
    """One tissue as the matrices of the Bloch-McConnell equations, with the transmit field that it lies in.

    Its arrays, and those that its methods return, are object arrays of traced numbers. Times are in seconds.
    """

    fractions: Array  # (pools,): Meq, at m0 = 1
    longitudinal: Array  # (pools, pools): A for Mz, in 1/s
    transverse: Array  # (waters, waters): A for Mx + iMy. Every pool but a semisolid counts as a water.
    b1: Traced  # as a ratio to nominal
    lineshape: Number = 0  # the semisolid's, on resonance, in seconds
    eigenvalues: Array = np.zeros(0, object)  # of `longitudinal`, in falling order, where there is a semisolid

    @property
    def identity(self) -> Array:
        """The identity matrix, (pools, pools)."""
        return identity_matrix(len(self.fractions))

    @property
    def has_semisolid(self) -> bool:
        """Whether the last pool has only Mz."""
        return len(self.transverse) < len(self.fractions)

    def by_pool(self, water: Number, semisolid: Number = 0) -> Array:
        """Return a value for each pool. A matrix times this scales each column."""
        values = np.full(len(self.fractions), semisolid, object)
        values[: len(self.transverse)] = water
        return values

    def recovery(self, time: Number) -> Array:
        """Return exp(A time) for Mz, (pools, pools). For one pool it is E1 = exp(-time / t1)."""
        if self.has_semisolid:
            return _exponential_at(self.longitudinal * time, self.eigenvalues * time)
        return matrix_exponential(self.longitudinal * time)

    def decay(self, time: Number) -> Array:
        """Return exp(A time) for Mx + iMy, (pools, pools). For one pool it is exp(-time / t2 - 2πi b0 time).

        A semisolid's row and column are zero.
        """
        waters = len(self.transverse)
        decay = np.zeros(self.longitudinal.shape, object)
        decay[:waters, :waters] = matrix_exponential(self.transverse * time)
        return decay

    def interval(self, time: Number) -> Interval:
        """Return what a time without pulses does to Mz: E1 Mz + (1 - E1) Meq, where E1 is `recovery`."""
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
    """Spins that relax and precess alike."""

    fraction: Number  # of m0
    t1: Number  # s
    t2: Number  # s
    hertz: Number  # its off-resonance


def identity_matrix(size: int) -> Array:
    """Return an identity matrix for formulas: its zeros are structural, and cost nothing."""
    return np.eye(size, dtype=int).astype(object)


def exchange_matrix(pools: int, rates: ExchangeRates) -> Array:
    """Return the part of A that exchange makes, (pools, pools), in 1/s. Each of its columns sums to zero."""
    exchange = np.zeros((pools, pools), object)
    for (source, target), rate in rates.items():
        exchange[target, source] += rate
        exchange[source, source] -= rate
    return exchange


def connect(pools: list[Pool], b1: Number, rates: ExchangeRates | None = None) -> Pools:
    """Join pools into a tissue.

    With K the `exchange_matrix`, A is K - diag(1 / t1) for Mz, and K - diag(1 / t2 + 2πi hertz) for Mx + iMy.
    """
    exchange = exchange_matrix(len(pools), rates or {})
    longitudinal = exchange.copy()
    transverse = exchange.copy()
    for i, pool in enumerate(pools):
        longitudinal[i, i] -= 1 / pool.t1
        transverse[i, i] -= Complex(1 / pool.t2, math.tau * pool.hertz)
    return Pools(np.array([pool.fraction for pool in pools], object), longitudinal, transverse, b1)


def inverse(matrix: Array) -> Array:
    """Invert a matrix (pools, pools) in closed form. There are at most four pools, and a fourth must be uncoupled."""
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


class _Node(NamedTuple):
    """An eigenvalue and its exponential: a point for Newton's interpolation."""

    root: Traced
    exp: Traced


def _divided_difference(x: _Node, y: _Node) -> Number:
    """Return (exp x - exp y) / (x - y), which stays accurate as x meets y."""
    half = (x.root - y.root) * 0.5
    series = (x.exp + y.exp) * 0.5 * polynomial(half * half, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835])
    return where(squared(half) < 1e-3, series, (x.exp - y.exp) / (x.root - y.root))


def _exponential_at(matrix: Array, eigenvalues: Array) -> Array:
    """Exponentiate a full 3×3 matrix by Newton's interpolation at its eigenvalues, which are real and falling."""
    slow, middle, fast = (_Node(root, exp(root)) for root in eigenvalues)
    slope = _divided_difference(slow, middle)
    width = slow.root - fast.root
    curvature = (slope - _divided_difference(middle, fast)) / width
    curvature = where(squared(width) < 1e-9, (slow.exp + middle.exp + fast.exp) * (1 / 6), curvature)
    identity = identity_matrix(3)
    inner = identity * slope + (matrix - identity * middle.root) * curvature
    return identity * slow.exp + (matrix - identity * slow.root) @ inner


def matrix_exponential(matrix: Array) -> Array:
    """Return exp(matrix) for pools without a semisolid, by Newton's interpolation at the eigenvalues.

    That also holds where the eigenvalues coincide.
    """
    result = np.zeros(matrix.shape, object)
    coupled = len(matrix) > 1 and not is_zero(matrix[1, 0])
    first_uncoupled = 2 if coupled else 0
    for i in range(first_uncoupled, len(matrix)):
        result[i, i] = exp(matrix[i, i])
    if not coupled:
        return result
    (a, b), (c, d) = matrix[:2, :2]
    mean = (a + d) * 0.5
    offset = (a - d) * 0.5
    spread = sqrt(offset * offset + b * c)
    centred = np.array([[offset, b], [c, -offset]], object)
    slow, fast = (_Node(root, exp(root)) for root in (mean + spread, mean - spread))
    slope = _divided_difference(slow, fast)
    result[:2, :2] = centred * slope + identity_matrix(2) * ((slow.exp + fast.exp) * 0.5)
    if len(matrix) >= 3 and not is_zero(matrix[2, 0]):  # the first pool feeds the third
        third = _Node(matrix[2, 2], result[2, 2])
        from_slow = _divided_difference(slow, third)
        from_fast = _divided_difference(fast, third)
        gap = slow.root - third.root
        use_gap = squared(gap) > squared(spread)
        width = where(use_gap, gap, spread * 2)
        curvature = where(use_gap, slope - from_fast, from_slow - from_fast) / width
        curvature = where(squared(width) < 1e-9, (slow.exp + fast.exp + third.exp) * (1 / 6), curvature)
        level = np.array([(from_slow + from_fast) * 0.5, 0], object)
        result[2, :2] = (centred[0] * curvature + level) * matrix[2, 0]
    return result
