"""Single spin echoes, with and without an inversion (Barral et al. 2010).

For one pool, exact pulses and a `te` that is short beside t1:

    se:  S = m0 (1 - exp(-tr / t1)) exp(-te / t2)
    ir:  S = m0 |1 - (1 + inversion) exp(-ti / t1) + inversion exp(-tr / t1)| exp(-te / t2)

The code follows Mz through every pulse instead. `b1` scales the 90° and 180° pulses, but not the inversion. Times are
in seconds.
"""

import math
from typing import Self

from pydantic import model_validator

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load, load_parameters, store, traced
from hpcqmri.compiled.numbers import Number, ScanValues
from hpcqmri.core.arrays import Array
from hpcqmri.physics.parameters import INVERSION
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import Family, Scan, Timing
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import Delay, EchoTime, LongTime, SpinEchoTime, require_echo_within
from hpcqmri.physics.sequences.sweep import make_pools, with_finite_tr, with_polarity
from hpcqmri.physics.tissues import Tissue


def _echo(pools: Pools, scan: ScanValues, steps: list[tuple[Number, Number]], signed: Number | None = None) -> Number:
    """Return the echo's signal.

    `steps` complete the cycle after the refocusing pulse: a time to recover, then a factor on Mz. If `signed` is 1, the
    signal has the sign of Mz before the excitation.
    """
    cos_excite, sin_excite = cos_sin(pools.angle(90.0))
    cos_refocus = cos_excite * cos_excite * 2 - 1
    rest = pools.fractions
    kept = pools.identity * pools.kept(cos_excite, 90.0, scan)
    grown = pools.fractions * 0
    for time, factor in [(scan.te * 0.5, pools.kept(cos_refocus, 180.0, scan)), *steps]:
        recovery = pools.recovery(time)
        kept = ((recovery @ kept).T * factor).T
        grown = (rest + recovery @ (grown - rest)) * factor
    decay = pools.decay(scan.te * 0.5)
    before_pulse = inverse(pools.identity - kept) @ grown
    refocused = decay.sum(axis=0) @ (decay @ before_pulse).conj()
    magnitude = abs(refocused) * abs(sin_excite * (1 - cos_refocus) * 0.5)
    if signed is None:
        return magnitude
    return with_polarity(magnitude, before_pulse, signed)


@traced
def _plain_echo(pools: Pools, scan: ScanValues) -> Number:
    return _echo(pools, scan, [(scan.tr - scan.te * 0.5, 1)])


@kernel
def _simulate(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            store(out, (int(scan.row), start), _plain_echo(pools, scan))


class SpinEcho(PulsedScan):
    """One spin echo, from pulses of 90° and 180°. Without a `tr`, Mz recovers fully."""

    sequence = "se"
    title = "spin-echo"
    sorted_by = ("tr_preparation", "te")
    family = Family.SPIN_ECHO

    te: SpinEchoTime
    tr: LongTime = math.inf

    @property
    def squared_angles(self) -> float:
        return 90.0**2 + 180.0**2

    def timings(self) -> list[Timing]:
        return [Timing(te=self.te, tr_preparation=self.tr)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        _simulate(tissue.traced, table, with_finite_tr(settings), out)


@traced
def _inverted_echo(pools: Pools, inversion: Number, scan: ScanValues) -> Number:
    return _echo(pools, scan, [(scan.tr - scan.ti - scan.te * 0.5, -inversion), (scan.ti, 1)], scan.signed)


@kernel
def _simulate_inversion(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        inversion = load(table, (int(settings[0].inversion_row), start))
        for scan in settings:
            store(out, (int(scan.row), start), _inverted_echo(pools, inversion, scan))


class InversionRecovery(Scan):
    """A spin echo that is excited `ti` after an inversion, which multiplies Mz by -inversion."""

    sequence = "ir"
    title = "inversion-recovery"
    family = Family.SPIN_ECHO
    bids_type = "IR"
    vendor_names = r"\bt?ir\b|\bt?ir[23]d|inversion"
    sorted_by = ("ti",)
    may_null = True
    parameters = (INVERSION,)

    ti: Delay
    tr: LongTime
    te: EchoTime = 0.0

    @property
    def squared_angles(self) -> float:
        return 180.0**2 + 90.0**2 + 180.0**2

    def timings(self) -> list[Timing]:
        return [Timing(te=self.te, ti=self.ti, tr_preparation=self.tr)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.ti + self.te <= self.tr:
            raise ValueError(f"ti + te = {self.ti + self.te:g} s doesn't fit in tr = {self.tr:g} s; check the units")
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        _simulate_inversion(tissue.traced, table, with_finite_tr(settings), out)
