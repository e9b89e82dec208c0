"""What every estimator offers the workflows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.status import Status
from hpcqmri.physics.fisher import covariance_factor, jacobian
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import M0, Quantity
from hpcqmri.physics.problem import Problem
from hpcqmri.schema import Record, Table
from hpcqmri.steps import Prepared, Step

THESIS = (
    "Nataraj G. Advances in quantitative MRI: acquisition, estimation, and application. PhD thesis, University of"
    " Michigan, 2018"
)
USELESS_MWF_SD = 0.05  # a third of white matter's fraction


@dataclass(frozen=True)
class Batch:
    signals: Array  # (n, volumes)
    known: Arrays  # each (n,)
    noise: Array  # (volumes,)
    index: Array  # (n,): each voxel's place in its image, x running fastest
    shape: tuple[int, ...] = ()  # of that image
    population: int = 0  # in a sample, the number of voxels that it stands for

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, chosen: Any) -> Self:
        known = {name: values[chosen] for name, values in self.known.items()}
        return replace(self, signals=self.signals[chosen], known=known, index=self.index[chosen])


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
    takes_refocusing_from_b1: ClassVar[bool] = True  # else it finds the angle itself, or neglects it
    halo: ClassVar[int] = 0  # slices of context for an estimator that couples neighbours, which breaks the rule above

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

    @property
    def quantities(self) -> list[Quantity]:
        return [*(self.problem.model.parameters[name] for name in self.problem.free), M0]

    @property
    def spectrum_axis(self) -> Array:
        """The T2s of the rows `spectrum_0`, `spectrum_1`, ..., if there are any."""
        return np.empty(0)

    @property
    def rows(self) -> list[str]:
        names = [quantity.name for quantity in self.quantities]
        spreads = [f"sd_{name}" for name in names if self.gives_uncertainty]
        lines = [f"spectrum_{i}" for i in range(len(self.spectrum_axis))]
        return [*names, *spreads, *lines, "rmse", "status", *BOUND_ROWS]

    @property
    @abstractmethod
    def seconds_per_voxel(self) -> float:
        """Roughly, on one core; it only sizes the tasks."""

    @property
    def working_bytes(self) -> int:
        """What a task needs besides its voxels."""
        return 32_000_000

    def plan(self, sample: Batch, known: Arrays) -> OwnPlan:
        """From a sample of the subject's usable voxels, and all usable values of its known maps."""
        return self.plan_type()

    def warnings(self, sample: Batch, plan: OwnPlan) -> list[str]:
        return mwf_warnings(self.problem, sample)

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

    def predict(self, batch: Batch, maps: Arrays, plan: OwnPlan, prepared: Prepared) -> Array:
        """The fitted signals, (n, volumes)."""
        values = {name: maps[name] for name in self.problem.free} | batch.known
        return (self.problem.signal(values) * maps["m0"]).T


def screen(model: Model, batch: Batch) -> Array:
    """The status of each voxel before fitting."""
    status = np.full(len(batch), Status.FITTED, np.uint8)
    if model.scans:
        # Late echoes may round to zero; the first volume of a scan should not.
        dark = (batch.signals[:, model.leading_volumes] <= 0).mean(axis=1)
        status[((dark > 0) & (not model.may_null)) | (batch.signals < 0).any(axis=1)] = Status.SUSPECT_SIGNAL
        status[dark >= 0.5] = Status.BAD_SIGNAL
    status[~np.isfinite(batch.signals).all(axis=1) | ~batch.signals.any(axis=1)] = Status.BAD_SIGNAL
    for name, values in batch.known.items():
        status[~usable_values(model, name, values) & (status != Status.BAD_SIGNAL)] = Status.BAD_KNOWN_MAP
    return status


def usable_values(model: Model, name: str, values: Array) -> Array:
    low, high = model.parameters[name].valid
    return np.isfinite(values) & (values >= low) & (values <= high)


def is_usable(status: Array) -> Array:
    return (status == Status.FITTED) | (status == Status.SUSPECT_SIGNAL)


def fit_screened(estimator: Estimator, batch: Batch, plan: Plan, prepared: Prepared) -> Array:
    """(rows, n), with NaN for voxels that can't be fitted."""
    status = screen(estimator.problem.model, batch)
    usable = is_usable(status)
    result = np.full((len(estimator.rows), len(batch)), np.nan)
    if usable.any():
        maps = estimator.fit(batch if usable.all() else batch[usable], plan, prepared)
        for row, name in zip(result, estimator.rows, strict=True):
            row[usable] = maps.get(name, 0) if name in BOUND_ROWS else maps[name]
        status[usable] = np.where(maps["status"] == Status.FITTED, status[usable], maps["status"])
    result[estimator.rows.index("status")] = status
    return result


def in_blocks(fit: Callable[[Batch], Arrays], batch: Batch, size: int) -> Arrays:
    """Fit a block at a time, to keep scratch arrays in the cache."""
    parts = [fit(batch[start : start + size]) for start in range(0, len(batch), size)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def mark_bounds(at_low: Array, at_high: Array, status: Any = Status.FITTED) -> Arrays:
    """From (free parameters, n) flags: the status, and a bit for each parameter at each bound."""
    bits = 2.0 ** np.arange(len(at_low))
    bounded = (at_low | at_high).any(axis=0) & (status == Status.FITTED)
    return {"status": np.where(bounded, Status.AT_BOUND, status), "at_low": bits @ at_low, "at_high": bits @ at_high}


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
