"""Complex images, stored as such or as a magnitude and a phase."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.io.images.blocks import Box, read_box, tile
from hpcqmri.io.images.decoding import PhaseScale, phase_scale
from hpcqmri.io.images.image import Image, require_same_grid
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar

_SEARCHED = 2**24  # values at a time


@dataclass(frozen=True)
class ComplexImage:
    """An image with a volume for each coil: complex, or a magnitude with its `phase` in another file."""

    image: Image
    phase: Image | None

    @property
    def parts(self) -> list[Image]:
        """Its one or two files."""
        if self.phase:
            return [self.image, self.phase]
        return [self.image]


@dataclass(frozen=True)
class UnpackedComplex:
    """The files that `unpack` wrote for a `ComplexImage`."""

    values: Path
    phase: Path | None
    scale: PhaseScale  # of the phase

    def read(self, box: Box) -> Array:
        """Read a box, as (x, y, z, coils)."""
        values = read_box(self.values, box).astype(np.complex64, copy=False)
        if self.phase:
            values *= np.exp(1j * self.scale.in_radians(read_box(self.phase, box)))
        return values


def _wraps(values: Array, turn: float) -> bool:
    """Return whether a phase wraps at this turn.

    A masked map can span a smaller scanner's range by chance, but then it never jumps from one end to the other.
    """
    unmasked = np.where(values != 0, values, np.nan)
    return any((np.abs(np.diff(unmasked, axis=axis)) > 0.75 * turn).any() for axis in range(3))


def decode_phase(image: Image, unpacked: Path) -> PhaseScale:
    """Return what takes a phase image to radians, judging by the values in its `unpacked` file."""
    blocks = tile(image.grid.shape, _SEARCHED // image.volumes, (1, 1, 1))
    boxes = (read_box(unpacked, block.core) for block in blocks)
    extremes = np.array([(values.min(), values.max()) for values in boxes])

    def wraps(turn: float) -> bool:
        return any(_wraps(read_box(unpacked, block.context), turn) for block in blocks)

    return phase_scale(image, Sidecar.beside(image.path), float(extremes.min()), float(extremes.max()), wraps)


def open_complex(paths: Sequence[Path], phases: Sequence[Path], needs_phase: bool = True) -> list[ComplexImage]:
    """Open images and their `phases`, if any, and check that all have one grid and one number of coils."""
    if phases and len(phases) != len(paths):
        raise InputError(
            f"there are {len(paths)} images and {len(phases)} phase images; give one --phase for each, in the same"
            " order"
        )
    pairs = []
    images = []
    for number, path in enumerate(paths):
        image = open_image(path)
        phase = open_image(phases[number]) if phases else None
        pair = ComplexImage(image, phase)
        pairs.append(pair)
        images += pair.parts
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
