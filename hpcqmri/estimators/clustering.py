"""Grouping voxels by their known maps, so that a group can share one dictionary or basis table."""

import warnings

import numpy as np
import scipy

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.base import Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.physics.model import Model

MOST_CELLS = 1024
# T1 from flip angles goes as 1/b1², so half a step of b1 costs 0.4% in T1.
RELATIVE_STEPS = {"b1": 0.004}
RELATIVE_STEP = 0.02
STEP_OF_RANGE = 0.01


class Clusters(Plan):
    centres: list[dict[str, float]]  # values of the known maps
    lattice: bool = True  # else they are from k-means


def _coordinates(model: Model, known: Arrays, relative_step: float) -> Array:
    """Return the known values as (n, maps), in steps."""
    columns = []
    for name, values in known.items():
        span = model.parameters[name].span
        if name == "b1" or model.parameters[name].unit == "s":
            columns.append(np.log(np.maximum(values, 1e-30), dtype=float) / RELATIVE_STEPS.get(name, relative_step))
        else:
            columns.append(np.asarray(values, float) / (STEP_OF_RANGE * (span.high - span.low)))
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


def _values(model: Model, name: str, coordinates: Array, relative_step: float) -> Array:
    span = model.parameters[name].span
    if name == "b1" or model.parameters[name].unit == "s":
        return np.exp(coordinates * RELATIVE_STEPS.get(name, relative_step))
    return coordinates * STEP_OF_RANGE * (span.high - span.low)


def cluster(
    model: Model, sample: Batch, known: Arrays, count: int | None, relative_step: float = RELATIVE_STEP
) -> Clusters:
    """Group voxels into cells of a fixed lattice, which subjects share; or `count` k-means clusters, if the cells are
    too many.
    """
    if not known:
        return Clusters(centres=[{}])
    centres = np.empty((0, len(known)))
    for start in range(0, len(next(iter(known.values()))), 1 << 18):
        part = {name: values[start : start + (1 << 18)] for name, values in known.items()}
        cells = np.vstack([centres, np.rint(_coordinates(model, part, relative_step))])
        centres = np.unique(cells[:, 0])[:, None] if len(known) == 1 else np.unique(cells, axis=0)
        if len(centres) > MOST_CELLS:
            break
    lattice = len(centres) <= (count or MOST_CELLS)
    if not lattice:
        points = _coordinates(model, {name: sample.known[name] for name in known}, relative_step)
        with warnings.catch_warnings(action="ignore"):  # an empty cluster is harmless
            wanted = min(count or MOST_CELLS // 4, len(np.unique(points, axis=0)))
            centres = scipy.cluster.vq.kmeans2(points, wanted, iter=20, minit="++", rng=0)[0]
    columns = [_values(model, name, centres[:, i], relative_step) for i, name in enumerate(known)]
    named = [dict(zip(known, map(float, row), strict=True)) for row in np.transpose(columns)]
    return Clusters(centres=named, lattice=lattice)


def nearest_centre(model: Model, known: Arrays, plan: Clusters, relative_step: float = RELATIVE_STEP) -> Array:
    names = list(plan.centres[0])
    centres = {name: np.array([centre[name] for centre in plan.centres]) for name in names}
    points = _coordinates(model, {name: known[name] for name in names}, relative_step)
    return scipy.cluster.vq.vq(points, _coordinates(model, centres, relative_step), check_finite=False)[0]


def members(
    model: Model, batch: Batch, plan: Clusters, relative_step: float = RELATIVE_STEP
) -> list[tuple[dict[str, float], Array]]:
    """Yield each centre that the batch uses, with the places of its voxels."""
    if not plan.centres[0]:
        return [({}, np.arange(len(batch)))]
    labels = nearest_centre(model, batch.known, plan, relative_step)
    return [(plan.centres[label], np.flatnonzero(labels == label)) for label in np.unique(labels)]
