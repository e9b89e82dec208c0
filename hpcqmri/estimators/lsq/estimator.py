"""Bounded least squares in each voxel, started from the best points of a coarse search."""

import functools
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.schema import AnyCase, Table
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator, OwnPlan
from hpcqmri.estimators.batch import Batch, SampleFit, in_blocks, row_sums
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.lsq.levenberg import minimise
from hpcqmri.estimators.moments import despot1, flip_series
from hpcqmri.estimators.results import mark_bounds
from hpcqmri.estimators.solvability import has_volumes_for_unknowns
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.fisher import standard_deviations
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.spoiling_table import tabulated

BLOCK_VALUES = 500_000  # signal values evaluated at once
_HELD_VALUES = 2_000_000  # the state of the fits that are queued at once
_MOST_ROUNDS = 200
_TIE = 1e-10  # of the signal's energy
_USUAL = 0.8  # of the default range of `inversion`: 0.94
_SETTLED = 2e-5  # of a parameter's range


def _sobol(dimensions: int, exponent: int) -> Array:
    """Return Sobol points, (dimensions, 2 ** exponent).

    The first two are made here, as scipy.stats takes long to import.
    """
    if dimensions > 2:
        return scipy.stats.qmc.Sobol(dimensions, scramble=False).random_base2(exponent).T
    points = np.zeros((2, 1), int)
    direction = 1 << (exponent - 1)
    for bit in range(exponent):
        points = np.hstack([points, points[:, ::-1] ^ np.array([[1 << (exponent - 1 - bit)], [direction]])])
        direction ^= direction >> 1
    return points[:dimensions] / 2**exponent


class SearchOptions(Table):
    """The number of starting points for each voxel. By default it follows from the problem."""

    starts: Annotated[int, Field(ge=1, le=1000)] | None = None


class LsqOptions(SearchOptions):
    """The keys of [estimator] for least squares."""

    likelihood: Annotated[Literal["gaussian", "rician"], AnyCase] = "gaussian"


