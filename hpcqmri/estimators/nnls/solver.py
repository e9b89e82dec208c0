"""Lawson and Hanson's active-set method on a tabulated Gram matrix, warm-started from the last solution.

It minimises |Ax - y|² + penalty |x|² over x >= 0. `support[:size]` lists the nonzero lines, in the order of the
Cholesky factor's rows.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, int64
from hpcqmri.compiled.lanes import LANES, aligned_zeros, load, padded, store, traced
from hpcqmri.compiled.numbers import maximum
from hpcqmri.core.arrays import Array

_GRADIENT_TOLERANCE = 2e-14  # the signal is scaled to a largest value of 1
_WELL_POSED = 1e-7  # a penalty
_COMPANION = 0.6  # of the steepest gradient
_MOST_AT_ONCE = 6
_SPREAD = 2  # lines
_DEPENDENT = 1e-14  # a squared pivot this small, relative to its column's, is rounding


class Bases(NamedTuple):
    """One basis for each refocusing angle; the last axes are padded with zeros."""

    by_line: Array  # (angles, lines, echoes)
    by_echo: Array  # (angles, echoes, lines)
    gram: Array  # (angles, lines, lines)
    eigenvalues: Array  # (angles, lines), of the Gram matrix


class Scratch(NamedTuple):
    signal: Array
    residual: Array
    derivative: Array
    projection: Array  # Aᵀy
    gradient: Array
    support: Array
    amplitudes: Array
    trial: Array
    forward: Array  # L⁻¹Aᵀy on the support
    spare: Array
    pivots: Array  # their reciprocals
    upper: Array  # the factor before its rows are scaled
    cholesky: Array  # holds the reciprocals of its diagonal


def tabulate(bases: Array) -> Bases:
    """Lay out the bases for the solver, from (angles, echoes, lines)."""
    angles, echoes, lines = bases.shape
    by_line = aligned_zeros((angles, lines, padded(echoes)))
    by_echo = aligned_zeros((angles, echoes, padded(lines)))
    gram = aligned_zeros((angles, lines, padded(lines)))
    by_line[..., :echoes] = bases.transpose(0, 2, 1)
    by_echo[..., :lines] = bases
    gram[..., :lines] = bases.transpose(0, 2, 1) @ bases
    return Bases(by_line, by_echo, gram, np.zeros((angles, lines)))


def make_scratch(bases: Bases) -> Scratch:
    lines = bases.gram.shape[2]
    echoes = bases.by_line.shape[2]
    shapes = dict.fromkeys(("signal", "residual", "derivative"), (echoes,)) | {
        "cholesky": (lines, lines),
        "upper": (lines, lines + LANES),
    }
    arrays = {name: aligned_zeros(shapes.get(name, (lines,))) for name in Scratch._fields}
    return Scratch(**arrays | {"support": np.zeros(lines, np.uint64)})


_add_multiple = traced(lambda total, row, factor: total + row * factor)
_subtract_multiple = traced(lambda total, row, factor: total - row * factor)
_multiple = traced(lambda row, factor: row * factor)
_larger = traced(maximum)


@helper
def combine(out: Array, start: Array, rows: Array, angle: int, work: Scratch, size: int, sign: float) -> None:
    """Set out = start + sign × the support's rows, weighted by the amplitudes."""
    for at in range(0, len(out), LANES):
        total = _multiple(load(start, (at,)), sign)
        for i in range(size):
            total = _add_multiple(total, load(rows, (angle, work.support[i], at)), work.amplitudes[i])
        store(out, (at,), _multiple(total, sign))


@helper
def project(bases: Bases, angle: int, work: Scratch) -> None:
    for at in range(0, len(work.projection), LANES):
        total = _multiple(load(bases.by_echo, (angle, 0, at)), work.signal[0])
        for echo in range(1, bases.by_echo.shape[1]):
            total = _add_multiple(total, load(bases.by_echo, (angle, echo, at)), work.signal[echo])
        store(work.projection, (at,), total)


