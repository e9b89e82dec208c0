"""The signed signals of MP2RAGE's two read-outs, from whichever of its images there are.

Any mix of UNI, magnitudes and phases becomes a pair with the same UNI and, where that is known, the same norm.
"""

import functools
from collections.abc import Mapping, Sequence
from enum import StrEnum
from pathlib import Path

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.decoding import intensity_gain, phase_scale
from hpcqmri.io.images.foreground import border
from hpcqmri.io.images.image import PIECE, ArrayImage, Image
from hpcqmri.io.images.sidecar import Sidecar

_NOISY = 0.025  # UNI's variance among nine neighbours; in air it is 1/12
_PICTURE = 1000  # voxels
_FEW_VOXELS = 100  # so few may all have a short T1
_OVERSHOOT = 0.5  # of UNI's range: how far a cubic or sinc kernel may ring beyond it
_OVERSHOOTING_SHARE = 0.1  # of the voxels
DENOISED = "is a denoised UNI, which biases T1. Give the plain UNI, or the magnitudes with their phases"
AMBIGUOUS = (
    "Magnitudes have lost the sign of the first read-out, so two T1s, on either side of its null, fit each voxel; grey"
    " matter would read a fifth too low. Give the UNI image, or the phases too"
)


class Role(StrEnum):
    """What a file of an MP2RAGE scan holds. The values are stored data."""

    UNI = "uni"
    FIRST = "inv1"
    SECOND = "inv2"  # its first echo
    FIRST_PHASE = "inv1-phase"
    SECOND_PHASE = "inv2-phase"
    FIRST_IMAGINARY = "inv1-imaginary"
    SECOND_IMAGINARY = "inv2-imaginary"
    ECHO = "echo"  # a later one
    BOTH = "both"  # the read-outs on the fourth axis
    BOTH_PHASES = "both-phases"


_READ_OUTS = {Role.BOTH: (Role.FIRST, Role.SECOND), Role.BOTH_PHASES: (Role.FIRST_PHASE, Role.SECOND_PHASE)}


def knows_norm(roles: Sequence[str]) -> bool:
    """Return whether the files give more than UNI, without which the noise can't be known."""
    return Role.SECOND in roles or Role.BOTH in roles


def _overshoots(values: Array, low: float, high: float, bottom: float, top: float) -> bool:
    """Return whether these values are a UNI in this range, but for the ringing of an interpolation."""
    span = top - bottom
    if low < bottom - _OVERSHOOT * span or abs(high - top) > _OVERSHOOT * span:
        return False
    inside = values[np.isfinite(values) & (values != 0)]
    if np.mean((inside < bottom) | (inside > top)) > _OVERSHOOTING_SHARE:
        return False
    is_centred = abs(np.median(inside) - (bottom + top) / 2) < 0.15 * span  # as air is; a T1 map in ms is not
    return bool(is_centred or (low < bottom and high > top))


def _stored_range(values: Array, name: str) -> tuple[float, float]:
    """Return the stored values that stand for -0.5 and 0.5."""
    low = float(np.fmin.reduce(values, axis=None))
    high = float(np.fmax.reduce(values, axis=None))
    if low >= -0.501 and high <= 0.501:
        return -0.5, 0.5
    if low >= 0 and high <= 1.001:
        return 0, 1
    if low >= 0 and 1000 < high <= 4096:
        return 0, 4095
    for bottom, top in ((-0.5, 0.5), (0, 1), (0, 4095)):
        if _overshoots(values, low, high, bottom, top):
            return bottom, top
    raise InputError(f"{name} runs from {low:g} to {high:g}, so it is no UNI, which spans ±0.5, or 0 to 4095")


def decode_uni(values: Array, name: str) -> Array:
    """Return UNI from -0.5 to 0.5. Siemens stores it from 0 to 4095. A background of zeros becomes NaN."""
    bottom, top = _stored_range(values, name)
    uni = values.astype(np.float32) * np.float32(1 / (top - bottom)) - np.float32(0.5 + bottom / (top - bottom))
    np.clip(uni, -0.5, 0.5, out=uni)
    if values.ndim == 3 and values.size > _PICTURE and min(values.shape[:2]) > 8:
        edge = np.unravel_index(border(values.shape), values.shape, order="F")
        air = uni[edge]
        is_dark = np.mean(air < -0.4) > 0.7
        varies = np.mean(air != np.median(air)) > 0.2  # a masked background is dark too, but constant
        if is_dark and varies:
            raise InputError(f"{name} has a dark background, so it {DENOISED}")
        if np.mean(values[edge] == 0) > 0.5:
            uni[values == 0] = np.nan
    return uni


def signed_pair(uni: Array | None, first: Array | None, second: Array | None, turn: Array | None = None) -> Array:
    """Return real signals S1 and S2, (2, n), for which UNI = S1 S2 / (S1² + S2²).

    `first` and `second` may be complex, or magnitudes whose phases differ by `turn` radians. Without `second`, the
    pair has the norm 1.
    """
    if uni is None:
        assert first is not None and second is not None
        product = (first * np.conj(second)).real
        if turn is not None:
            product = product * np.cos(turn)
        uni = product / (np.abs(first) ** 2 + np.abs(second) ** 2)
    larger = np.sqrt(0.5 + np.sqrt(np.maximum(0.25 - uni**2, 0)))
    smaller = uni / larger
    if second is None:
        return np.nan_to_num([smaller, larger])
    if first is None:
        return np.nan_to_num([smaller / larger * np.abs(second), np.abs(second)])
    norm = np.sqrt(np.abs(first) ** 2 + np.abs(second) ** 2)
    beyond = np.abs(first) > np.abs(second)  # past UNI's extreme
    pair = np.where(beyond, [np.copysign(larger, uni), np.abs(smaller)], [smaller, larger])
    return np.where(norm == 0, 0, pair * norm)


