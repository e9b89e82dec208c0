"""Lesions, their rim, and the white matter that is neither."""

import re

import numpy as np
import scipy.ndimage

from hpcqmri.core.arrays import Array

LESION = 1
RIM = 2
OTHER_WHITE = 3
NAMES = {LESION: "Lesions", RIM: "Lesion rim", OTHER_WHITE: "Normal-appearing white matter"}
_RIM_WIDTH = 2.0  # mm
_ROUNDING = 1.001  # a header's 1 mm may be 1.0000001
_CEREBRAL_WHITE = re.compile(
    r"(.*[ _-])?cerebral[ _-]white[ _-]matter([ _-].*)?|CC_\w+|wm-[lr]h-\w+|\w+-UnsegmentedWhiteMatter", re.IGNORECASE
)


def is_cerebral_white(name: str) -> bool:
    """Return whether a region of an atlas of structures is part of the cerebral white matter."""
    return _CEREBRAL_WHITE.fullmatch(name) is not None


def with_rim(lesions: Array, spacing: Array) -> Array:
    """Return the labels (x, y, z) of a boolean mask's lesions and their rim. `spacing` is in mm.

    Where the voxels are wider than the rim, it is the nearest neighbours, which hold the lesions' borders.
    """
    labels = np.zeros(lesions.shape, np.uint8)
    if not lesions.any():
        return labels
    width = _ROUNDING * max(_RIM_WIDTH, spacing.min())
    reach = (width // spacing).astype(int)
    offsets = np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach
    ball = np.linalg.norm(offsets * spacing, axis=-1) <= width
    labels[scipy.ndimage.binary_dilation(lesions, ball)] = RIM
    labels[lesions] = LESION
    return labels
