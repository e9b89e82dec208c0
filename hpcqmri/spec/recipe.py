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
from hpcqmri.spec.job import Exempt, Job, noise_by_volume
from hpcqmri.spec.scans import parse_scans

Settings = dict[str, Any]  # one table of a job file, as JSON holds it


class ModelRecipe(Record):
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
        known = job.known_maps
        source = stated_settings(job.tables.input)
        source["known"] = {name: stated_settings(known[name]) for name in problem.known if name in known}
        noise = job.tables.input.noise
        if noise and len(noise) <= problem.model.volumes:  # a longer list covers unused scans too, and stands as it is
            source["noise"] = shortest_noise(noise_by_volume(noise, problem.model).tolist())
        options = {}
        if job.tables.estimator:
            options = {"method": job.method} | (job.trained_settings or job.options.model_dump())
        function = job.tables.model.function
        if isinstance(function, str):
            function = "{}:{}".format(*locate(function, job.base))
        return cls(
            input=plain(source),
            preprocess=job.tables.preprocess,
            anatomy=stated_settings(job.tables.anatomy),
            scans=[scan.as_table() for scan in problem.model.scans],
            model=ModelRecipe(
                tissue=problem.model.name,
                priors=plain(problem.stated_tables()),
                units=job.tables.model.units,
                settings=dict(problem.model.settings),
                identity=problem.model.identity,
                diffusivity=job.tables.model.model_dump(include={"diffusivity"}, exclude_defaults=True).get(
                    "diffusivity"
                ),
            ),
            estimator=plain(options),
            function_path=function if isinstance(function, str) else None,
            trained_path=str(job.path(job.options.model)) if job.trained else None,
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
        if source := job.signal_function.source:
            identity["function"] = source
        return recipe.replace(model=recipe.model.replace(settings=job.tables.model.settings, identity=identity))

    def for_files(self, known: Mapping[str, KnownMap], arrangement: Arrangement) -> Self:
        """Return one subject's recipe."""
        units = {name: entry.as_table() for name, entry in known.items()}
        hints = (known["b1"].hinted_unit, known["b1"].hinted_flip) if "b1" in known else (None, None)
        scales = {name: entry.display_scale * entry.voltage_ratio for name, entry in known.items()}
        scales = {name: scale for name, scale in scales.items() if scale != 1}
        reading = Reading(arrangement=arrangement, b1_hints=hints, known_scales=scales)
        return self.replace(input=self.input | {"known": units}, reading=reading)

    @property
    def pipeline(self) -> Pipeline:
        return Pipeline.of(self.preprocess)

    @property
    def cache_scope(self) -> str:
        """Names prepared state. That follows from the plan whatever the input's scale, so subjects share it."""
        return digest(
            CODE, self.model_dump(exclude={"input", "preprocess", "anatomy", "reading"}), sorted(self.input["known"])
        )

    def difference_from(self, old: "Recipe") -> str | None:
        before = old.model_dump()
        if old.estimator["method"] == self.estimator["method"]:
            before["estimator"] = self._default_options() | old.estimator  # an option may be newer than the results
        if self.estimator.get("model"):  # its checksum stands for its settings, which older results lack
            before["estimator"] = self.estimator | {key: old.estimator.get(key) for key in ("method", "model")}
        now = self.model_dump()
        order = ("model", "estimator", *now)  # a change of these explains the others
        if old.model.tissue == self.model.tissue and old.estimator["method"] != self.estimator["method"]:
            order = ("estimator", *order)
        before, now = ({key: tables[key] for key in order} for tables in (before, now))
        return first_difference(before, now, "in the old results", "now")

    def _default_options(self) -> Settings:
        return plain(estimator_class(self.estimator["method"]).Options().model_dump())

    def as_job(self, files: Settings, brief: bool = False) -> Settings:
        """Return a job that makes the same maps of `files`, keys of `[input]`. `brief` leaves out default options."""
        tables = self.model_dump(exclude={"reading"})
        known = {
            name: self.input["known"].get(name, {}) | entry if isinstance(entry, dict) else entry
            for name, entry in files.get("known", {}).items()
        }
        tables["input"] = _present(plain(tables["input"] | files | {"known": known}))
        tables["model"] = _present(self.model.model_dump(exclude={"identity"}) | {"function": self.function_path})
        options = dict(self.estimator)
        if self.trained_path:
            options |= {"model": self.trained_path, "checksum": None if brief else self.estimator["model"]}
        defaults = self._default_options() if brief and options else {}
        tables["estimator"] = _present({key: value for key, value in options.items() if value != defaults.get(key)})
        return plain({name: table for name, table in tables.items() if table or name not in ("preprocess", "anatomy")})


def stated_settings(table: Table) -> Settings:
    """Return the keys that aren't exempt, where they depart from their defaults."""
    fields = type(table).model_fields
    exempt = {key for key, field in fields.items() if any(isinstance(mark, Exempt) for mark in field.metadata)}
    return table.model_dump(exclude=exempt, exclude_defaults=True, by_alias=True)


def shortest_noise(by_volume: list[float]) -> list[float]:
    return by_volume[:1] if len(set(by_volume)) == 1 else by_volume


def _present(table: Settings) -> Settings:
    return {key: value for key, value in table.items() if value is not None and value != {} and value != []}


def _stated_scans(job: Job) -> list[Settings]:
    """Return the scans in one form, however their times are written."""
    with contextlib.suppress(InputError):
        return [scan.as_table() for scan in parse_scans(job.tables.scans)]

    def canonical(value: Any) -> Any:
        try:
            return [repr(seconds(entry)) for entry in as_list(value)]
        except ValueError:
            return plain(word(value))

    return [{key: canonical(value) for key, value in table.items()} for table in job.tables.scans]
