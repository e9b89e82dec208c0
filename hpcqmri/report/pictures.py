"""Slices as PNG, in the neurological convention: the subject's left is on the left."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import orientations

from hpcqmri.core.arrays import Array
from hpcqmri.report.png import encode_png, inline_png

# For the axis cut across: the plane's name, and what lies to the left, right and top of the picture.
_PLANES = {2: ("Axial", "L", "R", "A"), 1: ("Coronal", "L", "R", "S"), 0: ("Sagittal", "P", "A", "S")}
STATUS_COLOURS = (
    "#000000",
    "#5b6573",
    "#d55e00",
    "#cc79a7",
    "#f0e442",
    "#e69f00",
    "#56b4e9",
    "#009e73",
    "#ff2d55",
    "#0072b2",
    "#ffffff",
    "#8a4fff",
)  # Okabe and Ito, but for the red, the white and the violet
_COLOUR_MAPS = {  # by the start of a map's name
    "sd_": "lajolla",
    "rmse": "lajolla",
    "t1": "lipari",
    "r1": "lipari",
    "t2": "navia",
    "r2": "navia",
    "m0": "grayC",
    "b": "imola",
}
_MASK_OUTLINE = (255, 212, 0, 255)
_LABEL_OUTLINE = (255, 64, 160, 255)
DOUBT = (0, 240, 255)  # of a voxel in doubt: a cyan that none of the colour maps comes near
_OPACITY = 0.65
_MOSAIC = 12  # planes


@dataclass(frozen=True)
class Plane:
    """One slice, as a picture for a page."""

    name: str
    marks: tuple[str, ...]  # left, right, top; none if the file gives no orientation
    aspect: float  # width over height, in millimetres
    source: str  # the PNG, as a data URL
    has_outlines: bool = False  # which a browser must scale smoothly, or it would break them into dashes


@functools.cache
def colour_map(name: str) -> Array:
    """Return (256, 3) bytes, read from cmcrameri's own tables; importing it would load all of pyplot."""
    package = importlib.util.find_spec("cmcrameri")
    assert package and package.origin
    return (np.loadtxt(Path(package.origin).parent / "cmaps" / f"{name}.txt") * 255).round().astype(np.uint8)


def colour_map_for(row: str) -> str:
    """Choose lipari for T1 and navia for T2, as the ISMRM's consensus recommends."""
    for prefix, name in _COLOUR_MAPS.items():
        if row.startswith(prefix):
            return name
    return "batlow"


def gradient(colours: Array) -> str:
    """Return 16 of a colour map's colours, as the stops of a CSS gradient."""
    return ", ".join(f"#{colour.tobytes().hex()}" for colour in colours[::17])


