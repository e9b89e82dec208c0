"""Dask's threaded scheduler, over kernels that release the GIL: no socket, and no process to start."""

import contextlib
import heapq
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import dask.threaded
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

from hpcqmri.runtime.graphs import Key, Phase, TaskEnded, build_graph
from hpcqmri.runtime.tasks import Outcome, attempt


class _PriorityPool:
    """Threads that all graphs share. Dask orders the tasks of one graph, and this orders the graphs."""

    def __init__(self, cores: int) -> None:
        self.threads = ThreadPoolExecutor(cores, thread_name_prefix="hpcqmri")
        self._waiting: list[tuple[int, int, Future[Any], Callable[[], Any]]] = []
        self._arrivals = itertools.count()
        self._lock = threading.Lock()

    def submit(self, priority: int, call: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            self.threads.submit(self._run_first)
            heapq.heappush(self._waiting, (-priority, next(self._arrivals), future, call))
        return future

    def _run_first(self) -> None:
        with self._lock:
            if not self._waiting:
                return
            *_, future, call = heapq.heappop(self._waiting)
        future.set_result(call())  # dask's call catches every exception

    def shutdown(self) -> None:
        with self._lock:
            self.threads.shutdown(wait=False, cancel_futures=True)
            while self._waiting:
                self._waiting.pop()[2].cancel()


@dataclass
class _GraphExecutor(Executor):
    """The pool as one graph sees it."""

    pool: _PriorityPool
    priority: int
    _max_workers: int  # dask reads it

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self.pool.submit(self.priority, lambda: function(*arguments, **keywords))


@dataclass
class ThreadedBackend:
    cores: int
    pool: _PriorityPool
    _news: queue.SimpleQueue[TaskEnded | BaseException] = field(default_factory=queue.SimpleQueue)

    def start(self, phase: Phase) -> None:
        graph = build_graph(phase, phase.unfinished, lambda task, _submission: (attempt, task))
        executor = _GraphExecutor(self.pool, phase.priority, self.cores)

        def report(key: tuple[str, str, int], outcome: Outcome, *_state: Any) -> None:
            self._news.put(TaskEnded(phase, Key(*key).task, outcome))

        callbacks = [*Callback.active, (None, None, None, report, None)]  # with the user's, such as a profiler

        def compute() -> None:
            try:
                dask.threaded.get(graph.nodes, graph.outputs, pool=executor, callbacks=callbacks)
            except BaseException as error:
                self._news.put(error)

        threading.Thread(target=compute, daemon=True).start()  # `get` blocks

    def wait(self) -> list[TaskEnded]:
        news = self._news.get()
        if isinstance(news, BaseException):
            raise news
        return [news]


@contextlib.contextmanager
def threads(cores: int) -> Iterator[ThreadedBackend]:
    pool = _PriorityPool(cores)
    try:
        # One BLAS thread a task avoids oversubscription, and keeps sums in one order for any number of workers.
        with threadpool_limits(1):
            yield ThreadedBackend(cores, pool)
    finally:
        pool.shutdown()
