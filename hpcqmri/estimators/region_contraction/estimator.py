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
    """Each of the `rounds` draws `samples` tissues, and contracts the region around the `keep` that fit best."""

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
    """Searches each voxel by random samples from a shrinking region, with each sequence divided by its mean."""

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

    def can_fit(self, used: Array) -> bool:
        groups = self.scale_groups
        if "t1_ie" in self.problem.free and not used[groups[0]].all():  # the spoiled scans bound its range
            return False
        if not all(used[group].any() for group in groups):
            return False
        return has_volumes_for_unknowns(self.problem, groups, used)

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
        limits = np.tile(np.transpose([(prior.low, prior.high) for prior in free.values()]), (len(batch), 1, 1))
        if "t1_ie" in free and "t1_ie" not in self.problem.stated and flip_series(self.problem.model):
            limits[:, :, list(free).index("t1_ie")] = self._t1_ie_limits(batch)
        return limits

    def _t1_ie_limits(self, batch: Batch) -> Array:
        """Return (n, 2) in seconds: from DESPOT1's T1, to the T1 that gives it beside the most myelin water."""
        free = self.problem.free
        given = self.problem.fixed | batch.known
        t1 = despot1(self.problem.model, batch.signals, given.get("b1", 1.0))
        t1 = np.nan_to_num(t1, nan=1.0).clip(0.05, LONGEST_T1)
        most_myelin = np.minimum(free["mwf"].high if "mwf" in free else given["mwf"], 0.95)
        fastest_myelin = free["t1_myelin"].low if "t1_myelin" in free else given["t1_myelin"]
        rate = (1 / t1 - most_myelin / fastest_myelin) / (1 - most_myelin)
        highest = np.maximum(1 / np.maximum(rate, 1 / LONGEST_T1), 1.01 * t1)
        lower, upper = self.options.t1_ie_factors
        return np.transpose([lower * t1, upper * highest])

    def _constraints(self) -> tuple[Array, Array]:
        """Return the pairs of rows that must be in rising order, and the rows whose sum is limited."""
        names = list(self.problem.model.parameters)
        tissue = self.problem.model.tissue
        orderings = []
        pooled = []
        if tissue:
            pooled = [names.index(name) for name in tissue.fractions]
            for chain in tissue.rising:
                for lower, higher in itertools.pairwise(chain):
                    if lower in self.problem.free or higher in self.problem.free:
                        orderings.append((names.index(lower), names.index(higher)))
        return np.array(orderings, np.int64).reshape(-1, 2), np.array(pooled, np.int64)

    def _groups(self, batch: Batch) -> list[list[int]]:
        """Return the `scale_groups`, without the volumes that the batch leaves out."""
        used = batch.used
        groups = []
        for group in self.scale_groups:
            groups.append([volume for volume in group if used[volume]])
        return groups

    def fit(self, batch: Batch, plan: Plan, prepared: Prepared) -> Arrays:
        return self._search(batch)

    def _best_samples(self, batch: Batch, limits: Array) -> Array:
        """Return (n, parameters + 1): each voxel's best sample, and last its cost, which is infinite if none fits."""
        model = self.problem.model
        options = self.options
        groups = self._groups(batch)
        names = list(model.parameters)
        rows = np.array([names.index(name) for name in self.problem.free])
        width = table_width(options.samples)
        table = aligned_zeros((len(names), width))
        signals = aligned_zeros((model.volumes, width))
        costs = aligned_zeros((width,))
        orderings, pooled = self._constraints()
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
        return best

    def _search(self, batch: Batch) -> Arrays:
        limits = self._limits(batch)
        best = self._best_samples(batch, limits)
        solved = np.isfinite(best[:, -1])
        best[~solved] = np.nan
        maps = dict(zip(self.problem.free, best.T, strict=False))
        shape = self.problem.signal(maps | batch.known).T
        spoiled = self._groups(batch)[0]
        maps["m0"] = (_means(batch.signals[:, spoiled]) / _means(shape[:, spoiled]))[:, 0]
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
    """Return each voxel's mean (n, 1), with NaN for 0, as it is a divisor."""
    means = row_sums(signals)[:, None] / signals.shape[1]
    return np.where(means == 0, np.nan, means)
