"""What every estimator offers the workflows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.core.schema import Record, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.estimators.status import Status
from hpcqmri.physics.fisher import covariance_factor, jacobian
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import M0, DerivedMap, Quantity
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.base import Timing

THESIS = (
    "Nataraj G. Advances in quantitative MRI: acquisition, estimation, and application. PhD thesis, University of"
    " Michigan, 2018"
)
_REMNANT = 0.25  # of the volumes
USELESS_MWF_SD = 0.05  # a third of white matter's fraction


class Plan(Record):
    """The few values that an estimator needs to know of one subject."""


OwnPlan = TypeVar("OwnPlan", bound=Plan)
BOUND_ROWS = ("at_low", "at_high")  # a bit for each free parameter


class Estimator(ABC, Generic[OwnPlan]):
    """A method of fitting.

    `fit` returns an array for each name in `rows`. A voxel's result never depends on the rest of its batch.
    """

    Options: ClassVar[type[Table]] = Table
    plan_type: ClassVar[type[Any]] = Plan
    algorithm: ClassVar[str]
    reference: ClassVar[str] = THESIS
    gives_uncertainty: bool = False
    marks_bounds: ClassVar[bool] = True
    judges_misfit: ClassVar[bool] = False  # by a limit of its own, as its estimates don't seek the least
    finds_b1: ClassVar[bool] = False  # unless it is known
    fits_signed: ClassVar[bool] = False  # else it takes the magnitudes of a signed inversion recovery
    approximate: ClassVar[bool] = False  # it misses the signal by more than the noise even where the model is right
    takes_refocusing_from_b1: ClassVar[bool] = True  # else it finds the angle itself, or neglects it
    averages_over_prior: ClassVar[bool] = False  # so it gives an answer with fewer volumes than unknowns
    leans_on_ranges: ClassVar[bool] = False  # it is published for scans that leave several pools to their ranges
    fits_any_scale: ClassVar[bool] = False  # else the model's scale must be m0
    takes_mt: ClassVar[bool] = False  # it is for scans with an MT pulse, so the sidecars' word on that is taken
    depends_on_b1: ClassVar[bool] = True
    adds: ClassVar[tuple[DerivedMap, ...]] = ()  # to the model's derived maps
    images: ClassVar[tuple[str, ...]] = ()  # rows that are written as images, with no statistics
    halo: ClassVar[int] = 0  # slices of context for an estimator that couples neighbours, which breaks the rule above
    asked: tuple[str, ...] = ()  # the maps that will be written, if not all

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem = problem
        self.options = options
        if not problem.model.is_scale(M0.name) and not self.fits_any_scale:
            raise InputError(f"this method solves for m0, which tissue '{problem.model.name}' lacks. Use method 'lsq'")
        if any(scan.always_signed for scan in problem.model.scans) and not self.fits_signed:
            raise InputError("this method takes magnitudes, and these scans are signed. Use their preset, or 'lsq'")
        self.check()
        problem.require_plausible_times()
        self._require_enough_volumes()

    @classmethod
    def used_volumes(cls, timings: Sequence[Timing]) -> list[int]:
        """Return the places of the volumes that the method uses, in order. Where it can't choose, that is all."""
        return list(range(len(timings)))

    def _require_enough_volumes(self) -> None:
        """Refuse more unknowns than independent volumes.

        A method that averages over a prior may have more, if a volume is left for the tissue beside the scale.
        """
        problem = self.problem
        scales = len(self.scale_groups) * bool(problem.model.scale)
        estimated = problem.free.keys() & {quantity.name for quantity in self.quantities}
        needed = scales + (1 if self.averages_over_prior else len(estimated))
        if needed > problem.independent_volumes:
            linear = (
                problem.unknowns[len(problem.free) :] if scales < 2 else [f"a scale for each of {scales} sequences"]
            )
            repeats = f", of which {problem.independent_volumes} differ" * (
                problem.independent_volumes < problem.model.volumes
            )
            raise InputError(
                f"the method can't determine {scales + len(problem.free)} unknowns"
                f" ({', '.join([*linear, *problem.free])}) from {problem.model.volumes} volumes{repeats}. Add scans,"
                " fix some unknowns in [model.priors], or give maps in [input.known]"
            )

    def check(self) -> None:
        """Refuse, before any work, what this estimator can't do."""
        if self.problem.model.spectral:
            raise InputError("tissue 'spectrum' is fitted by method 'nnls' only; change one of the two")
        if not self.problem.free:
            raise InputError("nothing is left to estimate: these scans see no free parameter but m0")

    def protocol_warnings(self) -> list[str]:
        """Say why this estimator may give a plausible wrong map of these scans."""
        problem = self.problem
        if problem.model.single_pool and len(problem.unknowns) > problem.independent_volumes:
            return [
                f"{problem.independent_volumes} different volumes can't determine {len(problem.unknowns)} unknowns"
                f" ({', '.join(problem.unknowns)}), so the maps follow the priors as much as the tissue. Add scans, or"
                " fix some unknowns in [model.priors]."
            ]
        return []

    def warnings_at(self, field_strength: float) -> list[str]:
        """Say what doesn't hold at this field, in tesla."""
        if not (unsuited := self.defaults_unsuited_to(field_strength)):
            return []
        return [
            f"The sidecars give a MagneticFieldStrength of {field_strength:g} T, but the defaults for"
            f" {listed(unsuited, 4)} describe the brain at 3 T. Set them for this field."
        ]

    def defaults_unsuited_to(self, field_strength: float) -> list[str]:
        """Return the keys that it leaves at defaults which don't hold at this field, in tesla."""
        tissue = self.problem.model.tissue
        if tissue is None or tissue.pools == 1 or 2.5 <= field_strength <= 3.5:
            return []
        return [name for name in self.problem.free if name in tissue.parameters and name not in self.problem.stated]

    @property
    def needs_noise(self) -> bool:
        """Whether its estimates depend on the level, and not only its uncertainty."""
        return False

    @property
    def models_refocusing(self) -> bool:
        return self.takes_refocusing_from_b1

    @property
    def scale_groups(self) -> list[list[int]]:
        """Volumes that it takes to share one intensity scale."""
        return [list(range(self.problem.model.volumes))]

    def can_fit(self, used: Array) -> bool:
        """Return whether it can do with only these volumes, which are a mask."""
        return False

    def voxelwise(self) -> "Estimator[Any]":
        """Return an estimator for voxels that can't be fitted with their neighbours."""
        return self

    def without_noise(self) -> Self:
        """Return the estimator for images whose noise can't be known."""
        other = copy.copy(self)
        other.gives_uncertainty = False
        return other

    def only_for(self, maps: Sequence[str]) -> Self:
        other = copy.copy(self)
        other.asked = tuple(maps)
        return other

    @property
    def quantities(self) -> list[Quantity]:
        """What it estimates."""
        model = self.problem.model
        return [*(model.parameters[name] for name in self.problem.free), *filter(None, [model.scale])]

    @property
    def derived(self) -> list[DerivedMap]:
        """The model's derived maps that its estimates give, and that are asked for."""
        estimated = {quantity.name for quantity in self.quantities}
        possible = [one for one in (*self.problem.model.derived, *self.adds) if estimated >= set(one.sources)]
        return [derived for derived in possible if not self.asked or derived.is_asked_for(self.asked)]

    @property
    def needed(self) -> list[str]:
        """The estimates that are asked for, or that a derived map comes from."""
        asked = {*self.asked, *(name for derived in self.derived for name in derived.sources)}
        return [quantity.name for quantity in self.quantities if quantity.name in asked or not self.asked]

    @property
    def with_uncertainty(self) -> list[str]:
        """The estimates that have a map of it."""
        return self.needed if self.gives_uncertainty else []

    @property
    def stored(self) -> list[str]:
        """The estimates that are kept between fit and export: those that are written, and that `predict` needs."""
        return [quantity.name for quantity in self.quantities]

    @property
    def rows(self) -> list[str]:
        """The names of a voxel's results."""
        uncertain = self.with_uncertainty
        uncertain = uncertain + [derived.name for derived in self.derived if set(derived.sources) <= set(uncertain)]
        estimates = [*self.stored, *(derived.name for derived in self.derived)]
        lines = [f"spectrum_{i}" for i in range(len(spectrum_axis(self)))]
        return [*estimates, *(f"sd_{name}" for name in uncertain), *lines, *self.images, "rmse", "status", *BOUND_ROWS]

    @property
    @abstractmethod
    def seconds_per_voxel(self) -> float:
        """The rough cost of a voxel on one core; it only sizes the tasks."""

    def preparing_seconds(self, plan: OwnPlan | None) -> float:
        """Return the rough cost of its steps; without a plan, the least that any subject's would have."""
        return 0.0

    @property
    def longest_step_seconds(self) -> float:
        """The least that its longest step takes on a fast core. A step can't be divided or resumed."""
        return 0.0

    @property
    def working_bytes(self) -> int:
        """What a task needs besides its voxels."""
        return 32_000_000

    def plan(self, sample: Batch, known: Arrays) -> OwnPlan:
        """Make a subject's plan, from a sample of its usable voxels and from its known maps."""
        return self.plan_type()

    def warnings(self, sample: Batch, plan: OwnPlan) -> list[str]:
        return mwf_warnings(self.problem, sample, self.scale_groups)

    def steps(self, plan: OwnPlan) -> list[Step]:
        """Return the steps that make its prepared state.

        Their keys need name only what they take from the plan: the recipe names the cache that holds them.
        """
        return []

    @abstractmethod
    def fit(self, batch: Batch, plan: OwnPlan, prepared: Prepared) -> Arrays: ...

    def predict(self, batch: Batch, maps: Arrays, plan: OwnPlan, prepared: Prepared) -> Array:
        """Return the fitted signals, (n, volumes)."""
        values = {name: maps[name] for name in self.problem.free} | batch.known
        return (self.problem.signal(values) * self.problem.model.scale_in(maps)).T


