"""Paths, and lists of paths or images, as one nibabel image."""

import collections
import os
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from nibabel.orientations import apply_orientation
from nibabel.spatialimages import SpatialImage

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.array_input import Given, as_image, as_nifti, file_of
from hpcqmri.io.images.decoding import intensity_gain
from hpcqmri.io.images.image import has_wrapped, unwrapped
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import ReorientedImage, on_one_grid
from hpcqmri.io.images.sidecar import Sidecar


class Loaded(NamedTuple):
    """A user's signals, with any paths among them opened."""

    signals: Given
    files: list[Path]  # that they came from, if all did


def loaded(value: Given) -> Given:
    """Return the image at a path, and anything else as it is."""
    if not isinstance(value, str | os.PathLike):
        return value
    path = Path(value)
    image = open_image(path)  # which names what is wrong with a file
    if path.is_dir():
        return as_nifti(image.read(), image.grid)
    collections.deque(image.stored_pieces(image.volumes), maxlen=0)  # and with one that is cut short
    return nibabel.load(path)


def _stacked(images: list[SpatialImage]) -> SpatialImage:
    """Return one image with the volumes of all, in the first one's order of voxels."""
    paths = [file_of(image) for image in images]
    named = [as_image(str(paths[n] or f"image {n + 1}"), image) for n, image in enumerate(images)]
    turned = on_one_grid(named)
    grid = turned[0].grid
    gains = [1.0] * len(paths)
    if not all(paths):  # else the list of their volumes has the gains
        for number, path in enumerate(paths):
            if path:
                gains[number] = intensity_gain(open_image(path), Sidecar.beside(path), Remarks())
    volumes = []
    for image, header, gain in zip(images, turned, gains, strict=True):
        values = np.asanyarray(image.dataobj)
        if isinstance(header, ReorientedImage):
            values = apply_orientation(values.reshape(*header.source.grid.shape, -1, order="F"), header.change)
        values = values.reshape(*grid.shape, -1, order="F")
        if has_wrapped(values, may_be_signed=True):
            values = unwrapped(values)
        if max(gains) != min(gains):
            values = values / gain
        volumes.append(values)
    return as_nifti(np.concatenate(volumes, axis=3), grid)


def _lists_images(signals: Given) -> bool:
    if not isinstance(signals, list | tuple):
        return False
    is_image = [isinstance(item, str | os.PathLike | SpatialImage) for item in signals]
    if any(is_image) and not all(is_image):
        raise InputError("a list of signals must hold paths and images alone, or numbers alone")
    return any(is_image)


def load_signals(signals: Given) -> Loaded:
    """Open a path, or stack a list of paths and images along the fourth axis. Arrays stay as they are."""
    if _lists_images(signals):
        images = [loaded(item) for item in signals]
    else:
        images = [loaded(signals)]
    files = list(filter(None, map(file_of, images)))
    if len(files) < len(images):
        files = []
    if len(images) == 1:
        return Loaded(images[0], files)
    return Loaded(_stacked(images), files)
