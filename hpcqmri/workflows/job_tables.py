"""A job as the tables of its file in `code/`, with its defaults filled in."""

import glob
from pathlib import Path
from typing import Any

from hpcqmri.io.paths import is_glob
from hpcqmri.spec.function import locate
from hpcqmri.spec.job import Job
from hpcqmri.spec.recipe import Settings
from hpcqmri.workflows.code_file import relative_path

_PYTHON_FUNCTION = "The signal function was given from Python, so name its file as model.function before you run this."


def _pattern(job: Job, text: str, folder: Path) -> str:
    """Return a path that may hold wildcards or fields, as seen from a folder."""
    parts = Path(text).parts
    open_parts = [place for place, part in enumerate(parts) if "{" in part or is_glob(part)]
    first = min(open_parts, default=len(parts) - 1)
    first_open = job.path(str(Path(*parts[: first + 1])))
    way_there = Path(relative_path(first_open, folder)).parent
    return str(Path(glob.escape(str(way_there)), *parts[first:]))


def _input_table(job: Job, folder: Path) -> Settings:
    source = job.tables.input

    def pattern(text: str | None) -> str | None:
        return _pattern(job, text, folder) if text else None

    known: dict[str, Any] = dict(source.known)
    for name, table in job.known_maps.items():
        second = None
        if table.second:
            second = [pattern(text) for text in table.second]
        known[name] = table.model_dump(by_alias=True) | {"path": pattern(table.path), "second": second}
    return source.model_dump() | {
        "images": [pattern(text) for text in source.images],
        "bids": job.path(source.bids) if source.bids else None,
        "derivatives": [job.path(text) for text in source.derivatives],
        "mask": pattern(source.mask),
        "labels": {name: pattern(text) for name, text in source.labels.items()},
        "label_names": {name: pattern(text) for name, text in source.label_names.items()},
        "lesions": pattern(source.lesions),
        "known": known,
    }


def _model_table(job: Job, folder: Path) -> Settings:
    model = job.tables.model
    function = None
    if isinstance(model.function, str):
        home, name = locate(model.function, job.base)
        if isinstance(home, Path):
            home = relative_path(home, folder)
        function = f"{home}:{name}"
    return model.model_dump(exclude={"function"}) | {"function": function}


def _estimator_table(job: Job) -> Settings:
    if not job.tables.estimator:
        return {}
    if job.trained:
        saved = {"model": job.path(job.options.model), "checksum": job.trained_settings["model"]}
        return {"method": job.method} | job.trained_settings | saved
    return {"method": job.method} | job.options.model_dump(by_alias=True)


def _without_empty(table: Settings) -> Settings:
    return {key: value for key, value in table.items() if not isinstance(value, list | dict) or len(value)}


def job_tables(job: Job, folder: Path) -> Settings:
    """Return the tables of the same job for a file in `folder`, without `[simulate]` and the output's folder."""
    anatomy = job.tables.anatomy
    image = _pattern(job, anatomy.image, folder) if anatomy.image else None
    atlases = [job.path(text) for text in anatomy.atlases]
    tables = {
        "input": _without_empty(_input_table(job, folder)),
        "preprocess": job.tables.preprocess,
        "anatomy": _without_empty(anatomy.model_dump() | {"image": image, "atlases": atlases}),
        "scans": job.tables.scans,
        "model": _without_empty(_model_table(job, folder)),
        "estimator": _estimator_table(job),
        "output": _without_empty(job.tables.output.model_dump(exclude={"dir"})),
    }
    return _without_empty(tables)


def what_is_missing(job: Job) -> list[str]:
    """Return a sentence for each thing that `job_tables` can't hold."""
    if callable(job.tables.model.function):
        return [_PYTHON_FUNCTION]
    return []
