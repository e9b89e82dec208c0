"""Spatially regularised likelihood, started from the voxel-wise fit."""

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Positive
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import CouplesVoxels
from hpcqmri.estimators.lsq.estimator import Lsq, SearchOptions
from hpcqmri.estimators.lsq.smoothing import descend, find_neighbours
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.fisher import standard_deviations

DEFAULT_STRENGTH = 5.0


class RegularizedOptions(SearchOptions):
    """The keys of [estimator] for the regularised fit."""

    strength: Positive = 1.0  # a multiple of the default, which follows from the noise


class RegularizedPlan(Plan):
    """The units in which the penalty measures the differences between neighbours."""

    units: list[float]  # the typical uncertainty of each parameter's position in its range, and last of m0


class Regularized(Lsq[RegularizedPlan], CouplesVoxels):
    """Least squares with a penalty on the differences between neighbouring voxels, which spares edges."""

    plan_type = RegularizedPlan
    Options = RegularizedOptions
    traits = Traits(
        algorithm="penalised likelihood with an edge-preserving roughness penalty",
        fits_signed=False,  # its penalty holds m0 above zero
        halo=10,
    )
    gives_uncertainty = False  # the voxel-wise Fisher information doesn't describe a smoothed estimate

    def voxelwise(self) -> Lsq[Plan]:
        return Lsq(self.problem, self.options)

    @property
    def seconds_per_voxel(self) -> float:
        return 5 * super().seconds_per_voxel

    def plan(self, sample: Batch, known: Arrays) -> RegularizedPlan:
        """Weigh the penalty.

        The penalty measures each parameter in its typical uncertainty, the same for every chunk.
        """
        positions, m0, _ = self.fit_positions(sample)
        values = self.problem.from_unit(positions)
        at = self.problem.fixed | values | sample.known | {"m0": m0}
        *spreads, m0_spread = standard_deviations(self.problem.model, at, [*values, "m0"], sample.noise)
        units = []
        for sd, (name, prior) in zip(spreads, self.problem.free.items(), strict=True):
            sd_of_position = float(np.median(sd / prior.slope(values[name])))
            units.append(min(sd_of_position, 0.1))
        m0_unit = float(min(np.median(m0_spread), 0.3 * np.median(np.abs(m0))))
        return RegularizedPlan(units=[*units, m0_unit])

    def smooth(self, batch: Batch, plan: RegularizedPlan) -> tuple[Array, Array, Array, list[float]]:
        """Return the positions, m0, convergence, and the cost after each iteration."""
        if not batch.shape:
            raise InputError("method 'regularized' needs signals on a grid: give an array (x, y, z, volumes)")
        units = np.array(plan.units)
        noise = batch.noise * batch.noise_shares[:, None]
        data = batch.signals / noise

        def residuals(unknowns: Array) -> Array:
            result = np.empty(data.shape)
            for start in range(0, len(data), 8192):
                rows = slice(start, start + 8192)
                *positions, m0 = (unknowns[rows] * units).T
                values = self.problem.from_unit(np.array(positions)) | batch[rows].known
                result[rows] = (self.problem.signal(values) * m0).T / noise[rows] - data[rows]
            return result

        positions, m0, _ = self.fit_positions(batch)
        bounds = np.array([[0.0] * len(units), [1.0] * len(positions) + [np.inf]]) / units
        start = np.ascontiguousarray(np.vstack([positions, m0]).T / units).clip(*bounds)
        neighbours = find_neighbours(batch.index, batch.shape)
        strength = DEFAULT_STRENGTH * self.options.strength
        unknowns, settled, costs = descend(residuals, start, bounds, neighbours, strength)
        positions = (unknowns / bounds[1]).T[:-1]
        m0 = unknowns[:, -1] * units[-1]
        return positions, m0, settled, costs

    def fit(self, batch: Batch, plan: RegularizedPlan, prepared: Prepared) -> Arrays:
        positions, m0, settled, _ = self.smooth(batch, plan)
        return self.describe_fit(batch, positions, m0, settled)