@helper
def dot(first: Array, second: Array, spare: Array) -> float:
    total = _multiple(load(first, (0,)), load(second, (0,)))
    for at in range(LANES, len(first), LANES):
        total = _add_multiple(total, load(first, (at,)), load(second, (at,)))
    store(spare, (0,), total)
    return ((spare[0] + spare[1]) + (spare[2] + spare[3])) + ((spare[4] + spare[5]) + (spare[6] + spare[7]))


@helper
def _largest(values: Array, spare: Array) -> float:
    highest = load(values, (0,))
    for at in range(LANES, len(values), LANES):
        highest = _larger(highest, load(values, (at,)))
    store(spare, (0,), highest)
    return max(
        max(max(spare[0], spare[1]), max(spare[2], spare[3])), max(max(spare[4], spare[5]), max(spare[6], spare[7]))
    )


@helper
def forward_solve(cholesky: Array, vector: Array, size: int) -> float:
    """Overwrite `vector` with L⁻¹ vector, and return its squared norm."""
    square = 0.0
    for i in range(size):
        value = vector[i]
        for j in range(i):
            value -= cholesky[i, j] * vector[j]
        value *= cholesky[i, i]
        vector[i] = value
        square += value * value
    return square


@helper
def back_solve(cholesky: Array, vector: Array, size: int) -> None:
    for step in range(size):
        i = np.uint64(size - 1 - step)
        value = vector[i] * cholesky[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= cholesky[i, j] * value


@helper
def extend_factor(bases: Bases, angle: int, penalty: float, work: Scratch, row: int) -> bool:
    """Add a line to the Cholesky factor. False if the line at `row` of the support depends on those before it."""
    line = work.support[row]
    factor = work.cholesky
    for i in range(row):
        factor[row, i] = bases.gram[angle, line, work.support[i]]
    diagonal = bases.gram[angle, line, line] + penalty
    pivot = diagonal - forward_solve(factor, factor[row], row)
    if not pivot > _DEPENDENT * diagonal:
        return False
    factor[row, row] = 1 / math.sqrt(pivot)
    value = work.projection[line]
    for i in range(row):
        value -= factor[row, i] * work.forward[i]
    work.forward[row] = value * factor[row, row]
    return True


@helper
def _factor_afresh(bases: Bases, angle: int, penalty: float, work: Scratch, size: int) -> None:
    """Return the whole support's factor, on vector lanes. The penalty must make it well posed."""
    upper = work.upper
    lower = work.cholesky
    for i in range(size):
        line = work.support[i]
        for j in range(i, size):
            upper[i, j] = bases.gram[angle, line, work.support[j]]
        upper[i, i] += penalty
        upper[i, size] = work.projection[line]  # as one more column, it becomes `forward`
    for i in range(size):
        first = i // LANES * LANES
        for at in range(first, size + 1, LANES):
            total = load(upper, (i, at))
            for k in range(i):
                total = _subtract_multiple(total, load(upper, (k, at)), upper[k, i] * work.pivots[k])
            store(upper, (i, at), total)
        work.pivots[i] = 1 / upper[i, i]
    for i in range(size):
        scale = math.sqrt(work.pivots[i])
        for j in range(i + 1, size):
            lower[j, i] = upper[i, j] * scale
        lower[i, i] = scale
        work.forward[i] = upper[i, size] * scale


@helper
def _drop(work: Scratch, position: int, size: int) -> int:
    for i in range(position, size - 1):
        work.support[i] = work.support[i + 1]
        work.amplitudes[i] = work.amplitudes[i + 1]
    return size - 1


@helper
def _settle(bases: Bases, angle: int, penalty: float, work: Scratch, size: int, factored: int) -> int:
    """Move to the least-squares solution on the support, dropping each line that reaches zero on the way."""
    while True:
        if penalty > _WELL_POSED and size - factored > 2 + size // 4:
            _factor_afresh(bases, angle, penalty, work, size)
            factored = size
        while factored < size:
            if extend_factor(bases, angle, penalty, work, factored):
                factored += 1
            else:
                size = _drop(work, factored, size)
        for i in range(size):
            work.trial[i] = work.forward[i]
        back_solve(work.cholesky, work.trial, size)
        step = 1.0
        blocking = -1
        for i in range(size):
            if work.trial[i] <= 0:
                reach = work.amplitudes[i] / max(work.amplitudes[i] - work.trial[i], 1e-300)
                if reach <= step:
                    step = reach
                    blocking = i
        for i in range(size):
            work.amplitudes[i] = max(work.amplitudes[i] + step * (work.trial[i] - work.amplitudes[i]), 0.0)
        if blocking < 0:
            return size
        if step > 0:
            size = _drop(work, blocking, size)
            factored = blocking
            continue
        for back in range(blocking + 1):  # lines that entered together, and are all unwanted, leave together
            if work.trial[blocking - back] <= 0 and work.amplitudes[blocking - back] == 0:
                size = _drop(work, blocking - back, size)
                factored = blocking - back


@helper
def first_support(bases: Bases, angle: int, work: Scratch) -> int:
    """Offer the two lines around the best single one, and both ends: most spectra are near that."""
    lines = bases.gram.shape[1]
    if lines < 4:
        return 0
    best = 1
    highest = 0.0
    for line in range(1, lines - 2):
        share = work.projection[line] * work.projection[line] / bases.gram[angle, line, line]
        best = line if share > highest else best
        highest = max(highest, share)
    size = 0
    for line in (best, best + 1, 0, lines - 1):
        work.support[size] = line
        work.amplitudes[size] = 0.0
        size += 1
    return size


@helper
def widen(lines: int, work: Scratch, size: int) -> int:
    """Offer each line's neighbours, as a penalty will spread it over them."""
    for line in range(lines):
        work.gradient[line] = 0.0
    for i in range(size):
        work.gradient[work.support[i]] = 1.0
    for i in range(size):
        centre = int64(work.support[i])
        for line in range(max(centre - _SPREAD, 0), min(centre + _SPREAD + 1, lines)):
            if not work.gradient[line]:
                work.support[size] = line
                work.amplitudes[size] = 0.0
                work.gradient[line] = 1.0
                size += 1
    return size


@helper
def solve(bases: Bases, angle: int, penalty: float, work: Scratch, size: int) -> tuple[int, float]:
    """Return the new size of the support, or -1 if the search cycles, and the squared misfit."""
    lines = bases.gram.shape[1]
    size = max(size, 0)
    factored = int64(0)
    stale = True
    for _ in range(20 * lines):
        if stale:
            size = _settle(bases, angle, penalty, work, size, factored)
            combine(work.gradient, work.projection, bases.gram, angle, work, size, -1.0)
            for i in range(size):
                work.gradient[work.support[i]] = 0.0
        steepest = _largest(work.gradient, work.spare)
        if not steepest > _GRADIENT_TOLERANCE:
            combine(work.residual, work.signal, bases.by_line, angle, work, size, -1.0)
            return size, dot(work.residual, work.residual, work.spare)
        best = 0
        for line in range(lines):
            best = line if work.gradient[line] == steepest else best
        work.support[size] = best
        work.amplitudes[size] = 0.0
        work.gradient[best] = 0.0
        # A line whose gradient is only rounding would enter at a negative amplitude; pass over it.
        stale = extend_factor(bases, angle, penalty, work, size) and work.forward[size] > 1e-12
        if stale:
            grown = size + 1
            # A penalty spreads each peak over many lines, which may as well enter together.
            for line in range(lines if penalty > _WELL_POSED else 0):
                if work.gradient[line] > _COMPANION * steepest and grown < size + _MOST_AT_ONCE:
                    work.support[grown] = line
                    work.amplitudes[grown] = 0.0
                    grown += 1
            factored = size + 1
            size = grown
    return -1, np.nan


@helper
def refine(bases: Bases, angle: int, penalty: float, work: Scratch, size: int) -> None:
    """Refine the amplitudes. One step on the true residual wins back the digits that the Gram matrix lost."""
    for i in range(size):
        work.trial[i] = (
            dot(bases.by_line[angle, work.support[i]], work.residual, work.spare) - penalty * work.amplitudes[i]
        )
    forward_solve(work.cholesky, work.trial, size)
    back_solve(work.cholesky, work.trial, size)
    for i in range(size):
        if work.amplitudes[i] + work.trial[i] < 0:
            return
    for i in range(size):
        work.amplitudes[i] += work.trial[i]
