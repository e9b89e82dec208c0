"""Finding a BIDS dataset's scans and their sidecars.

It lists one subject's folders at a time. For 1,000 subjects of 32 echoes pybids takes a minute. bids2table takes
seconds, but would bring in pyarrow to replace only the listing.
"""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import by_number
from hpcqmri.io.presence import require_fetched, require_here, require_installed
from hpcqmri.io.text import read_json

_ENTITY = re.compile(r"([a-zA-Z]+)-([^_]+)_")
_NAME = re.compile(r"((?:[a-zA-Z]+-[^_]+_)*)([A-Za-z0-9]+)\.(nii|nii\.gz|json)")


@dataclass(frozen=True)
class File:
    """An image or a sidecar, with what its name says."""

    path: Path
    entities: dict[str, str]
    suffix: str

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    @property
    def space(self) -> str | None:
        return self.entities.get("space")

    @property
    def is_magnitude(self) -> bool:
        """Whether its name has part-mag, or no `part`."""
        return self.entities.get("part", "mag") == "mag"


Entities = tuple[tuple[str, str], ...]  # in the order of a name, such as (("ses", "1"), ("run", "2"))
TopLevel = Callable[[str], list[File]]  # gives the sidecars with a suffix that lie at the top of the dataset


def _names_in(folder: Path) -> list[str]:
    try:
        names = sorted(os.listdir(folder))  # noqa: PTH208 - most names never need to become paths
    except (FileNotFoundError, NotADirectoryError):
        require_fetched(folder)
        return []
    if not names:
        require_installed(folder)
    return names


def _entities(text: str) -> dict[str, str]:
    return dict(_ENTITY.findall(text))


def entities_of(path: Path) -> dict[str, str]:
    """Return the entities in a file's name."""
    return _entities(path.name)


def _files(folder: Path, suffix: str | None, sidecars: bool) -> list[File]:
    """Return a folder's sidecars, or else its images, with this suffix or with any."""
    files = []
    names = [name for name in _names_in(folder) if suffix is None or suffix in name]  # quicker than the pattern
    for match in filter(None, map(_NAME.fullmatch, names)):
        entities, file_suffix, extension = match.groups()
        is_sidecar = extension == "json"
        if suffix in (None, file_suffix) and is_sidecar == sidecars:
            files.append(File(folder / match[0], _entities(entities), file_suffix))
    return files


def _may_be_folder(entry: os.DirEntry[str]) -> bool:
    """Return whether an entry is a folder, or a link to nothing that is named like one."""
    if entry.is_dir():
        return True
    return entry.is_symlink() and not entry.is_file() and "." not in entry.name


def subject_labels(root: Path) -> list[str]:
    """Return the "01" of each folder sub-01 in a dataset, in the order of their numbers."""
    if not root.is_dir():
        require_here(root)
        raise InputError(f"the BIDS folder {root} does not exist. Check the path")
    with os.scandir(root) as entries:
        folders = [entry.name for entry in entries if entry.name.startswith("sub-") and _may_be_folder(entry)]
    labels = [name.removeprefix("sub-") for name in folders]
    return sorted(labels, key=by_number)


def datatype_folders(root: Path, label: str, datatype: str) -> list[Path]:
    """Return a subject's folders of one datatype, such as "anat": its own, and those of its sessions."""
    subject = root / f"sub-{label}"
    names = _names_in(subject)
    sessions = [subject / name for name in names if name.startswith("ses-")]
    folders = []
    if datatype in names:
        folders.append(subject / datatype)
    folders += [session / datatype for session in sessions if datatype in _names_in(session)]
    return folders


def session_labels(root: Path, label: str) -> list[str]:
    """Return the sessions that a subject has folders for."""
    names = [name for name in _names_in(root / f"sub-{label}") if name.startswith("ses-") and "." not in name]
    return sorted((name.removeprefix("ses-") for name in names), key=by_number)


def images(root: Path, label: str, datatype: str, suffix: str | None) -> list[File]:
    """Return a subject's images of one datatype in all its sessions, with this suffix or with any."""
    files = []
    for folder in datatype_folders(root, label, datatype):
        files += _files(folder, suffix, sidecars=False)
    return files


def images_in_any_case(root: Path, label: str, suffixes: Sequence[str]) -> list[File]:
    """Return the images in anat/ with these suffixes. Of two that differ only in its case, BIDS's spelling is taken."""
    endings: tuple[str, ...] = ()
    for suffix in suffixes:
        endings += (f"_{suffix.lower()}.nii", f"_{suffix.lower()}.nii.gz")
    files: dict[tuple[Path, str], File] = {}
    for folder in datatype_folders(root, label, "anat"):
        names = [name for name in _names_in(folder) if name.lower().endswith(endings)]
        for match in filter(None, map(_NAME.fullmatch, names)):
            entities, suffix, extension = match.groups()
            key = folder, f"{entities}{suffix.lower()}.{extension}"
            if key not in files or suffix in suffixes:
                files[key] = File(folder / match[0], _entities(entities), suffix)
    return list(files.values())


def metadata(root: Path, files: list[File], top_level: list[File]) -> list[Sidecar]:
    """Return each file's sidecar, with what it inherits from the folders above."""
    folder = files[0].path.parent
    below_root = [root / parent for parent in reversed(folder.relative_to(root).parents)][1:]
    levels = [top_level, *(sidecars_in(level, files[0].suffix) for level in (*below_root, folder))]
    sidecars = []  # the most general first, as later ones win
    for level in levels:
        sidecars += sorted(level, key=lambda sidecar: len(sidecar.entities))
    contents: dict[Path, dict[str, object]] = {}
    merged = []
    for file in files:
        values: dict[str, object] = {}
        for sidecar in sidecars:
            if sidecar.entities.items() <= file.entities.items():
                if sidecar.path not in contents:
                    contents[sidecar.path] = read_json(sidecar.path)
                values |= contents[sidecar.path]
        merged.append(Sidecar(file.path, values))
    return merged


def series_metadata(root: Path, files: list[File], suffix: str, top_level: TopLevel) -> list[Sidecar]:
    """Return the sidecars of a series' files. One with another suffix than the series' inherits from both."""
    by_path: dict[Path, Sidecar] = {}
    for file_suffix in dict.fromkeys(file.suffix for file in files):
        inherited = top_level(suffix)
        if file_suffix != suffix:
            inherited = inherited + top_level(file_suffix)
        alike = [file for file in files if file.suffix == file_suffix]
        by_path |= {sidecar.image: sidecar for sidecar in metadata(root, alike, inherited)}
    return [by_path[file.path] for file in files]


def sidecars_in(folder: Path, suffix: str | None) -> list[File]:
    """Return a folder's sidecars with this suffix, or with any."""
    return _files(folder, suffix, sidecars=True)


def session_of(path: Path) -> str | None:
    """Return the session that a file's name or folder gives."""
    match = re.search(r"(?:^|_)ses-([^_.]+)", path.name) or re.search(r"/ses-([^_./]+)/(\w+/)?[^/]+$", str(path))
    if not match:
        return None
    return match[1]


def with_mt_pulse(file: File) -> list[str]:
    """Return the names of the images beside this one that have its suffix, and an MT pulse."""
    if "mt" not in file.entities:
        return []
    neighbours = _files(file.path.parent, file.suffix, sidecars=False)
    return [neighbour.path.name for neighbour in neighbours if neighbour.entities.get("mt") == "on"]
