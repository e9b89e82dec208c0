"""Naming compiled code by its source. numba itself watches only a kernel's own file."""

import functools
import hashlib
import os
import re
from pathlib import Path

_ROOT = str(Path(__file__).parents[2])  # as text, since every command waits for this and pathlib is slow
_IMPORT = re.compile(rb"\nfrom (hpcqmri[\w.]*) import ([\w, ]*)")


@functools.cache
def _read(path: str) -> tuple[bytes, list[str]]:
    """Return a file's digest, and those of our files that it imports at its top."""
    content = Path(path).read_bytes() if os.path.isfile(path) else b""  # noqa: PTH113
    candidates = []
    for module, names in _IMPORT.findall(b"\n" + content):
        stem = f"{_ROOT}/{module.decode().replace('.', '/')}"
        candidates.append(f"{stem}.py")
        for name in names.decode().split(","):  # each may be a module of that package
            candidates.append(f"{stem}/{name.strip()}.py")
    return hashlib.sha256(content).digest(), list(filter(os.path.isfile, dict.fromkeys(candidates)))


@functools.cache
def source_digest(file: str) -> str:
    """Return a digest of a file and of all our modules that it imports, any of which a kernel may have inlined."""
    files = [file]
    for path in files:  # the list grows as it is walked
        _, imports = _read(path)
        files += [imported for imported in imports if imported not in files]
    digests = [_read(path)[0] for path in files]
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]
