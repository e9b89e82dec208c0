"""The names of a voxel's results, which follow from what is estimated and from the maps that are asked for."""

from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import DerivedMap

BOUND_ROWS = ("at_low", "at_high")  # a bit for each free parameter


@dataclass(frozen=True)
class ResultNames:
    """What an estimator returns for each voxel."""

    model: Model
    traits: Traits
    estimates: list[str]  # all that it can give
    asked: tuple[str, ...]  # the maps that will be written; none stands for all
    gives_uncertainty: bool
    spectrum_lines: int

    @property
    def derived(self) -> list[DerivedMap]:
        """The derived maps that its estimates give, and that are asked for."""
        maps = []
        for derived in (*self.model.derived, *self.traits.adds):
            is_possible = set(derived.sources).issubset(self.estimates)
            if is_possible and (not self.asked or derived.is_asked_for(self.asked)):
                maps.append(derived)
        return maps

    @property
    def needed(self) -> list[str]:
        """The estimates that are asked for, or that a derived map comes from."""
        if not self.asked:
            return self.estimates
        wanted = set(self.asked)
        for derived in self.derived:
            wanted.update(derived.sources)
        return [name for name in self.estimates if name in wanted]

    @property
    def with_uncertainty(self) -> list[str]:
        """The estimates that have a map of their sd."""
        if self.traits.always_uncertain:
            return list(self.traits.always_uncertain)
        return self.needed if self.gives_uncertainty else []

    @property
    def rows(self) -> list[str]:
        """The names of all of a voxel's results, in the order in which they are stored."""
        derived_maps = self.derived
        uncertain = self.with_uncertainty
        rows = list(self.estimates if self.traits.predicts_from_maps else self.needed)
        rows += [derived.name for derived in derived_maps]
        rows += [f"sd_{name}" for name in uncertain]
        rows += [f"sd_{derived.name}" for derived in derived_maps if set(derived.sources).issubset(uncertain)]
        rows += [f"spectrum_{line}" for line in range(self.spectrum_lines)]
        return [*rows, *self.traits.images, "rmse", "status", *BOUND_ROWS]


def mark_bounds(at_low: Array, at_high: Array, status: Array | Status = Status.FITTED) -> Arrays:
    """Return the rows `status`, `at_low` and `at_high` (n,), from flags (free parameters, n) for each end."""
    bits = 2.0 ** np.arange(len(at_low))[:, None]
    bounded = (at_low | at_high).any(axis=0) & (status == Status.FITTED)
    return {
        "status": np.where(bounded, Status.AT_BOUND, status),
        "at_low": (bits * at_low).sum(axis=0),
        "at_high": (bits * at_high).sum(axis=0),
    }
