"""The best atom among millions, for four unknowns and more, where a voxel must open a hundred nodes of any tree.

This k-d tree holds float32 coordinates along the atoms' principal axes, so one vector measures sixteen boxes or atoms.
It gives every atom that is within rounding of the nearest. Those few are simulated again and scored in float64, so
the result is that of an exhaustive search.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, aligned_zeros, lanes_within, load, lowest_bit, padded, store, traced
from hpcqmri.compiled.numbers import Real, maximum, minimum
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.vpm import tree
from hpcqmri.estimators.vpm.exhaustive import filled, improve_by_pairs

FAN_OUT = 2 * LANES  # atoms in a leaf, and children of a node
_BOX_AXES = 12  # boxes on the leading axes alone still bound the distance from below
_UNIT_ROUNDING = 2.0**-24
_SCORE_ROUNDING = 1e-13  # in squared distance, of the float64 scores that decide
_MOST_PAIRS = 1 << 18  # of a voxel and a near atom, at a time
_MOST_WAITING = 8 * FAN_OUT


def atom_bytes(volumes: int) -> int:
    """Return what a shard takes for each atom: its coordinates, its number and its share of the boxes."""
    return 4 * (volumes + 1) + math.ceil(8 * min(volumes, _BOX_AXES) / (FAN_OUT - 1))


def make_shard(blocks: Iterable[Array], count: int, sample: Array) -> Arrays:
    """Build the tree of `count` unit atoms, from blocks (volumes, some). A `sample` of them gives the axes."""
    volumes = len(sample)
    centre = sample.mean(axis=1)
    axes = tree.principal_axes(sample - centre[:, None])
    points = aligned_zeros((padded(count, FAN_OUT), volumes), np.float32)
    done = 0
    for atoms in blocks:
        points[done : done + atoms.shape[1]] = (atoms.T - centre) @ axes.T
        done += atoms.shape[1]
    order = np.arange(len(points), dtype=np.int32)
    tree.partition(points[:count], order[:count])
    points[count:] = points[count - 1]
    order[count:] = order[count - 1]
    leaves = points.reshape(-1, volumes, FAN_OUT)
    lows, highs = _turn_leaves(leaves)
    boxes, children = tree.nodes_over(lows[:, :_BOX_AXES], highs[:, :_BOX_AXES], FAN_OUT)
    return {
        "centre": centre,
        "axes": axes,
        "extents": np.array([lows.min(axis=0), highs.max(axis=0)]),
        "boxes": boxes,
        "children": children,
        "leaves": leaves,
        "order": order,
    }


@kernel
def _turn_leaves(leaves: Array) -> tuple[Array, Array]:
    """Turn each leaf in place, from atom by atom to axis by axis. Return its lowest and highest coordinates."""
    count, volumes, _ = leaves.shape
    lows = np.full((count, volumes), np.inf, np.float32)
    highs = np.full((count, volumes), -np.inf, np.float32)
    for leaf in range(count):
        by_atom = leaves[leaf].copy().reshape(FAN_OUT, volumes)
        for axis in range(volumes):
            for atom in range(FAN_OUT):
                value = by_atom[atom, axis]
                leaves[leaf, axis, atom] = value
                lows[leaf, axis] = min(lows[leaf, axis], value)
                highs[leaf, axis] = max(highs[leaf, axis], value)
    return lows, highs


class _Queries(NamedTuple):
    """Voxels, in the tree's coordinates."""

    points: Array  # (n, volumes)
    distances: Array  # (n,): to the best atom of the earlier shards
    errors: Array  # (n,): how far rounding may have moved a voxel and an atom apart


def search(shard: Arrays, signals: Array, scores: Array, found: Array, unit_atoms: Callable[[Array], Array]) -> None:
    """Search as `exhaustive.search` does. `unit_atoms` simulates some of the shard's atoms, (volumes, some)."""
    points = ((signals - shard["centre"]) @ shard["axes"].T).astype(np.float32)
    voxels = np.arange(len(points), dtype=np.int32)
    tree.partition(points, voxels)  # like voxels open the same nodes, which are then still in the processor's cache
    farthest_atom = np.linalg.norm(np.abs(shard["extents"]).max(axis=0))
    errors = 1.01 * _UNIT_ROUNDING * (np.linalg.norm(points, axis=1) + float(farthest_atom)) + 1e-14
    distances = np.sqrt(np.clip(2 - 2 * scores[voxels], 0, 5))
    queries = _Queries(points, distances, errors.astype(float))
    nodes = shard["extents"], shard["boxes"], shard["children"], shard["leaves"]
    unrolled = (0,) * signals.shape[1]  # a tuple's length is known when compiling, so loops unroll
    pairs = np.empty((2, _MOST_PAIRS), np.int32)
    done = 0
    while done < len(voxels):
        done, count = _walk(*nodes, unrolled, queries, done, pairs)
        if count < 0:  # one voxel has more near atoms, as where a parameter makes no difference
            pairs = np.empty((2, 4 * pairs.shape[1]), np.int32)
        elif count:
            places, atoms = pairs[:, :count]
            distinct, columns = np.unique(shard["order"][atoms], return_inverse=True)
            improve_by_pairs(unit_atoms(distinct), distinct, signals, voxels[places], columns, scores, found)


