"""A region's myelin water from its mean decay, and the simulation that gives its spread and its slope."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch, row_sums
from hpcqmri.estimators.nnls.search import Solutions
from hpcqmri.estimators.pooling import SIMULATED_LOSS, Pooled, RegionMeans
from hpcqmri.physics.noise import rician_mean

TRIALS = 128  # they give the spread to 6%
LEAST_SNR = 5.0  # of the mean decay's largest echo, in one voxel's noise; below it the floor decides the result
LEAST_MYELIN = 0.005  # with less, a loss is too small to simulate
B1_SPREADS = (0.0, 0.04, 0.06, 0.085, 0.11)  # standard deviations within a region; the effect goes as their square
LOG_T1 = "log_t1"
_BRIGHTNESS = ("brightness", "squared_brightness")
_LEVELS = np.r_[0, np.geomspace(0.02, 1000, 500)]  # times the noise; above them the floor is under 1e-6 of the signal


def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return the nodes and the weights with which a sum is a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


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
        nodes, weights = normal_nodes(7)
        gains = np.exp(np.sqrt(np.log1p(self.variation)) * nodes)
        gains /= gains @ weights
        return (rician_mean(_LEVELS[:, None] * gains) @ weights) ** 2 - _LEVELS**2

    def added_to(self, signals: Array) -> Array:
        return np.sqrt(signals**2 + np.interp(signals**2, _LEVELS**2, self._excess))

    def taken_off(self, means: Array) -> Array:
        excess = np.interp(means**2, _LEVELS**2 + self._excess, self._excess)
        return np.sqrt(np.maximum(means**2 - excess, 0))


@dataclass(frozen=True)
class _MeanDecay:
    region: RegionMeans
    floor: _Floor
    signals: Array  # (echoes,), without the floor

    @classmethod
    def of(cls, region: RegionMeans) -> Self:
        means = np.array([region.terms[name] for name in _echoes(len(region.noise))])
        brightness, squared = (region.terms[name] for name in _BRIGHTNESS)
        floor = _Floor(max(squared / brightness**2 - 1, 0))
        return cls(region, floor, floor.taken_off(means / region.noise) * region.noise)

    def trials(self, decay: Array) -> Array:
        """Return what would be measured (trials, echoes) in regions of this size and noise that have this decay."""
        noise = self.region.noise
        signals = decay / noise
        variances = np.clip(signals**2 + 2 - rician_mean(signals) ** 2, 0, 1) / self.region.voxels
        scatter = np.random.default_rng(0).standard_normal((TRIALS, len(decay))) * np.sqrt(variances)
        return self.floor.taken_off(self.floor.added_to(signals) + scatter) * noise


@dataclass(frozen=True)
class DecayFitter:
    """NNLS for mean decays."""

    solve: Callable[[Array], Solutions]  # of decays (n, echoes)
    curves: Array  # (angles, echoes, lines)
    is_myelin: Array  # (lines,)

    def _fractions(self, spectra: Array) -> Array:
        return row_sums(spectra * self.is_myelin) / np.maximum(row_sums(spectra), 1e-300)

    def estimate(self, decay: _MeanDecay) -> Pooled:
        if (decay.signals / decay.region.noise).max() < LEAST_SNR:
            return Pooled(reason=f"its signal is under {LEAST_SNR:g} times the noise")
        solved = self.solve(decay.signals[None])
        if not solved.spectra.sum() > 0:
            return Pooled(reason="no spectrum fits its mean decay")

        def simulated(spectrum: Array) -> Array:
            trials = decay.trials(row_sums(self.curves[solved.angles[0]] * spectrum))
            return self._fractions(self.solve(trials).spectra)

        fraction = float(self._fractions(solved.spectra)[0])
        unchanged = simulated(solved.spectra[0])
        found = Pooled(pooled=fraction, pooled_sd=float(unchanged.std(ddof=1)))
        if fraction < LEAST_MYELIN:
            return found.replace(reason="its spectrum has no myelin water whose loss could be simulated")
        if fraction > 1 - LEAST_MYELIN:
            return found.replace(reason="its spectrum has no other water than myelin's")

        loss = SIMULATED_LOSS * fraction
        factors = np.where(self.is_myelin, 1 - SIMULATED_LOSS, 1 + loss / (1 - fraction))
        reduced = simulated(solved.spectra[0] * factors)
        return found.replace(slope=float((unchanged.mean() - reduced.mean()) / loss))


def pool_decays(
    regions: Sequence[RegionMeans], fitter_for: Callable[[float], DecayFitter], b1_spreads: Sequence[float]
) -> list[Pooled]:
    """Estimate each region at the spread of B1 that fits it best. Fitters may be large, so one is held at a time."""
    decays = [_MeanDecay.of(region) for region in regions]
    signals = np.array([decay.signals for decay in decays])
    misfits = [fitter_for(spread).solve(signals).misfits for spread in b1_spreads]
    best = np.nan_to_num(misfits, nan=np.inf).argmin(axis=0)
    found = {}
    for choice in np.unique(best):
        fitter = fitter_for(b1_spreads[choice])
        found |= {place: fitter.estimate(decays[place]) for place in np.flatnonzero(best == choice).tolist()}
    return [found[place] for place in range(len(regions))]
