"""Small-tip fast recovery (Whitaker et al. 2020, equation 1, with exchange).

A pulse tips down by a = b1 × flip; after `t_free` another tips up by b = b1 × tip_up; then a spoiler lasts `t_spoil`.
For one pool and perfect spoiling, with
Ef = exp(-t_free / t1), Es = exp(-t_spoil / t1) and w = 2π b0 t_free - tip_up_phase:

    S = m0 sin(a) exp(-te / t2) (Es (1 - Ef) cos(b) + 1 - Es)
        / (1 - Es exp(-t_free / t2) sin(a) sin(b) cos(w) - Es Ef cos(a) cos(b))

Times are in seconds, angles in degrees, and b0 in hertz.
"""

import math
from typing import NamedTuple, Self

from pydantic import Field, model_validator

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import Number, ScanValues, imag, real
from hpcqmri.core.arrays import Array
from hpcqmri.physics.pools import Interval, Pools, inverse
from hpcqmri.physics.sequences.base import Family
from hpcqmri.physics.sequences.settings import EchoTime, Flip, FlipOrNone, Phase, ShortTime, require_echo_within
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.sequences.sweep import sweep
from hpcqmri.physics.sources import WHITAKER
from hpcqmri.physics.tissues import Tissue


class Repetition(NamedTuple):
    """What depends on the timing alone, and so is shared by scans that differ only in their angles."""

    along_z: Array  # what stays longitudinal through the free interval, then recovers under the spoiler
    tipped_up: Array  # what precesses, then recovers under the spoiler
    free_regrowth: Array  # Es (1 - Ef) Meq
    spoiler_regrowth: Array  # (1 - Es) Meq
    readout: Array  # the signal at the echo, for a unit of each pool's Mx + iMy after the tip-down
    at_tip_up: Interval  # the part of `along_z` and of `free_regrowth` that is in the semisolid at the tip-up


def prepare(pools: Pools, scan: ScanValues) -> Repetition:
    """Return the propagators over the free interval and the spoiler. For several pools, Ef and Es are matrices."""
    free = pools.recovery(scan.t_free)
    spoiler = pools.recovery(scan.t_spoil)
    rest = pools.fractions
    from_semisolid = spoiler * pools.by_pool(0, 1)
    return Repetition(
        spoiler @ free,
        spoiler @ pools.decay(scan.t_free),
        spoiler @ (rest - free @ rest),
        rest - spoiler @ rest,
        pools.decay(scan.te).sum(axis=0),
        Interval(from_semisolid @ free, from_semisolid @ (rest - free @ rest)),
    )


def respond(pools: Pools, shared: Repetition, cos_down: Number, sin_down: Number, scan: ScanValues) -> Number:
    """Return the signal |readout · Mz| |sin(a)|, where Mz before the tip-down solves Mz = cycle @ Mz + regrowth."""
    cos_up, sin_up = cos_sin(pools.angle(scan.tip_up))
    cos_phase, sin_phase = cos_sin(scan.tip_up_phase * (math.pi / 180))
    restored = real(shared.tipped_up) * cos_phase - imag(shared.tipped_up) * sin_phase
    kept_down = pools.kept(cos_down, scan.flip, scan)
    cycle = shared.along_z * (kept_down * cos_up) + restored * (sin_down * sin_up)
    regrowth = shared.free_regrowth * cos_up + shared.spoiler_regrowth
    if pools.has_semisolid:  # the tip-up saturates it, instead of turning it
        difference = pools.unsaturated(scan.tip_up, scan) - cos_up
        cycle = cycle + shared.at_tip_up.kept * (kept_down * difference)
        regrowth = regrowth + shared.at_tip_up.grown * difference
    before_pulse = inverse(pools.identity - cycle) @ regrowth
    return abs(shared.readout @ before_pulse) * abs(sin_down)


class Stfr(SpoiledScan):
    """An STFR scan, whose repetition lasts t_free + t_spoil. With a `tip_up` of 0 it is an SPGR scan."""

    sequence = "stfr"
    title = "small-tip fast recovery (STFR)"
    family = Family.STEADY_STATE
    reference = WHITAKER
    vendor_names = "stfr"
    sorted_by = ()
    durations = ("t_free", "t_spoil")
    angles = ("flip", "tip_up", "tip_up_phase", "rf_spoiling")

    flip: Flip
    tip_up: FlipOrNone = Field(title="tip-up angle")
    tip_up_phase: Phase = Field(title="tip-up phase")
    t_free: ShortTime = Field(title="free precession")
    t_spoil: EchoTime = Field(title="spoiling")
    te: EchoTime

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "t_free", self.t_free)
        return self

    @property
    def squared_angles(self) -> float:
        return self.flip**2 + self.tip_up**2

    @property
    def as_stfr(self) -> dict[str, float]:
        return {key: value for key, value in self if key not in SPOILING_KEYS}

    def simulate_perfect(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        sweep(tissue.traced, Formula(prepare), Formula(respond), table, settings, out)
