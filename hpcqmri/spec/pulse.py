"""The pulse file: the wanted pattern, the train, the gradients and the limits."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.arrays import Array
from hpcqmri.errors import InputError
from hpcqmri.grid import Grid
from hpcqmri.io.maps import MapReader, values_at
from hpcqmri.io.opening import open_map
from hpcqmri.io.paths import resolve
from hpcqmri.io.sidecar import Sidecar
from hpcqmri.io.text import read_text
from hpcqmri.io.units import KnownMap, in_model_units, with_sidecar
from hpcqmri.physics.parameters import B0, B1, Parameter
from hpcqmri.physics.sequences.settings import Delay, EchoTime, Phase, ShortTime, SpoiledTime
from hpcqmri.pulses.algorithms import Limits
from hpcqmri.pulses.model import Excitation, Goal, Train
from hpcqmri.remarks import Remarks
from hpcqmri.schema import AnyCase, OneOrMany, Positive, Seed, Table
from hpcqmri.spec.job import PathText
from hpcqmri.spec.model import parse_value
from hpcqmri.spec.validation import Source, blame, read_source, validate

MOST_ENTRIES = 20_000_000  # places times samples
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[Finite, Field(ge=0)]


class PatternTable(Table):
    """Sizes are in mm, and for a band in hertz."""

    kind: Annotated[Literal["slab", "band", "disc", "image"], AnyCase]
    flip: Annotated[Positive, Field(le=90)]
    width: Positive | None = None
    centre: Finite = 0.0
    transition: NotNegative = 0.0  # around each edge, and not judged
    extent: Positive | None = None  # all that is judged
    points: Annotated[int, Field(ge=8, le=4096)] | None = None  # along each axis
    file: PathText | None = None
    weights: PathText | None = None
    outside_weight: Positive = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "image":
            if not self.file or self.model_fields_set & {"width", "centre", "transition", "extent", "points"}:
                raise ValueError("an image is given by `file` alone, and `weights` can leave its edges out")
        elif self.file or not (self.width and self.extent):
            raise ValueError(f"a {self.kind} needs `width` and `extent`, and takes no `file`")
        elif not self.transition < self.width < self.extent - self.transition - 2 * abs(self.centre):
            raise ValueError("`transition` must be less than `width`, and `extent` must hold both, with room beyond")
        return self


class TissueTable(Table):
    t1: Delay
    t2: Delay


class TrainTable(Table):
    kind: Annotated[Literal["spoiled", "balanced"], AnyCase]
    tr: SpoiledTime
    te: EchoTime | None = None
    phase_increment: Phase = 180.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "spoiled" and "phase_increment" in self.model_fields_set:
            raise ValueError("`phase_increment` goes with kind = 'balanced'; spoiling is taken as perfect")
        return self


class PulseTable(Table):
    duration: ShortTime
    samples: Annotated[int, Field(ge=4, le=2000)] = 100
    time_bandwidth: Positive | None = None  # sets a constant gradient across a slab
    turns: Annotated[Positive, Field(le=100)] | None = None  # of an inward spiral
    gradients: PathText | None = None
    centre: Annotated[float, Field(ge=0, le=1)] | None = None  # as a share of the duration

    @model_validator(mode="after")
    def _check(self) -> Self:
        microseconds = 1e6 * self.duration / self.samples
        if microseconds < 0.999 or abs(microseconds - round(microseconds)) > 1e-6:
            raise ValueError(f"a sample would last {microseconds:.4g} µs; scanners need a whole number of them")
        return self


class FieldsTable(Table):
    b0: Finite | PathText = 0.0
    b1: Finite | PathText = 1.0


class LimitsTable(Table):
    peak: Positive | None = None  # Hz
    energy: Positive | None = None  # Hz² s
    roughness: Positive | None = None  # Hz
    error: Annotated[Positive, Field(lt=1)] = 0.25


class SearchTable(Table):
    algorithm: Annotated[
        list[Annotated[Literal["gauss-newton", "perturbative", "admm"], AnyCase]], OneOrMany, Field(min_length=1)
    ] = Field(default_factory=lambda: ["gauss-newton"])  # type: ignore[arg-type]
    penalties: Annotated[list[Annotated[Positive, Field(ge=1e-9)]], OneOrMany, Field(min_length=1, max_length=100)] = (
        Field(default_factory=lambda: [1e-2, 1e-3, 1e-4])
    )
    smoothing: NotNegative = 0.0
    starts: Annotated[int, Field(ge=1, le=1000)] = 2
    iterations: Annotated[int, Field(ge=1, le=10_000)] = 50
    seed: Seed = 0


class PulseFile(Table):
    pattern: PatternTable
    tissue: TissueTable
    train: TrainTable
    pulse: PulseTable
    fields: FieldsTable = Field(default_factory=FieldsTable)
    limits: LimitsTable = Field(default_factory=LimitsTable)
    search: SearchTable = Field(default_factory=SearchTable)


@dataclass(frozen=True, eq=False)
class PulseDesign:
    tables: PulseFile
    grid: Grid  # a band's runs along z, in hertz
    goal: Goal
    warnings: list[str]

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


def _image(key: str, path: Path, grid: Grid) -> Array:
    values = np.nan_to_num(values_at(open_map(path), grid, np.arange(grid.size), smooth=True).astype(float), posinf=0)
    if values.min() < 0 or not values.any():
        raise InputError(f"pattern.{key}: {path} must hold values above zero, and none below")
    return values / values.max()


def _pattern_and_weights(pattern: PatternTable, grid: Grid, base: Path) -> tuple[Array, Array]:
    weights = _image("weights", resolve(base, pattern.weights), grid) if pattern.weights else np.ones(grid.size)
    if pattern.file:
        values = _image("file", resolve(base, pattern.file), grid)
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
    known = with_sidecar(KnownMap(path), parameter, Sidecar.beside(path))
    values = MapReader(grid, remarks).known(path, np.arange(grid.size), parameter is B1)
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
    """And the usual centre, as a share of the duration."""
    pulse = file.pulse
    own = {"slab": "time_bandwidth", "band": None}.get(file.pattern.kind, "turns")
    given = [key for key in ("time_bandwidth", "turns", "gradients") if getattr(pulse, key)]
    if given not in ([[own], ["gradients"]] if own else [[]]):
        needed = f"either `{own}` or `gradients`" if own else "no gradients"
        raise InputError(f"pulse: a pattern of kind '{file.pattern.kind}' takes {needed}")
    gradients = np.zeros((pulse.samples, 3))
    if pulse.gradients:
        gradients = _read_gradients(resolve(base, pulse.gradients), pulse.samples)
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


def load_pulse(source: Source) -> PulseDesign:
    content, base, name = read_source(source, "pulse file")
    with blame(name):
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
        pattern, weights = _pattern_and_weights(file.pattern, grid, base)
        b0, b1 = (
            _field(parameter, getattr(file.fields, parameter.name), grid, base, remarks) for parameter in (B0, B1)
        )
        mapped = np.isfinite(b0) & (b1 > 0)
        if (missed := np.mean(~mapped[pattern > 0])) > 0.01:
            remarks.warn(f"The field maps have no value in {missed:.0%} of the pattern, which is not judged.")
        if not (weights * mapped) @ pattern:
            raise InputError("pattern: none of it has a weight, and values in the field maps")
        places = grid.positions(np.arange(grid.size)).T
        gradients, centre = _gradients(file, grid, base)
        centre = file.pulse.duration * (centre if file.pulse.centre is None else file.pulse.centre)
        _require_reachable(file, float(b1[mapped].max()))
        excitation = Excitation(
            _train(file, centre),
            places / 1000 * (not spectral),
            np.where(mapped, b0, 0) + places[:, 2] * spectral,
            np.where(mapped, b1, 1),
            gradients,
            file.pulse.duration / file.pulse.samples,
            centre,
        )
    return PulseDesign(file, grid, Goal(excitation, pattern, weights * mapped, file.pattern.flip), remarks.warnings)
