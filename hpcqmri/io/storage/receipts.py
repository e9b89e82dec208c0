"""Intermediate files that can be trusted: records that end in a checksum, and receipts that vouch for other files."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from isal import isal_zlib

from hpcqmri.io.storage.files import Damaged, await_file, committed, plain
from hpcqmri.io.storage.fingerprints import checksum_of

_LAST_KEY = b', "checksum": '


def _sealed(body: bytes) -> bytes:
    return b"%s%s%d}\n" % (body, _LAST_KEY, isal_zlib.crc32(body))


def write_sealed(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON object whose last key is the checksum of all before it."""
    body = json.dumps(content, default=plain).encode().removesuffix(b"}")
    with committed(path) as partial:
        partial.write_bytes(_sealed(body))


def read_sealed(path: Path) -> dict[str, Any] | None:
    """Read what `write_sealed` wrote, or return None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    body = stored.rpartition(_LAST_KEY)[0]
    if not body or stored != _sealed(body):
        return None
    return json.loads(body + b"}")


class Receipt(NamedTuple):
    """Says that some work is done. It is written after the work's files, and holds their checksums."""

    path: Path
    key: str = ""  # names all that the work depends on, unless the path does
    root: Path | None = None  # that holds the files; by default the receipt's folder

    @property
    def _root(self) -> Path:
        return self.root or self.path.parent

    def write(self, files: Iterable[Path], value: Any = None) -> None:
        """Vouch for these files or folders, and keep the work's `value`, which JSON must be able to hold."""
        checksums = {str(file.relative_to(self._root)): checksum_of(file) for file in files}
        write_sealed(self.path, {"key": self.key, "files": checksums, "value": value})

    def is_honoured(self) -> bool:
        """Return whether the work was done under this key, and its files are as it left them. It reads them all."""
        content = read_sealed(self.path)
        if content is None or content["key"] != self.key:
            return False
        try:
            return all(checksum_of(self._root / name) == checksum for name, checksum in content["files"].items())
        except FileNotFoundError:
            return False

    def value(self) -> Any:
        """Return the work's value, without reading its files."""
        content = read_sealed(await_file(self.path))
        if content is None:
            raise Damaged(f"{self.path} is missing or damaged")
        return content["value"]
