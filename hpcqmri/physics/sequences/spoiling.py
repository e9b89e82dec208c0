"""What the sequences with a spoiler share: the keys that say how a scanner really spoils."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from types import MappingProxyType
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import number
from hpcqmri.physics.sequences.base import Scan, Timing
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import Kind, Phase
from hpcqmri.physics.tissues import Tissue

SPOILING_KEYS = ("rf_spoiling", "spoiler_cycles", "spoiler_duration")
CYCLES_PER_MOMENT = 42.577  # cycles per mm, for 1 mT s/m
_STRONGEST_GRADIENT = 300.0  # mT/m
_FEWEST_CYCLES = 0.1  # per mm; fewer wouldn't dephase a voxel of 10 mm


class SpoiledScan(PulsedScan):
    """A scan whose spoiling is perfect, unless it has `rf_spoiling`: the RF phase's quadratic increment, in degrees.

    `spoiler_cycles` is the spoiler gradient's twist in cycles per mm, through which diffusion helps to spoil.
    """

    later_keys: ClassVar[tuple[str, ...]] = (*SPOILING_KEYS[:2], *PulsedScan.later_keys)
    timing_fields = MappingProxyType({"rf_spoiling": "phase_increment"})

    rf_spoiling: Annotated[Phase | None, Kind.PHASE] = None
    spoiler_cycles: Annotated[float, Kind.NUMBER, BeforeValidator(number), Field(ge=0, allow_inf_nan=False)] = 0.0

    @model_validator(mode="after")
    def _check_spoiler(self) -> Self:
        cycles = self.spoiler_cycles
        most = CYCLES_PER_MOMENT * _STRONGEST_GRADIENT * self.duration
        if cycles > most:
            raise ValueError(
                f"spoiler_cycles = {cycles:g} per mm is more than any gradient can twist in {self.duration:g} s, so its"
                f" unit is wrong. From cycles per metre, write {cycles / 1000:g}. A sidecar's SpoilingGradientMoment"
                " must be in mT·s/m, not mT·ms/m"
            )
        if 0 < cycles < _FEWEST_CYCLES:
            raise ValueError(
                f"spoiler_cycles = {cycles:g} per mm would spoil no voxel, so its unit is wrong. From a moment in"
                f" mT·s/m, write {cycles * CYCLES_PER_MOMENT:.3g}"
            )
        return self

    @property
    def is_perfectly_spoiled(self) -> bool:
        return self.rf_spoiling is None

    @property
    def variant(self) -> Hashable:
        return self.is_perfectly_spoiled

    @property
    @abstractmethod
    def as_stfr(self) -> dict[str, float]:
        """Its settings as those of an STFR scan."""

    @property
    def numbers(self) -> dict[str, float]:
        if self.rf_spoiling is None:
            return {key: value for key, value in super().numbers.items() if key not in SPOILING_KEYS}
        spoiling = {"rf_spoiling": self.rf_spoiling, "diffusion": (math.tau * self.spoiler_cycles) ** 2}
        return self.as_stfr | spoiling | self.pulse_numbers

    @property
    def steps(self) -> int:
        return 1 if self.is_perfectly_spoiled else 30

    def timings(self) -> list[Timing]:
        (timing,) = super().timings()
        if self.rf_spoiling is None:
            return [timing._replace(spoiler_cycles=None, spoiler_duration=None)]
        return [timing._replace(phase_increment=self.rf_spoiling, spoiler_cycles=self.spoiler_cycles or None)]

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        table = super().table_from(timings)
        phase_increments = Timing.column(timings, "phase_increment")
        if phase_increments:
            return table | {"rf_spoiling": phase_increments}
        return {key: value for key, value in table.items() if key not in SPOILING_KEYS}

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        if self.is_perfectly_spoiled:
            self.simulate_perfect(tissue, table, settings, out)
            return
        from hpcqmri.physics.sequences.spoiled_state import simulate_spoiled

        settings = settings.copy()
        settings["diffusion"] *= tissue.diffusivity
        simulate_spoiled(tissue.traced, table, settings, out)

    @abstractmethod
    def simulate_perfect(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        """Do as `simulate`, with all transverse magnetisation destroyed at the end of each repetition."""


def with_spoiling(scans: Sequence[Scan], increment: float | None, cycles: float = 0.0) -> list[Scan]:
    """Return the scans under another spoiling; None is perfect. One that states its spoiler keeps it."""
    changed: list[Scan] = []
    for scan in scans:
        if isinstance(scan, SpoiledScan):
            spoiling = {"rf_spoiling": increment, "spoiler_cycles": scan.spoiler_cycles or cycles}
            changed.append(scan.model_copy(update=spoiling))
        else:
            changed.append(scan)
    return changed


def increments(scans: Sequence[Scan]) -> set[float]:
    """Return the scans' RF-spoiling increments in degrees. There are none if all spoiling is taken as perfect."""
    return {scan.rf_spoiling for scan in scans if isinstance(scan, SpoiledScan) and scan.rf_spoiling is not None}
