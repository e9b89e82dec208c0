"""The cost of a design over a prior, and its gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.design.space import Space
from hpcqmri.physics.fisher import covariance_factor, jacobian, scale
from hpcqmri.physics.model import Model, ScanModel, Values
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.tissues import Tissue

SINGULAR_COST = 1e30  # stands for infinity, which an optimiser can't step away from
_BLOCK = 1024  # tissues at a time
_TISSUE_STEP = 1e-4
_SETTING_STEP = 1e-5


@dataclass(frozen=True)
class Points:
    """Tissues that stand for a prior."""

    values: Arrays  # (n,), for each parameter
    weights: Array  # (n,); they sum to 1

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: Array | slice) -> Self:
        values = {name: column[chosen] for name, column in self.values.items()}
        return replace(self, values=values, weights=self.weights[chosen])


def grid_points(priors: dict[str, Prior], usual: int = 3) -> Points:
    """Return every combination of the priors' quadrature nodes. A prior that states no `points` gets `usual` ones."""
    rules = [prior.quadrature(prior.points or usual) for prior in priors.values()]
    nodes, weights = zip(*rules, strict=True)
    values = {name: axis.ravel() for name, axis in zip(priors, np.meshgrid(*nodes, indexing="ij"), strict=True)}
    return Points(values, np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel())


def sobol_points(priors: dict[str, Prior], count: int, seed: int) -> Points:
    """Return quasi-random tissues of equal weight. Their `count` is rounded up to a power of two."""
    exponent = math.ceil(math.log2(count))
    probabilities = qmc.Sobol(len(priors), rng=seed).random_base2(exponent).T
    values = {name: prior.quantile(row) for (name, prior), row in zip(priors.items(), probabilities, strict=True)}
    drawn = probabilities.shape[1]
    return Points(values, np.full(drawn, 1 / drawn))


class _Covariance(NamedTuple):
    """The Cramér-Rao bound at a block of tissues."""

    whitened: Array  # (unknown, volumes, n): the Jacobian over the noise
    columns: Array  # (wanted, unknown, n): those of the covariance that belong to the wanted parameters
    variances: Array  # (wanted, n); infinite where the information is singular


