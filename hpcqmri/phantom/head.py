"""A head made in code, at any resolution: folded cortex, white matter, CSF, lesions, and smooth fields."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid

CSF = 1
GREY = 2
WHITE = 3
LESION = 4
NAMES = {CSF: "csf", GREY: "grey", WHITE: "white", LESION: "lesion"}
FIELD_RANGES = {"b1": (0.76, 1.2), "b0": (-30.0, 20.0)}  # of `smooth_fields`, within the head
_FIELD_OF_VIEW = np.array([181.0, 217.0, 181.0])  # mm
_SEMI_AXES = np.array([70.0, 88.0, 68.0])[:, None]  # mm
_CORTEX = 4.2  # mm
_SULCUS_DEPTH = 15.0  # mm
_FOLD_LENGTH = 34.0  # mm
# Centres and radii in mm. The largest is on the left.
_LESIONS = (((-27, -30, 12), 7.0), ((-24, 30, 14), 4.5), ((26, -20, 20), 5.0), ((-3, -25, 27), 4.0))
_VARIATION_LENGTH = 60.0  # mm
_RUN = 1 << 18  # voxels at a time

# White and grey matter: Whitaker et al. (2020), table 1, and Nataraj (2018), table 5.1. The rest is plausible.
_SHARED = {
    "t2_myelin": 0.02,
    "t1_macro": 1.0,
    "t2_macro": 2e-5,
    "f_csf": 0.0,
    "t1_csf": 4.0,
    "t2_csf": 2.0,
    "inversion": 0.95,
    "r1_myelin_extra": 0.8,
    "t1_semisolid": 1.0,
    "myelin_affinity": 20.0,
    "lineshape": 14e-6,
}
_COLUMNS = ("m0", "t1", "t2", "mwf", "t1_myelin", "t1_ie", "t2_ie", "b0_myelin", "tau", "f_macro", "tau_macro", "mtsat")
# The semisolid that exchanges both ways. White and grey matter: Stanisz et al. (2005), at 3 T.
_SEMISOLID = {
    WHITE: {"t1_observed": 1.084, "semisolid_ratio": 0.139, "k_semisolid": 23.0},
    GREY: {"t1_observed": 1.82, "semisolid_ratio": 0.05, "k_semisolid": 40.0},
    LESION: {"t1_observed": 1.5, "semisolid_ratio": 0.06, "k_semisolid": 23.0},
    CSF: {"t1_observed": 4.0, "semisolid_ratio": 0.0, "k_semisolid": 23.0},
}
_ROWS = {
    WHITE: (0.77, 0.832, 0.0796, 0.15, 0.4, 0.832, 0.08, 15.0, 0.1, 0.1, 0.05, 0.02),
    GREY: (0.86, 1.331, 0.110, 0.03, 0.5, 1.331, 0.08, 5.0, 0.02, 0.03, 0.01, 0.009),
    LESION: (0.85, 1.3, 0.14, 0.05, 0.45, 1.3, 0.11, 8.0, 0.06, 0.05, 0.03, 0.01),
    CSF: (1.0, 4.0, 2.0, 0.0, 0.5, 4.0, 2.0, 0.0, 0.1, 0.0, 0.05, 0.0005),
}
# Each tissue's parameters, in the models' own units.
VALUES = {label: _SHARED | _SEMISOLID[label] | dict(zip(_COLUMNS, row, strict=True)) for label, row in _ROWS.items()}


def head_grid(voxel_size: Array, slices: int | None = None) -> Grid:
    """Return the head's grid, in RAS. A few `slices` lie just above the centre, through the ventricles and lesions."""
    shape = np.maximum(np.round(_FIELD_OF_VIEW / voxel_size), 1).astype(int)
    height = 0.0  # mm, of the grid's centre
    if slices:
        shape[2] = slices
        height = 12.0
    affine = np.diag([*voxel_size, 1.0])
    affine[:3, 3] = -(shape - 1) / 2 * voxel_size + [0, 0, height]
    return Grid((int(shape[0]), int(shape[1]), int(shape[2])), affine)


def _inside(points: Array, centre: tuple[float, ...], semi_axes: tuple[float, ...]) -> Array:
    """Return whether each of (3, n) points lies inside an ellipsoid."""
    return (((points - np.array(centre)[:, None]) / np.array(semi_axes)[:, None]) ** 2).sum(axis=0) < 1


def _anatomy(points: Array, waves: Array, phases: Array) -> Array:
    """Return the labels at (3, n) points in mm. The cortex folds along the sum of these waves (waves, 3)."""
    x, y, z = points
    radius = np.linalg.norm(points / _SEMI_AXES * [1 + 0.0012 * y, np.ones_like(y), np.ones_like(y)], axis=0) + 1e-9
    depth = (1 - radius) * _SEMI_AXES.mean() - 2.5
    # Sulci run inward from the lines where a random wave on the surface crosses zero.
    wave = np.cos(waves @ (points / radius) + phases[:, None]).sum(axis=0) / np.sqrt(len(waves) / 2)
    to_sulcus = np.hypot(np.abs(wave) * _FOLD_LENGTH / 4.4 * radius, np.maximum(depth - _SULCUS_DEPTH, 0))
    to_fissure = np.hypot(x, np.maximum(1 - np.hypot(y / 44, (z - 2) / 30), 0) * 40)
    to_surface = np.minimum(depth, np.minimum(to_sulcus, to_fissure) - 0.7)
    labels = np.select([radius >= 1, to_surface < 0, to_surface < _CORTEX], [0, CSF, GREY], WHITE)
    mirrored = np.array([np.abs(x), y, z])
    labels[_inside(mirrored, (21, 4, 0), (8, 17, 13))] = GREY  # the deep nuclei
    bent = np.array([np.abs(x) - 0.008 * (y - 6) ** 2, y, z + 0.006 * y**2])
    labels[_inside(bent, (6, -2, 14), (5, 34, 7))] = CSF  # the ventricles
    for centre, size in _LESIONS:
        labels[_inside(points, centre, (size, size, size)) & (labels == WHITE)] = LESION
    return labels


