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
_OUTLINES = ((255, 212, 0, 255), (255, 64, 160, 255))  # of the mask, and of the labels
DOUBT = (0, 240, 255)  # of a voxel in doubt: a cyan that none of the colour maps comes near
_OPACITY = 0.65
_MOSAIC = 12  # planes


@dataclass(frozen=True)
class Plane:
    name: str
    marks: tuple[str, ...]  # left, right, top; none if the file gives no orientation
    aspect: float  # width over height, in millimetres
    source: str
    has_outlines: bool = False  # which a browser must scale smoothly, or it would break them into dashes


@functools.cache
def colour_map(name: str) -> Array:
    """Return (256, 3) bytes, read from cmcrameri's own tables; importing it would load all of pyplot."""
    package = importlib.util.find_spec("cmcrameri")
    assert package and package.origin
    return (np.loadtxt(Path(package.origin).parent / "cmaps" / f"{name}.txt") * 255).round().astype(np.uint8)


def colour_map_for(row: str) -> str:
    """Choose lipari for T1 and navia for T2, as the ISMRM's consensus recommends."""
    by_prefix = {
        "sd_": "lajolla",
        "rmse": "lajolla",
        "t1": "lipari",
        "r1": "lipari",
        "t2": "navia",
        "r2": "navia",
        "m0": "grayC",
        "b": "imola",
    }
    return next((name for prefix, name in by_prefix.items() if row.startswith(prefix)), "batlow")


def gradient(colours: Array) -> str:
    return ", ".join(f"#{colour.tobytes().hex()}" for colour in colours[::17])


def _with_outlines(rgba: Array, *regions: Array | None) -> Array:
    """Draw outlines on a picture that is enlarged, so that the lines can lie between the voxels."""
    zoom = max(1, 400 // max(rgba.shape[:2]))
    height, width = rgba.shape[:2]
    cells = rgba.repeat(zoom, 1).repeat(zoom, 0).reshape(height, zoom, width, zoom, 4)
    line = slice(1 + (zoom > 3))  # the picture is shown smaller than it is drawn
    for part, colour in list(zip(regions, _OUTLINES, strict=True))[::-1]:
        if part is not None:
            rows, columns = np.nonzero(part[1:] != part[:-1])
            cells[rows + 1, line, columns] = colour
            rows, columns = np.nonzero(part[:, 1:] != part[:, :-1])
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

    volume: Array
    colours: Array
    limits: tuple[float, float]
    doubted: Array | None = None
    outlined: tuple[Array, Array | None] | None = None  # a mask, and labels
    beneath: "Painter | None" = None  # what shows where the volume has no value, and a little through it

    def paint(self, cut: Callable[[Array], Array]) -> Array:
        picture = cut(self.volume).astype(float)
        low, high = self.limits
        top = len(self.colours) - 1
        levels = np.nan_to_num((picture - low) / (high - low) * top).round().clip(0, top)
        rgba = np.dstack([self.colours[levels.astype(int)], np.where(np.isnan(picture), 0, 255).astype(np.uint8)])
        if self.doubted is not None:
            rgba[cut(self.doubted)] = (*DOUBT, 255)
        if self.beneath:
            opacity = _OPACITY * (rgba[..., 3:] > 0)
            rgba = (opacity * rgba + (1 - opacity) * self.beneath.paint(cut)).astype(np.uint8)
        if self.outlined:
            rgba = _with_outlines(rgba, *(None if part is None else cut(part) for part in self.outlined))
        return rgba

    def plane(self, affine: Array, axis: int, place: int, placed: bool) -> Plane:
        """Return the plane across an anatomical axis, at a place along the stored axis nearest to that."""
        orientation = _orientation(affine)
        stored_axis = np.argsort(orientation[:, 0])
        upright_place = place if orientation[stored_axis[axis], 1] > 0 else -1 - place

        def cut(volume: Array) -> Array:
            layer = orientations.apply_orientation(volume, orientation)[(slice(None),) * axis + (upright_place,)]
            return layer[tuple(slice(None, None, 1 + size // 1024) for size in layer.shape)].T[::-1]

        width, height = np.delete((np.linalg.norm(affine[:3, :3], axis=0) * self.volume.shape)[stored_axis], axis)
        name, *marks = _PLANES[axis] if placed else ("Slice",)
        aspect = float(np.clip(width / height, 0.2, 6))
        return Plane(name, tuple(marks), aspect, inline_png(encode_png(self.paint(cut))), self.outlined is not None)

    def planes(self, affine: Array, centre: list[int], placed: bool = True) -> list[Plane]:
        """Return three planes through `centre`, each nearest to an anatomical plane. A single slice gives one."""
        stored_axis = np.argsort(_orientation(affine)[:, 0])
        thin = [axis for axis in _PLANES if self.volume.shape[stored_axis[axis]] == 1][:1]
        return [self.plane(affine, axis, centre[stored_axis[axis]], placed) for axis in thin or _PLANES]

    def mosaic(self, affine: Array, placed: bool) -> list[Plane]:
        """Return axial planes that are spread over those with values, from the lowest up. None for a single slice."""
        orientation = _orientation(affine)
        stored = int(np.argsort(orientation[:, 0])[2])
        filled = np.flatnonzero(np.isfinite(self.volume).any(axis=tuple({0, 1, 2} - {stored})))
        if min(self.volume.shape) == 1 or not len(filled):
            return []
        places = dict.fromkeys(filled[((np.arange(_MOSAIC) + 0.5) / _MOSAIC * len(filled)).astype(int)].tolist())
        return [self.plane(affine, 2, place, placed) for place in list(places)[:: int(orientation[stored, 1])]]


def planes(
    volume: Array, affine: Array, centre: list[int], colours: Array, limits: tuple[float, float], placed: bool = True
) -> list[Plane]:
    return Painter(volume, colours, limits).planes(affine, centre, placed)
