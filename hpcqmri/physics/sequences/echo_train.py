"""The extended phase graph of a train of spin echoes, with exchange (Prasloski et al. 2012): the kernel of `mese`.

Each dephasing order has three states, here rising, falling and stored (F_k, conj F_-k and Z_k), with an entry for each
pool. Counted in half echo spacings, the echoes come from the odd orders at the pulses. The even orders never reach an
echo, but they decide how much longitudinal magnetisation the train leaves for the next repetition.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import vector_kernel
from hpcqmri.compiled.lanes import LANES, Formula, aligned_zeros, load, load_like, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, Number, Real, ScanValues, real, where
from hpcqmri.core.arrays import Array
from hpcqmri.physics.pools import Interval, Pools, inverse
from hpcqmri.physics.sequences.sweep import make_pools

NO_PROFILE = np.empty((6, 0, 0))


class Train(NamedTuple):
    """What all the steps of one train share: its propagators (pools, pools), and its excitation."""

    decay: Array  # over one echo spacing
    recovery: Array
    half_decay: Array  # over half of one
    half_recovery: Array
    kept_by_excitation: Array  # of each pool's Mz
    sin_excite: Number


@traced
def _hard_angles(pools: Pools, scan: ScanValues) -> Array:
    """Return the cosine and the sine of the excitation, of the first refocusing pulse, and of the later ones."""
    pairs = [cos_sin(pools.angle(degrees)) for degrees in (90.0, scan.refocus, scan.later_refocus)]
    return np.array(pairs, object).ravel()


@traced
def _train(pools: Pools, scan: ScanValues, cos_excite: Number, sin_excite: Number) -> Train:
    decay = pools.decay(scan.echo_spacing * 0.5)
    recovery = pools.recovery(scan.echo_spacing * 0.5)
    kept = pools.kept(cos_excite, 90.0, scan)
    return Train(decay @ decay, recovery @ recovery, decay, recovery, kept, sin_excite)


def _state(values: Iterable[Number]) -> Array:
    """Return numbers as complex ones with no structural zero, so that every state has the same layout in memory."""
    return np.array([Complex(0, 0) + value for value in values], object)


@traced
def _empty(pools: Pools) -> Array:
    return _state([0] * len(pools.fractions))


_kept = traced(lambda pools, cos, degrees, scan: pools.kept(cos, degrees, scan))


@traced
def _refocus(
    cos: Number, sin: Number, kept: Array, rising: Array, falling: Array, stored: Array
) -> tuple[Array, Array, Array]:
    """Apply one pulse at one order: the new rising, falling and stored states."""
    mean = (rising + falling) * 0.5
    change = mean * (cos - 1) + stored * sin
    return rising + change, falling + change, stored * kept - mean * sin


@traced
def _relax(train: Train, rising: Array, falling: Array, stored: Array) -> tuple[Array, Array, Array]:
    """Return one order's three states after an echo spacing."""
    return _state(train.decay @ rising), _state(train.decay.conj() @ falling), train.recovery @ stored


@traced
def _conjugate(state: Array) -> Array:
    return state.conj()


@traced
def _excite(train: Train, before_pulse: Array) -> Array:
    """Return the rising state that reaches the first refocusing pulse, from Mz before the excitation."""
    return _state(train.half_decay @ before_pulse * Complex(0, train.sin_excite))


@traced
def _add_echo(train: Train, falling: Array, real_sum: Real, imaginary_sum: Real) -> Array:
    """Add the echo that follows a pulse, summed over the pools, to that echo's sum across the slice."""
    return _state([train.half_decay.sum(axis=0) @ falling.conj() + Complex(real_sum, imaginary_sum)])


_no_echo = traced(lambda pools: _state([0]))


@traced
def _echo_size(real_sum: Real, imaginary_sum: Real, weight: Real, inverted_weight: Real) -> Real:
    """Return an echo's weighted magnitude. One pool's echo lies along the imaginary axis, or against it if inverted."""
    size = abs(Complex(real_sum, imaginary_sum))
    return where(imaginary_sum < 0.0, size * inverted_weight, size * weight)


@traced
def _equilibrium(pools: Pools) -> Array:
    return pools.fractions * pools.b1.like(1.0)


@traced
def _no_saturation(pools: Pools) -> Interval:
    """Return zeros, to which `_gather` adds what the train does to Mz from before its first pulse to after its last."""
    zero = pools.b1.like(0.0)
    return Interval(np.full(pools.identity.shape, zero), np.full(pools.fractions.shape, zero))


@traced
def _unit_state(pools: Pools, pool: Real) -> Array:
    """Return a state that is 1 in the pool of this number, and 0 in the others."""
    return _state([where(abs(pool - i) < 0.5, pool.like(1.0), 0.0) for i in range(len(pools.fractions))])


@traced
def _gather(
    total: Interval, pools: Pools, train: Train, unit: Array, response: Array, keeps: Real, grows: Real
) -> Interval:
    """Add one pool's impulse response: every interval regrows the same, so earlier pulses give `grown`."""
    regrowth = real(unit) @ (pools.fractions - train.recovery @ pools.fractions)
    column = np.outer(real(response), real(unit))
    return Interval(total.kept + column * keeps, total.grown + real(response) * (regrowth * grows))


