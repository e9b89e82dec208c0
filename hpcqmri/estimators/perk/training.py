"""Training as steps: shards return feature moments, a tree sums them, and the sum is solved (Nataraj 2018, 5.23).

A second pass over the same samples regresses the size of the errors, which becomes the uncertainty, and what
real spoiling adds to the signals.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Step
from hpcqmri.estimators.perk.features import features
from hpcqmri.estimators.perk.holdout import RECORD, judged_targets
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
    """The steps that train one model. Its fields are those of `PerkOptions`."""

    regression: Regression
    samples: int
    features: int
    bandwidth: float | None
    ridge: float | None
    seed: int
    holdout: int = HOLDOUT

    def steps(self, key: str) -> list[Step]:
        """Return the steps of training. The last of them, under `key`, is the trained model."""
        scaling = f"{key}-scaling"
        steps = [Step(scaling, self.scaling)]
        if not self.bandwidth:
            for number, width in enumerate(BANDWIDTHS):
                steps.append(Step(f"{key}-try-{number}", self.try_bandwidth, (width,), (scaling,)))
        kernel = kernel_key(key)
        steps.append(Step(kernel, self.choose_bandwidth, (), tuple(step.key for step in steps)))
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
        if self.ridge:
            return np.array([self.ridge])
        return RIDGES

    def _by_ridge(self, key: str, solve: Callable[..., Arrays], ridges: Array, needs: tuple[str, ...]) -> list[Step]:
        """Return a step for each ridge, and one that chooses among them. That passes on the first of their `needs`."""
        steps = [Step(f"{key}-ridge-{number}", solve, (ridge,), needs) for number, ridge in enumerate(ridges)]
        return [*steps, Step(key, choose_ridge, (), (needs[0], *(step.key for step in steps)))]

    def _summed(self, key: str, share: Callable[..., Arrays], needs: str) -> list[Step]:
        """Return a step for each share of the samples, and the tree that adds them up. The last step is the total."""
        starts = range(0, self.samples, samples_per_sum(self.samples))
        level = [Step(f"{key}-{start}", share, (start,), (needs,)) for start in starts]
        steps = list(level)
        while len(level) > 1:
            groups = [level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)]
            level = [Step(f"{group[0].key}+", add, (), tuple(step.key for step in group)) for group in groups]
            steps += level
        return steps

    def scaling(self) -> Arrays:
        """Return each input's centre and spread, and the range of the signals' norms, from a pilot sample."""
        pilot = self.regression.draw(HOLDOUT, self.seed, _PILOT)
        inputs = self.regression.inputs(pilot.signals, pilot.known)
        if not np.isfinite(inputs).all():
            raise InputError("the model gives NaN or infinite signals inside its priors; narrow [model.priors]")
        if self.regression.raw:
            spread = np.abs(inputs).mean(axis=1)
        else:
            spread = inputs.std(axis=1)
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
        pairs = math.ceil(self.features / 4)  # of frequencies, each of which gives two features
        shape = (2 * pairs, len(scaling["centre"]))
        frequencies = np.random.default_rng([self.seed, _FREQUENCIES]).standard_normal(shape) / (2 * np.pi * bandwidth)
        kernel = scaling | {"frequencies": frequencies, "bandwidth": np.array(bandwidth), "single": np.array(single)}
        _, pilot = next(self._features(kernel, self.regression.draw(_AT_A_TIME, self.seed, _PILOT)))
        return kernel | {"offsets": pilot.mean(axis=1)}

    def _blocks(self, stream: int, start: int, stop: int) -> list[tuple[int, ...]]:
        """Return the arguments that draw these samples, keyed by their place and never by the task."""
        return [(min(BLOCK, stop - first), self.seed, stream, first) for first in range(start, stop, BLOCK)]

    def _share(self, start: int) -> list[tuple[int, ...]]:
        """Return the blocks of the training samples that the task from `start` on sums."""
        return self._blocks(_TRAINING, start, min(start + samples_per_sum(self.samples), self.samples))

    def _features(self, kernel: Arrays, samples: Samples) -> Iterator[tuple[slice, Array]]:
        """Yield the features of a few samples at a time, so that they stay in the processor's cache."""
        inputs = self.regression.scaled_inputs(kernel, samples.signals, samples.known)
        for first in range(0, inputs.shape[1], _AT_A_TIME):
            columns = slice(first, first + _AT_A_TIME)
            yield columns, features(kernel["frequencies"], inputs[:, columns])

    def moments(self, start: int, kernel: Arrays) -> Arrays:
        """Return the sums of products of the features less their offsets, the targets and 1.

        They come from one symmetric product, of which the lower triangle is kept.
        """
        offsets = kernel["offsets"][:, None]
        size = len(offsets) + len(self.regression.names) + 1
        total = np.zeros((size, size))
        precision = np.float32 if kernel["single"] else np.float64
        for block in self._share(start):
            samples = self.regression.draw(*block)
            rows = np.empty((size, samples.signals.shape[1]), precision)
            for columns, values in self._features(kernel, samples):
                np.subtract(values, offsets, out=rows[: len(offsets), columns])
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
            for columns, values in self._features(kernel, samples):
                estimates = (weights.reshape(-1, weights.shape[2]) @ values).reshape(*errors.shape, -1)
                errors += ((estimates + intercepts[..., None] - wanted[:, columns]) ** 2).sum(axis=2) / self.holdout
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
        if weights is None:
            weights = np.zeros(fit.cross.shape)
        intercepts = fit.target_means - weights @ kernel["feature_means"]
        errors = np.full(len(intercepts), np.inf)
        if is_solved:
            (errors,) = self._holdout_errors(kernel, weights[None], intercepts[None], targets)
        solution = {"weights": weights, "intercepts": intercepts, "errors": errors, "ridge": np.array(ridge)}
        return solution | {"feature_means": kernel["feature_means"]}

    def solve(self, kernel: Arrays, moments: Arrays) -> Arrays:
        """Return the weights of the estimates, each at its best ridge, with the kernel and its eigenvectors."""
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
        errors = solved["errors"][judged_targets(self.regression.names)]
        return {
            "bandwidth": np.array(bandwidth),
            "score": np.log(errors).mean(),
            "ridge": solved["ridges"].min() * small.samples / self.samples,  # more samples want less
            "tried_errors": solved["tried_errors"],
        }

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
        single = bool(chosen["ridge"] >= _SINGLE_RIDGE)
        return self._kernel(scaling, float(chosen["bandwidth"]), single) | record

    def _log_errors(self, means: Arrays, samples: Samples) -> Array:
        estimates = self.regression.unclipped(means, samples.signals, samples.known)
        sizes = log_sizes(estimates - self.regression.targets(samples), means)
        return np.vstack([sizes, self.regression.departures(samples)])

    def error_moments(self, start: int, means: Arrays) -> Arrays:
        """Return one share's sums of the log errors and the departures, and of their products with the features."""
        cross = totals = np.zeros(())
        for block in self._share(start):
            samples = self.regression.draw(*block)
            wanted = self.regression.targets(samples) - means["intercepts"][:, None]
            departures = self.regression.departures(samples)
            for columns, values in self._features(means, samples):
                errors = log_sizes(means["weights"] @ values - wanted[:, columns], means)
                errors = np.vstack([errors, departures[:, columns]])
                cross = cross + errors @ values.T
                totals = totals + errors.sum(axis=1)
        return {"cross": cross, "totals": totals}

    def calibrate(self, means: Arrays, spreads: Arrays) -> Arrays:
        """Scale the uncertainty to cover 95%, set the misfit limits, and see whether float32 is enough."""
        model = {name: means[name] for name in ("centre", "spread", "norm_range", "frequencies", "bandwidth", "ridges")}
        model |= {name: np.concatenate([means[name], spreads[name]]) for name in ("weights", "intercepts")}
        model |= {name: means[name] for name in RECORD}
        model |= {"float32": np.array(False), "misfit_limits": np.ones((2, 1))}
        names = self.regression.names
        log_sd_rows = slice(len(names), 2 * len(names))
        samples = self.regression.draw(2 * HOLDOUT, self.seed, _CALIBRATION)
        maps = self.regression.answer(model, samples.signals, samples.known)
        errors = np.array([maps[name] - samples.truth[name] for name in names])
        ratios = np.abs(errors) / [maps[f"sd_{name}"] for name in names]
        covering_ratios = np.maximum(np.quantile(ratios, 0.95, axis=1), 1e-6)
        model["intercepts"][log_sd_rows] += np.log(covering_ratios / 1.96)
        model["holdout_rmse"] = np.sqrt(np.mean(errors**2, axis=1))
        model["misfit_limits"] = _misfit_limits(samples, maps["surprise"])

        single = self.regression.unclipped(model, samples.signals, samples.known, np.float32)
        double = self.regression.unclipped(model, samples.signals, samples.known, np.float64)
        changes = np.abs(single - double)[: len(names)]
        uncertainties = np.exp(double[log_sd_rows].clip(-30, 0))
        model["float32_change"] = (changes / uncertainties).max()
        model["float32"] = model["float32_change"] < _ROUNDING
        return model


