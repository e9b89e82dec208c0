"""Where an image's voxels lie."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array

_SAME_PLACE = 0.02  # of a voxel: rounding in the headers moves corners far less


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of an image: how many lie along x, y and z, and where each is in the scanner."""

    shape: tuple[int, int, int]
    affine: Array  # (4, 4), from a voxel's indices to its position in mm
    header: bytes = b""  # the NIfTI header that outputs take their qform and sform from, if there is one
    placed: bool = True  # False if the file says nothing of its position

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> Array:
        """The (3,) distances between neighbouring voxels, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float | None:
        """A voxel's volume in millilitres, if the file gives its size."""
        if not self.placed:
            return None
        return abs(float(np.linalg.det(self.affine[:3, :3]))) / 1000

    @property
    def corners(self) -> Array:
        """The (8, 3) corners, in mm."""
        ends = [(0, size - 1) for size in self.shape]
        indices = np.array(list(itertools.product(*ends)))
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    def distance_from(self, other: "Grid") -> float:
        """Return how far a voxel lies from the one with its index in another grid, at most, in mm."""
        return float(np.linalg.norm(self.corners - other.corners, axis=1).max())

    def matches(self, other: "Grid", tolerance: float = _SAME_PLACE) -> bool:
        """Return whether both have one shape and, if both are placed, lie within `tolerance` voxels of each other."""
        if self.shape != other.shape:
            return False
        if self is other or not self.placed or not other.placed:
            return True
        if np.array_equal(self.affine, other.affine):
            return True
        return self.distance_from(other) <= tolerance * self.spacing.min()

    def covers_the_same(self, other: "Grid") -> bool:
        """Return whether both span the same box, as when the axes are only swapped or reversed."""
        distances = np.linalg.norm(self.corners[:, None] - other.corners, axis=2)
        return bool(distances.min(axis=1).max() <= 0.5 * self.spacing.min())

    def positions(self, voxels: Array) -> Array:
        """Return the positions (3, n), in mm, of voxels that are numbered with x fastest."""
        return self.affine[:3, :3] @ np.unravel_index(voxels, self.shape, order="F") + self.affine[:3, 3:]

    def places(self, matrix: Array) -> Array:
        """Return every voxel's position in mm, times a (4, 4) matrix, as float32 (3, x, y, z) with x fastest."""
        width, height, depth = self.shape
        x = np.arange(width, dtype=np.float32)
        y = np.arange(height, dtype=np.float32)[:, None]
        z = np.arange(depth, dtype=np.float32)[:, None, None]
        rows = (matrix @ self.affine).astype(np.float32)[:3]
        places = np.empty((3, depth, height, width), np.float32)
        for coordinate, row in zip(places, rows, strict=True):
            np.add(row[0] * x + row[1] * y + row[3], row[2] * z, out=coordinate)
        return places.transpose(0, 3, 2, 1)
