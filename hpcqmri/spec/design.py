"""The design file: a tissue prior, a time budget and the hardware's limits."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, Duration, OneOrMany, Positive, Seed, Table, number
from hpcqmri.design.criteria import SINGULAR_COST, Cost, Criterion, Points, grid_points, sobol_points
from hpcqmri.design.search import Search
from hpcqmri.design.space import Space
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem, make_problem
from hpcqmri.physics.sequences.settings import Flip, SpoiledTime
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES, Tissue
from hpcqmri.spec.design_scans import as_written, slots_of, within_rf_limit
from hpcqmri.spec.job_file import LooseTable
from hpcqmri.spec.model import ModelTable, parameter_named, parse_priors, tissue_named
from hpcqmri.spec.scans import with_pulse_samples
from hpcqmri.spec.validation import Source, TomlTable, naming_source, read_source, validate

MOST_POINTS = 2_000_000
MOST_PROFILES = 1000
MOST_STARTS = 100_000
_ENDLESS_T2 = 1e6  # s; it stands for a T2 that is fixed at infinity


class PassingScan(Table):
    """A scan of one pulse in each repetition, which the scanner is known to allow."""

    flip: Flip
    tr: SpoiledTime


def _limit(stated: object) -> PassingScan | float | None:
    """Check a limit in the form that it is typed in, so that a mistake gets the message of that form alone."""
    if stated is None or isinstance(stated, PassingScan):
        return stated
    if isinstance(stated, Mapping):
        return PassingScan.model_validate(dict(stated))
    with contextlib.suppress(ValueError):
        power = number(stated)
        if 0 < power < math.inf:
            return power
    raise ValueError('must be a scan that passes, as { flip = 30, tr = "5 ms" }, or a number of degrees² a second')


class DesignTable(Table):
    """The `[design]` table: whose precision counts, at what noise, within which limits, and how to search."""

    weights: Annotated[dict[str, Positive], AnyCaseKeys, Field(min_length=1)]
    noise: Annotated[list[Positive], OneOrMany, Field(min_length=1)]  # one, or one for each [[scans]] table
    known: Annotated[list[Annotated[str, AnyCase]], OneOrMany] = Field(default_factory=list)
    total_time: Duration | None = None
    max_rf_power: Annotated[PassingScan | float | None, BeforeValidator(_limit)] = None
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

    @property
    def rf_limit(self) -> float | None:
        """`max_rf_power` in degrees² a second."""
        stated = self.max_rf_power
        if isinstance(stated, PassingScan):
            return stated.flip**2 / stated.tr
        return stated


class DesignFile(Table):
    """The tables of a design file. The settings of its scans may be ranges."""

    scans: Annotated[list[LooseTable], OneOrMany, Field(min_length=1)]
    model: ModelTable
    design: DesignTable


@dataclass(frozen=True)
class Profile:
    """One choice of how many scans each `[[scans]]` table gives, posed as a search for their settings."""

    search: Search
    problem: Problem
    noise: Array  # of each volume
    sampling: str  # of the tissues: "grid" or "sobol"
    key: str  # names everything that a start's result depends on
    earlier_key: str  # under which earlier releases stored it; that left out the order of the file's lines


@dataclass(frozen=True)
class Design:
    """A checked design file, with every profile that keeps its limits and can determine what is wanted."""

    settings: DesignTable
    profiles: list[Profile]
    tables: TomlTable  # of a file that poses the same design, with the defaults filled in


def _spaces(file: DesignFile) -> list[Space]:
    """Return the settings to search for each choice of counts whose scans can fit in the time."""
    alternatives = [slots_of(table, place) for place, table in enumerate(file.scans)]
    count = math.prod(map(len, alternatives))
    if count > MOST_PROFILES:
        raise InputError(f"the counts give {count:,} profiles, over the limit of {MOST_PROFILES:,}; narrow them")
    spaces = []
    for slots_by_table in itertools.product(*alternatives):
        slots = tuple(itertools.chain.from_iterable(slots_by_table))
        if slots:
            spaces.append(Space(slots, file.design.total_time, file.design.rf_limit))
    if not spaces:
        raise InputError("every count is 0; allow at least one scan")
    feasible = [space for space in spaces if space.spare_time >= 0]
    if not feasible:
        shortest = min(sum(slot.shortest for slot in space.slots) for space in spaces)
        raise InputError(
            f"design.total_time = {file.design.total_time:g} s is infeasible: the scans take at least {shortest:g} s."
            " Raise it, or use fewer scans"
        )
    return feasible


def _is_on_grid(settings: DesignTable, priors: Mapping[str, Prior]) -> bool:
    """Return whether the tissues are a grid.

    Min-max needs the corners, so it takes a grid; so does any file that gives `points` to a prior.
    """
    if settings.sampling:
        return settings.sampling == "grid"
    has_points = any(prior.points for prior in priors.values())
    return settings.criterion == "minmax" or has_points


def make_points(
    settings: DesignTable, priors: dict[str, Prior], fixed: dict[str, float], problem: Problem | None = None
) -> Points:
    """Return the tissues to design for. Random ones keep the constraints of `problem`."""
    if not priors:
        points = Points({}, np.ones(1))
    elif _is_on_grid(settings, priors):
        count = math.prod(prior.points or 3 for prior in priors.values())
        if count > MOST_POINTS:
            raise InputError(
                f"the priors' grid has {count:.3g} tissues, over the limit of {MOST_POINTS:,}. Lower `points`, or use"
                " sampling = 'sobol'"
            )
        points = grid_points(priors)
    else:
        points = sobol_points(priors, settings.points, settings.seed)
        if problem:
            points = Points(problem.constrained(points.values, np.random.default_rng(settings.seed)), points.weights)
    values = {"m0": np.full(len(points), fixed.get("m0", 1.0))} | points.values
    if settings.m0_at:
        values["m0"] = values["m0"] * np.exp(settings.m0_at / (fixed | values)["t2"])
    weights = points.weights
    if settings.relative:
        first_weighted = next(iter(settings.weights))
        wanted = (fixed | values)[first_weighted]
        if not np.all(wanted):
            raise InputError("design.relative needs a prior that keeps away from zero")
        weights = weights / wanted**2
    return Points(values, weights / weights.sum())


def _noise_of(settings: DesignTable, space: Space, model: ScanModel) -> Array:
    """Return each volume's noise."""
    by_scan = [settings.noise[slot.table % len(settings.noise)] for slot in space.slots]
    return np.repeat(by_scan, [scan.volumes for scan in model.scans])


