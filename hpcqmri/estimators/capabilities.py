"""What only some estimators can do. An estimator that can inherits the class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.batch import Batch, SampleFit


class FitsSamples(ABC):
    """Finds the least misfit without prepared state, so the noise can be learnt from its own fit."""

    @abstractmethod
    def fit_sample(self, sample: Batch) -> SampleFit | None: ...


class FitsSpectra(ABC):
    @property
    @abstractmethod
    def spectrum_axis(self) -> Array:
        """The T2s of the rows `spectrum_0`, `spectrum_1`, ..., if they are written."""

    @abstractmethod
    def spectrum_of(self, voxel: Batch, plan: Any, prepared: Prepared) -> list[tuple[float, float]]:
        """Return each line's T2 and share."""


class GroupsVoxels(ABC):
    """Has prepared state that may depend on the known maps, so that chunks are best formed of like voxels."""

    @property
    @abstractmethod
    def regroups(self) -> bool: ...

    @abstractmethod
    def groups(self, known: Arrays, plan: Any) -> Array:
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


class SearchesInTiles(ABC):
    """May have a dictionary so large that a task should search only part of it."""

    @abstractmethod
    def tile_costs(self, plan: Any) -> TileCosts | None:
        """Return None if this plan's search isn't divided."""

    @abstractmethod
    def steps_of_range(self, plan: Any, atoms: range) -> list[str]:
        """Return the keys of the steps that searching these atoms needs."""

    @abstractmethod
    def search_range(self, batch: Batch, plan: Any, prepared: Prepared, atoms: range) -> Found:
        """Return each voxel's best atom among these, with its score."""

    @abstractmethod
    def with_found(self, index: Array, atoms: Array) -> Any:
        """Return the estimator for voxels whose best atoms are known, given by the voxels' `Batch.index`."""


class CouplesVoxels(ABC):
    """Fits each voxel together with its neighbours, within `Traits.halo` slices."""

    @abstractmethod
    def voxelwise(self) -> Any:
        """Return an estimator for voxels that can't be fitted with their neighbours."""


class LeansOnPrior(ABC):
    @abstractmethod
    def responses(self, like: Batch, tissue: Mapping[str, float], plan: Any, prepared: Prepared) -> dict[str, float]:
        """Return the share of a real change in this tissue that each estimate shows.

        The voxels give the brightness, the noise and the known maps.
        """


class ChoosesSettings(ABC):
    """Decides for itself some of what a job leaves open."""

    @abstractmethod
    def choices(self, plan: Any, prepared: Prepared) -> list[str]:
        """Say what it chose, in whole sentences. This reads what is prepared, and computes nothing."""


def automatic_choices(estimator: object, plan: Any, prepared: Prepared) -> list[str]:
    """Return short sentences on what an estimator chose for one subject, once its steps are done."""
    return estimator.choices(plan, prepared) if isinstance(estimator, ChoosesSettings) else []


def spectrum_axis(estimator: object) -> Array:
    return estimator.spectrum_axis if isinstance(estimator, FitsSpectra) else np.empty(0)


def grouping(estimator: object) -> GroupsVoxels | None:
    """Return the estimator, if it wants its voxels grouped."""
    return estimator if isinstance(estimator, GroupsVoxels) and estimator.regroups else None


def tile_costs(estimator: object, plan: Any) -> TileCosts | None:
    """Return what sizes an estimator's tiles, or None if it doesn't search in tiles under this plan."""
    return estimator.tile_costs(plan) if isinstance(estimator, SearchesInTiles) else None
