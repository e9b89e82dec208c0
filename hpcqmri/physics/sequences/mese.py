"""Multi-echo spin echo (CPMG) by the extended phase graph, with exchange (Prasloski et al. 2012).

A pulse of b1 × 90° is followed by `echoes` of b1 × refocus, between crushers. For one pool and exact pulses, echo n is

    S = m0 exp(-n echo_spacing / t2)

times the saturation that `tr` leaves; other angles add stimulated echoes. Times are in seconds, and angles in degrees.

A 2-D scan is the sum of such trains across its slice, each with the angles that the pulses turn there.
The kernel is in `echo_train`.
"""

import math
from collections.abc import Hashable, Sequence
from types import MappingProxyType
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.core.arrays import Array
from hpcqmri.physics.assumptions import CONSTANT_ANGLES, NO_MT_PULSE, Assumption
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.physics.sequences.echo_train import NO_PROFILE, make_scratch, simulate_trains
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import Count, Flip, Kind, LongTime, ShortTime
from hpcqmri.physics.slice_profile import PLACES, OptionalProfile
from hpcqmri.physics.tissues import Tissue

_PROFILED_AT_ONCE = 2048  # tissues


def _even_train(times: list[float]) -> dict[str, Any]:
    """Return the `echo_spacing` and the `first_echo` of evenly spaced echo times, or raise ValueError.

    Scanners round the echo times that they report, hence the tolerance.
    """
    step = (times[-1] - times[0]) / (len(times) - 1)
    first = 1
    if step > 0:
        first = max(round(times[0] / step), 1)
    numbers = np.arange(first, first + len(times))
    spacing = times[-1] / numbers[-1]
    if not np.allclose(times, spacing * numbers, rtol=0, atol=max(0.03 * abs(spacing), 6e-5)):
        raise ValueError(f"the echo times are {times}, not consecutive multiples of one spacing")
    return {"echo_spacing": float(f"{spacing:.9g}"), "first_echo": first}


class Mese(PulsedScan):
    """A train of spin echoes: `echoes` volumes, at multiples of `echo_spacing` from `first_echo` on."""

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
        if self.slice_profile is None:
            return None
        return self.slice_profile, self.refocus, self.later_refocus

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
        places = PLACES if self.slice_profile else 1
        return self.echoes**2 * places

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
        times = Timing.column(timings, "te")
        if times and len(times) > 1:
            table |= _even_train(times)
        return {key: value for key, value in table.items() if value is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tr < (self.first_echo + self.echoes - 1) * self.echo_spacing:
            raise ValueError(f"tr = {self.tr:g} s is shorter than the {self.echoes} echoes; check tr and echo_spacing")
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        scratch = make_scratch(settings, tissue.pools)
        # Late echoes of a short T2 can be inverted, and a spectrum's lines add with their signs.
        keeps_sign = bool(tissue.spectral and settings["signed"].any())
        profile = self.slice_profile
        if profile is None:
            simulate_trains(tissue.traced, table, settings, out, tissue.pools, NO_PROFILE, 1.0, keeps_sign, scratch)
            return
        pulses = [("excitation", 90.0), ("refocusing", self.refocus), ("refocusing", self.numbers["later_refocus"])]
        weight = 2 * profile.spacing  # so that m0 is that of the nominal slice
        rows: list[int] = []
        for scan in settings:
            rows += range(int(scan["row"]), int(scan["row"] + scan["echoes"]))
        for start in range(0, table.shape[1], _PROFILED_AT_ONCE):
            columns = slice(start, start + _PROFILED_AT_ONCE)
            block = np.ascontiguousarray(table[:, columns])
            b1 = block[0]
            angles_by_pulse = {pulse: profile.cos_sin(*pulse, b1) for pulse in set(pulses)}
            angles = np.vstack([angles_by_pulse[pulse] for pulse in pulses])
            signals = np.empty((len(out), block.shape[1]))
            simulate_trains(tissue.traced, block, settings, signals, tissue.pools, angles, weight, keeps_sign, scratch)
            out[rows, columns] = signals[rows]
