"""Whether a file is here, absent, or somewhere else. One that is somewhere else never counts as absent.

DataLad, git-annex and Git LFS leave a link to nothing, or a short pointer, in place of a file that isn't fetched.
"""

import contextlib
import functools
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.core.errors import InputError

_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs.": "git lfs pull --include"}
_URL = re.compile(r"(?:^|/)([A-Za-z][A-Za-z0-9+.-]+):/+(.*)")  # a Path keeps only one of its two slashes
_SIZE_IN_KEY = re.compile(r"annex/objects/.*-s(\d+)-")


class Unfetched(InputError):
    """A file belongs to the dataset, but its content isn't here. No search may go on as if there were no such file."""


def require_fetched(path: Path) -> None:
    """Raise if a path is a link to nothing."""
    if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114 - these never raise
        raise Unfetched(
            f"{path} is a link to a missing file. If it is in git-annex, fetch it with"
            f" `datalad get {shlex.quote(str(path))}`"
        )


@functools.lru_cache(maxsize=8)
def _subdatasets(listing: Path, _version: int) -> frozenset[Path]:
    paths = re.findall(r"(?m)^\s*path\s*=\s*(.*\S)", listing.read_text(errors="replace"))
    return frozenset(listing.parent / path for path in paths)


def require_installed(folder: Path) -> None:
    """Raise if a folder is a link to nothing, or the empty one that stands for a subdataset."""
    require_fetched(folder)
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        if any(entries):
            return
    for parent in folder.parents:
        listing = parent / ".gitmodules"
        if os.path.isfile(listing) and folder in _subdatasets(listing, listing.stat().st_mtime_ns):  # noqa: PTH113
            raise Unfetched(
                f"{folder} is a subdataset that isn't installed; install it with"
                f" `datalad get -n {shlex.quote(str(folder))}`"
            )


def require_all_fetched(folder: Path) -> None:
    """Raise if anything in a folder is a link to nothing."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_symlink():
                require_fetched(Path(entry))
            elif entry.is_dir():
                require_all_fetched(Path(entry))


def require_content(path: Path, start: bytes) -> None:
    """Raise if a file's first bytes are those of a pointer."""
    for mark, command in _POINTERS.items():
        if start.startswith(mark):
            raise Unfetched(f"{path} only points to its content; fetch it with `{command} {shlex.quote(str(path))}`")


def require_local(path: Path | str) -> None:
    """Raise if a path was typed as a URL."""
    url = _URL.search(str(path))
    if url and not os.path.lexists(path):
        raise InputError(
            f"{url[1]}://{url[2]} is a URL, and hpcqmri reads and writes only on a file system. Download or mount it,"
            " and give that path"
        )


def require_here(path: Path) -> None:
    """Raise if a path stands for something that is elsewhere. This explains why a file couldn't be used."""
    require_local(path)
    require_fetched(path)
    if path.is_dir():
        require_all_fetched(path)
    start = b""
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(64)
    require_content(path, start)


def is_present(path: Path) -> bool:
    """Return whether an optional file exists. One that isn't fetched is an error."""
    if os.path.exists(path):  # noqa: PTH110
        return True
    require_fetched(path)
    return False


def annexed_size(path: Path) -> int | None:
    """Return the size that a link into git-annex gives for its content, whether or not that is here."""
    if not path.is_symlink():
        return None
    key = _SIZE_IN_KEY.search(str(path.readlink()))
    if not key:
        return None
    return int(key[1])


@contextlib.contextmanager
def passing_over_faults() -> Iterator[None]:
    """Let a search pass over a file that is of no use, but not over one that isn't fetched."""
    try:
        yield
    except Unfetched:
        raise
    except InputError:
        pass
