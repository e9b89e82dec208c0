"""Where a subject's signals come from: its files, or an array."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.clipping import LimitFinder, Limits
from hpcqmri.io.images.units import KnownMap, in_model_units
from hpcqmri.physics.model import Model
from hpcqmri.preprocessing.steps import Pipeline

Signals = Any  # in NumPy or dask, with the volumes on the last axis


class Probed(NamedTuple):
    """A sample of a subject's signals, the air around it, and the values at which its volumes are clipped."""

    signals: Array  # (..., volumes), at the places asked for
    background: Array  # (n, volumes)
    limits: Limits


class Source(Protocol):
    """All that the survey asks of a subject's images."""

    @property
    def grid(self) -> Grid | None:
        """The images' grid. A bare array has none."""

    @property
    def field_strength(self) -> float | None:
        """In tesla, if it is known."""

    @property
    def pipeline(self) -> Pipeline:
        """The steps of [preprocess]."""

    @property
    def may_have_moved(self) -> bool:
        """Whether it has separate scans that weren't registered."""

    def file_of(self, volume: int) -> str | None:
        """Return the name of a volume's file, for a message."""

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        """Return each known map's values (n,) at these voxels, in the model's units."""

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        """Read a sample of signals. `places` count among the voxels."""


@dataclass(frozen=True)
class ArraySource:
    """The `Source` of `fit`: signals and known maps that are in arrays already."""

    model: Model
    signals: Signals  # (voxels, volumes)
    gains: Array  # that they have been divided by
    known: Arrays
    units: dict[str, KnownMap]
    background: Array  # (n, volumes)
    scaling: tuple[float, float]  # the slope and intercept of the file that they came from
    grid: Grid | None = None
    field_strength: float | None = None
    pipeline: Pipeline = field(default_factory=Pipeline)
    may_have_moved: bool = False

    def file_of(self, volume: int) -> None:
        return None

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        return {
            name: in_model_units(values, self.units[name], self.model.parameters[name], remarks)[0]
            for name, values in self.known.items()
        }

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        sample = np.asarray(self.signals[voxels[places].ravel()], float).reshape(*places.shape, -1)
        finder = LimitFinder(self.model.volumes, self.model.may_null)
        # A lazy array is judged by its sample, as reading all of it could take long.
        searched = self.signals if isinstance(self.signals, np.ndarray) else sample[:, 1]
        if not self.model.signed:
            for volume in range(self.model.volumes):
                finder.add(volume, np.asarray(searched[:, volume], float))
        slope, intercept = self.scaling
        limits = finder.limits(lambda volume, value: (value * self.gains[volume] - intercept) / slope, sample[:, 1])
        return Probed(sample, self.background, limits)
