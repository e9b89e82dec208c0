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
    folder = None if os.environ.get(SWITCH) == "off" else own_folder("models")
    return folder and folder / f"{name}.npz"


def recall(name: str) -> Arrays | None:
    with contextlib.suppress(OSError, Damaged):
        if (path := _path(name)) and path.exists():
            arrays = read_arrays(path)
            if str(arrays.pop("cache_name", "")) == name:
                path.touch()
                return arrays
    return None


def remember(name: str, arrays: Arrays) -> None:
    with contextlib.suppress(OSError):
        if not (path := _path(name)):
            return
        write_arrays(path, arrays | {"cache_name": np.array(name)})
        total = 0
        for state, entry in sorted(
            ((entry.stat(), entry) for entry in path.parent.iterdir()), key=lambda pair: -pair[0].st_mtime
        ):
            if (total := total + state.st_size) > MOST_BYTES:
                entry.unlink()
