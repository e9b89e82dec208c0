"""The variable projection method (Nataraj 2018, 2.2.2): the atom that fits best once m0 is solved linearly."""

import copy
import functools
import math
import time
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import AnyCase, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators import clustering
from hpcqmri.estimators.base import Estimator, PreparingCost
from hpcqmri.estimators.batch import Batch, best_m0, noise_weights
from hpcqmri.estimators.capabilities import ChoosesSettings, Found, GroupsVoxels, SearchesInTiles, TileCosts
from hpcqmri.estimators.solvability import has_volumes_for_unknowns
from hpcqmri.estimators.traits import Traits
from hpcqmri.estimators.vpm import compressed, deep_tree, tree
from hpcqmri.estimators.vpm.grid import AtomGrid, Dictionary
from hpcqmri.estimators.vpm.shards import as_seen_by, search_shard, unit_columns, unit_rows

DEFAULT_ATOMS = 250_000
MOST_ATOMS = 10**9  # in one dictionary
MOST_BYTES = 10**12  # in all the dictionaries that are stored for a subject
SHARD_BYTES = 32_000_000
COMPRESSED_SHARD_BYTES = 160_000_000
DEEP_SHARD_BYTES = 256_000_000
DEEP_UNKNOWNS = 4  # with fewer, a voxel opens too few nodes to make up for simulating its atom again
_CHEAP_ATOM = 2e-6  # s; a model this quick is simulated again where a slower one's atoms are stored
_TILE_STEP = 4096  # atoms
TREE_VOXELS, TREE_ATOMS = 2000, 1000  # with fewer of either for each dictionary, building a tree doesn't pay


class VpmOptions(Table):
    """How the dictionary is searched, and the most dictionaries among which the known maps divide the voxels."""

    search: Annotated[Literal["auto", "exhaustive", "tree"], AnyCase] = "auto"
    clusters: Annotated[int, Field(ge=1, le=4096)] | None = None


class VpmPlan(clustering.Clusters):
    """A subject's dictionaries, one for each centre, and how they are stored and searched."""

    tree: bool  # else all atoms are scored
    deep: bool = False  # the tree is that of `deep_tree`
    stored: bool = True  # else every search simulates the atoms that it needs
    rank: int | None = None  # of the compressed atoms
    weights: list[float]  # of the volumes


def _compressed_atoms(rank: int, volumes: int) -> int:
    """Return the number of atoms in a compressed shard."""
    return COMPRESSED_SHARD_BYTES // (8 * rank + 2 * volumes)


