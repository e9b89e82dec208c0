"""Searching one shard of a dictionary, whose atoms and signals have unit length."""

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import row_sums
from hpcqmri.estimators.vpm import exhaustive, tree


def search_shard(shard: Arrays, signals: Array, scores: Array) -> Array:
    """Improve `scores`, and return the atom that did it, or -1."""
    atoms = shard["atoms"]
    found = np.full(len(signals), -1)
    if "boxes" not in shard:
        exhaustive.search(atoms, signals, scores, found)
        return found
    budget = tree.budget(atoms.shape[1])
    left = tree.search(tree.arranged(shard), signals, scores, found, budget)
    if len(left):
        their_scores = scores[left]
        their_atoms = found[left]
        exhaustive.search(atoms, signals[left], their_scores, their_atoms)
        scores[left] = their_scores
        found[left] = their_atoms
    return found


def unit_columns(atoms: Array) -> Array:
    """Scale each atom of (volumes, atoms) to a length of 1."""
    return atoms / np.maximum(np.sqrt(row_sums(atoms.T**2)), 1e-300)


def as_seen_by(shard: Arrays, used: Array) -> Arrays:
    """Return the atoms as these volumes alone see them. The tree is of no use for that."""
    if used.all():
        return shard
    return {"atoms": unit_columns(shard["atoms"] * used[:, None])}


def unit_rows(signals: Array, weights: Array | float = 1.0) -> Array:
    """Weigh the volumes of (voxels, volumes), and scale each voxel to a length of 1."""
    # Another layout would be summed in another order.
    return _unit_rows(np.ascontiguousarray(signals), np.full(signals.shape[1], weights))


@kernel
def _unit_rows(signals: Array, weights: Array) -> Array:
    unit = np.empty(signals.shape)
    for row in range(len(signals)):
        squares = 0.0
        for volume in range(signals.shape[1]):
            squares += (signals[row, volume] * weights[volume]) ** 2
        scale = 1 / np.sqrt(squares)
        for volume in range(signals.shape[1]):
            unit[row, volume] = signals[row, volume] * weights[volume] * scale
    return unit
