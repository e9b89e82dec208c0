"""What an element of a job array runs: its share of the flows. Its journal tells the driver of each."""

import base64
import contextlib
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

import cloudpickle

from hpcqmri.core.tuning import tune_process
from hpcqmri.io.storage.files import await_file
from hpcqmri.runtime.backends.local import ThreadedBackend, threads
from hpcqmri.runtime.batch.scripts import TERMINATED
from hpcqmri.runtime.bundles import Shift
from hpcqmri.runtime.flows import Flow, stream
from hpcqmri.runtime.news import Bulletin
from hpcqmri.runtime.placement import SeatedFlow
from hpcqmri.runtime.scratch import Scratch
from hpcqmri.runtime.tasks import Outcome, Tally, Task, version_mismatch

SomeFlow = TypeVar("SomeFlow", bound=Flow)


class Work(NamedTuple):
    """One element's share of the flows, and what its job has to run them with."""

    version: str  # the driver's
    whole: list[SeatedFlow]  # each for one core
    on_all_cores: list[Flow]
    suspects: list[Flow]  # they come last, one at a time, so that they take nobody with them
    cores: int
    processes: int
    walltime: int  # s
    scratch: Scratch | None


def work_path(wave: Path, index: int | str) -> Path:
    """Return the file that holds an element's pickled `Work`."""
    return wave / f"{index}.work"


def journal_path(wave: Path, index: int | str) -> Path:
    """Return the file in which an element reports to the driver."""
    return wave / f"{index}.journal"


@dataclass
class Journal:
    """A file with a line for each batch of bulletins."""

    path: Path
    read_up_to: int = 0

    def news(self) -> Iterator[Bulletin]:
        """Yield the new bulletins. It opens the file each time, as only that makes NFS look at it again."""
        with self.path.open("rb") as file:
            file.seek(self.read_up_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self.read_up_to += sum(map(len, lines))
        for line in lines:
            with contextlib.suppress(Exception):  # cut short by a full disk, or written by another release
                yield from pickle.loads(base64.b64decode(line))


class _Element:
    """Runs an element's work, and writes its journal."""

    def __init__(self, work: Work, journal: IO[bytes], done: set[str]) -> None:
        self.work = work
        self.journal = journal
        self.done = done  # the flows that ended before a requeue
        self.deadline = time.monotonic() + work.walltime
        self.began: dict[str, float] = {}
        self.longest = 0.0  # s, of any flow so far
        self.writing = threading.Lock()

    def write(self, bulletins: list[Bulletin]) -> None:
        with self.writing:
            self.journal.write(b"\n" + base64.b64encode(cloudpickle.dumps(bulletins)) + b"\n")
            self.journal.flush()
        if any(bulletin.outcome or bulletin.is_start for bulletin in bulletins):
            os.fsync(self.journal.fileno())  # the driver must know what was under way if this job is killed

    def _note_end(self, key: str) -> None:
        self.longest = max(self.longest, time.monotonic() - self.began[key])

    def _admitted(self, waiting: deque[SomeFlow]) -> Iterator[SomeFlow]:
        """Yield flows from a queue that threads share. One that the walltime would cut off is left for another job."""
        with contextlib.suppress(IndexError):
            while time.monotonic() + 1.5 * self.longest < self.deadline:
                flow = waiting.popleft()
                if flow.key not in self.done:
                    self.began[flow.key] = time.monotonic()
                    yield flow

    def run(self, backend: ThreadedBackend) -> None:
        work = self.work
        waiting = deque(work.whole)
        with ThreadPoolExecutor(work.cores) as cores:
            shifts = [cores.submit(self._take_shift, waiting, backend) for _ in range(work.cores)]
            for shift in shifts:
                shift.result()
        stream(backend, self._announced(work.on_all_cores), work.cores, self, self._ended)
        stream(backend, self._announced(work.suspects), 1, self, self._ended)

    def _take_shift(self, waiting: deque[SeatedFlow], backend: ThreadedBackend) -> None:
        def timed() -> Iterator[SeatedFlow]:
            for flow in self._admitted(waiting):
                yield flow
                self._note_end(flow.key)

        shift = Shift(backend.runner, self.write, self.work.scratch)
        unsent = shift.work_through(timed())
        if unsent:
            self.write(unsent)

    def _announced(self, flows: list[Flow]) -> Iterator[Flow]:
        for flow in self._admitted(deque(flows)):
            self.write([Bulletin(flow.key)])
            yield flow

    def started(self, tasks: list[Task]) -> None:
        pass

    def finished(self, task: Task, outcome: Outcome) -> None:
        self.write([Bulletin(task.flow, [Tally.of(task, outcome)])])

    def _ended(self, key: str, outcome: Outcome) -> None:
        self._note_end(key)
        self.write([Bulletin(key, outcome=outcome)])


def run_element(wave: Path, index: str) -> None:
    """Run the work of one element, less what its journal shows to be done."""
    work: Work = pickle.loads(await_file(work_path(wave, index)).read_bytes())
    mismatch = version_mismatch(work.version)
    if mismatch:
        sys.exit(mismatch.error)
    path = await_file(journal_path(wave, index))
    done = {bulletin.flow for bulletin in Journal(path).news() if bulletin.outcome}  # before a requeue
    with path.open("ab") as journal, threads(work.cores, work.processes) as backend:

        def terminate(*_frame: object) -> None:
            element.writing.acquire(timeout=1)  # nothing that follows from the job's end is news of a flow
            backend.runner.close()
            os._exit(TERMINATED)

        element = _Element(work, journal, done)
        signal.signal(signal.SIGTERM, terminate)
        element.run(backend)


if __name__ == "__main__":
    tune_process()
    run_element(Path(sys.argv[1]), os.environ["SLURM_ARRAY_TASK_ID"])
