"""The scans that a search may choose from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind


def gathered(settings: dict[str, Any]) -> dict[str, Any]:
    """Return a scan's table. An entry of one of its lists, such as "ti.1", is a setting of its own in a design."""
    table: dict[str, Any] = {}
    for key in sorted(settings):
        name, _, place = key.partition(".")
        table[name] = [*table.get(name, []), settings[key]] if place else settings[key]
    return table


@dataclass(frozen=True)
class Slot:
    """One scan, with each setting fixed or in a range."""

    kind: type[Scan]
    fixed: dict[str, Any]
    ranges: dict[str, tuple[float, float]]

    @property
    def shortest(self) -> float:
        return self.kind(**gathered(self.fixed | {key: low for key, (low, _) in self.ranges.items()})).duration

    @cached_property
    def _fixed_scan(self) -> Scan:
        return self.kind(**gathered(self.fixed))

    def scan(self, settings: dict[str, Any]) -> Scan:
        """Return the scan with these settings, which include the fixed ones."""
        return self.kind(**gathered(settings)) if self.ranges else self._fixed_scan

    def kind_of(self, key: str) -> Kind:
        return self.kind.kind_of(key.partition(".")[0])


@dataclass(frozen=True)
class Space:
    """A profile: a number of scans of each kind. A design is a position from 0 to 1 in each range."""

    slots: tuple[Slot, ...]
    total_time: float | None

    @cached_property
    def variables(self) -> list[tuple[int, str]]:
        return [(number, key) for number, slot in enumerate(self.slots) for key in slot.ranges]

    @cached_property
    def _ranges(self) -> Array:
        return np.array([self.slots[number].ranges[key] for number, key in self.variables]).reshape(-1, 2).T

    @cached_property
    def circular(self) -> Array:
        """Phases that may go all the way round: a bound at ±180° would be a false minimum."""
        phases = [self.slots[number].kind_of(key) is Kind.PHASE for number, key in self.variables]
        return np.array(phases, bool) & (np.ptp(self._ranges, axis=0) >= 360)

    @cached_property
    def seconds(self) -> Array:
        """What each variable adds to the total time across its range."""
        lengthens = [key in self.slots[number].kind.durations for number, key in self.variables]
        return np.ptp(self._ranges, axis=0) * lengthens

    @property
    def spare_time(self) -> float:
        return (
            math.inf
            if self.total_time is None
            else self.total_time * (1 + 1e-12) - sum(slot.shortest for slot in self.slots)
        )

    @property
    def name(self) -> str:
        sequences = [slot.kind.sequence for slot in self.slots]
        return " + ".join(f"{sequences.count(sequence)} {sequence}" for sequence in dict.fromkeys(sequences))

    def scans(self, position: Array, rounded: bool = False) -> list[Scan]:
        low, high = self._ranges
        values = low + (high - low) * np.where(self.circular, position % 1, position.clip(0, 1))
        settings = [dict(slot.fixed) for slot in self.slots]
        for (number, key), value, least in zip(self.variables, values.tolist(), low.tolist(), strict=True):
            if rounded and self.slots[number].kind_of(key) is Kind.TIME:
                value = max(math.floor(value * 1e6 + 1e-3) / 1e6, least)  # down, so that the budget holds
            elif rounded:
                value = round(value, 2)
            settings[number][key] = value
        return [slot.scan(chosen) for slot, chosen in zip(self.slots, settings, strict=True)]

    def within_budget(self, position: Array) -> Array:
        used = self.seconds @ position.clip(0, 1)
        return (
            position
            if used <= self.spare_time
            else np.where(self.seconds > 0, position * self.spare_time / used, position)
        )

    def random_position(self, random: np.random.Generator) -> Array:
        return self.within_budget(random.random(len(self.variables)))

    def describe(self) -> Any:
        return [[slot.kind.sequence, repr(slot.fixed), slot.ranges] for slot in self.slots], self.total_time
