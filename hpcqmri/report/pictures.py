"""Slices as PNG, in the neurological convention: the subject's left is on the left."""

import base64
import functools
import importlib.util
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import orientations
from PIL import Image

from hpcqmri.core.arrays import Array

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
)  # Okabe and Ito, but for the red
_OUTLINES = ((255, 212, 0, 255), (53, 208, 255, 255))  # of the mask, and of the labels
DOUBT = (160, 95, 235)  # of a voxel in doubt: a violet that none of the colour maps comes near


@dataclass(frozen=True)
class Plane:
    name: str
    marks: tuple[str, ...]  # left, right, top; none if the file gives no orientation
    aspect: float  # width over height, in millimetres
    source: str


@functools.cache
def colour_map(name: str) -> Array:
    """Return (256, 3) bytes, read from cmcrameri's own tables; importing it would load all of pyplot."""
    package = importlib.util.find_spec("cmcrameri")
    assert package and package.origin
    return (np.loadtxt(Path(package.origin).parent / "cmaps" / f"{name}.txt") * 255).round().astype(np.uint8)


def colour_map_for(row: str) -> str:
    """Choose lipari for T1 and navia for T2, as the ISMRM's consensus recommends."""
    by_prefix = {"sd_": "lajolla", "rmse": "lajolla", "t1": "lipari", "t2": "navia", "m0": "grayC", "b": "imola"}
    return next((name for prefix, name in by_prefix.items() if row.startswith(prefix)), "batlow")


def gradient(colours: Array) -> str:
    return ", ".join("#{:02x}{:02x}{:02x}".format(*colour) for colour in colours[::17])


def inline_png(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def png(rgba: Array) -> str:
    buffer = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(rgba)).save(buffer, "PNG", compress_level=3)
    return inline_png(buffer)


def _with_outlines(rgba: Array, *regions: Array | None) -> Array:
    """Draw outlines on a picture that is enlarged, so that the lines can lie between the voxels."""
    zoom = max(1, 400 // max(rgba.shape[:2]))
    rgba = rgba.repeat(zoom, 0).repeat(zoom, 1)
    for part, colour in list(zip(regions, _OUTLINES, strict=True))[::-1]:
        if part is not None:
            part = part.repeat(zoom, 0).repeat(zoom, 1)
            rgba[1:, 1:][(part[1:, 1:] != part[:-1, 1:]) | (part[1:, 1:] != part[1:, :-1])] = colour
    return rgba


def planes(
    volume: Array,
    affine: Array,
    centre: list[int],
    colours: Array,
    limits: tuple[float, float],
    placed: bool = True,
    doubted: Array | None = None,
    outlined: tuple[Array, Array | None] | None = None,
) -> list[Plane]:
    """Return three planes through `centre`, each nearest to an anatomical plane. A single slice gives one.

    `outlined` is a mask, and labels.
    """
    orientation = orientations.io_orientation(affine)
    stored_axis = np.argsort(orientation[:, 0])
    upright = orientations.apply_orientation(volume, orientation)
    warnings_found = None if doubted is None else orientations.apply_orientation(doubted, orientation)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)[stored_axis]
    thin = [axis for axis in _PLANES if upright.shape[axis] == 1][:1]
    result = []
    for axis in thin or _PLANES:
        place = centre[stored_axis[axis]]
        cut = (slice(None),) * axis + (place if orientation[stored_axis[axis], 1] > 0 else -1 - place,)
        width, height = np.delete(spacing * upright.shape, axis)
        thinning = tuple(slice(None, None, 1 + size // 1024) for size in upright[cut].shape)
        picture = upright[cut][thinning].T[::-1].astype(float)
        levels = (
            np.nan_to_num((picture - limits[0]) / (limits[1] - limits[0]) * (len(colours) - 1))
            .round()
            .clip(0, len(colours) - 1)
        )
        rgba = np.dstack([colours[levels.astype(int)], np.where(np.isnan(picture), 0, 255).astype(np.uint8)])
        if warnings_found is not None:
            rgba[warnings_found[cut][thinning].T[::-1]] = (*DOUBT, 255)
        if outlined:
            parts = (
                None if part is None else orientations.apply_orientation(part, orientation)[cut][thinning].T[::-1]
                for part in outlined
            )
            rgba = _with_outlines(rgba, *parts)
        name, *marks = _PLANES[axis]
        result.append(
            Plane(
                name if placed else "Slice",
                tuple(marks) if placed else (),
                float(np.clip(width / height, 0.2, 6)),
                png(rgba),
            )
        )
    return result
