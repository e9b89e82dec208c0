"""Work that outlasts its job.

A worker leaves shortly before its walltime. Dask expects that, and starts what was under way elsewhere, as often as it
takes. So the worker first tells the driver what it will cut off, and the driver fails what no job can finish.
"""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

_NOTICE = 5.0  # s, for the driver to withdraw a task before dask starts it again
_MOST_OF_A_LIFE = 0.75
_MOST_LONG_TRIES = 2  # the first may also have had to compile kernels
_MOST_LIVES = 4.0  # spent on one task in all, if it never meets a young worker


class CutOff(NamedTuple):
    """A worker's notice that it is leaving with work under way."""

    number: int  # of the task's submission, or of the flow's bundle
    key: str
    is_whole_flow: bool
    seconds: float  # of work that will be lost
    lifetime: float  # s, of the worker


@dataclass(eq=False)
class UnderWay:
    """What one thread of a worker is at."""

    number: int
    key: str
    is_whole_flow: bool
    send: Callable[[CutOff], None]
    since: float = field(default_factory=time.monotonic)  # it started, or last stored some work

    def restart(self, key: str) -> None:
        """Count the time afresh, for this flow."""
        self.key = key
        self.since = time.monotonic()


@dataclass
class Life:
    """The life of this process's worker. Dask says how long it is, but not when it began."""

    began: float | None = None  # None in a worker that we didn't start
    _works: set[UnderWay] = field(default_factory=set)
    _is_timed: bool = False
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @contextlib.contextmanager
    def watching(self, work: UnderWay, lifetime: float | None) -> Iterator[None]:
        """Send a `CutOff` if the lifetime ends during the block."""
        with self._lock:
            if self.began is not None and lifetime and not self._is_timed:
                self._is_timed = True
                due = self.began + lifetime - min(_NOTICE, lifetime / 20)
                timer = threading.Timer(due - time.monotonic(), self._give_notice, [lifetime])
                timer.daemon = True
                timer.start()
        self._works.add(work)
        try:
            yield
        finally:
            self._works.discard(work)

    def _give_notice(self, lifetime: float) -> None:
        for work in self._works.copy():
            seconds = time.monotonic() - work.since
            work.send(CutOff(work.number, work.key, work.is_whole_flow, seconds, lifetime))


LIFE = Life()


@dataclass
class CutOffs:
    """The driver's count of the tries that each piece of work has lost."""

    _shares: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))  # of a worker's life

    def is_hopeless(self, cut: CutOff) -> bool:
        """Count a lost try, and return whether to give up. Work that only started late is tried again."""
        shares = self._shares[cut.key]
        shares.append(cut.seconds / cut.lifetime)
        long_tries = sum(share > _MOST_OF_A_LIFE for share in shares)
        return long_tries >= _MOST_LONG_TRIES or sum(shares) >= _MOST_LIVES
