"""Where a subject's signals come from: its files, or an array."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.io.foreground import border, find_foreground
from hpcqmri.io.image import Image
from hpcqmri.io.maps import read_known, read_mask
from hpcqmri.spec.subjects import Subject

Sink = Callable[[int, int, Array], None]  # volume, first masked voxel, values


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Source(Protocol):
    def find_voxels(self, remarks: Remarks) -> Array:
        """The sorted voxels to fit, numbered with x fastest."""

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays: ...

    def read_sample(self, voxels: Array, places: Array, remarks: Remarks) -> tuple[Array, Array]:
        """The signals (..., volumes) at `places` among the voxels, and those (n, volumes) of some background."""


def pieces(images: list[Image], volumes: float = math.inf) -> Iterator[tuple[Image, int, int, Array]]:
    """Through the first `volumes` of all the images: the image, the volume, its first voxel and stored values."""
    first = 0
    for image in images:
        if first < volumes:
            for volume, start, stored in image.stored_pieces(int(min(image.volumes, volumes - first))):
                yield image, first + volume, start, stored
        first += image.volumes


class FileSource:
    def __init__(self, subject: Subject, make_sink: Callable[[list[Image], Array], Sink | None] | None = None) -> None:
        """Sampling reads every file. `make_sink`, given the voxels, says where their signals go during that pass."""
        self.subject = subject
        self.images = subject.open_images()
        self.grid = self.images[0].grid
        self.model = subject.estimator.problem.model
        self.make_sink = make_sink

    def find_voxels(self, remarks: Remarks) -> Array:
        if self.subject.mask:
            voxels, notes = read_mask(self.subject.mask, self.grid)
            remarks.notes += notes
            return voxels
        leading = self.model.first_volumes  # later echoes are only dimmer
        brightness = np.zeros(self.grid.size, np.float32)
        for image, volume, start, stored in pieces(self.images, leading[-1] + 1):
            if volume in leading:
                values = np.nan_to_num(image.magnitude(stored), posinf=0, neginf=0)
                brightness[start : start + len(stored)] += np.abs(values) / len(leading)
        voxels = find_foreground(brightness, self.grid.shape)
        if not len(voxels):
            raise InputError(f"no object was found in {self.images[0].path}. Give a `mask`")
        remarks.notes.append(
            f"No mask was given; {len(voxels):,} of {self.grid.size:,} voxels were taken as the object."
        )
        return voxels

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        known = {}
        for name, source in self.subject.known.items():
            known[name], notes = read_known(source, self.model.parameters[name], self.grid, voxels)
            remarks.notes += notes
        return known

    def read_sample(self, voxels: Array, places: Array, remarks: Remarks) -> tuple[Array, Array]:
        sink = self.make_sink and self.make_sink(self.images, voxels)
        edge = border(self.grid.shape, 200_000 // self.model.volumes)
        edge = edge[voxels[voxels.searchsorted(edge.astype(voxels.dtype)).clip(max=len(voxels) - 1)] != edge]
        probes = np.union1d(voxels[places], edge).astype(voxels.dtype)
        probed = np.empty((len(probes), self.model.volumes))
        wrapped = set()
        for image, volume, start, stored in pieces(self.images):
            values = image.magnitude(stored)
            if image.wrapped(stored):
                wrapped.add(image.path.name)
            ends = np.array([start, start + len(stored)], voxels.dtype)
            first, stop = probes.searchsorted(ends)
            probed[first:stop, volume] = values[probes[first:stop] - start]
            if sink:
                first, stop = voxels.searchsorted(ends)
                sink(volume, first, values[voxels[first:stop] - start])
        if 1 < len(self.images) <= 12:
            names = ", ".join(image.path.name for image in self.images)
            remarks.notes.append(f"In the order of the scans, the images are {names}.")
        remarks.warnings += [
            f"{name} holds int16 values that wrapped around past 32767; they were read as unsigned."
            for name in sorted(wrapped)
        ]
        return probed[probes.searchsorted(voxels[places])], probed[probes.searchsorted(edge)]


@dataclass(frozen=True)
class ArraySource:
    signals: Any  # (voxels, volumes), in NumPy or dask
    known: Arrays

    def find_voxels(self, remarks: Remarks) -> Array:
        return np.arange(len(self.signals))

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        return self.known

    def read_sample(self, voxels: Array, places: Array, remarks: Remarks) -> tuple[Array, Array]:
        sample = np.asarray(self.signals[voxels[places].ravel()], float)
        return sample.reshape(*places.shape, -1), np.empty((0, sample.shape[1]))
