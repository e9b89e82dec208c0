"""Tasks on dask workers.

Each task is submitted when its needs are met, and released when it ends: results held in a worker's memory would
die with its job, and be computed again.
"""

import contextlib
import functools
import math
import queue
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker
from threadpoolctl import threadpool_limits

from hpcqmri.errors import RunError
from hpcqmri.io.files import is_listed
from hpcqmri.runtime.backends.worker import SLOTS
from hpcqmri.runtime.graph import Graph
from hpcqmri.runtime.tasks import DISPATCH_SECONDS, Finished, Outcome, Task, attempt
from hpcqmri.spec.cluster import Cluster

POLL = 1.0  # s
_BACKLOG = 2  # bundles for each thread
_SHORTEST = 0.1  # s; no task that opens files takes less, whatever its estimate


@functools.cache
def _limit_blas_threads() -> None:
    threadpool_limits(1)


def _on_worker(bundle: list[Task], mark: Path | None) -> list[Outcome]:
    _limit_blas_threads()
    if mark:
        mark.touch()
    return [attempt(task) for task in bundle]


def take_bundle(tasks: deque[Task], cores: int, idle: int) -> list[Task]:
    """A bundle lasts until the one scheduler has served every other core, unless that would leave cores idle."""
    most = math.ceil(len(tasks) / max(idle, 1))
    bundle = [tasks.popleft()]
    seconds = max(bundle[0].seconds, _SHORTEST)
    while tasks and len(bundle) < most and seconds < cores * DISPATCH_SECONDS and tasks[0].group == bundle[0].group:
        bundle.append(tasks.popleft())
        seconds += max(bundle[-1].seconds, _SHORTEST)
    return bundle


@dataclass
class Workers:
    client: Any
    cluster: Cluster
    cores: int
    watch: Callable[[list[str], int], None]  # given the workers' names and the tasks left; raises if waiting is futile
    marks: Path | None = None  # a shared folder, if the workers are our own and can run a suspect alone
    how_it_ended: Callable[[str], str] = lambda name: f"worker {name} died."

    def run(self, tasks: list[Task], finished: Finished) -> None:
        dispatch = _Dispatch(self, Graph(tasks, finished))
        try:
            dispatch.complete()
        finally:
            for future in dispatch.running:
                future.release()


