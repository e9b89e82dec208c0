"""Multi-echo spin echo (CPMG) by the extended phase graph, with exchange (Prasloski et al. 2012).

A pulse of b1 × 90° is followed by `echoes` of b1 × refocus, between crushers. For one pool and exact pulses, echo n is

    S = m0 exp(-n echo_spacing / t2)

times the saturation that `tr` leaves; other angles add stimulated echoes. Times are in seconds, and angles in degrees.

A 2-D scan is the sum of such trains across its slice, each with the angles that the pulses turn there.

Counted in half echo spacings, the echoes come from the odd dephasing orders at the pulses. The even orders
never reach an echo, but they decide how much longitudinal magnetisation the train leaves for the next repetition.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import vector_kernel
from hpcqmri.compiled.lanes import LANES, aligned_zeros, load, load_like, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, Number, Real, ScanValues, real, where
from hpcqmri.core.arrays import Array
from hpcqmri.physics.assumptions import CONSTANT_ANGLES, NO_MT_PULSE, Assumption
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import (
    Count,
    Flip,
    Kind,
    LongTime,
    ShortTime,
)
from hpcqmri.physics.sequences.sweep import make_pools
from hpcqmri.physics.slice_profile import PLACES, OptionalProfile
from hpcqmri.physics.tissues import Tissue

_PROFILED_AT_ONCE = 2048  # tissues
_NO_PROFILE = np.empty((6, 0, 0))


class Train(NamedTuple):
    decay: Array  # over one echo spacing
    recovery: Array
    half_decay: Array
    half_recovery: Array
    kept_by_excitation: Array  # of each pool's Mz
    sin_excite: Number


@traced
def _hard_angles(pools: Pools, scan: ScanValues) -> Array:
    """Return the cosine and the sine of the excitation, of the first refocusing pulse, and of the later ones."""
    return np.array(
        [cos_sin(pools.angle(degrees)) for degrees in (90.0, scan.refocus, scan.later_refocus)], object
    ).ravel()


@traced
def _train(pools: Pools, scan: ScanValues, cos_excite: Number, sin_excite: Number) -> Train:
    decay = pools.decay(scan.echo_spacing * 0.5)
    recovery = pools.recovery(scan.echo_spacing * 0.5)
    kept = pools.kept(cos_excite, 90.0, scan)
    return Train(decay @ decay, recovery @ recovery, decay, recovery, kept, sin_excite)


def _state(values: Iterable[Any]) -> Array:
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
    return _state(train.decay @ rising), _state(train.decay.conj() @ falling), train.recovery @ stored


@traced
def _conjugate(state: Array) -> Array:
    return state.conj()


@traced
def _excite(train: Train, before_pulse: Array) -> Array:
    return _state(train.half_decay @ before_pulse * Complex(0, train.sin_excite))


@traced
def _add_echo(train: Train, falling: Array, real_sum: Any, imaginary_sum: Any) -> Array:
    return _state([train.half_decay.sum(axis=0) @ falling.conj() + Complex(real_sum, imaginary_sum)])


_no_echo = traced(lambda pools: _state([0]))


@traced
def _echo_size(real_sum: Any, imaginary_sum: Any, weight: Any, inverted_weight: Any) -> Any:
    """Return an echo's weighted magnitude. One pool's echo lies along the imaginary axis, or against it if inverted."""
    size = abs(Complex(real_sum, imaginary_sum))
    return where(imaginary_sum < 0.0, size * inverted_weight, size * weight)


@traced
def _equilibrium(pools: Pools) -> Array:
    return pools.fractions * pools.b1.like(1.0)


class Saturation(NamedTuple):
    """What a train does to Mz. Mz after the last pulse is `kept` @ (Mz before the first) + `grown`."""

    kept: Array
    grown: Array


@traced
def _no_saturation(pools: Pools) -> Saturation:
    zero = pools.b1.like(0.0)
    return Saturation(np.full(pools.identity.shape, zero), np.full(pools.fractions.shape, zero))


@traced
def _unit_state(pools: Pools, pool: Real) -> Array:
    return _state([where(abs(pool - i) < 0.5, pool.like(1.0), 0.0) for i in range(len(pools.fractions))])


@traced
def _gather(
    total: Saturation, pools: Pools, train: Train, unit: Array, response: Array, keeps: Any, grows: Any
) -> Saturation:
    """Add one pool's impulse response: every interval regrows the same, so earlier pulses give `grown`."""
    regrowth = real(unit) @ (pools.fractions - train.recovery @ pools.fractions)
    column = np.outer(real(response), real(unit))
    return Saturation(total.kept + column * keeps, total.grown + real(response) * (regrowth * grows))


@traced
def _steady_state(pools: Pools, train: Train, total: Saturation, scan: ScanValues) -> Array:
    rest = pools.fractions
    pause = pools.recovery(scan.tr - (scan.echoes + scan.first_echo - 1.5) * scan.echo_spacing)
    after_train = total.kept @ (rest - train.half_recovery @ rest) + total.grown
    cycle = pause @ total.kept @ train.half_recovery * train.kept_by_excitation
    return inverse(pools.identity - cycle) @ (rest + pause @ (after_train - rest))


class _Scratch(NamedTuple):
    angles: Array
    # A state that moves one order for each pulse keeps its place, as its index is offset by the pulse's number.
    rising: Array
    falling: Array
    stored: Array
    sums: Array  # of each echo, across the slice


