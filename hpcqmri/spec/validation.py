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
Source = str | os.PathLike[str] | Mapping[str, Any]  # a file, or what it would hold


def read_source(source: Source, kind: str) -> tuple[dict[str, Any], Path, str]:
    """Return a source's tables, the folder that its paths are relative to, and its name for messages."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd(), f"the {kind}"
    return read_toml(Path(source)), Path(source).absolute().parent, str(source)


def validate(kind: type[Checked], table: Any, where: str = "") -> Checked:
    try:
        return kind.model_validate(table)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = where + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
    key = key.lstrip(".")
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if error["type"] == "missing":
        raise InputError(f"{key} is missing; add it")
    if error["type"] in ("model_type", "dict_type"):
        message = "should be a table"
    if isinstance(error["input"], dict):
        raise InputError(f"{key}: {message}" if key else message)
    raise InputError(f"{key} = {repr(error['input'])[:80]} {message}")


@contextlib.contextmanager
def naming_source(name: str) -> Iterator[None]:
    """Put a file's name before the errors raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
