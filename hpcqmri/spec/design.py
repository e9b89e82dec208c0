"""The design file: a tissue prior, a time budget and the hardware's limits."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, Duration, OneOrMany, Positive, Seed, Table, as_list, lower_keys
from hpcqmri.design.criteria import SINGULAR_COST, Cost, Criterion, Points, grid_points, sobol_points
from hpcqmri.design.search import Search
from hpcqmri.design.space import Slot, Space, gathered
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem, make_problem
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES
from hpcqmri.spec.job import LooseTable
from hpcqmri.spec.model import ModelTable, parameter_named, parse_priors, tissue_named
from hpcqmri.spec.scans import sequence_of, with_pulse_samples
from hpcqmri.spec.validation import Source, naming_source, read_source, validate

MOST_POINTS = 2_000_000
MOST_PROFILES = 1000
MOST_SCANS = 200
MOST_STARTS = 100_000


class DesignTable(Table):
    weights: Annotated[dict[str, Positive], AnyCaseKeys, Field(min_length=1)]
    noise: Positive
    known: Annotated[list[Annotated[str, AnyCase]], OneOrMany] = Field(default_factory=list)
    total_time: Duration | None = None
    criterion: Annotated[Literal["mean", "minmax", "bayesian", "quantile"], AnyCase] = "mean"
    cost: Annotated[Literal["variance", "sd"], AnyCase] = "variance"
    quantile: Annotated[float, Field(ge=0.01, le=0.99)] = 0.5
    relative: bool = False
    sampling: Annotated[Literal["sobol", "grid"], AnyCase] | None = None
    points: Annotated[int, Field(ge=2, le=MOST_POINTS)] = 4096
    m0_at: Duration | None = None
    broad: LooseTable = Field(default_factory=dict)
    tolerance: Annotated[float, Field(ge=0, le=1)] = 0.01
    starts: Annotated[int, Field(ge=1, le=MOST_STARTS)] = 32
    finalists: Annotated[int, Field(ge=1, le=100)] = 4
    rank_by: Annotated[Literal["bound", "perk"], AnyCase] = "bound"
    seed: Seed = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative and self.criterion == "minmax":
            raise ValueError(
                "`relative` weighs the tissues in an average, and criterion 'minmax' takes only the worst of them."
                " Remove it, or use another criterion"
            )
        return self


class DesignFile(Table):
    scans: Annotated[list[LooseTable], OneOrMany, Field(min_length=1)]
    model: ModelTable
    design: DesignTable


@dataclass(frozen=True)
class Profile:
    search: Search
    problem: Problem
    key: str  # names everything that a start's result depends on
    earlier_key: str  # under which earlier releases stored it; that left out the order of the file's lines


@dataclass(frozen=True)
class Design:
    settings: DesignTable
    profiles: list[Profile]


def _by_entry(table: dict[str, Any], kind: type[Scan]) -> dict[str, Any]:
    """Give each entry of a scan's own lists a key, such as "ti.1". One range serves both entries of a pair."""
    spread: dict[str, Any] = {}
    for key, value in table.items():
        entries = [value] * 2 if isinstance(value, dict) else as_list(value)
        if key in kind.listed_keys and len(entries) > 1:
            spread |= {f"{key}.{place}": entry for place, entry in enumerate(entries)}
        else:
            spread[key] = value
    return spread


def _setting(scan: Scan, key: str) -> Any:
    name, _, place = key.partition(".")
    return getattr(scan, name)[int(place)] if place else getattr(scan, name)


