"""The maps that a model derives from its parameters, with their uncertainty to first order."""

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch
from hpcqmri.physics.fisher import STEP, covariance_factor, jacobian
from hpcqmri.physics.parameters import DerivedMap
from hpcqmri.physics.problem import Problem


def _slope(derived: DerivedMap, maps: Arrays, name: str) -> Array:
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


@np.errstate(all="ignore")
def derive(derived: DerivedMap, problem: Problem, maps: Arrays, batch: Batch) -> Arrays:
    """Return the map, and its standard deviation if all of its sources have one."""
    found = {derived.name: derived.of(maps)}
    if not all(f"sd_{name}" in maps for name in derived.sources):
        return found
    if derived.is_alias:
        return found | {f"sd_{derived.name}": maps[f"sd_{derived.sources[0]}"]}
    parts = np.array([_slope(derived, maps, name) * maps[f"sd_{name}"] for name in derived.sources])
    if len(parts) == 1:
        return found | {f"sd_{derived.name}": np.abs(parts[0])}
    variance = np.einsum("in,ijn,jn->n", parts, _correlations(problem, maps, batch, derived.sources), parts)
    return found | {f"sd_{derived.name}": np.sqrt(np.maximum(variance, 0))}
