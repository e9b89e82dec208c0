"""Keys of a job that are replaced from the command line, by `--set KEY=VALUE`."""

import contextlib
import copy
import datetime
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import as_list, lower_keys, word
from hpcqmri.io.paths import resolve
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.physics.slice_profile import PULSE_KEYS
from hpcqmri.spec.job import Job, checked_job
from hpcqmri.spec.recipe import Settings
from hpcqmri.spec.validation import naming_source

_EXAMPLE = "as in --set scans.spacing=7.1ms"
_KEY = re.compile(r"[\w+-]+(\.[\w+-]+)+")
_PATH_KEY = re.compile(
    r"input\.(images|bids|derivatives|mask|lesions)|input\.(labels|label_names)(\.[^.]+)?"
    r"|input\.known\.[^.]+(\.path|\.second)?"
    rf"|anatomy\.(image|atlases)|output\.dir|estimator\.model|model\.function|scans\.slice_profile\.({'|'.join(PULSE_KEYS)})"
)
_TIME = re.compile(r"[-+.\de]+\s*[muµμ]?s(ec)?", re.IGNORECASE)
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|[^][{},=\s][^][{},=]*""")


class Override(NamedTuple):
    """One key of a job, and the value that replaces its own."""

    key: str  # with dots, such as "scans.spacing"
    value: object

    @property
    def parts(self) -> list[str]:
        """The names between the dots, from the top table down."""
        return self.key.split(".")


def parse_overrides(assignments: Sequence[str]) -> list[Override]:
    """Parse each KEY=VALUE. Values are TOML whose text needs no quotes, and paths start from the current folder."""
    overrides = []
    for assignment in assignments:
        key, _, text = map(str.strip, assignment.partition("="))
        with naming_source(f"--set {assignment}"):
            if not text:
                raise InputError(f"give a key, = and a value, without spaces between them, {_EXAMPLE}")
            if not _KEY.fullmatch(key):
                raise InputError(f"a key is a table's name, a dot and a name in that table, {_EXAMPLE}")
            overrides.append(Override(key, _with_absolute_paths(key, _value(text))))
    return overrides


def _value(text: str) -> object:
    """Parse what follows the =. Within a list or a table, bare words are taken as text."""
    is_nested = text.startswith(("[", "{")) and not re.match(r"\{(subject|session)\}", text)
    if not is_nested:
        return _single_value(text)
    quoted = _TOKEN.sub(lambda token: _as_toml(token[0].strip()), text)
    for attempt in (text, quoted):
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {attempt}")["value"]
    raise InputError("write a list as [44,88], and a table as {uniform=[0.5,2]}, in quotes if it has spaces")


def _single_value(text: str) -> object:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if "#" in text and not text.startswith(("'", '"')):  # TOML would drop the rest as a comment
        return text
    with contextlib.suppress(tomllib.TOMLDecodeError):
        value = tomllib.loads(f"value = {text}")["value"]
        if not isinstance(value, datetime.date | datetime.time):
            return value
    return text


def _as_toml(token: str) -> str:
    value = _single_value(token)
    if isinstance(value, bool):
        return token.lower()
    if value == token:
        return f"'{token}'"
    return token


def _with_absolute_paths(key: str, value: object) -> object:
    if isinstance(value, dict):
        return {name: _with_absolute_paths(f"{key}.{name}", inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_with_absolute_paths(key, element) for element in value]
    if isinstance(value, str) and _PATH_KEY.fullmatch(key.lower()) and not _TIME.fullmatch(value):
        return str(resolve(Path.cwd(), value))
    return value


def overridden(content: Settings, overrides: Sequence[Override]) -> Settings:
    """Return the tables of a job file with these keys replaced."""
    content = lower_keys(copy.deepcopy(content))
    for override in overrides:
        with naming_source(f"--set {override.key}"):
            if word(override.parts[0]) == "scans":
                _set_in_scans(content, override)
            else:
                _set(content, override.parts, override.value)
    return content


def _set(table: Settings, parts: Sequence[str], value: object) -> None:
    """Set a nested key in place. A key that is there in another case keeps its spelling."""
    name, *below = parts
    name = next((key for key in table if word(key) == word(name)), name)
    if not below:
        table[name] = copy.deepcopy(value)
        return
    inner = table.setdefault(name, {})
    if not isinstance(inner, dict):
        raise InputError(f"`{name}` is {inner!r} in the job, which has no keys. Set the whole of `{name}`")
    _set(inner, below, value)


def _keys_of(table: Settings) -> list[str]:
    """Return the keys that a table of [[scans]] can take. Without a sequence, those of any."""
    kinds = list(SEQUENCES.values())
    name = str(word(table.get("sequence")))
    if name in SEQUENCES:
        kinds = [SEQUENCES[name]]
    keys = ["sequence"]
    for kind in kinds:
        keys += kind.model_fields
    return keys


def _set_in_scans(content: Settings, override: Override) -> None:
    """Set a key in every [[scans]] table that can take it, and let it win over the sidecars."""
    key = word(override.parts[1])
    tables = [lower_keys(table) for table in as_list(content.get("scans") or {})]
    takers = [table for table in tables if key in _keys_of(table)]
    if not takers:
        offered: list[str] = []
        for table in tables:
            offered += _keys_of(table)
        raise InputError(f"none of the job's scans has a key '{key}'. {suggest(key, dict.fromkeys(offered))}")
    for table in takers:
        _set(table, override.parts[1:], override.value)
    content["scans"] = tables
    overruled = as_list(lower_keys(content.get("input", {})).get("overrule", []))
    if key not in overruled:
        _set(content, ["input", "overrule"], [*overruled, key])


def with_overrides(job: Job, overrides: Sequence[Override]) -> Job:
    """Return a job with these keys replaced. Keys of its scans then win over the sidecars."""
    if not overrides:
        return job
    content = overridden(job.tables.model_dump(exclude_unset=True, exclude_none=True, by_alias=True), overrides)
    return checked_job(content, job.base, f"{job.name} with --set", job.stem)