def _slots(table: dict[str, Any], where: str) -> list[tuple[Slot, ...]]:
    """Return the alternatives that one [[scans]] table offers: one for each `count`."""
    kind = sequence_of(table, where)
    counts = as_list(table.get("count", 1))
    if (
        not 1 <= len(counts) <= 2
        or any(type(count) is not int or not 0 <= count <= MOST_SCANS for count in counts)
        or counts[0] > counts[-1]
    ):
        raise InputError(
            f"{where}.count = {table['count']!r} must be a number of scans up to {MOST_SCANS}, or [fewest, most]"
        )
    ranges = {}
    lists = {}
    for key, value in _by_entry(table, kind).items():
        if isinstance(value, dict) and not (key in kind.model_fields and kind.kind_of(key) is Kind.SHAPE):
            ends = lower_keys(value).get("range")
            if len(value) > 1 or not isinstance(ends, list) or len(ends) != 2:
                raise InputError(f"{where}.{key} = {value!r} must be a number or {{ range = [low, high] }}")
            if (name := key.partition(".")[0]) in kind.model_fields and kind.kind_of(name) is Kind.COUNT:
                raise InputError(f"{where}.{key} is a count, so it must be a number, not a range")
            ranges[key] = ends
        elif key not in ("sequence", "count"):
            lists[key] = as_list(value)
    lengths = {len(values) for values in lists.values()} - {1}
    if len(lengths) > 1 or 0 in lengths or max(lengths, default=1) > MOST_SCANS:
        raise InputError(f"{where}: lists in one table must have equal lengths, from 1 to {MOST_SCANS}")
    slots = []
    for i in range(max(lengths, default=1)):
        fixed = {key: values[i % len(values)] for key, values in lists.items()}
        # Every corner must be a valid scan, so that the search can go anywhere between them.
        corners = [
            validate(
                kind,
                gathered(fixed | dict(zip(ranges, corner, strict=True))),
                f"{where} (at a corner of its ranges)" if ranges else where,
            )
            for corner in itertools.product(*ranges.values())
        ]
        parsed = {key: (_setting(corners[0], key), _setting(corners[-1], key)) for key in ranges}
        if wrong := [key for key, (low, high) in parsed.items() if not low < high < math.inf]:
            raise InputError(f"{where}.{wrong[0]}: the range must rise from low to a finite high")
        slots.append(Slot(kind, {key: _setting(corners[0], key) for key in fixed}, parsed))
    return [tuple(slots) * count for count in range(counts[0], counts[-1] + 1)]


def _spaces(file: DesignFile) -> list[Space]:
    alternatives = [_slots(table, f"scans[{number}]") for number, table in enumerate(file.scans, 1)]
    if (count := math.prod(map(len, alternatives))) > MOST_PROFILES:
        raise InputError(f"the counts give {count:,} profiles, over the limit of {MOST_PROFILES:,}; narrow them")
    spaces = [
        Space(sum(choice, ()), file.design.total_time) for choice in itertools.product(*alternatives) if any(choice)
    ]
    if not spaces:
        raise InputError("every count is 0; allow at least one scan")
    if not any(space.spare_time >= 0 for space in spaces):
        shortest = min(sum(slot.shortest for slot in space.slots) for space in spaces)
        raise InputError(
            f"design.total_time = {file.design.total_time:g} s is infeasible: the scans take at least {shortest:g} s."
            " Raise it, or use fewer scans"
        )
    return [space for space in spaces if space.spare_time >= 0]


def make_points(settings: DesignTable, priors: dict[str, Prior], fixed: dict[str, float]) -> Points:
    """Return the tissues to design for.

    Min-max needs the corners, so it takes a grid; so does any file that gives `points` to a prior.
    """
    on_grid = settings.criterion == "minmax" or any(prior.points for prior in priors.values())
    if not priors:
        points = Points({}, np.ones(1))
    elif settings.sampling == "grid" or (settings.sampling is None and on_grid):
        if (count := math.prod(prior.points or 3 for prior in priors.values())) > MOST_POINTS:
            raise InputError(
                f"the priors' grid has {count:.3g} tissues, over the limit of {MOST_POINTS:,}. Lower `points`, or use"
                " sampling = 'sobol'"
            )
        points = grid_points(priors)
    else:
        points = sobol_points(priors, settings.points, settings.seed)
    values = {"m0": np.full(len(points), fixed.get("m0", 1.0))} | points.values
    if settings.m0_at:
        values["m0"] = values["m0"] * np.exp(settings.m0_at / (fixed | values)["t2"])
    weights = points.weights
    if settings.relative:
        wanted = (fixed | values)[next(iter(settings.weights))]
        if not np.all(wanted):
            raise InputError("design.relative needs a prior that keeps away from zero")
        weights = weights / wanted**2
    return Points(values, weights / weights.sum())


