"""A cohort's maps in a template's space, as one zarr group with an array (series, x, y, z) for each map.

Each series has a slot on the first axis, and chunks of its own, so adding or removing one moves no other. A slot that
was given up has the name "" and no values, until the next new series takes it.
"""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.derivatives.records import MapInSpace
from hpcqmri.io.storage import store
from hpcqmri.io.storage.files import Damaged, await_file, look_again

VACANT = ""
ZarrArray = Any


def assign_slots(before: Sequence[str], series: Collection[str]) -> list[str]:
    """Return the name in each slot. Series keep the slots that they had, and new ones fill the gaps first."""
    wanted = set(series)
    had_slots = set(before)
    new = (name for name in series if name not in had_slots)
    slots = []
    for name in before:
        slots.append(name if name in wanted else next(new, VACANT))
    slots += new
    while slots and slots[-1] == VACANT:
        slots.pop()
    return slots


@dataclass(frozen=True)
class CohortArray:
    """The store at `name` in an output folder. Its files are written under another folder, and committed from there."""

    name: str
    grid: Grid

    def chunk_names(self, label: str, slot: int) -> list[str]:
        """Return the files of one series' map."""
        slabs = math.ceil(self.grid.shape[2] / store.slab_depth(self.grid))
        return [f"{self.name}/{label}/c/{slot}/0/0/{slab}" for slab in range(slabs)]

    def slot_folder(self, label: str, slot: int) -> str:
        """Return the folder that holds all the chunks of one series' map."""
        return f"{self.name}/{label}/c/{slot}"

    def _create(self, root: Path, moved_map: MapInSpace, slots: int) -> ZarrArray:
        is_status = moved_map.label == STATUS.label
        dtype = np.dtype(np.uint8 if is_status else np.float32)
        outside = 0 if is_status else np.nan
        return zarr.create_array(
            root / self.name / moved_map.label,
            shape=(slots, *self.grid.shape),
            chunks=(1, *self.grid.shape[:2], store.slab_depth(self.grid)),
            dtype=dtype,
            fill_value=outside,
            filters=[TransposeCodec(order=(3, 2, 1, 0))],
            compressors=[BloscCodec(cname="lz4", shuffle="shuffle", typesize=dtype.itemsize), Crc32cCodec()],
            dimension_names=("series", "x", "y", "z"),
            attributes={"units": moved_map.unit or "code", "long_name": moved_map.title},
            config={"order": "F", "write_empty_chunks": True},
            overwrite=True,
            zarr_format=3,
        )

    def write_chunks(self, root: Path, moved_map: MapInSpace, slot: int, volume: Array) -> None:
        """Write the chunks of one series' map (x, y, z)."""
        self._create(root, moved_map, slot + 1)[slot] = volume

    def write_outline(self, root: Path, series: Sequence[str], maps: Sequence[MapInSpace], space: str) -> list[str]:
        """Write all but the maps' chunks, and return those files' names. The group's own comes last."""
        attributes = {"format": store.FORMAT, "space": space, "affine": self.grid.affine.tolist()}
        group = zarr.create_group(root / self.name, zarr_format=3, attributes=attributes)
        names = group.create_array("series", shape=(len(series),), dtype=str, dimension_names=("series",))
        names[:] = np.array(series, object)
        linear = self.grid.affine[:3, :3]
        if np.array_equal(linear, np.diag(np.diag(linear))):  # else no axis has a coordinate of its own
            for axis, name in enumerate("xyz"):
                places = self.grid.affine[axis, 3] + linear[axis, axis] * np.arange(self.grid.shape[axis])
                group.create_array(name, data=places, dimension_names=(name,), attributes={"units": "mm"})
        for moved_map in maps:
            self._create(root, moved_map, len(series))
        with warnings.catch_warnings(action="ignore"):  # that version 3 has yet to specify it; xarray asks for it
            zarr.consolidate_metadata(root / self.name)
        files = [path for path in (root / self.name).rglob("*") if path.is_file()]
        files.sort(key=lambda path: len(path.parts), reverse=True)
        return [str(path.relative_to(root)) for path in files]

    def read(self, root: Path, label: str, slot: int) -> Array:
        """Return one series' map, flat with x fastest. Damaged chunks are removed, so that they are made again."""
        chunks = [root / name for name in self.chunk_names(label, slot)]
        look_again(root / self.name / label / "c")
        try:
            for chunk in chunks:
                await_file(chunk).stat()  # a missing chunk would read as NaN
            array = zarr.open_array(root / self.name / label, mode="r", zarr_format=3)
            return array.with_config({"order": "F"})[slot].ravel("F")
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            for chunk in chunks:
                chunk.unlink(missing_ok=True)
            raise Damaged(f"a chunk of {root / self.name / label} is missing or damaged ({error})") from None
