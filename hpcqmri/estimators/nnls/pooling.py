"""A region's myelin water from its mean decay, and the simulation that gives its spread and its slope."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch, row_sums
from hpcqmri.estimators.nnls.options import NnlsOptions
from hpcqmri.estimators.nnls.search import Solutions
from hpcqmri.estimators.nnls.solver import tabulate
from hpcqmri.estimators.nnls.spectra import T1_STEP, SpectrumSolver
from hpcqmri.estimators.pooling import SIMULATED_LOSS, Pooled, RegionMeans
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.noise import rician_mean
from hpcqmri.physics.problem import Problem

TRIALS = 128  # they give the spread to 6%
LEAST_SNR = 5.0  # of the mean decay's largest echo, in one voxel's noise; below it the floor decides the result
LEAST_MYELIN = 0.005  # with less, a loss is too small to simulate
B1_SPREADS = (0.0, 0.04, 0.06, 0.085, 0.11)  # standard deviations within a region; the effect goes as their square
LOG_T1 = "log_t1"
_GROUP = 4  # echoes that share one measure of how the voxels differ
_LEVELS = np.r_[0, np.geomspace(0.05, 300, 120)]  # times the noise; beyond them the floor's excess is constant


def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return the nodes and the weights with which a sum is a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _echoes(count: int) -> list[str]:
    return [f"echo_{number}" for number in range(count)]


def _pairs(echoes: int) -> dict[str, int]:
    """Return the terms that are products of two successive echoes, with the first of each. Each group has one."""
    return {f"pair_{first}": first for first in range(0, echoes - 1, _GROUP)}


def term_names(echoes: int, has_t1_map: bool) -> list[str]:
    """Return the names of what `decay_terms` gives."""
    names = [*_echoes(echoes), *_pairs(echoes)]
    if has_t1_map:
        names.append(LOG_T1)
    return names


def decay_terms(batch: Batch) -> Arrays:
    """Return each voxel's echoes and their products, in units of the noise, and its known T1."""
    signals = batch.signals.T / batch.noise[:, None]
    terms = dict(zip(_echoes(len(signals)), signals, strict=True))
    for name, first in _pairs(len(signals)).items():
        terms[name] = signals[first] * signals[first + 1]
    if "t1" in batch.known:
        terms[LOG_T1] = np.log(batch.known["t1"])
    return terms


@dataclass(frozen=True)
class _Floor:
    """How a region's mean magnitudes (..., echoes) follow from its mean signals, both in units of the noise.

    The Rician mean is convex, so voxels that differ have a higher floor than equal ones. They are taken as log-normal.
    """

    variations: Array  # (groups,): the signal's variance across the voxels, over its squared mean

    @cached_property
    def _excess(self) -> Array:
        """What noise adds to the square of the mean (groups, levels). Unlike the mean, it is easy to interpolate."""
        nodes, weights = normal_nodes(7)
        gains = np.exp(np.sqrt(np.log1p(self.variations))[:, None] * nodes)
        gains /= (gains @ weights)[:, None]
        return (rician_mean(_LEVELS[:, None] * gains[:, None]) @ weights) ** 2 - _LEVELS**2

    def _excess_at(self, squares: Array, at_levels: Array) -> Array:
        """Interpolate the excess at `squares` (..., echoes), where `at_levels` (groups, levels) are the levels' own."""
        groups = np.split(squares, _GROUP * np.arange(1, len(self.variations)), axis=-1)
        excesses = []
        for group, levels, excess in zip(groups, at_levels, self._excess, strict=True):
            excesses.append(np.interp(group, levels, excess))
        return np.concatenate(excesses, axis=-1)

    def added_to(self, signals: Array) -> Array:
        return np.sqrt(signals**2 + self._excess_at(signals**2, np.broadcast_to(_LEVELS**2, self._excess.shape)))

    def taken_off(self, means: Array) -> Array:
        return np.sqrt(np.maximum(means**2 - self._excess_at(means**2, _LEVELS**2 + self._excess), 0))


@dataclass(frozen=True)
class _MeanDecay:
    region: RegionMeans
    floor: _Floor
    signals: Array  # (echoes,), without the floor

    @classmethod
    def of(cls, region: RegionMeans) -> Self:
        means = np.array([region.terms[name] for name in _echoes(len(region.noise))])
        # Successive echoes share their signal and not their noise, so their covariance is the signal's variance.
        pairs = _pairs(len(means)).items()
        variations = [region.terms[name] / max(means[at] * means[at + 1], 1e-300) - 1 for name, at in pairs]
        # Voxels differ more as they decay, though the floor hides it at the end.
        floor = _Floor(np.maximum.accumulate(np.maximum(variations, 0)))
        return cls(region, floor, floor.taken_off(means) * region.noise)

    def trials(self, decay: Array) -> Array:
        """Return what would be measured (trials, echoes) in regions of this size and noise that have this decay."""
        noise = self.region.noise
        signals = decay / noise
        variances = np.clip(signals**2 + 2 - rician_mean(signals) ** 2, 0, 1) / self.region.voxels
        scatter = np.random.default_rng(0).standard_normal((TRIALS, len(decay))) * np.sqrt(variances)
        return self.floor.taken_off(self.floor.added_to(signals) + scatter) * noise


