"""A job: what to compute, and the model and the estimator that follow from its file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import as_list, seconds, word
from hpcqmri.estimators import METHODS, estimator_class
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.paths import resolve
from hpcqmri.physics.custom import VolumeSettings
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.problem import Problem, make_problem
from hpcqmri.preprocessing.steps import Pipeline
from hpcqmri.spec.function import SignalFunction, signal_function
from hpcqmri.spec.function_settings import by_volume
from hpcqmri.spec.job_file import JobFile, KnownTable
from hpcqmri.spec.model import parameter_named, parse_priors, parse_value, tissue_named
from hpcqmri.spec.saved_model import read_saved_model, saved_priors, saved_settings
from hpcqmri.spec.scans import parse_scans, with_pulse_samples
from hpcqmri.spec.validation import Source, TomlTable, naming_source, read_source, validate


@dataclass(frozen=True)
class Job:
    """A checked job file, which gives the model, the problem and the estimator for any scans."""

    tables: JobFile
    base: Path  # the folder that its paths are relative to
    name: str  # in messages
    stem: str | None = None  # of its file, if it has one
    _estimators: dict[str, Estimator] = field(default_factory=dict)
    _writing: dict[Estimator, Estimator] = field(default_factory=dict)

    def path(self, text: str) -> Path:
        """Return the path that a text in the job stands for."""
        return resolve(self.base, text)

    @property
    def method(self) -> str:
        """The estimator's name, as `estimator.method` gives it."""
        method = word(self.tables.estimator.get("method"))
        if method is None:
            raise InputError(f"estimator.method is missing. {suggest(str(method), METHODS)}")
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"estimator.method = {method!r} is unknown. {suggest(str(method), METHODS)}")
        return method

    @property
    def method_name(self) -> str:
        """Its name in the tables: `output.method`, or else its file's stem, or else the estimator's."""
        return self.tables.output.method or self.stem or self.method

    @cached_property
    def options(self) -> Any:
        """The other keys of `[estimator]`, checked as the `Options` of its estimator's class."""
        table = {key: value for key, value in self.tables.estimator.items() if key != "method"}
        return validate(estimator_class(self.method).Options, table, "estimator")

    @property
    def pipeline(self) -> Pipeline:
        """The steps that `[preprocess]` asks for."""
        return Pipeline.of(self.tables.preprocess)

    @property
    def finds_b1(self) -> bool:
        """Whether its estimator finds the refocusing angle, unless it is told."""
        return estimator_class(self.method).traits.finds_b1

    @property
    def takes_mt(self) -> bool:
        """Whether it is for scans with an MT pulse."""
        stated = any(any(as_list(table.get("mt"))) for table in self.tables.scans)
        return stated or estimator_class(self.method).traits.takes_mt

    @cached_property
    def known_maps(self) -> dict[str, KnownTable]:
        """The entries of [input.known] that are files."""
        maps = {}
        for name, stated in self.tables.input.known.items():
            if _is_path(stated):
                stated = {"path": stated}
            if isinstance(stated, dict):
                maps[name] = validate(KnownTable, stated, f"input.known.{name}")
        return maps

    def with_tables(self, **tables: object) -> "Job":
        """Return the job with these whole tables replaced. They aren't checked again."""
        return Job(self.tables.model_copy(update=tables), self.base, self.name, self.stem)

    def with_input(self, **keys: object) -> "Job":
        """Return the job with these keys of `[input]` replaced. They aren't checked again."""
        return self.with_tables(input=self.tables.input.model_copy(update=keys))

    def with_anatomy(self, **keys: bool) -> "Job":
        """Return the job with these switches of `[anatomy]` replaced."""
        return self.with_tables(anatomy=self.tables.anatomy.model_copy(update=keys))

    def named(self, method: str) -> "Job":
        """Return the job with this name in the tables' column `method`."""
        return self.with_tables(output=self.tables.output.model_copy(update={"method": method}))

    @property
    def has_custom_series(self) -> bool:
        """Whether its own model says what a BIDS series is, and not its suffix."""
        model = self.tables.model
        is_usual = (self.tables.input.suffix or "").upper() in SUFFIXES and not model.settings
        return model.is_custom and not is_usual

    def model(self, scans: Sequence[TomlTable] | None = None, settings: VolumeSettings | None = None) -> Model:
        """Return the job's own model, or that for one subject's `scans`, or for its custom model's `settings`."""
        if not self.tables.model.is_custom:
            tissue = tissue_named(self.tables.model)
            return ScanModel(parse_scans(scans or self.tables.scans), tissue)
        if settings:
            return self.signal_function.model(settings)
        return self._function_model

    @cached_property
    def signal_function(self) -> SignalFunction:
        """The function of a custom model."""
        if self.tables.scans:
            raise InputError("tissue 'custom' takes no [[scans]]: give their settings in [model.settings]")
        return signal_function(self.tables.model, self.base, self.tables.input.known)

    @cached_property
    def _function_model(self) -> Model:
        return self.signal_function.model(by_volume(self.tables.model.settings))

    def problem(
        self,
        scans: Sequence[TomlTable] | None = None,
        maps: Sequence[str] | None = None,
        inherited: Mapping[str, Any] = {},
        settings: VolumeSettings | None = None,
    ) -> Problem:
        """Pose the problem for the job's own scans and known maps, or for one subject's.

        `maps` names the parameters that are known in each voxel. `inherited` priors stand in where the job has none.
        """
        model = self.model(scans, settings)
        if maps is None:
            maps = list(self.known_maps)
        stated = parse_priors(model, {**inherited, **self.tables.model.priors})
        for name in (*self.tables.input.known, *maps):
            parameter = parameter_named(model, name, "input.known")
            if model.is_scale(name):
                raise InputError(f"input.known.{name}: {name} is always estimated; remove it")
            if name not in maps and name not in self.known_maps:
                value = parse_value(parameter, self.tables.input.known[name], f"input.known.{name}")
                if name in self.tables.model.priors and isinstance(stated[name], float) and stated[name] != value:
                    raise InputError(f"input.known and model.priors give {name} different values; keep one")
                stated[name] = value
        return make_problem(model, stated, tuple(sorted(maps)))

    def estimator(
        self,
        scans: Sequence[TomlTable] | None = None,
        maps: Sequence[str] | None = None,
        settings: VolumeSettings | None = None,
    ) -> Estimator:
        """Return the estimator. Subjects with the same scans, or the same settings, share one."""
        key = digest(repr(scans), maps, repr(settings))
        if key not in self._estimators:
            self._estimators[key] = self._new_estimator(scans, maps, settings)
        return self._estimators[key]

    def _new_estimator(
        self, scans: Sequence[TomlTable] | None, maps: Sequence[str] | None, settings: VolumeSettings | None
    ) -> Estimator:
        options = self.options
        inherited = {}
        if self.trained:  # a job that uses a saved model needn't repeat its priors
            inherited = saved_priors(self.trained, self.tables.model.tissue)
        problem = self.problem(scans, maps, inherited, settings)
        scale = problem.model.scale
        if scale and isinstance(problem.stated.get(scale.name), float):
            raise InputError(
                f"model.priors.{scale.name} is a number, but every estimator solves for {scale.name}; remove it"
            )
        estimator: Any = estimator_class(self.method)(problem, options)
        if self.trained:
            estimator.adopt(self.trained, options.model)
        offered = [quantity.name for quantity in (*estimator.quantities, *estimator.results.derived)]
        for name in self.tables.output.maps:
            if name not in offered:
                raise InputError(f"output.maps: this job gives no map '{name}'. {suggest(name, offered)}")
        return estimator

    def writing(self, estimator: Estimator) -> Estimator:
        """Return the estimator for output.maps."""
        if estimator not in self._writing:
            self._writing[estimator] = estimator.only_for(self.tables.output.maps)
        return self._writing[estimator]

    @cached_property
    def trained(self) -> Arrays | None:
        """The saved model that `estimator.model` names."""
        if not self.tables.estimator:
            return None
        file = getattr(self.options, "model", None)
        checksum = getattr(self.options, "checksum", None)
        if file:
            return read_saved_model(self.path(file), checksum)
        if checksum:
            raise InputError("estimator.checksum is that of a saved model; give estimator.model too, or remove it")
        return None

    @cached_property
    def trained_settings(self) -> TomlTable:
        """The saved model's own settings, with its checksum as `model`. The job's settings have no effect on it."""
        if not self.trained:
            return {}
        return saved_settings(self.trained)


