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
        candidates += [f"{stem}.py", *(f"{stem}/{name.strip()}.py" for name in names.decode().split(","))]
    return hashlib.sha256(content).digest(), list(filter(os.path.isfile, dict.fromkeys(candidates)))


@functools.cache
def source_digest(file: str) -> str:
    """Return a digest of a file and of all our modules that it imports, any of which a kernel may have inlined."""
    found = [file]
    for path in found:
        found += [other for other in _read(path)[1] if other not in found]
    return hashlib.sha256(b"".join(_read(path)[0] for path in found)).hexdigest()[:16]