def has_volumes_for_unknowns(estimator: Estimator, used: Array) -> bool:
    model = estimator.problem.model
    needed = len(estimator.problem.free) + len(estimator.scale_groups) * bool(model.scale)
    if used.mean() < _REMNANT:
        needed *= 2  # a few neighbouring echoes fit exactly, and the model's least error then decides the result
    return used.sum() >= needed + (model.may_null and not model.signed)  # a magnitude hides the sign


def for_signed_data(estimator: Estimator) -> Estimator:
    """Return the same estimator for a phase-sensitive inversion recovery."""
    model = estimator.problem.model
    assert isinstance(model, ScanModel)
    problem = replace(estimator.problem, model=ScanModel(model.scans, model.tissue, signed=True))
    return type(estimator)(problem, estimator.options).only_for(estimator.asked)


def mark_bounds(at_low: Array, at_high: Array, status: Any = Status.FITTED) -> Arrays:
    """Return the status, and a bit for each parameter at each bound, from (free parameters, n) flags."""
    bits = 2.0 ** np.arange(len(at_low))[:, None]
    bounded = (at_low | at_high).any(axis=0) & (status == Status.FITTED)
    return {
        "status": np.where(bounded, Status.AT_BOUND, status),
        "at_low": (bits * at_low).sum(axis=0),
        "at_high": (bits * at_high).sum(axis=0),
    }