_add_square = traced(lambda total, values, point: total + (values - point) * (values - point))


@traced
def _add_gap(total: Real, lows: Real, highs: Real, point: Real) -> Real:
    gap = point - minimum(maximum(point, lows), highs)
    return total + gap * gap


@helper
def _reach(distance: float, error: float, volumes: int) -> float:
    """Return the squared distance, in float32, beyond which no atom can beat one at `distance` once both are exact."""
    summing = 2 * (volumes + 8) * _UNIT_ROUNDING
    return ((distance + 2 * error) ** 2 + _SCORE_ROUNDING) * (1 + summing)


@helper
def _push(waiting: Array, distances: Array, top: int, first_child: int, lanes: Array, within: int) -> int:
    """Put a node's children that are within reach on the stack, with the nearest on top. Return the new top."""
    nearest = top
    while within:
        child = lowest_bit(within)
        within &= within - 1
        waiting[top] = first_child + child
        distances[top] = lanes[child]
        nearest = top if lanes[child] < distances[nearest] else nearest
        top += 1
    waiting[nearest], waiting[top - 1] = waiting[top - 1], waiting[nearest]
    distances[nearest], distances[top - 1] = distances[top - 1], distances[nearest]
    return top


@kernel
def _walk(
    extents: Array,
    boxes: Array,
    children: Array,
    leaves: Array,
    unrolled: tuple[int, ...],
    queries: _Queries,
    first_voxel: int,
    pairs: Array,
) -> tuple[int, int]:
    """Fill `pairs` with the places of voxels and of their near atoms, for as many voxels as that has room for.

    Return the next voxel and the number of pairs, which is -1 if there is no room even for the first voxel.
    """
    volumes = len(unrolled)
    box_axes = min(volumes, _BOX_AXES)
    waiting = np.empty(_MOST_WAITING, np.int64)
    distances = np.empty(_MOST_WAITING, np.float32)
    near_distances = np.empty(pairs.shape[1], np.float32)
    lanes = np.zeros(FAN_OUT, np.float32)
    zero = load(lanes, (0,))
    count = 0
    for voxel in range(first_voxel, len(queries.points)):
        point = queries.points[voxel]
        error = queries.errors[voxel]
        reach = _reach(queries.distances[voxel], error, volumes)
        beyond = zero
        for axis in range(box_axes, volumes):
            beyond = _add_gap(beyond, extents[0, axis], extents[1, axis], point[axis])
        waiting[0] = 0
        distances[0] = 0.0
        top = 1
        near = count
        while top:
            top -= 1
            if distances[top] > reach:
                continue
            node = waiting[top]
            if node < len(boxes):
                gaps = beyond
                for axis in range(box_axes):
                    lows = load(boxes, (node, 2 * axis, 0))
                    gaps = _add_gap(gaps, lows, load(boxes, (node, 2 * axis + 1, 0)), point[axis])
                within = lanes_within(gaps, filled(zero, reach))
                if within:
                    store(lanes, (0,), gaps)
                    top = _push(waiting, distances, top, children[node], lanes, within)
                continue
            leaf = node - len(boxes)
            squares = zero
            for axis in range(volumes):
                squares = _add_square(squares, load(leaves, (leaf, axis, 0)), point[axis])
            within = lanes_within(squares, filled(zero, reach))
            if not within:
                continue
            if near + FAN_OUT > pairs.shape[1]:
                return voxel, count if voxel > first_voxel else -1
            store(lanes, (0,), squares)
            least = np.inf
            while within:
                atom = lowest_bit(within)
                within &= within - 1
                pairs[1, near] = leaf * FAN_OUT + atom
                near_distances[near] = lanes[atom]
                least = min(least, lanes[atom])
                near += 1
            reach = min(reach, _reach(math.sqrt(least), error, volumes))
        for noted in range(count, near):
            pairs[0, count] = voxel
            pairs[1, count] = pairs[1, noted]
            count += near_distances[noted] <= reach
    return len(queries.points), count
