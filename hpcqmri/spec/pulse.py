"""From a pulse file to the goal of its design: the places, their fields and the gradients."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.maps import MapReader, values_at
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.units import KnownMap, in_model_units, with_sidecar
from hpcqmri.io.paths import resolve
from hpcqmri.io.text import read_text
from hpcqmri.physics.parameters import B0, B1, Parameter
from hpcqmri.pulses.algorithms import Limits
from hpcqmri.pulses.model import Excitation, Goal, Train
from hpcqmri.spec.model import parse_value
from hpcqmri.spec.pulse_tables import SHAPE_KEYS, PatternTable, PulseFile
from hpcqmri.spec.validation import Source, naming_source, read_source, validate

MOST_ENTRIES = 20_000_000  # places times samples
_MOST_JUDGED = 10 * MOST_ENTRIES
# Places for each cycle of the finest ripple that the gradients can draw, along one axis and along each of two.
_DENSITY = {1: 16, 2: 4}
_EDGE = 0.05  # of the largest value
_FILES = (("pattern", "file"), ("pattern", "weights"), ("pulse", "gradients"), ("fields", "b0"), ("fields", "b1"))


@dataclass(frozen=True, eq=False)
class PulseDesign:
    tables: PulseFile
    goal: Goal  # of the search
    judged: Goal  # the same on `grid`, which may be finer: a search can hide ripples between its places
    grid: Grid  # a band's runs along z, in hertz
    warnings: list[str]
    filled: dict[str, Any]  # the tables with their defaults filled in, and their files as paths

    @property
    def limits(self) -> Limits:
        return Limits(**self.tables.limits.model_dump(exclude={"error"}, exclude_none=True))


def _grid(pattern: PatternTable, base: Path) -> Grid:
    if pattern.file:
        grid = open_map(resolve(base, pattern.file)).grid
        if grid.shape[2] > 1 or min(grid.shape[:2]) < 2:
            raise InputError(f"pattern.file has the shape {grid.shape}; give one slice across z")
        return grid
    assert pattern.extent
    count = pattern.points or (64 if pattern.kind == "disc" else 481)
    shape = (count, count, 1) if pattern.kind == "disc" else (1, 1, count)
    affine = np.diag([*[pattern.extent / (count - 1)] * 3, 1.0])
    affine[:3, 3] = -pattern.extent / 2 * (np.array(shape) > 1)
    return Grid(shape, affine)


def _image(key: str, path: Path, grid: Grid, smooth: bool) -> Array:
    values = np.nan_to_num(values_at(open_map(path), grid, np.arange(grid.size), smooth).astype(float), posinf=0)
    if values.min() < 0 or not values.any():
        raise InputError(f"pattern.{key}: {path} must hold values above zero, and none below")
    return values / values.max()


def _pattern_and_weights(pattern: PatternTable, grid: Grid, base: Path) -> tuple[Array, Array]:
    weights = _image("weights", resolve(base, pattern.weights), grid, True) if pattern.weights else np.ones(grid.size)
    if pattern.file:
        values, nearest = (_image("file", resolve(base, pattern.file), grid, smooth) for smooth in (True, False))
        weights *= np.abs(values - nearest) < _EDGE  # an image doesn't say what it wants between unlike voxels
    else:
        assert pattern.width
        x, y, z = grid.positions(np.arange(grid.size))
        beyond = (
            np.hypot(x - pattern.centre, y) if pattern.kind == "disc" else np.abs(z - pattern.centre)
        ) - pattern.width / 2
        values = (beyond <= 0).astype(float)
        weights *= np.abs(beyond) >= pattern.transition / 2
    return values, weights * np.where(values > 0, 1, pattern.outside_weight)


def _field(parameter: Parameter, stated: float | str, grid: Grid, base: Path, remarks: Remarks) -> Array:
    if not isinstance(stated, str):
        return np.full(grid.size, parse_value(parameter, stated, f"fields.{parameter.name}"))
    path = resolve(base, stated)
    known = with_sidecar(KnownMap(path), parameter, Sidecar.beside(path), remarks)
    reader = MapReader(grid, remarks)
    values = reader.known(parameter.name, path, np.arange(grid.size), parameter.name == B1.name, may_be_partial=True)
    return in_model_units(values.astype(float), known, parameter, remarks)[0]


def _read_gradients(path: Path, samples: int) -> Array:
    header, *rows = [
        line.replace(",", " ").split() for line in read_text(path).lower().splitlines() if line.strip()
    ] or [[]]
    try:
        columns = dict(zip(header, np.array(rows, float).reshape(samples, len(header)).T, strict=True))
        gradients = np.column_stack([columns.get(name, np.zeros(samples)) for name in ("gx", "gy", "gz")])
    except ValueError:
        gradients = np.zeros(1)
    if not (gradients.any() and np.isfinite(gradients).all()):
        raise InputError(f"{path} must have a heading of gx, gy or gz, and {samples} rows in Hz/m: one for each sample")
    return gradients


def _gradients(file: PulseFile, grid: Grid, base: Path) -> tuple[Array, float]:
    """Return the gradients and the usual centre, as a share of the duration."""
    pulse = file.pulse
    own = {"slab": "time_bandwidth", "band": None}.get(file.pattern.kind, "turns")
    given = [key for key in ("time_bandwidth", "turns", "gradients") if getattr(pulse, key)]
    if given not in ([[own], ["gradients"]] if own else [[]]):
        needed = f"either `{own}` or `gradients`" if own else "no gradients"
        raise InputError(f"pulse: a pattern of kind '{file.pattern.kind}' takes {needed}")
    gradients = np.zeros((pulse.samples, 3))
    if pulse.gradients:
        gradients = _read_gradients(resolve(base, pulse.gradients), pulse.samples)
        if file.pattern.kind == "slab" and gradients[:, :2].any():
            raise InputError(
                f"pulse.gradients: a slab lies across z, and the gx or gy in {pulse.gradients} would tilt it"
            )
        return gradients, 1.0 if np.ptp(gradients, axis=0).any() else 0.5
    if pulse.turns:
        left = np.linspace(1, 0, pulse.samples + 1)
        field_of_view = (grid.spacing * grid.shape)[:2].max() / 1000
        path = np.diff(pulse.turns / field_of_view * left * np.exp(2j * np.pi * pulse.turns * left))
        gradients[:, :2] = np.column_stack([path.real, path.imag]) * pulse.samples / pulse.duration
        return gradients, 1.0
    if pulse.time_bandwidth and file.pattern.width:
        gradients[:, 2] = pulse.time_bandwidth / pulse.duration / (file.pattern.width / 1000)
    return gradients, 0.5


def _train(file: PulseFile, centre: float) -> Train:
    table = file.train
    duration = file.pulse.duration
    te = table.tr / 2 if table.te is None else table.te
    if duration >= table.tr or not duration - centre <= te * (1 + 1e-9) <= (table.tr - centre) * (1 + 2e-9):
        raise InputError(
            f"train: the pulse of {duration:g} s must fit in tr = {table.tr:g} s, and te = {te:g} s, which counts from"
            " its centre, must fall between two pulses"
        )
    if file.tissue.t2 > file.tissue.t1:
        raise InputError("tissue: t2 is longer than t1; check both, and their units")
    return Train(
        file.tissue.t1, file.tissue.t2, table.tr, te, table.phase_increment if table.kind == "balanced" else None
    )


def _require_reachable(file: PulseFile, b1: float) -> None:
    limits = file.limits
    duration = file.pulse.duration
    turns = min((limits.peak or math.inf) * duration, math.sqrt((limits.energy or math.inf) * duration))
    if (most := 360 * b1 * turns) < file.pattern.flip:
        raise InputError(
            f"limits: within this peak and energy, a pulse of {duration:g} s turns {most:.3g}° at most, and"
            f" pattern.flip is {file.pattern.flip:g}°. The peak is in Hz (42.6 for each µT), and the energy in Hz² s"
        )


def _finer(grid: Grid, excitation: Excitation, spectral: bool) -> Grid:
    """Return a grid with places between those of `grid`, where it could miss a ripple of the signal."""
    extended = np.array(grid.shape) > 1
    cycles = excitation.train.tr if spectral else excitation.bandwidth / 1000  # in a hertz, or in a mm
    needed = math.ceil(_DENSITY[int(extended.sum())] * cycles * grid.spacing[extended].max())
    affordable = int((_MOST_JUDGED / grid.size / len(excitation.gradients)) ** (1 / extended.sum()))
    if (factor := min(needed, affordable)) <= 1:
        return grid
    x, y, z = ((size - 1) * factor + 1 for size in grid.shape)
    return Grid((x, y, z), grid.affine @ np.diag([*np.where(extended, 1 / factor, 1), 1]))


def _fields(file: PulseFile, grid: Grid, base: Path, remarks: Remarks) -> tuple[Array, Array, Array]:
    """Return B0, B1, and where the maps have both. Elsewhere the nearest such place lends its values."""
    b0, b1 = (_field(parameter, getattr(file.fields, parameter.name), grid, base, remarks) for parameter in (B0, B1))
    mapped = np.isfinite(b0) & (b1 > 0)
    if mapped.all() or not mapped.any():
        return b0, b1, mapped
    gaps = ~mapped.reshape(grid.shape, order="F")
    nearest = scipy.ndimage.distance_transform_edt(gaps, grid.spacing, return_distances=False, return_indices=True)
    lenders = np.ravel_multi_index(tuple(nearest), grid.shape, order="F").ravel(order="F")
    return b0[lenders], b1[lenders], mapped


def _goal(file: PulseFile, grid: Grid, gradients: Array, centre: float, base: Path, remarks: Remarks) -> Goal:
    spectral = file.pattern.kind == "band"
    pattern, weights = _pattern_and_weights(file.pattern, grid, base)
    b0, b1, mapped = _fields(file, grid, base, remarks)
    if not (weights * mapped) @ pattern:
        raise InputError("pattern: none of it has a weight, and values in the field maps")
    if (missed := np.mean(~mapped[weights > 0])) > 0.01:
        remarks.warn(
            f"The field maps have no value in {missed:.0%} of the places that are judged, which take the nearest."
            " If no tissue is there, leave them out with pattern.weights."
        )
    places = grid.positions(np.arange(grid.size)).T
    excitation = Excitation(
        _train(file, centre),
        places / 1000 * (not spectral),
        b0 + places[:, 2] * spectral,
        b1,
        gradients,
        file.pulse.duration / file.pulse.samples,
        centre,
    )
    return Goal(excitation, pattern, weights, file.pattern.flip)


def _filled(file: PulseFile, grid: Grid, train: Train, centre: float, base: Path) -> dict[str, Any]:
    """Return tables that pose the same design. `centre` is the pulse's, as a share of its duration."""
    tables = file.model_dump()
    if file.pattern.kind == "image":
        tables["pattern"] = file.pattern.model_dump(exclude=set(SHAPE_KEYS))
    else:
        tables["pattern"]["points"] = max(grid.shape)
    tables["train"] |= {"te": train.te, "phase_increment": train.phase_increment}
    tables["pulse"]["centre"] = centre
    for table, key in _FILES:
        if isinstance(text := tables[table][key], str):
            tables[table][key] = resolve(base, text)
    return tables


def load_pulse(source: Source) -> PulseDesign:
    content, base, name = read_source(source, "pulse file")
    with naming_source(name):
        file = validate(PulseFile, content)
        grid = _grid(file.pattern, base)
        if grid.size * file.pulse.samples > MOST_ENTRIES:
            raise InputError(
                f"{grid.size:,} places by {file.pulse.samples} samples are over the limit of {MOST_ENTRIES:,}"
            )
        spectral = file.pattern.kind == "band"
        if spectral and str in map(type, dict(file.fields).values()):
            raise InputError("fields: a band has no places, so b0 and b1 must be numbers")
        remarks = Remarks()
        gradients, usual_share = _gradients(file, grid, base)
        share = usual_share if file.pulse.centre is None else file.pulse.centre
        centre = file.pulse.duration * share
        searched = _goal(file, grid, gradients, centre, base, remarks)
        _require_reachable(file, float(searched.excitation.b1.max()))
        fine = _finer(grid, searched.excitation, spectral)
        judged = searched if fine is grid else _goal(file, fine, gradients, centre, base, Remarks())
    filled = _filled(file, grid, searched.excitation.train, share, base)
    return PulseDesign(file, searched, judged, fine, remarks.warnings, filled)
