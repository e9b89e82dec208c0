"""One message for a mistake in a file: the file, the key, the value and the remedy."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hpcqmri.core.errors import InputError
from hpcqmri.io.text import read_toml

Checked = TypeVar("Checked", bound=BaseModel)
TomlTable = dict[str, Any]  # keys and values as the user typed them, before any check
Source = str | os.PathLike[str] | Mapping[str, Any]  # a file, or what it would hold


def read_source(source: Source, kind: str) -> tuple[TomlTable, Path, str]:
    """Return a source's tables, the folder that its paths are relative to, and its name for messages."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd(), f"the {kind}"
    return read_toml(Path(source)), Path(source).absolute().parent, str(source)


def _dotted_key(where: str, location: tuple[int | str, ...]) -> str:
    """Return pydantic's location of a mistake as a user would write it, such as "scans[2].flip"."""
    key = where
    for step in location:
        if isinstance(step, int):
            key += f"[{step + 1}]"
        else:
            key += f".{step}"
    return key.lstrip(".")


def validate(kind: type[Checked], table: object, where: str = "") -> Checked:
    """Return a table as a checked `kind`, or raise InputError for its first mistake. `where` is the table's own key."""
    try:
        return kind.model_validate(table)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = _dotted_key(where, error["loc"])
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if error["type"] == "missing":
        raise InputError(f"{key} is missing; add it")
    if error["type"] in ("model_type", "dict_type"):
        message = "should be a table"
    if not isinstance(error["input"], dict):
        raise InputError(f"{key} = {repr(error['input'])[:80]} {message}")
    if key:
        raise InputError(f"{key}: {message}")
    raise InputError(message)


@contextlib.contextmanager
def naming_source(name: str) -> Iterator[None]:
    """Put a file's name before the errors raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
