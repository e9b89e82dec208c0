"""A task as a worker of a dask cluster runs it."""

import contextlib
import pickle
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from distributed import get_worker
from threadpoolctl import ThreadpoolController

from hpcqmri.runtime.tasks import Outcome, attempt, version_mismatch


class _Gate:
    """Lets tasks run side by side with one BLAS thread each, or one task alone. BLAS is restored when none runs."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running = 0
        self._reserved = False
        self._limits = contextlib.ExitStack()
        self._controller: Any = None
        self._modules = 0

    def _limit_blas(self) -> None:
        imported = len(sys.modules) != self._modules
        if imported:  # the search for libraries is slow, and only an import can have loaded another
            self._modules = len(sys.modules)
            self._controller = ThreadpoolController()
        if imported or not self._running:
            self._limits.enter_context(self._controller.limit(limits=1))

    @contextlib.contextmanager
    def entered(self, alone: bool) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._reserved)
            if alone:
                self._reserved = True
                self._changed.wait_for(lambda: not self._running)
            self._limit_blas()
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                if alone:
                    self._reserved = False
                if not self._running:
                    self._limits.close()
                self._changed.notify_all()


_gate = _Gate()


class RemoteTask(NamedTuple):
    """The task stays pickled until it runs, so the scheduler loads neither kernels nor a user's model."""

    key: str
    pickled: bytes
    version: str  # the driver's
    topic: str  # of the dask events that carry outcomes to the driver
    submission: int
    trial_mark: str | None  # if it must run alone: the file that it makes when it starts

    def _attempt(self, failures: list[Outcome]) -> Outcome:
        if mismatch := version_mismatch(self.version):
            return mismatch
        task = pickle.loads(self.pickled)
        with _gate.entered(alone=bool(self.trial_mark)):
            if self.trial_mark:
                Path(self.trial_mark).touch()
            return attempt(task, *failures)

    def run(self, *needed: Outcome | None) -> Outcome | None:
        """Return only a failure, which is all that dependent tasks need to know."""
        outcome = self._attempt([failure for failure in needed if failure])
        # An event costs the scheduler less than a result that the driver must fetch, and can't die with the worker.
        get_worker().log_event(self.topic, [self.submission, self.key, pickle.dumps(outcome)])
        return Outcome(error=outcome.error, kind=outcome.kind) if outcome.error else None
