"""A region's own estimate of the myelin water fraction, which lacks the bias that noise gives each voxel's.

It is made in two stages. Each voxel gives a few numbers, its *terms*. Their means over a region, which any split of the
voxels can add up, then give the estimate.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.schema import Record
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import OwnPlan
from hpcqmri.estimators.batch import Batch

POOLED_MAP = "mwf"
SIMULATED_LOSS = 0.2  # the share of the fraction whose loss `slope` is simulated for
OLDER_MODEL = "the saved model is of an earlier release and has no weights for regions; train it again"


class Pooled(Record):
    """A region's estimate. `reason` says why a number is missing, as a clause without a full stop."""

    pooled: float | None = None
    pooled_sd: float | None = None
    slope: float | None = None  # the simulated change in `pooled` over the true change
    reason: str | None = None


@dataclass(frozen=True)
class RegionMeans:
    """All that a region's estimate is made from."""

    terms: dict[str, float]  # the mean of each over the region's voxels
    voxels: int
    noise: Array  # (volumes,): of one voxel. Regions are pooled from voxels that aren't denoised


class PoolsRegions(ABC, Generic[OwnPlan]):
    """Has an estimate for a whole region. Its callers leave out doubtful voxels, and regions with too few others."""

    fit_gives_terms: ClassVar[bool] = True  # else they cost too little to be worth storing

    @property
    @abstractmethod
    def pooling_terms(self) -> list[str]:
        """The names of a voxel's terms, which differ from those of its `rows`. Empty if nothing is pooled."""

    def for_regions(self) -> Self:
        """Return the estimator for a subject that has regions. It may have more steps, but gives the same maps."""
        return self

    def why_not_pooled(self) -> str | None:
        """Return the reason why no region can have an estimate, if there is one. Nothing else is then asked."""
        return None

    @abstractmethod
    def terms_of(self, batch: Batch, plan: OwnPlan, prepared: Prepared) -> Arrays:
        """Return each term (n,), for voxels that have all their volumes.

        With `fit_gives_terms`, `fit` returns the same values too, and this is called only where those weren't kept.
        """

    @abstractmethod
    def pool(self, regions: Sequence[RegionMeans], plan: OwnPlan, prepared: Prepared) -> list[Pooled]:
        """Return each region's estimate, which never depends on the other regions."""


def pooling(estimator: object) -> PoolsRegions | None:
    """Return the estimator, if it has regional estimates for its problem."""
    if isinstance(estimator, PoolsRegions) and estimator.pooling_terms:
        return estimator
    return None