@dataclass
class _Dispatch:
    """The scheduler holds only a little more than the workers can start, so that a worker's death touches few tasks.

    Those are suspects. Each is tried again alone on a worker, while the rest of its group waits; if that worker dies
    too, the group fails.
    """

    workers: Workers
    graph: Graph
    ready: deque[Task] = field(default_factory=deque)
    running: dict[Any, list[Task]] = field(default_factory=dict)
    ended: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    alone: dict[Any, Path] = field(default_factory=dict)  # the file that each suspect makes when it starts
    suspects: dict[str, deque[Task]] = field(default_factory=dict)  # by group, the one on trial first
    held: dict[str, list[Task]] = field(default_factory=dict)  # the other tasks of those groups
    condemned: dict[str, Outcome] = field(default_factory=dict)
    threads: int = 0

    def complete(self) -> None:
        cluster = self.workers.cluster
        last_progress = time.monotonic()
        last_look = -math.inf
        while self.graph:
            if time.monotonic() - last_look > (POLL if self.threads else POLL / 4):
                names = self._look()
                self.workers.watch(names, len(self.graph))
                last_look = time.monotonic()
                if not names:
                    last_progress = last_look
                elif last_look - last_progress > cluster.stall_timeout:
                    raise RunError(
                        f"no task has finished for {cluster.stall_timeout:g} s (stall_timeout)."
                        " Look at the workers' logs"
                    )
            self._submit_ready()
            for future in _drained(self.ended, POLL / 4 if self.graph else 0):
                self._collect(future)
                last_progress = time.monotonic()

    def _look(self) -> list[str]:
        client = self.workers.client
        with contextlib.suppress(OSError):
            if client.status == "running":
                workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"].values()
                self.threads = sum(worker["nthreads"] for worker in workers)
                return [str(worker["name"]) for worker in workers]
        raise RunError("the connection to the dask scheduler was lost")

    def _submit_ready(self) -> None:
        self.ready += self.graph.take_ready()
        for group, suspects in self.suspects.items() if self.threads else ():
            if not any(_group(bundle[0]) == group for bundle in self.running.values()):
                self._submit([suspects[0]], alone=True)
        while self.ready and (len(self.running) < _BACKLOG * self.threads or _group(self.ready[0]) in self.condemned):
            group = _group(self.ready[0])
            if group in self.condemned:
                self.graph.settle(self.ready.popleft(), self.condemned[group])
                self.ready += self.graph.take_ready()
            elif group in self.suspects:
                self.held.setdefault(group, []).append(self.ready.popleft())
            else:
                self._submit(take_bundle(self.ready, self.workers.cores, self.threads - len(self.running)))

    def _submit(self, bundle: list[Task], alone: bool = False) -> None:
        key = f"{bundle[0].stage}-{secrets.token_hex(8)}"
        marks = self.workers.marks
        mark = marks / key if marks and alone else None
        slots = {"resources": {SLOTS: self.workers.cluster.cores if alone else 1}} if marks else {}
        future = self.workers.client.submit(_on_worker, bundle, mark, key=key, priority=int(alone), **slots)
        self.running[future] = bundle
        if mark:
            self.alone[future] = mark
        future.add_done_callback(self.ended.put)

    def _collect(self, future: Any) -> None:
        try:
            outcomes = future.result(timeout=POLL)
        except TimeoutError:  # the result died with its worker, and dask runs the tasks again
            future.add_done_callback(self.ended.put)
            return
        except KilledWorker as death:
            self._after_death(future, str(death.last_worker.name))
            return
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            cause = f"a worker couldn't run the task: {error!r}. Is this version of hpcqmri installed there?"
            outcomes = [Outcome(error=cause, kind="system")] * len(self.running[future])
        bundle = self._forget(future)
        if self.alone.pop(future, None):
            self._acquit(_group(bundle[0]))
        for task, outcome in zip(bundle, outcomes, strict=True):
            self.graph.settle(task, outcome)

    def _forget(self, future: Any) -> list[Task]:
        future.release()
        return self.running.pop(future)

    def _acquit(self, group: str) -> None:
        self.suspects[group].popleft()
        if not self.suspects[group]:
            del self.suspects[group]
            self.ready.extendleft(reversed(self.held.pop(group, [])))

    def _after_death(self, future: Any, worker: str) -> None:
        bundle = self._forget(future)
        group = _group(bundle[0])
        mark = self.alone.pop(future, None)
        if mark and not is_listed(mark):  # it hadn't started
            return
        if group in self.condemned:
            self.ready.extendleft(bundle)
        elif not mark and self.workers.marks:
            self.suspects.setdefault(group, deque()).extend(bundle)
        else:
            opening = "it died again when it ran alone" if mark else "every worker that ran it died"
            cause = f"{opening}: {self.workers.how_it_ended(worker)} It may need more memory or walltime"
            self.condemned[group] = Outcome(error=cause, kind="system")
            self.ready.extendleft([*self.suspects.pop(group, bundle), *self.held.pop(group, [])])


def _group(task: Task) -> str:
    return task.group or task.key


def _drained(ended: queue.SimpleQueue[Any], timeout: float) -> list[Any]:
    try:
        return [ended.get(timeout=timeout), *(ended.get() for _ in range(ended.qsize()))]
    except queue.Empty:
        return []


@contextlib.contextmanager
def existing_scheduler(cluster: Cluster) -> Iterator[Workers]:
    """Its credentials come from dask's own configuration."""
    where = cluster.address or cluster.scheduler_file
    deadline = time.monotonic() + cluster.connect_timeout
    # Dask itself would wait for the file for ever.
    while cluster.scheduler_file and not Path(cluster.scheduler_file).exists():
        if time.monotonic() > deadline:
            raise RunError(f"the scheduler file {where} didn't appear within {cluster.connect_timeout:g} s")
        time.sleep(0.2)
    try:
        client = Client(
            cluster.address,
            scheduler_file=cluster.scheduler_file,
            timeout=min(cluster.connect_timeout, 30),
            set_as_default=False,
        )
    except (OSError, ValueError, TypeError) as error:
        raise RunError(f"can't connect to the dask scheduler at {where}: {error}") from None
    last_seen = time.monotonic()

    def watch(connected: list[str], _left: int) -> None:
        nonlocal last_seen
        if connected:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > cluster.connect_timeout:
            raise RunError(
                f"the scheduler at {where} has had no worker for {cluster.connect_timeout:g} s (connect_timeout)"
            )

    with contextlib.closing(client):
        yield Workers(client, cluster, max(sum(client.nthreads().values()), 1), watch)
