"""The variable projection method (Nataraj 2018, 2.2.2): the atom that fits best once m0 is solved linearly."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import AnyCase, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators import clustering
from hpcqmri.estimators.base import Estimator, has_volumes_for_unknowns, mark_bounds
from hpcqmri.estimators.batch import Batch, best_m0, noise_weights, row_sums
from hpcqmri.estimators.capabilities import GroupsVoxels
from hpcqmri.estimators.vpm import compressed, exhaustive, tree

DEFAULT_ATOMS, DEFAULT_POINTS = 250_000, 4000  # in all, and at most along one axis
MOST_ATOMS, MOST_BYTES = 10**9, 10**12  # in one dictionary; in all of a subject's
SHARD_BYTES = 32_000_000
COMPRESSED_SHARD_BYTES = 160_000_000
TREE_VOXELS, TREE_ATOMS = 2000, 1000  # with fewer of either for each dictionary, building a tree doesn't pay


class VpmOptions(Table):
    search: Annotated[Literal["auto", "exhaustive", "tree"], AnyCase] = "auto"
    clusters: Annotated[int, Field(ge=1, le=4096)] | None = None


class VpmPlan(clustering.Clusters):
    tree: bool
    rank: int | None = None  # of the compressed atoms
    weights: list[float]  # of the volumes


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


def _unit_columns(atoms: Array) -> Array:
    return atoms / np.maximum(np.sqrt(row_sums(atoms.T**2)), 1e-300)


def _only(shard: Arrays, used: Array) -> Arrays:
    """Return the atoms as these volumes alone see them. The tree is of no use for that."""
    if used.all():
        return shard
    return {"atoms": _unit_columns(shard["atoms"] * used[:, None])}


def _compressed_atoms(rank: int, volumes: int) -> int:
    return COMPRESSED_SHARD_BYTES // (8 * rank + 2 * volumes)


def unit_rows(signals: Array, weights: Array | float = 1.0) -> Array:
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


class Vpm(Estimator[VpmPlan], GroupsVoxels):
    plan_type = VpmPlan
    Options = VpmOptions
    options: VpmOptions
    algorithm = "dictionary search with the variable projection method"

    def check(self) -> None:
        super().check()
        self.problem.require_room_for_pools()
        if self.atoms > MOST_ATOMS:
            axes = " × ".join(f"{count:,} {name}" for name, count in self.points.items())
            raise InputError(
                f"the grid has {self.atoms:.3g} atoms ({axes}), over the limit of {MOST_ATOMS:.0e}. "
                "Lower `points` in [model.priors], fix some parameters, or use method 'perk' or 'lsq'"
            )

    @functools.cached_property
    def points(self) -> dict[str, int]:
        priors = self.problem.free
        given = [prior.points for prior in priors.values() if prior.points]
        share = (DEFAULT_ATOMS / math.prod(given)) ** (1 / max(len(priors) - len(given), 1))
        fair = DEFAULT_ATOMS ** (1 / len(priors))
        return {
            name: prior.points or int(min(max(share, fair, 3) + 1e-6, DEFAULT_POINTS)) for name, prior in priors.items()
        }

    @property
    def atoms(self) -> int:
        return math.prod(self.points.values())

    @property
    def _shard_atoms(self) -> int:
        return max(SHARD_BYTES // (8 * self.problem.model.volumes), 1)

    @property
    def seconds_per_voxel(self) -> float:
        volumes = self.problem.model.volumes
        rate = 2e-11 * volumes if self.options.search == "exhaustive" else 2e-12 * min(volumes, compressed.SHORTEST)
        return 1e-6 + self.problem.model.seconds + self.atoms * rate

    def preparing_seconds(self, plan: VpmPlan | None) -> float:
        dictionaries = len(plan.centres) if plan else 1
        arranging = 4e-7 if plan and plan.tree else 5e-8
        return dictionaries * self.atoms * (self.problem.model.seconds + arranging)

    @property
    def working_bytes(self) -> int:
        volumes = self.problem.model.volumes
        plain = 5 * 8 * volumes * min(self.atoms, self._shard_atoms)
        packed = 3 * min(COMPRESSED_SHARD_BYTES, self.atoms * (8 * compressed.SHORTEST + 2 * volumes))
        return super().working_bytes + max(plain, packed * (volumes >= compressed.SHORTEST))

    def plan(self, sample: Batch, known: Arrays) -> VpmPlan:
        plan = clustering.cluster(self.problem.model, sample, known, self.options.clusters)
        size = 8 * self.atoms * self.problem.model.volumes * len(plan.centres)
        if size > MOST_BYTES:
            raise InputError(
                f"{len(plan.centres)} dictionaries would take {size / 1e12:.1f} TB; lower `clusters` or `points`"
            )
        pays = sample.population / len(plan.centres) >= TREE_VOXELS and self.atoms >= TREE_ATOMS
        use_tree = self.options.search == "tree" or (self.options.search == "auto" and pays)
        weights = noise_weights(sample)
        rank = None
        if (
            self.options.search != "exhaustive"
            and self.problem.model.volumes >= compressed.SHORTEST
            and self.atoms >= TREE_ATOMS
        ):
            rank = compressed.choose_rank(self._sample_atoms(plan.centres[0], weights))
        return VpmPlan(centres=plan.centres, lattice=plan.lattice, tree=use_tree, rank=rank, weights=weights)

    def warnings(self, sample: Batch, plan: VpmPlan) -> list[str]:
        found = super().warnings(sample, plan)
        if not plan.lattice and not self.options.clusters:
            found.append(
                f"The known maps vary too much for the fine lattice, so they were rounded to {len(plan.centres)} "
                "clusters. Raise `clusters`, or use method 'lsq', which takes each voxel's own values."
            )
        return found

    @property
    def regroups(self) -> bool:
        return bool(self.problem.known)

    def groups(self, known: Arrays, plan: VpmPlan) -> Array:
        return clustering.nearest_centre(self.problem.model, known, plan)

    def _shards(self, centre: dict[str, float], plan: VpmPlan) -> dict[int, str]:
        """Return the key of each shard, by its first atom."""
        name = digest(centre, plan.tree, plan.rank, plan.weights)
        size = _compressed_atoms(plan.rank, len(plan.weights)) if plan.rank else self._shard_atoms
        return {start: f"dictionary-{name}-{start}-{size}" for start in range(0, self.atoms, size)}

    def steps(self, plan: VpmPlan) -> list[Step]:
        return [
            Step(key, self.make_compressed_shard, (centre, start, plan.weights, plan.rank))
            if plan.rank
            else Step(key, self.make_shard, (centre, start, plan.weights, plan.tree))
            for centre in plan.centres
            for start, key in self._shards(centre, plan).items()
        ]

    def _values(self, atoms: Array) -> tuple[Arrays, Array]:
        """Return the parameters of some atoms, and their places along each axis."""
        places = np.array(np.unravel_index(atoms, tuple(self.points.values())))
        priors = zip(self.problem.free.items(), places, strict=True)
        return {name: prior.on_grid(place, self.points[name]) for (name, prior), place in priors}, places

    def _weighted_signals(self, centre: dict[str, float], weights: list[float], atoms: Array) -> Array:
        """Return the atoms' weighted signals, (volumes, count)."""
        signal = self.problem.signal(self._values(atoms)[0] | centre)
        if min(weights) < 1:
            signal *= np.array(weights)[:, None]
        if not np.isfinite(signal).all():
            raise InputError("the model gives NaN or infinite signals inside its priors; narrow [model.priors]")
        return signal

    def unit_atoms(self, centre: dict[str, float], weights: list[float], atoms: Array) -> Array:
        return _unit_columns(self._weighted_signals(centre, weights, atoms))

    def _blocks(self, centre: dict[str, float], weights: list[float], start: int, count: int) -> Iterator[Array]:
        stop = min(start + count, self.atoms)
        size = min(16384, 1 + 2**20 // len(weights))
        for first in range(start, stop, size):
            yield self._weighted_signals(centre, weights, np.arange(first, min(first + size, stop)))

    def _sample_atoms(self, centre: dict[str, float], weights: list[float]) -> Array:
        """Draw some atoms. Many lie at the ends of the ranges, where the signals are most unlike the rest."""
        counts = np.array(list(self.points.values()))
        places = np.random.default_rng(0).uniform(-0.1, 1.1, (compressed.SAMPLE, len(counts))).clip(0, 1) * (counts - 1)
        return self.unit_atoms(
            centre, weights, np.ravel_multi_index(tuple(places.round().astype(int).T), tuple(counts))
        )

    def make_shard(self, centre: dict[str, float], start: int, weights: list[float], with_tree: bool) -> Arrays:
        atoms = np.hstack(list(map(_unit_columns, self._blocks(centre, weights, start, self._shard_atoms))))
        return {"atoms": atoms} | (tree.build(atoms) if with_tree else {})

    def make_compressed_shard(self, centre: dict[str, float], start: int, weights: list[float], rank: int) -> Arrays:
        basis = compressed.directions(self._sample_atoms(centre, weights), rank)
        count = min(_compressed_atoms(rank, len(weights)), self.atoms - start)
        return compressed.make_shard(self._blocks(centre, weights, start, count), count, basis)

    def best_atoms(
        self, signals: Array, used: Array, centre: dict[str, float], plan: VpmPlan, prepared: Prepared
    ) -> Array:
        """Return the best atoms for weighted signals of unit length."""
        shards: Iterable[tuple[int, Arrays]] = (
            (start, prepared(key)) for start, key in self._shards(centre, plan).items()
        )
        if plan.rank and used.all():
            return compressed.search(shards, signals, functools.partial(self.unit_atoms, centre, plan.weights))
        if plan.rank:
            shards = (
                (start + first, part)
                for start, shard in shards
                for first, part in compressed.restored(shard, self._shard_atoms)
            )
        best = np.zeros(len(signals), np.int64)
        scores = np.full(len(signals), -np.inf)
        for start, shard in shards:
            found = search_shard(_only(shard, used), signals, scores)
            best[found >= 0] = start + found[found >= 0]
        return best

    def can_fit(self, used: Array) -> bool:
        return has_volumes_for_unknowns(self, used)

    def fit(self, batch: Batch, plan: VpmPlan, prepared: Prepared) -> Arrays:
        weights = np.array(plan.weights) * batch.used
        best = np.zeros(len(batch), np.int64)
        prepared = functools.lru_cache(1)(prepared)
        for centre, voxels in clustering.members(self.problem.model, batch, plan):
            signals = batch.signals if len(voxels) == len(batch) else batch.signals[voxels]
            best[voxels] = self.best_atoms(unit_rows(signals, weights), batch.used, centre, plan, prepared)
        values, places = self._values(best)
        if plan.rank and batch.used.all() and not batch.known:
            shards = ((start, prepared(key)) for start, key in reversed(self._shards({}, plan).items()))
            m0, rmse = compressed.m0_and_misfit(shards, best, batch.signals, weights)
        else:  # with each voxel's own known values, rather than its cluster's
            shape = self.problem.signal(values | batch.known).T
            m0 = best_m0(shape * weights, batch.signals * weights)
            rmse = batch.misfit(shape * m0[:, None])
        last = np.array(list(self.points.values()))[:, None] - 1
        bounds = mark_bounds((places == 0) & (last > 0), (places == last) & (last > 0))
        return values | bounds | {"m0": m0, "rmse": rmse}
