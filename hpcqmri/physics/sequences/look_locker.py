"""An inversion, then a train of small spoiled pulses that read the recovery (Look and Locker 1970).

Each pulse turns Mz by a = b1 × flip, so for one pool, with E1 = exp(-spacing / t1), Mz just before a pulse follows

    M(n + 1) = 1 - E1 + E1 cos(a) M(n),    S(n) = m0 |M(n)| sin(a) exp(-te / t2)

It settles faster than a free recovery, at the rate 1 / t1 - ln(cos(a)) / spacing. The inversion multiplies Mz by
-inversion, and repeats every `tr`. Times are in seconds, and the flip in degrees.
"""

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load, load_parameters, store, traced
from hpcqmri.compiled.numbers import Number, ScanValues
from hpcqmri.core.arrays import Array
from hpcqmri.physics.parameters import INVERSION
from hpcqmri.physics.pools import Interval, Pools, inverse
from hpcqmri.physics.sequences.base import Family, Scan, Timing
from hpcqmri.physics.sequences.settings import (
    Count,
    Delay,
    EchoTime,
    Flip,
    Kind,
    LongTime,
    SpoiledTime,
    require_echo_within,
)
from hpcqmri.physics.sequences.sweep import make_pools, with_finite_tr, with_polarity
from hpcqmri.physics.tissues import Tissue

Pulses = Annotated[int, Kind.COUNT, Field(ge=0, le=10_000)]


def _chained(first: Interval, second: Interval) -> Interval:
    """Return what one interval and then another do to Mz."""
    return Interval(second.kept @ first.kept, second.kept @ first.grown + second.grown)


_then = traced(_chained)


@traced
def _to_first_pulse(pools: Pools, inversion: Number, scan: ScanValues) -> Interval:
    """Return the inversion, and the wait until the train begins."""
    wait = pools.interval(scan.ti - scan.before * scan.spacing)
    return Interval(wait.kept * -inversion, wait.grown)


def _after_pulse(pools: Pools, wait: Interval, scan: ScanValues) -> Interval:
    """Return one of the train's pulses, which leaves Mz cos(a), and then this wait."""
    cos, _ = cos_sin(pools.angle(scan.flip))
    return Interval(wait.kept * cos, wait.grown)


@traced
def _pulse_and_wait(pools: Pools, scan: ScanValues) -> Interval:
    return _after_pulse(pools, pools.interval(scan.spacing), scan)


@traced
def _at_first_pulse(pools: Pools, start: Interval, to_last_pulse: Interval, scan: ScanValues) -> Array:
    """Return Mz at the first pulse, once the repetitions have settled."""
    pause = pools.interval(scan.tr - scan.ti - (scan.readouts + scan.after - 1) * scan.spacing)
    cycle = _chained(to_last_pulse, _after_pulse(pools, pause, scan))
    return start.kept @ (inverse(pools.identity - cycle.kept) @ cycle.grown) + start.grown


@traced
def _advance(state: Array, step: Interval) -> Array:
    return step.kept @ state + step.grown


@traced
def _readout(pools: Pools, scan: ScanValues) -> Array:
    """Return the complex signal (pools,) that each pool gives for a unit of Mz before a pulse."""
    decay = pools.decay(scan.te).sum(axis=0)
    _, sin = cos_sin(pools.angle(scan.flip))
    return decay * sin


@traced
def _signal(readout: Array, state: Array, scan: ScanValues) -> Number:
    return with_polarity(abs(readout @ state), state, scan.signed)


@kernel
def _simulate(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        inversion = load(table, (int(settings[0].inversion_row), start))
        for scan in settings:
            first = _to_first_pulse(pools, inversion, scan)
            step = _pulse_and_wait(pools, scan)
            train = first
            for _ in range(int(scan.before + scan.readouts + scan.after) - 1):
                train = _then(train, step)
            state = _at_first_pulse(pools, first, train, scan)
            for _ in range(int(scan.before)):
                state = _advance(state, step)
            readout = _readout(pools, scan)
            for volume in range(int(scan.readouts)):
                store(out, (int(scan.row) + volume, start), _signal(readout, state, scan))
                state = _advance(state, step)


class LookLocker(Scan):
    """A Look-Locker scan: `readouts` volumes, at the inversion times ti, ti + spacing, and so on."""

    sequence = "look-locker"
    title = "Look-Locker"
    family = Family.GRADIENT_ECHO
    vendor_names = r"look.?locker|molli|\bll\b"
    sorted_by = ("ti",)
    may_null = True
    timing_fields = MappingProxyType({"spacing": "tr", "readouts": "ti"})
    parameters = (INVERSION,)

    readouts: Count  # consecutive pulses that each give a volume
    flip: Flip
    ti: Delay  # to the first of them
    spacing: SpoiledTime = Field(title="pulse spacing")
    tr: LongTime = math.inf
    te: EchoTime = 0.0
    before: Pulses = Field(default=0, title="earlier pulses")  # in the same train, without a volume
    after: Pulses = Field(default=0, title="later pulses")

    @property
    def volumes(self) -> int:
        return self.readouts

    @property
    def steps(self) -> int:
        return self.before + self.readouts + self.after

    @property
    def squared_angles(self) -> float:
        return 180.0**2 + (self.before + self.readouts + self.after) * self.flip**2

    def timings(self) -> list[Timing]:
        times = [self.ti + self.spacing * readout for readout in range(self.readouts)]
        return [Timing(self.flip, self.te, ti, self.spacing, self.tr) for ti in times]

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        """Return the table of these volumes.

        The train is taken to run from the first volume to the last. An earlier start acts like `inversion`.
        """
        first = timings[0]
        table: dict[str, Any] = {"flip": first.flip, "te": first.te}
        times = Timing.column(timings, "ti")
        if times and len(times) > 1:
            step = (times[-1] - times[0]) / (len(times) - 1)
            spacing = step
            if first.tr and first.tr < 1.01 * step:  # else the sidecar's TR is no time between pulses
                spacing = first.tr
            pulses = [math.floor((ti - times[0]) / spacing + 0.01) for ti in times]
            if pulses == list(range(len(times))):
                table |= {"readouts": len(times), "ti": times[0]}
            else:  # pulses lie between the volumes, so each is a scan of its own
                after = [pulses[-1] - count for count in pulses]
                table |= {"readouts": 1, "ti": times, "before": pulses, "after": after}
            table["spacing"] = float(f"{spacing:.9g}")
            if first.tr_preparation and first.tr_preparation > times[-1]:
                table["tr"] = first.tr_preparation
        return {key: value for key, value in table.items() if value is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "spacing", self.spacing)
        if self.before * self.spacing > self.ti * (1 + 1e-9):
            raise ValueError(f"the {self.before} pulses `before` don't fit in ti = {self.ti:g} s")
        end = self.ti + (self.readouts + self.after - 1) * self.spacing + self.te
        if end > self.tr:
            raise ValueError(f"the train ends at {end:g} s, after tr = {self.tr:g} s; check the units")
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        _simulate(tissue.traced, table, with_finite_tr(settings), out)
