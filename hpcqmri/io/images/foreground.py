"""Finding the object when no mask is given."""

import numpy as np
import scipy

from hpcqmri.core.arrays import Array

_FEWEST = 1000  # voxels; anything smaller is a table of signals, not a picture
_AIR = 0.15  # of the bright tissue, at most
_LEAST_AIR = 0.05  # of the edge
_SPECK = 5  # voxels in a slice
_BACKGROUND_VALUES = 200_000


def border(shape: tuple[int, int, int], most: int = 20_000) -> Array:
    """Return the sorted voxels on the in-plane edges, which are background if anything is."""
    edge = np.ones(shape[1::-1], bool)
    edge[2:-2, 2:-2] = False
    ring = np.flatnonzero(edge)
    slices = np.arange(0, shape[2], 1 + len(ring) * shape[2] // most)
    return (slices[:, None] * edge.size + ring).ravel()[:most]


def background_voxels(shape: tuple[int, int, int], inside: Array, volumes: int) -> Array:
    """Return the border's voxels that aren't among the sorted `inside`; fewer, the more volumes each has."""
    edge = border(shape, _BACKGROUND_VALUES // volumes).astype(inside.dtype)
    if not len(inside):
        return edge
    next_inside = inside[inside.searchsorted(edge).clip(max=len(inside) - 1)]
    return edge[next_inside != edge]


def _threshold(brightness: Array, shape: tuple[int, int, int]) -> float | None:
    """Return the brightness that parts the object from the air; None if there is no dark border to tell it by."""
    sample = brightness[:: 1 + len(brightness) // 200_000]
    if len(brightness) < _FEWEST or min(shape[:2]) < 8 or not sample.any():
        return None
    edge = brightness[border(shape)]
    dark_levels = [np.median(edge)]
    # An object that fills most of the picture, as a knee does, leaves air on only a part of its edge.
    air = edge[edge <= _AIR * np.quantile(sample, 0.9)]
    if _LEAST_AIR * len(edge) < len(air) < 0.5 * len(edge):
        dark_levels.insert(0, np.median(air))
    for dark in dark_levels:
        above = sample[sample > 2 * dark]
        if len(above) < 0.002 * len(sample):
            continue
        bright = np.quantile(above, 0.95)
        if dark <= 0.25 * bright:
            return np.clip(4 * dark, 0.05 * bright, 0.4 * bright)
    return None


def find_foreground(brightness: Array, shape: tuple[int, int, int]) -> Array:
    """Return the sorted voxels of the object, from a flat volume with 0 for what is unusable.

    An image without a dark border is all object: dropping dim tissue would be worse than fitting some noise.
    """
    threshold = _threshold(brightness, shape)
    if threshold is None:
        return np.arange(len(brightness), dtype=np.int32)
    voxels_by_slice = []
    for z, plane in enumerate(brightness.reshape(shape[::-1])):
        islands, _ = scipy.ndimage.label(plane > threshold)
        is_large = np.bincount(islands.ravel()) >= _SPECK
        inside = is_large[islands] & (islands > 0)
        if (plane <= 0).any():  # dead voxels within the object stay in, to be marked in the status map
            gaps, _ = scipy.ndimage.label(np.pad(~inside, 1, constant_values=True))
            inside |= (gaps[1:-1, 1:-1] > 1) & (plane <= 0)
        voxels_by_slice.append((z * plane.size + np.flatnonzero(inside)).astype(np.int32))
    return np.concatenate(voxels_by_slice)
