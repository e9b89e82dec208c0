"""Rigid registration across contrasts, by local mutual information.

Within a few voxels of a border, any two contrasts are linear in each other, whatever the coils and B1 do further
away. So the move maximises the sum of -log(1 - ρ²) over small patches, where ρ is the images' correlation in one: that
is their mutual information, if each patch is Gaussian. Quasi-Newton steps find it, from coarse to fine.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.grid import Grid
from hpcqmri.core.separable import binning, blurring, separable, spline_coefficients, unbinning
from hpcqmri.preprocessing.base import Motion, Volume
from hpcqmri.preprocessing.interpolation import MARGIN, sample_quadratic

FEWEST_SLICES = 6  # with fewer, only moves within the plane can be seen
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


def _binned_affine(affine: Array, factors: Array) -> Array:
    scaling = np.diag([*factors, 1.0])
    scaling[:3, 3] = (factors - 1) / 2
    return affine @ scaling


def _factors(volume: Volume, size: Array | float) -> Array:
    """Return how many voxels along each axis make a bin of at most this size in mm."""
    return np.clip(size // volume.spacing, 1, np.maximum(np.array(volume.values.shape) // 8, 1)).astype(int)


def _for_search(volume: Volume) -> Volume | None:
    """Return a volume without its scale and its smooth shading, or None if it is blank or tiny.

    Where there is little contrast, a slope of B1 or of the coils would pass for anatomy.
    """
    values = np.abs(volume.values, dtype=np.float32)
    if not np.isfinite(values.max()):
        values = np.nan_to_num(values, posinf=0)
    if not np.ptp(values) or max(values.shape) < FEWEST_SLICES:
        return None
    volume = Volume(values / values.max(), volume.affine)
    while volume.values.size > _MOST_VOXELS:
        factors = np.minimum(2, volume.values.shape)
        binned = separable(volume.values, list(map(binning, volume.values.shape, factors)))
        volume = Volume(binned, _binned_affine(volume.affine, factors))
    values = volume.values
    factors = _factors(volume, _SHADING / 2)
    some = values.ravel("K")[:: 1 + 2 * (values.size // 400_000)]
    usual = float(some[some >= some.mean()].mean()) or 1.0
    inside = values > 0.5 * usual
    axes = list(zip(values.shape, factors, volume.spacing, strict=True))
    smoothing = [blurring(size // by, _SHADING / step / by) @ binning(size, by) for size, by, step in axes]
    total, weight = (separable(part, smoothing) for part in (values * inside, inside))
    shading = separable((total + 1e-3 * usual) / (weight + 1e-3), [unbinning(size, by) for size, by, _ in axes])
    return Volume(np.divide(values, shading, out=shading), volume.affine)


def _centre(volume: Volume) -> Array:
    """Return the centre of what is brighter than the mean, in mm."""
    strides = 1 + np.array(volume.values.shape) // 96
    some = volume.values[:: strides[0], :: strides[1], :: strides[2]]
    return _moved(volume.affine, np.argwhere(some >= some.mean()).mean(axis=0) * strides)


class _Smooth:
    """A volume as seen at one level, at any place."""

    def __init__(self, volume: Volume, step: float) -> None:
        thick = np.array(volume.values.shape) >= FEWEST_SLICES
        factors = _factors(volume, (step + volume.spacing) / 2)  # the nearest to half a step
        self.shape = np.array(volume.values.shape) // factors
        self.affine = _binned_affine(volume.affine, factors)
        widths = _BLUR * step / (volume.spacing * factors) * thick
        matrices = [
            spline_coefficients(size // by, 2, MARGIN) @ blurring(size // by, width, "nearest") @ binning(size, by)
            for size, by, width in zip(volume.values.shape, factors, widths, strict=True)
        ]
        self._spline = np.ascontiguousarray(separable(volume.values, matrices).T)
        self._to_voxels = np.linalg.inv(self.affine)
        # A thin image's voxels reach half a slice beyond their centres, and its one slice stands for its neighbours.
        self._reach = (self.shape - 1) / 2 + np.where(thick, 0, 1.0)

    def sampled(self, points: Array, matrix: Array) -> Array:
        """Return (..., 4): the value, NaN out of view, and its slopes, at places in mm that `matrix` moves."""
        out = np.empty((*points.shape[:-1], 4))
        transform = np.ascontiguousarray((self._to_voxels @ matrix)[:3])
        flat = np.ascontiguousarray(points).reshape(-1, 3)
        sample_quadratic(self._spline, transform, self._reach, flat, out.reshape(-1, 4))
        return out

    def at(self, points: Array) -> Array:
        return self.sampled(points, np.eye(4))[..., 0]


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


def _standardised(patches: Array) -> Array:
    """Return patches with a mean of 0 and a norm of 1.

    A patch that is flat, or partly out of view, becomes zeros.
    """
    centred = np.nan_to_num(patches - patches.mean(axis=1, keepdims=True))
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-5)


@kernel
def _information(sampled: Array, fixed: Array, arms: Array, gradient: Array, curvature: Array, order: int) -> float:
    """Return the information. Add half its gradient by shifts and turns, and Gauss and Newton's curvature, by `order`.

    `arms` lead from the centre of the turns to each point.
    """
    size = fixed.shape[1]
    moving = np.empty(size)
    slopes = np.empty((6, size))
    information = 0.0
    for patch in range(len(fixed)):
        mean = squares = overlap = 0.0
        for p in range(size):
            mean += sampled[patch, p, 0] / size
        if math.isnan(mean):
            information -= math.log(_CEILING)
            continue
        for p in range(size):
            moving[p] = sampled[patch, p, 0] - mean
            squares += moving[p] * moving[p]
            overlap += moving[p] * fixed[patch, p]
        norm = math.sqrt(squares) + 1e-5
        rho = overlap / norm
        unexplained = _CEILING - rho * rho
        information -= math.log(unexplained)
        if order == 0:
            continue
        for p in range(size):
            moving[p] /= norm
            for axis in range(3):
                second = (axis + 1) % 3
                third = (axis + 2) % 3
                turning = arms[patch, p, second] * sampled[patch, p, 1 + third]
                slopes[axis, p] = sampled[patch, p, 1 + axis]
                slopes[3 + axis, p] = turning - arms[patch, p, third] * sampled[patch, p, 1 + second]
        weight = rho / norm / unexplained
        for k in range(6):
            total = along = level = 0.0
            for p in range(size):
                total += slopes[k, p] * (fixed[patch, p] - rho * moving[p])
                along += slopes[k, p] * moving[p]
                level += slopes[k, p] / size
            gradient[k] += weight * total
            for p in range(size if order > 1 else 0):
                slopes[k, p] -= level + along * moving[p]
        for k in range(36 if order > 1 else 0):
            total = 0.0
            for p in range(size):
                total += slopes[k // 6, p] * slopes[k % 6, p]
            curvature[k // 6, k % 6] += weight * rho / norm * total
    return information


def _rotation(vector: Array) -> Array:
    """Return the matrix of a rotation vector, by Rodrigues's formula. scipy.spatial takes long to import."""
    angle = np.linalg.norm(vector)
    cross = np.cross(np.eye(3), vector)
    return np.eye(3) + np.sinc(angle / np.pi) * cross + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * cross @ cross


