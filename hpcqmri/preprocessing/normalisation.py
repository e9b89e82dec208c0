"""Nonlinear registration of an anatomical image to a template, by dipy, which comes with the extra `spaces`.

An affine stage maximises mutual information. Symmetric normalisation (SyN) then maximises local correlation (Avants et
al., Med Image Anal 2008;12:26).
"""

from typing import NamedTuple

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.preprocessing.base import Volume

_AFFINE_VOXEL = 4.0  # mm
_WARP_VOXEL = 2.0  # mm
_WARP_ITERATIONS = [40, 20, 5]  # at 8, 4 and 2 mm
_CORRELATION_RADIUS = 2  # voxels
_MARGIN = 12.0  # mm around the template's brain, in which the warp may still move
_ABOVE_BRAIN = 15.0  # mm of scalp and skull
BRAIN_LITRES = (0.35, 2.3)  # from a newborn's brain to the largest adult's
_STRETCHES = (0.6, 1.4)  # that a brain may need along any axis
_LEAST_DICE = 0.9
# Of the local variance, the share that the template must explain. Less is to be had where the contrast is reversed.
_LEAST_EXPLAINED = 0.4
_LEAST_EXPLAINED_IF_REVERSED = 0.15
_WINDOW = 7  # voxels


class Normalisation(NamedTuple):
    """A template's point p lies at `affine` · (p + `to_subject`(p)) in the subject. All is in RAS mm."""

    affine: Array  # (4, 4)
    to_subject: Array  # displacements (x, y, z, 3)
    to_template: Array  # their inverse
    field_affine: Array  # (4, 4), from the voxels of both fields to the template's mm


def _on_grid(volume: Volume, matrix: Array, grid: Grid) -> Array:
    """Resample linearly, after blurring away what the grid can't hold."""
    blur = np.sqrt(np.maximum((grid.spacing.min() / volume.spacing) ** 2 - 1, 0)) / 2.355
    blurred = scipy.ndimage.gaussian_filter(volume.values.astype(np.float32), blur)
    to_voxels = np.linalg.solve(volume.affine, matrix @ grid.affine)
    return scipy.ndimage.affine_transform(blurred, to_voxels, output_shape=grid.shape, order=1)


def _box_around(volume: Volume, voxel: float) -> Volume:
    """Return the part of a volume that has values, with a margin, on an upright grid of this voxel size."""
    places = volume.grid.positions(np.flatnonzero(volume.values.ravel("F") > 0))
    low = places.min(axis=1) - _MARGIN
    x, y, z = np.ceil((places.max(axis=1) + _MARGIN - low) / voxel).astype(int).tolist()
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = low
    return Volume(_on_grid(volume, np.eye(4), Grid((x, y, z), affine)), affine)


def _scaled(volume: Volume) -> Volume:
    """Scale to 0 to 1. The brightest voxels, as of fat or vessels, would crowd the tissues into a few bins."""
    values = np.nan_to_num(volume.values.astype(np.float32), posinf=0).clip(0)
    ceiling = np.quantile(values[values > 0], 0.995)
    return Volume((values / ceiling).clip(max=1), volume.affine)


def is_brain_sized(volume: Volume) -> bool:
    """Return whether the part of an image that has values is as large as a brain, and so neither a slab nor a head."""
    litres = np.count_nonzero(volume.values > 0) * abs(np.linalg.det(volume.affine)) / 1e6
    return bool(BRAIN_LITRES[0] <= litres <= BRAIN_LITRES[1])


def _centre(volume: Volume) -> Array:
    return (volume.affine @ [*scipy.ndimage.center_of_mass(volume.values), 1])[:3]


def _top(volume: Volume) -> float:
    """Return the height in mm at which the object ends."""
    bright = np.flatnonzero(volume.values.ravel("F") > 0.2)
    return float(np.quantile(volume.grid.positions(bright)[2], 0.999))


def _first_guess(image: Volume, template: Volume, is_brain: bool) -> Array:
    """Return the shift between the two centres. A neck lowers a head's centre, so its crown gives the height."""
    shift = np.eye(4)
    shift[:3, 3] = _centre(image) - _centre(template)
    if not is_brain:
        shift[2, 3] = _top(image) - _ABOVE_BRAIN - _top(template)
    return shift