def _make_scratch(settings: Array, pools: int) -> _Scratch:
    pulses = int((settings["echoes"] + settings["first_echo"]).max()) - 1
    rising, falling, stored = aligned_zeros((3, pulses + 2, 2 * pools, LANES))
    return _Scratch(np.empty((6, LANES)), rising, falling, stored, np.empty((pulses, 2, LANES)))


@vector_kernel
def _simulate(
    tissue: Any,
    table: Array,
    settings: Array,
    out: Array,
    pool_count: int,
    profile: Array,
    weight: float,
    keeps_sign: bool,
    scratch: _Scratch,
) -> None:
    """Simulate the trains.

    `profile` has the rows of `_hard_angles` for each place across the slice and each tissue, or no place at all.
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
                    odd = run == pool_count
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
                        row = 2 if pulse == 0 and (odd or run < 0) else 4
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


def _even_train(times: list[float]) -> dict[str, Any]:
    """Check that echoes are evenly spaced. Scanners round the echo times that they report, hence the tolerance."""
    step = (times[-1] - times[0]) / (len(times) - 1)
    first = max(round(times[0] / step), 1) if step > 0 else 1
    numbers = np.arange(first, first + len(times))
    spacing = times[-1] / numbers[-1]
    if not np.allclose(times, spacing * numbers, rtol=0, atol=max(0.03 * abs(spacing), 6e-5)):
        raise ValueError(f"the echo times are {times}, not consecutive multiples of one spacing")
    return {"echo_spacing": float(f"{spacing:.9g}"), "first_echo": first}


class Mese(PulsedScan):
    sequence = "mese"
    title = "multi-echo spin-echo (MESE)"
    family = Family.SPIN_ECHO
    vendor_names = r"mese|\bt?se\b|\bt?se[23]d|\bfse|spin.?echo|grase|cpmg|se_mc"
    sorted_by = ("te",)
    timing_fields = MappingProxyType({"echo_spacing": "te", "first_echo": "te", "refocus": "flip"})
    later_keys = ("first_echo", "later_refocus", "slice_profile", "pulse_duration")
    stimulated_echoes = True

    echoes: Count
    echo_spacing: ShortTime
    refocus: Flip = Field(default=180.0, title="refocusing angle")
    tr: LongTime = math.inf
    first_echo: Count = Field(default=1, title="as the first echo that was read")
    later_refocus: Annotated[Flip | None, Kind.ANGLE] = Field(default=None, title="later refocusing angles")
    slice_profile: Annotated[OptionalProfile, Kind.SHAPE] = Field(default=None, title="the slice profile modelled")

    @property
    def numbers(self) -> dict[str, float]:
        return super().numbers | {"later_refocus": self.later_refocus or self.refocus}

    @property
    def variant(self) -> Hashable:
        return self.slice_profile and (self.slice_profile, self.refocus, self.later_refocus)

    @property
    def is_selective(self) -> bool:
        return self.slice_profile is not None

    @property
    def has_unequal_pulses(self) -> bool:
        return self.is_selective or self.numbers["later_refocus"] != self.refocus

    @property
    def volumes(self) -> int:
        return self.echoes

    @property
    def steps(self) -> int:
        return self.echoes**2 * (PLACES if self.slice_profile else 1)

    @property
    def squared_angles(self) -> float:
        later_pulses = self.first_echo + self.echoes - 2
        return 90.0**2 + self.refocus**2 + later_pulses * (self.later_refocus or self.refocus) ** 2

    def assumptions(self) -> list[Assumption]:
        return [NO_MT_PULSE, CONSTANT_ANGLES]

    def timings(self) -> list[Timing]:
        echoes = range(self.first_echo, self.first_echo + self.echoes)
        return [Timing(self.refocus, self.echo_spacing * echo, tr_preparation=self.tr) for echo in echoes]

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        table: dict[str, Any] = {"echoes": len(timings), "refocus": timings[0].flip, "tr": timings[0].tr_preparation}
        if (times := Timing.column(timings, "te")) and len(times) > 1:
            table |= _even_train(times)
        return {key: value for key, value in table.items() if value is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tr < (self.first_echo + self.echoes - 1) * self.echo_spacing:
            raise ValueError(f"tr = {self.tr:g} s is shorter than the {self.echoes} echoes; check tr and echo_spacing")
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        scratch = _make_scratch(settings, tissue.pools)
        # Late echoes of a short T2 can be inverted, and a spectrum's lines add with their signs.
        keeps_sign = bool(tissue.spectral and settings["signed"].any())
        if not (profile := self.slice_profile):
            _simulate(tissue.traced, table, settings, out, tissue.pools, _NO_PROFILE, 1.0, keeps_sign, scratch)
            return
        pulses = [("excitation", 90.0), ("refocusing", self.refocus), ("refocusing", self.numbers["later_refocus"])]
        weight = 2 * profile.spacing  # so that m0 is that of the nominal slice
        rows = [int(scan["row"]) + echo for scan in settings for echo in range(int(scan["echoes"]))]
        for start in range(0, table.shape[1], _PROFILED_AT_ONCE):
            columns = slice(start, start + _PROFILED_AT_ONCE)
            some = np.ascontiguousarray(table[:, columns])
            angles = {pulse: profile.cos_sin(*pulse, some[0]) for pulse in set(pulses)}
            signals = np.empty((len(out), some.shape[1]))
            _simulate(
                tissue.traced,
                some,
                settings,
                signals,
                tissue.pools,
                np.vstack([angles[pulse] for pulse in pulses]),
                weight,
                keeps_sign,
                scratch,
            )
            out[rows, columns] = signals[rows]
