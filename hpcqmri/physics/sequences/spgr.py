"""Spoiled gradient echo (Nataraj 2018, section 2.1). Real spoiling is in `spoiled_state`.

For one pool and perfect spoiling, with a = b1 × flip and E1 = exp(-tr / t1):

    S = m0 sin(a) (1 - E1) / (1 - E1 cos(a)) exp(-te / t2)

For several, E1 and the decay are matrices. Times are in seconds, and the flip in degrees. The decay is that of T2*.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import Number, ScanValues
from hpcqmri.core.arrays import Array
from hpcqmri.physics.assumptions import NO_MT_PULSE, NO_PREPARATION, ONE_ANGLE, RF_SPOILED, Assumption
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.physics.sequences.saturation import MTSAT, saturated
from hpcqmri.physics.sequences.settings import EchoTime, Flip, Kind, ShortTime, SpoiledTime, require_echo_within
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.sequences.sweep import sweep
from hpcqmri.physics.tissues import Tissue


class Repetition(NamedTuple):
    """What depends on the timing alone, and so is shared by scans that differ only in their flip."""

    recovery: Array  # (pools, pools): E1
    regrowth: Array  # (pools,): (1 - E1) Meq
    readout: Array  # (pools,): the signal at the echo, for a unit of each pool's Mx + iMy after the pulse


def prepare_without_decay(pools: Pools, scan: ScanValues) -> Repetition:
    """Return one repetition, for an echo time of 0."""
    return Repetition(*pools.interval(scan.tr), readout=pools.by_pool(1))


def prepare(pools: Pools, scan: ScanValues) -> Repetition:
    """Return one repetition, with the decay until the echo."""
    repetition = prepare_without_decay(pools, scan)
    return repetition._replace(readout=pools.decay(scan.te).sum(axis=0))


def respond(pools: Pools, shared: Repetition, cos: Number, sin: Number, scan: ScanValues) -> Number:
    """Return the signal |readout · Mz| |sin(a)|, with Mz = (1 - E1 cos(a))⁻¹ (1 - E1) Meq before each pulse."""
    before_pulse = inverse(pools.identity - shared.recovery * pools.kept(cos, scan.flip, scan)) @ shared.regrowth
    return abs(shared.readout @ before_pulse) * abs(sin)


class Spgr(SpoiledScan):
    """One echo of a spoiled gradient-echo scan. With `mt`, a pulse before each excitation saturates it by `mtsat`."""

    sequence = "spgr"
    title = "spoiled gradient-echo (SPGR)"
    family = Family.GRADIENT_ECHO
    bids_type = "SPGR"
    vendor_names = r"spgr|flash|t1.?ffe|spoiled|rf.?fast|rssg|vibe|\bt?f[lm][23]d|\bgre?\b|gradient.?echo|\bffe\b"
    angles = ("flip", "rf_spoiling")
    later_keys = (*SPOILING_KEYS, "mt", "pulse_duration")
    sorted_by = ("mt", "flip", "tr", "te")
    free_keys = frozenset({"echotrainlength", "mtstate", "mtoffsetfrequency", "mtpulseduration", "mtnumberofpulses"})

    flip: Flip
    tr: SpoiledTime
    te: EchoTime = 0.0
    spoiler_duration: ShortTime = 0.0028  # at the end of the repetition
    mt: Annotated[bool, Kind.SHAPE] = Field(default=False, title="with and without an MT pulse")

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    def assumptions(self) -> list[Assumption]:
        assumptions = []
        if not self.mt:
            assumptions.append(NO_MT_PULSE)
        if self.rf_spoiling != 0:
            assumptions.append(RF_SPOILED)
        return [*assumptions, NO_PREPARATION, ONE_ANGLE]

    @property
    def squared_angles(self) -> float:
        if self.mt:  # that pulse has no stated angle
            return math.nan
        return self.flip**2

    @property
    def as_stfr(self) -> dict[str, float]:
        spoiling = min(self.spoiler_duration, self.tr)
        intervals = {"t_free": self.tr - spoiling, "t_spoil": spoiling, "te": self.te}
        return {"flip": self.flip, "tip_up": 0.0, "tip_up_phase": 0.0} | intervals

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return (MTSAT,) if self.mt else ()

    @property
    def needs_one_pool(self) -> bool:
        return self.mt

    @property
    def variant(self) -> Hashable:
        if self.mt:  # `simulate` then reads this scan's own settings
            return self
        return super().variant

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        table = super().table_from(timings)
        if "mt" in table and not any(table["mt"]):
            del table["mt"]
        return table

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        if not self.mt:
            super().simulate(tissue, table, settings, out)
            return
        without_decay = settings.copy()
        without_decay["te"] = 0
        super().simulate(tissue, table, without_decay, out)
        values = dict(zip(tissue.parameters, table, strict=False))
        mtsat = table[int(settings["mtsat_row"][0])]
        for row in settings["row"].astype(int):
            out[row] = saturated(out[row], mtsat, values["b1"], np.radians(self.flip), self.tr / values["t1"])
            out[row] *= np.exp(-self.te / values["t2"])

    def simulate_perfect(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        formula = prepare if settings["te"].any() else prepare_without_decay  # the decay is most of the work
        sweep(tissue.traced, Formula(formula), Formula(respond), table, settings, out)
