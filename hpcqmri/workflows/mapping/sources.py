"""Where a subject's signals come from: its files, or an array."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.grid import Grid
from hpcqmri.io.foreground import border, find_foreground
from hpcqmri.io.maps import MapReader
from hpcqmri.io.stack import Stack
from hpcqmri.io.units import KnownMap, in_model_units
from hpcqmri.physics.model import Model
from hpcqmri.preprocessing.clipping import CeilingFinder
from hpcqmri.remarks import Remarks, listed
from hpcqmri.spec.subjects import Subject

Sink = Callable[[int, int, Array], None]  # volume, first masked voxel, values


class Probed(NamedTuple):
    signals: Array  # (..., volumes), at the places asked for
    background: Array  # (n, volumes)
    ceilings: list[float | None]


class Source(Protocol):
    @property
    def grid(self) -> Grid | None: ...

    @property
    def field_strength(self) -> float | None: ...

    def file_of(self, volume: int) -> str | None: ...

    def find_voxels(self, remarks: Remarks) -> Array:
        """The sorted voxels to fit, numbered with x fastest."""

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays: ...

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        """`places` count among the voxels."""


class FileSource:
    def __init__(self, subject: Subject, make_sink: Callable[[Stack, Array], Sink | None] | None = None) -> None:
        """Probing reads every file. `make_sink`, given the voxels, says where their signals go during that pass."""
        self.subject = subject
        self.stack = subject.open_stack()
        self.grid = self.stack.grid
        self.model = subject.estimator.problem.model
        self.make_sink = make_sink
        self.field_strength = subject.field_strength
        self.known: dict[str, KnownMap] = {}  # with the units that they turned out to have

    def file_of(self, volume: int) -> str:
        return self.stack.layer_of(volume).image.path.name

    def _foreground(self) -> Array:
        leading = set(self.model.first_volumes)  # later echoes are only dimmer
        brightness = np.zeros(self.grid.size, np.float32)
        for _, start, values in self.stack.pieces(leading):
            brightness[start : start + len(values)] += np.abs(np.nan_to_num(values, posinf=0, neginf=0)) / len(leading)
        return find_foreground(brightness, self.grid.shape)

    def find_voxels(self, remarks: Remarks) -> Array:
        if mask := self.subject.mask:
            voxels = MapReader(self.grid, remarks, self.subject.resample).mask(mask)
            if self.subject.shared_mask:
                self._check_shared_mask(mask.name, voxels, remarks)
            return voxels
        voxels = self._foreground()
        if not len(voxels):
            raise InputError(f"no object was found in {self.subject.images[0]}. Give a `mask`")
        remarks.note(f"No mask was given; {len(voxels):,} of {self.grid.size:,} voxels were taken as the object.")
        return voxels

    def _check_shared_mask(self, name: str, voxels: Array, remarks: Remarks) -> None:
        if not len(head := self._foreground()):
            return
        centres = [self.grid.positions(part[:: 1 + len(part) // 100_000]).mean(axis=1) for part in (voxels, head)]
        distance = float(np.linalg.norm(centres[0] - centres[1]))
        if distance > self.grid.spacing.min():
            remarks.warn(
                f"{name} serves several sessions, and its centre lies {distance:.0f} mm from that of the object in this"
                " one. Unless the sessions were registered, give each its own mask."
            )

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        reader = MapReader(self.grid, remarks, self.subject.resample)
        maps = {}
        for name, known in self.subject.known.items():
            parameter = self.model.parameters[name]
            values = reader.known(known.path, voxels, positive=parameter.valid[0] > 0)
            maps[name], self.known[name] = in_model_units(values, known, parameter, remarks)
        return maps

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        volumes = self.model.volumes
        sink = self.make_sink and self.make_sink(self.stack, voxels)
        edge = border(self.grid.shape, 200_000 // volumes)
        edge = edge[voxels[voxels.searchsorted(edge.astype(voxels.dtype)).clip(max=len(voxels) - 1)] != edge]
        probes = np.union1d(voxels[places], edge).astype(voxels.dtype)
        probed = np.empty((len(probes), volumes))
        finder = CeilingFinder(volumes)
        for volume, start, values in self.stack.pieces(range(volumes)):
            ends = np.array([start, start + len(values)], voxels.dtype)
            first, stop = probes.searchsorted(ends)
            probed[first:stop, volume] = values[probes[first:stop] - start]
            first, stop = voxels.searchsorted(ends)
            masked = values[voxels[first:stop] - start]
            finder.add(volume, masked)
            if sink:
                sink(volume, first, masked)
        if 1 < len(self.stack.layers) <= 12:
            names = ", ".join(dict.fromkeys(map(self.file_of, range(volumes))))
            remarks.note(f"In the order of the scans, the images are {names}.")
        if wrapped := sorted(self.stack.wrapped):
            remarks.warn(
                f"The int16 values of {listed(wrapped, 3)} wrapped around past 32767; they were read as unsigned."
            )
        signals = probed[probes.searchsorted(voxels[places])]
        return Probed(signals, probed[probes.searchsorted(edge)], finder.ceilings(self.stack.as_stored))


@dataclass(frozen=True)
class ArraySource:
    model: Model
    signals: Any  # (voxels, volumes), in NumPy or dask
    gains: Array  # that they have been divided by
    known: Arrays
    units: dict[str, KnownMap]
    grid: Grid | None = None
    field_strength: float | None = None

    def file_of(self, volume: int) -> None:
        return None

    def find_voxels(self, remarks: Remarks) -> Array:
        return np.arange(len(self.signals))

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        return {
            name: in_model_units(values, self.units[name], self.model.parameters[name], remarks)[0]
            for name, values in self.known.items()
        }

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        sample = np.asarray(self.signals[voxels[places].ravel()], float).reshape(*places.shape, -1)
        finder = CeilingFinder(self.model.volumes)
        # A lazy array is judged by its sample, as reading all of it could take long.
        searched = self.signals if isinstance(self.signals, np.ndarray) else sample[:, 1]
        for volume in range(self.model.volumes):
            finder.add(volume, np.asarray(searched[:, volume], float))
        ceilings = finder.ceilings(lambda volume, value: value * self.gains[volume])
        return Probed(sample, np.empty((0, self.model.volumes)), ceilings)
