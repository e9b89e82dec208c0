"""The best atom by an exact nearest-neighbour search: on unit vectors, the nearest has the largest inner product.

A k-d tree on the atoms' principal axes, with three levels of splits in each node, so that one vector operation
measures the distance to the boxes of all eight children.
"""

from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, aligned_zeros, load, padded, store, traced
from hpcqmri.compiled.numbers import Real, maximum
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.vpm.exhaustive import add_term, first_term

LEAF = 16
AXES = 8  # boxes on the leading axes alone still bound the distance from below
_MOST_AXES = 128  # along the others, one box holds all atoms: that accounts for the noise in them
NEAR = 8  # atoms that may come within a margin of the best
_ROUNDING = 1e-13  # in squared distance; a box this much beyond the best is still opened
_FAR = 1e3
_ARRANGED_AT_A_TIME = 128  # leaves, which then stay in the processor's cache


def build(atoms: Array) -> Arrays:
    """Build a tree from unit atoms, (volumes, count)."""
    count = atoms.shape[1]
    centred = atoms[:, :: max(1, count // 4096)] - atoms.mean(axis=1, keepdims=True)
    axes = principal_axes(centred)[:_MOST_AXES]
    points = atoms.T @ axes.T
    extents = np.column_stack([points.min(axis=0), points.max(axis=0)])
    points = np.ascontiguousarray(points[:, :AXES])
    order = np.arange(count)
    partition(points, order)
    starts = np.arange(0, count, LEAF)
    lows = np.minimum.reduceat(points, starts)
    highs = np.maximum.reduceat(points, starts)
    boxes, children = nodes_over(lows, highs, LANES)
    order = np.concatenate([order, np.full(padded(count, LEAF) - count, order[-1])]).astype(np.int32)
    return {"axes": axes, "extents": extents, "boxes": boxes, "children": children, "order": order}


def principal_axes(centred: Array) -> Array:
    """Return an orthonormal axis in each row, the widest first, from centred atoms (volumes, count)."""
    return np.ascontiguousarray(np.linalg.eigh(centred @ centred.T)[1][:, ::-1].T)


def nodes_over(lows: Array, highs: Array, fan_out: int) -> tuple[Array, Array]:
    """Return the nodes above leaves whose boxes have these corners, (leaves, axes).

    The first array is (nodes, 2 × axes, fan_out), with the low and the high side of each child's box along each axis.
    The second has each node's first child. Nodes are numbered level by level from the root, and the leaves follow them.
    """
    levels: list[Array] = []
    while not levels or len(lows) > 1:
        boxes = np.full((padded(len(lows), fan_out), 2 * lows.shape[1]), _FAR, lows.dtype)
        boxes[: len(lows), 0::2] = lows
        boxes[: len(lows), 1::2] = highs
        levels.insert(0, boxes.reshape(-1, fan_out, boxes.shape[1]).transpose(0, 2, 1))
        starts = np.arange(0, len(lows), fan_out)
        lows = np.minimum.reduceat(lows, starts)
        highs = np.maximum.reduceat(highs, starts)
    ends = np.cumsum([len(level) for level in levels])
    children = [end + fan_out * np.arange(len(level)) for end, level in zip(ends, levels, strict=True)]
    return np.ascontiguousarray(np.concatenate(levels)), np.concatenate(children)


@helper
def _select(points: Array, order: Array, low: int, high: int, rank: int, axis: int) -> None:
    """Partition by Hoare's selection: rows of [low, high] before `rank` end up no larger on `axis` than the rest."""
    while low < high:
        pivot = points[rank, axis]
        i = low
        j = high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for k in range(points.shape[1]):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i = i + 1
                j = j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j


@kernel
def partition(points: Array, order: Array) -> None:
    """Sort points (n, axes) and their `order` into leaves, by halving them along their widest axis again and again."""
    size = LEAF
    while size < len(points):
        size *= 2
    while size > LEAF:
        for low in range(0, len(points) - size // 2, size):
            high = min(low + size, len(points))
            widest = -1.0
            axis = 0
            for k in range(points.shape[1]):
                least = np.inf
                most = -np.inf
                for i in range(low, high, 1 + size // 256):
                    least = min(least, points[i, k])
                    most = max(most, points[i, k])
                if most - least > widest:
                    widest = most - least
                    axis = k
            _select(points, order, low, high - 1, low + size // 2, axis)
        size //= 2


def budget(atoms: int) -> int:
    """Return how many nodes a search may open.

    Far from the dictionary, as in pure noise, a tree opens most of its nodes. Stop at a third of a full search.
    """
    return 64 + atoms // 2000


def arranged(tree: Arrays) -> Arrays:
    """Return a shard's tree with its atoms laid out leaf by leaf, which it keeps for the next search."""
    if "leaves" in tree:
        return tree
    atoms = tree["atoms"]
    leaves = aligned_zeros((len(tree["order"]) // LEAF, len(atoms), LEAF))
    for first in range(0, len(leaves), _ARRANGED_AT_A_TIME):
        some = slice(first, first + _ARRANGED_AT_A_TIME)
        leaves[some] = atoms.take(tree["order"].reshape(-1, LEAF)[some], axis=1).transpose(1, 0, 2)
    boxes = aligned_zeros(tree["boxes"].shape)
    boxes[:] = tree["boxes"]
    tree |= {"boxes": boxes, "leaves": leaves}
    return tree


class Near(NamedTuple):
    """Near-best atoms.

    For compressed atoms: what completes their scores, and each voxel's atoms within its margin of the best.
    """

    remainders: Array  # (atoms, full volumes) as int16, times `steps`
    steps: Array
    lengths: Array  # of the remainders
    longest: float
    signals: Array  # (n, full volumes): the voxels' own remainders
    sizes: Array  # and their lengths
    margins: Array
    atoms: Array  # (n, NEAR), or -1
    scores: Array


def search(tree: Arrays, signals: Array, scores: Array, found: Array, budget: int, near: Near | None = None) -> Array:
    """Search as `exhaustive.search` does, and return the voxels that were left after opening `budget` nodes."""
    abandoned = np.zeros(len(signals), bool)
    nodes = tree["axes"], tree["extents"], tree["boxes"], tree["children"], tree["leaves"], tree["order"]
    unrolled = (0,) * signals.shape[1]
    _search(*nodes, unrolled, signals, scores, found, budget, abandoned, near)
    return np.flatnonzero(abandoned)


@helper
def _note_near(near: Near, voxel: int, atom: int, score: float, least: float) -> bool:
    """Note a near-best atom. False if there is no room."""
    weakest = 0
    for slot in range(NEAR):
        if near.atoms[voxel, slot] == atom:
            return True
        if near.scores[voxel, slot] < near.scores[voxel, weakest]:
            weakest = slot
    if near.scores[voxel, weakest] >= least:
        return False
    near.atoms[voxel, weakest] = atom
    near.scores[voxel, weakest] = score
    return True


@helper
def _complete(near: Near, voxel: int, atoms: Array, scores: Array, best: float) -> bool:
    """Add the remainder to each of a leaf's scores that could then come near the best. False if too many do."""
    has_room = True
    for at in range(LEAF):
        atom = atoms[at]
        if scores[at] + near.lengths[atom] * near.sizes[voxel] < best - near.margins[voxel]:
            scores[at] = -np.inf
            continue
        total = np.float32(0.0)
        for v in range(near.signals.shape[1]):
            total += np.float32(near.remainders[atom, v]) * near.signals[voxel, v]
        scores[at] += total * near.steps[atom]
        best = max(best, scores[at])
        if scores[at] >= best - near.margins[voxel]:
            has_room &= _note_near(near, voxel, atom, scores[at], best - near.margins[voxel])
    return has_room


@traced
def _add_gap(total: Real, low: Real, high: Real, value: Real) -> Real:
    gap = maximum(maximum(low - value, value - high), 0.0)
    return total + gap * gap


@kernel
def _search(
    axes: Array,
    extents: Array,
    boxes: Array,
    children: Array,
    leaves: Array,
    order: Array,
    unrolled: tuple[int, ...],
    signals: Array,
    scores: Array,
    found: Array,
    budget: int,
    abandoned: Array,
    near: Near | None,
) -> None:
    """Walk the tree depth first, the nearest child first. Nodes wait on a stack, with their squared distances."""
    volumes, dimensions = len(unrolled), min(len(unrolled), AXES)  # known when compiling, so loops unroll
    point = np.empty(dimensions)
    lanes = np.empty(LEAF)
    waiting = np.empty(128, np.int64)
    distances = np.empty(128)
    for voxel in range(len(signals)):
        signal = signals[voxel]
        slack = _ROUNDING
        if near is not None:
            slack += 2 * (near.margins[voxel] + near.longest * near.sizes[voxel])
        for k in range(len(axes) if volumes > AXES else dimensions):
            total = 0.0
            for v in range(volumes):
                total += axes[k, v] * signal[v]
            if k < dimensions:
                point[k] = total
            else:
                gap = max(extents[k, 0] - total, total - extents[k, 1], 0.0)
                slack -= gap * gap
        best = scores[voxel]
        atom = -1
        reach = min(2 - 2 * best, 4.0) + slack
        waiting[0] = 0
        distances[0] = 0.0
        top = 1
        opened = 0
        while top and opened < budget:
            top -= 1
            if distances[top] > reach:
                continue
            node = waiting[top]
            opened = opened + 1
            if node >= len(boxes):
                leaf = node - len(boxes)
                for at in range(0, LEAF, LANES):
                    score = first_term(load(leaves, (leaf, 0, at)), signal[0])
                    for v in range(1, volumes):
                        score = add_term(score, load(leaves, (leaf, v, at)), signal[v])
                    store(lanes, (at,), score)
                if near is not None:
                    abandoned[voxel] |= not _complete(near, voxel, order[leaf * LEAF :], lanes, best)
                highest = lanes[0]
                for at in range(1, LEAF):
                    highest = max(highest, lanes[at])
                if highest >= best:
                    for at in range(LEAF):
                        if lanes[at] == highest and (highest > best or order[leaf * LEAF + at] < atom):
                            best = highest
                            atom = order[leaf * LEAF + at]
                    reach = 2 - 2 * best + slack
                continue
            gaps = first_term(load(boxes, (node, 0, 0)), 0.0)
            for k in range(dimensions):
                gaps = _add_gap(gaps, load(boxes, (node, 2 * k, 0)), load(boxes, (node, 2 * k + 1, 0)), point[k])
            store(lanes, (0,), gaps)
            nearest = 0
            least = lanes[0]
            for child in range(1, LANES):
                nearest = child if lanes[child] < least else nearest
                least = min(least, lanes[child])
            lanes[nearest] = np.inf
            for child in range(LANES):  # without branches, which would be mispredicted
                waiting[top] = children[node] + child
                distances[top] = lanes[child]
                top += lanes[child] <= reach
            waiting[top] = children[node] + nearest
            distances[top] = least
            top += least <= reach
        if top:
            abandoned[voxel] = True
        elif atom >= 0:
            scores[voxel] = best
            found[voxel] = atom
