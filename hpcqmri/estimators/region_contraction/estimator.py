"""mcDESPOT's estimator, for any model. It is faithful to the paper, and so is the problem: ill-posed."""

import itertools
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.compiled.lanes import aligned_zeros
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.schema import Positive, Seed, Table
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch, SampleFit, row_sums
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.moments import despot1, flip_series
from hpcqmri.estimators.region_contraction.kernels import HIGH, LOW, add_costs, contract, draw, table_width
from hpcqmri.estimators.results import mark_bounds
from hpcqmri.estimators.solvability import has_volumes_for_unknowns
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.sequences.base import Family, Scan

LONGEST_T1 = 5.0  # s: the upper bound from DESPOT1 is infinite once myelin water alone could explain the recovery
NEAR_BOUND = 0.01  # of the range; random samples never land on a bound itself


class SrcOptions(Table):
    samples: Annotated[int, Field(ge=32, le=10**6)] = 5000
    keep: Annotated[int, Field(ge=2, le=10_000)] = 50
    rounds: Annotated[int, Field(ge=1, le=1000)] = 7
    seed: Seed = 0
    t1_ie_factors: tuple[Positive, Positive] = (0.9, 1.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.keep >= self.samples:
            raise ValueError(f"keep = {self.keep} must be below samples = {self.samples}")
        if not self.t1_ie_factors[0] <= 1 <= self.t1_ie_factors[1]:
            raise ValueError("t1_ie_factors widen the range of t1_ie: give one of at most 1, then one of at least 1")
        return self


class Src(Estimator[Plan], FitsSamples):
    Options = SrcOptions
    options: SrcOptions
    traits = Traits(
        algorithm="stochastic region contraction",
        reference=(
            "Deoni SCL, Kolind SH. Investigating the stability of mcDESPOT myelin water fraction values derived"
            " using a stochastic region contraction approach. Magn Reson Med 2015;73:161-169"
        ),
        leans_on_ranges=True,
    )

    def check(self) -> None:
        super().check()

    def can_fit(self, used: Array) -> bool:
        spoiled_are_whole = used[self.scale_groups[0]].all() or "t1_ie" not in self.problem.free  # they bound its range
        return (
            spoiled_are_whole
            and all(used[group].any() for group in self.scale_groups)
            and has_volumes_for_unknowns(self.problem, self.scale_groups, used)
        )

    def fit_sample(self, sample: Batch) -> SampleFit | None:
        if not self.can_fit(sample.used):
            return None
        maps = self._search(sample)
        unknowns = np.full(len(sample), len(self.problem.free) + len(self.scale_groups))
        return SampleFit(self._fitted(sample, maps), unknowns, maps)

    @property
    def seconds_per_voxel(self) -> float:
        return 5e-9 * self.options.samples * self.options.rounds * self.problem.model.volumes

    @property
    def working_bytes(self) -> int:
        return super().working_bytes + 8 * self.options.samples * (self.problem.model.volumes + 20)

    @property
    def scale_groups(self) -> list[list[int]]:
        """The volumes of each sequence, which is normalised by its own mean. Spoiled ones come first, and give m0."""
        model = self.problem.model
        groups: dict[type[Scan], list[int]] = {}
        for scan, first in zip(model.scans, model.first_volumes, strict=False):
            groups.setdefault(type(scan), []).extend(range(first, first + scan.volumes))
        kinds = sorted(groups, key=lambda kind: kind.family is not Family.GRADIENT_ECHO)
        return [groups[kind] for kind in kinds] or [list(range(model.volumes))]

    def _limits(self, batch: Batch) -> Array:
        """Return the search's bounds, (n, 2, parameters).

        Unless it has a prior, `t1_ie` takes its range from each voxel's DESPOT1.
        """
        free = self.problem.free
        fixed = self.problem.fixed
        limits = np.tile(np.transpose([(prior.low, prior.high) for prior in free.values()]), (len(batch), 1, 1))
        if "t1_ie" in free and "t1_ie" not in self.problem.stated and flip_series(self.problem.model):
            given = fixed | batch.known
            t1 = np.nan_to_num(despot1(self.problem.model, batch.signals, given.get("b1", 1.0)), nan=1.0).clip(
                0.05, LONGEST_T1
            )
            most_myelin = np.minimum(free["mwf"].high if "mwf" in free else given["mwf"], 0.95)
            fastest_myelin = free["t1_myelin"].low if "t1_myelin" in free else given["t1_myelin"]
            rate = (1 / t1 - most_myelin / fastest_myelin) / (1 - most_myelin)
            lower, upper = self.options.t1_ie_factors
            highest = np.maximum(1 / np.maximum(rate, 1 / LONGEST_T1), 1.01 * t1)
            limits[:, :, list(free).index("t1_ie")] = np.transpose([lower * t1, upper * highest])
        return limits

    def _constraints(self) -> tuple[Array, Array]:
        """Return the pairs of rows that must be in rising order, and the rows whose sum is limited."""
        names = list(self.problem.model.parameters)
        tissue = self.problem.model.tissue
        chains = tissue.rising if tissue else ()
        fractions = tissue.fractions if tissue else ()
        pairs = [pair for chain in chains for pair in itertools.pairwise(chain) if set(pair) & set(self.problem.free)]
        orderings = np.array([[names.index(name) for name in pair] for pair in pairs], np.int64).reshape(-1, 2)
        return orderings, np.array([names.index(name) for name in fractions], np.int64)

    def _groups(self, batch: Batch) -> list[list[int]]:
        return [[volume for volume in group if batch.used[volume]] for group in self.scale_groups]

    def fit(self, batch: Batch, plan: Plan, prepared: Prepared) -> Arrays:
        return self._search(batch)

    def _search(self, batch: Batch) -> Arrays:
        model = self.problem.model
        options = self.options
        groups = self._groups(batch)
        names = list(model.parameters)
        rows = np.array([names.index(name) for name in self.problem.free])
        table, signals = (aligned_zeros((count, table_width(options.samples))) for count in (len(names), model.volumes))
        costs = aligned_zeros(table.shape[1:])
        (orderings, pooled) = self._constraints()
        limits = self._limits(batch)
        volumes = np.concatenate(groups)
        ends = np.cumsum([len(group) for group in groups])
        measured = np.hstack([batch.signals[:, group] / _means(batch.signals[:, group]) for group in groups]).copy("C")
        for name, value in self.problem.fixed.items():
            table[names.index(name)] = value
        best = np.full((len(batch), len(rows) + 1), np.inf)
        for voxel in range(len(batch)):
            for name, values in batch.known.items():
                table[names.index(name)] = values[voxel]
            region = np.vstack([limits[voxel], np.zeros((2, len(rows)))])
            for round_number in range(options.rounds):
                draw(table, rows, region, orderings, pooled, options.seed, int(batch.index[voxel]), round_number, costs)
                model.evaluate(table, signals)
                add_costs(signals, volumes, ends, measured[voxel], costs)
                if contract(table, rows, costs[: options.samples], options.keep, limits[voxel], region, best[voxel]):
                    break
        solved = np.isfinite(best[:, -1])
        best[~solved] = np.nan
        maps = dict(zip(self.problem.free, best.T, strict=False))
        shape = self.problem.signal(maps | batch.known).T
        maps["m0"] = (_means(batch.signals[:, groups[0]]) / _means(shape[:, groups[0]]))[:, 0]
        maps["rmse"] = batch.misfit(self._fitted(batch, maps))
        places = ((best[:, :-1] - limits[:, LOW]) / (limits[:, HIGH] - limits[:, LOW])).T
        status = np.where(solved, Status.FITTED, Status.NOT_CONVERGED)
        return maps | mark_bounds(places < NEAR_BOUND, places > 1 - NEAR_BOUND, status)

    def predict(self, batch: Batch, maps: Arrays, plan: Plan, prepared: Prepared) -> Array:
        return self._fitted(batch, maps)

    def _fitted(self, batch: Batch, maps: Arrays) -> Array:
        values = {name: maps[name] for name in self.problem.free} | batch.known
        fitted = (self.problem.signal(values) * maps["m0"]).T
        for group in self._groups(batch):
            fitted[:, group] *= _means(batch.signals[:, group]) / _means(fitted[:, group])
        return fitted


def _means(signals: Array) -> Array:
    means = row_sums(signals)[:, None] / signals.shape[1]
    return np.where(means == 0, np.nan, means)
