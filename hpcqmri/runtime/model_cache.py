"""Results that are slow to make and small, kept in the user's cache for runs in any folder.

Their names hold the recipe and the source's digest, so an entry is never stale. Any fault only costs the time to make
one again.
"""

import contextlib
import os
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.user_cache import own_folder
from hpcqmri.io.storage.files import Damaged, read_arrays, write_arrays

MOST_BYTES = 100_000_000  # a few hundred models; the least recently used go first
SWITCH = "HPCQMRI_MODEL_CACHE"  # "off" for a benchmark that must pay for its training


def _path(name: str) -> Path | None:
    if os.environ.get(SWITCH) == "off":
        return None
    folder = own_folder("models")
    if folder is None:
        return None
    return folder / f"{name}.npz"


def recall(name: str) -> Arrays | None:
    """Return the arrays that are stored under a name, or None if there are none that can be read."""
    with contextlib.suppress(OSError, Damaged):
        path = _path(name)
        if path and path.exists():
            arrays = read_arrays(path)
            if str(arrays.pop("cache_name", "")) == name:
                path.touch()
                return arrays
    return None


def remember(name: str, arrays: Arrays) -> None:
    """Store arrays under a name, if the cache can be written."""
    with contextlib.suppress(OSError):
        path = _path(name)
        if path:
            write_arrays(path, arrays | {"cache_name": np.array(name)})
            _remove_least_recent(path.parent)


def _remove_least_recent(folder: Path) -> None:
    stats = {path: path.stat() for path in folder.iterdir()}
    total = 0
    for path in sorted(stats, key=lambda path: -stats[path].st_mtime):
        total += stats[path].st_size
        if total > MOST_BYTES:
            path.unlink()
