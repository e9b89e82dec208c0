"""Images that hold the same voxels, stored with their axes reversed or swapped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.image import PIECE, UNMOVED, Image, require_same_grid


def whole_volumes(image: Image, volumes: int) -> Iterator[tuple[int, int, Array]]:
    """Yield what `stored_pieces` does, with each volume as one piece."""
    unfinished: dict[int, Array] = {}
    counts = [0] * volumes
    for volume, start, stored in image.stored_pieces(volumes):
        if volume not in unfinished:
            unfinished[volume] = np.empty(image.grid.size, stored.dtype)
        unfinished[volume][start : start + len(stored)] = stored
        counts[volume] += len(stored)
        if counts[volume] == image.grid.size:
            yield volume, 0, unfinished.pop(volume)


@dataclass(frozen=True, eq=False)
class ReorientedImage(Image):
    """An image in another's order of voxels. Nothing is interpolated, and a volume is held whole while it is read."""

    source: Image
    change: Array  # (3, 2): where each of the source's axes goes, and its direction

    def stored_pieces(self, volumes: int) -> Iterator[tuple[int, int, Array]]:
        for volume, _, stored in whole_volumes(self.source, volumes):
            turned = orientations.apply_orientation(stored.reshape(self.source.grid.shape, order="F"), self.change)
            values = turned.ravel(order="F")
            for start in range(0, len(values), PIECE):
                yield volume, start, values[start : start + PIECE]

    @property
    def volume_axes(self) -> tuple[int, ...]:
        return self.source.volume_axes


def in_order_of(grid: Grid, image: Image) -> Image:
    """Return the image on this grid if it has the same voxels, and else as it is."""
    stored = image.grid
    if grid.matches(stored, UNMOVED) or not (grid.placed and stored.placed):
        return image
    change = orientations.io_orientation(np.linalg.solve(grid.affine, stored.affine))
    if np.isnan(change).any():
        return image
    x, y, z = (stored.shape[axis] for axis in np.argsort(change[:, 0]))
    turned = Grid((x, y, z), stored.affine @ orientations.inv_ornt_aff(change, stored.shape))
    if not grid.matches(turned, UNMOVED):
        return image
    return ReorientedImage(image.path, grid, image.volumes, image.dtype, image.slope, image.intercept, image, change)


def on_one_grid(images: Sequence[Image], remedy: str = "Register them first") -> list[Image]:
    """Return the images in the first one's order of voxels. It raises InputError unless all have the same voxels."""
    turned = [in_order_of(images[0].grid, image) for image in images]
    require_same_grid(turned, remedy)
    return turned


def reoriented_among(images: Sequence[Image]) -> list[Image]:
    """Return those that have the first one's voxels in another order."""
    return [image for image in images[1:] if in_order_of(images[0].grid, image) is not image]
