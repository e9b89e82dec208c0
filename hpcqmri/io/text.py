"""The one place where text that people write is decoded."""

import codecs
import functools
import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.io.presence import require_content, require_here

MOST_BYTES = 5_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TOML_HINTS = {
    "[\u2018\u2019\u201c\u201d]": "Use straight quotes, not curly ones.",
    "[\u00a0\u2212\u2013]": "Retype its spaces and minus signs: one is a typographic character.",
    r"\\": "Write paths with forward slashes.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
    r"=\s*[A-Za-z]|\d\s*[mu]?s\b": "Put text, and a time with its unit, in quotes.",
}

_SPELLINGS: dict[str, str] = {}  # of the sidecars' keys as they were first met, by their lower case


def unreadable(path: Path, error: Exception) -> InputError:
    """Return the error for a file that couldn't be opened. One that is elsewhere raises its own."""
    if isinstance(error, FileNotFoundError):
        require_here(path)
        return InputError(f"{path} does not exist. Check the name; paths are relative to the file that holds them")
    return InputError(f"{path} can't be read: {getattr(error, 'strerror', None) or error}")


def _encoding(data: bytes) -> str:
    """Tell a text's encoding by its byte order mark, or else by a zero byte in its first character."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Read a text file in UTF-8, UTF-16, UTF-32 or Windows-1252. Every kind of line ending becomes a newline."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    require_content(path, data)
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB for a text file; is it the right file?")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Outside comments only a path can hold such letters, and a wrong guess then fails as a missing file.
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. An error quotes the line at fault, with a hint if the mistake is a common one."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = ""
        if place:
            line = text.split("\n")[int(place[1]) - 1]
        message = f"{path} is not valid TOML: {error}"
        if line:
            message += f": {line.strip()[:80]!r}"
        raise InputError(f"{message}.{_hint(line)}") from None


def _hint(line: str) -> str:
    for pattern, hint in _TOML_HINTS.items():
        if re.search(pattern, line):
            return f" {hint}"
    return ""


def read_json(path: Path) -> dict[str, Any]:
    """Read a sidecar, with its keys in lower case."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it in a text editor") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces")
    return {_lowered(key): value for key, value in content.items()}


@functools.lru_cache(maxsize=4096)
def _lowered(key: str) -> str:
    _SPELLINGS.setdefault(key.strip().lower(), key.strip())
    return key.strip().lower()


def spelling(key: str) -> str:
    """Return a sidecar's key as it was written, for a message."""
    return _SPELLINGS.get(key, key)


def read_envelope(path: Path) -> list[float]:
    """Read a pulse's samples, at equal steps."""
    lines = [line.partition("#")[0].strip() for line in read_text(path).splitlines()]
    words = [line for line in lines if line]
    if len(words) == 1:  # all on one line
        words = words[0].split()
    try:
        samples = [float(word) for word in words]
    except ValueError:
        samples = []
    if not any(samples) or not all(map(math.isfinite, samples)):
        raise InputError(f"{path} must hold the pulse's envelope: numbers with a decimal point, one on each line")
    return samples
