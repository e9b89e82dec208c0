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

from hpcqmri.arrays import Array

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


@dataclass(frozen=True)
class Plane:
    name: str
    marks: tuple[str, ...]  # left, right, top; none if the file gives no orientation
    aspect: float  # width over height, in millimetres
    source: str


@functools.cache
def colour_map(name: str) -> Array:
    """(256, 3) bytes, read from cmcrameri's own tables; importing it would load all of pyplot."""
    package = importlib.util.find_spec("cmcrameri")
    assert package and package.origin
    return (np.loadtxt(Path(package.origin).parent / "cmaps" / f"{name}.txt") * 255).round().astype(np.uint8)


def colour_map_for(row: str) -> str:
    """Lipari for T1 and navia for T2, as the ISMRM's consensus recommends."""
    by_prefix = {"sd_": "lajolla", "rmse": "lajolla", "t1": "lipari", "t2": "navia", "m0": "grayC", "b": "imola"}
    return next((name for prefix, name in by_prefix.items() if row.startswith(prefix)), "batlow")


def gradient(colours: Array) -> str:
    return ", ".join("#{:02x}{:02x}{:02x}".format(*colour) for colour in colours[::17])


def inline_png(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def png(rgba: Array) -> str:
    buffer = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(rgba)).save(buffer, "PNG")
    return inline_png(buffer)


def planes(
    volume: Array, affine: Array, centre: list[int], colours: Array, limits: tuple[float, float], placed: bool = True
) -> list[Plane]:
    """Through `centre`, each nearest to an anatomical plane. A single slice gives one."""
    orientation = orientations.io_orientation(affine)
    stored_axis = np.argsort(orientation[:, 0])
    upright, spacing = (
        orientations.apply_orientation(volume, orientation),
        np.linalg.norm(affine[:3, :3], axis=0)[stored_axis],
    )
    thin = [axis for axis in _PLANES if upright.shape[axis] == 1][:1]
    result = []
    for axis in thin or _PLANES:
        place = centre[stored_axis[axis]]
        picture = upright[(slice(None),) * axis + (place if orientation[stored_axis[axis], 1] > 0 else -1 - place,)].T[
            ::-1
        ]
        width, height = np.delete(spacing * upright.shape, axis)
        picture = picture[:: 1 + len(picture) // 1024, :: 1 + picture.shape[1] // 1024].astype(float)
        levels = (
            np.nan_to_num((picture - limits[0]) / (limits[1] - limits[0]) * (len(colours) - 1))
            .round()
            .clip(0, len(colours) - 1)
        )
        rgba = np.dstack([colours[levels.astype(int)], np.where(np.isnan(picture), 0, 255).astype(np.uint8)])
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
