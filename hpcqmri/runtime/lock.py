"""One run at a time for each output folder.

The kernel's lock ends with its process, so a dead run never blocks. Some cluster file systems keep such locks to
one node, or lack them; a heartbeat in the same file covers those.
"""

import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from hpcqmri.errors import InputError

HEARTBEAT, SILENCE = 10.0, 45.0  # s


def _owner(file: IO[str], mode: int) -> str | None:
    """Take the lock, or say who has it."""
    file.seek(0)
    host, _, process = file.read().strip().partition(" ")
    owner = f"process {process} on {host}"
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return owner
    except OSError:
        if host == socket.gethostname():
            with contextlib.suppress(ProcessLookupError, PermissionError, ValueError):
                os.kill(int(process), 0)  # signal 0 only asks whether it lives
                return owner
    beating = time.time() - os.fstat(file.fileno()).st_mtime < SILENCE
    return owner if host and host != socket.gethostname() and beating else None


def owner_of(path: Path) -> str | None:
    try:
        with path.open() as file:
            return _owner(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return None


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    with path.open("a+") as file:
        if owner := _owner(file, fcntl.LOCK_EX):
            time.sleep(0.2)  # `status` holds the lock for an instant
            owner = _owner(file, fcntl.LOCK_EX)
        if owner:
            raise InputError(
                f"another run ({owner}) is writing to {path.parent.parent}. Wait for it, stop it, or choose another"
                " folder"
            )
        file.truncate(0)
        print(socket.gethostname(), os.getpid(), file=file, flush=True)
        stop = threading.Event()

        def beat() -> None:
            while not stop.wait(HEARTBEAT):
                with contextlib.suppress(OSError):
                    os.utime(path)

        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            file.truncate(0)
