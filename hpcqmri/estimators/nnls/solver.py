"""Lawson and Hanson's active-set method on a tabulated Gram matrix, warm-started from the last solution.

It minimises |Ax - y|² + penalty |x|² over x >= 0. `support[:size]` lists the nonzero lines, in the order of the rows
of the factor L D Lᵀ of their Gram matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, int64
from hpcqmri.compiled.lanes import aligned_zeros, padded, traced
from hpcqmri.compiled.rows import ROW, load_row, row_largest, row_sum, store_row
from hpcqmri.core.arrays import Array

_GRADIENT_TOLERANCE = 2e-14  # the signal is scaled to a largest value of 1
_WELL_POSED = 1e-7  # a penalty
_COMPANION = 0.6  # of the steepest gradient
_MOST_AT_ONCE = 6
_SPREAD = 2  # lines
_DEPENDENT = 1e-14  # a pivot this small, relative to its diagonal entry, is rounding


class Bases(NamedTuple):
    """One basis for each refocusing angle; the last axes are padded with zeros."""

    by_line: Array  # (angles, lines, echoes)
    by_echo: Array  # (angles, echoes, lines)
    gram: Array  # (angles, lines, lines)
    eigenvalues: Array  # (angles, lines), of the Gram matrix


class Scratch(NamedTuple):
    """The solver's state for one voxel. The first three arrays run over the echoes, and the rest over lines."""

    signal: Array
    residual: Array
    derivative: Array
    projection: Array  # Aᵀy
    gradient: Array
    support: Array
    amplitudes: Array
    trial: Array
    forward: Array  # L⁻¹Aᵀy on the support
    pivots: Array  # the reciprocals of D
    lower: Array  # L, with zeros on its diagonal and above
    eliminated: Array  # L⁻¹ times the support's rows of the Gram matrix, with all their columns


def tabulate(bases: Array, eigenvalues: Array) -> Bases:
    """Lay out the bases (angles, echoes, lines) for the solver, with their Gram matrices' eigenvalues."""
    angles, echoes, lines = bases.shape
    by_line = aligned_zeros((angles, lines, padded(echoes, ROW)))
    by_echo = aligned_zeros((angles, echoes, padded(lines, ROW)))
    gram = aligned_zeros((angles, lines, padded(lines, ROW)))
    by_line[..., :echoes] = bases.transpose(0, 2, 1)
    by_echo[..., :lines] = bases
    gram[..., :lines] = bases.transpose(0, 2, 1) @ bases
    return Bases(by_line, by_echo, gram, np.array(eigenvalues))


def table_bytes(angles: int, echoes: int, lines: int) -> int:
    """Return the memory that `tabulate` needs, with its argument."""
    tables = lines * padded(echoes, ROW) + (echoes + lines) * padded(lines, ROW)
    return 8 * angles * (tables + lines * (echoes + lines))


def make_scratch(bases: Bases) -> Scratch:
    """Allocate the state, which the kernels can't do themselves."""
    lines = bases.gram.shape[2]
    echoes = bases.by_line.shape[2]
    return Scratch(
        signal=aligned_zeros((echoes,)),
        residual=aligned_zeros((echoes,)),
        derivative=aligned_zeros((echoes,)),
        projection=aligned_zeros((lines,)),
        gradient=aligned_zeros((lines,)),
        support=np.zeros(lines, np.uint64),
        amplitudes=aligned_zeros((lines,)),
        trial=aligned_zeros((lines,)),
        forward=aligned_zeros((lines,)),
        pivots=aligned_zeros((lines,)),
        lower=aligned_zeros((lines, lines)),
        eliminated=aligned_zeros((lines, lines)),
    )


_add_multiple = traced(lambda total, row, factor: total + row * factor)
_subtract_multiple = traced(lambda total, row, factor: total - row * factor)
_multiple = traced(lambda row, factor: row * factor)


@helper
def combine(out: Array, start: Array, rows: Array, angle: int, work: Scratch, size: int, sign: float) -> None:
    """Set out = start + sign × the support's rows, weighted by the amplitudes."""
    for at in range(0, len(out), ROW):
        total = _multiple(load_row(start, (at,)), sign)
        for i in range(size):
            total = _add_multiple(total, load_row(rows, (angle, work.support[i], at)), work.amplitudes[i])
        store_row(out, (at,), _multiple(total, sign))


