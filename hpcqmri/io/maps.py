"""Masks, label maps and known maps: brought onto the images' grid, and into the model's units."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from hpcqmri.arrays import Array
from hpcqmri.errors import InputError
from hpcqmri.grid import Grid
from hpcqmri.io.image import PIECE, Image
from hpcqmri.io.opening import open_map
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.text import read_json
from hpcqmri.physics.parameters import Parameter

_RATIOS = {"ratio": 1.0, "fraction": 1.0, "percent": 0.01, "%": 0.01, "permille": 0.001}
UNITS = {
    "ratio": _RATIOS,
    "fraction": _RATIOS,
    "s": {"s": 1.0, "second": 1.0, "seconds": 1.0, "ms": 0.001},
    "Hz": {"hz": 1.0, "rad/s": 1 / (2 * np.pi)},
}
_B1_MEDIANS = {"ratio": (0.4, 1.7), "percent": (65.0, 150.0)}  # a map of a 60° pulse in degrees must not pass


@dataclass(frozen=True)
class KnownMap:
    path: Path
    unit: str | None = None
    nominal: float | None = None  # the flip angle that a B1 map in degrees was measured with


def values_at(image: Image, grid: Grid, voxels: Array, smooth: bool, positive: bool = False) -> Array:
    """At the sorted `voxels` of `grid`; NaN beyond the image. With `positive`, zeros count as missing."""
    result = np.empty(len(voxels), np.float32)
    if grid.matches(image.grid):
        for _, start, stored in image.stored_pieces(1):
            first, stop = voxels.searchsorted(np.array([start, start + len(stored)], voxels.dtype))
            result[first:stop] = image.scaled(stored[voxels[first:stop] - start])
        return result
    if not (grid.placed and image.grid.placed):
        raise InputError(
            f"{image.path} has the shape {image.grid.shape} and the images have {grid.shape}, and one of them has no "
            "affine to resample by. Put it on the images' grid"
        )
    source = image.read()[..., 0]
    present = (np.isfinite(source) & ((source > 0) | (not positive))).astype(np.float32)
    source[present == 0] = 0
    transform = np.linalg.solve(image.grid.affine, grid.affine)
    for start in range(0, len(voxels), PIECE // 4):
        places = (
            transform[:3, :3] @ np.unravel_index(voxels[start : start + PIECE // 4], grid.shape, order="F")
            + transform[:3, 3:]
        )
        total, weight = (
            ndimage.map_coordinates(part, places, order=int(smooth), mode="nearest") for part in (source, present)
        )
        inside = ((places > -0.501) & (places < np.array(source.shape)[:, None] - 0.499)).all(axis=0) & (weight >= 0.5)
        result[start : start + PIECE // 4] = np.where(inside, total / np.maximum(weight, 0.5), np.nan)
    return result


def _resampling_note(image: Image, grid: Grid) -> list[str]:
    return (
        []
        if grid.matches(image.grid)
        else [f"{image.path.name} was resampled to the images' grid through the affines."]
    )


def read_mask(path: Path, grid: Grid) -> tuple[Array, list[str]]:
    """The sorted voxels inside it, and notes. NaN is outside."""
    image = open_map(path)
    if grid.matches(image.grid):
        parts = [
            start + np.flatnonzero(image.scaled(stored) > 0).astype(np.int32)
            for _, start, stored in image.stored_pieces(1)
        ]
    else:
        runs = (
            np.arange(start, min(start + 4 * PIECE, grid.size), dtype=np.int32)
            for start in range(0, grid.size, 4 * PIECE)
        )
        parts = [run[values_at(image, grid, run, smooth=False) > 0] for run in runs]
    voxels = np.concatenate(parts)
    if not len(voxels):
        raise InputError(f"the mask {path} is empty, or doesn't overlap the images. Check it, or leave `mask` out")
    return voxels, [f"The mask is {path.name}.", *_resampling_note(image, grid)]


def read_labels(path: Path, grid: Grid, voxels: Array) -> Array:
    """Rounded, as 2.9999999 is 3; 0 where there is none."""
    labels = np.nan_to_num(values_at(open_map(path), grid, voxels, smooth=False), posinf=0, neginf=0)
    return np.rint(labels).clip(0, 2**30).astype(np.int32)


def read_known(known: KnownMap, parameter: Parameter, grid: Grid, voxels: Array) -> tuple[Array, list[str]]:
    image = open_map(known.path)
    values = values_at(image, grid, voxels, smooth=True, positive=parameter.valid[0] > 0)
    present = values[np.isfinite(values) & ((values != 0) | (parameter.valid[0] <= 0))]
    if not len(present):
        raise InputError(f"{known.path} has no usable value inside the mask. Check that it covers the images")
    median = float(np.median(present))
    unit, factor = _unit(known, parameter, median)
    low, high = _B1_MEDIANS["ratio"] if parameter.name == "b1" else parameter.valid
    if not low <= median * factor <= high:
        raise InputError(
            f"{known.path} has a median of {median:.4g} inside the mask, which is no plausible {parameter.name} in "
            f"'{unit}'. {_unit_remedy(parameter)}"
        )
    notes = [f"{parameter.name} is read from {known.path.name} in the unit '{unit}' (median {median:.4g})."]
    return values * np.float32(factor), notes + _resampling_note(image, grid)


def with_stated_unit(known: KnownMap, parameter: Parameter) -> KnownMap:
    """As the job says, else as the map's sidecar says. B1 sidecars are often wrong about ratio and percent."""
    choices, sidecar = UNITS.get(parameter.unit, {}), sidecar_path(known.path)
    if known.unit or not choices or not sidecar.is_file():
        return known
    stated = str(read_json(sidecar).get("units") or "").strip().lower()
    if not stated or (parameter.name == "b1" and not stated.startswith("deg")):
        return known
    if stated not in choices:
        raise InputError(f"{sidecar} gives the unit '{stated}'. Convert the map if need be. {_unit_remedy(parameter)}")
    return replace(known, unit=stated)


def _unit_remedy(parameter: Parameter) -> str:
    units = [*UNITS.get(parameter.unit, ()), *(["degrees (with nominal = the flip angle)"] * (parameter.name == "b1"))]
    return f'State its unit: {parameter.name} = {{ path = "...", unit = "..." }}, one of: {", ".join(units)}'


def _unit(known: KnownMap, parameter: Parameter, median: float) -> tuple[str, float]:
    """Unless it is stated, a B1 map's ratio and percent are told apart by the median."""
    choices, unit = UNITS.get(parameter.unit, {}), known.unit
    if unit == "degrees" and known.nominal:
        return unit, 1 / known.nominal
    if unit is None and parameter.name == "b1":
        low, high = _B1_MEDIANS["percent"]
        unit = "percent" if low <= median <= high else "ratio"
    return unit or parameter.unit, choices.get(unit or "", 1.0)
