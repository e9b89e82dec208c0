"""The scaling study's file: reading it, filling in its defaults, shrinking it for `--quick`, and recording it."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, Duration, OneOrMany, Positive, Table, as_list
from hpcqmri.estimators.vpm.estimator import DEFAULT_ATOMS
from hpcqmri.io.text import read_toml
from hpcqmri.spec.cluster import MOST_WORKERS, Cluster
from hpcqmri.spec.function import locate
from hpcqmri.spec.job import Job, load_job
from hpcqmri.spec.job_file import LooseTable
from hpcqmri.spec.validation import naming_source, read_source, validate
from hpcqmri.studies.scaling.cost_model import METHODS, Point
from hpcqmri.studies.scaling.protocol import MOST_VOXELS, Protocol, load_protocol
from hpcqmri.studies.study import Study, Tables
from hpcqmri.workflows.code_file import code_path, relative_path

log = logging.getLogger("hpcqmri")
Count = Annotated[int, Field(ge=1, le=10**10)]
Sweep = Literal["unknowns", "points", "samples", "features", "voxels", "dictionaries", "workers"]
MethodName = Literal["exhaustive", "tree", "lsq", "perk"]
Methods = Annotated[list[Annotated[MethodName, AnyCase]], Field(min_length=1)]
Sweeps = dict[Sweep, Annotated[list[Count], OneOrMany, Field(min_length=1, max_length=100)]]
_QUICK_SIZES = {"unknowns": 2, "points": 10, "samples": 2000, "features": 40, "voxels": 500, "dictionaries": 4}
_QUICK_BUDGET = 30.0
_QUICK_WORKERS = 2
_MOST_DEFAULT_POINTS = 500


def _words(value: object) -> object:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return as_list(value)


class BaseTable(Table):
    """What the sweeps start from. The defaults that are None follow from the protocol."""

    unknowns: Count | None = None
    points: Count | None = None
    samples: Count = 40_000
    features: Count = 500
    voxels: Annotated[int, Field(ge=1, le=MOST_VOXELS)] = 100_000
    dictionaries: Count | None = None


class ScalingTable(Table):
    """`[scaling]`."""

    noise: Positive | None = None
    methods: Annotated[Methods, BeforeValidator(_words)] = Field(default=list(get_args(MethodName)))
    budget: Duration = 60.0
    repeats: Annotated[int, Field(ge=1, le=100)] = 3
    prediction: bool = True
    hardest_case: bool = False
    base: BaseTable = Field(default_factory=BaseTable)
    sweeps: Annotated[Sweeps | None, AnyCaseKeys] = None

    def values_of(self, sweep: Sweep) -> list[int]:
        """Return a sweep's values in rising order, or none if there is no such sweep."""
        return sorted(set((self.sweeps or {}).get(sweep, [])))

    def base_point(self, method: str) -> Point:
        """Return where a method's sweeps start, once the defaults are filled in."""
        return Point(method, **self.base.model_dump())


class ScalingFile(Table):
    """The file of `--config`."""

    study: LooseTable = Field(default_factory=dict)  # the catalogue has read it
    scans: Annotated[list[LooseTable], OneOrMany] = Field(default_factory=list)
    model: LooseTable | None = None
    scaling: ScalingTable = Field(default_factory=ScalingTable)


def _workers_of(cluster: Cluster) -> int:
    return cluster.jobs if cluster.submits_jobs else cluster.cores


def _default_sweeps(protocol: Protocol, unknowns: int, cluster: Cluster) -> Sweeps:
    """Return the example's sweeps, within the protocol's unknowns and the cluster's workers."""
    sweeps = read_toml(preset("scaling"))["scaling"]["sweeps"]
    sweeps["unknowns"] = list(range(1, unknowns + 1))
    sweeps["workers"] = [count for count in sweeps["workers"] if count <= _workers_of(cluster)]
    if protocol.known:
        sweeps["dictionaries"] = [1, 4, 16, 64]
    return sweeps


def _filled_in(settings: ScalingTable, protocol: Protocol, cluster: Cluster) -> ScalingTable:
    base = settings.base
    determined = max(protocol.problem.independent_volumes - 1, 1)
    unknowns = base.unknowns or min(len(protocol.priors), determined)
    if settings.sweeps is None:
        sweeps = _default_sweeps(protocol, unknowns, cluster)
    else:
        sweeps = dict(settings.sweeps)
    if cluster.backend == "scheduler" and "workers" in sweeps:
        del sweeps["workers"]
        log.info("The sweep `workers` is left out, as the workers of a running scheduler are fixed.")
    dictionaries = base.dictionaries or protocol.dictionaries(base.voxels, None)
    fair_points = int((DEFAULT_ATOMS / dictionaries) ** (1 / unknowns))
    points = base.points or min(max(fair_points, 3), _MOST_DEFAULT_POINTS)
    base = base.model_copy(update={"unknowns": unknowns, "points": points, "dictionaries": dictionaries})
    methods = [method for method in METHODS if method in settings.methods]
    return settings.model_copy(update={"base": base, "sweeps": sweeps, "methods": methods})