def noise_by_volume(noise: Sequence[float], model: Model) -> Array:
    """Return the noise's standard deviation, of shape (volumes,), from one value, or one for each scan or volume."""
    if len(noise) in (1, model.volumes):
        return np.resize(np.array(noise, float), model.volumes)
    if len(noise) == len(model.scans):
        return np.repeat(np.array(noise, float), [scan.volumes for scan in model.scans])
    raise InputError(
        f"noise has {len(noise)} values. Give one, one for each scan ({len(model.scans)}) or one for each volume"
        f" ({model.volumes})"
    )


def _is_path(value: object) -> bool:
    """Return whether a known value names a file. A text may also be a number, or a time such as "80 ms"."""
    if not isinstance(value, str):
        return isinstance(value, Path)
    try:
        seconds(value)
    except ValueError:
        return True
    return False


def load_job(source: Source, base: Path | None = None) -> Job:
    """Load a job. `base` is the folder that its paths are relative to, if the file is a copy."""
    content, folder, name = read_source(source, "job")
    base = base or folder
    stem = None
    if not isinstance(source, Mapping):
        stem = " ".join(Path(source).stem.split())
    return checked_job(content, base, name, stem)


def checked_job(content: TomlTable, base: Path, name: str, stem: str | None) -> Job:
    """Return the job that these tables make, with the files of its pulses read."""
    with naming_source(name):
        tables = validate(JobFile, content)
        scans = with_pulse_samples(tables.scans, base)
    return Job(tables.model_copy(update={"scans": scans}), base, name, stem)