def _misfit_limits(samples: Samples, misfits: Array) -> Array:
    """Return (2, bands of brightness): each band's mean log norm, and the misfit that `EXPLAINED` of it stay under."""
    log_norms = np.log(norms(samples.signals))
    inside = np.flatnonzero(np.isfinite(misfits))
    by_brightness = inside[np.argsort(log_norms[inside])]
    limits = []
    for band in np.array_split(by_brightness, 6):
        limits.append((log_norms[band].mean(), np.quantile(misfits[band], EXPLAINED)))
    return np.array(limits).T


def kernel_key(key: str) -> str:
    """Return the key of the step that makes the features of the model under `key`."""
    return f"{key}-kernel"


def log_sizes(errors: Array, means: Arrays) -> Array:
    """Return the logarithms of the errors. The floor keeps a lucky hit from weighing like a large miss."""
    return np.log(np.abs(errors) + 0.02 * np.sqrt(means["errors"])[:, None])


def samples_per_sum(samples: int) -> int:
    """Return the samples of one task. It follows from their number alone, so no sum depends on the workers."""
    return SHARD * math.ceil(samples / SHARD / MOST_SUMS)


def add(first: Arrays, *later: Arrays) -> Arrays:
    """Add up partial sums by name, in the order given."""
    total = {name: values.copy() for name, values in first.items()}
    for sums in later:
        for name, values in sums.items():
            total[name] += values
    return total


def choose_ridge(base: Arrays, *solutions: Arrays) -> Arrays:
    """Return `base`, with the best of the solutions for each target. They come in the order of falling ridges."""

    def stacked(name: str) -> Array:
        return np.array([solution[name] for solution in solutions])

    best = best_ridges(stacked("weights"), stacked("intercepts"), stacked("errors"), stacked("ridge"))
    return base | {"feature_means": solutions[0]["feature_means"]} | best
