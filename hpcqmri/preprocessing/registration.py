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
from hpcqmri.preprocessing.base import Motion, Volume
from hpcqmri.preprocessing.smooth_volume import FEWEST_SLICES, SmoothVolume, bright_centre, transformed, without_shading

_LEVELS = ((10.0, 400), (3.0, 1200), (1.5, 1500), (0.0, 4000))  # a patch's step in mm, at least a voxel; and patches
_TURNS = (0, -6, 6, -12, 12)  # degrees
_CEILING = 1.02  # of ρ², so that no patch counts as perfect
_MOST_STEPS = 25
_SETTLED = 0.002  # steps
_LEAST_GAIN = 0.15  # in the mean ρ², over that of patches that have nothing to do with each other
_LARGEST_MOVE = 50.0  # mm; a head coil leaves less room


@dataclass(frozen=True)
class Move:
    """The rigid move that a registration found, or why it found none."""

    matrix: Array  # (4, 4), from a place in the reference to the same tissue in the moved image, in mm
    largest: float = 0.0  # that any part of the object moved, in mm
    shift: float = 0.0  # of the object's centre, in mm
    failure: str | None = None  # the matrix is then the identity

    def as_motion(self, volume: int, file: str) -> Motion:
        """Return the record to store, for the scan that begins with this volume, counted from 0."""
        return Motion(
            volume=volume + 1,
            file=file,
            matrix=self.matrix.tolist(),
            shift=self.shift,
            degrees=self.degrees,
            largest=self.largest,
            failure=self.failure,
        )

    @property
    def degrees(self) -> float:
        """The angle of its rotation, about whichever axis."""
        cosine = (np.trace(self.matrix[:3, :3]) - 1) / 2
        return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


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
    """Choose patches on edges. Return their points (patches, n, 3) in mm, and standardised values (patches, n)."""
    fixed = SmoothVolume(reference, step)
    # Off the grid, so that interpolation treats both images alike.
    centres = transformed(fixed.affine, np.random.default_rng(0).uniform(0, fixed.shape - 1, (8 * count, 3)))
    rim = np.abs([fixed.at(centres + step * axis) - fixed.at(centres - step * axis) for axis in axes]).sum(axis=0)
    # The strongest edges are all on the scalp, which is too round to show a turn; so any edge in the object counts.
    brightness = np.nan_to_num(fixed.at(centres))
    strength = np.nan_to_num(rim) * (brightness > 0.5 * brightness.mean())
    strongest = np.argsort(-strength, kind="stable")[: max(np.count_nonzero(strength) * 2 // 3, 10)]
    centres = centres[np.sort(strongest)[:count]]
    reach = (-1, 0, 1) if len(axes) == 3 else (-2, -1, 0, 1, 2)
    offsets = np.array(list(itertools.product(reach, repeat=len(axes))))
    points = centres[:, None] + step * offsets @ axes
    return points, _standardised(fixed.at(points))


def _thinner(fixed: Grid, moved: Grid) -> Grid:
    """Return the grid with the fewest slices, which decides which moves can be seen."""
    return min(fixed, moved, key=lambda grid: min(grid.shape))


@dataclass(frozen=True)
class Reference:
    """The patches of the image that others are registered to. Its `arrays` are empty if there are none."""

    arrays: Arrays

    @staticmethod
    def key(fixed: Grid, moved: Grid) -> str:
        """Return a name for the patches that these two images need."""
        thinner = _thinner(fixed, moved)
        return digest(thinner.shape, thinner.affine.round(4).tolist())

    @classmethod
    def of(cls, volume: Volume, moved: Grid) -> Self:
        """Choose a volume's patches at each level, for the registration of images on the grid `moved`."""
        thinner = _thinner(volume.grid, moved)
        thick = np.array(thinner.shape) >= FEWEST_SLICES
        if thick.sum() < 2:
            return cls({})
        reference = without_shading(volume)
        if reference is None:
            return cls({})
        axes = np.linalg.qr(thinner.affine[:3, :3][:, thick])[0].T
        finest = float(np.prod(reference.spacing[thick]) ** (1 / thick.sum()))
        extent = (thinner.spacing * thinner.shape)[thick]
        coarsest = max(min(extent.max() / 12, extent.min() / 4), finest)
        plan = [(float(np.clip(step, finest, coarsest)), count) for step, count in _LEVELS]
        if plan[-2][0] == finest:
            del plan[-2]
        arrays = {"axes": axes, "centre": bright_centre(reference), "steps": np.array([step for step, _ in plan])}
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
        self.moved = SmoothVolume(moved, self.step)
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
        fixed = self.fixed[seen]
        paired = np.mean((fixed * moving).sum(axis=1) ** 2)
        by_chance = np.mean((fixed * shuffled).sum(axis=1) ** 2)
        return float(paired - by_chance)

    def information(self, matrix: Array) -> float:
        """Return the sum of -log(1 - ρ²) over the patches, after this move."""
        return self._descent(matrix, 0)[0]

    def _descent(self, matrix: Array, order: int) -> tuple[float, Array, Array]:
        """Return the information and, up to this order, half its gradient and its curvature."""
        gradient = np.zeros(6)
        curvature = np.zeros((6, 6))
        sampled = self.moved.sampled(self.points, matrix)
        information = _information(sampled, self.fixed, self.arms, gradient, curvature, order)
        return information, self.basis @ gradient, self.basis @ curvature @ self.basis.T

    def _update(self, change: Array) -> Array:
        """Return the (4, 4) matrix of a change: shifts in mm along `axes`, then turns in radians about the centre."""
        update = np.eye(4)
        update[:3, :3] = _rotation(change[len(self.axes) :] @ self.turns)
        update[:3, 3] = self.centre - update[:3, :3] @ self.centre + change[: len(self.axes)] @ self.axes
        return update

    def _length(self, change: Array) -> float:
        """Return the furthest that it takes any patch, in steps."""
        corners = self.points[:, 0]
        return float(np.abs(transformed(self._update(change), corners) - corners).max() / self.step)

    def turned(self, matrix: Array) -> list[Array]:
        """Return the move under every combination of the `_TURNS`. The first has no turn."""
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
            trial_information, trial_gradient, _ = self._descent(trial, 1)
            is_better = trial_information > information
            fall = gradient - trial_gradient
            bend = change @ fall
            if bend > 0:
                left = np.eye(len(change)) - np.outer(change, fall) / bend
                inverse = left @ inverse @ left.T + np.outer(change, change) / bend
            elif is_better:
                inverse *= 2
            if is_better:
                matrix = trial
                information = trial_information
                gradient = trial_gradient
                longest = min(2 * longest, 1.0)
            else:
                longest = length / 3
        return matrix


def find_move(reference: Volume, moved: Volume, limit: float = _LARGEST_MOVE) -> Move:
    """Find how one volume has moved from another. To register several to one, make its `Reference` once."""
    return search(Reference.of(reference, moved.grid), moved, limit)


def search(reference: Reference, volume: Volume, limit: float = _LARGEST_MOVE) -> Move:
    """Find how a volume has moved from the reference. A move of over `limit` mm is a failure."""
    moved = without_shading(volume) if reference.arrays else None
    if moved is None:
        return Move(np.eye(4), failure="one of the two images is blank, or too small")
    axes = reference.arrays["axes"]
    centre = reference.arrays["centre"]
    by_centres = np.eye(4)
    by_centres[:3, 3] = axes.T @ axes @ (bright_centre(moved) - centre)
    levels = (_Level(reference, number, moved) for number in range(len(reference.arrays["steps"])))
    level = next(levels)
    # Blurred, a head is too round to show a turn. So the shift comes first, and then turns are tried in a grid.
    shifts = [level.improve(start, turning=False) for start in (np.eye(4), by_centres)]
    matrix = max(shifts, key=level.agreement)
    level = next(levels)
    unturned, *turned = level.turned(matrix)
    # Near a tissue's null, the blurred images may have misled the shift, so no move at all stays a candidate.
    still = max(unturned, np.eye(4), key=level.information)
    best_turned = sorted(turned, key=level.information)[-2:]
    rivals = [level.improve(start) for start in (still, *best_turned)]
    for level in levels:
        start = max(*rivals, still, key=level.information)
        rivals = [level.improve(start)]
    matrix = max(rivals, key=level.information)
    points = level.points[:, level.points.shape[1] // 2]
    largest = float(np.quantile(np.linalg.norm(transformed(matrix, points) - points, axis=1), 0.99))
    if level.agreement(matrix) < _LEAST_GAIN:
        return Move(np.eye(4), failure="no position was found where the two images' edges match")
    if largest > limit:
        return Move(np.eye(4), failure=f"the best position found is {largest:.0f} mm away, which is no plausible move")
    return Move(matrix, largest, float(np.linalg.norm(transformed(matrix, centre) - centre)))