def _patches(reference: Volume, axes: Array, step: float, count: int) -> tuple[Array, Array]:
    """Choose patches, and return their points and standardised values."""
    fixed = _Smooth(reference, step)
    # Off the grid, so that interpolation treats both images alike.
    centres = _moved(fixed.affine, np.random.default_rng(0).uniform(0, fixed.shape - 1, (8 * count, 3)))
    rim = np.abs([fixed.at(centres + step * axis) - fixed.at(centres - step * axis) for axis in axes]).sum(axis=0)
    # The strongest edges are all on the scalp, which is too round to show a turn; so any edge in the object counts.
    brightness = np.nan_to_num(fixed.at(centres))
    strength = np.nan_to_num(rim) * (brightness > 0.5 * brightness.mean())
    strongest = np.argsort(-strength, kind="stable")[: max(np.count_nonzero(strength) * 2 // 3, 10)]
    centres = centres[np.sort(strongest)[:count]]
    reach = (-1, 0, 1) if len(axes) == 3 else (-2, -1, 0, 1, 2)
    points = centres[:, None] + step * np.array(list(itertools.product(reach, repeat=len(axes)))) @ axes
    return points, _standardised(fixed.at(points))


@dataclass(frozen=True)
class Reference:
    """The patches of the image that others are registered to. Its `arrays` are empty if there are none."""

    arrays: Arrays

    @staticmethod
    def key(own: Grid, moved: Grid) -> str:
        """Name the patches. The thinner of the two images decides which moves can be seen."""
        thinner = min(own, moved, key=lambda grid: min(grid.shape))
        return digest(thinner.shape, thinner.affine.round(4).tolist())

    @classmethod
    def of(cls, volume: Volume, moved: Grid) -> Self:
        thinner = min(volume.grid, moved, key=lambda grid: min(grid.shape))
        thick = np.array(thinner.shape) >= FEWEST_SLICES
        if thick.sum() < 2 or (reference := _for_search(volume)) is None:
            return cls({})
        axes = np.linalg.qr(thinner.affine[:3, :3][:, thick])[0].T
        finest = float(np.prod(reference.spacing[thick]) ** (1 / thick.sum()))
        extent = (thinner.spacing * thinner.shape)[thick]
        coarsest = max(min(extent.max() / 12, extent.min() / 4), finest)
        plan = [(float(np.clip(step, finest, coarsest)), count) for step, count in _LEVELS]
        if plan[-2][0] == finest:
            del plan[-2]
        arrays = {"axes": axes, "centre": _centre(reference), "steps": np.array([step for step, _ in plan])}
        for number, (step, count) in enumerate(plan):
            arrays[f"points-{number}"], arrays[f"fixed-{number}"] = _patches(reference, axes, step, count)
        return cls(arrays)


class _Level:
    """The search at one size of patch."""

    def __init__(self, reference: Reference, number: int, moved: Volume) -> None:
        self.axes = reference.arrays["axes"]  # the unit vectors along which a move can be seen
        self.step = float(reference.arrays["steps"][number])
        self.points = reference.arrays[f"points-{number}"]
        self.fixed = np.ascontiguousarray(reference.arrays[f"fixed-{number}"])
        self.moved = _Smooth(moved, self.step)
        self.centre = self.points.mean(axis=(0, 1))
        self.arms = np.ascontiguousarray(self.points - self.centre)
        self.turns = self.axes if len(self.axes) == 3 else np.cross(*self.axes)[None]
        self.basis = np.block([[self.axes, 0 * self.axes], [0 * self.turns, self.turns]])

    def agreement(self, matrix: Array) -> float:
        """Return the mean ρ², less what it is for patches that are paired at random."""
        moving = _standardised(self.moved.sampled(self.points, matrix)[..., 0])
        seen = np.asarray(moving.any(axis=1) & self.fixed.any(axis=1))
        if seen.sum() < 0.1 * len(seen):
            return 0.0
        moving = moving[seen]
        shuffled = np.random.default_rng(0).permutation(moving)
        paired, by_chance = (np.mean((self.fixed[seen] * part).sum(axis=1) ** 2) for part in (moving, shuffled))
        return float(paired - by_chance)

    def information(self, matrix: Array) -> float:
        return self._descent(matrix, 0)[0]

    def _descent(self, matrix: Array, order: int) -> tuple[float, Array, Array]:
        """Return the information and, up to this order, half its gradient and its curvature."""
        gradient = np.zeros(6)
        curvature = np.zeros((6, 6))
        sampled = self.moved.sampled(self.points, matrix)
        information = _information(sampled, self.fixed, self.arms, gradient, curvature, order)
        return information, self.basis @ gradient, self.basis @ curvature @ self.basis.T

    def _update(self, change: Array) -> Array:
        update = np.eye(4)
        update[:3, :3] = _rotation(change[len(self.axes) :] @ self.turns)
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
        information, gradient, curvature = self._descent(matrix, 2)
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
            gained, slope, _ = self._descent(trial, 1)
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


def find_move(reference: Volume, moved: Volume, limit: float = _LARGEST_MOVE) -> Move:
    return search(Reference.of(reference, moved.grid), moved, limit)


def search(reference: Reference, volume: Volume, limit: float = _LARGEST_MOVE) -> Move:
    """Find how a volume has moved from the reference. A move of over `limit` mm is a failure."""
    if not reference.arrays or (moved := _for_search(volume)) is None:
        return Move(np.eye(4), failure="one of the two images is blank, or too small")
    axes = reference.arrays["axes"]
    centre = reference.arrays["centre"]
    by_centres = np.eye(4)
    by_centres[:3, 3] = axes.T @ axes @ (_centre(moved) - centre)
    levels = (_Level(reference, number, moved) for number in range(len(reference.arrays["steps"])))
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
        return Move(np.eye(4), failure="no position was found where the two images' edges match")
    if largest > limit:
        return Move(np.eye(4), failure=f"the best position found is {largest:.0f} mm away, which is no plausible move")
    return Move(matrix, largest, float(np.linalg.norm(_moved(matrix, centre) - centre)))