def _profile(file: DesignFile, space: Space) -> Profile | None:
    """Pose one choice of scans. None if these scans can't determine what is wanted, however they are set."""
    settings = file.design
    tissue = tissue_named(file.model)
    probe = space.random_position(np.random.default_rng(0))
    model = ScanModel(space.scans(probe), tissue)
    stated = parse_priors(model, file.model.priors)
    for where in ("weights", "known"):
        for name in getattr(settings, where):
            parameter_named(model, name, f"design.{where}")
    if settings.m0_at and not model.single_pool:
        raise InputError("design.m0_at needs tissue 'single'")
    problem = make_problem(
        model, stated, tuple(name for name in settings.known if isinstance(stated.get(name), Prior) and name != "m0")
    )
    unknown = tuple(name for name in (*problem.free, "m0") if name not in settings.known)
    if not set(settings.weights) <= set(unknown):
        return None
    priors = problem.free | {
        name: prior for name, prior in stated.items() if isinstance(prior, Prior) and name in (*problem.known, "m0")
    }
    fixed = {name: 1e6 if name == "t2" and math.isinf(value) else value for name, value in problem.fixed.items()}
    fixed |= {name: value for name, value in stated.items() if name == "m0" and isinstance(value, float)}
    broad = parse_priors(model, settings.broad, "design.broad")
    if broad and (settings.criterion != "minmax" or not all(isinstance(prior, Prior) for prior in broad.values())):
        raise InputError("design.broad holds ranges, and goes with criterion = 'minmax'")
    spreads = {name: prior.standard_deviation for name, prior in problem.free.items()}
    cost = Cost(
        tissue,
        unknown,
        fixed,
        settings.weights,
        settings.noise,
        settings.cost == "sd",
        spreads if settings.criterion == "bayesian" else None,
    )
    widened = partial(make_points, settings, priors | broad, fixed) if broad else None  # type: ignore[arg-type]
    search = Search(
        space,
        cost,
        Criterion(settings.criterion, settings.quantile),
        partial(make_points, settings, priors, fixed),
        widened,
    )
    points = search.make_points()
    if (search.costs(probe, points[:: 1 + len(points) // 64]) >= SINGULAR_COST).all():
        return None
    unordered_key = digest(
        space.describe(),
        problem.stated_tables(),
        tissue.name,
        settings.model_dump(exclude={"starts", "finalists", "rank_by"}),
        *([] if tissue.diffusivity == DIFFUSIVITY else [tissue.diffusivity]),  # stored designs' keys lack the default
    )
    # A position goes by the variables' order, the tissues by the priors', and `relative` by the first weight.
    orders = space.variables, list(priors | broad), list(settings.weights)
    return Profile(search, problem, digest(unordered_key, orders), unordered_key)


def load_design(source: Source) -> Design:
    content, base, name = read_source(source, "design")
    with naming_source(name):
        file = validate(DesignFile, content)
        file = file.model_copy(update={"scans": with_pulse_samples(file.scans, base)})
        tissues = [name for name, tissue in TISSUES.items() if not tissue.spectral]
        if file.model.tissue not in tissues:
            raise InputError(
                f"model.tissue = {file.model.tissue!r} can't be designed for. {suggest(file.model.tissue, tissues)}"
            )
        profiles = [profile for space in _spaces(file) if (profile := _profile(file, space))]
        if not profiles:
            raise InputError(
                f"no profile within the budget can determine {', '.join(file.design.weights)}: it is fixed, known or"
                " unseen, or there are more unknowns than the scans can tell apart. Give it a range, however narrow;"
                " or allow more scans, fix parameters, or use criterion = 'bayesian'"
            )
        if len(profiles) * file.design.starts > MOST_STARTS:
            raise InputError(
                f"{len(profiles)} profiles of {file.design.starts:,} starts are over the limit of {MOST_STARTS:,}"
                " in all"
            )
        return Design(file.design, profiles)
