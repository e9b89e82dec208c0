"""The grid of parameters that VPM searches, and the simulation of its atoms, which are numbered in C order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.results import mark_bounds
from hpcqmri.estimators.vpm.compressed import SAMPLE
from hpcqmri.estimators.vpm.shards import unit_columns
from hpcqmri.physics.problem import Problem

MOST_DEFAULT_POINTS = 4000  # along one axis


@dataclass(frozen=True)
class AtomGrid:
    """A problem's free parameters, each at so many points of its range."""

    problem: Problem
    points: dict[str, int]

    @classmethod
    def of(cls, problem: Problem, default_atoms: int) -> Self:
        """Make the grid. The axes whose `points` the job leaves open share about `default_atoms` atoms."""
        priors = problem.free
        given = [prior.points for prior in priors.values() if prior.points]
        share = (default_atoms / math.prod(given)) ** (1 / max(len(priors) - len(given), 1))
        fair = default_atoms ** (1 / len(priors))
        default = int(min(max(share, fair, 3) + 1e-6, MOST_DEFAULT_POINTS))
        return cls(problem, {name: prior.points or default for name, prior in priors.items()})

    def __str__(self) -> str:
        return " × ".join(f"{count:,} {name}" for name, count in self.points.items())

    @property
    def atoms(self) -> int:
        """The number of its points in all."""
        return math.prod(self.points.values())

    def places(self, atoms: Array) -> Array:
        """Return the place (parameters, count) along each axis of the atoms with these numbers."""
        return np.array(np.unravel_index(atoms, tuple(self.points.values())))

    def values(self, places: Array) -> Arrays:
        """Return the parameters (count,) at these places."""
        values = {}
        for (name, prior), place in zip(self.problem.free.items(), places, strict=True):
            values[name] = prior.on_grid(place, self.points[name])
        return values

    def bounds(self, places: Array) -> Arrays:
        """Return the rows of `mark_bounds` for estimates at these places."""
        last = np.array(list(self.points.values()))[:, None] - 1
        has_ends = last > 0  # an axis of one point has none
        return mark_bounds((places == 0) & has_ends, (places == last) & has_ends)


@dataclass(frozen=True)
class Dictionary:
    """Simulates a grid's atoms, (volumes, count), for one cluster of voxels. It stores none."""

    grid: AtomGrid
    centre: dict[str, float]  # the values of the known maps
    weights: list[float]  # of the volumes

    def signals(self, atoms: Array) -> Array:
        """Return the weighted signals of the atoms with these numbers, for an m0 of 1."""
        values = self.grid.values(self.grid.places(atoms))
        signal = self.grid.problem.signal(values | self.centre)
        if min(self.weights) < 1:
            signal *= np.array(self.weights)[:, None]
        if not np.isfinite(signal).all():
            raise InputError("the model gives NaN or infinite signals inside its priors; narrow [model.priors]")
        return signal

    def blocks(self, start: int, count: int) -> Iterator[Array]:
        """Yield the weighted signals of `count` atoms from `start` on, a few at a time."""
        stop = min(start + count, self.grid.atoms)
        size = min(16384, 1 + 2**20 // len(self.weights))
        for first in range(start, stop, size):
            yield self.signals(np.arange(first, min(first + size, stop)))

    def sample(self) -> Array:
        """Draw some unit atoms. Many lie at the ends of the ranges, where the signals are most unlike the rest."""
        counts = np.array(list(self.grid.points.values()))
        positions = np.random.default_rng(0).uniform(-0.1, 1.1, (SAMPLE, len(counts))).clip(0, 1)
        places = (positions * (counts - 1)).round().astype(int)
        return unit_columns(self.signals(np.ravel_multi_index(tuple(places.T), tuple(counts))))
