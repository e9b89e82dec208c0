"""The phantom that a job asks for: its tissues, fields and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, OneOrMany, Positive, Seed, Table
from hpcqmri.core.version import CODE
from hpcqmri.io.images.maps import MapReader
from hpcqmri.io.images.nifti import halves
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.images.sidecar import SIMULATED_TISSUE
from hpcqmri.io.storage.fingerprints import checksum_of
from hpcqmri.phantom import head
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.parameters import M0, Parameter
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.tissues import RESOLVED_SPECTRUM
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.job_file import LooseTable, Noise, PathText
from hpcqmri.spec.model import parameter_named, parse_value, tissue_named
from hpcqmri.spec.validation import validate

_FIELD_MARGIN = 0.01  # of its range
_BLOCK = 16384  # voxels that are simulated at once
_VoxelSize = Annotated[Positive, Field(ge=0.2, le=50)]  # mm
_VoxelSizes = Annotated[list[_VoxelSize], OneOrMany, Field(min_length=1, max_length=3)]


class SimulateTable(Table):
    """`[simulate]`."""

    voxel_size: _VoxelSizes = Field(default_factory=lambda: [2.0])  # for all axes, in-plane and slice, or x, y and z
    slices: Annotated[int, Field(ge=1, le=1000)] | None = None
    noise: Noise | None = None
    seed: Seed = 0
    subjects: Annotated[int, Field(ge=1, le=100_000)] | None = None
    tissue: Annotated[str, AnyCase] | None = None
    labels: PathText | None = None
    values: Annotated[dict[str, LooseTable], AnyCaseKeys] = Field(default_factory=dict)
    coils: Annotated[int, Field(ge=1, le=128)] | None = None
    motion: Annotated[float, Field(ge=0, le=20)] = 0.0  # mm and degrees
    partial_volume: bool = False
    variation: Annotated[float, Field(ge=0, le=0.3)] = 0.0  # relative standard deviation
    afi: bool = False
    sessions: Annotated[int, Field(ge=1, le=100)] | None = None
    session_motion: Annotated[float, Field(ge=0, le=20)] = 6.0  # mm and degrees
    also: Annotated[list[str], OneOrMany, Field(max_length=10)] = Field(default_factory=list)  # presets
    sites: Annotated[int, Field(ge=1, le=10)] = 1
    lesions: bool = False  # in group B alone, with masks; else every head has them

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.also or self.sites > 1 or self.lesions) and not self.sessions:
            raise ValueError("`also`, `sites` and `lesions` describe a study, so give `sessions` too, if only 1")
        if self.also and self.variation:
            raise ValueError("`variation` is drawn for one protocol's parameters, so it doesn't go with `also`")
        if self.labels and (self.motion or self.partial_volume):
            raise ValueError(
                "`motion` and `partial_volume` draw the built-in head anew, so they don't go with `labels`"
            )
        if self.sessions and (self.labels or self.coils):
            raise ValueError("`sessions` draw the built-in head anew, so they don't go with `labels` or `coils`")
        if self.coils and self.motion:
            raise ValueError("`coils` are simulated for a still head; leave out `motion`")
        return self


@dataclass(frozen=True)
class Simulation:
    """All that the images of one protocol are drawn from."""

    model: Model
    settings: SimulateTable
    values: dict[int, dict[str, float]]  # by label
    varying: tuple[str, ...]  # the fields that aren't uniform
    noise: Array  # the sd of each volume
    labels: Path | None
    known: dict[str, Parameter]  # the maps that the job takes as known, which the true model may lack
    fixed: tuple[str, ...]  # by the job, so they don't vary
    field_ranges: dict[str, tuple[float, float]]  # that the job's priors leave to the fields that vary
    protocol: int = 0  # its place among those of a study, each of which has noise of its own

    @property
    def parameters(self) -> dict[str, Parameter]:
        """All that have a true map."""
        return {M0.name: M0} | self.known | self.model.every_parameter

    @property
    def origin(self) -> dict[str, str]:
        """What the sidecar of each image says of where it came from."""
        return {SIMULATED_TISSUE: self.model.name}

    def key(self) -> str:
        """Return a name for all that its files depend on."""
        model = self.model.describe(), self.model.identity, self.model.signed
        labels = []
        if self.labels:
            labels = [checksum_of(half) for half in halves(self.labels)]
        fields = self.varying, list(self.known), self.fixed, self.field_ranges
        return digest(CODE, model, self.settings.model_dump(), self.values, fields, self.noise, labels)

    def anatomy(self, number: int, pose: Array | None = None) -> tuple[Grid, Array, Array]:
        """Return the grid, the object's voxels and their labels."""
        if self.labels:
            grid = open_map(self.labels).grid
            labels = MapReader(grid, Remarks()).labels(self.labels, np.arange(grid.size))
        else:
            sizes = self.settings.voxel_size
            grid = head.head_grid(np.array([sizes[0], sizes[len(sizes) // 3], sizes[-1]]), self.settings.slices)
            labels = head.head_labels(in_head(grid, pose), self.settings.seed + number)
        return grid, np.flatnonzero(labels), labels[labels > 0]

    def truth(self, grid: Grid, voxels: Array, labels: Array) -> Arrays:
        """Return each parameter's true values (n,), at a grid's `voxels` (n,) that have these `labels` (n,)."""
        points = grid.positions(voxels)
        if self.labels:  # the user's head may lie anywhere
            points = points - points.mean(axis=1, keepdims=True)
        fields = head.smooth_fields(points)
        for name, (low, high) in self.field_ranges.items():
            fields[name] = head.field_within(name, fields[name], low, high)
        present, places = np.unique(labels, return_inverse=True)
        truth = {}
        for name in self.parameters:
            if name not in self.varying:
                by_label = np.array([self.values[label][name] for label in present])
                truth[name] = by_label[places]
        return truth | {name: fields[name] for name in self.varying}

    def signals(self, truth: Arrays) -> Array:
        """Return the signals (volumes, n), without noise."""
        blocks = []
        for start in range(0, len(truth["m0"]), _BLOCK):
            tissues = {name: values[start : start + _BLOCK] for name, values in truth.items()}
            blocks.append((self.model.signal(tissues) * self.model.scale_in(tissues)).astype(np.float32))
        return np.hstack(blocks)


def in_head(grid: Grid, pose: Array | None) -> Grid:
    """Return the grid in the coordinates of a head that has moved by `pose` (4, 4)."""
    if pose is None:
        return grid
    return replace(grid, affine=np.linalg.solve(pose, grid.affine))


def _true_model(job: Job, problem: Problem, settings: SimulateTable) -> Model:
    if settings.tissue and settings.tissue != problem.model.name:
        tissue = tissue_named(job.tables.model.model_copy(update={"tissue": settings.tissue}))
        return ScanModel(problem.model.scans, tissue)
    if problem.model.spectral:
        return ScanModel(problem.model.scans, RESOLVED_SPECTRUM)
    return problem.model


def _tissue_values(model: Model, problem: Problem, settings: SimulateTable) -> dict[int, dict[str, float]]:
    """Return each label's true values: the phantom's, unless the job fixes them or `simulate.values` gives them."""
    usual = {"b1": 1.0, "b0": 0.0}
    if problem.model.spectral and not settings.tissue:
        usual["b0_myelin"] = 0.0
    for name, value in problem.stated.items():
        if isinstance(value, float) and name in model.parameters:
            usual[name] = value
    values = {}
    for label, typical in head.VALUES.items():
        # A parameter that the phantom doesn't know takes a different place in its prior in each tissue.
        spread = {
            name: float(parameter.span.quantile(label / 5))
            for name, parameter in model.every_parameter.items()
            if parameter.name != M0.name
        }
        if model.tissue:
            values[label] = spread | typical | usual
        else:  # a user's function may mean something else by the same name
            values[label] = typical | spread | usual
    by_name = {name: label for label, name in head.NAMES.items()}
    for key, table in settings.values.items():
        where = f"simulate.values.{key}"
        if key not in by_name and not key.isdecimal():
            raise InputError(f"{where}: name a tissue ({', '.join(by_name)}) or the number of a label")
        parsed = {
            name: parse_value(parameter_named(model, name, where), value, f"{where}.{name}")
            for name, value in table.items()
        }
        label = by_name.get(key) or int(key)
        values[label] = values.get(label, values[head.WHITE]) | parsed
    return values


def _field_ranges(problem: Problem, varying: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return the range of each varying field that has a prior. A field stays clear of its ends, to be fitted freely."""
    ranges = {}
    for name in varying:
        prior = problem.stated.get(name) or problem.free.get(name)
        if isinstance(prior, Prior):
            margin = _FIELD_MARGIN * min(prior.high - prior.low, np.ptp(head.FIELD_RANGES[name]))
            ranges[name] = prior.low + margin, prior.high - margin
    return ranges


def plan_simulation(job: Job, overrides: Mapping[str, Any]) -> Simulation:
    """Plan a simulation.

    The phantom follows the job: what it fixes is fixed, and a field varies if it is known or estimated.
    """
    settings = validate(SimulateTable, job.tables.simulate | dict(overrides), "simulate")
    if settings.sessions and not settings.subjects:
        settings = settings.model_copy(update={"subjects": 1})
    problem = job.problem()
    model = _true_model(job, problem, settings)
    uneven = {*problem.free, *job.known_maps}
    if settings.afi or (problem.model.spectral and "b1" not in problem.stated):
        uneven.add("b1")
    varying = tuple(name for name in ("b1", "b0") if name in model.parameters and name in uneven)
    values = _tissue_values(model, problem, settings)
    white = model.signal(values[head.WHITE]).max() * model.scale_in(values[head.WHITE])
    noise = noise_by_volume(settings.noise or job.tables.input.noise or [white / 100], model)
    known = {name: problem.model.parameters[name] for name in job.known_maps}
    labels = job.path(settings.labels) if settings.labels else None
    fixed = tuple(name for name, value in problem.stated.items() if isinstance(value, float))
    field_ranges = _field_ranges(problem, varying)
    simulation = Simulation(model, settings, values, varying, noise, labels, known, fixed, field_ranges)
    if labels:
        _require_values(simulation)
    return simulation


def _require_values(simulation: Simulation) -> None:
    """Refuse a user's map of labels that is empty, or has a label without values."""
    _, _, labels = simulation.anatomy(0)
    present = set(labels.tolist())
    without_values = present - simulation.values.keys()
    if not present or without_values:
        label = min(without_values, default=1)
        raise InputError(f"{simulation.labels} must have labels, each with values: add [simulate.values.{label}]")
