"""Finding a BIDS dataset's scans and their sidecars.

It lists one subject's folders at a time. For 1,000 subjects of 32 echoes pybids takes a minute. bids2table takes
seconds, but would bring in pyarrow to replace only the listing.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import by_number
from hpcqmri.io.presence import require_fetched, require_here, require_installed
from hpcqmri.io.text import read_json

_WITHIN_A_SERIES = ("echo", "flip", "inv", "mt", "part")
_NAME = re.compile(r"((?:[a-zA-Z]+-[^_]+_)*)([A-Za-z0-9]+)\.(nii|nii\.gz|json)")


@dataclass(frozen=True)
class File:
    path: Path
    entities: dict[str, str]
    suffix: str


def _names_in(folder: Path) -> list[str]:
    try:
        names = sorted(os.listdir(folder))  # noqa: PTH208 - most names never need to become paths
    except (FileNotFoundError, NotADirectoryError):
        require_fetched(folder)
        return []
    if not names:
        require_installed(folder)
    return names


def _files(folder: Path, suffix: str | None, sidecars: bool) -> list[File]:
    files = []
    names = [name for name in _names_in(folder) if suffix is None or suffix in name]  # quicker than the pattern
    for match in filter(None, map(_NAME.fullmatch, names)):
        if suffix in (None, match[2]) and (match[3] == "json") == sidecars:
            entities = dict(part.split("-", 1) for part in match[1].split("_") if part)
            files.append(File(folder / match[0], entities, match[2]))
    return files


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """Return whether an entry is a folder, or a link to nothing that is named like one."""
    if entry.is_dir():
        return True
    return entry.is_symlink() and not entry.is_file() and "." not in entry.name


def subject_labels(root: Path) -> list[str]:
    if not root.is_dir():
        require_here(root)
        raise InputError(f"the BIDS folder {root} does not exist. Check the path")
    with os.scandir(root) as entries:
        folders = [entry.name for entry in entries if entry.name.startswith("sub-") and _may_be_folder(entry)]
    labels = [name.removeprefix("sub-") for name in folders]
    return sorted(labels, key=by_number)


def images(root: Path, label: str, datatype: str, suffix: str) -> list[File]:
    subject = root / f"sub-{label}"
    names = _names_in(subject)
    sessions = [subject / name for name in names if name.startswith("ses-")]
    folders = [subject / datatype] if datatype in names else []
    folders += [session / datatype for session in sessions if datatype in _names_in(session)]
    return [file for folder in folders for file in _files(folder, suffix, False)]


Entities = tuple[tuple[str, str], ...]


def _grouped(files: list[File], ignored: tuple[str, ...]) -> dict[Entities, list[File]]:
    groups: dict[Entities, list[File]] = {}
    for file in files:
        key = tuple(pair for pair in file.entities.items() if pair[0] not in ("sub", *_WITHIN_A_SERIES, *ignored))
        groups.setdefault(key, []).append(file)
    return groups


def series(root: Path, label: str, suffix: str, with_mt: bool = False) -> dict[Entities, list[File]]:
    """Return a subject's images, grouped by their other entities: session, acquisition, run and so on.

    Converters often give each flip or inversion time an `acq` or `run` of its own; such pieces are joined.
    """
    files = [file for file in images(root, label, "anat", suffix) if with_mt or file.entities.get("mt") != "on"]
    if suffix == "MP2RAGE":
        return _with_uniform_images(_grouped(files, ()), root, label)
    varying = SUFFIXES[suffix].entity

    def is_piece(members: list[File]) -> bool:
        return len({(file.entities.get(varying), file.entities.get("mt")) for file in members}) == 1

    def is_whole(members: list[File]) -> bool:
        numbered = [file for file in members if varying in file.entities]
        places = {tuple(file.entities.get(key) for key in _WITHIN_A_SERIES) for file in numbered}
        return len(places) == len(numbered) and len(members) > 1

    groups = _grouped(files, ())
    for ignored in (("acq",), ("run",), ("acq", "run")) if varying != "echo" else ():
        pieces = [file for members in groups.values() if is_piece(members) for file in members]
        for key, members in _grouped(pieces, ignored).items():
            parts = _grouped(members, ())
            if len(parts) > 1 and is_whole(members) and parts.keys() <= groups.keys() and not _is_stack(members[0]):
                groups = {other: kept for other, kept in groups.items() if other not in parts} | {key: members}
    return groups


def _with_uniform_images(groups: dict[Entities, list[File]], root: Path, label: str) -> dict[Entities, list[File]]:
    """Add each UNI to the read-outs of its session and run, or else as a series of its own. Some name it as a T1w."""
    uniform = images(root, label, "anat", "UNIT1") or [
        file
        for file in images(root, label, "anat", "T1w")
        if re.search("(?i)mp2rage|uni", file.entities.get("acq", ""))
    ]
    for key, files in _grouped(uniform, ()).items():
        alike = [other for other in groups if all(dict(other).get(one) == dict(key).get(one) for one in ("ses", "run"))]
        groups.setdefault(key if key in groups or len(alike) != 1 else alike[0], []).extend(files)
    return groups


def _is_stack(file: File) -> bool:
    try:
        return open_image(file.path).volumes > 1
    except InputError:
        return False


def metadata(root: Path, files: list[File], top_level: list[File]) -> list[Sidecar]:
    """Return each file's sidecar, with what it inherits from the folders above."""
    folder = files[0].path.parent
    below_root = [root / parent for parent in reversed(folder.relative_to(root).parents)][1:]
    levels = [top_level, *(sidecars_in(level, files[0].suffix) for level in (*below_root, folder))]
    sidecars = [sidecar for level in levels for sidecar in sorted(level, key=lambda sidecar: len(sidecar.entities))]
    contents: dict[Path, dict[str, Any]] = {}
    merged = []
    for file in files:
        values: dict[str, Any] = {}
        for sidecar in sidecars:
            if sidecar.entities.items() <= file.entities.items():
                if sidecar.path not in contents:
                    contents[sidecar.path] = read_json(sidecar.path)
                values |= contents[sidecar.path]
        merged.append(Sidecar(file.path, values))
    return merged


def series_metadata(
    root: Path, files: list[File], suffix: str, top_level: Callable[[str], list[File]]
) -> list[Sidecar]:
    """Return the sidecars of a series' files. One with another suffix than the series' inherits from both."""
    by_path = {}
    for own_suffix in dict.fromkeys(file.suffix for file in files):
        inherited = [sidecar for name in dict.fromkeys([suffix, own_suffix]) for sidecar in top_level(name)]
        alike = [file for file in files if file.suffix == own_suffix]
        by_path |= {sidecar.image: sidecar for sidecar in metadata(root, alike, inherited)}
    return [by_path[file.path] for file in files]


def sidecars_in(folder: Path, suffix: str | None) -> list[File]:
    """Return a folder's sidecars with this suffix, or with any."""
    return _files(folder, suffix, True)


def session_of(path: Path) -> str | None:
    """Return the session that a file's name or folder gives."""
    found = re.search(r"(?:^|_)ses-([^_.]+)", path.name) or re.search(r"/ses-([^_./]+)/(\w+/)?[^/]+$", str(path))
    return found[1] if found else None


def with_mt_pulse(file: File) -> list[str]:
    """Return the names of the images beside this one that have its suffix, and an MT pulse."""
    others = _files(file.path.parent, file.suffix, False) if "mt" in file.entities else []
    return [other.path.name for other in others if other.entities.get("mt") == "on"]
