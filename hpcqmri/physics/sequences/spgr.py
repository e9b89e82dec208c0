"""Spoiled gradient echo, with perfect spoiling (Nataraj 2018, section 2.1).

For one pool, with a = b1 × flip and E1 = exp(-tr / t1):

    S = m0 sin(a) (1 - E1) / (1 - E1 cos(a)) exp(-te / t2)

For several, E1 and the decay are matrices. Times are in seconds, and the flip in degrees. The decay is that of T2*.
"""

from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import Number, ScanValues
from hpcqmri.core.arrays import Array
from hpcqmri.physics.assumptions import NO_MT_PULSE, NO_PREPARATION, ONE_ANGLE, RF_SPOILED, Assumption
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import Family, Scan
from hpcqmri.physics.sequences.settings import (
    EchoTime,
    Flip,
    SpoiledTime,
    require_echo_within,
)
from hpcqmri.physics.sequences.sweep import sweep
from hpcqmri.physics.tissues import Tissue


class Repetition(NamedTuple):
    recovery: Array
    regrowth: Array
    readout: Array


def prepare_without_decay(pools: Pools, scan: ScanValues) -> Repetition:
    recovery = pools.recovery(scan.tr)
    return Repetition(recovery, pools.fractions - recovery @ pools.fractions, np.ones(len(recovery), object))


def prepare(pools: Pools, scan: ScanValues) -> Repetition:
    return prepare_without_decay(pools, scan)._replace(readout=pools.decay(scan.te).sum(axis=0))


def respond(pools: Pools, shared: Repetition, cos: Number, sin: Number, scan: ScanValues) -> Number:
    before_pulse = inverse(pools.identity - shared.recovery * cos) @ shared.regrowth
    return abs(shared.readout @ before_pulse) * abs(sin)


class Spgr(Scan):
    sequence = "spgr"
    title = "spoiled gradient-echo (SPGR)"
    family = Family.GRADIENT_ECHO
    bids_type = "SPGR"
    vendor_names = r"spgr|flash|t1.?ffe|spoiled|rf.?fast|rssg|vibe|\bt?f[lm][23]d|\bgre?\b|gradient.?echo|\bffe\b"
    angles = ("flip",)
    free_keys = frozenset({"echotrainlength", "mtstate"})

    flip: Flip
    tr: SpoiledTime
    te: EchoTime = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    def assumptions(self) -> list[Assumption]:
        return [NO_MT_PULSE, RF_SPOILED, NO_PREPARATION, ONE_ANGLE]

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        timing = prepare if settings["te"].any() else prepare_without_decay  # the decay is most of the work
        sweep(tissue.traced, Formula(timing), Formula(respond), table, settings, out)
