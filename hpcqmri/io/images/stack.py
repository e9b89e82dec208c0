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
    """How a subject's files become a stack.

    `places` and `gains` have an entry for each volume as the files hold them. They are empty where they would do
    nothing.
    """

    places: tuple[int, ...] = ()  # in the stack, or DROPPED
    gains: tuple[float, ...] = ()  # to divide by
    paired: bool = False  # the files alternate between real and imaginary parts, and a pair counts once
    roles: tuple[str, ...] = ()  # of each file, if the signals are a `Combination` of them

    @property
    def first_stored(self) -> int:
        """The place of the first volume that the files hold."""
        return next((place for place in self.places if place != DROPPED), 0)


class Piece(NamedTuple):
    """A run of consecutive voxels of one volume, x fastest."""

    volume: int
    start: int  # its first voxel
    values: Array


class Layer(NamedTuple):
    """One file, or a pair of real and imaginary parts, with a place and a gain for each of its volumes."""

    image: Image
    imaginary: Image | None
    places: Sequence[int]
    gains: Sequence[float]

    @property
    def kept(self) -> list[int]:
        """The places of its volumes in the stack, in order."""
        return sorted(set(self.places) - {DROPPED})


def _layers(images: Sequence[Image], arrangement: Arrangement) -> list[Layer]:
    primary = images
    if arrangement.paired:
        primary = images[::2]
    count = sum(image.volumes for image in primary)
    places = iter(arrangement.places or range(count))
    gains = iter(arrangement.gains or [1.0] * count)
    layers = []
    for number, image in enumerate(primary):
        imaginary = None
        if arrangement.paired:
            imaginary = images[2 * number + 1]
        its_places = list(itertools.islice(places, image.volumes))
        its_gains = list(itertools.islice(gains, image.volumes))
        layers.append(Layer(image, imaginary, its_places, its_gains))
    return layers


class Stack:
    """Reads a subject's files as the volumes of its scans. Unless `aligned`, the files may have different grids."""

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
        self.layers = _layers(self.images, arrangement)

    def pieces(self, wanted: Collection[int]) -> Iterator[Piece]:
        """Yield pieces of the `wanted` volumes, in the order that they are stored."""
        for layer in self.layers:
            needed = [volume for volume, place in enumerate(layer.places) if place in wanted]
            if not needed:
                continue
            for volume, start, values in self._magnitudes(layer, needed[-1] + 1):
                place = layer.places[volume]
                if place not in wanted:
                    continue
                gain = layer.gains[volume]
                if gain != 1:
                    values = values / np.float32(gain)
                yield Piece(place, start, values)

    def _magnitudes(self, layer: Layer, volumes: int) -> Iterator[Piece]:
        """Yield pieces of a layer's first `volumes`, numbered as its file holds them."""
        image = layer.image
        if layer.imaginary:
            yield from _magnitudes_of_pair(image, layer.imaginary, volumes)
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
            for piece in pieces:
                values[piece.start : piece.start + len(piece.values)] = piece.values
            yield place, values.reshape(grid.shape, order="F")

    def layer_of(self, place: int) -> Layer:
        """Return the file that holds the volume at this place in the stack."""
        return next(layer for layer in self.layers if place in layer.places)

    def as_stored(self, place: int, value: float) -> float:
        """Return the number in the file that gives this value."""
        layer = self.layer_of(place)
        gain = layer.gains[layer.places.index(place)]
        return (value * gain - layer.image.intercept) / layer.image.slope


def _magnitudes_of_pair(real: Image, imaginary: Image, volumes: int) -> Iterator[Piece]:
    turned = in_order_of(real.grid, imaginary)
    if isinstance(real, ReorientedImage) or isinstance(turned, ReorientedImage):  # their pieces may not line up
        pairs = zip(whole_volumes(real, volumes), whole_volumes(turned, volumes), strict=True)
    else:
        pairs = zip(real.stored_pieces(volumes), turned.stored_pieces(volumes), strict=True)
    for (volume, start, stored_real), (_, _, stored_imaginary) in pairs:
        yield Piece(volume, start, np.hypot(real.scaled(stored_real), imaginary.scaled(stored_imaginary)))
