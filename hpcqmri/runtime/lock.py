"""Claims on names, which keep processes on any hosts of a shared file system out of each other's way.

A claim is a file of its own. Whoever wants one publishes it, lists the others, and withdraws if any overlaps: that
needs no lock that works across hosts, which some cluster file systems lack. On its own host the kernel's lock shows
whether a claim's process lives. From elsewhere its heartbeat is watched for a change, as clocks may disagree.
"""

import contextlib
import errno
import fcntl
import json
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

HEARTBEAT = 2.0  # s between changes of a claim's file
SILENCE = 45.0  # s without one, after which a claim from another host counts as dead
EVERYTHING: tuple[str, ...] = ()  # a claim on no names is one on all
_REMOVED = (errno.ENOENT, errno.ESTALE)  # NFS gives the second, if another host removed the file
_SIGHTINGS = 3  # a rival that is seen this often holds its claim; one that only contends has withdrawn by then
_FORGOTTEN = 86_400.0  # s without a heartbeat, which no difference of clocks explains


@dataclass(frozen=True)
class Claim:
    """What a claim's file said when it was read."""

    path: Path
    host: str
    process: int
    names: frozenset[str]
    beat: str  # a count that its process keeps changing
    alive: bool | None  # None if only its heartbeat can tell

    @property
    def owner(self) -> str:
        return f"process {self.process} on {self.host}"

    def overlaps(self, names: Collection[str]) -> bool:
        """Return whether it holds any of these names. No names, on either side, stand for all."""
        return not self.names or not names or not self.names.isdisjoint(names)


class Busy(Exception):
    """A living process keeps a name that was asked for. The message names the process."""

    def __init__(self, rival: Claim) -> None:
        super().__init__(rival.owner)
        self.rival = rival


# This process's claims aren't opened again: on NFS, closing any descriptor of a file ends the lock on it.
_own: dict[Path, Claim] = {}


def _is_alive(file: IO[str], host: str, process: int) -> bool | None:
    """Return whether a claim's process lives, or None if only its heartbeat can tell."""
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:  # the file system has no locks
        if host == socket.gethostname():
            return _process_exists(process)
        return None
    if host == socket.gethostname() or time.time() - os.fstat(file.fileno()).st_mtime > _FORGOTTEN:
        return False
    return None


def _process_exists(process: int) -> bool:
    try:
        os.kill(process, 0)  # signal 0 only asks
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


def _read_claim(path: Path) -> Claim | None:
    held = _own.get(path)
    if held:
        return held
    try:
        with path.open() as file:
            host, process, names = json.loads(file.readline())
            return Claim(path, host, process, frozenset(names), file.read(), _is_alive(file, host, process))
    except ValueError:
        return None
    except OSError as error:
        if error.errno in _REMOVED:
            return None
        raise


def claims(folder: Path) -> list[Claim]:
    """Return the claims in a folder, those of dead processes too."""
    paths = sorted(folder.glob("*.claim"))
    return [claim for claim in map(_read_claim, paths) if claim]


def living_claims(folder: Path) -> list[Claim]:
    """Return the claims of living processes. It waits for a few heartbeats if it must."""
    first_beats = {claim.path: claim.beat for claim in claims(folder)}
    deadline = time.monotonic() + 4 * HEARTBEAT
    while True:
        current = claims(folder)
        silent = [claim for claim in current if claim.alive is None and claim.beat == first_beats.get(claim.path)]
        if not silent or time.monotonic() > deadline:
            return [claim for claim in current if claim.alive is not False and claim not in silent]
        time.sleep(0.2)