@traced
def _steady_state(pools: Pools, train: Train, total: Interval, scan: ScanValues) -> Array:
    """Return Mz (pools,) before the excitation, once the repetitions have settled."""
    rest = pools.fractions
    pause = pools.recovery(scan.tr - (scan.echoes + scan.first_echo - 1.5) * scan.echo_spacing)
    after_train = total.kept @ (rest - train.half_recovery @ rest) + total.grown
    cycle = pause @ total.kept @ train.half_recovery * train.kept_by_excitation
    return inverse(pools.identity - cycle) @ (rest + pause @ (after_train - rest))


class _Scratch(NamedTuple):
    """Working memory for the kernel, which can't allocate any."""

    angles: Array  # the rows of `_hard_angles`
    # A state that moves one order for each pulse keeps its place, as its index is offset by the pulse's number.
    rising: Array
    falling: Array
    stored: Array
    sums: Array  # of each echo, across the slice


def make_scratch(settings: Array, pools: int) -> _Scratch:
    """Return working memory for the longest of these trains, and this number of pools."""
    pulses = int((settings["echoes"] + settings["first_echo"]).max()) - 1
    rising, falling, stored = aligned_zeros((3, pulses + 2, 2 * pools, LANES))
    return _Scratch(np.empty((6, LANES)), rising, falling, stored, np.empty((pulses, 2, LANES)))


@vector_kernel
def simulate_trains(
    tissue: Formula,
    table: Array,
    settings: Array,
    out: Array,
    pool_count: int,
    profile: Array,
    weight: float,
    keeps_sign: bool,
    scratch: _Scratch,
) -> None:
    """Write the echoes of each scan into `out`. The first four arguments are as for `Scan.simulate`.

    `profile` (6, places, n) has the rows of `_hard_angles` for each place across the slice, or is `NO_PROFILE`. The
    sum over the places is multiplied by `weight`. If `keeps_sign`, an inverted echo is negative.
    """
    angles, rising, falling, stored, sums = scratch
    inverted_weight = -weight if keeps_sign else weight
    for scan in settings:
        unread = int(scan.first_echo) - 1
        echoes = int(scan.echoes) + unread
        for start in range(0, table.shape[1], LANES):
            pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
            empty = _empty(pools)
            for pulse in range(echoes):
                store(sums, (pulse, 0, 0), _no_echo(pools))
            store(angles, (0, 0), _hard_angles(pools, scan))
            for place in range(max(profile.shape[1], 1)):
                for row in range(6 if profile.shape[1] else 0):
                    store(angles, (row, 0), load(profile, (row, place, start)))
                train = _train(pools, scan, load(angles, (0, 0)), load(angles, (1, 0)))
                total = _no_saturation(pools)
                before_pulse = _equilibrium(pools)
                # One run through the even orders for each pool, if recovery is incomplete; then the echoes.
                # If the first pulse differs, only what was there before it meets it, in runs of its own.
                apart = pool_count if scan.later_refocus != scan.refocus else 0
                for run in range(-apart if scan.tr < np.inf else pool_count, pool_count + 1):
                    odd = run == pool_count  # the last run, which gives the echoes
                    for order in range(echoes + 2):
                        store(rising, (order, 0, 0), empty)
                        store(falling, (order, 0, 0), empty)
                        store(stored, (order, 0, 0), empty)
                    unit = _unit_state(pools, run + pool_count if run < 0 else run)
                    if odd:
                        if scan.tr < np.inf:
                            before_pulse = _steady_state(pools, train, total, scan)
                        store(rising, (echoes, 0, 0), _excite(train, before_pulse))
                    else:
                        store(stored, (0, 0, 0), unit)
                    for pulse in range(echoes):
                        row = 2 if pulse == 0 and (odd or run < 0) else 4  # of the first or a later pulse's angle
                        cos = load(angles, (row, 0))
                        sin = load(angles, (row + 1, 0))
                        kept = _kept(pools, cos, scan.refocus if row == 2 else scan.later_refocus, scan)
                        for order in range(min(pulse + 1, echoes - pulse)):  # higher orders can't return in time
                            up_at = (echoes - pulse + order, 0, 0)
                            down_at = (pulse + order, 0, 0)
                            z_at = (order, 0, 0)
                            up, down, z = _refocus(
                                cos,
                                sin,
                                kept,
                                load_like(rising, up_at, empty),
                                load_like(falling, down_at, empty),
                                load_like(stored, z_at, empty),
                            )
                            if order == 0 and odd:
                                echo = _add_echo(train, down, load(sums, (pulse, 0, 0)), load(sums, (pulse, 1, 0)))
                                store(sums, (pulse, 0, 0), echo)
                            elif order == 0:
                                keeps = 1.0 if pulse == echoes - 1 and (run < 0 or not apart) else 0.0
                                grows = 1.0 if pulse < echoes - 1 and run >= 0 else 0.0
                                total = _gather(total, pools, train, unit, z, keeps, grows)
                            up, down, z = _relax(train, up, down, z)
                            store(rising, up_at, up)
                            store(falling, down_at, down)
                            store(stored, z_at, z)
                        crossing = load_like(falling, (pulse if odd else pulse + 1, 0, 0), empty)
                        store(rising, (echoes - pulse - 1, 0, 0), _conjugate(crossing))
            for pulse in range(unread, echoes):
                echo_size = _echo_size(load(sums, (pulse, 0, 0)), load(sums, (pulse, 1, 0)), weight, inverted_weight)
                store(out, (int(scan.row) + pulse - unread, start), echo_size)