def _varying(problem: Problem, stated: Mapping[str, Prior | float]) -> dict[str, Prior]:
    """Return the priors of all that differs between the tissues: the unknowns, and any known map or M0 with a range."""
    priors = dict(problem.free)
    for name, prior in stated.items():
        if isinstance(prior, Prior) and name in (*problem.known, "m0"):
            priors[name] = prior
    return priors


def _fixed(problem: Problem, stated: Mapping[str, Prior | float]) -> dict[str, float]:
    """Return the values that all the tissues share."""
    fixed = dict(problem.fixed)
    if "t2" in fixed and math.isinf(fixed["t2"]):
        fixed["t2"] = _ENDLESS_T2
    m0 = stated.get("m0")
    if isinstance(m0, float):
        fixed["m0"] = m0
    return fixed


def _broad_priors(settings: DesignTable, model: ScanModel) -> dict[str, Prior]:
    stated = parse_priors(model, settings.broad, "design.broad")
    ranges = {name: prior for name, prior in stated.items() if isinstance(prior, Prior)}
    if stated and (settings.criterion != "minmax" or len(ranges) < len(stated)):
        raise InputError("design.broad holds ranges, and goes with criterion = 'minmax'")
    return ranges


def _cost(
    settings: DesignTable,
    tissue: Tissue,
    problem: Problem,
    unknown: tuple[str, ...],
    fixed: dict[str, float],
    noise: Array,
) -> Cost:
    """Return the weighted Cramér-Rao bound of the `unknown` parameters. `noise` has the shape (volumes,)."""
    level: Array | float = float(noise[0])
    if np.ptp(noise):
        level = noise[:, None]
    spreads = None
    if settings.criterion == "bayesian":
        spreads = {name: prior.standard_deviation for name, prior in problem.free.items()}
    return Cost(tissue, unknown, fixed, settings.weights, level, settings.cost == "sd", spreads)


def _unordered_key(settings: DesignTable, space: Space, problem: Problem, tissue: Tissue, cost: Cost) -> str:
    """Return a digest of what a search depends on, but for the order of the file's lines."""
    # Designs that were stored before there were limits on RF power, or lists of noise, keep their keys.
    searched = settings.model_dump(exclude={"starts", "finalists", "rank_by", "max_rf_power"}) | {"noise": cost.noise}
    if space.limited:
        searched["max_rf_power"] = space.max_rf_power
    ingredients: list[object] = [space.describe(), problem.stated_tables(), tissue.name, searched]
    if tissue.diffusivity != DIFFUSIVITY:  # stored designs' keys lack the default
        ingredients.append(tissue.diffusivity)
    return digest(*ingredients)