@contextlib.contextmanager
def _published(path: Path, names: Collection[str], if_absent: bool = False) -> Iterator[Path]:
    """Keep a claim's file alive. With `if_absent`, raise `FileExistsError` where another has that name."""
    draft = path.with_name(f"{secrets.token_hex(8)}.draft")
    stop = threading.Event()
    with draft.open("wb", buffering=0) as file:

        def beat(start: int) -> None:
            count = 0
            while not stop.wait(HEARTBEAT):
                count += 1
                with contextlib.suppress(OSError):
                    os.pwrite(file.fileno(), b"%12d" % count, start)
                    os.fsync(file.fileno())

        heart = threading.Thread(target=lambda: beat(file.tell()), daemon=True)
        try:
            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
            file.write(json.dumps([socket.gethostname(), os.getpid(), sorted(names)]).encode() + b"\n")
            if if_absent:
                _link_unless_taken(draft, path)
            _own[path] = Claim(path, socket.gethostname(), os.getpid(), frozenset(names), "", True)
            try:
                draft.replace(path)  # only now, or it could be seen unlocked and taken for dead
                heart.start()
                yield path
            finally:
                path.unlink(missing_ok=True)
                _own.pop(path, None)
        finally:
            stop.set()
            if heart.is_alive():
                heart.join()
            draft.unlink(missing_ok=True)


def _link_unless_taken(draft: Path, path: Path) -> None:
    """Making a hard link is atomic on NFS too. On a file system that has none, two may take the name at once."""
    try:
        path.hardlink_to(draft)
    except FileExistsError:
        raise
    except OSError:
        return


@dataclass
class _Rival:
    """What has been seen of another's claim, from look to look."""

    beat: str
    since: float  # it has had this beat
    sightings: int = 0
    has_beaten: bool = False


@contextlib.contextmanager
def claim(folder: Path, names: Collection[str], patience: float, token: str | None = None) -> Iterator[Path]:
    """Yield the claim's file. Raise `Busy` if a living rival keeps any of the names for `patience` seconds."""
    folder.mkdir(parents=True, exist_ok=True)
    watched: dict[Path, _Rival] = {}
    started = time.monotonic()
    pause = 0.02
    while True:
        with _published(folder / f"{token or secrets.token_hex(8)}.claim", names) as path:
            rivals = [rival for rival in claims(folder) if rival.path != path and rival.overlaps(names)]
            rivals = [rival for rival in rivals if not _cleared_away(rival, watched)]
            if not rivals:
                yield path
                return
        for rival in rivals:
            seen = watched[rival.path]
            holds_its_claim = (rival.alive or seen.has_beaten) and seen.sightings >= _SIGHTINGS
            if holds_its_claim and time.monotonic() - started >= patience:
                raise Busy(rival)
        time.sleep(random.uniform(pause / 2, pause))
        pause = min(1.5 * pause, 1.0)


def _cleared_away(rival: Claim, watched: dict[Path, _Rival]) -> bool:
    """Note a sighting of a claim, remove it if its process is dead, and return whether it was."""
    now = time.monotonic()
    seen = watched.setdefault(rival.path, _Rival(rival.beat, now))
    seen.sightings += 1
    if rival.beat != seen.beat:
        seen.beat = rival.beat
        seen.since = now
        seen.has_beaten = True
    dead = rival.alive is False or (rival.alive is None and now - seen.since > SILENCE)
    if dead:
        rival.path.unlink(missing_ok=True)
    return dead


@dataclass
class Turns:
    """Names that the first to ask for takes, for work that is only wasted if two do it.

    No folder is listed and nobody waits, so a thousand may ask at once.
    """

    folder: Path
    _watched: dict[Path, _Rival] = field(default_factory=dict)

    @contextlib.contextmanager
    def taken(self, name: str) -> Iterator[bool]:
        """Yield whether this caller has the name during the block."""
        path = self.folder / f"{name}.claim"
        with contextlib.ExitStack() as stack:
            has_it = False
            if self._is_free(path):
                self.folder.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(FileExistsError):
                    stack.enter_context(_published(path, [name], if_absent=True))
                    has_it = True
            yield has_it

    def _is_free(self, path: Path) -> bool:
        if path in _own:
            return False
        holder = _read_claim(path)
        if holder is None:
            holder = Claim(path, "", 0, frozenset(), "", None)  # a damaged file has no heartbeat
        elif holder.alive:
            holder = replace(holder, alive=None)  # a suspended process is alive, and would keep the others waiting
        return not os.path.lexists(path) or _cleared_away(holder, self._watched)
