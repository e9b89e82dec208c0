"""Local searches. Each is an independent step: its result depends on its own start alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np
from scipy.optimize import minimize

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.design.criteria import Cost, Criterion, Points
from hpcqmri.design.space import Space
from hpcqmri.physics.model import ScanModel

# The tissues that each stage searches on, where the prior has more.
ROUGH_SAMPLE = 256
SUBSAMPLE = 1024
FINAL_SAMPLE = 8192
_ROUGH_TOLERANCE = 1e-3  # in the log cost; so small a sample errs by far more
_CORRECTIONS = 2
_SAME_COST = 1e-5  # relative; another processor rounds the bound's differences otherwise
_WORST = 24  # tissues that a min-max search holds down at a time

_Objective = Callable[[Array], tuple[float, Array]]  # a value and its gradient


class _Inequality(TypedDict):
    """A constraint as SLSQP takes it: `fun` must not be negative, and `jac` is its derivative."""

    type: Literal["ineq"]
    fun: Callable[[Array], Array]
    jac: Callable[[Array], Array]


def _drawn(points: Points, size: int, chances: Array, random: np.random.Generator) -> Points:
    """Draw tissues by these chances, and weight each down by its own."""
    if size >= len(points):
        return points
    chosen = random.choice(len(points), size, p=chances / chances.sum())
    weights = points.weights[chosen] / chances[chosen]
    return Points(points[chosen].values, weights / weights.sum())


def _or_failure(position: Array, search: Callable[[], Arrays]) -> Arrays:
    try:
        return search()
    except (ArithmeticError, ValueError) as error:
        return {
            "position": position,
            "cost": np.array(math.inf),
            "broad_cost": np.array(math.nan),
            "error": np.array(repr(error)),
        }


@dataclass(frozen=True)
class Search:
    """The search for the design in a `space` with the least `criterion` of the `cost`, over a prior's tissues.

    A design is returned as arrays, to be stored: its `position` (variables,), its `cost` by the criterion, and its
    `broad_cost`, the worst over the broad ranges if there are any.
    """

    space: Space
    cost: Cost
    criterion: Criterion
    make_points: Callable[[], Points]  # a recipe, as the points are too many to send with every task
    make_broad_points: Callable[[], Points] | None = None

    @property
    def start_seconds(self) -> float:
        """The rough cost of a start, in seconds on one core."""
        tissues = min(len(self.make_points()), SUBSAMPLE)
        return len(self.space.variables) * (0.01 + 1e-5 * tissues)

    def costs(self, position: Array, points: Points, rounded: bool = False) -> Array:
        """Return the cost (n,) at each tissue, of the design at this position."""
        return self.cost.at(ScanModel(self.space.scans(position, rounded), self.cost.tissue), points)

    def _result(self, position: Array, points: Points) -> Arrays:
        """Return a design with its cost. Judged as it will be written: rounded."""
        value = self.criterion.value(self.costs(position, points, rounded=True), points.weights)
        broad = math.nan
        if self.make_broad_points:
            broad = self.costs(position, self.make_broad_points(), rounded=True).max()
        return {"position": position, "cost": np.array(value), "broad_cost": np.array(broad)}

    def confirms(self, design: Arrays) -> bool:
        """Return whether a stored design has the cost here, on all tissues, that it was stored with."""
        try:
            afresh = self._result(design["position"], self.make_points())
        except (ArithmeticError, ValueError):
            return False
        stored = [design["cost"], design["broad_cost"]]
        now = [afresh["cost"], afresh["broad_cost"]]
        return bool(np.allclose(stored, now, rtol=_SAME_COST, atol=0, equal_nan=True))

    @property
    def has_two_stages(self) -> bool:
        """Whether a start is only rough, and should be polished if it is promising."""
        return self.criterion.kind != "minmax" and len(self.make_points()) > SUBSAMPLE

    def start(self, *seed: int) -> Arrays:
        """Search from a random design. A numerical failure costs infinity, and stops nothing."""
        position = self.space.random_position(np.random.default_rng(seed))
        points = self.make_points()

        def search() -> Arrays:
            return self._result(self._descend(position, points, 1e-6), points)

        return _or_failure(position, search)

    def rough_start(self, *seed: int) -> Arrays:
        """Search from a random design on a few tissues. All starts are judged on one larger sample."""
        random = np.random.default_rng(seed)
        position = self.space.random_position(random)
        points = self.make_points()

        def search() -> Arrays:
            searched_on = _drawn(points, ROUGH_SAMPLE, points.weights, random)
            end = self._descend(position, searched_on, _ROUGH_TOLERANCE)
            judged_on = _drawn(points, FINAL_SAMPLE, points.weights, np.random.default_rng(0))
            return self._result(end, judged_on)

        return _or_failure(position, search)

    def polish(self, position: Array, *seed: int) -> Arrays:
        """Search on from a rough start."""
        points = self.make_points()

        def search() -> Arrays:
            random = np.random.default_rng([*seed, SUBSAMPLE])
            candidates = _drawn(points, 2 * FINAL_SAMPLE, points.weights, random)
            sample = self._hard_sample(position, candidates, SUBSAMPLE, random)
            return self._result(self._descend(position, sample, 1e-6), points)

        return _or_failure(position, search)

    def _hard_sample(self, position: Array, points: Points, size: int, random: np.random.Generator) -> Points:
        """Draw some of the tissues. A mean is ruled by the hard ones, so those are drawn more often."""
        chances = points.weights
        if self.criterion.kind != "quantile":
            costs = self.costs(position, points)
            chances = chances * np.minimum(costs, np.quantile(costs, 0.999))
        return _drawn(points, size, chances, random)

    def finish(self, position: Array) -> Arrays:
        """Search on from a finalist, to the optimum for all tissues."""
        points = self.make_points()
        if self.criterion.kind == "minmax" or len(points) <= 2 * FINAL_SAMPLE or not len(position):
            positions = [self._descend(position, points, 1e-9)]
        else:
            positions = self._descend_by_sample(position, points)
        results = [self._result(candidate, points) for candidate in (*positions, position)]
        return min(results, key=lambda result: float(result["cost"]))

    def _descend_by_sample(self, position: Array, points: Points) -> list[Array]:
        """Search on a sample whose cost is tilted to have the gradient of all tissues. Return where each round ends."""
        sample = self._hard_sample(position, points, FINAL_SAMPLE, np.random.default_rng(0))
        ends = []
        for _ in range(_CORRECTIONS):
            _, true_gradient = self._log_cost(position, points)
            _, sample_gradient = self._log_cost(position, sample)
            tilt = true_gradient - sample_gradient

            def tilted(x: Array, tilt: Array = tilt) -> tuple[float, Array]:
                value, gradient = self._log_cost(x, sample)
                return value + tilt @ x, gradient + tilt

            position = self._slsqp(tilted, position, 1e-7, [])
            ends.append(position)
        return ends

    def most_robust(self, position: Array, ceiling: float) -> Arrays:
        """Return the design with the least worst case over the broad ranges, among those that cost up to `ceiling`.

        This is equation 4.9 of Nataraj (2018).
        """
        assert self.make_broad_points
        points = self.make_points()
        worst = self._worst_cases(points)
        limit = math.log(ceiling) - 1e-3  # room for the rounding
        below_ceiling = _Inequality(
            type="ineq",
            fun=lambda x: limit - worst(x[:-1])[0],
            jac=lambda x: np.pad(-worst(x[:-1])[1], ((0, 0), (0, 1))),
        )
        robust = self._minimax(position, self.make_broad_points(), 1e-7, below_ceiling)
        results = [self._result(position, points), self._result(robust, points)]
        return min(results, key=lambda result: (float(result["cost"]) > ceiling, float(result["broad_cost"])))

    def _descend(self, position: Array, points: Points, tolerance: float) -> Array:
        if not len(position):
            return position
        if self.criterion.kind == "minmax":
            return self._minimax(position, points, tolerance)
        return self._slsqp(lambda x: self._log_cost(x, points), position, tolerance, [])

    def _log_cost(self, position: Array, points: Points) -> tuple[float, Array]:
        """Return the logarithm of the criterion, and its gradient."""
        costs, gradients = self.cost.with_gradient(self.space, position, points)
        shares = self.criterion.shares(costs, points.weights)
        return math.log(shares @ costs), gradients @ shares / (shares @ costs)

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

    def _minimax(self, position: Array, points: Points, tolerance: float, *constraints: _Inequality) -> Array:
        """Minimise a further variable, x[-1], that every log cost must stay below."""
        worst = self._worst_cases(points)
        above_all = _Inequality(
            type="ineq",
            fun=lambda x: x[-1] - worst(x[:-1])[0],
            jac=lambda x: np.pad(-worst(x[:-1])[1], ((0, 0), (0, 1)), constant_values=1.0),
        )

        def last_variable(x: Array) -> tuple[float, Array]:
            return x[-1], np.eye(len(x))[-1]

        log_costs, _ = worst(position)
        start = np.append(position, log_costs.max())
        return self._slsqp(last_variable, start, tolerance, [above_all, *constraints])

    def _slsqp(self, objective: _Objective, start: Array, tolerance: float, constraints: list[_Inequality]) -> Array:
        """Return the best position within the space's limits. `start` may end in further variables, which are free."""
        space = self.space
        count = len(space.variables)
        extra = len(start) - count
        unbounded = (None, None)
        bounds = [unbounded if circular else (0.0, 1.0) for circular in space.circular]
        bounds += [unbounded] * extra
        if space.total_time and space.seconds.any():
            use = np.pad(space.seconds, (0, extra)) / space.total_time
            spare = space.spare_time / space.total_time
            within_time = _Inequality(type="ineq", fun=lambda x: spare - use @ x, jac=lambda x: -use)
            constraints = [*constraints, within_time]
        if space.limited:
            within_power = _Inequality(
                type="ineq",
                fun=lambda x: space.spare_power(x[:count]),
                jac=lambda x: np.pad(space.spare_power_slopes(x[:count]), ((0, 0), (0, extra))),
            )
            constraints = [*constraints, within_power]
        optimum = minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"maxiter": 300, "ftol": tolerance},
        )
        return space.within_limits(optimum.x[:count])
