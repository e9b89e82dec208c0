"""One round of region contraction, with the samples across the vector lanes."""

import math

import numpy as np
from scipy.special import erfinv

from hpcqmri.compiled.elementary import log, polynomial
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import WIDE, load_wide, padded, store, traced
from hpcqmri.compiled.numbers import Real
from hpcqmri.core.arrays import Array

LOW, HIGH, MEAN, SD = range(4)  # the rows of a region; an SD of 0 means uniform
MOST_POOLED = 0.95  # myelin and free water together
_REACH = math.erf(4 / math.sqrt(2))  # Gaussians end at four standard deviations
_ATTEMPTS = 200
_BATCH = 32  # a row's length decides its random numbers, so it is padded to this on every processor, not to WIDE


def _inverse_erf_series() -> list[float]:
    """Fit a series to the inverse error function. erfinv(x) / x is smooth in w = -log(1 - x²) (Giles 2011); this is
    good to 2e-5.
    """

    def ratio(w: Array) -> Array:
        x = np.sqrt(-np.expm1(-w))
        return math.sqrt(2) * erfinv(x) / x

    fitted = np.polynomial.Chebyshev.interpolate(ratio, 8, domain=[0, -math.log1p(-(_REACH**2))])
    coefficients: Array = fitted.convert(kind=np.polynomial.Polynomial).coef
    return coefficients.tolist()


_SERIES = _inverse_erf_series()
_stretch = traced(lambda unit, low, high: low + unit * (high - low))
_add = traced(lambda total, value: total + value)
_zero = traced(lambda lanes: lanes.like(0.0))
_quotient = traced(lambda total, count: count / total)


@traced
def _gaussian(x: Real, mean: Real, sd: Real) -> Real:
    """Return the normal deviate at erf(z / sqrt 2) = x.

    Drawing x between the bounds' values is the same as redrawing what falls outside.
    """
    return mean + sd * x * polynomial(-log(1 - x * x), _SERIES)


@traced
def _add_error(total: Real, signal: Real, scale: Real, measured: Real) -> Real:
    error = signal * scale - measured
    return total + error * error


