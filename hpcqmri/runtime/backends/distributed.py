"""Graphs on dask's distributed scheduler, and what follows when a worker dies under them.

The tasks that a dead worker held are suspects. One is tried again with a worker to itself, while the rest of its
phase waits. If that worker dies too, the task fails with its group; if not, the phase goes on, each suspect alone.
"""

import contextlib
import math
import pickle
import queue
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
from distributed import KilledWorker

from hpcqmri.core.errors import RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import is_listed
from hpcqmri.runtime.backends.remote_task import RemoteTask
from hpcqmri.runtime.graphs import Graph, Key, Phase, TaskEnded, build_graph
from hpcqmri.runtime.tasks import Outcome, Task

POLL = 0.25  # s
_LOOK_EVERY = 1.0  # s


class Workers(Protocol):
    """Whatever supplies a scheduler with workers."""

    def watch(self, connected: list[str], tasks_left: int) -> None:
        """Be told the workers' names about once a second. Raise `RunError` if waiting is futile."""

    def how_it_ended(self, name: str) -> str: ...


@dataclass
class _Submitted:
    phase: Phase
    tasks: list[Task]
    suspects: frozenset[str]
    graph: Graph
    futures: list[Any]

    @property
    def has_ended(self) -> bool:
        few = len(self.tasks) == 1  # as in a trial; else they are all that is left of the phase
        return self.tasks[0].key in self.phase.outcomes if few else self.phase.is_over


def _held_by_dead_workers(keys: list[Any], dask_scheduler: Any) -> list[Any]:
    return [key for key in keys if key in dask_scheduler.tasks and dask_scheduler.tasks[key].suspicious]


@dataclass
class DistributedBackend:
    client: Any
    workers: Workers
    cores: int
    stall_timeout: float
    marks: Path  # a shared folder, where a task that runs alone shows that it has started
    topic: str = field(default_factory=lambda: f"hpcqmri-{secrets.token_hex(4)}")
    _events: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    _submitted: dict[int, _Submitted] = field(default_factory=dict)
    _last_look: float = -math.inf
    _last_progress: float = 0.0

    @contextlib.contextmanager
    def listening(self) -> Iterator["DistributedBackend"]:
        """Receive outcomes during the block, and leave no task on the scheduler after it."""
        self.marks.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.client.subscribe_topic(self.topic, lambda event: self._events.put(event[1]))
        try:
            yield self
        finally:
            for number in list(self._submitted):
                self._release(number)
            if self.client.status == "running":
                self.client.unsubscribe_topic(self.topic)

    def start(self, phase: Phase) -> None:
        if all(submitted.phase.is_over for submitted in self._submitted.values()):
            self._last_progress = time.monotonic()
        self._submit(phase, phase.unfinished, frozenset())

    def _mark(self, submission: int, task: Task) -> Path:
        return self.marks / f"{self.topic}-{submission}-{task.key}"

    def _submit(self, phase: Phase, tasks: list[Task], suspects: frozenset[str]) -> None:
        def call(task: Task, submission: int) -> tuple[Any, ...]:
            mark = str(self._mark(submission, task)) if task.key in suspects else None
            return (RemoteTask(task.key, cloudpickle.dumps(task), CODE, self.topic, submission, mark).run,)

        self._require_connection()
        graph = build_graph(phase, tasks, call)
        futures = self.client.get(graph.nodes, graph.outputs, sync=False, priority=phase.priority, fifo_timeout="0ms")
        self._submitted[graph.submission] = _Submitted(phase, tasks, suspects, graph, futures)

    def _release(self, number: int) -> _Submitted:
        submitted = self._submitted.pop(number)
        for future in submitted.futures:
            future.release()
        return submitted

    def wait(self) -> list[TaskEnded]:
        for number in [number for number, submitted in self._submitted.items() if submitted.has_ended]:
            self._resume(self._release(number))
        if time.monotonic() - self._last_look > _LOOK_EVERY:
            self._look()
            if self._events.empty() and (failed := self._handle_errors()):
                return failed
        try:
            events = [self._events.get(timeout=POLL), *(self._events.get() for _ in range(self._events.qsize()))]
        except queue.Empty:
            return []
        self._last_progress = time.monotonic()
        return [
            TaskEnded(self._submitted[number].phase, key, pickle.loads(outcome))
            for number, key, outcome in events
            if number in self._submitted
        ]

    def _resume(self, ended: _Submitted) -> None:
        """Submit what is left of a phase after a trial."""
        if not ended.phase.is_over:
            self._submit(ended.phase, ended.phase.unfinished, ended.suspects)

    def _require_connection(self) -> None:
        if self.client.status != "running":
            raise RunError("the connection to the dask scheduler was lost")

    def _look(self) -> None:
        self._require_connection()
        try:
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except OSError:
            raise RunError("the connection to the dask scheduler was lost") from None
        phases = [submitted.phase for submitted in self._submitted.values()]
        tasks_left = sum(len(phase.tasks) - len(phase.outcomes) for phase in phases)
        self.workers.watch([str(worker["name"]) for worker in workers.values()], tasks_left)
        self._last_look = time.monotonic()
        if not workers:
            self._last_progress = self._last_look
        elif self._last_look - self._last_progress > self.stall_timeout and self._events.empty():
            raise RunError(
                f"no task has finished for {self.stall_timeout:g} s (stall_timeout). Look at the workers' logs"
            )

    def _handle_errors(self) -> list[TaskEnded]:
        """Handle dask's own errors, as tasks return theirs. Return the tasks that fail by one."""
        for number, submitted in list(self._submitted.items()):
            broken = next((future for future in submitted.futures if future.status in ("error", "cancelled")), None)
            if broken is None:
                continue
            if broken.status == "cancelled":
                raise RunError("dask cancelled the run's tasks, as it does when its cluster is restarted or closed")
            error = broken.exception()
            if isinstance(error, KilledWorker):
                failed = self._after_death(number, error)
            else:
                cause = f"a worker couldn't run the task: {error!r}. Is this version of hpcqmri installed there?"
                failed = self._fail(number, submitted.phase.unfinished, cause)
            if failed:
                return failed
        return []

    def _after_death(self, number: int, death: KilledWorker) -> list[TaskEnded]:
        submitted = self._submitted[number]
        phase = submitted.phase
        keys = self.client.run_on_scheduler(_held_by_dead_workers, list(submitted.graph.nodes))
        held = {Key(*key).task for key in keys}
        suspects = [task for task in phase.unfinished if task.key in held]
        guilty = next((task for task in suspects if is_listed(self._mark(number, task))), None)
        if guilty:
            how = self.workers.how_it_ended(str(death.last_worker.name))
            cause = f"it died again when it ran alone: {how} It may need more memory or walltime"
            group = [task for task in phase.unfinished if task is guilty or (task.group and task.group == guilty.group)]
            return self._fail(number, group, cause)
        self._release(number)
        self._submit(phase, suspects[:1] or phase.unfinished, submitted.suspects | held)
        return []

    def _fail(self, number: int, tasks: list[Task], cause: str) -> list[TaskEnded]:
        submitted = self._submitted[number]
        submitted.tasks = tasks[:1]  # so that the rest of the phase is submitted again, as after a trial
        return [TaskEnded(submitted.phase, task.key, Outcome(error=cause, kind="system")) for task in tasks]