def labels_at(points: Array, seed: int) -> Array:
    """Return the labels at (3, n) places in mm; 0 is air. The seed changes the folds."""
    random = np.random.default_rng(seed)
    directions = random.standard_normal((14, 3))
    waves = directions / np.linalg.norm(directions, axis=1, keepdims=True) * 2 * np.pi / _FOLD_LENGTH
    phases = random.uniform(0, 2 * np.pi, 14)
    labels = np.zeros(points.shape[1], np.uint8)
    near = _inside(points, (0, 0, 0), tuple(1.1 * _SEMI_AXES[:, 0]))
    labels[near] = _anatomy(points[:, near], waves, phases)
    return labels


def _positions_in_runs(grid: Grid) -> Iterator[Array]:
    """Yield the places (3, n) in mm of all the grid's voxels, a few at a time to save memory."""
    for start in range(0, grid.size, _RUN):
        yield grid.positions(np.arange(start, min(start + _RUN, grid.size)))


def head_labels(grid: Grid, seed: int = 0) -> Array:
    """Return the label at the centre of each voxel, (voxels,), with x fastest."""
    return np.concatenate([labels_at(points, seed) for points in _positions_in_runs(grid)])


def scalp(grid: Grid) -> Array:
    """Return a mask (voxels,) of the scalp, which lies beyond a dark skull."""
    radii = (np.linalg.norm(points / _SEMI_AXES, axis=0) for points in _positions_in_runs(grid))
    return np.concatenate([(radius > 1.13) & (radius < 1.21) for radius in radii])


def tissue_shares(grid: Grid, labels: Array, seed: int) -> Array:
    """Return each tissue's share, (labels, voxels), with air first: of 27 places in each voxel near a border."""
    shares = (labels == np.arange(len(NAMES) + 1)[:, None]).astype(np.float32)
    volume = labels.reshape(grid.shape[::-1])
    borders = np.flatnonzero(scipy.ndimage.maximum_filter(volume, 3) != scipy.ndimage.minimum_filter(volume, 3))
    offsets = np.array(list(itertools.product((-1 / 3, 0, 1 / 3), repeat=3))) @ grid.affine[:3, :3].T
    shares[:, borders] = 0
    for start in range(0, len(borders), _RUN):
        voxels = borders[start : start + _RUN]
        centres = grid.positions(voxels)
        for offset in offsets:
            shares[labels_at(centres + offset[:, None], seed), voxels] += 1 / len(offsets)
    return shares


def smooth_variation(points: Array, *seed: int) -> Array:
    """Return a random field with a mean of 0 and a standard deviation of 1, which changes over a few centimetres."""
    random = np.random.default_rng(seed)
    waves = random.standard_normal((8, 3)) * 2 * np.pi / _VARIATION_LENGTH / np.sqrt(3)
    total = np.zeros(points.shape[1])
    for wave, phase in zip(waves, random.uniform(0, 2 * np.pi, len(waves)), strict=True):
        total += np.cos(wave @ points + phase)
    return total / np.sqrt(len(waves) / 2)


def smooth_fields(points: Array) -> dict[str, Array]:
    """Return B1 from 1.2 at the centre to 0.8 at the edge, and B0 within about ±30 Hz, for (3, n) points in mm."""
    x, y, z = points / _SEMI_AXES
    b1 = 1.2 - 0.4 * np.minimum(x**2 + y**2 + z**2, 1.5)
    b0 = 22 * y + 12 * x * z + 16 * (x**2 - 0.4)
    return {"b1": b1, "b0": b0}


def field_within(name: str, field: Array, low: float, high: float) -> Array:
    """Return one of the `smooth_fields` with its usual range squeezed into these limits, where it passes them."""
    usual = FIELD_RANGES[name]
    start = max(usual[0], low)
    stop = min(usual[1], high)
    if start >= stop:  # the limits lie wholly beside it
        start, stop = low, high
    if (start, stop) != usual:
        field = start + (field - usual[0]) * (stop - start) / (usual[1] - usual[0])
    return field.clip(low, high)


def coil_sensitivities(points: Array, count: int) -> Array:
    """Return the complex sensitivities (coils, n) of a ring of loops, at (3, n) points in mm.

    Each has its own smooth phase, and their root sum of squares is 1.
    """
    angles = 2 * np.pi * np.arange(count) / count
    centres = np.array([110 * np.cos(angles), 125 * np.sin(angles), 35 * (-1.0) ** np.arange(count)])
    offsets = points[:, None] - centres[..., None]
    fields = (1 + (offsets**2).sum(axis=0) / 70**2) ** -1.5 * np.exp(1j * np.arctan2(offsets[1], offsets[0]))
    return fields / np.linalg.norm(fields, axis=0)
