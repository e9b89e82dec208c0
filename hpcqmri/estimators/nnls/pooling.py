"""A region's myelin water from its mean decay, and the simulation that gives its spread and its slope."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch, row_sums
from hpcqmri.estimators.pooling import SIMULATED_LOSS, Pooled, RegionMeans
from hpcqmri.physics.noise import rician_mean

TRIALS = 128  # they give the spread to 6%
LEAST_SNR = 5.0  # of the mean decay's largest echo, in one voxel's noise; below it the floor decides the result
LEAST_MYELIN = 0.005  # with less, a loss is too small to simulate
LOG_T1 = "log_t1"
_BRIGHTNESS = ("brightness", "squared_brightness")
_LEVELS = np.r_[0, np.geomspace(0.02, 1000, 500)]  # times the noise; above them the floor is under 1e-6 of the signal


def _echoes(count: int) -> list[str]:
    return [f"echo_{number}" for number in range(count)]


def term_names(echoes: int, has_t1_map: bool) -> list[str]:
    return [*_echoes(echoes), *_BRIGHTNESS, *[LOG_T1] * has_t1_map]


def decay_terms(batch: Batch) -> Arrays:
    """Return each voxel's echoes, its brightness in units of the noise, and its known T1."""
    terms = dict(zip(_echoes(len(batch.noise)), batch.signals.T, strict=True))
    early = batch.signals[:, : max(len(batch.noise) // 4, 1)]
    brightness = row_sums(early) / batch.noise.min()
    terms |= dict(zip(_BRIGHTNESS, (brightness, brightness**2), strict=True))
    if "t1" in batch.known:
        terms[LOG_T1] = np.log(batch.known["t1"])
    return terms


@dataclass(frozen=True)
class _Floor:
    """How a region's mean magnitude follows from its mean signal, both in units of the noise.

    The Rician mean is convex, so voxels of unequal brightness have a higher floor than equal ones.
    """

    variation: float  # the brightness's variance over its squared mean; it is taken to be log-normal

    @cached_property
    def _excess(self) -> Array:
        """What the noise adds to the square of the mean, at each level. Unlike the mean, it is nearly constant."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        weights /= weights.sum()
        gains = np.exp(np.sqrt(np.log1p(self.variation)) * nodes)
        gains /= gains @ weights
        return (rician_mean(_LEVELS[:, None] * gains) @ weights) ** 2 - _LEVELS**2

    def added_to(self, signals: Array) -> Array:
        return np.sqrt(signals**2 + np.interp(signals**2, _LEVELS**2, self._excess))

    def taken_off(self, means: Array) -> Array:
        excess = np.interp(means**2, _LEVELS**2 + self._excess, self._excess)
        return np.sqrt(np.maximum(means**2 - excess, 0))


@dataclass(frozen=True)
class DecayFitter:
    """NNLS for mean decays."""

    solve: Callable[[Array], tuple[Array, Array]]  # from (n, echoes) to spectra (n, lines) and their angles' indices
    bases: Array  # (angles, echoes, lines), unweighted
    is_myelin: Array  # (lines,)

    def _fractions(self, spectra: Array) -> Array:
        return row_sums(spectra * self.is_myelin) / np.maximum(row_sums(spectra), 1e-300)

    def _trials(self, decay: Array, floor: _Floor, region: RegionMeans) -> Array:
        """Return the estimates for regions of this size and noise that truly have this decay."""
        signals = decay / region.noise
        variances = np.clip(signals**2 + 2 - rician_mean(signals) ** 2, 0, 1)
        scatter = np.random.default_rng(0).standard_normal((TRIALS, len(decay))) * np.sqrt(variances / region.voxels)
        return self._fractions(self.solve(floor.taken_off(floor.added_to(signals) + scatter) * region.noise)[0])

    def estimate(self, region: RegionMeans) -> Pooled:
        means = np.array([region.terms[name] for name in _echoes(len(region.noise))]) / region.noise
        if means.max() < LEAST_SNR:
            return Pooled(reason=f"its signal is under {LEAST_SNR:g} times the noise")
        brightness, squared = (region.terms[name] for name in _BRIGHTNESS)
        floor = _Floor(max(squared / brightness**2 - 1, 0))
        spectra, angles = self.solve(floor.taken_off(means)[None] * region.noise)
        if not spectra.sum() > 0:
            return Pooled(reason="no spectrum fits its mean decay")
        fraction = float(self._fractions(spectra)[0])
        basis = self.bases[angles[0]]
        trials = self._trials(row_sums(basis * spectra), floor, region)
        found = Pooled(pooled=fraction, pooled_sd=float(trials.std(ddof=1)))
        if fraction < LEAST_MYELIN:
            return found.replace(reason="its spectrum has no myelin water whose loss could be simulated")
        if fraction > 1 - LEAST_MYELIN:
            return found.replace(reason="its spectrum has no other water than myelin's")

        loss = SIMULATED_LOSS * fraction
        factors = np.where(self.is_myelin, 1 - SIMULATED_LOSS, 1 + loss / (1 - fraction))
        reduced = self._trials(row_sums(basis * spectra * factors), floor, region)
        return found.replace(slope=float((trials.mean() - reduced.mean()) / loss))
