"""Small-tip fast recovery (Whitaker et al. 2020, equation 1, with exchange)."""

import math
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import imag, real
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import EchoTime, Flip, Phase, Scan, ShortTime, require_echo_within, sweep
from hpcqmri.schema import number


class Repetition(NamedTuple):
    along_z: Array  # what stays longitudinal through the free interval, then recovers under the spoiler
    tipped_up: Array  # what precesses, then recovers under the spoiler
    free_regrowth: Array
    spoiler_regrowth: Array
    readout: Array


def prepare(pools: Pools, scan: Any) -> Repetition:
    free, spoiler, rest = pools.recovery(scan.t_free), pools.recovery(scan.t_spoil), pools.fractions
    return Repetition(
        spoiler @ free,
        spoiler @ pools.decay(scan.t_free),
        spoiler @ (rest - free @ rest),
        rest - spoiler @ rest,
        pools.decay(scan.te).sum(axis=0),
    )


def respond(pools: Pools, shared: Repetition, cos_down: Any, sin_down: Any, scan: Any) -> Any:
    cos_up, sin_up = cos_sin(pools.angle(scan.tip_up))
    cos_phase, sin_phase = cos_sin(scan.tip_up_phase * (math.pi / 180))
    restored = real(shared.tipped_up) * cos_phase - imag(shared.tipped_up) * sin_phase
    cycle = shared.along_z * (cos_down * cos_up) + restored * (sin_down * sin_up)
    before_pulse = inverse(pools.identity - cycle) @ (shared.free_regrowth * cos_up + shared.spoiler_regrowth)
    return abs(shared.readout @ before_pulse) * abs(sin_down)


class Stfr(Scan):
    sequence = "stfr"
    angles = ("flip", "tip_up", "tip_up_phase")

    flip: Flip
    tip_up: Annotated[float, BeforeValidator(number), Field(ge=0, le=180)]
    tip_up_phase: Phase
    t_free: ShortTime
    t_spoil: EchoTime
    te: EchoTime

    @property
    def duration(self) -> float:
        return self.t_free + self.t_spoil

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "t_free", self.t_free)
        return self

    @classmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        sweep(tissue, Formula(prepare), Formula(respond), table, settings, out)
