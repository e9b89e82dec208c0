"""B1 from pairs of spin and stimulated echoes (Jiru and Klose 2006; Lutti et al. 2010).

After pulses of a, 2a and a, the stimulated echo is |cos(a)| times the spin echo, less what T1 takes in the mixing time.
One pair can't tell a from 180° less it, so all pairs are fitted together.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError

_CANDIDATES = np.linspace(0.2, 2.0, 901)  # of B1
_BLOCK = 4096  # voxels that are searched at once
_NOISE_MISFIT = 0.05  # of a voxel's energy; noise alone leaves about twice this, and tissue far less
_WRONG_MISFIT = 0.02  # in the brightest voxels; noise leaves this at a signal-to-noise ratio of 7


def are_pairs(flips: Sequence[float]) -> bool:
    """Return whether the volumes have several angles, and two have each."""
    counts = Counter(flips)
    return len(counts) > 1 and set(counts.values()) == {2}


@dataclass(frozen=True)
class EchoPairs:
    """The spin echo's and the stimulated echo's magnitude in each voxel, at each of a scan's nominal angles."""

    spin: Array  # (voxels, pairs)
    stimulated: Array  # likewise
    angles: Array  # (pairs,), nominal, in radians, ascending
    recovery: float  # the share of the stimulated echo that outlasts the mixing time

    @classmethod
    def of(cls, volumes: Sequence[Array], flips: Sequence[float], recovery: float) -> Self:
        """Pair volumes by their nominal angles in degrees. At any angle, the spin echo is the brighter."""
        darkness = [-values.sum(dtype=float) for values in volumes]
        order = np.lexsort((darkness, flips))  # by angle, and then the brighter first
        signals = np.column_stack([volumes[number].ravel() for number in order])
        angles = np.radians(sorted(flips)[::2])
        return cls(signals[:, ::2], signals[:, 1::2], angles, recovery)

    def _search(self, voxels: Array, angles: Array) -> tuple[Array, Array]:
        """Return the best B1 of these voxels, and the share of their energy that it leaves unexplained.

        Both echoes are noisy, so a pair's misfit is its distance from the line of the expected ratio.
        """
        ratio = self.recovery * np.abs(np.cos(np.outer(angles, _CANDIDATES)))
        factors = np.vstack([np.ones_like(ratio), -2 * ratio, ratio**2]) / np.tile(1 + ratio**2, (3, 1))
        b1 = np.empty(len(voxels))
        misfit = np.empty(len(voxels))
        for start in range(0, len(voxels), _BLOCK):
            block = slice(start, start + _BLOCK)
            spin = self.spin[voxels[block]].astype(float)
            stimulated = self.stimulated[voxels[block]].astype(float)
            costs = np.hstack([stimulated**2, stimulated * spin, spin**2]) @ factors
            b1[block] = _CANDIDATES[costs.argmin(axis=1)]
            misfit[block] = costs.min(axis=1) / np.sum(spin**2 + stimulated**2, axis=1)
        return b1, misfit

    def _check_angles(self, energy: Array, name: str) -> None:
        """Refuse angles that aren't the images'. In reverse order they would give a plausible 2 - B1."""
        bright = np.flatnonzero(energy >= 0.25 * np.quantile(energy[energy > 0], 0.99))
        sample = bright[:: 1 + len(bright) // _BLOCK]
        _, as_stated = self._search(sample, self.angles)
        _, in_reverse = self._search(sample, self.angles[::-1])
        rounding = 1e-5  # of the search; at a B1 of 1 both orders fit
        is_reversed = as_stated.mean() > 1.5 * in_reverse.mean() + rounding
        if is_reversed and len(self.angles) > 2:
            raise InputError(
                f"{name} and its partners fit their flip angles better in reverse order. The scanner usually plays the"
                " largest first. Correct FlipAngle in their sidecars"
            )
        if np.median(as_stated) > _WRONG_MISFIT:
            raise InputError(
                f"{name} and its partners don't behave as spin and stimulated echoes at any B1. Check FlipAngle and"
                " MixingTime in their sidecars, and that all are magnitudes on one scale"
            )

    def b1_and_weight(self, name: str) -> tuple[Array, Array]:
        """Return each voxel's B1 as a ratio to nominal, and its weight for smoothing, which is 0 in noise."""
        weight = np.einsum("vp,vp->v", self.spin, self.spin, dtype=float)
        b1 = np.zeros(len(weight))
        if not weight.any():
            return b1, weight
        self._check_angles(weight, name)
        voxels = np.flatnonzero(weight)
        b1[voxels], misfit = self._search(voxels, self.angles)
        weight[voxels[misfit > _NOISE_MISFIT]] = 0
        weight[np.isin(b1, _CANDIDATES[[0, -1]])] = 0
        return b1, weight
