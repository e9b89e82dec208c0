"""A node's own scratch folder, where whole flows are worked on."""

import contextlib
import fcntl
import functools
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core import cgroup
from hpcqmri.core.arrays import digest

_IN_MEMORY = ("tmpfs", "ramfs")


class Unusable(Exception):
    """The scratch folder can't serve. The message says why."""


@dataclass(frozen=True)
class Scratch:
    """A job's scratch folder, as the driver describes it."""

    folder: str | None  # it may hold variables; None stands for $TMPDIR, or else /tmp
    cores: int  # that share it
    spare_memory: int | None  # bytes that the job's processes leave, if the job has a limit

    def _root(self) -> Path:
        """Expand the folder on this node. Unlike `tempfile`, it never falls back on a folder that wasn't meant."""
        if self.folder is None:
            return Path(os.environ.get("TMPDIR") or "/tmp").absolute()
        expanded = os.path.expandvars(self.folder)
        if "$" in expanded or not Path(expanded).is_absolute():
            raise Unusable(f"scratch = {self.folder!r} names a variable that holds no folder in the job")
        return Path(expanded)

    @contextlib.contextmanager
    def own_folder(self) -> Iterator[Path]:
        """Yield an empty folder, which goes after the block. Those that killed jobs left on this node go first."""
        root = self._root()
        prefix = f"hpcqmri-{digest(socket.gethostname(), os.getuid())[:8]}-"
        with contextlib.ExitStack() as stack:
            try:
                root.mkdir(parents=True, exist_ok=True)
                _remove_abandoned(root, prefix)
                folder = stack.enter_context(_locked_folder(root, prefix))
            except OSError as error:
                raise Unusable(f"the scratch folder {root} can't be written ({error.strerror})") from None
            yield folder

    def require_room(self, folder: Path, size: int) -> None:
        """Raise `Unusable` unless every core can keep `size` bytes beside its own folder."""
        root = folder.parent
        try:
            free = shutil.disk_usage(folder).free
        except OSError as error:
            raise Unusable(f"the scratch folder {root} can't be used ({error.strerror})") from None
        needed = size * min(self.cores, os.cpu_count() or 1)  # a user's own cluster counts those of all its nodes
        if needed > free:
            raise Unusable(f"the scratch folder {root} has too little room")
        if _is_in_memory(root) and needed > self._spare_memory():
            raise Unusable(f"the scratch folder {root} is held in memory, of which too little is to spare")

    def _spare_memory(self) -> int:
        import psutil

        spare = self.spare_memory
        if spare is None:
            spare = psutil.virtual_memory().available // 2
        left = cgroup.memory_left()
        if left is None:
            return spare
        return min(spare, left // 2)


@contextlib.contextmanager
def _locked_folder(root: Path, prefix: str) -> Iterator[Path]:
    """Yield a new folder, whose lock shows that its process lives. It takes its name only once it has the lock."""
    folder = Path(tempfile.mkdtemp(prefix=f".{prefix}", dir=root))
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        folder = folder.rename(root / folder.name.removeprefix("."))
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


def _remove_abandoned(root: Path, prefix: str) -> None:
    for folder in root.glob(f"{prefix}*"):
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(folder)
            finally:
                os.close(descriptor)


@functools.cache
def _is_in_memory(root: Path) -> bool:
    import psutil

    real = root.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if real.is_relative_to(mount.mountpoint)]
    mounts.sort(key=lambda mount: len(mount.mountpoint))  # of two on one folder, the later hides the earlier
    return bool(mounts) and mounts[-1].fstype in _IN_MEMORY
