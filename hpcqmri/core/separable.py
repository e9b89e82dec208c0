"""Linear filters of a volume, as one matrix for each axis.

scipy.ndimage filters a line at a time, which takes three to ten times as long as these matrix products. Binning,
blurring and a spline's prefilter also combine into one product.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpcqmri.core.arrays import Array

_BAND_ROWS = 24
_NEGLIGIBLE = 1e-9  # smaller weights lead to subnormal products, which are slow


class _Band(NamedTuple):
    outputs: slice
    inputs: slice
    weights: Array


def _bands(matrix: Array) -> list[_Band]:
    """Split a matrix into blocks of rows, each without the columns of zeros on either side."""
    bands = []
    for first in range(0, len(matrix), _BAND_ROWS):
        outputs = slice(first, first + _BAND_ROWS)
        used = np.flatnonzero(matrix[outputs].any(axis=0))
        inputs = slice(0, 1)
        if len(used):
            inputs = slice(used[0], used[-1] + 1)
        bands.append(_Band(outputs, inputs, matrix[outputs, inputs].copy()))
    return bands


def _in_single_precision(matrix: Array) -> Array:
    return np.where(np.abs(matrix) < _NEGLIGIBLE, 0, matrix).astype(np.float32)


def separable(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix (new size, old size) along each axis of an (x, y, z) volume, in single precision."""
    along_x, along_y, along_z = map(_in_single_precision, matrices)
    planes = np.ascontiguousarray(values.T, np.float32)
    depth, height, width = planes.shape
    rows = planes.reshape(depth, -1)
    result = np.empty((len(along_z), len(along_y), len(along_x)), np.float32)
    y_bands = _bands(along_y)
    x_bands = _bands(along_x)
    for slices, sources, z_weights in _bands(along_z):  # a slab at a time, which stays in the processor's cache
        slab = (z_weights @ rows[sources]).reshape(-1, height, width)
        lines = np.empty((len(slab), len(along_y), width), np.float32)
        for band in y_bands:
            np.matmul(band.weights, slab[:, band.inputs], out=lines[:, band.outputs])
        out = result[slices].reshape(-1, len(along_x))
        for band in x_bands:
            np.matmul(lines.reshape(-1, width)[:, band.inputs], band.weights.T, out=out[:, band.outputs])
    return result.T


def binning(size: int, factor: int) -> Array:
    """Return the matrix (size // factor, size) that averages each `factor` neighbours, and drops what is left over."""
    bin_of_place = np.arange(size) // factor
    bins = np.arange(size // factor)
    return (bin_of_place == bins[:, None]) / factor


def blurring(size: int, sigma: float, mode: Any = "reflect", truncate: float = 4.0) -> Array:
    """Return the matrix (size, size) of a Gaussian blur. `sigma` is in voxels; the rest is as in scipy.ndimage."""
    if sigma < 1e-9:
        return np.eye(size)
    return scipy.ndimage.gaussian_filter1d(np.eye(size), sigma, 0, mode=mode, truncate=truncate)


def unbinning(size: int, factor: int) -> Array:
    """Return the matrix (size, size // factor) that interpolates bins linearly, back to `size` places."""
    places = (np.arange(size) - (factor - 1) / 2) / factor
    bins = np.arange(size // factor)
    return np.array([np.interp(places, bins, row) for row in np.eye(len(bins))]).T


def spline_coefficients(size: int, order: int, margin: int) -> Array:
    """Return the matrix that gives a spline's coefficients, mirrored for `margin` places beyond either end."""
    coefficients = scipy.ndimage.spline_filter1d(np.eye(size), order, 0, mode="mirror")
    return np.pad(coefficients, ((margin, margin), (0, 0)), "reflect")
