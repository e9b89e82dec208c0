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
_AT_A_TIME = 1 << 18  # voxels


class Clusters(Plan):
    """The values to which a subject's known maps are rounded."""

    centres: list[dict[str, float]]  # values of the known maps
    lattice: bool = True  # else they are from k-means


def _has_relative_steps(model: Model, name: str) -> bool:
    return name == "b1" or model.parameters[name].unit == "s"


def _coordinates(model: Model, known: Arrays, relative_step: float) -> Array:
    """Return the known values as (n, maps), in steps."""
    columns = []
    for name, values in known.items():
        span = model.parameters[name].span
        if _has_relative_steps(model, name):
            columns.append(np.log(np.maximum(values, 1e-30), dtype=float) / RELATIVE_STEPS.get(name, relative_step))
        else:
            columns.append(np.asarray(values, float) / (STEP_OF_RANGE * (span.high - span.low)))
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


def _values(model: Model, name: str, coordinates: Array, relative_step: float) -> Array:
    """Return one map's values at these coordinates: the inverse of `_coordinates`."""
    span = model.parameters[name].span
    if _has_relative_steps(model, name):
        return np.exp(coordinates * RELATIVE_STEPS.get(name, relative_step))
    return coordinates * STEP_OF_RANGE * (span.high - span.low)


def _occupied_cells(model: Model, known: Arrays, relative_step: float) -> Array:
    """Return the lattice's cells (cells, maps) that hold a voxel. It stops once it has found over `MOST_CELLS`."""
    voxels = len(next(iter(known.values())))
    occupied = np.empty((0, len(known)))
    for start in range(0, voxels, _AT_A_TIME):
        block = {name: values[start : start + _AT_A_TIME] for name, values in known.items()}
        cells = np.vstack([occupied, np.rint(_coordinates(model, block, relative_step))])
        if len(known) == 1:  # far quicker than by rows
            occupied = np.unique(cells[:, 0])[:, None]
        else:
            occupied = np.unique(cells, axis=0)
        if len(occupied) > MOST_CELLS:
            break
    return occupied


def _k_means(points: Array, count: int) -> Array:
    count = min(count, len(np.unique(points, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is harmless
        centres, _ = scipy.cluster.vq.kmeans2(points, count, iter=20, minit="++", rng=0)
    return centres


def cluster(
    model: Model, sample: Batch, known: Arrays, count: int | None, relative_step: float = RELATIVE_STEP
) -> Clusters:
    """Group voxels by their `known` values (n,), into the cells of a fixed lattice, which subjects share.

    If the cells are too many, `count` k-means clusters of the sample take their place.
    """
    if not known:
        return Clusters(centres=[{}])
    centres = _occupied_cells(model, known, relative_step)
    lattice = len(centres) <= (count or MOST_CELLS)
    if not lattice:
        points = _coordinates(model, {name: sample.known[name] for name in known}, relative_step)
        centres = _k_means(points, count or MOST_CELLS // 4)
    columns = [_values(model, name, centres[:, i], relative_step) for i, name in enumerate(known)]
    named = [dict(zip(known, map(float, row), strict=True)) for row in np.transpose(columns)]
    return Clusters(centres=named, lattice=lattice)


def nearest_centre(model: Model, known: Arrays, plan: Clusters, relative_step: float = RELATIVE_STEP) -> Array:
    """Return the place (n,) in `plan.centres` of each voxel's nearest."""
    centres = {}
    for name in plan.centres[0]:
        centres[name] = np.array([centre[name] for centre in plan.centres])
    points = _coordinates(model, {name: known[name] for name in centres}, relative_step)
    labels, _ = scipy.cluster.vq.vq(points, _coordinates(model, centres, relative_step), check_finite=False)
    return labels


def members(
    model: Model, batch: Batch, plan: Clusters, relative_step: float = RELATIVE_STEP
) -> list[tuple[dict[str, float], Array]]:
    """Return each centre that the batch uses, with the places of its voxels."""
    if not plan.centres[0]:
        return [({}, np.arange(len(batch)))]
    labels = nearest_centre(model, batch.known, plan, relative_step)
    return [(plan.centres[label], np.flatnonzero(labels == label)) for label in np.unique(labels)]
