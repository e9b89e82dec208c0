"""All that a result depends on, but for the content of its input files.

The resume check compares recipes, the cache is named by one, and a sidecar and a simulation hold one as a job. It is
made from the job's tables by leaving out the keys that are marked `Exempt`, so a new key can't be forgotten. It holds
what the user stated, not the defaults that follow from it: a better default must not undo finished results.
"""

import contextlib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from hpcqmri.core.arrays import digest
from hpcqmri.core.difference import first_difference
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Record, Table, as_list, seconds, word
from hpcqmri.core.version import CODE
from hpcqmri.estimators import estimator_class
from hpcqmri.io.images.stack import Arrangement
from hpcqmri.io.images.units import KnownMap
from hpcqmri.io.storage.files import plain
from hpcqmri.physics.problem import Problem
from hpcqmri.preprocessing.steps import Pipeline
from hpcqmri.spec.function import locate
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.job_file import Exempt
from hpcqmri.spec.scans import parse_scans

Settings = dict[str, Any]  # one table of a job file, as JSON holds it


class ModelRecipe(Record):
    """The tissue or the user's function, with the priors that were stated for it."""

    tissue: str
    priors: Settings  # known numbers too
    units: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, str | list[float]] = Field(default_factory=dict)  # a subject's has values in place of keys
    identity: dict[str, str] = Field(default_factory=dict)  # of a custom function
    diffusivity: float | None = None  # unless it is the default

    @model_serializer(mode="wrap")
    def _without_empty_settings(self, serialize: SerializerFunctionWrapHandler) -> Settings:
        """Leave recipes without settings as they were stored before there were any, as their digests name files."""
        table: Settings = serialize(self)
        if not self.settings:
            table.pop("settings", None)
        return table


class Reading(Record):
    """What one subject's files and sidecars add to its job."""

    arrangement: Arrangement = Arrangement()
    b1_hints: tuple[str | None, float | None] = (None, None)
    known_scales: dict[str, float] = Field(default_factory=dict)


class Recipe(Record):
    """A job's tables in one canonical form, without what changes no fitted value. It is stored with the results."""

    input: Settings = Field(default_factory=dict)
    preprocess: Settings = Field(default_factory=dict)
    anatomy: Settings = Field(default_factory=dict)
    scans: list[Settings] = Field(default_factory=list)
    model: ModelRecipe
    estimator: Settings  # a saved model is named by its weights
    reading: Reading = Reading()
    # Where the function and the saved model are now. They may move, so these are neither stored nor compared.
    function_path: str | None = Field(default=None, exclude=True)
    trained_path: str | None = Field(default=None, exclude=True)

    @classmethod
    def of(cls, job: Job, problem: Problem) -> Self:
        """Return the recipe for the scans of `problem`."""
        source = _input_settings(job, problem)
        options = {}
        if job.tables.estimator:
            options = {"method": job.method} | (job.trained_settings or job.options.model_dump())
        function_path = None
        if isinstance(job.tables.model.function, str):
            place = locate(job.tables.model.function, job.base)
            function_path = f"{place.home}:{place.name}"
        trained_path = None
        if job.trained:
            trained_path = str(job.path(job.options.model))
        return cls(
            input=plain(source),
            preprocess=job.tables.preprocess,
            anatomy=stated_settings(job.tables.anatomy),
            scans=[scan.as_table() for scan in problem.model.scans],
            model=_model_recipe(job, problem),
            estimator=plain(options),
            function_path=function_path,
            trained_path=trained_path,
        )

    @classmethod
    def of_run(cls, job: Job, problem: Problem) -> Self:
        """Return what all subjects in one folder share.

        Scans and settings are as the job states them, before sidecars complete them.
        """
        recipe = cls.of(job, problem).replace(scans=_stated_scans(job))
        if not job.tables.model.sidecar_keys:
            return recipe
        # The function's values follow a subject's settings, so only the subject's recipe can hold them.
        identity = {"function_name": problem.model.identity["function_name"]}
        if job.signal_function.source:
            identity["function"] = job.signal_function.source
        return recipe.replace(model=recipe.model.replace(settings=job.tables.model.settings, identity=identity))

    def for_files(self, known: Mapping[str, KnownMap], arrangement: Arrangement) -> Self:
        """Return one subject's recipe, with how its known maps and its volumes are read."""
        units = {name: known_map.as_table() for name, known_map in known.items()}
        hints: tuple[str | None, float | None] = (None, None)
        if "b1" in known:
            hints = (known["b1"].hinted_unit, known["b1"].hinted_flip)
        scales = {}
        for name, known_map in known.items():
            scale = known_map.display_scale * known_map.voltage_ratio
            if scale != 1:
                scales[name] = scale
        reading = Reading(arrangement=arrangement, b1_hints=hints, known_scales=scales)
        return self.replace(input=self.input | {"known": units}, reading=reading)

    @property
    def pipeline(self) -> Pipeline:
        """The steps that `preprocess` asks for."""
        return Pipeline.of(self.preprocess)

    @property
    def cache_scope(self) -> str:
        """A digest that names the estimator's prepared state, which all subjects with one protocol share."""
        protocol = self.model_dump(exclude={"input", "preprocess", "anatomy", "reading"})
        return digest(CODE, protocol, sorted(self.input["known"]))

    def difference_from(self, old: "Recipe") -> str | None:
        """Describe the first difference from the recipe of `old` results, or return None if those can be kept."""
        before = old.model_dump()
        if old.estimator["method"] == self.estimator["method"]:
            before["estimator"] = self._default_options() | old.estimator  # an option may be newer than the results
        if self.estimator.get("model"):  # its checksum stands for its settings, which older results lack
            before["estimator"] = self.estimator | {key: old.estimator.get(key) for key in ("method", "model")}
        now = self.model_dump()
        order = ("model", "estimator", *now)  # a change of these explains the others
        if old.model.tissue == self.model.tissue and old.estimator["method"] != self.estimator["method"]:
            order = ("estimator", *order)
        before = {key: before[key] for key in order}
        now = {key: now[key] for key in order}
        return first_difference(before, now, "in the old results", "now")

    def _default_options(self) -> Settings:
        return plain(estimator_class(self.estimator["method"]).Options().model_dump())

    def as_job(self, files: Settings, brief: bool = False) -> Settings:
        """Return a job that makes the same maps of `files`, keys of `[input]`. `brief` leaves out default options."""
        tables = self.model_dump(exclude={"reading"})
        known = {}
        for name, stated in files.get("known", {}).items():
            if isinstance(stated, dict):
                stated = self.input["known"].get(name, {}) | stated
            known[name] = stated
        tables["input"] = _present(plain(tables["input"] | files | {"known": known}))
        tables["model"] = _present(self.model.model_dump(exclude={"identity"}) | {"function": self.function_path})
        tables["estimator"] = self._estimator_table(brief)
        for name in ("preprocess", "anatomy"):
            if name in tables and not tables[name]:
                del tables[name]
        return plain(tables)

    def _estimator_table(self, brief: bool) -> Settings:
        options = dict(self.estimator)
        if self.trained_path:
            options["model"] = self.trained_path
            options["checksum"] = None if brief else self.estimator["model"]
        defaults = {}
        if brief and options:
            defaults = self._default_options()
        return _present({key: value for key, value in options.items() if value != defaults.get(key)})


