"""Local searches. Each is an independent step: its result depends on its own start alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.design.criteria import Cost, Criterion, Points
from hpcqmri.design.space import Space
from hpcqmri.physics.model import ScanModel

SUBSAMPLE = 1024  # tissues that a start is searched on; the finalists are finished on all
_WORST = 24  # tissues that a min-max search holds down at a time


@dataclass(frozen=True)
class Search:
    space: Space
    cost: Cost
    criterion: Criterion
    make_points: Callable[[], Points]  # a recipe, as the points are too many to send with every task
    make_broad_points: Callable[[], Points] | None = None

    @property
    def start_seconds(self) -> float:
        """The rough cost of a start on one core."""
        tissues = min(len(self.make_points()), SUBSAMPLE)
        return len(self.space.variables) * (0.02 + 2e-4 * tissues)

    def costs(self, position: Array, points: Points, rounded: bool = False) -> Array:
        return self.cost.at(ScanModel(self.space.scans(position, rounded), self.cost.tissue), points)

    def _result(self, position: Array, points: Points) -> Arrays:
        """Return a design with its cost. Judged as it will be written: rounded."""
        value = self.criterion.value(self.costs(position, points, rounded=True), points.weights)
        broad = (
            self.costs(position, self.make_broad_points(), rounded=True).max() if self.make_broad_points else math.nan
        )
        return {"position": position, "cost": np.array(value), "broad_cost": np.array(broad)}

    def start(self, *seed: int) -> Arrays:
        """Search from a random design. A numerical failure costs infinity, and stops nothing."""
        random = np.random.default_rng(seed)
        points = self.make_points()
        position = self.space.random_position(random)
        subsampled = len(points) > SUBSAMPLE and self.criterion.kind != "minmax"
        try:
            for size in (SUBSAMPLE // 4, SUBSAMPLE) if subsampled else (len(points),):
                position = self._descend(position, self._subsample(position, points, size, random), 1e-6)
            return self._result(position, points)
        except (ArithmeticError, ValueError) as error:
            failure = {"cost": math.inf, "broad_cost": math.nan, "error": repr(error)}
            return {"position": position} | {name: np.array(value) for name, value in failure.items()}

    def _subsample(self, position: Array, points: Points, size: int, random: np.random.Generator) -> Points:
        """Draw some of the tissues.

        A mean is ruled by the hard tissues, so those are drawn more often, and weighted down.
        """
        if size >= len(points):
            return points
        chances = points.weights
        if self.criterion.kind != "quantile" and size == SUBSAMPLE:
            costs = self.costs(position, points)
            chances = chances * np.minimum(costs, np.quantile(costs, 0.999))
        chosen = random.choice(len(points), size, p=chances / chances.sum())
        weights = points.weights[chosen] / chances[chosen]
        return Points(points[chosen].values, weights / weights.sum())

    def finish(self, position: Array) -> Arrays:
        points = self.make_points()
        results = [self._result(found, points) for found in (self._descend(position, points, 1e-9), position)]
        return min(results, key=lambda result: float(result["cost"]))

    def most_robust(self, position: Array, ceiling: float) -> Arrays:
        """Return the least worst case over the broad ranges, among designs within `ceiling` (Nataraj 2018, equation
        4.9).
        """
        assert self.make_broad_points
        points = self.make_points()
        tight, limit = self._worst_cases(points), math.log(ceiling) - 1e-3  # room for the rounding
        below_ceiling = {
            "type": "ineq",
            "fun": lambda x: limit - tight(x[:-1])[0],
            "jac": lambda x: np.pad(-tight(x[:-1])[1], ((0, 0), (0, 1))),
        }
        results = [
            self._result(found, points)
            for found in (position, self._minimax(position, self.make_broad_points(), 1e-7, below_ceiling))
        ]
        return min(results, key=lambda result: (float(result["cost"]) > ceiling, float(result["broad_cost"])))

    def _descend(self, position: Array, points: Points, tolerance: float) -> Array:
        if not len(position):
            return position
        if self.criterion.kind == "minmax":
            return self._minimax(position, points, tolerance)

        def objective(x: Array) -> tuple[float, Array]:
            costs, gradients = self.cost.with_gradient(self.space, x, points)
            shares = self.criterion.shares(costs, points.weights)
            return math.log(shares @ costs), gradients @ shares / (shares @ costs)

        return self._slsqp(objective, position, tolerance, [])

    def _worst_cases(self, points: Points) -> Callable[[Array], tuple[Array, Array]]:
        """Return the largest log costs and their gradients; SLSQP asks for each in turn at the same place."""
        last: dict[bytes, tuple[Array, Array]] = {}

        def worst(x: Array) -> tuple[Array, Array]:
            if x.tobytes() not in last:
                chosen = np.sort(np.argsort(self.costs(x, points))[-_WORST:])
                costs, gradients = self.cost.with_gradient(self.space, x, points[chosen])
                last.clear()
                last[x.tobytes()] = np.log(costs), (gradients / costs).T
            return last[x.tobytes()]

        return worst

    def _minimax(self, position: Array, points: Points, tolerance: float, *constraints: dict[str, Any]) -> Array:
        """Minimise a further variable that every log cost must stay below."""
        worst = self._worst_cases(points)
        above_all = {
            "type": "ineq",
            "fun": lambda x: x[-1] - worst(x[:-1])[0],
            "jac": lambda x: np.pad(-worst(x[:-1])[1], ((0, 0), (0, 1)), constant_values=1.0),
        }
        start = np.append(position, worst(position)[0].max())
        return self._slsqp(lambda x: (x[-1], np.eye(len(x))[-1]), start, tolerance, [above_all, *constraints])

    def _slsqp(
        self, objective: Callable[[Array], Any], start: Array, tolerance: float, constraints: list[dict[str, Any]]
    ) -> Array:
        space = self.space
        extra = len(start) - len(self.space.variables)
        bounds = [(None, None) if circular else (0.0, 1.0) for circular in space.circular] + [(None, None)] * extra
        if space.total_time and space.seconds.any():
            use = np.pad(space.seconds, (0, extra)) / space.total_time
            spare = space.spare_time / space.total_time
            constraints = [*constraints, {"type": "ineq", "fun": lambda x: spare - use @ x, "jac": lambda x: -use}]
        found = minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"maxiter": 300, "ftol": tolerance},
        )
        return space.within_budget(found.x[: len(space.variables)])