class _DecayFitter:
    """NNLS for the mean decays of regions in which B1 is normal, with the standard deviation `b1_spread`."""

    def __init__(self, solver: SpectrumSolver, centre: dict[str, float], weights: Array, b1_spread: float) -> None:
        self.solver = solver
        self.weights = weights  # (echoes,)
        self.is_myelin = solver.lines.peak == 0
        nodes, shares = normal_nodes(5 if b1_spread else 1)
        terms = [share * solver.curves(centre, b1_spread * node) for node, share in zip(nodes, shares, strict=True)]
        self.curves = np.sum(terms, axis=0)  # (angles, echoes, lines)
        del terms  # they are large, and so are the tables
        self.bases = tabulate(**solver.with_eigenvalues(self.curves * weights[:, None]))

    def solve(self, decays: Array) -> Solutions:
        """Fit a spectrum to each of `decays` (n, echoes)."""
        batch = Batch(decays * self.weights, {}, 1 / self.weights, np.arange(len(decays)))
        return self.solver.solve(self.bases, batch)

    def _fractions(self, spectra: Array) -> Array:
        return row_sums(spectra * self.is_myelin) / np.maximum(row_sums(spectra), 1e-300)

    def estimate(self, decay: _MeanDecay) -> Pooled:
        """Return the decay's myelin water fraction, with its sd and slope from noisy copies of its fit."""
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
        estimate = Pooled(pooled=fraction, pooled_sd=float(unchanged.std(ddof=1)))
        if fraction < LEAST_MYELIN:
            return estimate.replace(reason="its spectrum has no myelin water whose loss could be simulated")
        if fraction > 1 - LEAST_MYELIN:
            return estimate.replace(reason="its spectrum has no other water than myelin's")

        loss = SIMULATED_LOSS * fraction
        factors = np.where(self.is_myelin, 1 - SIMULATED_LOSS, 1 + loss / (1 - fraction))
        reduced = simulated(solved.spectra[0] * factors)
        return estimate.replace(slope=float((unchanged.mean() - reduced.mean()) / loss))


def _solver_of_means(problem: Problem, options: NnlsOptions) -> SpectrumSolver:
    """Return the solver that fits a region.

    It searches the angle even beside a B1 map, as a mean of decays isn't the decay at the mean B1. It takes the
    default penalty, which fades with the noise, since one that is set for a voxel would keep a voxel's bias.
    Its curves keep their signs: a short T2's inverted echoes are lost in a voxel's noise, but not in a mean's.
    """
    model = problem.model
    assert isinstance(model, ScanModel)
    problem = replace(problem, model=ScanModel(model.scans, model.tissue, signed=True))
    if "b1" in problem.known:
        stated = {name: value for name, value in problem.stated.items() if name != "b1"}
        known = tuple(name for name in problem.known if name != "b1")
        problem = replace(problem, stated=stated, known=known, fixed=problem.fixed | {"b1": 1.0})
    penalty = NnlsOptions().model_dump(include={"regularization", "chi2_factor", "weight"})
    return SpectrumSolver(problem, options.model_copy(update=penalty))


def _rounded_t1(region: RegionMeans) -> float | None:
    """Return the geometric mean (s) of the T1 map in a region, on the bases' lattice. None without a map."""
    if LOG_T1 not in region.terms:
        return None
    return float(np.exp(T1_STEP * round(region.terms[LOG_T1] / T1_STEP)))


def _pool_at_t1(
    regions: dict[int, RegionMeans], t1: float | None, solver: SpectrumSolver, weights: Array
) -> dict[int, Pooled]:
    """Estimate each region at the spread of B1 that fits it best. Fitters may be large, so one is held at a time."""
    centre = {"t1": t1} if t1 else {}
    b1_spreads = B1_SPREADS if solver.searches_b1 else (0.0,)
    decays = {place: _MeanDecay.of(region) for place, region in regions.items()}
    signals = np.array([decay.signals for decay in decays.values()])
    misfits = [_DecayFitter(solver, centre, weights, spread).solve(signals).misfits for spread in b1_spreads]
    best_spreads = np.nan_to_num(misfits, nan=np.inf).argmin(axis=0)
    estimates = {}
    for choice in np.unique(best_spreads):
        fitter = _DecayFitter(solver, centre, weights, b1_spreads[choice])
        for place, best in zip(decays, best_spreads, strict=True):
            if best == choice:
                estimates[place] = fitter.estimate(decays[place])
    return estimates


def pool_regions(
    regions: Sequence[RegionMeans], problem: Problem, options: NnlsOptions, weights: Array
) -> list[Pooled]:
    """Return each region's estimate, from the spectrum of its mean decay. `weights` are those of the echoes."""
    by_t1: dict[float | None, dict[int, RegionMeans]] = {}
    for place, region in enumerate(regions):
        by_t1.setdefault(_rounded_t1(region), {})[place] = region
    solver = _solver_of_means(problem, options)
    estimates: dict[int, Pooled] = {}
    for t1, alike in by_t1.items():
        estimates |= _pool_at_t1(alike, t1, solver, weights)
    return [estimates[place] for place in range(len(regions))]