def _profile(file: DesignFile, space: Space) -> Profile | None:
    """Pose one choice of scans. None if these scans can't determine what is wanted, however they are set."""
    settings = file.design
    tissue = tissue_named(file.model)
    probe = space.random_position(np.random.default_rng(0))
    model = ScanModel(space.scans(probe), tissue)
    stated = parse_priors(model, file.model.priors)
    for name in settings.weights:
        parameter_named(model, name, "design.weights")
    for name in settings.known:
        parameter_named(model, name, "design.known")
    if settings.m0_at and not model.single_pool:
        raise InputError("design.m0_at needs tissue 'single'")

    varying = [name for name in settings.known if isinstance(stated.get(name), Prior)]
    known_maps = tuple(name for name in varying if name != "m0")
    problem = make_problem(model, stated, known_maps)
    unknown = tuple(name for name in (*problem.free, "m0") if name not in settings.known)
    if not set(settings.weights) <= set(unknown):
        return None

    priors = _varying(problem, stated)
    fixed = _fixed(problem, stated)
    broad = _broad_priors(settings, model)
    noise = _noise_of(settings, space, model)
    cost = _cost(settings, tissue, problem, unknown, fixed, noise)
    usual_points = partial(make_points, settings, priors, fixed, problem)
    broad_points = None
    if broad:
        broad_points = partial(make_points, settings, priors | broad, fixed)
    search = Search(space, cost, Criterion(settings.criterion, settings.quantile), usual_points, broad_points)
    points = search.make_points()
    sample = points[:: 1 + len(points) // 64]
    if (search.costs(probe, sample) >= SINGULAR_COST).all():
        return None

    unordered_key = _unordered_key(settings, space, problem, tissue, cost)
    # A position goes by the variables' order, the tissues by the priors', and `relative` by the first weight.
    orders = space.variables, list(priors | broad), list(settings.weights)
    sampling = "grid" if _is_on_grid(settings, priors) else "sobol"
    return Profile(search, problem, noise, sampling, digest(unordered_key, orders), unordered_key)


def _profiles(file: DesignFile) -> list[Profile]:
    """Return the profiles that keep the limits and can determine what is wanted, or say why there are none."""
    spaces = _spaces(file)
    limit = file.design.rf_limit
    allowed = spaces
    if limit:
        allowed = within_rf_limit(spaces, limit)
    profiles = []
    for space in allowed:
        profile = _profile(file, space)
        if profile:
            profiles.append(profile)
    if profiles:
        return profiles
    if limit:
        useful = [space for space in spaces if _profile(file, replace(space, max_rf_power=None))]
        if useful:  # only the limit rules them out, so this raises its cause
            within_rf_limit(useful, limit)
    raise InputError(
        f"no profile within the budget can determine {', '.join(file.design.weights)}: it is fixed, known or"
        " unseen, or there are more unknowns than the scans can tell apart. Give it a range, however narrow;"
        " or allow more scans, fix parameters, or use criterion = 'bayesian'"
    )


def _check_across_tables(file: DesignFile) -> None:
    if len(file.design.noise) not in (1, len(file.scans)):
        raise InputError(
            f"design.noise = {file.design.noise} has {len(file.design.noise)} values. Give one, or one for each"
            f" [[scans]] table ({len(file.scans)})"
        )
    tissues = [name for name, tissue in TISSUES.items() if not tissue.spectral]
    if file.model.tissue not in tissues:
        raise InputError(
            f"model.tissue = {file.model.tissue!r} can't be designed for. {suggest(file.model.tissue, tissues)}"
        )


def _tables(file: DesignFile, base: Path) -> TomlTable:
    return {
        "scans": [as_written(table, base) for table in file.scans],
        "model": file.model.model_dump(exclude={"function", "units"}),
        "design": file.design.model_dump(),
    }


def load_design(source: Source) -> Design:
    """Read and check a design file, or a mapping with its tables, and pose a search for each of its profiles."""
    content, base, name = read_source(source, "design")
    with naming_source(name):
        as_typed = validate(DesignFile, content)
        file = as_typed.model_copy(update={"scans": with_pulse_samples(as_typed.scans, base)})
        _check_across_tables(file)
        profiles = _profiles(file)
        if len(profiles) * file.design.starts > MOST_STARTS:
            raise InputError(
                f"{len(profiles)} profiles of {file.design.starts:,} starts are over the limit of {MOST_STARTS:,}"
                " in all"
            )
        return Design(file.design, profiles, _tables(as_typed, base))
