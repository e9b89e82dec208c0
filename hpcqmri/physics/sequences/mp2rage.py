"""An inversion, then two trains of small spoiled pulses (Marques et al. 2010), for one pool.

The inversion takes Mz to -efficiency × Mz. With a = b1 × flip and E = exp(-spacing / t1), each pulse takes it to

    Mz cos(a) E + 1 - E

A read-out's signal is Mz sin(a) at its centre pulse, which comes at `ti`. It is signed. The uniform image is

    UNI = Re(conj(S1) S2) / (|S1|² + |S2|²)

and has no m0. Times are in seconds, and the flips in degrees.
"""

from collections.abc import Hashable
from types import MappingProxyType
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import as_list, number
from hpcqmri.physics.sequences.base import Family, Scan, Timing
from hpcqmri.physics.sequences.settings import Delay, EchoTime, Flip, Kind, LongTime, ShortTime, require_echo_within
from hpcqmri.physics.tissues import Tissue

MARQUES = (
    "Marques JP, Kober T, Krueger G, van der Zwaag W, Van de Moortele PF, Gruetter R. MP2RAGE, a self bias-field"
    " corrected sequence for improved segmentation and T1-mapping at high field. NeuroImage 2010;49:1271-1281"
)
Shots = Annotated[float, BeforeValidator(number), Field(ge=0, allow_inf_nan=False)]


def _pair(value: object) -> list[object]:
    values = as_list(value)
    if len(values) != 2:
        raise ValueError("must be a pair, with one value for each read-out")
    return values


def _pair_or_both(value: object) -> list[object]:
    """Read a pair, or one value that holds for both read-outs."""
    values = as_list(value)
    if len(values) == 1:
        return [values[0], values[0]]
    return _pair(value)


def _pair_or_halves(value: object) -> list[object]:
    """Read the pulses before and from the centre, or a total with the centre in its middle."""
    values = as_list(value)
    if len(values) == 1:
        half = number(values[0]) / 2
        return [half, half]
    return _pair(value)


class Mp2rage(Scan):
    """An MP2RAGE scan. Its volumes are the first read-out, and then each echo of the second."""

    sequence = "mp2rage"
    title = "MP2RAGE"
    family = Family.GRADIENT_ECHO
    reference = MARQUES
    vendor_names = "mp2.?rage"
    sorted_by = ()
    may_null = True
    always_signed = True
    listed_keys = ("ti", "flip", "spacing", "shots", "te")
    timing_fields = MappingProxyType({"spacing": "tr", "first_te": "te"})
    sidecar_keys = MappingProxyType({"shots": "NumberShots"})
    later_keys = ("first_te",)

    ti: Annotated[tuple[Delay, Delay], Kind.TIME, BeforeValidator(_pair)]
    flip: Annotated[tuple[Flip, Flip], Kind.ANGLE, BeforeValidator(_pair_or_both)]
    tr: LongTime
    spacing: Annotated[tuple[ShortTime, ShortTime], Kind.TIME, BeforeValidator(_pair_or_both)] = Field(
        title="pulse spacing"
    )
    shots: Annotated[tuple[Shots, Shots], Kind.COUNT, BeforeValidator(_pair_or_halves)] = Field(
        title="pulses before and from the centre"
    )
    efficiency: Annotated[float, Kind.NUMBER, BeforeValidator(number), Field(gt=0, le=1)] = Field(
        default=0.96, title="assumed inversion efficiency"
    )
    # Of the second read-out's echoes; and of the first read-out, unless it is that of the first of those.
    te: Annotated[tuple[EchoTime, ...], Kind.TIME, BeforeValidator(as_list), Field(min_length=1)] = (0.0,)
    first_te: Annotated[EchoTime | None, Kind.TIME] = Field(default=None, title="TE of the first read-out")

    @property
    def volumes(self) -> int:
        return 1 + len(self.te)

    @property
    def needs_one_pool(self) -> bool:
        return True

    @property
    def steps(self) -> int:
        return 50

    @property
    def numbers(self) -> dict[str, float]:
        return {}

    @property
    def variant(self) -> Hashable:
        return self

    @property
    def pauses(self) -> tuple[float, float, float]:
        """The free recovery before, between and after the read-outs, in seconds."""
        before, after = self.shots
        starts = [ti - before * spacing for ti, spacing in zip(self.ti, self.spacing, strict=True)]
        ends = [ti + after * spacing for ti, spacing in zip(self.ti, self.spacing, strict=True)]
        return starts[0], starts[1] - ends[0], self.tr - ends[1]

    @property
    def squared_angles(self) -> float:
        return 180.0**2 + sum(self.shots) * sum(flip**2 for flip in self.flip)

    def timings(self) -> list[Timing]:
        first_te = self.te[0] if self.first_te is None else self.first_te
        first = Timing(self.flip[0], first_te, self.ti[0], self.spacing[0], self.tr)
        second = [Timing(self.flip[1], te, self.ti[1], self.spacing[1], self.tr) for te in self.te]
        return [first, *second]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.ti[0] < self.ti[1] or list(self.te) != sorted(set(self.te)):
            raise ValueError("`ti` and `te` must each rise")
        require_echo_within(self.te[-1], "spacing", self.spacing[1])
        faults = ("begin before the inversion", "overlap", f"end after tr = {self.tr:g} s")
        for pause, fault in zip(self.pauses, faults, strict=True):
            if pause < -1e-9:
                raise ValueError(
                    f"the read-outs would {fault}, by {-pause:.3g} s: {sum(self.shots):g} `shots` (NumberShots),"
                    f" {1000 * max(self.spacing):g} ms apart (`spacing`, RepetitionTimeExcitation), can't fit around"
                    f" ti = {list(self.ti)}. `shots` counts the pulses of one read-out, and `tr`"
                    " (RepetitionTimePreparation) is the time between inversions"
                )
        return self

    def readouts(self, t1: Array, b1: Array) -> tuple[Array, Array]:
        """Return the two signed signals at m0 = 1 and an echo time of 0, for `t1` in seconds and `b1` as a ratio."""
        # Mz is always kept × (Mz just before the inversion) + grown.
        kept: Array | float = -self.efficiency
        grown: Array | float = 0.0
        centres = []
        for pause, flip, spacing in zip(self.pauses, self.flip, self.spacing, strict=False):
            free = np.exp(-pause / t1)
            kept = kept * free
            grown = grown * free + 1 - free
            angle = b1 * np.radians(flip)
            step = np.cos(angle) * np.exp(-spacing / t1)
            settled = -np.expm1(-spacing / t1) / (1 - step)  # the Mz that an endless train would reach
            for pulses, at_centre in zip(self.shots, (True, False), strict=True):
                # This is step ** pulses, made real for a negative step and a fractional count.
                left = np.abs(step) ** pulses * np.where(step < 0, np.cos(np.pi * pulses), 1)
                kept = kept * left
                grown = grown * left + settled * (1 - left)
                if at_centre:
                    centres.append((kept * np.sin(angle), grown * np.sin(angle)))
        free = np.exp(-self.pauses[2] / t1)
        steady = (grown * free + 1 - free) / (1 - kept * free)
        first, second = (slope * steady + offset for slope, offset in centres)
        return first, second

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        values = dict(zip(tissue.parameters, table, strict=False))
        first, second = self.readouts(values["t1"], values["b1"])
        for row in settings["row"].astype(int):
            for volume, te in enumerate(self.echo_times()):
                readout = first if volume == 0 else second
                out[row + volume] = readout * np.exp(-te / values["t2"])
