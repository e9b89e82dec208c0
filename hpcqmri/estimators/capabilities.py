"""What only some estimators can do. An estimator that can inherits the class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.batch import Batch, SampleFit

if TYPE_CHECKING:
    from hpcqmri.estimators.base import Estimator, Plan

ItsPlan = TypeVar("ItsPlan", bound="Plan")  # the estimator's `plan_type`


class FitsSamples(ABC):
    """Finds the least misfit without prepared state, so the noise can be learnt from its own fit."""

    @abstractmethod
    def fit_sample(self, sample: Batch) -> SampleFit | None:
        """Fit a few voxels. Return None if the volumes that they use are too few for this method."""


class FitsSpectra(ABC, Generic[ItsPlan]):
    """Finds a spectrum of T2s in each voxel."""

    @property
    @abstractmethod
    def spectrum_axis(self) -> Array:
        """The T2s (s) of the rows `spectrum_0`, `spectrum_1`, ..., if they are written."""

    @abstractmethod
    def spectrum_of(self, voxel: Batch, plan: ItsPlan, prepared: Prepared) -> list[tuple[float, float]]:
        """Return each line's T2 in seconds, and its share of the voxel's m0."""


class GroupsVoxels(ABC, Generic[ItsPlan]):
    """Has prepared state that may depend on the known maps, so that chunks are best formed of like voxels."""

    @property
    @abstractmethod
    def regroups(self) -> bool:
        """Whether the prepared state does depend on them, for this problem."""

    @abstractmethod
    def groups(self, known: Arrays, plan: ItsPlan) -> Array:
        """Return a label for each voxel, which those that share prepared state have in common."""


class Found(NamedTuple):
    """Each voxel's best atom among those that were searched."""

    scores: Array  # (n,); the higher, the better
    atoms: Array  # (n,)

    @classmethod
    def nothing(cls, voxels: int) -> "Found":
        """Return the result of searching no atoms, which any other beats."""
        return cls(np.full(voxels, -np.inf), np.zeros(voxels, np.int32))

    def improve(self, later: "Found") -> None:
        """Take those of some later atoms that score higher. So in a tie the lowest atom stays."""
        better = later.scores > self.scores
        self.scores[better] = later.scores[better]
        self.atoms[better] = later.atoms[better]


class TileCosts(NamedTuple):
    """What it takes to search a range of a dictionary's atoms for a block of voxels."""

    atoms: int  # in the dictionary
    step: int  # a range is a multiple of so many atoms
    getting: float  # s, to simulate or read one atom
    scoring: float  # s, for one atom and one voxel
    dictionaries: int  # among which the subject's voxels are divided


class SearchesInTiles(ABC, Generic[ItsPlan]):
    """May have a dictionary so large that a task should search only part of it."""

    @abstractmethod
    def tile_costs(self, plan: ItsPlan) -> TileCosts | None:
        """Return None if this plan's search isn't divided."""

    @abstractmethod
    def steps_of_range(self, plan: ItsPlan, atoms: range) -> list[str]:
        """Return the keys of the steps that searching these atoms needs."""

    @abstractmethod
    def search_range(self, batch: Batch, plan: ItsPlan, prepared: Prepared, atoms: range) -> Found:
        """Return each voxel's best atom among these, with its score."""

    @abstractmethod
    def with_found(self, index: Array, atoms: Array) -> "Estimator[ItsPlan]":
        """Return the estimator for voxels whose best atoms are known, given by the voxels' `Batch.index`."""


class CouplesVoxels(ABC):
    """Fits each voxel together with its neighbours, within `Traits.halo` slices."""

    @abstractmethod
    def voxelwise(self) -> "Estimator[Plan]":
        """Return an estimator for voxels that can't be fitted with their neighbours."""


class LeansOnPrior(ABC, Generic[ItsPlan]):
    """Pulls its estimates toward the prior's mean, and so understates a real change."""

    @abstractmethod
    def responses(
        self, like: Batch, tissue: Mapping[str, float], plan: ItsPlan, prepared: Prepared
    ) -> dict[str, float]:
        """Return the share of a real change in this tissue that each estimate shows.

        The voxels give the brightness, the noise and the known maps.
        """


class ChoosesSettings(ABC, Generic[ItsPlan]):
    """Decides for itself some of what a job leaves open."""

    @abstractmethod
    def choices(self, plan: ItsPlan, prepared: Prepared) -> list[str]:
        """Say what it chose, in whole sentences. This reads what is prepared, and computes nothing."""


def automatic_choices(estimator: "Estimator", plan: "Plan", prepared: Prepared) -> list[str]:
    """Return short sentences on what an estimator chose for one subject, once its steps are done."""
    if isinstance(estimator, ChoosesSettings):
        return estimator.choices(plan, prepared)
    return []


def spectrum_axis(estimator: "Estimator") -> Array:
    """Return the T2s (s) of the spectrum that an estimator writes. Empty if it writes none."""
    if isinstance(estimator, FitsSpectra):
        return estimator.spectrum_axis
    return np.empty(0)


def grouping(estimator: "Estimator") -> GroupsVoxels | None:
    """Return the estimator, if it wants its voxels grouped."""
    if isinstance(estimator, GroupsVoxels) and estimator.regroups:
        return estimator
    return None


def tile_costs(estimator: "Estimator", plan: "Plan") -> TileCosts | None:
    """Return what sizes an estimator's tiles, or None if it doesn't search in tiles under this plan."""
    if isinstance(estimator, SearchesInTiles):
        return estimator.tile_costs(plan)
    return None
