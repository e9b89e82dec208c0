"""`OUT/code/<command>.toml`: the file that gives a command's results again."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import write_text

log = logging.getLogger("hpcqmri")
_HEADING = "# Written by hpcqmri"


def code_path(out: Path, command: str) -> Path:
    """Return where a command keeps the file that gives its results again."""
    return out / "code" / f"{command}.toml"


def relative_path(path: Path, folder: Path) -> str:
    """Return a path as seen from a folder. It keeps the user's links, unless `..` would then lead elsewhere."""
    real = path.parent.resolve() / path.name
    as_written = Path(os.path.relpath(path, folder))
    if (folder / as_written.parent).resolve() / as_written.name == real:
        return str(as_written)
    return os.path.relpath(real, folder.resolve())


def _as_toml(value: object, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item, folder) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return _as_toml(value.tolist(), folder)
    if isinstance(value, list | tuple):
        return [_as_toml(item, folder) for item in value]
    if isinstance(value, Path):
        return relative_path(value, folder)
    return value


def _comment(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return f"# {printable}\n"


def write_code_file(out: Path, command: str, tables: Mapping[str, Any], comments: Sequence[str] = ()) -> bool:
    """Write a command's file, and return True, unless the user has one of that name.

    In `tables`, each `Path` becomes relative to the file, and a key whose value is None is left out. `comments` are
    sentences that say how to run it, and what was chosen automatically.
    """
    path = code_path(out, command)
    if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
        log.warning("Warning: %s is not hpcqmri's, so it stays, and this run's settings aren't recorded there.", path)
        return False
    heading = f"{_HEADING} {CODE}. Every run in this folder writes it anew, so edit a copy.\n"
    content = tomli_w.dumps(_as_toml(tables, path.parent))
    write_text(path, f"{heading}{''.join(map(_comment, comments))}\n{content}")
    return True
