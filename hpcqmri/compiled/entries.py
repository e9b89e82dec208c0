"""Compiled kernels on disk: the user's own, and those that came with the installation."""

import contextlib
import hashlib
import pickle
import secrets
import stat
import sys
from dataclasses import dataclass
from pathlib import Path

import numba
from numba.core import serialize

from hpcqmri.compiled.aliases import Signature
from hpcqmri.core.user_cache import named_root

INSTALLED = Path(__file__).parent / "__pycache__" / "kernels"
_CHECKSUM_BYTES = 32
_used: set[Path] = set()

CacheKey = tuple[Signature, object, object]  # numba's: the signature, the kind of processor, and a hash of the bytecode


def _shared_folders() -> list[Path]:
    """Return the folders that are only read. Kernels are run, so they must come from whoever installed the package."""
    with contextlib.suppress(OSError):
        root = named_root()
        if root:
            status = root.stat()
            has_trusted_owner = status.st_uid in (0, Path(__file__).stat().st_uid)
            is_world_writable = status.st_mode & stat.S_IWOTH
            if has_trusted_owner and not is_world_writable:
                return [INSTALLED, root / "kernels"]
    return [INSTALLED]


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def install_used_kernels() -> None:
    """Copy the kernels that this process has used into the installation, for every user."""
    for path in _used:
        folder = INSTALLED / path.parent.name
        folder.mkdir(parents=True, exist_ok=True)
        _write(folder / path.name, path.read_bytes())


@dataclass(frozen=True)
class Entries:
    """The files of one kernel's cache.

    In place of numba's index, which two hosts can't add to at once and which aborts on a damaged file. An entry is
    named by its signature and the kind of processor, ends in a checksum, and is committed by renaming.
    """

    folder: Path
    kernel: str

    def _name(self, key: CacheKey) -> str:
        signature, processor, _ = key
        name = hashlib.sha256(repr((signature, processor, numba.__version__, sys.version)).encode()).hexdigest()[:24]
        return f"{self.kernel}.{name}"

    def load(self, key: CacheKey) -> object | None:
        """Return the compiled kernel from the first folder with a sound entry, starting with the user's; or None."""
        folders = [self.folder, *(shared / self.folder.name for shared in _shared_folders())]
        for folder in folders:
            path = folder / self._name(key)
            with contextlib.suppress(OSError):
                content = path.read_bytes()
                pickled = content[:-_CHECKSUM_BYTES]
                if hashlib.sha256(pickled).digest() == content[-_CHECKSUM_BYTES:]:
                    _used.add(path)
                    return pickle.loads(pickled)
        return None

    def save(self, key: CacheKey, data: object) -> None:
        """Store a compiled kernel in the user's folder."""
        content = serialize.dumps(data)
        path = self.folder / self._name(key)
        with contextlib.suppress(OSError):  # a full quota costs only the next run's time
            _write(path, content + hashlib.sha256(content).digest())
            _used.add(path)

    def flush(self) -> None:
        """Do nothing. numba calls this to empty its index, and there is none."""
