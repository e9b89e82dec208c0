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
    """A box of an image that one task works on."""

    number: int
    core: Box  # the voxels that are its own
    context: Box  # with those that they depend on

    @property
    def inner(self) -> Box:
        """The core, within the context."""
        pairs = zip(self.core, self.context, strict=True)
        return tuple(slice(core.start - context.start, core.stop - context.start) for core, context in pairs)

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
    splits = np.ones(3, int)  # the number of blocks along each axis

    def core_shape() -> Array:
        return -(-np.array(shape) // splits)

    def context_voxels() -> int:
        return math.prod(np.minimum(core_shape() + 2 * reach, shape).tolist())

    while context_voxels() > most_voxels:
        longest_axis = 2 - np.argmax(core_shape()[::-1])  # the last, of equal ones
        splits[longest_axis] += 1
    along_x, along_y, along_z = (_even_runs(size, count) for size, count in zip(shape, splits, strict=True))
    blocks: list[Block] = []
    for z, y, x in itertools.product(along_z, along_y, along_x):
        context = tuple(
            slice(max(run.start - int(extra), 0), min(run.stop + int(extra), size))
            for run, extra, size in zip((x, y, z), reach, shape, strict=True)
        )
        blocks.append(Block(len(blocks), (x, y, z), context))
    return blocks


def _even_runs(size: int, count: int) -> list[slice]:
    edges = np.linspace(0, size, count + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def assembled(folder: Path, blocks: Sequence[Block], grid: Grid, volume: int) -> Iterator[Array]:
    """Yield one volume of what the blocks wrote, in consecutive runs of values."""
    for _, layer in itertools.groupby(blocks, key=lambda block: block.core[2].start):
        results = [(block, block.read(folder, volume)) for block in layer]
        _, first = results[0]
        slab = np.empty((len(first), grid.shape[1], grid.shape[0]), first.dtype)
        for block, values in results:
            slab[:, block.core[1], block.core[0]] = values
        yield slab.ravel()


def unpack(image: Image, path: Path) -> None:
    """Write its scaled values to a plain NIfTI file, which `read_box` can read in any order."""
    pieces = (image.scaled(stored) for _, _, stored in image.stored_pieces(image.volumes))
    write_nifti(path, image.grid, pieces, image.scaled_dtype, image.volumes)


def read_box(path: Path, box: Box) -> Array:
    """Read a box (x, y, z, volumes) of an unpacked file, with zeros for what is not finite."""
    image = open_nifti(await_file(path))
    width, height, depth = image.grid.shape
    x, y, z = box
    values = np.empty((image.volumes, z.stop - z.start, y.stop - y.start, x.stop - x.start), image.dtype)
    row_bytes = image.dtype.itemsize * width
    with path.open("rb") as file:
        for volume, layer in itertools.product(range(image.volumes), range(z.start, z.stop)):
            first_row = (volume * depth + layer) * height + y.start
            file.seek(image.offset + row_bytes * first_row)
            rows = np.frombuffer(file.read(row_bytes * (y.stop - y.start)), image.dtype)
            values[volume, layer - z.start] = rows.reshape(-1, width)[:, x]
    return np.nan_to_num(values, copy=False, nan=0, posinf=0, neginf=0).T
