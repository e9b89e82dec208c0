"""Kernels that interpolate a volume. scipy.ndimage's general ones take five to eight times as long.

Volumes are (z, y, x) here, and a `transform` is a 3 x 4 matrix to their voxels' (x, y, z).
"""

import math

import numpy as np

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import loader, store, traced
from hpcqmri.core.arrays import Array

MARGIN = 2  # of a spline's coefficients, beyond either end of each axis
SOUND, CLIPPED, BLANK, MISSING = range(4)  # what a voxel is, for `resample_cubic`
_load_row = loader(2)  # four coefficients along x. For a quadratic's fourth, some axis must have margin to spare
_no_row = traced(lambda row: row.like(0.0))
_add_row = traced(lambda total, row, weight: total + row * weight)


@helper
def _place(transform: Array, axis: int, x: float, y: float, z: float) -> float:
    """Return one coordinate of a transformed point."""
    return transform[axis, 0] * x + transform[axis, 1] * y + transform[axis, 2] * z + transform[axis, 3]


@helper
def _quadratic(offset: float) -> tuple[float, float, float]:
    """Return the weights of a quadratic B-spline's three coefficients, at an offset from the middle one."""
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset * offset, 0.5 * (0.5 + offset) ** 2


@kernel
def sample_quadratic(spline: Array, transform: Array, reach: Array, points: Array, out: Array) -> None:
    """Fill `out` (n, 4) with the value at each point, and its slopes along the points' own axes.

    The value is NaN further than `reach` voxels from the volume's centre.
    """
    depth, height, width = spline.shape
    flat = spline.reshape(-1)
    rows = np.empty((3, 4), np.float32)
    for n in range(len(points)):
        x = _place(transform, 0, points[n, 0], points[n, 1], points[n, 2]) + MARGIN
        y = _place(transform, 1, points[n, 0], points[n, 1], points[n, 2]) + MARGIN
        z = _place(transform, 2, points[n, 0], points[n, 1], points[n, 2]) + MARGIN
        inside = abs(x - (width - 1) / 2) <= reach[0] and abs(y - (height - 1) / 2) <= reach[1]
        if not (inside and abs(z - (depth - 1) / 2) <= reach[2]):
            out[n, 0] = np.nan
            continue
        ix = int(x + 0.5)
        iy = int(y + 0.5)
        iz = int(z + 0.5)
        wx = _quadratic(x - ix)
        wy = _quadratic(y - iy)
        wz = _quadratic(z - iz)
        sx = (x - ix - 0.5, 2 * (ix - x), x - ix + 0.5)
        sy = (y - iy - 0.5, 2 * (iy - y), y - iy + 0.5)
        sz = (z - iz - 0.5, 2 * (iz - z), z - iz + 0.5)
        corner = ((iz - 1) * height + iy - 1) * width + ix - 1
        row = by_y = by_z = _no_row(_load_row(flat, (corner,)))
        for k in range(3):
            level = slope_y = _no_row(row)
            for j in range(3):
                coefficients = _load_row(flat, (corner + (k * height + j) * width,))
                level = _add_row(level, coefficients, wy[j])
                slope_y = _add_row(slope_y, coefficients, sy[j])
            row = _add_row(row, level, wz[k])
            by_y = _add_row(by_y, slope_y, wz[k])
            by_z = _add_row(by_z, level, sz[k])
        store(rows, (0, 0), row)
        store(rows, (1, 0), by_y)
        store(rows, (2, 0), by_z)
        value = along_x = along_y = along_z = 0.0
        for i in range(3):
            value += wx[i] * rows[0, i]
            along_x += sx[i] * rows[0, i]
            along_y += wx[i] * rows[1, i]
            along_z += wx[i] * rows[2, i]
        out[n, 0] = value
        for axis in range(3):
            slope = along_x * transform[0, axis] + along_y * transform[1, axis] + along_z * transform[2, axis]
            out[n, 1 + axis] = slope


