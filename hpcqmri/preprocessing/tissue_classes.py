"""Grey matter, white matter and fluid, by three-class k-means inside the brain.

Any contrast will do: white matter is the class that keeps away from the brain's surface. A weighted image's smooth
shading is fitted along with the classes.
"""

import itertools

import numpy as np
import scipy

from hpcqmri.core.arrays import Array

GREY, WHITE, FLUID = 1, 2, 3  # as BIDS numbers them
_SAMPLE = 100_000
_ROUNDS = 30
_SHADING_ROUNDS = 4
_SURFACE = 4.0  # mm; the cortex is thinner
_PIECE = 1 << 19


def _centres(values: Array) -> Array:
    """Return the means of three classes, in rising order."""
    centres = np.quantile(values, [0.1, 0.5, 0.9])
    for _ in range(_ROUNDS):
        classes = _nearest(values, centres)
        counts = np.bincount(classes, minlength=3)
        centres = np.where(counts, np.bincount(classes, values, 3) / np.maximum(counts, 1), centres)
    return centres


def _nearest(values: Array, centres: Array) -> Array:
    """Return each value's class: the number of the nearest of the rising centres."""
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, values)


def _quadratics(voxels: Array, shape: tuple[int, ...]) -> Array:
    """Return (n, 10): the polynomials of the voxels' places, up to the second degree."""
    places = np.array(np.unravel_index(voxels, shape, order="F"), np.float32) / np.array(shape, np.float32)[:, None]
    terms = [np.ones(len(voxels), np.float32), *(places - 0.5)]
    return np.column_stack([first * second for first, second in itertools.combinations_with_replacement(terms, 2)])


def _at_surface(brain: Array, spacing: Array) -> Array:
    """Return the brain's outer layer. A slab's cut faces are no surface."""
    sizes = 2 * np.maximum(np.round(_SURFACE / spacing), 1).astype(int) + 1
    return brain & ~scipy.ndimage.minimum_filter(brain.T, sizes[::-1], mode="nearest").T


def _deepest(values: Array, outer: Array) -> int:
    """Return the class with the smallest share of its voxels at the surface."""
    classes = _nearest(values, _centres(values))
    at_surface = np.bincount(classes, outer, 3)
    counts = np.bincount(classes, minlength=3)
    return int(np.argmin((at_surface + 1) / (counts + 1)))


def classify(image: Array, brain: Array, spacing: Array, shaded: bool, white_is_low: bool | None = None) -> Array:
    """Return the classes (x, y, z), with 0 outside the brain and where the image has no value.

    `brain` is a mask, and `spacing` is in mm. If `shaded`, the image is a weighted one and no map. `white_is_low` says
    whether white matter is the darkest class or the brightest; None finds its class from the anatomy.
    """
    voxels = np.flatnonzero((brain & (np.nan_to_num(image, posinf=0) > 0)).T)
    labels = np.zeros(image.size, np.uint8)
    if len(voxels) < 3:
        return labels.reshape(image.shape, order="F")
    sample = slice(None, None, 1 + len(voxels) // _SAMPLE)
    values: Array = image.ravel("F")[voxels].astype(np.float32)
    values = values.clip(*np.quantile(values[sample], [0.002, 0.99]).astype(np.float32))
    white = 0 if white_is_low else 2  # its class, counted from the darkest
    if white_is_low is None:
        outer = _at_surface(brain, spacing).ravel("F")[voxels[sample]]
        ranks = np.argsort(np.argsort(values[sample])).astype(float)  # so that each class has a third of the voxels
        white = _deepest(ranks, outer)
    if white == 0:  # fluid is long and bright, and would take two classes; rates mix linearly
        values = 1 / values
        values = values.clip(max=np.quantile(values[sample], 0.99).astype(np.float32))
    if shaded:
        values /= _shading(values[sample], voxels[sample], voxels, image.shape)
    tissues = [FLUID, WHITE, GREY] if white == 1 else [FLUID, GREY, WHITE]
    by_brightness = np.array(tissues, np.uint8)
    labels[voxels] = by_brightness[_nearest(values, _centres(values[sample]))]
    return labels.reshape(image.shape, order="F")


def _shading(sample: Array, sampled: Array, voxels: Array, shape: tuple[int, ...]) -> Array:
    """Return the smooth factor by which grey and white matter depart from their means, at each of the `voxels`.

    Its logarithm is a quadratic in space, fitted to the values `sample` of the voxels `sampled`.
    """
    terms = _quadratics(sampled, shape)
    weights = np.zeros(terms.shape[1])
    for _ in range(_SHADING_ROUNDS):
        corrected = sample / np.exp(terms @ weights)
        centres = _centres(corrected)
        classes = _nearest(corrected, centres)
        tissue = classes > 0
        weights = np.linalg.lstsq(terms[tissue].astype(float), np.log(sample / centres[classes])[tissue])[0]
    pieces = (voxels[start : start + _PIECE] for start in range(0, len(voxels), _PIECE))
    return np.exp(np.concatenate([_quadratics(piece, shape) @ weights.astype(np.float32) for piece in pieces]))


def cores(labels: Array, spacing: Array, voxel_size: float) -> Array:
    """Return the classes (x, y, z), with 0 wherever a voxel of `voxel_size` mm would mix two of them.

    Nothing is taken away along an axis whose `spacing` is over twice that size, as across thick slices.
    """
    pure = labels
    for axis in np.flatnonzero(spacing <= 2 * voxel_size):
        earlier_axes = (slice(None),) * axis
        lower = (*earlier_axes, slice(None, -1))
        upper = (*earlier_axes, slice(1, None))
        layers = max(round(voxel_size / spacing[axis] / 2 + 0.01), 1)
        for _ in range(layers):
            same = pure[lower] == pure[upper]
            pure = pure.copy(order="K")
            pure[lower] *= same
            pure[upper] *= same
    return pure
