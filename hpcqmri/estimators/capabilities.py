"""What only some estimators can do. An estimator that can inherits the class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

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


class LeansOnPrior(ABC):
    @abstractmethod
    def responses(self, like: Batch, tissue: Mapping[str, float], plan: Any, prepared: Prepared) -> dict[str, float]:
        """Return the share of a real change in this tissue that each estimate shows.

        The voxels give the brightness, the noise and the known maps.
        """


def spectrum_axis(estimator: object) -> Array:
    return estimator.spectrum_axis if isinstance(estimator, FitsSpectra) else np.empty(0)


def grouping(estimator: object) -> GroupsVoxels | None:
    """Return the estimator, if it wants its voxels grouped."""
    return estimator if isinstance(estimator, GroupsVoxels) and estimator.regroups else None