@helper
def _cubic(offset: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the weights of a cubic B-spline's four coefficients, at an offset from the second."""
    rest = 1 - offset
    first = rest * rest * rest * (1 / 6)
    second = 2 / 3 - offset * offset * (1 - offset / 2)
    last = offset * offset * offset * (1 / 6)
    return np.float32(first), np.float32(second), np.float32(1 - first - second - last), np.float32(last)


@helper
def _cubic_at(flat: Array, width: int, height: int, x: float, y: float, z: float, row: Array) -> float:
    """Return a cubic spline's value at a place in its flat coefficients. `row` (4,) is working memory."""
    wx = _cubic(x - int(x))
    wy = _cubic(y - int(y))
    wz = _cubic(z - int(z))
    corner = ((int(z) - 1) * height + int(y) - 1) * width + int(x) - 1
    total = _no_row(_load_row(flat, (corner,)))
    for k in range(4):
        level = _no_row(total)
        for j in range(4):
            level = _add_row(level, _load_row(flat, (corner + (k * height + j) * width,)), wy[j])
        total = _add_row(total, level, wz[k])
    store(row, (0,), total)
    return wx[0] * row[0] + wx[1] * row[1] + wx[2] * row[2] + wx[3] * row[3]


@helper
def _corner(shape: tuple[int, ...], number: int, x: float, y: float, z: float) -> tuple[int, int, int, float]:
    """Return one of the eight voxels around a place, and its linear weight."""
    ix = math.floor(x) + (number & 1)
    iy = math.floor(y) + (number >> 1 & 1)
    iz = math.floor(z) + (number >> 2)
    weight = (1 - abs(x - ix)) * (1 - abs(y - iy)) * (1 - abs(z - iz))
    return min(max(iz, 0), shape[0] - 1), min(max(iy, 0), shape[1] - 1), min(max(ix, 0), shape[2] - 1), weight


@helper
def _in_view(shape: tuple[int, ...], x: float, y: float, z: float) -> bool:
    return -0.5 <= x < shape[2] - 0.5 and -0.5 <= y < shape[1] - 0.5 and -0.5 <= z < shape[0] - 0.5


@kernel
def resample_cubic(
    spline: Array, values: Array, kinds: Array, transform: Array, positive: bool, ceiling: float, out: Array
) -> None:
    """Fill `out` by cubic splines. A voxel takes the kind of the one nearest to it, so that it still shows."""
    flat = spline.reshape(-1)
    row = np.empty(4, np.float32)
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            for i in range(out.shape[2]):
                x = _place(transform, 0, i, j, k)
                y = _place(transform, 1, i, j, k)
                z = _place(transform, 2, i, j, k)
                kind = kinds[int(z + 0.5), int(y + 0.5), int(x + 0.5)] if _in_view(values.shape, x, y, z) else MISSING
                if kind != SOUND:
                    if kind == CLIPPED:
                        out[k, j, i] = ceiling
                    elif kind == BLANK:
                        out[k, j, i] = 0.0
                    else:
                        out[k, j, i] = np.nan
                    continue
                value = _cubic_at(flat, spline.shape[2], spline.shape[1], x + MARGIN, y + MARGIN, z + MARGIN, row)
                if positive and value <= 0:  # a spline rings below zero beside an edge, and a magnitude can't
                    value = 0.0
                    for number in range(8):
                        iz, iy, ix, weight = _corner(values.shape, number, x, y, z)
                        value += weight * values[iz, iy, ix]
                out[k, j, i] = min(value, ceiling)


@kernel
def resample_labels(labels: Array, transform: Array, out: Array) -> None:
    """Fill `out` with the label that weighs most around each place, which follows borders better than the nearest."""
    corners = np.empty(8, labels.dtype)
    weights = np.empty(8)
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            for i in range(out.shape[2]):
                x = _place(transform, 0, i, j, k)
                y = _place(transform, 1, i, j, k)
                z = _place(transform, 2, i, j, k)
                out[k, j, i] = 0
                if not _in_view(labels.shape, x, y, z):
                    continue
                for number in range(8):
                    iz, iy, ix, weights[number] = _corner(labels.shape, number, x, y, z)
                    corners[number] = labels[iz, iy, ix]
                most = 0.0
                for number in range(8):
                    total = 0.0
                    for rival in range(8):
                        total += weights[rival] * (corners[rival] == corners[number])
                    if total > most:
                        most = total
                        out[k, j, i] = corners[number]
                    if most > 0.5:
                        break