@helper
def mix(state: np.uint64) -> np.uint64:
    """Hash a counter by SplitMix64. A counter in, a random number out: no lane waits for another."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def _draw_row(row: Array, region: Array, k: int, key: np.uint64) -> None:
    """Draw one parameter's samples. `row` is a whole number of wide vectors."""
    half = len(row) // 2
    first = row[:half]
    second = row[half:]
    for i in range(half):
        bits = mix(key + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15))
        first[i] = (np.int64(bits >> np.uint64(32)) + 0.5) * 2.0**-32
        second[i] = (np.int64(bits & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-32
    low = region[LOW, k]
    high = region[HIGH, k]
    mean = region[MEAN, k]
    sd = region[SD, k]
    if sd > 0:
        low = max(math.erf((low - mean) / (sd * math.sqrt(2))), -_REACH)
        high = min(math.erf((high - mean) / (sd * math.sqrt(2))), _REACH)
    for at in range(0, len(row), WIDE):
        value = _stretch(load_wide(row, (at,)), low, high)
        store(row, (at,), _gaussian(value, mean, sd) if sd > 0 else value)


@helper
def _allowed(table: Array, i: int, orderings: Array, pooled: Array) -> bool:
    """Return whether sample `i` has its pools in order, and leaves room for the main pool."""
    total = 0.0
    ordered = True
    for row in pooled:
        total += table[row, i]
    for k in range(len(orderings)):
        ordered &= table[orderings[k, 0], i] < table[orderings[k, 1], i]
    return ordered and total <= MOST_POOLED


@kernel
def draw(
    table: Array,
    rows: Array,
    region: Array,
    orderings: Array,
    pooled: Array,
    seed: int,
    voxel: int,
    round_number: int,
    costs: Array,
) -> None:
    """Fill the free `rows` of `table`, redrawing sets that break a constraint. One that never fits costs infinity."""
    key = mix(mix(mix(np.uint64(seed)) + np.uint64(voxel)) + np.uint64(round_number))
    corners = np.empty((len(table), 2))
    for row in range(len(table)):
        corners[row, 0] = corners[row, 1] = table[row, 0]
    for k, row in enumerate(rows):
        key = mix(key + np.uint64(1))
        _draw_row(table[row], region, k, key)
        corners[row, 0] = region[LOW, k]
        corners[row, 1] = region[HIGH, k]
    costs.fill(0.0)
    safe = _allowed(corners, 1, orderings[:0], pooled)
    for k in range(len(orderings)):
        safe &= corners[orderings[k, 0], 1] < corners[orderings[k, 1], 0]
    if safe:
        return
    broken = np.arange(table.shape[1])
    count = table.shape[1]
    spare = np.empty(table.shape[1])
    for _ in range(_ATTEMPTS):
        before = count
        count = 0
        for i in broken[:before]:
            broken[count] = i
            count += not _allowed(table, i, orderings, pooled)
        if count == 0:
            return
        for k, row in enumerate(rows):
            key = mix(key + np.uint64(1))
            _draw_row(spare[: -(-count // _BATCH) * _BATCH], region, k, key)
            for j in range(count):
                table[row, broken[j]] = spare[j]
    for i in broken[:count]:
        costs[i] = np.inf


@kernel
def add_costs(signals: Array, volumes: Array, ends: Array, measured: Array, costs: Array) -> None:
    """Add up the samples' costs.

    Each group of `volumes`, up to its end, is divided by its mean; so is `measured` already.
    """
    for at in range(0, signals.shape[1], WIDE):
        cost = load_wide(costs, (at,))
        first = 0
        for end in ends:
            total = _zero(cost)
            for j in range(first, end):
                total = _add(total, load_wide(signals, (volumes[j], at)))
            scale = _quotient(total, end - first)
            for j in range(first, end):
                cost = _add_error(cost, load_wide(signals, (volumes[j], at)), scale, measured[j])
            first = end
        store(costs, (at,), cost)


@kernel
def contract(table: Array, rows: Array, costs: Array, keep: int, limits: Array, region: Array, best: Array) -> bool:
    """Shrink `region` around the `keep` cheapest samples, update `best` (values, then cost), and say if it is done."""
    chosen = np.zeros(keep, np.int64)
    kept_costs = np.full(keep, np.inf)  # rising
    for i in range(len(costs)):
        if costs[i] < kept_costs[keep - 1]:
            at = keep - 1
            while at and costs[i] < kept_costs[at - 1]:
                chosen[at] = chosen[at - 1]
                kept_costs[at] = kept_costs[at - 1]
                at = at - 1
            chosen[at] = i
            kept_costs[at] = costs[i]
    done = True
    improved = kept_costs[0] < best[-1]
    for k, row in enumerate(rows):
        low = np.inf
        high = -np.inf
        total = 0.0
        squares = 0.0
        origin = table[row, chosen[0]]
        for sample in chosen:
            value = table[row, sample]
            low = min(low, value)
            high = max(high, value)
            total = total + (value - origin)
            squares = squares + (value - origin) ** 2
        done &= high - low < 0.01 * max(abs(low), abs(high))
        widening = (high - low) / keep
        region[LOW, k] = max(low - widening, limits[LOW, k])
        region[HIGH, k] = min(high + widening, limits[HIGH, k])
        region[MEAN, k] = origin + total / keep
        region[SD, k] = math.sqrt(max(squares - total * total / keep, 0.0) / (keep - 1))
        if improved:
            best[k] = origin
    best[-1] = min(best[-1], kept_costs[0])
    return done


def table_width(samples: int) -> int:
    """Return the columns of a table of so many samples, padded to whole vectors."""
    return padded(samples, _BATCH)
