"""Finding the value at which a scanner or a converter cut the images off."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array

AsStored = Callable[[int, float], float]  # the number in the file, for a volume and one of its values
# Of the usual integers, at either end; some vendors stop one short.
_FULL_SCALES = (4094, 4095, 4096, 16383, 32766, 32767, 32768, 65535)
_NEAR = 0.95  # of the highest value
_FEWEST = 5  # voxels
_PILE = 8  # times as many voxels as the values just below hold, on average


@dataclass
class _Peak:
    """The highest value of one volume."""

    value: float = -math.inf
    count: int = 0  # voxels that have it
    near_voxels: int = 0  # that lie just below it
    near_values: int = 0  # the distinct values among those


@dataclass
class CeilingFinder:
    """Finds where volumes are clipped. Clipped values pile up at the top of a distribution that would else thin out."""

    volumes: int
    _peaks: dict[int, _Peak] = field(default_factory=lambda: defaultdict(_Peak))

    def add(self, volume: int, values: Array) -> None:
        """Take note of some of a volume's values, flat. A volume may come in any number of pieces."""
        highest = float(np.fmax.reduce(values, initial=-math.inf))
        if highest == math.inf:
            return self.add(volume, values[np.isfinite(values)])
        if highest <= 0 or highest < self._peaks[volume].value:
            return
        if highest > self._peaks[volume].value:
            self._peaks[volume] = _Peak(highest)
        peak = self._peaks[volume]
        count = int(np.count_nonzero(values == highest))
        peak.count += count
        if count >= _FEWEST:
            near = values[(values > _NEAR * highest) & (values < highest)]
            peak.near_voxels += len(near)
            peak.near_values += len(np.unique(near))

    def ceilings(self, as_stored: AsStored, sample: Array) -> list[float | None]:
        """Return the ceiling of each volume, or None if it isn't clipped. `sample` is (voxels, volumes)."""
        levels = {}  # each volume's peak as its file stores it, which volumes share if one limit cut them
        for volume, peak in self._peaks.items():
            if peak.count:
                levels[volume] = abs(float(f"{as_stored(volume, peak.value):.6g}"))
        clipping_levels = set()
        for level in set(levels.values()):
            peaks = {volume: self._peaks[volume] for volume in levels if levels[volume] == level}
            if _is_clipped(level, peaks, sample, is_highest=level == max(levels.values())):
                clipping_levels.add(level)
        ceilings: list[float | None] = [None] * self.volumes
        for volume in range(self.volumes):
            if levels.get(volume) in clipping_levels:
                ceilings[volume] = self._peaks[volume].value
        return ceilings


class Limits(NamedTuple):
    """For each volume, the values at which it is clipped; None at an end where it isn't."""

    ceilings: list[float | None]
    floors: list[float | None]


class LimitFinder:
    """Finds both ends at which volumes are clipped. Signed images can be cut off at either end."""

    def __init__(self, volumes: int, signed: bool) -> None:
        self._signed = signed
        self._above = CeilingFinder(volumes)
        self._below = CeilingFinder(volumes)

    def add(self, volume: int, values: Array) -> None:
        """Take note of some of a volume's values, flat."""
        self._above.add(volume, values)
        if self._signed:
            self._below.add(volume, -values)

    def limits(self, as_stored: AsStored, sample: Array) -> Limits:
        """Return the limits of all that was added. `sample` is (voxels, volumes)."""
        depths = self._below.ceilings(lambda volume, depth: as_stored(volume, -depth), -sample)
        floors = [-depth if depth else None for depth in depths]
        return Limits(self._above.ceilings(as_stored, sample), floors)


def _is_clipped(level: float, peaks: dict[int, _Peak], sample: Array, is_highest: bool) -> bool:
    """Return whether the volumes whose `peaks` are all stored as `level` were cut off there."""
    if any(map(_is_pile, peaks.values())) or _is_plateau_in_noise(peaks, sample):
        return True
    if level not in _FULL_SCALES:
        return False
    count = sum(peak.count for peak in peaks.values())
    # A file that was scaled to fill its range has one such voxel.
    return count > len(peaks) + 1 and (count >= _FEWEST or is_highest)


def _is_pile(peak: _Peak) -> bool:
    """Return whether values pile up at the top.

    A noiseless phantom has plateaus too, but few other values near them.
    """
    return peak.near_values >= _FEWEST and peak.count >= max(_FEWEST, _PILE * peak.near_voxels / peak.near_values)


def _is_plateau_in_noise(peaks: dict[int, _Peak], sample: Array) -> bool:
    """Return whether the top is flat though the rest varies, as in a uniform vial that lies beyond the ceiling."""
    for volume, peak in peaks.items():
        cut = sample[:, volume] == peak.value
        if peak.near_values >= _FEWEST or cut.sum() < _PILE * _FEWEST:
            continue
        varies_there = any(len(np.unique(values)) >= _FEWEST for values in sample[cut].T)
        if (varies_there or len(peaks) > 1) and len(np.unique(sample[~cut, volume])) >= 2 * _FEWEST:
            return True
    return False