@dataclass(frozen=True)
class Cost:
    """A design's cost at a tissue: Σ (weight × sd)² over the wanted parameters, or Σ weight × sd if `of_sd`.

    Each sd is a Cramér-Rao bound. The wanted parameters are those that have `weights`.
    """

    tissue: Tissue
    unknown: tuple[str, ...]  # m0 too, if it is
    fixed: dict[str, float]
    weights: dict[str, float]
    noise: float | Array  # or for each volume, (volumes, 1)
    of_sd: bool = False
    prior_sd: dict[str, float] | None = None  # for the Bayesian bound, which adds the prior's information

    def _solve(self, model: Model, values: Values) -> _Covariance:
        whitened = jacobian(model, values, self.unknown) / self.noise
        rows = whitened
        if self.prior_sd:  # each prior counts as one more measurement
            information = np.diag([1 / self.prior_sd.get(name, math.inf) for name in self.unknown])
            prior_rows = np.broadcast_to(information[..., None], (*information.shape, whitened.shape[2]))
            rows = np.concatenate([whitened, prior_rows], axis=1)
        factor = covariance_factor(rows)
        singular = np.isinf(factor[0, 0])
        factor[..., singular] = 0
        wanted = factor[[self.unknown.index(name) for name in self.weights]]
        columns = np.einsum("ijn,wjn->win", factor, wanted)
        variances = np.where(singular, np.inf, np.einsum("wjn,wjn->wn", wanted, wanted))
        return _Covariance(whitened, columns, variances)

    def _combine(self, variances: Array) -> tuple[Array, Array]:
        """Return the cost (n,), and its derivative by each variance (wanted, n)."""
        weights = np.array(list(self.weights.values()))[:, None]
        if self.of_sd:
            terms = weights * np.sqrt(variances)
            slopes = weights / (2 * np.sqrt(variances))
        else:
            terms = weights**2 * variances
            slopes = np.broadcast_to(weights**2, variances.shape)
        return np.minimum(terms.sum(axis=0), SINGULAR_COST), slopes

    def _blocks(self, points: Points) -> list[Values]:
        return [{**self.fixed, **points[start : start + _BLOCK].values} for start in range(0, len(points), _BLOCK)]

    def variances(self, model: Model, points: Points) -> Array:
        """Return the bounds on the wanted parameters' variances, (wanted, n)."""
        return np.hstack([self._solve(model, values).variances for values in self._blocks(points)])

    def at(self, model: Model, points: Points) -> Array:
        """Return the cost (n,) of a model's scans at each tissue. It is `SINGULAR_COST` where there is no bound."""
        costs, _ = self._combine(self.variances(model, points))
        return costs

    def with_gradient(self, space: Space, position: Array, points: Points) -> tuple[Array, Array]:
        """Return the cost (n,), and its gradient (variables, n).

        A scan's rows of the Jacobian depend on that scan alone, so one setting is moved in all scans at once. With u a
        column of the covariance, its variance changes by -2 (J u)·(dJ u), and J u is one directional derivative.
        """
        model = ScanModel(space.scans(position), self.tissue)
        steps = np.where((position > 0.5) & ~space.circular, -_SETTING_STEP, _SETTING_STEP)
        keys = np.array([key for _, key in space.variables])
        moved_models = {}
        for key in dict.fromkeys(keys):
            moved_position = position + steps * (keys == key)
            moved_models[key] = ScanModel(space.scans(moved_position), self.tissue)
        scans_of_variables = np.array([number for number, _ in space.variables])
        costs = []
        gradients = []
        for values in self._blocks(points):
            covariance = self._solve(model, values)
            cost, slopes = self._combine(covariance.variances)
            gradient = np.zeros((len(position), len(cost)))
            for column, slope in zip(covariance.columns, slopes, strict=True):
                derivative_of = self._directional(model, values, column)
                base = derivative_of(model)
                effect = np.einsum("ivn,in->vn", covariance.whitened, column) * (-2 * slope)
                for key, moved_model in moved_models.items():
                    by_scan = np.add.reduceat((derivative_of(moved_model) - base) * effect, model.first_volumes)
                    gradient[keys == key] += by_scan[scans_of_variables[keys == key]]
            costs.append(cost)
            gradients.append(gradient / steps[:, None])
        return np.concatenate(costs), np.hstack(gradients)

    def _directional(self, model: Model, values: Values, direction: Array) -> Callable[[Model], Array]:
        """Return a function that gives J u / noise for any model of the same tissue. `direction` (unknown, n) is u."""
        relative_moves = []
        for name, move in zip(self.unknown, direction, strict=True):
            size = values["m0"] if name == "m0" else scale(model, name, values[name])
            relative_moves.append(np.abs(move) / size + 1e-200)
        step = _TISSUE_STEP / np.max(relative_moves, axis=0)
        above = dict(values)
        below = dict(values)
        for name, move in zip(self.unknown, direction, strict=True):
            above[name] = values[name] + step * move
            below[name] = values[name] - step * move

        def derivative_of(any_model: Model) -> Array:
            change = any_model.signal(above) * above["m0"] - any_model.signal(below) * below["m0"]
            return change / (2 * step * self.noise)

        return derivative_of


@dataclass(frozen=True)
class Criterion:
    """Turns the costs at the points into one number, as a weighted sum."""

    kind: str  # mean, bayesian, quantile or minmax
    level: float = 0.5  # of a quantile

    def shares(self, costs: Array, weights: Array) -> Array:
        """Return each tissue's share (n,) in the criterion, from its cost and its prior weight. They sum to 1."""
        if self.kind == "minmax":
            return np.eye(1, len(costs), int(costs.argmax()))[0]
        if self.kind != "quantile":
            return weights
        # A narrow window of ranks in place of one point makes the quantile smooth enough to descend.
        order = np.argsort(costs)
        width = min(0.02, self.level / 4, (1 - self.level) / 4)
        ranks = _cumulative(weights[order])
        window = ndtr(((ranks - self.level) / width).clip(-3, 3))
        shares = np.empty(len(costs))
        shares[order] = np.diff(window) / np.ptp(window)
        return shares

    def value(self, costs: Array, weights: Array) -> float:
        """Return Σ share × cost, or infinity if a tissue that counts has no bound."""
        shares = self.shares(costs, weights)
        if (costs[shares > 0] >= SINGULAR_COST).any():
            return math.inf
        return float(shares @ costs)


def _cumulative(weights: Array) -> Array:
    """Return the running sums (n + 1,), from 0."""
    return np.concatenate([[0], np.cumsum(weights)])


def tail_share(costs: Array, weights: Array) -> float:
    """Return how much of the mean cost comes from the worst 1% of the prior."""
    order = np.argsort(costs)[::-1]
    tail_weights = np.diff(np.minimum(_cumulative(weights[order]), 0.01))
    return float(tail_weights @ costs[order] / (weights @ costs))