class Vpm(Estimator[VpmPlan], GroupsVoxels[VpmPlan], SearchesInTiles[VpmPlan], ChoosesSettings[VpmPlan]):
    """Finds the point of a grid whose signal, an atom, has the largest normalised inner product with the voxel's."""

    plan_type = VpmPlan
    Options = VpmOptions
    options: VpmOptions
    traits = Traits(
        algorithm="dictionary search with the variable projection method",
    )
    _found: tuple[Array, Array] | None = None  # sorted voxels, and the atoms that tiles have found for them

    def check(self) -> None:
        super().check()
        self.problem.require_room_for_pools()
        if self.atoms > MOST_ATOMS:
            raise InputError(
                f"the grid has {self.atoms:.3g} atoms ({self.grid}), over the limit of {MOST_ATOMS:.0e}. "
                "Lower `points` in [model.priors], fix some parameters, or use method 'perk' or 'lsq'"
            )

    @functools.cached_property
    def grid(self) -> AtomGrid:
        """The parameters of the atoms, which all its dictionaries share."""
        return AtomGrid.of(self.problem, DEFAULT_ATOMS)

    @property
    def atoms(self) -> int:
        """The number of atoms in one dictionary."""
        return self.grid.atoms

    @property
    def _shard_atoms(self) -> int:
        return max(SHARD_BYTES // (8 * self.problem.model.volumes), 1)

    @property
    def _suits_deep_tree(self) -> bool:
        is_short = self.problem.model.volumes < compressed.SHORTEST
        return is_short and len(self.grid.points) >= DEEP_UNKNOWNS and self.options.search != "exhaustive"

    @property
    def _deep_shard_atoms(self) -> int:
        shards = math.ceil(self.atoms * deep_tree.atom_bytes(self.problem.model.volumes) / DEEP_SHARD_BYTES)
        return math.ceil(self.atoms / shards)

    @property
    def _scoring_seconds(self) -> float:
        """For one atom and one voxel, in an exhaustive search."""
        return 1.5e-11 * self.problem.model.volumes

    @property
    def _simulating_seconds(self) -> float:
        """For one atom, with its parameters and its norm."""
        return self.problem.model.seconds + 1e-8 * (self.problem.model.volumes + len(self.grid.points))

    @property
    def seconds_per_voxel(self) -> float:
        volumes = self.problem.model.volumes
        if self.options.search == "exhaustive":
            searching = self.atoms * self._scoring_seconds
        elif self._suits_deep_tree:
            searching = self.atoms * 2e-13 * volumes
        else:
            searching = self.atoms * 2e-12 * min(volumes, compressed.SHORTEST)
        return 1e-6 + self.problem.model.seconds + searching

    def preparing_cost(self, plan: VpmPlan | None) -> PreparingCost:
        dictionaries = len(plan.centres) if plan else 1
        atom_seconds = self._simulating_seconds
        if plan and plan.tree:
            atom_seconds += 4e-7
        total = dictionaries * self.atoms * atom_seconds
        if not self.problem.model.scans:  # the time of a user's function is only a guess
            return PreparingCost(total)
        return PreparingCost(total, min(self.atoms, self._shard_atoms) * self.problem.model.seconds / 4)

    @property
    def working_bytes(self) -> int:
        volumes = self.problem.model.volumes
        shard = 5 * 8 * volumes * min(self.atoms, self._shard_atoms)
        if volumes >= compressed.SHORTEST:
            shard = max(shard, 3 * min(COMPRESSED_SHARD_BYTES, self.atoms * (8 * compressed.SHORTEST + 2 * volumes)))
        if self._suits_deep_tree:
            shard += self._deep_shard_atoms * deep_tree.atom_bytes(volumes)
        return super().working_bytes + shard

    def _is_cheap_to_simulate(self, centre: dict[str, float], weights: list[float]) -> bool:
        """A user's function is timed. That decides only how the same atoms are found."""
        if self.problem.model.scans:
            return self.problem.model.seconds <= _CHEAP_ATOM
        atoms = np.linspace(0, self.atoms - 1, 1000).astype(int)
        started = time.thread_time()
        Dictionary(self.grid, centre, weights).signals(atoms)
        return time.thread_time() - started <= _CHEAP_ATOM * len(atoms)

    def plan(self, sample: Batch, known: Arrays) -> VpmPlan:
        clusters = clustering.cluster(self.problem.model, sample, known, self.options.clusters)
        centres = clusters.centres
        voxels = sample.population / len(centres)  # for each dictionary
        pays = voxels >= TREE_VOXELS and self.atoms >= TREE_ATOMS
        use_tree = self.options.search == "tree" or (self.options.search == "auto" and pays)
        weights = noise_weights(sample)
        plan = VpmPlan(centres=centres, lattice=clusters.lattice, tree=use_tree, weights=weights)
        is_long = self.problem.model.volumes >= compressed.SHORTEST
        if is_long and self.options.search != "exhaustive" and self.atoms >= TREE_ATOMS:
            some_atoms = Dictionary(self.grid, centres[0], weights).sample()
            plan = plan.replace(rank=compressed.choose_rank(some_atoms))
        if use_tree and self._suits_deep_tree:
            plan = plan.replace(deep=self._is_cheap_to_simulate(centres[0], weights))
        if self.tile_costs(plan):
            searching = voxels * self._scoring_seconds
            is_amortised = bool(self.problem.model.scans) and searching > 4 * self._simulating_seconds
            plan = plan.replace(stored=not (is_amortised or self._is_cheap_to_simulate(centres[0], weights)))
        size = 8 * self.atoms * self.problem.model.volumes * len(centres)
        if plan.stored and size > MOST_BYTES:
            raise InputError(
                f"{len(centres)} dictionaries would take {size / 1e12:.1f} TB; lower `clusters` or `points`"
            )
        return plan

    def warnings(self, sample: Batch, plan: VpmPlan) -> list[str]:
        warnings = super().warnings(sample, plan)
        if not plan.lattice and not self.options.clusters:
            warnings.append(
                f"The known maps vary too much for the fine lattice, so they were rounded to {len(plan.centres)} "
                "clusters. Raise `clusters`, or use method 'lsq', which takes each voxel's own values."
            )
        return warnings

    def choices(self, plan: VpmPlan, prepared: Prepared) -> list[str]:
        if plan.rank:
            search = f"a search of atoms compressed to {plan.rank} directions"
        elif plan.tree:
            search = "a tree"
        else:
            search = "an exhaustive search"
        count = len(plan.centres)
        dictionaries = "1 dictionary" if count == 1 else f"{count:,} dictionaries"
        return [f"VPM's grid has {self.atoms:,} atoms ({self.grid}).", f"VPM used {dictionaries}, with {search}."]

    @property
    def regroups(self) -> bool:
        return bool(self.problem.known)

    def groups(self, known: Arrays, plan: VpmPlan) -> Array:
        return clustering.nearest_centre(self.problem.model, known, plan)

    def _shard_size(self, plan: VpmPlan) -> int:
        if plan.rank:
            return _compressed_atoms(plan.rank, len(plan.weights))
        if plan.deep:
            return self._deep_shard_atoms
        return self._shard_atoms

    def _shards(self, centre: dict[str, float], plan: VpmPlan, atoms: range | None = None) -> dict[int, str]:
        """Return the key of each stored shard, or of those of a range of `atoms`, by its first atom."""
        if not plan.stored:
            return {}
        name = digest(centre, plan.tree, plan.deep, plan.rank, plan.weights)
        size = self._shard_size(plan)
        starts = (atoms or range(self.atoms))[::size]
        return {start: f"dictionary-{name}-{start}-{size}" for start in starts}

    def steps(self, plan: VpmPlan) -> list[Step]:
        steps = []
        for centre in plan.centres:
            for start, key in self._shards(centre, plan).items():
                if plan.rank:
                    steps.append(Step(key, self.make_compressed_shard, (centre, start, plan.weights, plan.rank)))
                elif plan.deep:
                    steps.append(Step(key, self.make_deep_shard, (centre, start, plan.weights)))
                else:
                    steps.append(Step(key, self.make_shard, (centre, start, plan.weights, plan.tree)))
        return steps

    def tile_costs(self, plan: VpmPlan) -> TileCosts | None:
        if plan.tree or plan.rank or self.atoms <= self._shard_atoms:
            return None
        if plan.stored:
            reading = 2e-8 * self.problem.model.volumes
            return TileCosts(self.atoms, self._shard_atoms, reading, self._scoring_seconds, len(plan.centres))
        return TileCosts(self.atoms, _TILE_STEP, self._simulating_seconds, self._scoring_seconds, len(plan.centres))

    def steps_of_range(self, plan: VpmPlan, atoms: range) -> list[str]:
        keys: list[str] = []
        for centre in plan.centres:
            keys += self._shards(centre, plan, atoms).values()
        return keys

    def with_found(self, index: Array, atoms: Array) -> Self:
        estimator = copy.copy(self)
        order = np.argsort(index)
        estimator._found = index[order], atoms[order]
        return estimator

    def unit_atoms(self, centre: dict[str, float], weights: list[float], atoms: Array) -> Array:
        """Return the weighted signals (volumes, count) of the atoms with these numbers, each of length 1."""
        return unit_columns(Dictionary(self.grid, centre, weights).signals(atoms))

    def make_shard(
        self, centre: dict[str, float], start: int, weights: list[float], with_tree: bool, count: int | None = None
    ) -> Arrays:
        """Simulate the unit atoms from `start` on, at one cluster's known values: a whole shard's, or `count`."""
        blocks = Dictionary(self.grid, centre, weights).blocks(start, count or self._shard_atoms)
        shard = {"atoms": np.hstack([unit_columns(block) for block in blocks])}
        if with_tree:
            shard |= tree.build(shard["atoms"])
        return shard

    def make_deep_shard(self, centre: dict[str, float], start: int, weights: list[float]) -> Arrays:
        """Simulate the atoms from `start` on, at one cluster's known values, and build their float32 tree."""
        count = min(self._deep_shard_atoms, self.atoms - start)
        dictionary = Dictionary(self.grid, centre, weights)
        blocks = map(unit_columns, dictionary.blocks(start, count))
        return deep_tree.make_shard(blocks, count, dictionary.sample())

    def make_compressed_shard(self, centre: dict[str, float], start: int, weights: list[float], rank: int) -> Arrays:
        """Simulate the atoms from `start` on, and keep them along `rank` directions, with the rest in 16 bits."""
        dictionary = Dictionary(self.grid, centre, weights)
        basis = compressed.directions(dictionary.sample(), rank)
        count = min(_compressed_atoms(rank, len(weights)), self.atoms - start)
        return compressed.make_shard(dictionary.blocks(start, count), count, basis)

    def _plain_shards(
        self, centre: dict[str, float], plan: VpmPlan, prepared: Prepared, atoms: range
    ) -> Iterator[tuple[int, Arrays]]:
        """Yield shards that hold their atoms whole, each with its first atom."""
        if plan.deep or not plan.stored:
            for start in atoms[:: self._shard_atoms]:
                count = min(self._shard_atoms, atoms.stop - start)
                yield start, self.make_shard(centre, start, plan.weights, False, count)
            return
        for start, key in self._shards(centre, plan, atoms).items():
            if plan.rank:
                for first, plain in compressed.restored(prepared(key), self._shard_atoms):
                    yield start + first, plain
            else:
                yield start, prepared(key)

    def _search_deep_tree(self, signals: Array, centre: dict[str, float], plan: VpmPlan, prepared: Prepared) -> Found:
        best = Found.nothing(len(signals))
        for start, key in self._shards(centre, plan).items():

            def unit_atoms(atoms: Array, start: int = start) -> Array:
                return self.unit_atoms(centre, plan.weights, start + atoms)

            winners = np.full(len(signals), -1)
            deep_tree.search(prepared(key), signals, best.scores, winners, unit_atoms)
            improved = winners >= 0
            best.atoms[improved] = start + winners[improved]
        return best

    def _search_plainly(
        self, signals: Array, used: Array, centre: dict[str, float], plan: VpmPlan, prepared: Prepared, atoms: range
    ) -> Found:
        best = Found.nothing(len(signals))
        for start, shard in self._plain_shards(centre, plan, prepared, atoms):
            winners = search_shard(as_seen_by(shard, used), signals, best.scores)
            improved = winners >= 0
            best.atoms[improved] = start + winners[improved]
        return best

    def best_atoms(
        self, signals: Array, used: Array, centre: dict[str, float], plan: VpmPlan, prepared: Prepared
    ) -> Array:
        """Return the best atoms for weighted signals of unit length."""
        if plan.rank and used.all():
            shards = ((start, prepared(key)) for start, key in self._shards(centre, plan).items())
            return compressed.search(shards, signals, functools.partial(self.unit_atoms, centre, plan.weights))
        if plan.deep and used.all():
            return self._search_deep_tree(signals, centre, plan, prepared).atoms
        return self._search_plainly(signals, used, centre, plan, prepared, range(self.atoms)).atoms

    def _by_dictionary(self, batch: Batch, plan: VpmPlan) -> Iterator[tuple[dict[str, float], Array, Array]]:
        """Yield each centre that the batch uses, its voxels' places, and their weighted signals of unit length."""
        weights = np.array(plan.weights) * batch.used
        for centre, voxels in clustering.members(self.problem.model, batch, plan):
            signals = batch.signals
            if len(voxels) < len(batch):  # else a copy is spared
                signals = signals[voxels]
            yield centre, voxels, unit_rows(signals, weights)

    def search_range(self, batch: Batch, plan: VpmPlan, prepared: Prepared, atoms: range) -> Found:
        best = Found.nothing(len(batch))
        for centre, voxels, signals in self._by_dictionary(batch, plan):
            found = self._search_plainly(signals, batch.used, centre, plan, prepared, atoms)
            best.scores[voxels] = found.scores
            best.atoms[voxels] = found.atoms
        return best

    def _best_of_batch(self, batch: Batch, plan: VpmPlan, prepared: Prepared) -> Array:
        if self._found:
            index, atoms = self._found
            return atoms[index.searchsorted(batch.index)]
        best = np.zeros(len(batch), np.int64)
        for centre, voxels, signals in self._by_dictionary(batch, plan):
            best[voxels] = self.best_atoms(signals, batch.used, centre, plan, prepared)
        return best

    def can_fit(self, used: Array) -> bool:
        return has_volumes_for_unknowns(self.problem, self.scale_groups, used)

    def fit(self, batch: Batch, plan: VpmPlan, prepared: Prepared) -> Arrays:
        weights = np.array(plan.weights) * batch.used
        prepared = functools.lru_cache(1)(prepared)
        best = self._best_of_batch(batch, plan, prepared)
        places = self.grid.places(best)
        values = self.grid.values(places)
        if plan.rank and batch.used.all() and not batch.known:
            shards = ((start, prepared(key)) for start, key in reversed(self._shards({}, plan).items()))
            m0, rmse = compressed.m0_and_misfit(shards, best, batch.signals, weights)
        else:  # with each voxel's own known values, rather than its cluster's
            shape = self.problem.signal(values | batch.known).T
            m0 = best_m0(shape * weights, batch.signals * weights)
            rmse = batch.misfit(shape * m0[:, None])
        return values | self.grid.bounds(places) | {"m0": m0, "rmse": rmse}