def _shrunk(settings: ScalingTable, cluster: Cluster) -> ScalingTable:
    """Return small settings: the two smallest values of each sweep, and none above the quick sizes."""
    sizes = {key: min(size, _QUICK_SIZES[key]) for key, size in settings.base.model_dump().items()}
    sweeps: Sweeps = {}
    for sweep, values in (settings.sweeps or {}).items():
        if sweep == "workers":
            sweeps[sweep] = [min(max(values), _QUICK_WORKERS, _workers_of(cluster))]
        else:
            sweeps[sweep] = sorted({min(value, _QUICK_SIZES[sweep]) for value in values})[:2]
    described = ", ".join(f"{sweep} = {values}" for sweep, values in sweeps.items())
    log.info("--quick shrinks the base, and the sweeps to: %s. Each point runs once.", described or "none")
    small = {"base": BaseTable(**sizes), "sweeps": sweeps, "budget": min(settings.budget, _QUICK_BUDGET)}
    return settings.model_copy(update=small | {"repeats": 1, "hardest_case": False})


def _require_sizes(settings: ScalingTable, protocol: Protocol) -> None:
    def stated(key: Sweep) -> dict[str, int]:
        return {f"base.{key}": getattr(settings.base, key, 1), f"sweeps.{key}": max(settings.values_of(key) or [1])}

    for key, value in stated("unknowns").items():
        if value > len(protocol.priors):
            raise InputError(
                f"scaling.{key} has {value}, but model.priors gives ranges to {len(protocol.priors)} parameters that"
                f" these scans see ({', '.join(protocol.priors)}); add more, or lower `unknowns`"
            )
    for key, value in stated("dictionaries").items():
        if value > 1 and not protocol.known:
            raise InputError(
                f"scaling.{key} has {value}, but without a known map there is one dictionary. Give --data a job with"
                " a map in [input.known], or remove `dictionaries`"
            )
    for key, value in stated("workers").items():
        if value > MOST_WORKERS:
            raise InputError(f"scaling.{key} has {value}; keep it to {MOST_WORKERS} or less")


def _require_methods(settings: ScalingTable, protocol: Protocol) -> None:
    """Refuse a base that a method can't take, and a sweep of PERK's that starts too small for it."""
    for method in settings.methods:
        base = settings.base_point(method)
        points = {"base": base}
        if method == "perk":
            samples = min([base.samples, *settings.values_of("samples")])
            features = min([base.features, *settings.values_of("features")])
            points["sweeps"] = replace(base, samples=samples, features=features)
        for key, point in points.items():
            try:
                protocol.require_possible(point)
            except InputError as error:
                raise InputError(
                    f"the study can't run {point}: {error}. Or change scaling.{key}, or leave '{method}' out of"
                    " scaling.methods"
                ) from None


def _job(study: Study, file: ScalingFile, base: Path, name: str) -> Job:
    if study.file:
        if file.scans or file.model:
            log.info("The scans and the model are those of %s, and not of %s.", study.file, name)
        return load_job(study.file)
    if file.model is None:
        raise InputError(f"{name}: model is missing; add [model] and [[scans]], or give --data JOB.toml")
    return replace(load_job({"scans": file.scans, "model": file.model}, base), name=name)


def load_settings(study: Study) -> tuple[ScalingTable, Protocol]:
    """Return a study's settings, with every default filled in, and its protocol. Bad ones are refused here."""
    if study.file and not study.config:
        file, base, name = ScalingFile(), Path.cwd(), str(study.file)
    else:
        content, base, name = read_source(study.config or preset("scaling"), "study")
        with naming_source(name):
            file = validate(ScalingFile, content)
    job = _job(study, file, base, name)
    protocol = load_protocol(job, file.scaling.noise)
    if file.scaling.noise and (protocol.real or job.tables.input.noise):
        log.info("The noise is that of %s, and not scaling.noise.", study.file)
    with naming_source(job.name):
        if not protocol.priors:
            raise InputError("these scans see no parameter that has a range; give one a range in [model.priors]")
    with naming_source(name):
        settings = _filled_in(file.scaling, protocol, study.cluster)
        _require_sizes(settings, protocol)
        if study.quick:
            settings = _shrunk(settings, study.cluster)
        _require_methods(settings, protocol)
    return settings, protocol


def recorded_tables(study: Study, settings: ScalingTable, protocol: Protocol) -> Tables:
    """Return the tables that give this study again. With `--data`, the protocol stays in that job."""
    tables: Tables = {"scaling": settings.model_dump()}
    if study.file:
        return tables
    model = dict(protocol.description["model"])
    if model.get("function"):
        home, name = locate(model["function"], Path.cwd())
        if isinstance(home, Path):  # a module's name holds anywhere
            model["function"] = f"{relative_path(home, code_path(study.folder, 'study').parent)}:{name}"
    return protocol.description | {"model": model} | tables
