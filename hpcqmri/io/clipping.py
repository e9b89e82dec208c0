"""Finding the value at which a scanner or a converter cut the images off."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpcqmri.arrays import Array

_FULL_SCALES = (255, 1023, 4094, 4095, 16383, 32766, 32767, 65535)  # of the usual integers; some vendors stop one short
_NEAR = 0.95  # of the highest value
_FEWEST = 5  # voxels
_PILE = 8  # times as many voxels as the values just below hold, on average


@dataclass
class _Peak:
    """The highest value of one volume."""

    value: float = -math.inf
    count: int = 0
    near_voxels: int = 0
    near_values: int = 0


@dataclass
class CeilingFinder:
    """Clipped values pile up at the top of a distribution that would else thin out."""

    volumes: int
    _peaks: dict[int, _Peak] = field(default_factory=lambda: defaultdict(_Peak))

    def add(self, volume: int, values: Array) -> None:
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

    def ceilings(self, as_stored: Callable[[int, float], float]) -> list[float | None]:
        """For each volume. `as_stored` gives the number in the file for one of its values."""
        stored = {
            volume: float(f"{as_stored(volume, peak.value):.6g}") for volume, peak in self._peaks.items() if peak.count
        }
        levels = set()
        for level in set(stored.values()):
            peaks = [self._peaks[volume] for volume, value in stored.items() if value == level]
            count = sum(peak.count for peak in peaks)
            if level in _FULL_SCALES and level == max(stored.values()):
                # A file that was scaled to fill its range has one such voxel.
                found = count > len(peaks) + 1 and (level > 1023 or any(map(_is_pile, peaks)))
            else:
                found = any(map(_is_pile, peaks))
            if found:
                levels.add(level)
        return [self._peaks[volume].value if stored.get(volume) in levels else None for volume in range(self.volumes)]


def _is_pile(peak: _Peak) -> bool:
    """A noiseless phantom has plateaus too, but few other values near them."""
    return peak.near_values >= _FEWEST and peak.count >= max(_FEWEST, _PILE * peak.near_voxels / peak.near_values)
