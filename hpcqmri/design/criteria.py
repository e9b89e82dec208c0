"""The cost of a design over a prior, and its gradient."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.design.space import Space
from hpcqmri.physics.fisher import covariance_factor, jacobian, scale
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.tissues import Tissue

SINGULAR_COST = 1e30  # stands for infinity, which an optimiser can't step away from
_BLOCK = 1024
_TISSUE_STEP = 1e-4
_SETTING_STEP = 1e-5


@dataclass(frozen=True)
class Points:
    """Tissues that stand for a prior."""

    values: Arrays
    weights: Array  # they sum to 1

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, chosen: Any) -> Self:
        return replace(
            self, values={name: values[chosen] for name, values in self.values.items()}, weights=self.weights[chosen]
        )


def grid_points(priors: dict[str, Prior], usual: int = 3) -> Points:
    nodes, weights = zip(*(prior.quadrature(prior.points or usual) for prior in priors.values()), strict=True)
    values = {name: axis.ravel() for name, axis in zip(priors, np.meshgrid(*nodes, indexing="ij"), strict=True)}
    return Points(values, np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel())


def sobol_points(priors: dict[str, Prior], count: int, seed: int) -> Points:
    unit = qmc.Sobol(len(priors), rng=seed).random_base2(math.ceil(math.log2(count))).T
    return Points(
        {name: prior.quantile(row) for (name, prior), row in zip(priors.items(), unit, strict=True)},
        np.full(unit.shape[1], 1 / unit.shape[1]),
    )


@dataclass(frozen=True)
class Cost:
    """A design's cost at each tissue: the sum of (weight × sd)² over the wanted parameters, or with `of_sd` of weight ×
    sd.
    """

    tissue: Tissue
    unknown: tuple[str, ...]  # m0 too, if it is
    fixed: dict[str, float]
    weights: dict[str, float]
    noise: float | Array  # or for each volume, (volumes, 1)
    of_sd: bool = False
    prior_sd: dict[str, float] | None = None  # for the Bayesian bound, which adds the prior's information

    def _solve(self, model: Model, values: dict[str, Any]) -> tuple[Array, Array, Array]:
        """Return the whitened Jacobian, the covariance's wanted columns (wanted, unknown, n), and their variances."""
        whitened = rows = jacobian(model, values, self.unknown) / self.noise
        if self.prior_sd:
            information = np.diag([1 / self.prior_sd.get(name, math.inf) for name in self.unknown])
            rows = np.concatenate(
                [whitened, np.broadcast_to(information[..., None], (*information.shape, whitened.shape[2]))], axis=1
            )
        factor = covariance_factor(rows)
        singular = np.isinf(factor[0, 0])
        factor[..., singular] = 0
        wanted = factor[[self.unknown.index(name) for name in self.weights]]
        return (
            whitened,
            np.einsum("ijn,wjn->win", factor, wanted),
            np.where(singular, np.inf, np.einsum("wjn,wjn->wn", wanted, wanted)),
        )

    def _combine(self, variances: Array) -> tuple[Array, Array]:
        """Return the cost, and its derivative by each variance."""
        weights = np.array(list(self.weights.values()))[:, None]
        terms = weights * np.sqrt(variances) if self.of_sd else weights**2 * variances
        slopes = weights / (2 * np.sqrt(variances)) if self.of_sd else np.broadcast_to(weights**2, variances.shape)
        return np.minimum(terms.sum(axis=0), SINGULAR_COST), slopes

    def _blocks(self, points: Points) -> list[dict[str, Any]]:
        return [self.fixed | points[start : start + _BLOCK].values for start in range(0, len(points), _BLOCK)]

    def variances(self, model: Model, points: Points) -> Array:
        """Return the variances, (wanted, n)."""
        return np.hstack([self._solve(model, values)[2] for values in self._blocks(points)])

    def at(self, model: Model, points: Points) -> Array:
        return self._combine(self.variances(model, points))[0]

    def with_gradient(self, space: Space, position: Array, points: Points) -> tuple[Array, Array]:
        """Return the cost (n,), and its gradient (variables, n).

        A scan's rows of the Jacobian depend on that scan alone, so one setting is moved in all scans at once. With u a
        column of the covariance, its variance changes by -2 (J u)·(dJ u), and J u is one directional derivative.
        """
        model = ScanModel(space.scans(position), self.tissue)
        steps = np.where((position > 0.5) & ~space.circular, -_SETTING_STEP, _SETTING_STEP)
        keys = np.array([key for _, key in space.variables])
        moved = {
            key: ScanModel(space.scans(position + steps * (keys == key)), self.tissue) for key in dict.fromkeys(keys)
        }
        scans_of_variables = np.array([number for number, _ in space.variables])
        costs = []
        gradients = []
        for values in self._blocks(points):
            whitened, columns, variances = self._solve(model, values)
            cost, slopes = self._combine(variances)
            gradient = np.zeros((len(position), len(cost)))
            for column, slope in zip(columns, slopes, strict=True):
                along = self._directional(model, values, column)
                base = along(model)
                effect = np.einsum("ivn,in->vn", whitened, column) * (-2 * slope)
                for key, other in moved.items():
                    by_scan = np.add.reduceat((along(other) - base) * effect, model.first_volumes)
                    gradient[keys == key] += by_scan[scans_of_variables[keys == key]]
            costs.append(cost)
            gradients.append(gradient / steps[:, None])
        return np.concatenate(costs), np.hstack(gradients)

    def _directional(self, model: Model, values: dict[str, Any], direction: Array) -> Any:
        """Return a function that gives J u / noise for any model of the same tissue."""
        sizes = [values["m0"] if name == "m0" else scale(model, name, values[name]) for name in self.unknown]
        step = _TISSUE_STEP / np.max(
            [np.abs(part) / size + 1e-200 for part, size in zip(direction, sizes, strict=True)], axis=0
        )
        sides = [
            values
            | {name: values[name] + sign * step * part for name, part in zip(self.unknown, direction, strict=True)}
            for sign in (1, -1)
        ]
        return lambda other: (
            (other.signal(sides[0]) * sides[0]["m0"] - other.signal(sides[1]) * sides[1]["m0"])
            / (2 * step * self.noise)
        )


@dataclass(frozen=True)
class Criterion:
    """Turns the costs at the points into one number, as a weighted sum."""

    kind: str  # mean, bayesian, quantile or minmax
    level: float = 0.5  # of a quantile

    def shares(self, costs: Array, weights: Array) -> Array:
        if self.kind == "minmax":
            return np.eye(1, len(costs), int(costs.argmax()))[0]
        if self.kind != "quantile":
            return weights
        # A narrow window of ranks in place of one point makes the quantile smooth enough to descend.
        order = np.argsort(costs)
        width = min(0.02, self.level / 4, (1 - self.level) / 4)
        window = ndtr(((np.concatenate([[0], np.cumsum(weights[order])]) - self.level) / width).clip(-3, 3))
        shares = np.empty(len(costs))
        shares[order] = np.diff(window) / np.ptp(window)
        return shares

    def value(self, costs: Array, weights: Array) -> float:
        shares = self.shares(costs, weights)
        return math.inf if (costs[shares > 0] >= SINGULAR_COST).any() else float(shares @ costs)


def tail_share(costs: Array, weights: Array) -> float:
    """Return how much of the mean cost comes from the worst 1% of the prior."""
    order = np.argsort(costs)[::-1]
    inside = np.diff(np.minimum(np.concatenate([[0], np.cumsum(weights[order])]), 0.01))
    return float(inside @ costs[order] / (weights @ costs))
