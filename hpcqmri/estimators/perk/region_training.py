"""Training the weights for regions, as steps beside those of the voxels' model.

A sample is a region of one tissue, whose features are averaged over the noise. A first pass regresses the fraction. A
second regresses the size of its error and its slope.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.steps import Step
from hpcqmri.estimators.perk.features import features
from hpcqmri.estimators.perk.regions import REGION_INTERCEPTS, REGION_WEIGHTS
from hpcqmri.estimators.perk.regression import Regression
from hpcqmri.estimators.perk.ridge import Centred, Normal, best_ridges, by_eigenvectors, eigen_basis
from hpcqmri.estimators.perk.training import RIDGES, add, log_sizes
from hpcqmri.estimators.pooling import POOLED_MAP, SIMULATED_LOSS

# Standard deviations of errors that the fit isn't told of. No region averages them away.
B0_ERROR = 2.0  # Hz
B1_ERROR = 0.02
GAIN_ERROR = 0.002  # of each volume
REGION_VOXELS = 400  # that the weights are best for
COPIES = 32  # noisy ones of each tissue, in antithetic pairs
MOST_FEATURES = 1000  # more gain nothing, and would make one core solve for long
_SLOPE_COPIES = 4  # they have the same noise before and after the loss, so few are enough
_SAMPLES_PER_TISSUE = 8  # of the voxels' model
_FEWEST_TISSUES, _MOST_TISSUES = 1000, 100_000
SHARD = 2500  # tissues for each task
_BLOCK = 500
_AT_A_TIME = 7  # tissues, whose features stay in the processor's cache
_TRAINING, _HOLDOUT, _CALIBRATION = range(5, 8)  # random streams, after those of the voxels' model


@dataclass(frozen=True)
class Regions:
    """Simulated regions, each of one tissue."""

    tissue: Arrays  # each (n,): the parameters, with the fields as they truly are
    known: Arrays  # each (n,): the fields as the fit is told them
    gains: Array  # (volumes, n), with m0
    noise: Array  # (real and imaginary, volumes, n, pairs + 1); the last is for one voxel more

    @property
    def fractions(self) -> Array:
        """The true myelin water fraction (n,) of each."""
        return self.tissue[POOLED_MAP]


Targets = Callable[[Regions, Array], Array]  # gives (targets, n), from regions and their mean features


@dataclass(frozen=True)
class RegionTraining:
    """The steps that train the weights for regions, on the features of the voxels' model."""

    regression: Regression
    samples: int  # of the voxels' model
    seed: int

    @property
    def tissues(self) -> int:
        """The number of regions that it trains on."""
        return tissues_for(self.samples)

    def steps(self, key: str, kernel: str) -> list[Step]:
        """Return the steps that follow the step `kernel`. The last of them, under `key`, holds the weights."""
        starts = range(0, self.tissues, SHARD)
        shards = [Step(f"{key}-moments-{start}", self.moments, (start,), (kernel,)) for start in starts]
        moments = Step(f"{key}-moments", add, (), tuple(step.key for step in shards))
        means = Step(f"{key}-means", self.solve, (), (kernel, moments.key))
        errors = [Step(f"{key}-errors-{start}", self.error_moments, (start,), (means.key,)) for start in starts]
        needs = (means.key, *(step.key for step in errors))
        lasting = bool(self.regression.problem.model.scans)  # a user's function may change where no probe sees it
        finish = Step(key, self.finish, (), needs, keep=True, in_model_cache=lasting)
        return [*shards, moments, means, *errors, finish]

    def draw(self, count: int, *seed: int) -> Regions:
        """Draw tissues from the prior, and errors of the fields that aren't estimated and of each volume's gain."""
        samples = self.regression.draw(count, *seed)
        problem = self.regression.problem
        random = np.random.default_rng([*seed, 1])
        given = problem.fixed | samples.known
        tissue = samples.truth | samples.known
        if "b0" in given:
            tissue["b0"] = given["b0"] + random.normal(0, B0_ERROR, count)
        if "b1" in given:
            tissue["b1"] = given["b1"] * random.normal(1, B1_ERROR, count)
        gains = samples.truth["m0"] * random.normal(1, GAIN_ERROR, samples.clean.shape)
        noise = random.standard_normal((2, *gains.shape, COPIES // 2 + 1)) * self.regression.noise[:, None, None]
        return Regions(tissue, samples.known, gains, noise)

    def _blocks(self, stream: int, start: int, count: int) -> Iterator[Regions]:
        """Yield regions, keyed by their place and never by the task."""
        stop = min(start + count, self.tissues)
        for first in range(start, stop, _BLOCK):
            yield self.draw(min(_BLOCK, stop - first), self.seed, stream, first)

    def _voxels(self, regions: Regions, noise: Array, loss: float = 0.0) -> tuple[Array, Arrays]:
        """Return the signals (volumes, n × copies) and the known maps, for `noise` (2, volumes, n, copies)."""
        tissue = regions.tissue | {POOLED_MAP: (1 - loss) * regions.fractions}
        clean = self.regression.problem.signal(tissue) * regions.gains
        signals = clean[:, :, None] + noise[0]
        if clean.min() >= 0:  # only a user's own model can be signed
            signals = np.sqrt(signals**2 + noise[1] ** 2)
        known = {name: np.repeat(values, noise.shape[-1]) for name, values in regions.known.items()}
        return signals.reshape(len(signals), -1), known

    def _features(self, kernel: Arrays, regions: Regions) -> tuple[Array, Array]:
        """Return the features (features, n) without noise, and with the noise of a mean of `REGION_VOXELS`."""
        noise = np.concatenate([_paired(regions.noise, COPIES), regions.noise[..., -1:]], axis=-1)
        inputs = self.regression.scaled_inputs(kernel, *self._voxels(regions, noise))
        inputs = inputs.reshape(len(inputs), -1, COPIES + 1)
        frequencies = kernel["frequencies"][: MOST_FEATURES // 2]
        shares = np.append(np.full(COPIES, 1 / COPIES), 0.0)
        means = np.empty((inputs.shape[1], 2 * len(frequencies)))
        voxel = np.empty(means.shape)
        for first in range(0, len(means), _AT_A_TIME):
            block = slice(first, first + _AT_A_TIME)
            values = features(frequencies, inputs[:, block].reshape(len(inputs), -1))
            values = values.reshape(len(values), -1, COPIES + 1).transpose(1, 0, 2)
            means[block] = values @ shares
            voxel[block] = values[..., -1]
        return means.T, (means + (voxel - means) / np.sqrt(REGION_VOXELS)).T

    def moments(self, start: int, kernel: Arrays) -> Arrays:
        """Return the lower triangle of the sums of products of the features less their offsets, the fraction and 1."""
        offsets = kernel["offsets"][:MOST_FEATURES, None]
        size = len(offsets) + 2
        total = np.zeros((size, size))
        for regions in self._blocks(_TRAINING, start, SHARD):
            _, noisy = self._features(kernel, regions)
            rows = np.vstack([noisy - offsets, regions.fractions, np.ones(noisy.shape[1])])
            total += rows @ rows.T
        return {"sums": total[np.tri(size, dtype=bool)]}

    def _at_best_ridges(self, basis: Arrays, fit: Normal, targets: Targets) -> Arrays:
        weights = by_eigenvectors(basis["eigenvalues"], basis["eigenvectors"], fit.cross, RIDGES)
        intercepts = fit.target_means - weights @ basis["feature_means"]
        squares = []
        for regions in self._blocks(_HOLDOUT, 0, SHARD):
            means, noisy = self._features(basis, regions)
            squares.append((weights @ noisy + intercepts[..., None] - targets(regions, means)) ** 2)
        return best_ridges(weights, intercepts, np.concatenate(squares, axis=2).mean(axis=2), RIDGES)

    def solve(self, kernel: Arrays, moments: Arrays) -> Arrays:
        """Return the weights of the fraction, with the basis that solves for any other target."""
        centred = Centred.of(moments["sums"], kernel["offsets"][:MOST_FEATURES])
        basis = kernel | eigen_basis(centred)
        return basis | self._at_best_ridges(basis, centred.fit, lambda regions, _: regions.fractions[None])

    def _slopes(self, solved: Arrays, regions: Regions) -> Array:
        """Return the share (n,) of a simulated loss of myelin water that each region's estimate shows."""
        model = solved | {"frequencies": solved["frequencies"][: MOST_FEATURES // 2]}
        noise = _paired(regions.noise, _SLOPE_COPIES)
        before = self.regression.unclipped(model, *self._voxels(regions, noise))
        after = self.regression.unclipped(model, *self._voxels(regions, noise, SIMULATED_LOSS))
        change = (before - after).reshape(-1, _SLOPE_COPIES).mean(axis=1)
        return change / np.maximum(SIMULATED_LOSS * regions.fractions, 1e-12)

    def _log_errors_and_slopes(self, solved: Arrays, regions: Regions, means: Array) -> Array:
        errors = solved["weights"] @ means + solved["intercepts"] - regions.fractions
        return np.vstack([log_sizes(errors, solved), self._slopes(solved, regions)])

    def error_moments(self, start: int, solved: Arrays) -> Arrays:
        """Return one shard's sums of the log errors and the slopes, and of their products with the features."""
        cross = np.zeros((2, len(solved["feature_means"])))
        totals = np.zeros(2)
        for regions in self._blocks(_TRAINING, start, SHARD):
            means, noisy = self._features(solved, regions)
            targets = self._log_errors_and_slopes(solved, regions, means)
            cross += targets @ noisy.T
            totals += targets.sum(axis=1)
        return {"cross": cross, "totals": totals}

    def finish(self, solved: Arrays, *error_moments: Arrays) -> Arrays:
        """Solve for the error and the slope, and scale the uncertainty to cover 95% of fresh regions."""
        sums = add(*error_moments)
        target_means = sums["totals"] / self.tissues
        cross = sums["cross"] / self.tissues - np.outer(target_means, solved["feature_means"])
        targets = partial(self._log_errors_and_slopes, solved)
        spreads = self._at_best_ridges(solved, Normal(cross, target_means), targets)
        weights = np.vstack([solved["weights"], spreads["weights"]])
        intercepts = np.concatenate([solved["intercepts"], spreads["intercepts"]])
        ratios = []
        for regions in self._blocks(_CALIBRATION, 0, SHARD):
            means, _ = self._features(solved, regions)
            estimates, log_sds, _ = weights @ means + intercepts[:, None]
            ratios.append(np.abs(estimates - regions.fractions) / np.exp(log_sds))
        intercepts[1] += np.log(np.quantile(np.concatenate(ratios), 0.95) / 1.96)
        unused = 2 * len(solved["frequencies"]) - weights.shape[1]
        return {REGION_WEIGHTS: np.pad(weights, ((0, 0), (0, unused))), REGION_INTERCEPTS: intercepts}


def tissues_for(samples: int) -> int:
    """Return the number of regions that are simulated, beside a model of so many samples."""
    return min(max(samples // _SAMPLES_PER_TISSUE, _FEWEST_TISSUES), _MOST_TISSUES)


def _paired(noise: Array, copies: int) -> Array:
    """Return noise in antithetic pairs, whose effect on a mean cancels to first order."""
    half = noise[..., : copies // 2]
    return np.concatenate([half, -half], axis=-1)
