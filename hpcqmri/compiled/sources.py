"""Naming compiled code by its source. numba itself watches only a kernel's own file."""

import functools
import hashlib
import re
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (hpcqmri[\w.]*) import ([\w, ]*)", re.M)


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return a file's content, and those of our files that it imports."""
    content = path.read_bytes() if path.is_file() else b""
    candidates = []
    for module, names in _IMPORT.findall(content):
        stem = _ROOT / module.decode().replace(".", "/")
        candidates += [stem.with_suffix(".py"), *(stem / f"{name.strip()}.py" for name in names.decode().split(","))]
    return content, [candidate for candidate in candidates if candidate.is_file()]


@functools.cache
def source_digest(file: str) -> str:
    """Return a digest of a file and of all our modules that it imports, any of which a kernel may have inlined."""
    found = [Path(file)]
    for path in found:
        found += [other for other in dict.fromkeys(_read(path)[1]) if other not in found]
    return hashlib.sha256(b"".join(_read(path)[0] for path in found)).hexdigest()[:16]
