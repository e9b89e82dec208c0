"""From a pulse file to the goal of its design: the places, their fields and the gradients."""

import math
from dataclasses import dataclass
from pathlib import Path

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
from hpcqmri.spec.pulse_tables import SHAPE_KEYS, PatternTable, PulseFile, PulseTable
from hpcqmri.spec.validation import Source, TomlTable, naming_source, read_source, validate

MOST_ENTRIES = 20_000_000  # places times samples
_MOST_JUDGED = 10 * MOST_ENTRIES
# Places for each cycle of the finest ripple that the gradients can draw, along one axis and along each of two.
_DENSITY = {1: 16, 2: 4}
_EDGE = 0.05  # of the largest value
_FILES = (("pattern", "file"), ("pattern", "weights"), ("pulse", "gradients"), ("fields", "b0"), ("fields", "b1"))


@dataclass(frozen=True, eq=False)
class PulseDesign:
    """A checked pulse file, with the signal that is wanted at each place."""

    tables: PulseFile
    goal: Goal  # of the search
    judged: Goal  # the same on `grid`, which may be finer: a search can hide ripples between its places
    grid: Grid  # a band's runs along z, in hertz
    warnings: list[str]
    filled: TomlTable  # the tables with their defaults filled in, and their files as paths

    @property
    def limits(self) -> Limits:
        """The limits on the waveform that the search must keep."""
        return Limits(**self.tables.limits.model_dump(exclude={"error"}, exclude_none=True))


def _grid(pattern: PatternTable, base: Path) -> Grid:
    if pattern.file:
        grid = open_map(resolve(base, pattern.file)).grid
        if grid.shape[2] > 1 or min(grid.shape[:2]) < 2:
            raise InputError(f"pattern.file has the shape {grid.shape}; give one slice across z")
        return grid
    assert pattern.extent
    if pattern.kind == "disc":
        count = pattern.points or 64
        shape = (count, count, 1)
    else:
        count = pattern.points or 481
        shape = (1, 1, count)
    step = pattern.extent / (count - 1)
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = -pattern.extent / 2 * (np.array(shape) > 1)
    return Grid(shape, affine)


def _image(key: str, path: Path, grid: Grid, smooth: bool) -> Array:
    """Return an image's values at the grid's places, scaled to a largest value of 1."""
    values = values_at(open_map(path), grid, np.arange(grid.size), smooth)
    values = np.nan_to_num(values.astype(float), posinf=0)
    if values.min() < 0 or not values.any():
        raise InputError(f"pattern.{key}: {path} must hold values above zero, and none below")
    return values / values.max()


def _distance_from_centre(pattern: PatternTable, grid: Grid) -> Array:
    x, y, z = grid.positions(np.arange(grid.size))
    if pattern.kind == "disc":
        return np.hypot(x - pattern.centre, y)
    return np.abs(z - pattern.centre)


def _pattern_and_weights(pattern: PatternTable, grid: Grid, base: Path) -> tuple[Array, Array]:
    """Return the wanted signal, from 0 to 1, and how much an error in it counts. Each has the shape (places,)."""
    if pattern.weights:
        weights = _image("weights", resolve(base, pattern.weights), grid, smooth=True)
    else:
        weights = np.ones(grid.size)
    if pattern.file:
        path = resolve(base, pattern.file)
        values = _image("file", path, grid, smooth=True)
        nearest = _image("file", path, grid, smooth=False)
        weights *= np.abs(values - nearest) < _EDGE  # an image doesn't say what it wants between unlike voxels
    else:
        assert pattern.width
        beyond_edge = _distance_from_centre(pattern, grid) - pattern.width / 2
        values = (beyond_edge <= 0).astype(float)
        weights *= np.abs(beyond_edge) >= pattern.transition / 2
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
    """Return a table's gradients in Hz/m, of shape (samples, 3). A column that it lacks is zero."""
    lines = []
    for line in read_text(path).lower().splitlines():
        if line.strip():
            lines.append(line.replace(",", " ").split())
    header, *rows = lines or [[]]
    try:
        columns = dict(zip(header, np.array(rows, float).reshape(samples, len(header)).T, strict=True))
        gradients = np.column_stack([columns.get(name, np.zeros(samples)) for name in ("gx", "gy", "gz")])
    except ValueError:
        gradients = np.zeros(1)
    if not (gradients.any() and np.isfinite(gradients).all()):
        raise InputError(f"{path} must have a heading of gx, gy or gz, and {samples} rows in Hz/m: one for each sample")
    return gradients


