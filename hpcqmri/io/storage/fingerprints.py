"""Telling whether a file, or a folder of files, has changed."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from isal import isal_zlib

from hpcqmri.core.schema import Record


def _members(path: Path | str) -> list[str]:
    """List a folder's files, in the order of their paths' parts. A cohort has very many, for which pathlib is slow."""
    try:
        with os.scandir(path) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except NotADirectoryError:
        return [os.fspath(path)]
    members = []
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            members += _members(entry.path)
        elif entry.is_file():
            members.append(entry.path)
    return members


def checksum_of(path: Path) -> int:
    """Return the CRC-32 of a file, or of a folder's files in order."""
    checksum = 0
    for member in _members(path):
        with open(member, "rb", buffering=0) as file:  # noqa: PTH123
            while block := file.read(1 << 20):
                checksum = isal_zlib.crc32(block, checksum)
    return checksum


class _Status(NamedTuple):
    size: int
    modified: int  # ns
    changed: int  # ns; unlike the other, no program can set it
    inode: int

    @classmethod
    def of(cls, path: Path) -> Self:
        stats = list(map(os.stat, _members(path)))
        return cls(
            sum(stat.st_size for stat in stats),
            max((stat.st_mtime_ns for stat in stats), default=0),
            max((stat.st_ctime_ns for stat in stats), default=0),
            path.stat().st_ino,
        )


def size_of(path: Path) -> int:
    """Return the bytes in a file, or in a folder's files."""
    return _Status.of(path).size


def version_of(path: Path) -> str:
    """Return a text that changes whenever a file is changed or replaced, even by one of its size and time."""
    return f"{path} {_Status.of(path)}"


class OwnFile(NamedTuple):
    """An output as it was written."""

    size: int
    modified: int
    checksum: int

    @classmethod
    def of(cls, path: Path) -> Self:
        """Take the fingerprint of a file or folder, which reads all of it."""
        status = _Status.of(path)
        return cls(status.size, status.modified, checksum_of(path))

    def copied_to(self, path: Path) -> Self:
        """Return the fingerprint of a copy, without reading that."""
        return self._replace(modified=_Status.of(path).modified)

    def is_intact(self, path: Path) -> bool:
        """Return whether the file is unchanged. The content is read only if the time differs, as after a copy."""
        try:
            status = _Status.of(path)
            if status.size != self.size:
                return False
            return status.modified == self.modified or checksum_of(path) == self.checksum
        except OSError:
            return False


class InputFile(Record):
    """A user's file as it was read. Archives and copies give different files equal sizes and times."""

    size: int
    modified: int
    checksum: int
    name: str = ""
    changed: int = 0
    inode: int = 0
    path: str = ""  # where it was last seen

    @classmethod
    def of(cls, path: Path) -> Self:
        """Take the fingerprint of a file or folder, which reads all of it."""
        return cls(name=path.name, path=str(path), **_Status.of(path)._asdict(), checksum=checksum_of(path))

    def found_at(self, path: Path) -> Self | None:
        """Return the file as it is now, if it has the same content. That is read unless all else is the same too."""
        try:
            now = self.replace(name=path.name, path=str(path), **_Status.of(path)._asdict())
            is_same = now == self or (now.size == self.size and checksum_of(path) == self.checksum)
        except OSError:
            return None
        if not is_same:
            return None
        return now
