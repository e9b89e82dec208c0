"""Images in blocks, so that a task's memory doesn't follow the image's size."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.nifti import open_nifti, write_nifti
from hpcqmri.io.storage.files import Damaged, await_file, committed

Box = tuple[slice, ...]  # along x, y and z


@dataclass(frozen=True)
class Block:
    number: int
    core: Box  # the voxels that are its own
    context: Box  # with those that they depend on

    @property
    def inner(self) -> Box:
        """The core, within the context."""
        pairs = zip(self.core, self.context, strict=True)
        return tuple(slice(own.start - wide.start, own.stop - wide.start) for own, wide in pairs)

    def path(self, folder: Path) -> Path:
        """Return the file of its part of the result."""
        return folder / f"block-{self.number}.npy"

    def write(self, folder: Path, values: Array) -> None:
        """Write its part of the result. `values` are (x, y, z, volumes), of the core."""
        with committed(self.path(folder)) as partial, partial.open("wb") as file:
            np.save(file, np.ascontiguousarray(values.T))

    def read(self, folder: Path, volume: int) -> Array:
        """Read one volume of its result, as (z, y, x)."""
        path = self.path(folder)
        try:
            return np.array(np.load(await_file(path), mmap_mode="r")[volume])
        except (OSError, ValueError, EOFError) as error:
            raise Damaged(f"{path} is missing or damaged ({error})") from None


def tile(shape: Sequence[int], most_voxels: int, halo: Sequence[int] = (0, 0, 0)) -> list[Block]:
    """Split an image into blocks.

    No context exceeds `most_voxels`. To leave the cores room, a halo is at most a third of a cube's side.
    """
    reach = np.minimum(halo, int(most_voxels ** (1 / 3) / 3))
    parts = np.ones(3, int)

    def cores() -> Array:
        return -(-np.array(shape) // parts)

    while math.prod(np.minimum(cores() + 2 * reach, shape).tolist()) > most_voxels:
        parts[2 - np.argmax(cores()[::-1])] += 1
    edges = [
        np.linspace(0, size, count + 1).round().astype(int).tolist() for size, count in zip(shape, parts, strict=True)
    ]
    runs = [[slice(*ends) for ends in itertools.pairwise(axis)] for axis in edges]
    blocks: list[Block] = []
    for z, y, x in itertools.product(*runs[::-1]):
        context = tuple(
            slice(max(run.start - int(extra), 0), min(run.stop + int(extra), size))
            for run, extra, size in zip((x, y, z), reach, shape, strict=True)
        )
        blocks.append(Block(len(blocks), (x, y, z), context))
    return blocks


def assembled(folder: Path, blocks: Sequence[Block], grid: Grid, volume: int) -> Iterator[Array]:
    """Yield one volume of what the blocks wrote, in consecutive runs of values."""
    for _, layer in itertools.groupby(blocks, key=lambda block: block.core[2].start):
        parts = [(block, block.read(folder, volume)) for block in layer]
        slab = np.empty((len(parts[0][1]), grid.shape[1], grid.shape[0]), parts[0][1].dtype)
        for block, values in parts:
            slab[:, block.core[1], block.core[0]] = values
        yield slab.ravel()


def unpack(image: Image, path: Path) -> None:
    """Write its scaled values to a plain NIfTI file, which `read_box` can read in any order."""
    pieces = (image.scaled(stored) for _, _, stored in image.stored_pieces(image.volumes))
    write_nifti(path, image.grid, pieces, np.complex64 if image.dtype.kind == "c" else np.float32, image.volumes)


def read_box(path: Path, box: Box) -> Array:
    """Read a box (x, y, z, volumes) of an unpacked file, with zeros for what is not finite."""
    image = open_nifti(await_file(path))
    width, height, depth = image.grid.shape
    x, y, z = box
    values = np.empty((image.volumes, z.stop - z.start, y.stop - y.start, x.stop - x.start), image.dtype)
    with path.open("rb") as file:
        for volume, layer in itertools.product(range(image.volumes), range(z.start, z.stop)):
            file.seek(image.offset + image.dtype.itemsize * width * ((volume * depth + layer) * height + y.start))
            rows = np.frombuffer(file.read(image.dtype.itemsize * width * (y.stop - y.start)), image.dtype)
            values[volume, layer - z.start] = rows.reshape(-1, width)[:, x]
    return np.nan_to_num(values, copy=False, nan=0, posinf=0, neginf=0).T
