"""A task or a bundle as a worker of a dask cluster runs it.

Each stays pickled until it runs, so the scheduler loads neither kernels nor a user's model.
"""

import contextlib
import pickle
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cloudpickle
from distributed import get_worker

from hpcqmri.runtime.backends.lifetime import LIFE, CutOff, UnderWay
from hpcqmri.runtime.deaths import Trial
from hpcqmri.runtime.graphs import TaskOutcome
from hpcqmri.runtime.news import Bulletin, BundleNews
from hpcqmri.runtime.runner import Runner
from hpcqmri.runtime.tasks import Outcome, version_mismatch

_runners: dict[tuple[int, int], Runner] = {}
_lock = threading.Lock()


class Driver(NamedTuple):
    """What a worker must know of the driver whose work it runs."""

    version: str
    topic: str  # of the dask events that carry news to it
    cores: int  # of each job
    processes: int

    @property
    def runner(self) -> Runner:
        """The worker's own, which all its threads share."""
        size = (self.cores, self.processes)
        with _lock:
            if size not in _runners:
                _runners[size] = Runner(self.cores, self.processes)
            return _runners[size]

    def send(self, news: TaskOutcome | BundleNews) -> None:
        """Send news to the driver as a dask event.

        That costs the scheduler less than a result that the driver must fetch, and can't die with the worker.
        """
        get_worker().log_event(self.topic, cloudpickle.dumps(news))

    @contextlib.contextmanager
    def awaiting(self, number: int, key: str, is_whole_flow: bool) -> Iterator[UnderWay]:
        """Tell the driver if the worker's lifetime cuts the block's work off."""
        worker = get_worker()  # now, as only a task's own thread can ask

        def send(notice: CutOff) -> None:
            worker.log_event(self.topic, cloudpickle.dumps(notice))

        work = UnderWay(number, key, is_whole_flow, send)
        with LIFE.watching(work, worker.lifetime):
            yield work


def close_runners() -> None:
    """End this worker's children, and remove its scratch folders."""
    with _lock:
        while _runners:
            _, runner = _runners.popitem()
            runner.close()


class RemoteTask(NamedTuple):
    """A task as it travels to a worker. It stays pickled until the worker's version has been checked."""

    key: str
    pickled: bytes
    driver: Driver
    submission: int
    trial_mark: str | None  # if it must run alone: the file that it makes when it starts

    def _attempt(self, failures: list[Outcome]) -> Outcome:
        mismatch = version_mismatch(self.driver.version)
        if mismatch:
            return mismatch
        trial = None
        if self.trial_mark:
            trial = Trial(Path(self.trial_mark))
        return self.driver.runner.attempt(pickle.loads(self.pickled), *failures, trial=trial)

    def run(self, *needed: Outcome | None) -> Outcome | None:
        """Run the task, and send the driver its outcome. Return only a failure: dependent tasks need no more."""
        with self.driver.awaiting(self.submission, self.key, is_whole_flow=False):
            outcome = self._attempt([failure for failure in needed if failure])
        self.driver.send(TaskOutcome(self.submission, self.key, outcome))
        if outcome.error:
            return Outcome(error=outcome.error, kind=outcome.kind)
        return None


class RemoteBundle(NamedTuple):
    """A bundle as it travels to a worker. It stays pickled until the worker's version has been checked."""

    number: int
    keys: list[str]  # of its flows
    pickled: bytes
    driver: Driver
    trial_mark: str | None

    def run(self) -> None:
        """Run its flows. The driver hears of them by events alone."""
        mismatch = version_mismatch(self.driver.version)
        if mismatch:
            failures = [Bulletin(key, outcome=mismatch) for key in self.keys]
            self.driver.send(BundleNews(self.number, failures, is_last=True))
            return
        mark = None
        if self.trial_mark:
            mark = Path(self.trial_mark)
        with self.driver.awaiting(self.number, self.keys[0], is_whole_flow=True) as work:
            bundle = pickle.loads(self.pickled)
            bundle.run(self.driver.runner, self.driver.send, mark, work.restart)
