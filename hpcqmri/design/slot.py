"""One scan of a design, with each setting fixed or in a range."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy.optimize import brentq

from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind

Settings = dict[str, Any]  # by the keys of a [[scans]] table, in seconds and degrees
_SAME_POWER = 1e-9  # relative; a scan that is exactly at the limit must pass, however its sums round


def gathered(settings: Settings) -> Settings:
    """Return a scan's table. An entry of one of its lists, such as "ti.1", is a setting of its own in a design."""
    table: Settings = {}
    for key in sorted(settings):
        name, _, place = key.partition(".")
        if place:
            table[name] = [*table.get(name, []), settings[key]]
        else:
            table[name] = settings[key]
    return table


def exceeds(scan: Scan, limit: float) -> bool:
    """Return whether a scan's RF power is over a limit, in degrees² a second."""
    return scan.rf_power > limit * (1 + _SAME_POWER)


@dataclass(frozen=True)
class Slot:
    """One scan. Its RF power rises with each of its angles, and falls with each of its durations."""

    kind: type[Scan]
    fixed: Settings
    ranges: dict[str, tuple[float, float]]
    table: int  # the place of its [[scans]] table in the file, from 0

    @cached_property
    def _fixed_scan(self) -> Scan:
        return self.kind(**gathered(self.fixed))

    def scan(self, settings: Settings) -> Scan:
        """Return the scan with these settings, which include the fixed ones."""
        if not self.ranges:
            return self._fixed_scan
        return self.kind(**gathered(settings))

    def kind_of(self, key: str) -> Kind:
        """Return what a setting measures. An entry of a list, such as "ti.1", measures what the list does."""
        name, _, _ = key.partition(".")
        return self.kind.kind_of(name)

    @cached_property
    def angles(self) -> list[str]:
        """The keys of the pulses' angles that have a range."""
        return [key for key in self.ranges if self.kind_of(key) is Kind.ANGLE]

    def _corner(self, highest: list[str]) -> Scan:
        """Return the scan with these settings at the top of their ranges, and the rest at the bottom."""
        settings = dict(self.fixed)
        for key, (low, high) in self.ranges.items():
            settings[key] = high if key in highest else low
        return self.scan(settings)

    @cached_property
    def shortest(self) -> float:
        """The least duration of one repetition, in seconds."""
        return self._corner([]).duration

    @cached_property
    def gentlest(self) -> Scan:
        """The scan with the least RF power."""
        return self._corner(list(self.kind.durations))

    @cached_property
    def harshest(self) -> Scan:
        """The scan with the most RF power."""
        return self._corner(self.angles)

    def shortest_within(self, limit: float | None) -> float:
        """Return the least duration at which its smallest angles keep a limit on RF power."""
        if limit is None:
            return self.shortest
        return max(self.shortest, self.gentlest.squared_angles / limit)

    def _with_angles_shrunk(self, settings: Settings, share: float) -> Settings:
        lows = {key: self.ranges[key][0] for key in self.angles}
        return settings | {key: low + share * (settings[key] - low) for key, low in lows.items()}

    def share_within(self, settings: Settings, limit: float) -> float:
        """Return how much of each angle's rise above its lowest a limit on RF power allows, from 0 to 1."""

        def excess(share: float) -> float:
            return self.scan(self._with_angles_shrunk(settings, share)).rf_power - limit

        if not exceeds(self.scan(settings), limit):
            return 1.0
        if excess(0.0) >= 0:
            return 0.0
        return float(brentq(excess, 0.0, 1.0))

    def rounded(self, settings: Settings, limit: float | None) -> Settings:
        """Round to microseconds and hundredths of a degree, so that the time budget and the RF limit still hold."""
        rounded = dict(settings)
        for key, (low, _) in self.ranges.items():
            if self.kind_of(key) is Kind.TIME:
                rounded[key] = max(math.floor(settings[key] * 1e6 + 1e-3) / 1e6, low)
            else:
                rounded[key] = round(settings[key], 2)
        if limit is None or not exceeds(self.scan(rounded), limit):
            return rounded
        rounded = self._with_angles_shrunk(rounded, self.share_within(rounded, limit))
        for key in self.angles:
            rounded[key] = max(math.floor(rounded[key] * 100) / 100, self.ranges[key][0])
        if exceeds(self.scan(rounded), limit):  # no angle can give way, so the durations keep all their digits
            rounded |= {key: settings[key] for key in self.kind.durations if key in self.ranges}
        return rounded
