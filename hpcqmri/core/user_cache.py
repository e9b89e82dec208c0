"""The user's own cache folder, for compiled kernels and templates, and for trained models."""

import contextlib
import os
import tempfile
from pathlib import Path


def named_root() -> Path | None:
    """Return the cache that the environment names."""
    name = os.environ.get("HPCQMRI_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    if not name:
        return None
    return Path(name)


def own_folder(name: str) -> Path | None:
    """Return a folder of the cache.

    None if no place is the user's own and writable: what it holds is run, or trusted.
    """
    node_local = Path(tempfile.gettempdir()) / f"hpcqmri-kernels-{os.getuid()}"
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hpcqmri"
    for root in (named_root() or usual, node_local):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                (root / name).mkdir(parents=True, exist_ok=True)
                return root / name
    return None
