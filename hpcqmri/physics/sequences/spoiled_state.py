"""The steady state under a spoiler gradient and a quadratic RF phase (Sobol and Gauntt 1996; Ganter 2006).

In the frame of the RF phase the sequence is constant, and each repetition multiplies the phase graph's order k by
exp(-i k increment). Order k is the triple (F_k, conj F_-k, Z_k), here (rising, falling, stored), with an entry for each
pool. Eliminating Z_k leaves a reflection, falling = R_k rising, which is run down from a high order to 0, where
conj F_0 closes the system. So nothing is stepped, and the cost is that of the orders alone.

Diffusion damps order k by exp(-D q² k² t), with q = 2π × cycles. Under the spoiler, a transverse state that passes
between k and k + 1 has k² + k + 1/3 for k².
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import cos_sin, exp
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, Number, ScanValues, maximum, minimum, real
from hpcqmri.core.arrays import Array
from hpcqmri.physics.pools import Pools, identity_matrix, inverse
from hpcqmri.physics.sequences.sweep import make_pools

# An order counts until a return from it is damped by exp(-_DAMPING). The error in the signal is then under 1e-7.
_DAMPING = 15.0
MOST_ORDERS = 4096  # reached only without diffusion, by a T2 of over 500 repetition times
_RADIANS = math.pi / 180


class Intervals(NamedTuple):
    """What depends on the timing alone."""

    free_decay: Array
    free_recovery: Array
    spoiler_decay: Array
    spoiler_recovery: Array
    readout: Array
    slowest: Number  # the least transverse decay of any pool in one repetition


class Transfer(NamedTuple):
    """One repetition without its dephasing. What `falling` takes is the conjugate of what `rising` does."""

    kept: Array  # rising from rising
    mirrored: Array  # rising from falling
    excited: Array  # rising from stored
    restored: Array  # stored from rising
    stays: Array  # stored from stored
    grown_transverse: Array  # rising from regrowth, which a tip-up pulse turns
    grown: Array  # stored from regrowth


@traced
def _intervals(pools: Pools, scan: ScanValues) -> Intervals:
    rates = [-real(column) for column in pools.transverse.sum(axis=0)]
    return Intervals(
        pools.decay(scan.t_free),
        pools.recovery(scan.t_free),
        pools.decay(scan.t_spoil),
        pools.recovery(scan.t_spoil),
        pools.decay(scan.te).sum(axis=0),
        functools.reduce(minimum, rates) * (scan.t_free + scan.t_spoil),
    )


@traced
def _transfer(pools: Pools, intervals: Intervals, scan: ScanValues) -> Transfer:
    """Chain the tip-down, the free interval, the tip-up and the relaxation under the spoiler."""
    cos, sin = cos_sin(pools.angle(scan.flip))
    cos_up, sin_up = cos_sin(pools.angle(scan.tip_up))
    axis = Complex(*cos_sin(scan.tip_up_phase * -_RADIANS))
    decay = intervals.free_decay
    recovery = intervals.free_recovery
    regrown = pools.fractions - recovery @ pools.fractions
    kept_up = pools.kept(cos_up, scan.tip_up, scan)

    def transverse(rising: Array, falling: Array, stored: Array) -> Array:
        turned = rising * ((1 + cos_up) * 0.5) - falling * (axis * axis * ((1 - cos_up) * 0.5))
        return intervals.spoiler_decay @ (turned - stored * (axis * sin_up))

    def longitudinal(rising: Array, falling: Array, stored: Array) -> Array:
        tipped = (rising * axis.conjugate() + falling * axis) * (sin_up * 0.5)
        return intervals.spoiler_recovery @ ((stored.T * kept_up).T + tipped)

    same = (1 + cos) * 0.5
    opposite = (cos - 1) * 0.5
    from_rising = decay * same, decay.conj() * opposite, recovery * pools.by_pool(sin * -0.5)
    from_falling = decay * opposite, decay.conj() * same, recovery * pools.by_pool(sin * -0.5)
    from_stored = decay * sin, decay.conj() * sin, recovery * pools.kept(cos, scan.flip, scan)
    nothing = np.zeros(len(regrown), object)
    return Transfer(
        transverse(*from_rising),
        transverse(*from_falling),
        transverse(*from_stored),
        longitudinal(*from_rising),
        real(longitudinal(*from_stored)),
        transverse(nothing, nothing, regrown),
        real(longitudinal(nothing, nothing, regrown)) + pools.fractions - intervals.spoiler_recovery @ pools.fractions,
    )


@traced
def _nothing_returns(transfer: Transfer) -> Array:
    """Return the reflection above the highest order: zeros, in the layout of the reflections that follow."""
    return transfer.kept * real(transfer.kept[0, 0]).like(0.0)


def _reflection(returning: Array, kept: Array, mirrored: Array) -> tuple[Array, Array]:
    """Return R_k, and the matrix that gives what falls back for whatever else rises."""
    echoed = inverse(identity_matrix(len(kept)) - returning @ mirrored) @ returning
    return echoed @ kept, echoed


@traced
def _lower(transfer: Transfer, intervals: Intervals, returning: Array, order: Number, scan: ScanValues) -> Array:
    """From what the order above returns to this one, give what this one returns to the order below."""
    square = order * order
    turn = Complex(*cos_sin(order * scan.rf_spoiling * -_RADIANS))
    stored = turn * exp(square * (scan.t_free + scan.t_spoil) * -scan.diffusion)
    up = stored * exp((order + 1 / 3) * scan.t_spoil * -scan.diffusion)
    down = stored * exp((1 / 3 - order) * scan.t_spoil * -scan.diffusion)
    waiting = inverse(identity_matrix(len(returning)) - transfer.stays * stored) * stored
    via_rising = waiting @ transfer.restored
    via_falling = waiting @ transfer.restored.conj()
    kept = transfer.kept + transfer.excited @ via_rising
    mirrored = transfer.mirrored + transfer.excited @ via_falling
    reflection, _ = _reflection(returning * up, kept, mirrored)
    falling = transfer.mirrored.conj() + transfer.kept.conj() @ reflection
    falling = falling + transfer.excited.conj() @ (via_rising + via_falling @ reflection)
    # Each lane fades out its own last order, so its signal is smooth and doesn't depend on its neighbours'.
    damping = 2 * order * (intervals.slowest + square * (scan.t_free + scan.t_spoil) * scan.diffusion / 3)
    return falling * (down * minimum(maximum(_DAMPING - damping, 0.0), 1.0))


@traced
def _signal(pools: Pools, transfer: Transfer, intervals: Intervals, returning: Array, scan: ScanValues) -> Number:
    """Close the system at order 0, given what order 1 returns to it, and return the echo's magnitude."""
    waiting = inverse(pools.identity - transfer.stays)
    via_rising = waiting @ transfer.restored
    kept = transfer.kept + transfer.excited @ via_rising
    mirrored = transfer.mirrored + transfer.excited @ via_rising.conj()
    reflection, echoed = _reflection(returning * exp(scan.t_spoil * scan.diffusion * (-1 / 3)), kept, mirrored)
    source = echoed @ (transfer.grown_transverse + transfer.excited @ (waiting @ transfer.grown))
    transverse = inverse(pools.identity - reflection.conj() @ reflection) @ (reflection.conj() @ source + source.conj())
    longitudinal = real(via_rising @ transverse) * 2 + waiting @ transfer.grown
    cos, sin = cos_sin(pools.angle(scan.flip))
    tipped = transverse * ((1 + cos) * 0.5) + transverse.conj() * ((cos - 1) * 0.5) + longitudinal * sin
    return abs(intervals.readout @ tipped)


_slowest = traced(lambda intervals: intervals.slowest)


@kernel
def simulate_spoiled(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    """Simulate like scans for every tissue. Each has the settings of STFR, `rf_spoiling`, and D q² as `diffusion`."""
    rates = np.empty(LANES)
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            if scan.fresh:
                intervals = _intervals(pools, scan)
                store(rates, (0,), _slowest(intervals))
                slowest = math.inf
                for rate in rates:
                    slowest = rate if rate < slowest else slowest
                diffusion = (scan.t_free + scan.t_spoil) * scan.diffusion / 3
                orders = 0
                while orders < MOST_ORDERS and 2 * orders * (slowest + orders**2 * diffusion) < _DAMPING:
                    orders += 1
            transfer = _transfer(pools, intervals, scan)
            returning = _nothing_returns(transfer)
            for order in range(orders, 0, -1):
                returning = _lower(transfer, intervals, returning, float(order), scan)
            store(out, (int(scan.row), start), _signal(pools, transfer, intervals, returning, scan))
