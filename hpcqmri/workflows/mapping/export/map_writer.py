"""A map in its two forms, NIfTI and zarr."""

import collections
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.cohort_array import ZarrArray
from hpcqmri.derivatives.outputs import DENOISED_UNI, SPECTRUM, STATUS, Output, store_name
from hpcqmri.derivatives.sidecars import axis_of
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage import store

Form = Literal["nifti", "zarr"]
FORMS: tuple[Form, ...] = ("nifti", "zarr")


class _SlabPlaces(NamedTuple):
    slices: slice
    voxels: slice  # among the masked ones
    offsets: Array  # of those, in the slab


class MapWriter:
    """Writes masked values as whole maps, a slab at a time."""

    def __init__(self, subject: Subject, root: Path, grid: Grid, voxels: Array) -> None:
        self.subject = subject
        self.root = root
        self.grid = grid
        self.voxels = voxels
        self.group = root / store_name(subject.name.prefix)
        store.create_maps(self.group, grid, {"subject": subject.name.label})

    @functools.cached_property
    def _slab_places(self) -> list[_SlabPlaces]:
        """They are the same for every map."""
        width, height, slices = self.grid.shape
        depth = store.slab_depth(self.grid)
        slabs = []
        for first in range(0, slices, depth):
            stop = min(first + depth, slices)
            ends = np.array([first, stop], self.voxels.dtype) * (width * height)
            low, high = self.voxels.searchsorted(ends)
            offsets = np.subtract(self.voxels[low:high], ends[0], dtype=np.intp)
            slabs.append(_SlabPlaces(slice(first, stop), slice(low, high), offsets))
        return slabs

    def _slabs(self, values: Array, array: ZarrArray | None, line: int | None, outside: float) -> Iterator[Array]:
        """Yield a map's slabs. Each goes into the zarr `array` too, if there is one."""
        width, height, _ = self.grid.shape
        for slices, voxels, offsets in self._slab_places:
            slab = np.full((slices.stop - slices.start, height, width), outside, values.dtype)
            slab.reshape(-1)[offsets] = values[voxels]
            if array is not None and line is None:
                array[:, :, slices] = slab.T
            elif array is not None:
                array[:, :, slices, line] = slab.T
            yield slab

    def name(self, output: Output, form: Form) -> str:
        """Return a map's file or zarr array, relative to the dataset."""
        if form == "nifti":
            return f"{output.stem(self.subject.name)}.nii.gz"
        return f"{store_name(self.subject.name.prefix)}/{output.label}"

    def write(self, output: Output, rows: Iterable[Array], forms: Collection[Form]) -> None:
        """Write one map. `rows` are its volumes."""
        dtype = np.uint8 if output == STATUS else np.float32
        outside = {STATUS.row: 0, DENOISED_UNI.row: -0.5}.get(output.row, np.nan)
        lines = len(spectrum_axis(self.subject.estimator)) if output == SPECTRUM else 0
        attributes = {"units": output.quantity.file_unit, "long_name": output.title} | axis_of(self.subject, output)
        array = None
        if "zarr" in forms:
            array = store.create_map(self.group, output.label, self.grid, dtype, attributes, lines)
        slabs = itertools.chain.from_iterable(
            self._slabs(values.astype(dtype, copy=False), array, line if lines else None, outside)
            for line, values in enumerate(rows)
        )
        if "nifti" in forms:
            write_nifti(self.root / self.name(output, "nifti"), self.grid, slabs, dtype, lines or None)
        else:
            collections.deque(slabs, maxlen=0)  # making the slabs fills the zarr array
