"""Complex images, stored as such or as a magnitude and a phase."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.errors import InputError
from hpcqmri.io.image import Image, require_same_grid
from hpcqmri.io.opening import open_image

# What a full turn spans: radians, degrees, 12 bits, milliradians, 13 bits, 16 bits.
_TURNS = (2 * np.pi, 360.0, 4096.0, 2000 * np.pi, 8192.0, 65536.0)


@dataclass(frozen=True)
class ComplexImage:
    image: Image
    phase: Image | None

    def read(self) -> Array:
        """(x, y, z, coils), with zeros for what is not finite."""
        values = self.image.read()
        if self.phase:
            values = values * np.exp(1j * _radians(self.phase))
        return np.nan_to_num(values.astype(np.complex64, copy=False), copy=False, nan=0, posinf=0, neginf=0)


def _wraps(values: Array, turn: float) -> bool:
    """A masked map can span a smaller scanner's range by chance, but then it never jumps from one end to the other."""
    unmasked = np.where(values != 0, values, np.nan)
    return any((np.abs(np.diff(unmasked, axis=axis)) > 0.75 * turn).any() for axis in range(3))


def _radians(image: Image) -> Array:
    """Noise fills the whole circle, so a scanner's integer range shows in the extremes. Only differences matter."""
    values = np.nan_to_num(image.read(), nan=0, posinf=0, neginf=0)
    low, high = float(values.min()), float(values.max())
    if max(-low, high) <= 2 * np.pi + 1e-3:
        return values
    for turn in _TURNS:
        if (
            0.98 * turn <= high - low <= 1.001 * turn
            and min(abs(low), abs(low + high)) < 0.02 * turn
            and _wraps(values, turn)
        ):
            return values * np.float32(2 * np.pi / turn)
    raise InputError(
        f"{image.path} runs from {low:g} to {high:g}, which is no known range of phase. Convert it to radians"
    )


def open_complex(paths: Sequence[Path], phases: Sequence[Path], needs_phase: bool = True) -> list[ComplexImage]:
    if phases and len(phases) != len(paths):
        raise InputError(
            f"there are {len(paths)} images and {len(phases)} phase images; give one --phase for each, in the same"
            " order"
        )
    pairs = [ComplexImage(open_image(path), open_image(phases[i]) if phases else None) for i, path in enumerate(paths)]
    images = [image for pair in pairs for image in (pair.image, pair.phase) if image]
    require_same_grid(images)
    for image in images:
        if image.volumes != images[0].volumes:
            raise InputError(
                f"{images[0].path} has {images[0].volumes} coils and {image.path} has {image.volumes}; they must agree"
            )
    for pair in pairs:
        if pair.phase and "c" in (pair.image.dtype.kind, pair.phase.dtype.kind):
            raise InputError(f"{pair.image.path} or its phase image is complex already; leave out --phase")
        if needs_phase and not pair.phase and pair.image.dtype.kind != "c":
            raise InputError(
                f"{pair.image.path} holds magnitudes only, and this needs the phase. Give complex images, or add"
                " --phase for each"
            )
    return pairs
