"""What hpcqmri has written of some subjects in one folder, and deleting it. No link is followed."""

import contextlib
import os
import re
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import store_name
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.runtime.session import LOG, STATE

_SUBJECT = re.compile(r"sub-[A-Za-z0-9+]+")


def _subject_in(name: str) -> str | None:
    """Return the subject whose prefix starts a file's name, or that of its partial copy."""
    match = _SUBJECT.match(name.removeprefix("."))
    return match[0] if match else None


def is_behind_link(path: Path, root: Path) -> bool:
    """Return whether any folder between the root and a path is a symbolic link."""
    between = path.relative_to(root).parents[:-1]
    return any((root / folder).is_symlink() for folder in between)


def named_for(folder: Path, subjects: Collection[str]) -> Iterator[Path]:
    """Yield what is named for these subjects, at any depth of a folder that only hpcqmri writes to."""
    if folder.is_symlink():
        return
    for parent, folders, files in os.walk(folder):
        for name in [*folders, *files]:
            if _subject_in(name) in subjects:
                yield Path(parent, name)
        folders[:] = [name for name in folders if not _subject_in(name)]


def files_in(folder: Path) -> Iterator[Path]:
    """Yield the files and links in a folder, at any depth. If the folder is a link, that is all."""
    if folder.is_symlink() or folder.is_file():
        yield folder
    elif folder.is_dir():
        for path in sorted(folder.iterdir()):
            yield from files_in(path)


def _series_files(dataset: Dataset, prefix: str) -> Iterator[Path]:
    record = dataset.record(prefix)
    recorded = record.files if record else []
    for name in [*recorded, store_name(prefix), dataset.page_path(prefix).name]:
        path = dataset.root / name
        is_its_name = dataset.holds(name) and _subject_in(path.name) == participant_of(prefix)
        is_users_folder = path.suffix != ".zarr" and path.is_dir()
        if is_its_name and os.path.lexists(path) and not is_users_folder:
            yield path


def traces_of(dataset: Dataset, subjects: Collection[str]) -> list[Path]:
    """Return the subjects' files and stores, also those behind links. Records come last, to survive a kill."""
    run = dataset.run()
    series = set(dataset.started())
    if run:
        series.update(run.subjects)
    paths: list[Path] = []
    for prefix in sorted(series):
        if participant_of(prefix) in subjects:
            paths += _series_files(dataset, prefix)
    for subject in subjects:
        nearby = [*files_in(dataset.root / subject), *dataset.root.glob(f".{subject}*.partial")]
        partials = [path for path in nearby if path.match(".*.partial")]
        paths += [path for path in partials if _subject_in(path.name) == subject]
    paths += sorted(named_for(dataset.root / STATE, subjects), key=lambda path: path.parent.name == "records")
    return list(dict.fromkeys(paths))


def delete(path: Path) -> None:
    """Delete a file, a link or a folder of ours."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def delete_emptied_folders(root: Path, subject: str, deleted: Collection[Path]) -> None:
    """Remove a subject's folders that held the `deleted` paths, unless something is left in them."""
    folders: set[Path] = set()
    for path in deleted:
        folders.update(folder for folder in path.parents if folder.is_relative_to(root / subject))
    for folder in sorted(folders, reverse=True):
        with contextlib.suppress(OSError):  # it holds a user's files
            folder.rmdir()


def delete_log_lines(root: Path, subjects: Collection[str]) -> None:
    """Take the lines that name these subjects out of the log. It is changed in place, as runs may have it open."""
    path = root / LOG
    if path.is_symlink() or not path.is_file():
        return
    unwanted = set(subjects)
    with path.open("r+", encoding="utf-8", errors="surrogateescape") as file:
        kept = [line for line in file if unwanted.isdisjoint(_SUBJECT.findall(line))]
        file.seek(0)
        file.writelines(kept)
        file.truncate()
