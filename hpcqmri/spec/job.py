"""The job file: what to compute."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.arrays import Array, Arrays, digest
from hpcqmri.errors import InputError, suggest
from hpcqmri.estimators import METHODS, estimator_class
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.files import Damaged, read_arrays
from hpcqmri.io.opening import resolve
from hpcqmri.physics.model import Model
from hpcqmri.physics.problem import Problem, pose
from hpcqmri.schema import AnyCase, AnyCaseKeys, OneOrMany, Positive, Table, seconds, word
from hpcqmri.spec.model import ModelTable, build_model, parameter_named, parse_priors, parse_value
from hpcqmri.spec.scans import parse_scans
from hpcqmri.spec.validation import Source, blame, read_source, validate

LooseTable = Annotated[dict[str, Any], AnyCaseKeys]
PathText = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value),
    Field(min_length=1, max_length=4096),
]
Noise = Annotated[list[Annotated[Positive, Field(ge=1e-30, le=1e30)]], OneOrMany]


class KnownTable(Table):
    path: PathText
    unit: Annotated[str, AnyCase] | None = None
    nominal: Positive | None = None


class InputTable(Table):
    images: Annotated[list[PathText], OneOrMany] = Field(default_factory=list)
    bids: PathText | None = None
    suffix: Annotated[Literal["mese", "vfa", "irt1"], AnyCase] | None = None
    derivatives: Annotated[list[PathText], OneOrMany] = Field(default_factory=list)
    mask: PathText | None = None
    labels: PathText | None = None
    noise: Noise | None = None
    subject: Annotated[
        str,
        BeforeValidator(lambda value: str(value) if type(value) is int else value),
        Field(min_length=1, max_length=100),
    ] = "01"
    known: LooseTable = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.images and self.bids:
            raise ValueError("give `images` or `bids`, not both")
        return self


class OutputTable(Table):
    dir: PathText = "maps"
    maps: Annotated[list[Annotated[str, AnyCase]], OneOrMany] = Field(default_factory=list)
    report: bool = True


class JobFile(Table):
    input: InputTable = Field(default_factory=InputTable)
    scans: Annotated[list[LooseTable], OneOrMany] = Field(default_factory=list)
    model: ModelTable
    estimator: LooseTable = Field(default_factory=dict)
    output: OutputTable = Field(default_factory=OutputTable)
    simulate: LooseTable = Field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    tables: JobFile
    base: Path
    name: str
    _estimators: dict[str, Estimator] = field(default_factory=dict)

    def path(self, text: str) -> Path:
        return resolve(self.base, text)

    @property
    def method(self) -> str:
        method = word(self.tables.estimator.get("method"))
        if not isinstance(method, str) or method not in METHODS:
            stated = "is missing" if method is None else f"= {method!r} is unknown"
            raise InputError(f"estimator.method {stated}. {suggest(str(method), METHODS)}")
        return method

    @property
    def options(self) -> Any:
        table = {key: value for key, value in self.tables.estimator.items() if key != "method"}
        return validate(estimator_class(self.method).Options, table, "estimator")

    @property
    def known_maps(self) -> dict[str, KnownTable]:
        """The entries of [input.known] that are files."""
        entries = {
            name: {"path": value} if _is_path(value) else value for name, value in self.tables.input.known.items()
        }
        return {
            name: validate(KnownTable, entry, f"input.known.{name}")
            for name, entry in entries.items()
            if isinstance(entry, dict)
        }

    def with_input(self, **keys: Any) -> "Job":
        return Job(
            self.tables.model_copy(update={"input": self.tables.input.model_copy(update=keys)}), self.base, self.name
        )

    def model(self, scans: Sequence[dict[str, Any]] | None = None) -> Model:
        custom = self.tables.model.tissue == "custom"
        if custom and self.tables.scans:
            raise InputError("tissue 'custom' takes no [[scans]]: the signal function holds their settings")
        return build_model(self.tables.model, [] if custom else parse_scans(scans or self.tables.scans), self.base)

    def problem(
        self,
        scans: Sequence[dict[str, Any]] | None = None,
        maps: Sequence[str] | None = None,
        inherited: Mapping[str, Any] = {},
    ) -> Problem:
        """For the job's own scans and known maps, or for one subject's."""
        model, maps = self.model(scans), list(self.known_maps) if maps is None else maps
        stated = parse_priors(model, {**inherited, **self.tables.model.priors})
        for name in (*self.tables.input.known, *maps):
            parameter = parameter_named(model, name, "input.known")
            if name == "m0":
                raise InputError("input.known.m0: m0 is always estimated; remove it")
            if name not in maps and name not in self.known_maps:
                value = parse_value(parameter, self.tables.input.known[name], f"input.known.{name}")
                if name in self.tables.model.priors and isinstance(stated[name], float) and stated[name] != value:
                    raise InputError(f"input.known and model.priors give {name} different values; keep one")
                stated[name] = value
        return pose(model, stated, tuple(sorted(maps)))

    def estimator(self, scans: Sequence[dict[str, Any]] | None = None, maps: Sequence[str] | None = None) -> Estimator:
        """Subjects with the same scans share one."""
        key = digest(repr(scans), maps)
        if key not in self._estimators:
            options = self.options
            saved = _read_trained(self.path(options.model)) if getattr(options, "model", None) else None
            header = json.loads(str(saved["header"])) if saved else None
            same_tissue = header and header["problem"]["tissue"] == self.tables.model.tissue
            problem = self.problem(scans, maps, header["priors"] if header and same_tissue else {})
            if isinstance(problem.stated.get("m0"), float):
                raise InputError("model.priors.m0 is a number, but every estimator solves for m0; remove it")
            estimator: Any = estimator_class(self.method)(problem, options)
            if saved:
                estimator.adopt(saved, options.model)
            offered = [quantity.name for quantity in estimator.quantities]
            if unknown := [name for name in self.tables.output.maps if name not in offered]:
                raise InputError(f"output.maps: this job gives no map '{unknown[0]}'. {suggest(unknown[0], offered)}")
            self._estimators[key] = estimator
        return self._estimators[key]


def noise_by_volume(noise: Sequence[float], model: Model) -> Array:
    """From one value, one for each scan, or one for each volume."""
    if len(noise) in (1, model.volumes):
        return np.resize(np.array(noise, float), model.volumes)
    if len(noise) == len(model.scans):
        return np.repeat(np.array(noise, float), [scan.volumes for scan in model.scans])
    raise InputError(
        f"noise has {len(noise)} values. Give one, one for each scan ({len(model.scans)}) or one for each volume"
        f" ({model.volumes})"
    )


def _is_path(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, Path)
    try:
        seconds(value)
    except ValueError:
        return True
    return False


def _read_trained(path: Path) -> Arrays:
    from hpcqmri.estimators.perk.estimator import MODEL_FORMAT

    try:
        saved = read_arrays(path)
        version = json.loads(str(saved["header"]))["format"]
    except (Damaged, OSError, KeyError, ValueError):
        raise InputError(
            f"estimator.model: {path} is missing, damaged or no trained model. Make one with `hpcqmri train`"
        ) from None
    if version > MODEL_FORMAT:
        raise InputError(f"{path} has format {version}, from a later release than this one; upgrade hpcqmri")
    return saved


def load_job(source: Source) -> Job:
    content, base, name = read_source(source, "job")
    with blame(name):
        return Job(validate(JobFile, content), base, name)
