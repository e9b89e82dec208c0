"""What every estimator offers the workflows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Record, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators import solvability
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.estimators.results import ResultNames
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import M0, Quantity
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.base import Timing


class Plan(Record):
    """The few values that an estimator needs to know of one subject."""


OwnPlan = TypeVar("OwnPlan", bound=Plan)


class PreparingCost(NamedTuple):
    """The seconds of one core that an estimator's steps take."""

    total: float = 0.0  # roughly
    longest_step: float = 0.0  # at least, on a fast core. A step can't be divided or resumed


class Estimator(ABC, Generic[OwnPlan]):
    """A method of fitting voxels, for one problem.

    A new one needs `traits`, `seconds_per_voxel` and `fit`. All else has a default that suits a plain fit, and what
    only some methods can do is in `capabilities.py`.
    """

    traits: ClassVar[Traits]
    Options: ClassVar[type[Table]] = Table  # its keys in [estimator]
    plan_type: ClassVar[type[Any]] = Plan
    gives_uncertainty: bool = False  # `fit` returns a row sd_NAME for each estimate
    asked: tuple[str, ...] = ()  # the maps that will be written, if not all

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem = problem
        self.options = options
        if not problem.model.is_scale(M0.name) and not self.traits.fits_any_scale:
            raise InputError(f"this method solves for m0, which tissue '{problem.model.name}' lacks. Use method 'lsq'")
        if any(scan.always_signed for scan in problem.model.scans) and not self.traits.fits_signed:
            raise InputError("this method takes magnitudes, and these scans are signed. Use their preset, or 'lsq'")
        self.check()
        problem.require_plausible_times()
        unknowns = sum(quantity.name in problem.free for quantity in self.quantities)
        if self.traits.averages_over_prior:
            unknowns = 1  # a volume must be left for the tissue, beside the scale
        solvability.require_enough_volumes(problem, self.scale_groups, unknowns)

    # Fitting: a subject is planned, what the plan needs is prepared, and its voxels are fitted in batches.

    @abstractmethod
    def fit(self, batch: Batch, plan: OwnPlan, prepared: Prepared) -> Arrays:
        """Return the results (n,) of a batch, by name. A voxel's never depend on the rest of its batch.

        They are each of `quantities`, in its own unit; `rmse`, the misfit in the images' units; and `status`, which
        `mark_bounds` gives with the flags of the bounds. Derived maps are added afterwards.
        """

    def plan(self, sample: Batch, known: Arrays) -> OwnPlan:
        """Make a subject's plan, from a sample of its usable voxels and from its known maps."""
        return self.plan_type()

    def steps(self, plan: OwnPlan) -> list[Step]:
        """Return the steps that make its prepared state, such as a dictionary.

        Their keys need name only what they take from the plan: the recipe names the cache that holds them.
        """
        return []

    def predict(self, batch: Batch, maps: Arrays, plan: OwnPlan, prepared: Prepared) -> Array:
        """Return the signals (n, volumes) that a batch's results `maps` stand for."""
        values = {name: maps[name] for name in self.problem.free} | batch.known
        return (self.problem.signal(values) * self.problem.model.scale_in(maps)).T

    # What it returns.

    @property
    def quantities(self) -> list[Quantity]:
        """What it estimates: the free parameters, and the model's scale."""
        model = self.problem.model
        quantities: list[Quantity] = [model.parameters[name] for name in self.problem.free]
        if model.scale:
            quantities.append(model.scale)
        return quantities

    @property
    def results(self) -> ResultNames:
        """The names of what it returns, with the derived maps, and without what isn't asked for."""
        estimates = [quantity.name for quantity in self.quantities]
        lines = len(spectrum_axis(self))
        return ResultNames(self.problem.model, self.traits, estimates, self.asked, self.gives_uncertainty, lines)

    def only_for(self, maps: Sequence[str]) -> Self:
        """Return the estimator for a job that writes only these maps. None stands for all."""
        other = copy.copy(self)
        other.asked = tuple(maps)
        return other

    def without_noise(self) -> Self:
        """Return the estimator for images whose noise can't be known."""
        other = copy.copy(self)
        other.gives_uncertainty = False
        return other

    # What it costs.

    @property
    @abstractmethod
    def seconds_per_voxel(self) -> float:
        """The rough cost of a voxel on one core; it only sizes the tasks."""

    @property
    def working_bytes(self) -> int:
        """The memory that a task needs besides its voxels."""
        return 32_000_000

    def preparing_cost(self, plan: OwnPlan | None) -> PreparingCost:
        """Return the cost of its steps; without a plan, the least that any subject's would have."""
        return PreparingCost()

    # What it needs of the scans.

    @classmethod
    def used_volumes(cls, timings: Sequence[Timing]) -> list[int]:
        """Return the places of the volumes that the method uses, in order. Where it can't choose, that is all."""
        return list(range(len(timings)))

    def can_fit(self, used: Array) -> bool:
        """Return whether it can do with the volumes in this mask (volumes,), as when the others are clipped."""
        return False

    @property
    def needs_noise(self) -> bool:
        """Whether its estimates depend on the noise's level, and not only its uncertainty."""
        return False

    @property
    def models_refocusing(self) -> bool:
        """Whether it allows for refocusing pulses other than 180°."""
        return self.traits.takes_refocusing_from_b1

    @property
    def scale_groups(self) -> list[list[int]]:
        """The volumes that it takes to share each intensity scale."""
        return [list(range(self.problem.model.volumes))]

    # What it refuses, and what it warns of.

    def check(self) -> None:
        """Raise `InputError`, before any work, for a problem that it can't solve."""
        if self.problem.model.spectral:
            raise InputError("tissue 'spectrum' is fitted by method 'nnls' only; change one of the two")
        if not self.problem.free:
            raise InputError("nothing is left to estimate: these scans see no free parameter but m0")

    def protocol_warnings(self) -> list[str]:
        """Say why it may give a plausible wrong map of these scans."""
        return solvability.few_volumes_warnings(self.problem)

    def warnings_at(self, field_strength: float) -> list[str]:
        """Say what doesn't hold at this field, in tesla."""
        problem = self.problem
        tissue = problem.model.tissue
        if tissue is None or tissue.pools == 1 or 2.5 <= field_strength <= 3.5:
            return []
        defaults = [name for name in problem.free if name in tissue.parameters and name not in problem.stated]
        return solvability.field_warnings(field_strength, defaults)

    def warnings(self, sample: Batch, plan: OwnPlan) -> list[str]:
        """Say why it may give a plausible wrong map of one subject, from a sample of its voxels."""
        return solvability.mwf_warnings(self.problem, sample, self.scale_groups)


def for_signed_data(estimator: Estimator) -> Estimator:
    """Return the same estimator for a phase-sensitive inversion recovery."""
    model = estimator.problem.model
    assert isinstance(model, ScanModel)
    problem = replace(estimator.problem, model=ScanModel(model.scans, model.tissue, signed=True))
    return type(estimator)(problem, estimator.options).only_for(estimator.asked)
