"""What an element of a job array runs: whole flows, on threads. Its journal tells the driver of each step."""

import json
import os
import pickle
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, NamedTuple

from hpcqmri.io.storage.files import await_file, plain
from hpcqmri.runtime.backends.local import threads
from hpcqmri.runtime.flows import Flow, stream
from hpcqmri.runtime.tasks import Outcome, Task


class Work(NamedTuple):
    flows: list[Flow]
    cores: int
    window: int
    walltime: int


class Entry(NamedTuple):
    """A line of the journal: a flow starts, one of its tasks ends, or it ends."""

    flow: str
    task: str | None = None
    stage: str | None = None
    outcome: Outcome | None = None


def work_path(wave: Path, index: int | str) -> Path:
    return wave / f"{index}.work"


def journal_path(wave: Path, index: int | str) -> Path:
    return wave / f"{index}.journal"


@dataclass
class Journal:
    path: Path
    read_up_to: int = 0

    def news(self) -> Iterator[Entry]:
        """Yield the new entries. It opens the file each time, as only that makes NFS look at it again."""
        with self.path.open("rb") as file:
            file.seek(self.read_up_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self.read_up_to += sum(map(len, lines))
        for line in lines:
            try:
                flow, task, stage, outcome = json.loads(line)
            except ValueError:  # cut short by a full disk
                continue
            yield Entry(flow, task, stage, outcome and Outcome(**outcome))


class _Element:
    def __init__(self, work: Work, journal: IO[str]) -> None:
        self.work = work
        self.journal = journal
        self.deadline = time.monotonic() + work.walltime
        self.began: dict[str, float] = {}
        self.longest = 0.0

    def _write(self, entry: Entry) -> None:
        print(json.dumps(plain([*entry[:3], entry.outcome and asdict(entry.outcome)])), file=self.journal, flush=True)
        if entry.task is None:  # the driver must know what was under way if this job is killed
            os.fsync(self.journal.fileno())

    def admitted(self) -> Iterator[Flow]:
        """Yield the flows to run. A flow that would be cut off by the walltime is left for another job."""
        for flow in self.work.flows:
            if time.monotonic() + 1.5 * self.longest > self.deadline:
                return
            self.began[flow.key] = time.monotonic()
            self._write(Entry(flow.key))
            yield flow

    def started(self, tasks: list[Task]) -> None:
        pass

    def finished(self, task: Task, outcome: Outcome) -> None:
        self._write(Entry(task.flow, task.key, task.stage, outcome))

    def ended(self, key: str, outcome: Outcome) -> None:
        self.longest = max(self.longest, time.monotonic() - self.began[key])
        self._write(Entry(key, outcome=outcome))


def run_element(wave: Path, index: str) -> None:
    work: Work = pickle.loads(await_file(work_path(wave, index)).read_bytes())
    path = await_file(journal_path(wave, index))
    done = {entry.flow for entry in Journal(path).news() if entry.outcome and not entry.task}  # before a requeue
    with path.open("a") as journal, threads(work.cores) as backend:
        element = _Element(work._replace(flows=[flow for flow in work.flows if flow.key not in done]), journal)
        stream(backend, element.admitted(), work.window, element, element.ended)


if __name__ == "__main__":
    run_element(Path(sys.argv[1]), os.environ["SLURM_ARRAY_TASK_ID"])
