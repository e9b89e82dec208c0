"""Rigid registration across contrasts, by local mutual information.

Within a few voxels of a border, any two contrasts are linear in each other, whatever the coils and B1 do further
away. So the move maximises the sum of -log(1 - ρ²) over small patches, where ρ is the images' correlation in one: that
is their mutual information, if each patch is Gaussian. Quasi-Newton steps find it, from coarse to fine.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.preprocessing.base import Motion

_FEWEST_SLICES = 6  # with fewer, only moves within the plane can be seen
_MOST_VOXELS = 8_000_000  # a larger image is binned for the search
_LEVELS = ((10.0, 400), (3.0, 1200), (1.5, 1500), (0.0, 4000))  # a patch's step in mm, at least a voxel; and patches
_TURNS = (0, -6, 6, -12, 12)  # degrees
_CEILING = 1.02  # of ρ², so that no patch counts as perfect
_BLUR = 0.6  # steps
_SHADING = 12.0  # mm, as the standard deviation of a blur
_MOST_STEPS = 25
_SETTLED = 0.002  # steps
_LEAST_GAIN = 0.15  # in the mean ρ², over that of patches that have nothing to do with each other
_LARGEST_MOVE = 50.0  # mm; a head coil leaves less room


@dataclass(frozen=True)
class Volume:
    values: Array  # (x, y, z)
    affine: Array

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def binned(self, factors: Array) -> "Volume":
        counts = np.array(self.values.shape) // factors
        whole = self.values[tuple(map(slice, counts * factors))]
        values = whole.T.reshape(np.column_stack([counts, factors])[::-1].ravel()).mean(axis=(1, 3, 5)).T
        scaling = np.diag([*factors, 1.0])
        scaling[:3, 3] = (factors - 1) / 2
        return Volume(values, self.affine @ scaling)

    def for_search(self) -> "Volume":
        values = np.abs(np.nan_to_num(self.values, posinf=0, neginf=0))
        values /= values.max() or 1
        volume = Volume(values, self.affine)
        while volume.values.size > _MOST_VOXELS:
            volume = volume.binned(np.minimum(2, volume.values.shape))
        return volume._without_shading() if np.ptp(volume.values) else volume

    def _without_shading(self) -> "Volume":
        """Divide out smooth shading.

        Where there is little contrast, a slope of B1 or of the coils would pass for anatomy.
        """
        factors = np.clip(_SHADING / 2 // self.spacing, 1, np.maximum(np.array(self.values.shape) // 8, 1)).astype(int)
        usual = float(self.values[self.values > self.values.mean()].mean())
        inside = (self.values > 0.5 * usual).astype(np.float32)
        total, weight = (
            ndimage.gaussian_filter(Volume(part, self.affine).binned(factors).values, _SHADING / self.spacing / factors)
            for part in (self.values * inside, inside)
        )
        shading = (total + 1e-3 * usual) / (weight + 1e-3)
        for axis, factor in enumerate(factors):
            places = (np.arange(self.values.shape[axis]) - (factor - 1) / 2) / factor
            bins = np.arange(shading.shape[axis])
            spread = np.array([np.interp(places, bins, row) for row in np.eye(len(bins))], np.float32)
            shading = np.moveaxis(np.tensordot(shading, spread, (axis, 0)), -1, axis)
        return Volume(self.values / shading.astype(np.float32), self.affine)

    @property
    def centre(self) -> Array:
        """The centre of what is brighter than the mean, in mm."""
        return (self.affine @ [*ndimage.center_of_mass(self.values > self.values.mean()), 1])[:3]


class _Smooth:
    """A volume as seen at one level, at any place."""

    def __init__(self, volume: Volume, step: float) -> None:
        shape = np.array(volume.values.shape)
        thick = shape >= _FEWEST_SLICES
        volume = volume.binned(np.clip(step / 2 // volume.spacing, 1, np.maximum(shape // 8, 1)).astype(int))
        self.affine = volume.affine
        self.values = ndimage.gaussian_filter(volume.values, _BLUR * step / volume.spacing * thick, mode="nearest")
        self._spline = ndimage.spline_filter(self.values, 2, np.float32, "mirror")
        self._to_voxels = np.linalg.inv(self.affine)
        # A thin image's voxels reach half a slice beyond their centres, and its one slice stands for its neighbours.
        self._reach = (np.array(self.values.shape) - 1) / 2 + np.where(thick, 0, 1.0)

    def at(self, points: Array) -> Array:
        """Return the values at (..., 3) places in mm; NaN out of view."""
        places = points @ self._to_voxels[:3, :3].T + self._to_voxels[:3, 3]
        values = ndimage.map_coordinates(self._spline, np.moveaxis(places, -1, 0), float, 2, "mirror", prefilter=False)
        inside = (np.abs(places - (np.array(self.values.shape) - 1) / 2) <= self._reach).all(axis=-1)
        return np.where(inside, values, np.nan)


@dataclass(frozen=True)
class Move:
    matrix: Array  # from a place in the reference to the same tissue in the moved image, in mm
    largest: float = 0.0  # that any part of the object moved, in mm
    shift: float = 0.0  # of the object's centre, in mm
    failure: str | None = None  # the matrix is then the identity

    def as_motion(self, volume: int, file: str) -> Motion:
        sizes = {"shift": self.shift, "degrees": self.degrees, "largest": self.largest}
        return Motion(volume=volume + 1, file=file, matrix=self.matrix.tolist(), failure=self.failure, **sizes)

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.matrix[:3, :3]) - 1) / 2, -1, 1))))


def _moved(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def _standardised(patches: Array) -> tuple[Array, Array]:
    """Return patches with a mean of 0 and a norm of 1, and that norm.

    A patch that is flat, or partly out of view, becomes zeros.
    """
    centred = np.nan_to_num(patches - patches.mean(axis=1, keepdims=True))
    norms = np.linalg.norm(centred, axis=1, keepdims=True) + 1e-5
    return centred / norms, norms


class _Level:
    def __init__(self, reference: Volume, moved: Volume, axes: Array, step: float, count: int) -> None:
        """Choose the patches. `axes` are the unit vectors along which a move can be seen."""
        self.axes = axes
        self.step = step
        self.moved = _Smooth(moved, step)
        fixed = _Smooth(reference, step)
        random = np.random.default_rng(0)
        # Off the grid, so that interpolation treats both images alike.
        places = random.uniform(0, np.array(fixed.values.shape) - 1, (8 * count, 3))
        centres = _moved(fixed.affine, places)
        rim = np.abs([fixed.at(centres + step * axis) - fixed.at(centres - step * axis) for axis in axes]).sum(axis=0)
        # The strongest edges are all on the scalp, which is too round to show a turn; so any edge in the object counts.
        brightness = np.nan_to_num(fixed.at(centres))
        strength = np.nan_to_num(rim) * (brightness > 0.5 * brightness.mean())
        strongest = np.argsort(-strength, kind="stable")[: max(np.count_nonzero(strength) * 2 // 3, 10)]
        centres = centres[np.sort(strongest)[:count]]
        reach = (-1, 0, 1) if len(axes) == 3 else (-2, -1, 0, 1, 2)
        self.points = centres[:, None] + step * np.array(list(itertools.product(reach, repeat=len(axes)))) @ axes
        self.fixed = _standardised(fixed.at(self.points))[0]
        self.centre = centres.mean(axis=0)
        self.turns = axes if len(axes) == 3 else np.cross(*axes)[None]

    def agreement(self, matrix: Array) -> float:
        """Return the mean ρ², less what it is for patches that are paired at random."""
        moving = _standardised(self.moved.at(_moved(matrix, self.points)))[0]
        seen = np.asarray(moving.any(axis=1) & self.fixed.any(axis=1))
        if seen.sum() < 0.1 * len(seen):
            return 0.0
        moving = moving[seen]
        shuffled = np.random.default_rng(0).permutation(moving)
        paired, by_chance = (np.mean((self.fixed[seen] * part).sum(axis=1) ** 2) for part in (moving, shuffled))
        return float(paired - by_chance)

    def information(self, matrix: Array) -> float:
        moving = _standardised(self.moved.at(_moved(matrix, self.points)))[0]
        return float(-np.log(_CEILING - (self.fixed * moving).sum(axis=1) ** 2).sum())

    def _slopes(self, matrix: Array, values: Array) -> Array:
        """Return the slopes (patches, points, parameters) of the moved image, by shifts and turns about the centre."""
        nudge = 1e-3 * self.step
        rises = [self.moved.at(_moved(matrix, self.points + nudge * axis)) - values for axis in self.axes]
        along = np.nan_to_num(np.stack(rises, axis=-1) / nudge)
        around = np.cross(self.points - self.centre, along @ self.axes) @ self.turns.T
        slopes = np.concatenate([along, around], axis=-1)
        return slopes - slopes.mean(axis=1, keepdims=True)

    def _descent(self, matrix: Array) -> tuple[float, Array, Array]:
        """Return the information, half its gradient, and Gauss and Newton's estimate of the curvature."""
        values = self.moved.at(_moved(matrix, self.points))
        slopes = self._slopes(matrix, values)
        moving, norms = _standardised(values)
        rho = (self.fixed * moving).sum(axis=1, keepdims=True)
        unexplained = _CEILING - rho**2
        across = slopes - moving[..., None] * np.einsum("np,npk->nk", moving, slopes)[:, None]
        jacobian = (across * (rho / norms / np.sqrt(unexplained))[..., None]).reshape(-1, slopes.shape[2])
        residual = ((self.fixed - rho * moving) / np.sqrt(unexplained)).ravel()
        return float(-np.log(unexplained).sum()), jacobian.T @ residual, jacobian.T @ jacobian

    def _update(self, change: Array) -> Array:
        update = np.eye(4)
        update[:3, :3] = Rotation.from_rotvec(change[len(self.axes) :] @ self.turns).as_matrix()
        update[:3, 3] = self.centre - update[:3, :3] @ self.centre + change[: len(self.axes)] @ self.axes
        return update

    def _length(self, change: Array) -> float:
        """Return the furthest that it takes any patch, in steps."""
        corners = self.points[:, 0]
        return float(np.abs(_moved(self._update(change), corners) - corners).max() / self.step)

    def turned(self, matrix: Array) -> list[Array]:
        still = [0.0] * len(self.axes)
        angles = itertools.product(np.radians(_TURNS), repeat=len(self.turns))
        return [matrix @ self._update(np.array([*still, *turn])) for turn in angles]

    def improve(self, matrix: Array, turning: bool = True) -> Array:
        """Improve a move by BFGS, as noise in the slopes makes the first estimate of the curvature far too large."""
        information, gradient, curvature = self._descent(matrix)
        free = (np.arange(len(gradient)) < len(self.axes)) | turning
        inverse = 2 * np.linalg.pinv(curvature * np.outer(free, free))
        longest = 1.0
        for number in range(_MOST_STEPS):
            change = inverse @ gradient
            length = min(self._length(change), longest)
            if not length or (length < _SETTLED and number > 3):
                break
            change *= length / self._length(change)
            trial = matrix @ self._update(change)
            gained, slope, _ = self._descent(trial)
            fall = gradient - slope
            if (bend := change @ fall) > 0:
                left = np.eye(len(change)) - np.outer(change, fall) / bend
                inverse = left @ inverse @ left.T + np.outer(change, change) / bend
            elif gained > information:
                inverse *= 2
            longest = min(2 * longest, 1.0) if gained > information else length / 3
            if gained > information:
                matrix = trial
                information = gained
                gradient = slope
        return matrix


