"""The scans that a search may choose from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.design.slot import Settings, Slot, exceeds
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind

_POWER_STEP = 1e-7
_SAME_TIME = 1 + 1e-12


@dataclass(frozen=True)
class Space:
    """A profile: a number of scans of each kind. A design is a position from 0 to 1 in each range."""

    slots: tuple[Slot, ...]
    total_time: float | None  # s, for one repetition of each scan
    max_rf_power: float | None = None  # degrees² a second, for each scan

    @cached_property
    def variables(self) -> list[tuple[int, str]]:
        """The scan's number and the setting's key, for each coordinate of a position."""
        variables = []
        for number, slot in enumerate(self.slots):
            variables += [(number, key) for key in slot.ranges]
        return variables

    @cached_property
    def _ranges(self) -> Array:
        """(2, variables): the low ends, and the high ends."""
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
        """The seconds of the budget that are left when every scan is at its shortest."""
        if self.total_time is None:
            return math.inf
        return self.total_time * _SAME_TIME - sum(slot.shortest for slot in self.slots)

    @property
    def least_time(self) -> float:
        """The shortest total time that keeps the limit on RF power."""
        return sum(slot.shortest_within(self.max_rf_power) for slot in self.slots)

    @property
    def fits_budget(self) -> bool:
        """Whether any design keeps both the total time and the limit on RF power."""
        return self.total_time is None or self.least_time <= self.total_time * _SAME_TIME

    @property
    def name(self) -> str:
        """Its counts of scans, such as "2 spgr + 1 dess"."""
        sequences = [slot.kind.sequence for slot in self.slots]
        return " + ".join(f"{sequences.count(sequence)} {sequence}" for sequence in dict.fromkeys(sequences))

    def _settings(self, position: Array) -> list[Settings]:
        low, high = self._ranges
        values = low + (high - low) * np.where(self.circular, position % 1, position.clip(0, 1))
        settings = [dict(slot.fixed) for slot in self.slots]
        for (number, key), value in zip(self.variables, values.tolist(), strict=True):
            settings[number][key] = value
        return settings

    def scans(self, position: Array, rounded: bool = False) -> list[Scan]:
        """Return the design's scans at a position (variables,). If `rounded`, they are as they will be written."""
        scans = []
        for slot, settings in zip(self.slots, self._settings(position), strict=True):
            if rounded:
                settings = slot.rounded(settings, self.max_rf_power)
            scans.append(slot.scan(settings))
        return scans

    @cached_property
    def limited(self) -> list[int]:
        """The scans that could pass the limit on RF power."""
        limit = self.max_rf_power
        if not limit:
            return []
        return [number for number, slot in enumerate(self.slots) if exceeds(slot.harshest, limit)]

    @cached_property
    def _owners(self) -> Array:
        """Each variable's scan."""
        return np.array([number for number, _ in self.variables], int)

    @cached_property
    def _angles(self) -> Array:
        """Whether each variable is a pulse's angle."""
        return np.array([key in self.slots[number].angles for number, key in self.variables], bool)

    def spare_power(self, position: Array) -> Array:
        """Return the share of the limit that each of the `limited` scans leaves. It is concave in the position."""
        assert self.max_rf_power
        settings = self._settings(position)
        powers = [self.slots[number].scan(settings[number]).rf_power for number in self.limited]
        return 1 - np.array(powers) / self.max_rf_power

    def spare_power_slopes(self, position: Array) -> Array:
        """Return its derivatives, (limited scans, variables). One setting is moved in all scans at once."""
        steps = np.where(position > 0.5, -_POWER_STEP, _POWER_STEP)
        keys = np.array([key for _, key in self.variables])
        owned = np.equal.outer(self.limited, self._owners)
        spare = self.spare_power(position)
        slopes = np.zeros(owned.shape)
        for key in dict.fromkeys(keys[self._angles | (self.seconds > 0)]):
            moved = keys == key
            change = self.spare_power(position + steps * moved) - spare
            slopes += owned * moved * change[:, None] / steps
        return slopes

    def _long_enough(self, position: Array) -> Array:
        """Lengthen each scan that would pass the limit on RF power even at its smallest angles."""
        position = position.copy()
        for number in self.limited:
            slot = self.slots[number]
            seconds = self.seconds * (self._owners == number)
            lacking = slot.shortest_within(self.max_rf_power) - slot.shortest - seconds @ position
            room = seconds @ (1 - position)
            if lacking > 0 and room > 0:
                position += (seconds > 0) * (1 - position) * min(lacking / room, 1)
        return position

    def _within_budget(self, position: Array) -> Array:
        """Shorten all scans alike, toward the shortest that keep the limit on RF power."""
        used = self.seconds @ position.clip(0, 1)
        if used <= self.spare_time:
            return position
        least = self._long_enough(np.zeros(len(position)))
        needed = self.seconds @ least
        if used <= needed:
            return position
        shortened = least + (position - least) * max(self.spare_time - needed, 0) / (used - needed)
        return np.where(self.seconds > 0, shortened, position)

    def within_limits(self, position: Array) -> Array:
        """Return a position nearby that keeps the time budget and the limit on RF power."""
        position = self._within_budget(self._long_enough(position))
        if self.max_rf_power:
            settings = self._settings(position)
            for number in self.limited:
                share = self.slots[number].share_within(settings[number], self.max_rf_power)
                position[self._angles & (self._owners == number)] *= share
        return position

    def random_position(self, random: np.random.Generator) -> Array:
        """Draw a position (variables,) uniformly, and move it within the limits."""
        return self.within_limits(random.random(len(self.variables)))

    def describe(self) -> tuple[list[list[object]], float | None]:
        """Return its slots and its total time, as JSON for a digest."""
        slots: list[list[object]] = [[slot.kind.sequence, repr(slot.fixed), slot.ranges] for slot in self.slots]
        return slots, self.total_time
