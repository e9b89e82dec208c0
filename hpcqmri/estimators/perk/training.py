"""Training as steps: shards return feature moments, a tree sums them, and the sum is solved (Nataraj 2018, 5.23).

A second pass over the same samples regresses the size of the errors, which becomes the uncertainty, and what
real spoiling adds to the signals.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Step
from hpcqmri.estimators.perk.features import features
from hpcqmri.estimators.perk.holdout import RECORD
from hpcqmri.estimators.perk.regression import Regression, Samples, norms
from hpcqmri.estimators.perk.ridge import Centred, Normal, best_ridges, by_cholesky, by_eigenvectors, eigen_basis

BANDWIDTHS = (1.4, 2.8, 5.6, 11.2, 22.4)
RIDGES = 2.0 ** np.arange(-6, -45, -3)
SHARD = 20_000
BLOCK = 4000
FAN_IN = 8
MOST_SUMS = 96  # partial ones, each of which is stored; more samples make each task longer instead
MOST_FOR_EIGH = 2000  # features; beyond, one core would take long, so each ridge is solved by a task of its own
HOLDOUT = 20_000
TRIAL_FEATURES = 500
TRIAL_SAMPLES = 12_000
_AT_A_TIME = 224  # samples
_SINGLE_RIDGE = 2.0**-31  # a smaller ridge would be lost in the rounding of float32 moments
_ROUNDING = 0.05  # of the uncertainty: float32 may change an estimate by this, which adds 0.1% to its error
EXPLAINED = 0.995  # the share of the prior's own voxels that the misfit limit lets through
_FREQUENCIES, _PILOT, _TRAINING, _HOLDOUT, _CALIBRATION = range(5)  # independent random streams


@dataclass(frozen=True)
class Training:
    regression: Regression
    samples: int
    features: int
    bandwidth: float | None
    ridge: float | None
    seed: int
    holdout: int = HOLDOUT

    def steps(self, key: str) -> list[Step]:
        """Return the steps of training. The last of them, under `key`, is the trained model."""
        steps = [Step(f"{key}-scaling", self.scaling)]
        searches = [] if self.bandwidth else BANDWIDTHS
        steps += [
            Step(f"{key}-try-{i}", self.try_bandwidth, (width,), (steps[0].key,)) for i, width in enumerate(searches)
        ]
        steps.append(Step(kernel_key(key), self.choose_bandwidth, (), tuple(step.key for step in steps)))
        kernel = steps[-1].key
        steps += self._summed(f"{key}-moments", self.moments, kernel)
        moments = steps[-1].key
        means = f"{key}-means"
        spreads = f"{key}-spreads"
        if self.features <= MOST_FOR_EIGH:
            steps.append(Step(means, self.solve, (), (kernel, moments)))
        else:
            steps += self._by_ridge(means, self.solve_at_ridge, self._ridges, (kernel, moments))
        steps += self._summed(f"{key}-errors", self.error_moments, means)
        errors = steps[-1].key
        if self.features <= MOST_FOR_EIGH:
            steps.append(Step(spreads, self.solve_spreads, (), (means, errors)))
        else:
            steps += self._by_ridge(spreads, self.solve_spreads_at_ridge, RIDGES, (means, moments, errors))
        lasting = bool(self.regression.problem.model.scans)  # a user's function may change where no probe sees it
        return [*steps, Step(key, self.calibrate, (), (means, spreads), keep=True, in_model_cache=lasting)]

    @property
    def _ridges(self) -> Array:
        return np.array([self.ridge]) if self.ridge else RIDGES

    def _by_ridge(self, key: str, solve: Callable[..., Arrays], ridges: Array, needs: tuple[str, ...]) -> list[Step]:
        """Return a step for each ridge, and one that chooses among them. That passes on the first of their `needs`."""
        steps = [Step(f"{key}-ridge-{number}", solve, (ridge,), needs) for number, ridge in enumerate(ridges)]
        return [*steps, Step(key, choose_ridge, (), (needs[0], *(step.key for step in steps)))]

    def _summed(self, key: str, share: Callable[..., Arrays], needs: str) -> list[Step]:
        starts = range(0, self.samples, samples_per_sum(self.samples))
        level = [Step(f"{key}-{start}", share, (start,), (needs,)) for start in starts]
        steps = list(level)
        while len(level) > 1:
            groups = [level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)]
            level = [Step(f"{group[0].key}+", add, (), tuple(step.key for step in group)) for group in groups]
            steps += level
        return steps

    def scaling(self) -> Arrays:
        pilot = self.regression.draw(HOLDOUT, self.seed, _PILOT)
        inputs = self.regression.inputs(pilot.signals, pilot.known)
        if not np.isfinite(inputs).all():
            raise InputError("the model gives NaN or infinite signals inside its priors; narrow [model.priors]")
        spread = np.abs(inputs).mean(axis=1) if self.regression.raw else inputs.std(axis=1)
        norm = norms(pilot.signals)
        return {
            "centre": inputs.mean(axis=1),
            "spread": np.maximum(spread, 1e-12),
            "norm_range": np.array([np.quantile(norm, 0.001), np.quantile(norm, 0.999)]),
        }

    def _kernel(self, scaling: Arrays, bandwidth: float, single: bool = False) -> Arrays:
        """Make the kernel's random features.

        `single` sums the moments in float32, twice as fast. The offsets then save digits.
        """
        shape = (2 * -(-self.features // 4), len(scaling["centre"]))
        frequencies = np.random.default_rng([self.seed, _FREQUENCIES]).standard_normal(shape) / (2 * np.pi * bandwidth)
        kernel = scaling | {"frequencies": frequencies, "bandwidth": np.array(bandwidth), "single": np.array(single)}
        _, pilot = next(self._features(kernel, self.regression.draw(_AT_A_TIME, self.seed, _PILOT)))
        return kernel | {"offsets": pilot.mean(axis=1)}

    def _blocks(self, stream: int, start: int, stop: int) -> list[tuple[int, ...]]:
        """Return the arguments that draw these samples, keyed by their place and never by the task."""
        return [(min(BLOCK, stop - first), self.seed, stream, first) for first in range(start, stop, BLOCK)]

    def _features(self, kernel: Arrays, samples: Samples) -> Iterator[tuple[slice, Array]]:
        """Yield the features of a few samples at a time, so that they stay in the processor's cache."""
        inputs = self.regression.scaled_inputs(kernel, samples.signals, samples.known)
        for first in range(0, inputs.shape[1], _AT_A_TIME):
            some = slice(first, first + _AT_A_TIME)
            yield some, features(kernel["frequencies"], inputs[:, some])

    def moments(self, start: int, kernel: Arrays) -> Arrays:
        """Return the sums of products of the features less their offsets, the targets and 1.

        They come from one symmetric product, of which the lower triangle is kept.
        """
        offsets = kernel["offsets"][:, None]
        size = len(offsets) + len(self.regression.names) + 1
        total = np.zeros((size, size))
        for block in self._blocks(_TRAINING, start, min(start + samples_per_sum(self.samples), self.samples)):
            samples = self.regression.draw(*block)
            rows = np.empty((size, samples.signals.shape[1]), np.float32 if kernel["single"] else np.float64)
            for some, values in self._features(kernel, samples):
                np.subtract(values, offsets, out=rows[: len(offsets), some])
            rows[len(offsets) : -1] = self.regression.targets(samples)
            rows[-1] = 1.0
            total += rows @ rows.T
        return {"sums": total[np.tri(size, dtype=bool)]}

    def _holdout_errors(
        self, kernel: Arrays, weights: Array, intercepts: Array, targets: Callable[[Samples], Array]
    ) -> Array:
        """Return the mean squared errors (ridges, targets), for `weights` (ridges, targets, features)."""
        errors = np.zeros(intercepts.shape)
        for block in self._blocks(_HOLDOUT, 0, self.holdout):
            samples = self.regression.draw(*block)
            wanted = targets(samples)
            for some, values in self._features(kernel, samples):
                estimates = (weights.reshape(-1, weights.shape[2]) @ values).reshape(*errors.shape, -1)
                errors += ((estimates + intercepts[..., None] - wanted[:, some]) ** 2).sum(axis=2) / self.holdout
        return errors

    def _ridge_path(self, basis: Arrays, fit: Normal, targets: Callable[[Samples], Array], ridges: Array) -> Arrays:
        """Solve at every ridge by the covariance's eigenvectors, and return the best for each target."""
        weights = by_eigenvectors(basis["eigenvalues"], basis["eigenvectors"], fit.cross, ridges)
        intercepts = fit.target_means - weights @ basis["feature_means"]
        return best_ridges(weights, intercepts, self._holdout_errors(basis, weights, intercepts, targets), ridges)

    def _at_ridge(
        self, kernel: Arrays, covariance: Array, fit: Normal, targets: Callable[[Samples], Array], ridge: float
    ) -> Arrays:
        """Solve at one ridge. One too small to be solved has an infinite error, unless it is the job's own."""
        weights = by_cholesky(covariance, fit.cross, ridge, must_solve=ridge == self.ridge)
        is_solved = weights is not None
        weights = np.zeros(fit.cross.shape) if weights is None else weights
        intercepts = fit.target_means - weights @ kernel["feature_means"]
        errors = np.full(len(intercepts), np.inf)
        if is_solved:
            (errors,) = self._holdout_errors(kernel, weights[None], intercepts[None], targets)
        solution = {"weights": weights, "intercepts": intercepts, "errors": errors, "ridge": np.array(ridge)}
        return solution | {"feature_means": kernel["feature_means"]}

    def solve(self, kernel: Arrays, moments: Arrays) -> Arrays:
        centred = Centred.of(moments["sums"], kernel["offsets"])
        basis = kernel | eigen_basis(centred)
        return basis | self._ridge_path(basis, centred.fit, self.regression.targets, self._ridges)

    def solve_at_ridge(self, ridge: float, kernel: Arrays, moments: Arrays) -> Arrays:
        """Return the weights of the estimates for one ridge, with their holdout error."""
        centred = Centred.of(moments["sums"], kernel["offsets"])
        kernel = kernel | {"feature_means": centred.feature_means}
        return self._at_ridge(kernel, centred.covariance, centred.fit, self.regression.targets, ridge)

    def _fit_of_errors(self, means: Arrays, error_moments: Arrays) -> Normal:
        error_means = error_moments["totals"] / self.samples
        cross = error_moments["cross"] / self.samples - np.outer(error_means, means["feature_means"])
        return Normal(cross, error_means)

    def solve_spreads(self, means: Arrays, error_moments: Arrays) -> Arrays:
        """Return the weights that predict each estimate's error, at the best of all ridges."""
        fit = self._fit_of_errors(means, error_moments)
        return self._ridge_path(means, fit, partial(self._log_errors, means), RIDGES)

    def solve_spreads_at_ridge(self, ridge: float, means: Arrays, moments: Arrays, error_moments: Arrays) -> Arrays:
        """Return the weights that predict each estimate's error, for one ridge."""
        covariance = Centred.of(moments["sums"], means["offsets"]).covariance
        fit = self._fit_of_errors(means, error_moments)
        return self._at_ridge(means, covariance, fit, partial(self._log_errors, means), ridge)

    def try_bandwidth(self, bandwidth: float, scaling: Arrays) -> Arrays:
        """Try a bandwidth with a smaller model, which ranks the bandwidths alike."""
        small = replace(
            self,
            features=min(self.features, TRIAL_FEATURES),
            samples=min(self.samples, TRIAL_SAMPLES),
            holdout=2 * BLOCK,
        )
        kernel = small._kernel(scaling, bandwidth)
        solved = small.solve(kernel, small.moments(0, kernel))
        errors = solved["errors"]
        names = self.regression.names
        wanted = errors[names.index("mwf")] if "mwf" in names else errors[:-1]
        ridge = solved["ridges"].min() * small.samples / self.samples  # more samples want less
        trial = {"bandwidth": np.array(bandwidth), "score": np.log(wanted).mean(), "ridge": ridge}
        return trial | {"tried_errors": solved["tried_errors"]}

    def choose_bandwidth(self, scaling: Arrays, *trials: Arrays) -> Arrays:
        """Choose the best bandwidth. Among near ties the narrowest, whose weights are small enough for float32."""
        record = {
            "trial_bandwidths": np.array([trial["bandwidth"] for trial in trials]),
            "trial_errors": np.array([trial["tried_errors"] for trial in trials]),
        }
        if self.bandwidth:
            return self._kernel(scaling, self.bandwidth) | record
        best = min(float(trial["score"]) for trial in trials)
        chosen = next(trial for trial in trials if trial["score"] <= best + 0.005)
        return self._kernel(scaling, float(chosen["bandwidth"]), bool(chosen["ridge"] >= _SINGLE_RIDGE)) | record

    def _log_errors(self, means: Arrays, samples: Samples) -> Array:
        estimates = self.regression.unclipped(means, samples.signals, samples.known)
        sizes = log_sizes(estimates - self.regression.targets(samples), means)
        return np.vstack([sizes, self.regression.departures(samples)])

    def error_moments(self, start: int, means: Arrays) -> Arrays:
        cross: Any = 0.0
        totals: Any = 0.0
        for block in self._blocks(_TRAINING, start, min(start + samples_per_sum(self.samples), self.samples)):
            samples = self.regression.draw(*block)
            wanted = self.regression.targets(samples) - means["intercepts"][:, None]
            departures = self.regression.departures(samples)
            for some, values in self._features(means, samples):
                errors = log_sizes(means["weights"] @ values - wanted[:, some], means)
                errors = np.vstack([errors, departures[:, some]])
                cross += errors @ values.T
                totals += errors.sum(axis=1)
        return {"cross": cross, "totals": totals}

    def calibrate(self, means: Arrays, spreads: Arrays) -> Arrays:
        """Scale the uncertainty to cover 95%, set the misfit limits, and see whether float32 is enough."""
        model = {name: means[name] for name in ("centre", "spread", "norm_range", "frequencies", "bandwidth", "ridges")}
        model |= {name: np.concatenate([means[name], spreads[name]]) for name in ("weights", "intercepts")}
        model |= {name: means[name] for name in RECORD}
        model |= {"float32": np.array(False), "misfit_limits": np.ones((2, 1))}
        names = self.regression.names
        samples = self.regression.draw(2 * HOLDOUT, self.seed, _CALIBRATION)
        maps = self.regression.answer(model, samples.signals, samples.known)
        errors = np.array([maps[name] - samples.truth[name] for name in names])
        ratios = np.abs(errors) / [maps[f"sd_{name}"] for name in names]
        model["intercepts"][len(names) : 2 * len(names)] += np.log(
            np.maximum(np.quantile(ratios, 0.95, axis=1), 1e-6) / 1.96
        )
        model["holdout_rmse"] = np.sqrt(np.mean(errors**2, axis=1))

        log_norms = np.log(norms(samples.signals))
        inside = np.isfinite(maps["surprise"])
        bands = np.array_split(np.flatnonzero(inside)[np.argsort(log_norms[inside])], 6)
        model["misfit_limits"] = np.array(
            [(log_norms[band].mean(), np.quantile(maps["surprise"][band], EXPLAINED)) for band in bands]
        ).T

        single, double = (
            self.regression.unclipped(model, samples.signals, samples.known, kind) for kind in (np.float32, np.float64)
        )
        model["float32_change"] = (
            np.abs(single - double)[: len(names)] / np.exp(double[len(names) : 2 * len(names)].clip(-30, 0))
        ).max()
        model["float32"] = model["float32_change"] < _ROUNDING
        return model


def kernel_key(key: str) -> str:
    """Return the key of the step that makes the features of the model under `key`."""
    return f"{key}-kernel"


def log_sizes(errors: Array, means: Arrays) -> Array:
    """Return the logarithms of the errors. The floor keeps a lucky hit from weighing like a large miss."""
    return np.log(np.abs(errors) + 0.02 * np.sqrt(means["errors"])[:, None])


def samples_per_sum(samples: int) -> int:
    """Return the samples of one task. It follows from their number alone, so no sum depends on the workers."""
    return SHARD * math.ceil(samples / SHARD / MOST_SUMS)


def add(first: Arrays, *others: Arrays) -> Arrays:
    total = {name: values.copy() for name, values in first.items()}
    for part in others:
        for name, values in part.items():
            total[name] += values
    return total


def choose_ridge(base: Arrays, *solutions: Arrays) -> Arrays:
    """Return `base`, with the best of the solutions for each target. They come in the order of falling ridges."""
    stacked = [np.array([own[name] for own in solutions]) for name in ("weights", "intercepts", "errors", "ridge")]
    return base | {"feature_means": solutions[0]["feature_means"]} | best_ridges(*stacked)