def _input_settings(job: Job, problem: Problem) -> Settings:
    known = job.known_maps
    settings = stated_settings(job.tables.input)
    settings["known"] = {name: stated_settings(known[name]) for name in problem.known if name in known}
    noise = job.tables.input.noise
    if noise and len(noise) <= problem.model.volumes:  # a longer list covers unused scans too, and stands as it is
        settings["noise"] = shortest_noise(noise_by_volume(noise, problem.model).tolist())
    return settings


def _model_recipe(job: Job, problem: Problem) -> ModelRecipe:
    unless_default = job.tables.model.model_dump(include={"diffusivity"}, exclude_defaults=True)
    return ModelRecipe(
        tissue=problem.model.name,
        priors=plain(problem.stated_tables()),
        units=job.tables.model.units,
        settings=dict(problem.model.settings),
        identity=problem.model.identity,
        diffusivity=unless_default.get("diffusivity"),
    )


def stated_settings(table: Table) -> Settings:
    """Return the keys that aren't exempt, where they depart from their defaults."""
    exempt = set()
    for key, field in type(table).model_fields.items():
        if any(isinstance(mark, Exempt) for mark in field.metadata):
            exempt.add(key)
    return table.model_dump(exclude=exempt, exclude_defaults=True, by_alias=True)


def shortest_noise(by_volume: list[float]) -> list[float]:
    """Return the volumes' noise levels as a recipe holds them: as one value, if they are all equal."""
    if len(set(by_volume)) == 1:
        return by_volume[:1]
    return by_volume


def _present(table: Settings) -> Settings:
    return {key: value for key, value in table.items() if value is not None and value != {} and value != []}


def _stated_scans(job: Job) -> list[Settings]:
    """Return the scans in one form, however their times are written."""
    with contextlib.suppress(InputError):
        return [scan.as_table() for scan in parse_scans(job.tables.scans)]
    return [_canonical_table(table) for table in job.tables.scans]  # the sidecars will complete them


def _canonical_table(table: Settings) -> Settings:
    canonical: Settings = {}
    for key, stated in table.items():
        try:
            canonical[key] = [repr(seconds(value)) for value in as_list(stated)]
        except ValueError:
            canonical[key] = plain(word(stated))
    return canonical