def _with_outlines(rgba: Array, mask: Array, labels: Array | None) -> Array:
    """Draw outlines on a picture that is enlarged, so that the lines can lie between the voxels."""
    zoom = max(1, 400 // max(rgba.shape[:2]))
    height, width = rgba.shape[:2]
    cells = rgba.repeat(zoom, 1).repeat(zoom, 0).reshape(height, zoom, width, zoom, 4)
    line = slice(1)
    if zoom > 3:  # the picture is shown smaller than it is drawn
        line = slice(2)
    for regions, colour in ((labels, _LABEL_OUTLINE), (mask, _MASK_OUTLINE)):
        if regions is not None:
            rows, columns = np.nonzero(regions[1:] != regions[:-1])
            cells[rows + 1, line, columns] = colour
            rows, columns = np.nonzero(regions[:, 1:] != regions[:, :-1])
            cells[rows, :, columns + 1, line] = colour
    return cells.reshape(height * zoom, width * zoom, 4)


@functools.lru_cache(maxsize=16)
def _cached_orientation(affine: bytes) -> Array:
    return orientations.io_orientation(np.frombuffer(affine).reshape(4, 4))


def _orientation(affine: Array) -> Array:
    return _cached_orientation(affine.astype(float).tobytes())


@dataclass(frozen=True)
class Painter:
    """Turns planes of a volume into pictures."""

    volume: Array  # (x, y, z); NaN is transparent
    colours: Array  # (levels, 3) bytes
    limits: tuple[float, float]  # the values that get the first colour and the last
    doubted: Array | None = None
    outlined: tuple[Array, Array | None] | None = None  # a mask, and labels
    beneath: "Painter | None" = None  # what shows where the volume has no value, and a little through it

    def paint(self, cut: Callable[[Array], Array]) -> Array:
        """Return (height, width, 4) bytes of the plane that `cut` takes from a volume."""
        picture = cut(self.volume).astype(float)
        low, high = self.limits
        top = len(self.colours) - 1
        levels = np.nan_to_num((picture - low) / (high - low) * top).round().clip(0, top)
        alpha = np.where(np.isnan(picture), 0, 255).astype(np.uint8)
        rgba = np.dstack([self.colours[levels.astype(int)], alpha])
        if self.doubted is not None:
            rgba[cut(self.doubted)] = (*DOUBT, 255)
        if self.beneath:
            opacity = _OPACITY * (rgba[..., 3:] > 0)
            rgba = (opacity * rgba + (1 - opacity) * self.beneath.paint(cut)).astype(np.uint8)
        if self.outlined:
            mask, labels = self.outlined
            if labels is not None:
                labels = cut(labels)
            rgba = _with_outlines(rgba, cut(mask), labels)
        return rgba

    def plane(self, affine: Array, axis: int, place: int, placed: bool) -> Plane:
        """Return the plane across an anatomical axis, at a place along the stored axis nearest to that."""
        orientation = _orientation(affine)
        stored_axis = np.argsort(orientation[:, 0])
        upright_place = place
        if orientation[stored_axis[axis], 1] < 0:
            upright_place = -1 - place

        def cut(volume: Array) -> Array:
            upright = orientations.apply_orientation(volume, orientation)
            layer = np.moveaxis(upright, axis, 0)[upright_place]
            step_across, step_up = (1 + size // 1024 for size in layer.shape)
            return layer[::step_across, ::step_up].T[::-1]

        extents = np.linalg.norm(affine[:3, :3], axis=0) * self.volume.shape  # mm, along the stored axes
        width, height = np.delete(extents[stored_axis], axis)
        aspect = float(np.clip(width / height, 0.2, 6))
        name = "Slice"
        marks: list[str] = []
        if placed:
            name, *marks = _PLANES[axis]
        source = inline_png(encode_png(self.paint(cut)))
        return Plane(name, tuple(marks), aspect, source, self.outlined is not None)

    def planes(self, affine: Array, centre: list[int], placed: bool = True) -> list[Plane]:
        """Return three planes through `centre`, each nearest to an anatomical plane. A single slice gives one."""
        stored_axis = np.argsort(_orientation(affine)[:, 0])
        axes = list(_PLANES)
        thin_axes = [axis for axis in axes if self.volume.shape[stored_axis[axis]] == 1]
        if thin_axes:
            axes = thin_axes[:1]
        return [self.plane(affine, axis, centre[stored_axis[axis]], placed) for axis in axes]

    def mosaic(self, affine: Array, placed: bool) -> list[Plane]:
        """Return axial planes that are spread over those with values, from the lowest up. None for a single slice."""
        orientation = _orientation(affine)
        slice_axis = int(np.argsort(orientation[:, 0])[2])
        in_plane = tuple({0, 1, 2} - {slice_axis})
        filled = np.flatnonzero(np.isfinite(self.volume).any(axis=in_plane))
        if min(self.volume.shape) == 1 or not len(filled):
            return []
        shares = (np.arange(_MOSAIC) + 0.5) / _MOSAIC
        places = sorted(set(filled[(shares * len(filled)).astype(int)].tolist()))
        if orientation[slice_axis, 1] < 0:
            places.reverse()
        return [self.plane(affine, 2, place, placed) for place in places]


def planes(
    volume: Array, affine: Array, centre: list[int], colours: Array, limits: tuple[float, float], placed: bool = True
) -> list[Plane]:
    """Return the `Painter.planes` of a volume (x, y, z), with nothing drawn over or beneath it."""
    return Painter(volume, colours, limits).planes(affine, centre, placed)