@helper
def project(bases: Bases, angle: int, work: Scratch) -> None:
    """Set the projection to Aᵀy, for the basis of this angle."""
    for at in range(0, len(work.projection), ROW):
        total = _multiple(load_row(bases.by_echo, (angle, 0, at)), work.signal[0])
        for echo in range(1, bases.by_echo.shape[1]):
            total = _add_multiple(total, load_row(bases.by_echo, (angle, echo, at)), work.signal[echo])
        store_row(work.projection, (at,), total)


@helper
def dot(first: Array, second: Array) -> float:
    """Return the inner product of two vectors that are padded to whole rows."""
    total = 0.0
    for at in range(0, len(first), ROW):
        total += row_sum(_multiple(load_row(first, (at,)), load_row(second, (at,))))
    return total


@helper
def _steepest(gradient: Array) -> tuple[int, float]:
    """Return the place of the largest value, and that value."""
    best = 0
    highest = -np.inf
    for at in range(0, len(gradient), ROW):
        place, value = row_largest(load_row(gradient, (at,)))
        if value > highest:
            best = at + place
            highest = value
    return best, highest


@helper
def forward_solve(work: Scratch, size: int) -> float:
    """Overwrite the trial vector v with L⁻¹v, and return vᵀ(LDLᵀ)⁻¹v."""
    square = 0.0
    for i in range(size):
        value = work.trial[i]
        for j in range(i):
            value -= work.lower[i, j] * work.trial[j]
        work.trial[i] = value
        square += value * value * work.pivots[i]
    return square


@helper
def back_solve(work: Scratch, vector: Array, size: int) -> bool:
    """Set the trial vector to (DLᵀ)⁻¹ vector, and return whether it is positive."""
    is_positive = True
    for at in range((size - 1) // ROW * ROW, -1, -ROW):
        total = _multiple(load_row(vector, (at,)), load_row(work.pivots, (at,)))
        store_row(work.trial, (at,), total)
        for step in range(size - at):
            i = np.uint64(size - 1 - step)
            value = work.trial[i]
            is_positive &= value > 0
            total = _subtract_multiple(total, load_row(work.lower, (i, at)), value)
            store_row(work.trial, (at,), total)
    return is_positive


@helper
def extend_factor(bases: Bases, angle: int, penalty: float, work: Scratch, row: int) -> bool:
    """Add a line to the factor. False if the line at `row` of the support depends on those before it.

    Eliminating whole rows does more arithmetic than the support's columns need, but all of it on vector lanes, and it
    leaves the next line's column ready.
    """
    line = work.support[row]
    diagonal = pivot = bases.gram[angle, line, line] + penalty
    for at in range(0, len(work.projection), ROW):
        total = load_row(bases.gram, (angle, line, at))
        value = work.projection[line]
        pivot = diagonal
        for i in range(row):
            share = work.eliminated[i, line] * work.pivots[i]
            pivot -= share * work.eliminated[i, line]
            work.lower[row, i] = share
            value -= share * work.forward[i]
            total = _subtract_multiple(total, load_row(work.eliminated, (i, at)), share)
        store_row(work.eliminated, (row, at), total)
        work.forward[row] = value
    work.pivots[row] = 1 / pivot
    return pivot > _DEPENDENT * diagonal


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
        while factored < size:
            if extend_factor(bases, angle, penalty, work, factored):
                factored += 1
            else:
                size = _drop(work, factored, size)
        if back_solve(work, work.forward, size):
            for at in range(0, size, ROW):
                store_row(work.amplitudes, (at,), load_row(work.trial, (at,)))
            return size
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
        best, steepest = _steepest(work.gradient)
        if not steepest > _GRADIENT_TOLERANCE:
            combine(work.residual, work.signal, bases.by_line, angle, work, size, -1.0)
            return size, dot(work.residual, work.residual)
        work.support[size] = best
        work.amplitudes[size] = 0.0
        work.gradient[best] = 0.0
        # A line whose gradient is only rounding would enter at a negative amplitude; pass over it.
        stale = extend_factor(bases, angle, penalty, work, size) and (
            work.forward[size] * math.sqrt(work.pivots[size]) > 1e-12
        )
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
        work.trial[i] = dot(bases.by_line[angle, work.support[i]], work.residual) - penalty * work.amplitudes[i]
    forward_solve(work, size)
    back_solve(work, work.trial, size)
    for i in range(size):
        if work.amplitudes[i] + work.trial[i] < 0:
            return
    for i in range(size):
        work.amplitudes[i] += work.trial[i]
