"""Spoiled gradient echo, with perfect spoiling."""

from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.lanes import Formula
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import EchoTime, Flip, Scan, SpoiledTime, require_echo_within, sweep


class Repetition(NamedTuple):
    recovery: Array
    regrowth: Array
    readout: Array


def prepare_without_decay(pools: Pools, scan: Any) -> Repetition:
    recovery = pools.recovery(scan.tr)
    return Repetition(recovery, pools.fractions - recovery @ pools.fractions, np.ones(len(recovery), object))


def prepare(pools: Pools, scan: Any) -> Repetition:
    return prepare_without_decay(pools, scan)._replace(readout=pools.decay(scan.te).sum(axis=0))


def respond(pools: Pools, shared: Repetition, cos: Any, sin: Any, scan: Any) -> Any:
    before_pulse = inverse(pools.identity - shared.recovery * cos) @ shared.regrowth
    return abs(shared.readout @ before_pulse) * abs(sin)


class Spgr(Scan):
    sequence = "spgr"
    angles = ("flip",)

    flip: Flip
    tr: SpoiledTime
    te: EchoTime = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    @classmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        timing = prepare if settings["te"].any() else prepare_without_decay  # the decay is most of the work
        sweep(tissue, Formula(timing), Formula(respond), table, settings, out)
