"""The maps that a model derives from its parameters, with their uncertainty to first order."""

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch
from hpcqmri.physics.fisher import STEP, covariance_factor, jacobian
from hpcqmri.physics.parameters import DerivedMap
from hpcqmri.physics.problem import Problem


def _slope(derived: DerivedMap, maps: Arrays, name: str) -> Array:
    """Return the derived map's derivative (n,) by one of its sources, by central differences."""
    step = STEP * (np.abs(maps[name]) + maps[f"sd_{name}"])
    above = derived.of(maps | {name: maps[name] + step})
    below = derived.of(maps | {name: maps[name] - step})
    return (above - below) / (2 * step)


def _correlations(problem: Problem, maps: Arrays, batch: Batch, sources: tuple[str, ...]) -> Array:
    """Return those of the Cramér-Rao bound at each estimate, as (sources, sources, n)."""
    names = problem.unknowns
    values = problem.fixed | batch.known | {name: maps[name] for name in names}
    factor = covariance_factor(jacobian(problem.model, values, names) / batch.noise[:, None])
    rows = factor[[names.index(name) for name in sources]]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.einsum("ikn,jkn->ijn", rows, rows)


def _standard_deviation(derived: DerivedMap, problem: Problem, maps: Arrays, batch: Batch) -> Array:
    if derived.is_alias:
        return maps[f"sd_{derived.sources[0]}"]
    contributions = np.array([_slope(derived, maps, name) * maps[f"sd_{name}"] for name in derived.sources])
    if len(contributions) == 1:
        return np.abs(contributions[0])
    correlations = _correlations(problem, maps, batch, derived.sources)
    variance = np.einsum("in,ijn,jn->n", contributions, correlations, contributions)
    return np.sqrt(np.maximum(variance, 0))


@np.errstate(all="ignore")
def derive(derived: DerivedMap, problem: Problem, maps: Arrays, batch: Batch) -> Arrays:
    """Return the map, and its standard deviation if all of its sources have one."""
    values = {derived.name: derived.of(maps)}
    if all(f"sd_{name}" in maps for name in derived.sources):
        values[f"sd_{derived.name}"] = _standard_deviation(derived, problem, maps, batch)
    return values