def _require_suitable_gradient_keys(file: PulseFile) -> None:
    kind = file.pattern.kind
    given = [key for key in ("time_bandwidth", "turns", "gradients") if getattr(file.pulse, key)]
    if kind == "band":
        if given:
            raise InputError("pulse: a pattern of kind 'band' takes no gradients")
        return
    usual_key = "time_bandwidth" if kind == "slab" else "turns"
    if given not in ([usual_key], ["gradients"]):
        raise InputError(f"pulse: a pattern of kind '{kind}' takes either `{usual_key}` or `gradients`")


def _spiral(pulse: PulseTable, turns: float, grid: Grid) -> Array:
    """Return gx and gy in Hz/m, of shape (samples, 2), that wind inwards to the centre of k-space."""
    left = np.linspace(1, 0, pulse.samples + 1)
    field_of_view = (grid.spacing * grid.shape)[:2].max() / 1000
    steps = np.diff(turns / field_of_view * left * np.exp(2j * np.pi * turns * left))
    return np.column_stack([steps.real, steps.imag]) * pulse.samples / pulse.duration


def _gradients(file: PulseFile, grid: Grid, base: Path) -> tuple[Array, float]:
    """Return the gradients in Hz/m, of shape (samples, 3), and the usual centre as a share of the duration."""
    _require_suitable_gradient_keys(file)
    pulse = file.pulse
    if pulse.gradients:
        gradients = _read_gradients(resolve(base, pulse.gradients), pulse.samples)
        if file.pattern.kind == "slab" and gradients[:, :2].any():
            raise InputError(
                f"pulse.gradients: a slab lies across z, and the gx or gy in {pulse.gradients} would tilt it"
            )
        if np.ptp(gradients, axis=0).any():  # they vary, as a spiral's do
            return gradients, 1.0
        return gradients, 0.5
    gradients = np.zeros((pulse.samples, 3))
    if pulse.turns:
        gradients[:, :2] = _spiral(pulse, pulse.turns, grid)
        return gradients, 1.0
    if pulse.time_bandwidth and file.pattern.width:
        gradients[:, 2] = pulse.time_bandwidth / pulse.duration / (file.pattern.width / 1000)
    return gradients, 0.5


def _train(file: PulseFile, centre: float) -> Train:
    table = file.train
    duration = file.pulse.duration
    te = table.te
    if te is None:
        te = table.tr / 2
    echo_is_between_pulses = duration - centre <= te * (1 + 1e-9) <= (table.tr - centre) * (1 + 2e-9)
    if duration >= table.tr or not echo_is_between_pulses:
        raise InputError(
            f"train: the pulse of {duration:g} s must fit in tr = {table.tr:g} s, and te = {te:g} s, which counts from"
            " its centre, must fall between two pulses"
        )
    if file.tissue.t2 > file.tissue.t1:
        raise InputError("tissue: t2 is longer than t1; check both, and their units")
    phase_increment = None
    if table.kind == "balanced":
        phase_increment = table.phase_increment
    return Train(file.tissue.t1, file.tissue.t2, table.tr, te, phase_increment)


def _require_reachable(file: PulseFile, b1: float) -> None:
    limits = file.limits
    duration = file.pulse.duration
    turns_at_peak = (limits.peak or math.inf) * duration
    turns_at_energy = math.sqrt((limits.energy or math.inf) * duration)
    largest_flip = 360 * b1 * min(turns_at_peak, turns_at_energy)
    if largest_flip < file.pattern.flip:
        raise InputError(
            f"limits: within this peak and energy, a pulse of {duration:g} s turns {largest_flip:.3g}° at most, and"
            f" pattern.flip is {file.pattern.flip:g}°. The peak is in Hz (42.6 for each µT), and the energy in Hz² s"
        )