def affine_stage(image: Volume, template: Volume) -> Array:
    """Return the (4, 4) matrix from the template's brain to the same place in an image of a brain, or of a head."""
    from dipy.align import imaffine, transforms

    fixed = _box_around(_scaled(template), _AFFINE_VOXEL)
    moving = _box_around(_scaled(image), _AFFINE_VOXEL)
    is_brain = is_brain_sized(image)
    compared = None
    if not is_brain:  # the template has no scalp to match
        compared = scipy.ndimage.binary_dilation(fixed.values > 0.1).astype(np.int32)
    search = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(nbins=32),
        level_iters=[200, 50],
        sigmas=[1.0, 0.0],
        factors=[2, 1],
        verbosity=0,
    )
    matrix = _first_guess(moving, fixed, is_brain)
    for transform in (transforms.RigidTransform3D(), transforms.AffineTransform3D()):
        matrix = search.optimize(
            fixed.values,
            moving.values,
            transform,
            None,
            static_grid2world=fixed.affine,
            moving_grid2world=moving.affine,
            starting_affine=matrix,
            static_mask=compared,
        ).affine
    return matrix


def normalise(image: Volume, template: Volume) -> Normalisation:
    """Register an image of a head, or one that is 0 outside the brain, to a template that is 0 outside its brain."""
    from dipy.align import imwarp, metrics

    affine = affine_stage(image, template)
    fixed = _box_around(_scaled(template), _WARP_VOXEL)
    moving = _on_grid(_scaled(image), affine, fixed.grid)
    if not is_brain_sized(image):
        moving *= scipy.ndimage.binary_dilation(fixed.values > 0.1, iterations=2)
    metric = metrics.CCMetric(3, radius=_CORRELATION_RADIUS)
    search = imwarp.SymmetricDiffeomorphicRegistration(metric, level_iters=_WARP_ITERATIONS)
    search.verbosity = 0
    warp = search.optimize(fixed.values, moving, static_grid2world=fixed.affine, moving_grid2world=fixed.affine)
    return Normalisation(affine, warp.get_forward_field(), warp.get_backward_field(), fixed.affine)


def _warped(normalisation: Normalisation, image: Volume, grid: Grid) -> Array:
    """Return an image on the grid of a normalisation's fields."""
    moved = _on_grid(image, normalisation.affine, grid)
    places = np.indices(grid.shape) + np.moveaxis(normalisation.to_subject, 3, 0) / _WARP_VOXEL
    return scipy.ndimage.map_coordinates(moved, places, order=1)


def _local_correlations(first: Array, second: Array, inside: Array) -> Array:
    """Return the correlations (n,) of two volumes (x, y, z), in the windows that lie wholly `inside` a mask."""

    def mean(values: Array) -> Array:
        return scipy.ndimage.uniform_filter(values.astype(float), _WINDOW)[centres]

    centres = scipy.ndimage.minimum_filter(inside, _WINDOW)
    covariance = mean(first * second) - mean(first) * mean(second)
    variances = (mean(first**2) - mean(first) ** 2) * (mean(second**2) - mean(second) ** 2)
    return covariance / np.sqrt(np.maximum(variances, 1e-10))


def doubt_about(normalisation: Normalisation, image: Volume, template: Volume) -> str | None:
    """Return why a registration is poor, as a clause for a warning; or None if it is sound."""
    stretches = np.linalg.svd(normalisation.affine[:3, :3], compute_uv=False)
    if stretches.min() < _STRETCHES[0] or stretches.max() > _STRETCHES[1]:
        return f"it takes the brain for {stretches.min():.2f} to {stretches.max():.2f} times the template's in length"
    fixed = _box_around(_scaled(template), _WARP_VOXEL)
    template_brain = _on_grid(Volume(template.values > 0, template.affine), np.eye(4), fixed.grid) > 0.5
    subject_brain = _warped(normalisation, Volume(image.values > 0, image.affine), fixed.grid) > 0.5
    if not is_brain_sized(image):
        subject_brain &= template_brain
    overlap = np.count_nonzero(subject_brain & template_brain)
    dice = 2 * overlap / (np.count_nonzero(subject_brain) + np.count_nonzero(template_brain))
    if dice < _LEAST_DICE:
        return f"the two brains overlap with a Dice of only {dice:.2f}"
    warped = _warped(normalisation, _scaled(image), fixed.grid)
    correlations = _local_correlations(fixed.values, warped, template_brain)
    explained = np.mean(correlations**2)
    least = _LEAST_EXPLAINED if correlations.mean() > 0 else _LEAST_EXPLAINED_IF_REVERSED
    if explained < least:
        return f"the template explains only {explained:.0%} of the contrast inside the brain"
    return None
