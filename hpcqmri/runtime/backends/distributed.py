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
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker
from threadpoolctl import threadpool_limits

from hpcqmri.errors import RunError
from hpcqmri.runtime.graph import Graph
from hpcqmri.runtime.tasks import DISPATCH_SECONDS, Finished, Outcome, Task, attempt
from hpcqmri.spec.cluster import Cluster

POLL = 1.0  # s
_SHORTEST = 0.1  # s; no task that opens files takes less, whatever its estimate


@functools.cache
def _limit_blas_threads() -> None:
    threadpool_limits(1)


def _on_worker(bundle: list[Task]) -> list[Outcome]:
    _limit_blas_threads()
    return [attempt(task) for task in bundle]


def bundles(tasks: list[Task], cores: int, idle: int) -> Iterator[list[Task]]:
    """A bundle lasts until the one scheduler has served every other core, unless that would leave cores idle."""
    most, bundle, seconds = math.ceil(len(tasks) / max(idle, 1)), [], 0.0
    for task in tasks:
        bundle.append(task)
        seconds += max(task.seconds, _SHORTEST)
        if len(bundle) == most or seconds >= cores * DISPATCH_SECONDS or task is tasks[-1]:
            yield bundle
            bundle, seconds = [], 0.0


@dataclass
class Workers:
    client: Any
    cluster: Cluster
    cores: int
    watch: Callable[[int, int], None]  # given the workers connected and the tasks left; raises if waiting is futile

    def run(self, tasks: list[Task], finished: Finished) -> None:
        graph = Graph(tasks, finished)
        running: dict[Any, list[Task]] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        last_progress = last_look = time.monotonic()
        try:
            while graph:
                for bundle in bundles(graph.take_ready(), self.cores, self.cores - len(running)):
                    future = self.client.submit(_on_worker, bundle, key=f"{bundle[0].stage}-{secrets.token_hex(8)}")
                    running[future] = bundle
                    future.add_done_callback(ended.put)
                for future in _drained(ended, POLL if running else 0):
                    if outcomes := self._collect(future, len(running[future])):
                        for task, outcome in zip(running.pop(future), outcomes, strict=True):
                            graph.settle(task, outcome)
                        future.release()
                        last_progress = time.monotonic()
                    else:
                        future.add_done_callback(ended.put)
                if graph and time.monotonic() - last_look > POLL:
                    last_look, connected = time.monotonic(), self._connected()
                    self.watch(connected, len(graph))
                    if not connected:
                        last_progress = last_look
                    elif last_look - last_progress > self.cluster.stall_timeout:
                        raise RunError(
                            f"no task has finished for {self.cluster.stall_timeout:g} s (stall_timeout). Look at the"
                            " workers' logs"
                        )
        finally:
            for future in running:
                future.release()

    def _connected(self) -> int:
        try:
            if self.client.status == "running":
                return len(self.client.nthreads())
        except OSError:
            pass
        raise RunError("the connection to the dask scheduler was lost")

    @staticmethod
    def _collect(future: Any, count: int) -> list[Outcome]:
        """Empty if the result died with its worker, in which case dask runs the tasks again."""
        try:
            return future.result(timeout=POLL)
        except TimeoutError:
            return []
        except KilledWorker:
            cause = "every worker that ran this task died; it may need more memory or walltime"
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                raise
            cause = f"a worker couldn't run the task: {error!r}. Is this version of hpcqmri installed there?"
        return [Outcome(error=cause, kind="system")] * count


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

    def watch(connected: int, _left: int) -> None:
        nonlocal last_seen
        if connected:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > cluster.connect_timeout:
            raise RunError(
                f"the scheduler at {where} has had no worker for {cluster.connect_timeout:g} s (connect_timeout)"
            )

    with contextlib.closing(client):
        yield Workers(client, cluster, max(sum(client.nthreads().values()), 1), watch)