class Lsq(Estimator[OwnPlan], FitsSamples):
    """Minimises Σ ((signal - m0 × model) / noise)² in each voxel, with each parameter inside its prior's range."""

    Options: ClassVar[type[Table]] = LsqOptions
    traits = Traits(
        algorithm="bounded least squares by Levenberg-Marquardt with variable projection",
        fits_signed=True,
        fits_any_scale=True,
    )
    gives_uncertainty = True

    def __init__(self, problem: Problem, options: LsqOptions) -> None:
        widest = {}
        for name in problem.free:
            prior = problem.model.parameters[name].widest
            if prior and name not in problem.stated:
                widest[name] = prior
        self._widened = [name for name in widest if name == "inversion"]  # whose wide range holds false solutions
        super().__init__(tabulated(replace(problem, free=problem.free | widest)), options)

    def check(self) -> None:
        super().check()
        self.problem.require_room_for_pools()

    @property
    def needs_noise(self) -> bool:
        return getattr(self.options, "likelihood", None) == "rician" and not self.problem.model.signed

    @property
    def starts(self) -> int:
        """One is enough for T1 and T2 alone, but not for the magnitude of an inversion recovery."""
        if self.options.starts:
            return self.options.starts
        if self.problem.model.may_null:
            return 8
        if self.problem.model.scans and set(self.problem.free) <= {"t1", "t2"}:
            return 1
        return 4

    @functools.cached_property
    def _candidates(self) -> Array:
        """(parameters, count) positions that fill the ranges evenly."""
        exponent = int(np.ceil(np.log2(8 * self.starts)))
        positions = _sobol(len(self.problem.free), exponent) + 0.5 / 2**exponent
        for row, (name, prior) in zip(positions, self.problem.free.items(), strict=True):
            if name in self._widened:  # the search may go anywhere, but starts around the usual values
                row[:] = prior.to_unit(self.problem.model.parameters[name].span.from_unit(3 * row - 1))
        return positions

    @property
    def seconds_per_voxel(self) -> float:
        size = len(self.problem.free) + 1
        searches = self.starts
        if self.needs_noise:  # the Rician likelihood takes about so many more
            searches += 10
        return searches * size * max(1e-7 * self.problem.model.volumes * size, 3 * self.problem.model.seconds)

    def fit(self, batch: Batch, plan: OwnPlan, prepared: Prepared) -> Arrays:
        positions, m0, converged = self.fit_positions(batch)
        if self.needs_noise and batch.noise_left is None:  # denoising has removed the floor already
            self._maximise_rician(batch, positions, m0, converged)
        return self.describe_fit(batch, positions, m0, converged)

    def _maximise_rician(self, batch: Batch, positions: Array, m0: Array, converged: Array) -> None:
        """Maximise the Rician likelihood in place, by expectation and maximisation: least squares on what the data
        would be without their phase.
        """
        active = np.arange(len(batch))
        for _ in range(_MOST_ROUNDS):
            unsettled = batch[active]
            values = self.problem.from_unit(positions[:, active]) | unsettled.known
            fitted = (self.problem.signal(values) * m0[active]).T
            agreement = unsettled.signals * fitted / unsettled.noise**2
            expected = unsettled.signals * scipy.special.i1e(agreement) / scipy.special.i0e(agreement)
            start = np.ascontiguousarray(positions[:, active].T)
            fits = minimise(self.problem, unsettled.known, expected, batch.noise.min() / batch.noise, start)
            positions[:, active] = fits.position.T
            m0[active] = fits.m0
            moved = np.abs(fits.position - start).max(axis=1)
            active = active[moved > _SETTLED]
            if not len(active):
                break
        converged[active] = False

    def can_fit(self, used: Array) -> bool:
        return has_volumes_for_unknowns(self.problem, self.scale_groups, used)

    def fit_sample(self, sample: Batch) -> SampleFit:
        positions, m0, _ = self.fit_positions(sample)
        maps = self.problem.from_unit(positions)
        count = len(self.problem.unknowns)
        unknowns = np.full(len(sample), count)
        if sample.used.sum() > count:  # else a bound only makes it seem that a volume is to spare
            is_inside = (positions > 0) & (positions < 1)
            unknowns -= (~is_inside).sum(axis=0)
        fitted = (self.problem.signal(maps | sample.known) * m0).T
        return SampleFit(fitted, unknowns, maps)

    def fit_positions(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the positions in the ranges (parameters, n), m0, and whether each fit converged."""
        values_per_voxel = self.starts * (len(self.problem.free) + 3) ** 2 + 2 * self.problem.model.volumes
        fits = in_blocks(self._fit_block, batch, max(_HELD_VALUES // values_per_voxel, 64))
        return fits["position"].T, fits["m0"], fits["converged"]

    def _best_candidates(self, batch: Batch) -> Array:
        """Return the best starting positions, (starts × n, parameters)."""
        values_per_voxel = self._candidates.shape[1] * self.problem.model.volumes
        best = in_blocks(self._rank_candidates, batch, max(BLOCK_VALUES // values_per_voxel, 64))["best"]
        return self._candidates.T[best.T.ravel()]

    def _rank_candidates(self, batch: Batch) -> Arrays:
        """Return `best` (n, starts): the numbers of the candidates that fit each voxel best."""
        weights = batch.noise.min() / batch.noise
        count = self._candidates.shape[1]
        values = self.problem.from_unit(self._candidates)
        if batch.known:
            values = {name: np.repeat(row, len(batch)) for name, row in values.items()}
            values |= {name: np.tile(row, count) for name, row in batch.known.items()}
        shapes = self.problem.signal(values).reshape(len(weights), count, -1)
        overlap = energy = np.zeros(1)
        for shape, data, weight in zip(shapes, batch.signals.T, weights**2, strict=True):
            overlap = overlap + shape * (data * weight)
            energy = energy + shape * shape * weight
        if self.problem.model.signed:  # the scanner may have either sign for the relaxed signal
            overlap = np.abs(overlap)
        if self.problem.model.scale:
            closeness = overlap / np.sqrt(energy + 1e-300)
        else:
            closeness = 2 * overlap - energy
        scores = np.nan_to_num(closeness, nan=-np.inf)
        if self.starts == 1:
            best = scores.argmax(axis=0)[None]
        else:
            best = np.argsort(-scores, axis=0, kind="stable")[: self.starts]
        return {"best": best.T}

    def _starting_points(self, batch: Batch) -> Array:
        """Return the starting positions.

        Variable flip angles start from their closed form, where it has a solution in range.
        """
        problem = self.problem
        only_flips = problem.model.single_pool and len(flip_series(problem.model)) == problem.model.volumes
        if not (only_flips and list(problem.free) == ["t1"] and self.starts == 1 and batch.used.all()):
            return self._best_candidates(batch)
        t1 = despot1(problem.model, batch.signals, (problem.fixed | batch.known)["b1"])
        start = problem.free["t1"].to_unit(t1)[:, None]
        in_range = np.abs(start - 0.5) < 0.5
        unsolved = np.flatnonzero(~in_range)
        if len(unsolved):
            start[unsolved] = self._best_candidates(batch[unsolved])
        return start

    def _fit_block(self, batch: Batch) -> Arrays:
        weights = batch.noise.min() / batch.noise
        fits = minimise(self.problem, batch.known, batch.signals, weights, self._starting_points(batch))
        # Of fits that are equally good, as with no volume to spare, the one with the most usual values wins.
        cost = fits.cost
        for name in self._widened:
            values = self.problem.free[name].from_unit(fits.position[:, list(self.problem.free).index(name)])
            distance = np.abs(self.problem.model.parameters[name].span.to_unit(values) - _USUAL).clip(max=10)
            cost = cost + _TIE * distance * row_sums((batch.signals * weights) ** 2)[fits.voxel]
        winner = cost.reshape(self.starts, -1).argmin(axis=0) * len(batch) + np.arange(len(batch))
        converged = ~fits.running[winner] & np.isfinite(fits.cost[winner])
        return {"position": fits.position[winner], "m0": fits.m0[winner], "converged": converged}

    def describe_fit(self, batch: Batch, positions: Array, m0: Array, converged: Array) -> Arrays:
        """Return the maps, with their misfit, Cramér-Rao bounds and status, from what `fit_positions` gives."""
        model = self.problem.model
        names = self.problem.unknowns
        maps = dict(zip(names, (*self.problem.from_unit(positions).values(), m0), strict=False))

        def errors(block: Batch) -> Arrays:
            values = {name: block.known[name] for name in (*names, *self.problem.known)}
            fitted = (self.problem.signal(values) * model.scale_in(values)).T
            rows = {"rmse": block.misfit(fitted)}
            if self.gives_uncertainty:
                spreads = standard_deviations(model, self.problem.fixed | values, names, batch.noise)
                rows |= {f"sd_{name}": spread for name, spread in zip(names, spreads, strict=True)}
            return rows

        # The estimates travel among the known maps, so that they are cut into blocks with them.
        maps |= in_blocks(errors, Batch(batch.signals, batch.known | maps, batch.noise, batch.index), 4096)
        if batch.noise_left is not None:
            maps |= {name: values * batch.noise_left for name, values in maps.items() if name.startswith("sd_")}
        if model.signed and model.scale:
            maps[model.scale.name] = np.abs(m0)
        if self.gives_uncertainty and not batch.used.all():
            undetermined = ~np.isfinite(maps[f"sd_{names[-1]}"])
            maps = {name: np.where(undetermined, np.nan, values) for name, values in maps.items()}
        status = np.where(converged, Status.FITTED, Status.NOT_CONVERGED)
        return maps | mark_bounds(positions <= 0, positions >= 1, status)
