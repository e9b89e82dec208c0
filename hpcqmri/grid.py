"""Where an image's voxels lie."""

import math
from dataclasses import dataclass

import numpy as np

from hpcqmri.arrays import Array

_SAME_PLACE = 0.02  # of a voxel: rounding in the headers moves corners far less


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, int, int]
    affine: Array  # voxel to world, in mm
    header: bytes = b""  # the NIfTI header that outputs take their qform and sform from, if there is one
    placed: bool = True  # False if the file says nothing of its position

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        if self is other or self.shape != other.shape or not (self.placed and other.placed):
            return self.shape == other.shape
        drift = np.abs(self.affine - other.affine)[:3] @ [*(size - 1 for size in self.shape), 1]
        return bool(np.linalg.norm(drift) <= _SAME_PLACE * self.spacing.min())
