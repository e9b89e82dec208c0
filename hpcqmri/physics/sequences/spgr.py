"""Spoiled gradient echo, with perfect spoiling."""

from typing import Any, NamedTuple, Self

from pydantic import model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.lanes import Formula
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import EchoTime, Flip, Scan, SpoiledTime, require_echo_within


class Repetition(NamedTuple):
    recovery: Array
    regrowth: Array
    readout: Array


def prepare(pools: Pools, scan: Any) -> Repetition:
    recovery = pools.recovery(scan.tr)
    return Repetition(recovery, pools.fractions - recovery @ pools.fractions, pools.decay(scan.te).sum(axis=0))


def respond(pools: Pools, shared: Repetition, cos: Any, sin: Any, scan: Any) -> Any:
    before_pulse = inverse(pools.identity - shared.recovery * cos) @ shared.regrowth
    return abs(shared.readout @ before_pulse) * abs(sin)


class Spgr(Scan):
    sequence = "spgr"
    angles = ("flip",)
    formulas = Formula(prepare), Formula(respond)

    flip: Flip
    tr: SpoiledTime
    te: EchoTime = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self