def mwf_warnings(problem: Problem, sample: Batch, groups: Sequence[Sequence[int]] = ()) -> list[str]:
    """Warn if no unbiased fit could determine the myelin water fraction. `groups` of volumes have own scales."""
    if "mwf" not in problem.free or problem.model.scale != M0:
        return []
    values: dict[str, Any] = {name: prior.centre for name, prior in problem.free.items()}
    values |= {name: np.median(known) for name, known in sample.known.items()}
    m0 = np.median(np.linalg.norm(sample.signals, axis=1)) / np.linalg.norm(problem.signal(values))
    columns = jacobian(problem.model, problem.fixed | values | {"m0": m0}, [*problem.free, "m0"])
    volumes = np.arange(problem.model.volumes)
    scales = [columns[-1] * np.isin(volumes, group)[:, None] for group in groups or [volumes.tolist()]]
    factor = covariance_factor(np.array([*columns[:-1], *scales]) / sample.noise[:, None])
    bound = float(np.linalg.norm(factor[list(problem.free).index("mwf")]))
    if bound < USELESS_MWF_SD:
        return []
    size = "infinite (the problem is singular)" if np.isinf(bound) else f"{bound:.2g}"
    return [
        "These scans cannot determine the myelin water fraction: at this noise, the Cramér-Rao bound on its standard "
        f"deviation is {size}, for a fraction of {values['mwf']:.2g} in the middle of the ranges. The map reflects "
        "the bounds and the search as much as the tissue. Fix more parameters, and check with `hpcqmri crlb`."
    ]
