"""A subject's files as one stack of volumes, in the order of its scans and on one intensity scale."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import Record
from hpcqmri.io.images.combinations import combination_of
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import ReorientedImage, in_order_of, on_one_grid, whole_volumes

DROPPED = -1
WRAPPED = "Some int16 values had wrapped around past 32767; they were read as unsigned."


class Arrangement(Record):
    """The lists have an entry for each volume as the files hold them. They are empty where they would do nothing."""

    places: tuple[int, ...] = ()  # in the stack, or DROPPED
    gains: tuple[float, ...] = ()  # to divide by
    paired: bool = False  # the files alternate between real and imaginary parts, and a pair counts once
    roles: tuple[str, ...] = ()  # of each file, if the signals are a `Combination` of them

    @property
    def first_stored(self) -> int:
        """The place of the first volume that the files hold."""
        return next((place for place in self.places if place != DROPPED), 0)


class Piece(NamedTuple):
    volume: int
    start: int  # its first voxel
    values: Array


class Layer(NamedTuple):
    """One file, or one pair."""

    image: Image
    imaginary: Image | None
    places: Sequence[int]
    gains: Sequence[float]

    @property
    def kept(self) -> list[int]:
        """The places of its volumes in the stack, in order."""
        return sorted(set(self.places) - {DROPPED})


class Stack:
    def __init__(
        self, paths: Sequence[str], arrangement: Arrangement, may_be_signed: bool = False, aligned: bool = True
    ) -> None:
        self.images = [open_image(Path(path)) for path in paths]
        if aligned or arrangement.roles:
            self.images = on_one_grid(self.images)
        self.grid = self.images[0].grid
        if arrangement.roles:
            self.images = [combination_of(arrangement.roles).as_one_image(self.images, arrangement.roles)]
        self.roles = arrangement.roles
        self.may_be_signed = may_be_signed
        self.is_plain = arrangement == Arrangement()
        self.wrapped: set[str] = set()  # the names of the files that were repaired so far
        primary = self.images[::2] if arrangement.paired else self.images
        count = sum(image.volumes for image in primary)
        places = iter(arrangement.places or range(count))
        gains = iter(arrangement.gains or [1.0] * count)
        self.layers = [
            Layer(
                image,
                self.images[2 * number + 1] if arrangement.paired else None,
                list(itertools.islice(places, image.volumes)),
                list(itertools.islice(gains, image.volumes)),
            )
            for number, image in enumerate(primary)
        ]

    def pieces(self, wanted: Collection[int]) -> Iterator[Piece]:
        """Yield pieces of the `wanted` volumes, in the order that they are stored."""
        for layer in self.layers:
            last = max((volume for volume, place in enumerate(layer.places) if place in wanted), default=-1)
            for volume, start, values in self._values(layer, last + 1) if last >= 0 else ():
                if layer.places[volume] in wanted:
                    gain = layer.gains[volume]
                    yield Piece(layer.places[volume], start, values if gain == 1 else values / np.float32(gain))

    def _values(self, layer: Layer, volumes: int) -> Iterator[Piece]:
        image = layer.image
        if layer.imaginary:
            parts = image, in_order_of(image.grid, layer.imaginary)
            both = zip(parts[0].stored_pieces(volumes), parts[1].stored_pieces(volumes), strict=True)
            if any(isinstance(part, ReorientedImage) for part in parts):  # their pieces may not line up
                both = zip(whole_volumes(parts[0], volumes), whole_volumes(parts[1], volumes), strict=True)
            for (volume, start, real), (_, _, imaginary) in both:
                yield Piece(volume, start, np.hypot(image.scaled(real), layer.imaginary.scaled(imaginary)))
            return
        for volume, start, stored in image.stored_pieces(volumes):
            if image.wrapped(stored, self.may_be_signed):
                self.wrapped.add(image.path.name)
            yield Piece(volume, start, image.magnitude(stored, self.may_be_signed))

    def volumes(self, wanted: Collection[int]) -> Iterator[tuple[int, Array]]:
        """Yield each volume whole, as (x, y, z) on the grid of its own file."""
        for place, pieces in itertools.groupby(self.pieces(wanted), key=lambda piece: piece.volume):
            grid = self.layer_of(place).image.grid
            values = np.empty(grid.size, np.float32)
            for _, start, part in pieces:
                values[start : start + len(part)] = part
            yield place, values.reshape(grid.shape, order="F")

    def layer_of(self, place: int) -> Layer:
        return next(layer for layer in self.layers if place in layer.places)

    def as_stored(self, place: int, value: float) -> float:
        """Return the number in the file that gives this value."""
        layer = self.layer_of(place)
        return (value * layer.gains[layer.places.index(place)] - layer.image.intercept) / layer.image.slope
