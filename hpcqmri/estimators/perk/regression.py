"""What PERK learns from and how a trained model answers. Signals here are (volumes, n), in units of the noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import best_m0, misfit, row_sums
from hpcqmri.estimators.perk.features import regress
from hpcqmri.estimators.perk.regions import REGION_INTERCEPTS, REGION_WEIGHTS, voxel_terms
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.noise import rician
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.spoiling import increments, with_spoiling


def norms(signals: Array) -> Array:
    """Return the Euclidean norm (n,) of each of the signals (volumes, n)."""
    return np.sqrt(row_sums(signals.T**2))


@dataclass(frozen=True)
class Samples:
    """Simulated voxels, with the truth behind them."""

    signals: Array  # (volumes, n), with noise
    known: Arrays  # each (n,)
    truth: Arrays  # the free parameters, and m0
    clean: Array  # the signals without noise


@dataclass(frozen=True)
class Regression:
    """The distribution that a model is trained on, and the regression's inputs and targets."""

    problem: Problem
    cover: dict[str, Prior]  # the range of each known map
    brightness: Prior  # of m0 if `of_m0`, else of the signal's norm
    of_m0: bool
    noise: Array  # (volumes,), relative to the quietest
    raw: bool  # the papers' inputs: the magnitudes themselves

    @property
    def names(self) -> list[str]:
        """What is estimated, in the order of `targets`."""
        return [*self.problem.free, "m0"]

    @functools.cached_property
    def quick(self) -> Problem:
        """The problem under perfect spoiling. Real spoiling is too slow for every voxel's misfit, so its departure
        from this is regressed.
        """
        model = self.problem.model
        if not isinstance(model, ScanModel) or not increments(model.scans):
            return self.problem
        return replace(self.problem, model=ScanModel(with_spoiling(model.scans, None), model.tissue))

    def departures(self, samples: Samples) -> Array:
        """Return what real spoiling adds to each volume, relative to the signal's norm; no rows if it is perfect."""
        if self.quick is self.problem:
            return samples.clean[:0]
        perfect = self.quick.signal(samples.truth | samples.known) * samples.truth["m0"]
        return (samples.clean - perfect) / norms(samples.signals)

    def draw(self, count: int, *seed: int) -> Samples:
        """Draw tissues from the priors, and simulate their noisy signals. The same `seed` gives the same samples."""
        random = np.random.default_rng(seed)
        truth = {name: prior.quantile(random.random(count)) for name, prior in self.problem.free.items()}
        known = {name: prior.quantile(random.random(count)) for name, prior in self.cover.items()}
        tissues = self.problem.constrained(truth | known, random)
        truth = {name: tissues[name] for name in truth}
        signals = self.problem.signal(tissues)
        truth["m0"] = np.maximum(self.brightness.quantile(random.random(count)), 1e-4 * self.brightness.high)
        if not self.of_m0:
            truth["m0"] /= np.maximum(norms(signals), 1e-12)
        signals = signals * truth["m0"]
        sd = self.noise[:, None]
        if signals.min() < 0:  # only a user's own model can be signed; its data are no magnitudes
            noisy = signals + sd * random.standard_normal(signals.shape)
        else:
            noisy = rician(signals, sd, random)
        return Samples(noisy, known, truth, signals)

    def inputs(self, signals: Array, known: Arrays) -> Array:
        """Return the regression's inputs.

        By default the signal's direction, and its norm apart: m0 then costs the regression almost nothing.
        """
        maps = [known[name] for name in self.cover]
        if self.raw:
            return np.vstack([signals, *maps])
        norm = norms(signals)
        return np.vstack([signals / norm, np.log(norm), *maps])

    def scaled_inputs(self, model: Arrays, signals: Array, known: Arrays) -> Array:
        """Return the inputs (inputs, n), less the centre and over the spread that they had in the model's training."""
        return (self.inputs(signals, known) - model["centre"][:, None]) / model["spread"][:, None]

    def targets(self, samples: Samples) -> Array:
        """Return (names, n): each free parameter's position in its prior, from 0 to 1, and last log(m0 / norm)."""
        positions = [prior.to_unit(samples.truth[name]) for name, prior in self.problem.free.items()]
        return np.array([*positions, np.log(samples.truth["m0"] / norms(samples.signals))])

    def unclipped(self, model: Arrays, signals: Array, known: Arrays, dtype: DTypeLike = np.float64) -> Array:
        """Return the regression's outputs (rows of weights, n). The first estimate `targets`, maybe beyond a prior."""
        inputs = self.scaled_inputs(model, signals, known)
        return regress(model["frequencies"], model["weights"], inputs, dtype) + model["intercepts"][:, None]

    def is_uncovered(self, name: str, values: Array) -> Array:
        """Return where a known map lies outside the range that the model is trained for."""
        return np.abs(self.cover[name].to_unit(values) - 0.5) > 0.51

    def answer(
        self,
        model: Arrays,
        signals: Array,
        known: Arrays,
        with_sd: Sequence[str] | None = None,
        regional: Arrays | None = None,
    ) -> Arrays:
        """Return the estimates, their `sd_`, the `rmse`, and `surprise`: above 1, the prior misses the voxel.

        With the `regional` weights it also gives each voxel's terms for its region, from the same features.
        """
        # A brighter voxel than any in training is judged as if it were noisier, which only widens its uncertainty.
        excess = np.maximum(norms(signals) / model["norm_range"][1], 1.0)
        signals = signals / excess
        norm = norms(signals)
        names = self.names
        if with_sd is None:
            with_sd = names
        # A model has a row for each estimate, then one for each log sd, and then any for real spoiling's departures.
        rows = list(range(len(names)))
        rows += [len(names) + names.index(name) for name in with_sd]
        rows += range(2 * len(names), len(model["weights"]))
        needed = model | {"weights": model["weights"][rows], "intercepts": model["intercepts"][rows]}
        if regional:
            needed["weights"] = np.vstack([needed["weights"], regional[REGION_WEIGHTS]])
            needed["intercepts"] = np.concatenate([needed["intercepts"], regional[REGION_INTERCEPTS]])
        precision = np.float32 if model["float32"] else np.float64
        outputs = self.unclipped(needed, signals, known, precision)
        outputs, for_regions = np.split(outputs, [len(rows)])
        positions, log_spreads, departures = np.split(outputs, [len(names), len(names) + len(with_sd)])
        maps = self.problem.from_unit(positions[:-1].clip(0, 1))
        shape = self.quick.signal(maps | known).T
        if len(departures):
            added = (departures * norm).T
            fitted = shape * best_m0(shape, signals.T - added)[:, None] + added
        else:
            fitted = shape * best_m0(shape, signals.T)[:, None]
        maps["m0"] = norm * np.exp(positions[-1].clip(-30, 30)) * excess
        for name, log_spread in zip(with_sd, log_spreads, strict=True):
            slope = maps["m0"] if name == "m0" else self.problem.free[name].slope(maps[name])
            maps[f"sd_{name}"] = slope * np.exp(log_spread.clip(-30, 0))
        maps["rmse"] = misfit(signals.T, fitted) * excess
        if (self.noise == 1).all():
            weighted_misfit = maps["rmse"] / excess
        else:
            weighted_misfit = misfit(signals.T / self.noise, fitted / self.noise)
        maps["surprise"] = self._surprise(model, weighted_misfit, norm, known)
        if regional:
            maps |= voxel_terms(for_regions)
        return maps

    def _surprise(self, model: Arrays, misfits: Array, norm: Array, known: Arrays) -> Array:
        """Return the misfit over the limit for its brightness; infinite outside the ranges that were trained for."""
        surprise = misfits / np.interp(np.log(norm), *model["misfit_limits"])
        beyond = norm < model["norm_range"][0]
        for name in self.cover:
            beyond |= self.is_uncovered(name, known[name])
        surprise[beyond] = np.inf
        return surprise
