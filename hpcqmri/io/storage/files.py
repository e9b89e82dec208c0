"""Files that are whole or absent."""

import contextlib
import errno
import glob
import itertools
import json
import math
import os
import re
import secrets
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic_core

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.schema import Record

NFS_DELAY = 70.0  # s for which a client may trust a stale lookup
_SEAL = b"checksum "


class Damaged(RuntimeError):
    """A stored file is missing or corrupt. Making it again is the remedy."""


@contextlib.contextmanager
def committed(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path, prefix: str = "") -> None:
    """Remove what killed writers left."""
    for partial in folder.glob(f".{glob.escape(prefix)}*.partial"):
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with committed(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def plain(value: Any) -> Any:
    """Return a value as strict JSON holds it: lists for arrays, text for paths, and null for NaN and infinity."""
    if value is None or type(value) in (str, int, bool):  # most are, and the tests below are slow
        return value
    if type(value) is float:
        if not math.isfinite(value):
            return None
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Record):
        return plain(value.model_dump())
    if isinstance(value, Path):
        return str(value)
    return value


def write_json(path: Path, content: object) -> None:
    """Write indented, strict JSON, whole or not at all. Values are converted as by `plain`."""
    try:  # ten times as fast as Python's
        text = pydantic_core.to_json(content, indent=2, by_alias=False, inf_nan_mode="null", fallback=plain).decode()
    except (pydantic_core.PydanticSerializationError, TypeError):  # as for a file's name that isn't Unicode
        text = json.dumps(plain(content), indent=2)
    write_text(path, text + "\n")


def is_listed(path: Path) -> bool:
    """Return whether a file's folder lists it.

    Listing a folder makes NFS look again, where asking for one name gives what it remembers. For a folder that grows
    with the cohort, use `look_again`.
    """
    try:
        return path.name in os.listdir(path.parent)  # noqa: PTH208
    except OSError:
        return False


def look_again(folder: Path) -> None:
    """Make NFS forget what it remembers of a folder's names, if that has changed. Opening it does so, at any size."""
    with contextlib.suppress(OSError):
        os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))


def await_file(path: Path) -> Path:
    """Wait for a file that another host should have written. It waits only while the folder lists what won't open."""
    deadline = time.monotonic() + NFS_DELAY
    while True:
        try:
            path.open("rb").close()
        except FileNotFoundError:
            if is_listed(path) and time.monotonic() < deadline:
                time.sleep(0.5)
                continue
        except OSError:
            pass
        return path


def read_own_json(path: Path) -> dict[str, Any] | None:
    """Read one of our JSON files, or return None if it is missing or cut short."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_tsv(path: Path, rows: Iterable[Mapping[str, object]], columns: list[str] | None = None) -> None:
    """Write a table. If the columns are given, the rows needn't fit in memory together."""
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    with committed(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(tsv_line(columns) + "\n")
        file.writelines(tsv_line(map(row.get, columns)) + "\n" for row in rows)


def tsv_line(values: Iterable[object]) -> str:
    """Return a table's line, without its line break."""
    return "\t".join(map(_cell, values))


def _cell(value: object) -> str:
    if isinstance(value, str) and value:
        text = re.sub(r"\s+", " ", value).replace('"', "'").strip()
        is_formula = text.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", text)
        if is_formula:
            return f"'{text}"  # or a spreadsheet would run it
        return text
    value = plain(value)
    if value is None or value == "":
        return "n/a"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)


def _seal_of(archive: zipfile.ZipFile) -> bytes:
    """Return a checksum of an archive's list of members, each of which has a checksum of its own."""
    members = [(member.filename, member.CRC) for member in archive.infolist()]
    return _SEAL + digest(members).encode()


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write named arrays as an .npz file that ends in a checksum."""
    with committed(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(values), allow_pickle=False)
        archive.comment = _seal_of(archive)


def read_or_make(path: Path, make: Callable[[], Arrays]) -> Arrays:
    """Read arrays that several tasks need, making them first if they are missing or damaged."""
    with contextlib.suppress(Damaged):
        if is_listed(path):
            return read_arrays(path)
    write_arrays(path, make())
    return read_arrays(path)


def _read_member(archive: zipfile.ZipFile, name: str, is_first_try: bool = True) -> Array:
    try:
        with archive.open(name) as member:
            values = np.lib.format.read_array(member)
            if member.read(1):  # its checksum is tested on reaching its end
                raise ValueError(f"{name} is longer than its header says")
            return values
    except SystemError:  # Python 3.11's parser, which reads the header, can trip if another thread parses meanwhile
        if not is_first_try:
            raise
        return _read_member(archive, name, is_first_try=False)


def read_arrays(path: Path) -> Arrays:
    """Read named arrays, or raise `Damaged`. Files of earlier releases lack only the last checksum."""
    try:
        with zipfile.ZipFile(await_file(path)) as archive:
            if archive.comment.startswith(_SEAL) and archive.comment != _seal_of(archive):
                raise ValueError("its checksum is wrong")
            return {name.removesuffix(".npy"): _read_member(archive, name) for name in archive.namelist()}
    except (MemoryError, SystemError):
        raise
    except Exception as error:  # wrong bytes make the zip and NumPy readers fail in many ways
        if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.EINVAL):
            raise
        raise Damaged(f"{path} is missing or damaged ({error})") from None


def read_or_discard(path: Path, read: Callable[[Path], Arrays] = read_arrays) -> Arrays:
    """Read intermediate arrays. A damaged file is removed before `Damaged` is raised, so the next try makes it."""
    try:
        return read(path)
    except Damaged:
        path.unlink(missing_ok=True)
        raise