def _finer(grid: Grid, excitation: Excitation, spectral: bool) -> Grid:
    """Return a grid with places between those of `grid`, where it could miss a ripple of the signal."""
    extended = np.array(grid.shape) > 1
    if spectral:
        cycles = excitation.train.tr  # in a hertz
    else:
        cycles = excitation.bandwidth / 1000  # in a mm
    needed = math.ceil(_DENSITY[int(extended.sum())] * cycles * grid.spacing[extended].max())
    affordable = int((_MOST_JUDGED / grid.size / len(excitation.gradients)) ** (1 / extended.sum()))
    factor = min(needed, affordable)
    if factor <= 1:
        return grid
    x, y, z = ((size - 1) * factor + 1 for size in grid.shape)
    return Grid((x, y, z), grid.affine @ np.diag([*np.where(extended, 1 / factor, 1), 1]))


def _fields(file: PulseFile, grid: Grid, base: Path, remarks: Remarks) -> tuple[Array, Array, Array]:
    """Return B0, B1, and where the maps have both. Elsewhere the nearest such place lends its values."""
    b0 = _field(B0, file.fields.b0, grid, base, remarks)
    b1 = _field(B1, file.fields.b1, grid, base, remarks)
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
    missed = np.mean(~mapped[weights > 0])
    if missed > 0.01:
        remarks.warn(
            f"The field maps have no value in {missed:.0%} of the places that are judged, which take the nearest."
            " If no tissue is there, leave them out with pattern.weights."
        )
    places = grid.positions(np.arange(grid.size)).T
    # A band's places all lie at the origin, and their z is an off-resonance in Hz.
    metres = places / 1000 * (not spectral)
    off_resonance = b0 + places[:, 2] * spectral
    sample_time = file.pulse.duration / file.pulse.samples
    excitation = Excitation(_train(file, centre), metres, off_resonance, b1, gradients, sample_time, centre)
    return Goal(excitation, pattern, weights, file.pattern.flip)


def _filled(file: PulseFile, grid: Grid, train: Train, centre: float, base: Path) -> TomlTable:
    """Return tables that pose the same design. `centre` is the pulse's, as a share of its duration."""
    tables = file.model_dump()
    if file.pattern.kind == "image":
        tables["pattern"] = file.pattern.model_dump(exclude=set(SHAPE_KEYS))
    else:
        tables["pattern"]["points"] = max(grid.shape)
    tables["train"] |= {"te": train.te, "phase_increment": train.phase_increment}
    tables["pulse"]["centre"] = centre
    for table, key in _FILES:
        stated = tables[table][key]
        if isinstance(stated, str):
            tables[table][key] = resolve(base, stated)
    return tables


def load_pulse(source: Source) -> PulseDesign:
    """Read and check a pulse file, or a mapping with its tables, and pose the goal of its design."""
    content, base, name = read_source(source, "pulse file")
    with naming_source(name):
        file = validate(PulseFile, content)
        grid = _grid(file.pattern, base)
        if grid.size * file.pulse.samples > MOST_ENTRIES:
            raise InputError(
                f"{grid.size:,} places by {file.pulse.samples} samples are over the limit of {MOST_ENTRIES:,}"
            )
        spectral = file.pattern.kind == "band"
        has_field_map = isinstance(file.fields.b0, str) or isinstance(file.fields.b1, str)
        if spectral and has_field_map:
            raise InputError("fields: a band has no places, so b0 and b1 must be numbers")
        remarks = Remarks()
        gradients, share = _gradients(file, grid, base)
        if file.pulse.centre is not None:
            share = file.pulse.centre
        centre = file.pulse.duration * share
        searched = _goal(file, grid, gradients, centre, base, remarks)
        _require_reachable(file, float(searched.excitation.b1.max()))
        fine = _finer(grid, searched.excitation, spectral)
        judged = searched
        if fine is not grid:
            judged = _goal(file, fine, gradients, centre, base, Remarks())
    filled = _filled(file, grid, searched.excitation.train, share, base)
    return PulseDesign(file, searched, judged, fine, remarks.warnings, filled)