def find_move(reference: Volume, moved: Volume) -> Move:
    reference = reference.for_search()
    moved = moved.for_search()
    if not (np.ptp(reference.values) and np.ptp(moved.values)):
        return Move(np.eye(4), failure="one of the two images is blank")
    smaller = min(reference, moved, key=lambda volume: min(volume.values.shape))
    thick = np.array(smaller.values.shape) >= _FEWEST_SLICES
    if thick.sum() < 2:
        return Move(np.eye(4), failure="the images are too small")
    axes = np.linalg.qr(smaller.affine[:3, :3][:, thick])[0].T
    finest = float(np.prod(reference.spacing[thick]) ** (1 / thick.sum()))
    extent = (smaller.spacing * smaller.values.shape)[thick]
    coarsest = max(min(extent.max() / 12, extent.min() / 4), finest)
    plan = [(float(np.clip(step, finest, coarsest)), count) for step, count in _LEVELS]
    if plan[-2][0] == finest:
        del plan[-2]
    by_centres = np.eye(4)
    by_centres[:3, 3] = axes.T @ axes @ (moved.centre - reference.centre)
    levels = (_Level(reference, moved, axes, step, count) for step, count in plan)
    level = next(levels)
    # Blurred, a head is too round to show a turn. So the shift comes first, and then turns are tried in a grid.
    matrix = max((level.improve(start, turning=False) for start in (np.eye(4), by_centres)), key=level.agreement)
    level = next(levels)
    unturned, *turned = level.turned(matrix)
    # Near a tissue's null, the blurred images may have misled the shift, so no move at all stays a candidate.
    still = max(unturned, np.eye(4), key=level.information)
    rivals = [level.improve(start) for start in (still, *sorted(turned, key=level.information)[-2:])]
    for level in levels:
        rivals = [level.improve(max(*rivals, still, key=level.information))]
    matrix = max(rivals, key=level.information)
    points = level.points[:, level.points.shape[1] // 2]
    largest = float(np.quantile(np.linalg.norm(_moved(matrix, points) - points, axis=1), 0.99))
    if level.agreement(matrix) < _LEAST_GAIN:
        return Move(np.eye(4), failure="no position was found where its edges match those of the first scan")
    if largest > _LARGEST_MOVE:
        return Move(np.eye(4), failure=f"the best position found is {largest:.0f} mm away, which is no plausible move")
    return Move(matrix, largest, float(np.linalg.norm(_moved(matrix, reference.centre) - reference.centre)))


def _filled(values: Array, present: Array) -> Array:
    """Fill gaps. Where there is no value, the mean of those nearby: else the gap would darken its neighbours."""
    if present.all():
        return values
    values = np.where(present, values, np.float32(0))
    total, weight = (ndimage.gaussian_filter(part, 1.0) for part in (values, present.astype(np.float32)))
    return np.where(present, values, np.minimum(total / np.maximum(weight, 1e-12), values.max()))


def resample(volume: Volume, matrix: Array, grid: Grid) -> Array:
    """Resample by cubic splines, in one step from the volume's own grid.

    NaN where it was out of view, or had no value.
    """
    values = volume.values
    to_source = np.linalg.solve(volume.affine, matrix @ grid.affine)
    if values.shape == grid.shape and np.allclose(to_source, np.eye(4), atol=1e-4):
        return values
    finite = np.isfinite(values)
    blank = ndimage.maximum_filter(ndimage.minimum_filter(values == 0, 3), 3)  # as masking or defacing leaves
    values = _filled(values, finite & ~blank)

    def moved(image: Array, order: int, mode: Any) -> Array:
        # Transposed, the last axis is the fastest in memory.
        reverse = np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
        return ndimage.affine_transform(image.T, to_source[reverse], 0.0, grid.shape[::-1], order=order, mode=mode).T

    result = moved(values, 3, "mirror")
    if values.min() >= 0:  # a spline rings below zero beside an edge, and a magnitude can't
        rung = np.nonzero(result <= 0)
        result[rung] = ndimage.map_coordinates(
            values, to_source[:3, :3] @ rung + to_source[:3, 3:], order=1, mode="nearest"
        )
    at_top = values == values.max()
    if at_top.sum() > 20:  # clipped voxels must still look so
        result[moved(at_top.view(np.uint8), 0, "nearest").view(bool) | (result > values.max())] = values.max()
    if blank.any():
        result[moved(blank.view(np.uint8), 0, "nearest").view(bool)] = 0
    result[moved(finite.view(np.uint8), 0, "grid-constant") == 0] = np.nan
    return result
