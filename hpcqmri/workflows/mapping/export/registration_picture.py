"""The picture of a registration: three planes of the anatomical image in a template's space, with its outlines."""

from collections.abc import Iterator

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.spaces import RegistrationPlane
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.weighted import nearest
from hpcqmri.workflows.mapping.export.passage import Passage
from hpcqmri.workflows.mapping.preprocess.anatomy import first_volume
from hpcqmri.workflows.mapping.preprocess.warps import template_brain

_WHITE_SHARE = 0.35  # of a brain, roughly; a T1-weighted template's brightest voxels are outlined as such


def _plane_grids(grid: Grid) -> Iterator[Grid]:
    """Yield three planes of a template's grid. They miss its middle, which is mostly fissure."""
    for axis in (2, 1, 0):
        affine = grid.affine.copy()
        affine[:, 3] += int(0.45 * grid.shape[axis]) * affine[:, axis]
        shape = list(grid.shape)
        shape[axis] = 1
        x, y, z = shape
        yield Grid((x, y, z), affine)


def registration_planes(passage: Passage, grid: Grid | None) -> Iterator[RegistrationPlane]:
    """Yield planes of the anatomical image in the template's space, with the template's outlines if it is here."""
    route = passage.route
    image = first_volume(route.image)
    finite = np.nan_to_num(image.values)
    template = None
    if route.template:
        template = template_brain(route.template)
        grid = template.grid
    assert grid
    for plane in _plane_grids(grid):
        places = passage.places(plane, np.linalg.inv(image.affine))
        moved = scipy.ndimage.map_coordinates(finite, places, np.float32, order=1)
        outlines = _outlines(template, plane) if template else np.zeros(plane.shape, np.uint8)
        yield RegistrationPlane(moved, outlines, plane.affine)


def _outlines(template: Volume, plane: Grid) -> Array:
    """Return a plane of the template as 1 in its brain, and 2 in the brain's brightest part."""
    bright = np.quantile(template.values[template.values > 0], 1 - _WHITE_SHARE)
    values = nearest(template.values, plane.places(np.linalg.inv(template.affine)))
    return (values > 0).astype(np.uint8) + (values > bright)