def _radians(image: Image, values: Array) -> Array:
    low = float(np.fmin.reduce(values, axis=None))
    high = float(np.fmax.reduce(values, axis=None))
    return phase_scale(image, Sidecar.beside(image.path), low, high, lambda _: True).in_radians(values)


def _read(images: Sequence[Image], roles: Sequence[str]) -> tuple[dict[str, Array], list[Array]]:
    """Return flat volumes by role, and the later echoes."""
    by_role: dict[str, Array] = {}
    echoes: list[Array] = []
    for image, role in zip(images, roles, strict=True):
        values = image.read()
        if role == Role.UNI:
            values = decode_uni(values[..., 0], str(image.path))[..., None]
        elif "phase" in role:
            values = _radians(image, values)
        else:
            gain = intensity_gain(image, Sidecar.beside(image.path), Remarks())
            if gain != 1:
                values = values / np.float32(gain)
        volumes = list(values.reshape(-1, image.volumes, order="F").T)
        leading_roles = _roles_of_leading_volumes(role)
        by_role.update(zip(leading_roles, volumes, strict=False))
        if "phase" not in role and "imaginary" not in role:
            echoes += volumes[len(leading_roles) :]
    for real, imaginary in ((Role.FIRST, Role.FIRST_IMAGINARY), (Role.SECOND, Role.SECOND_IMAGINARY)):
        if imaginary in by_role:
            by_role[real] = by_role[real] + np.complex64(1j) * by_role.pop(imaginary)
    return by_role, echoes


def _roles_of_leading_volumes(role: str) -> tuple[str, ...]:
    """Return what the first volumes of a file in this role are. Any others are later echoes."""
    if role == Role.ECHO:
        return ()
    return _READ_OUTS.get(Role(role), (role,))


@np.errstate(all="ignore")
def combined(by_role: Mapping[str, Array], echoes: Sequence[Array]) -> Array:
    """Return the signals (volumes, n), from flat volumes by role."""
    size = len(next(iter(by_role.values())))
    signals = np.empty((2 + len(echoes), size), np.float32)
    for start in range(0, size, PIECE // 16):
        run = slice(start, start + PIECE // 16)
        piece = {role: values[run] for role, values in by_role.items()}
        turn = None
        if Role.FIRST_PHASE in piece:
            turn = piece[Role.FIRST_PHASE] - piece[Role.SECOND_PHASE]
        signals[:2, run] = signed_pair(piece.get(Role.UNI), piece.get(Role.FIRST), piece.get(Role.SECOND), turn)
    for row, echo in zip(signals[2:], echoes, strict=True):
        row[:] = np.abs(echo)
    return signals


def role_of_array(volumes: int) -> Role:
    """Return what an array with so many volumes holds: UNI, or both read-outs."""
    if volumes == 1:
        return Role.UNI
    return Role.BOTH


def from_array(values: Array) -> Array:
    """Return the signed signals (..., volumes), from UNI (..., 1) or from read-outs that are complex or signed."""
    flat = values.reshape(-1, values.shape[-1]).T
    by_role: dict[str, Array]
    if len(flat) == 1:
        by_role = {Role.UNI: decode_uni(values[..., 0], "the signal").ravel()}
    elif values.dtype.kind != "c" and not (flat[0] < 0).any() and flat.shape[1] > _FEW_VOXELS:
        raise InputError(f"the signals are never negative. {AMBIGUOUS}")
    else:
        by_role = {Role.FIRST: flat[0] * 1.0, Role.SECOND: flat[1] * 1.0}
    return combined(by_role, list(flat[2:])).T.reshape(*values.shape[:-1], -1)


def volumes_of(images: Sequence[Image], roles: Sequence[str]) -> int:
    """Return the number of signals that these files give: the two read-outs, and any later echoes."""
    count = 2
    for image, role in zip(images, roles, strict=True):
        if role in (Role.SECOND, Role.BOTH, Role.ECHO):
            count += image.volumes - len(_roles_of_leading_volumes(role))
    return count


def as_one_image(images: Sequence[Image], roles: Sequence[str]) -> ArrayImage:
    """Return the signed signals of these files as one image, which is computed when it is first read."""
    grid = images[0].grid
    volumes = volumes_of(images, roles)

    @functools.cache
    def load() -> Array:
        return combined(*_read(images, roles)).reshape(volumes, *grid.shape[::-1]).T

    return ArrayImage(Path(images[0].path), grid, volumes, np.dtype(np.float32), 1.0, 0.0, load)


def smoothness(pair: Array) -> Array:
    """Return a flat brightness for finding the object in UNI alone, whose air is as bright as its tissue, but noisy."""
    planes = (pair[..., 0] * pair[..., 1]).T
    mean = scipy.ndimage.uniform_filter(planes, (1, 3, 3))
    squares = scipy.ndimage.uniform_filter(planes**2, (1, 3, 3))
    smooth = scipy.ndimage.uniform_filter(squares - mean**2, (1, 5, 5)) < _NOISY
    smooth = scipy.ndimage.maximum_filter(smooth, (1, 7, 7))  # the two filters have eaten this far into the object
    return (smooth & (pair[..., 1].T != 0)).astype(np.float32).ravel()
