"""What every estimator offers the workflows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.status import Status
from hpcqmri.physics.fisher import covariance_factor, jacobian
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import M0, T2_STAR, Quantity
from hpcqmri.physics.problem import Problem
from hpcqmri.schema import Record, Table
from hpcqmri.steps import Prepared, Step

THESIS = (
    "Nataraj G. Advances in quantitative MRI: acquisition, estimation, and application. PhD thesis, University of"
    " Michigan, 2018"
)
_FEW_COLUMNS = 24
_REMNANT = 0.25  # of the volumes
USELESS_MWF_SD = 0.05  # a third of white matter's fraction


@dataclass(frozen=True)
class Batch:
    signals: Array  # (n, volumes)
    known: Arrays  # each (n,)
    noise: Array  # (volumes,); infinite for those that the fit must leave out
    index: Array  # (n,): each voxel's place in its image, x running fastest
    shape: tuple[int, ...] = ()  # of that image
    population: int = 0  # in a sample, the number of voxels that it stands for
    noise_left: Array | None = None  # (n,): the share of `noise` in each voxel, after denoising

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, chosen: Any) -> Self:
        known = {name: values[chosen] for name, values in self.known.items()}
        left = None if self.noise_left is None else self.noise_left[chosen]
        return replace(self, signals=self.signals[chosen], known=known, index=self.index[chosen], noise_left=left)

    @property
    def noise_shares(self) -> Array:
        return np.ones(len(self)) if self.noise_left is None else self.noise_left

    @property
    def used(self) -> Array:
        return np.isfinite(self.noise)

    def without(self, volumes: Array) -> Self:
        """`volumes` is a mask."""
        return replace(self, noise=np.where(volumes, np.inf, self.noise))

    def misfit(self, fitted: Array) -> Array:
        used = slice(None) if self.used.all() else self.used
        return misfit(self.signals[:, used], fitted[:, used])


@dataclass(frozen=True)
class SampleFit:
    """A fit that needs no prepared state, to learn the noise from."""

    fitted: Array  # (n, volumes)
    unknowns: Array  # (n,): what each voxel's fit spent of its volumes
    maps: Arrays


class Plan(Record):
    """The few values that an estimator needs to know of one subject."""


OwnPlan = TypeVar("OwnPlan", bound=Plan)
BOUND_ROWS = ("at_low", "at_high")  # a bit for each free parameter


class Estimator(ABC, Generic[OwnPlan]):
    """`fit` returns an array for each name in `rows`. A voxel's result never depends on the rest of its batch."""

    Options: ClassVar[type[Table]] = Table
    plan_type: ClassVar[type[Any]] = Plan
    algorithm: ClassVar[str]
    reference: ClassVar[str] = THESIS
    gives_uncertainty: ClassVar[bool] = False
    marks_bounds: ClassVar[bool] = True
    judges_misfit: ClassVar[bool] = False  # by a limit of its own, as its estimates don't seek the least
    finds_b1: ClassVar[bool] = False  # unless it is known
    fits_signed: ClassVar[bool] = False  # else it takes the magnitudes of a signed inversion recovery
    approximate: ClassVar[bool] = False  # it misses the signal by more than the noise even where the model is right
    takes_refocusing_from_b1: ClassVar[bool] = True  # else it finds the angle itself, or neglects it
    halo: ClassVar[int] = 0  # slices of context for an estimator that couples neighbours, which breaks the rule above
    asked: tuple[str, ...] = ()  # the maps that will be written, if not all

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem = problem
        self.options = options
        self.check()

    def check(self) -> None:
        """Refuse, before any work, what this estimator can't do."""
        if self.problem.model.spectral:
            raise InputError("tissue 'spectrum' is fitted by method 'nnls' only; change one of the two")
        if not self.problem.free:
            raise InputError("nothing is left to estimate: these scans see no free parameter but m0")

    def protocol_warnings(self) -> list[str]:
        """Why this estimator may give a plausible wrong map of these scans."""
        return []

    def defaults_unsuited_to(self, field_strength: float) -> list[str]:
        """The keys that it leaves at defaults which don't hold at this field, in tesla."""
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
        """Whether it can do with only these volumes, which are a mask."""
        return False

    def has_volumes_for_unknowns(self, used: Array) -> bool:
        model = self.problem.model
        needed = len(self.problem.free) + len(self.scale_groups)
        if used.mean() < _REMNANT:
            needed *= 2  # a few neighbouring echoes fit exactly, and the model's least error then decides the result
        return used.sum() >= needed + (model.may_null and not model.signed)  # a magnitude hides the sign

    def fit_sample(self, sample: Batch) -> SampleFit | None:
        """None if it needs prepared state, or doesn't look for the least misfit."""
        return None

    def voxelwise(self) -> "Estimator[Any]":
        """For voxels that can't be fitted with their neighbours."""
        return self

    def for_signed_data(self) -> Self:
        model = self.problem.model
        assert isinstance(model, ScanModel)
        signed = type(self)(
            replace(self.problem, model=ScanModel(model.scans, model.tissue, signed=True)), self.options
        )
        return signed.only_for(self.asked)

    def only_for(self, maps: Sequence[str]) -> Self:
        other = copy.copy(self)
        other.asked = tuple(maps)
        return other

    @property
    def quantities(self) -> list[Quantity]:
        return [*(self.problem.model.parameters[name] for name in self.problem.free), M0]

    @property
    def with_uncertainty(self) -> list[str]:
        """The quantities that have a map of it."""
        return self.written if self.gives_uncertainty else []

    @property
    def written(self) -> list[str]:
        asked = {"t2" if name == T2_STAR.name else name for name in self.asked}
        return [quantity.name for quantity in self.quantities if quantity.name in asked or not asked]

    @property
    def stored(self) -> list[str]:
        """The estimates that are kept between fit and export: those that are written, and that `predict` needs."""
        return [quantity.name for quantity in self.quantities]

    def responses(
        self, like: Batch, tissue: Mapping[str, float], plan: OwnPlan, prepared: Prepared
    ) -> dict[str, float]:
        """For an estimate that leans on a prior: the share that it shows of a real change in this tissue.

        The voxels give the brightness, the noise and the known maps.
        """
        return {}

    @property
    def spectrum_axis(self) -> Array:
        """The T2s of the rows `spectrum_0`, `spectrum_1`, ..., if there are any."""
        return np.empty(0)

    @property
    def rows(self) -> list[str]:
        spreads = [f"sd_{name}" for name in self.with_uncertainty]
        lines = [f"spectrum_{i}" for i in range(len(self.spectrum_axis))]
        return [*self.stored, *spreads, *lines, "rmse", "status", *BOUND_ROWS]

    @property
    @abstractmethod
    def seconds_per_voxel(self) -> float:
        """Roughly, on one core; it only sizes the tasks."""

    def preparing_seconds(self, plan: OwnPlan) -> float:
        """Of its steps, likewise."""
        return 0.0

    @property
    def signal_seconds(self) -> float:
        """To simulate one tissue, likewise."""
        model = self.problem.model
        pools = model.tissue.pools if model.tissue else 3
        return 3e-9 * pools**2 * (sum(scan.steps for scan in model.scans) or model.volumes)

    @property
    def working_bytes(self) -> int:
        """What a task needs besides its voxels."""
        return 32_000_000

    def plan(self, sample: Batch, known: Arrays) -> OwnPlan:
        """From a sample of the subject's usable voxels, and its known maps: their usable values, if it `regroups`."""
        return self.plan_type()

    def warnings(self, sample: Batch, plan: OwnPlan) -> list[str]:
        return mwf_warnings(self.problem, sample, self.scale_groups)

    @property
    def regroups(self) -> bool:
        """Whether prepared state depends on the known maps, so that chunks should be formed by `groups`."""
        return False

    def groups(self, known: Arrays, plan: OwnPlan) -> Array:
        """Labels of voxels that share prepared state."""
        return np.zeros(len(next(iter(known.values()))), int)

    def steps(self, plan: OwnPlan) -> list[Step]:
        """Their keys need name only what they take from the plan: the recipe names the cache that holds them."""
        return []

    @abstractmethod
    def fit(self, batch: Batch, plan: OwnPlan, prepared: Prepared) -> Arrays: ...

    def spectrum_of(self, voxel: Batch, plan: OwnPlan, prepared: Prepared) -> list[tuple[float, float]]:
        """Each line's T2 and share, if it fits any."""
        return []

    def predict(self, batch: Batch, maps: Arrays, plan: OwnPlan, prepared: Prepared) -> Array:
        """The fitted signals, (n, volumes)."""
        values = {name: maps[name] for name in self.problem.free} | batch.known
        return (self.problem.signal(values) * maps["m0"]).T


def in_blocks(fit: Callable[[Batch], Arrays], batch: Batch, size: int) -> Arrays:
    """Fit a block at a time, to keep scratch arrays in the cache."""
    parts = [fit(batch[start : start + size]) for start in range(0, len(batch), size)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def mark_bounds(at_low: Array, at_high: Array, status: Any = Status.FITTED) -> Arrays:
    """From (free parameters, n) flags: the status, and a bit for each parameter at each bound."""
    bits = 2.0 ** np.arange(len(at_low))[:, None]
    bounded = (at_low | at_high).any(axis=0) & (status == Status.FITTED)
    return {
        "status": np.where(bounded, Status.AT_BOUND, status),
        "at_low": (bits * at_low).sum(axis=0),
        "at_high": (bits * at_high).sum(axis=0),
    }


def noise_weights(sample: Batch) -> list[float]:
    """For each volume, 1 for the quietest. Rounded, so that subjects of any intensity share their prepared state."""
    return (sample.noise.min() / sample.noise).round(12).tolist()


def misfit(measured: Array, fitted: Array) -> Array:
    """Root mean square over the volumes, of (n, volumes) signals."""
    return np.sqrt(row_sums((measured - fitted) ** 2) / measured.shape[1])


def best_m0(shapes: Array, signals: Array) -> Array:
    """The least-squares scale of each of (n, volumes) shapes."""
    return row_sums(shapes * signals) / np.maximum(row_sums(shapes**2), 1e-300)


def row_sums(values: Array) -> Array:
    """Added in a fixed order: NumPy's depends on the array's shape and layout, and maps must not."""
    if values.shape[1] > _FEW_COLUMNS and values.flags.c_contiguous:
        return np.cumsum(values, axis=1)[:, -1].copy()
    total = values[:, 0].copy()
    for column in values.T[1:]:
        total += column
    return total


def mwf_warnings(problem: Problem, sample: Batch, groups: Sequence[Sequence[int]] = ()) -> list[str]:
    """Say so when no unbiased fit could determine the myelin water fraction. `groups` of volumes have own scales."""
    if "mwf" not in problem.free:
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
