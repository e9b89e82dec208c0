"""Dask's threaded scheduler, on this machine. Its threads run the tasks, or hand them to child processes."""

import contextlib
import heapq
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.threaded

from hpcqmri.runtime.blas import one_blas_thread
from hpcqmri.runtime.bundles import Bundle
from hpcqmri.runtime.graphs import (
    BUNDLE_PRIORITY,
    DaskKey,
    Graph,
    Key,
    Phase,
    TaskEnded,
    build_graph,
    callbacks_with,
    graph_of_bundles,
)
from hpcqmri.runtime.news import BundleNews
from hpcqmri.runtime.progress import CURRENT_LOG
from hpcqmri.runtime.runner import Runner
from hpcqmri.runtime.tasks import Outcome


class _WaitingCall(NamedTuple):
    rank: int  # the lowest runs first
    arrival: int  # no two are equal, so the later fields are never compared
    future: Future[object]
    call: Callable[[], object]


class _PriorityPool:
    """Threads that all graphs share. Dask orders the tasks of one graph, and this orders the graphs."""

    def __init__(self, cores: int) -> None:
        self.threads = ThreadPoolExecutor(cores, "hpcqmri", initializer=CURRENT_LOG.set, initargs=(CURRENT_LOG.get(),))
        self._waiting: list[_WaitingCall] = []  # a heap
        self._arrivals = itertools.count()
        self._lock = threading.Lock()

    def submit(self, priority: int, call: Callable[[], object]) -> Future[object]:
        future: Future[object] = Future()
        with self._lock:
            self.threads.submit(self._run_first)
            heapq.heappush(self._waiting, _WaitingCall(-priority, next(self._arrivals), future, call))
        return future

    def _run_first(self) -> None:
        with self._lock:
            if not self._waiting:
                return
            first = heapq.heappop(self._waiting)
        first.future.set_result(first.call())  # dask's call catches every exception

    def shutdown(self) -> None:
        with self._lock:
            self.threads.shutdown(wait=False, cancel_futures=True)
            while self._waiting:
                self._waiting.pop().future.cancel()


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
    """The back end `local`, which is also what runs the graphs inside an element of an array."""

    cores: int
    pool: _PriorityPool
    runner: Runner
    backlog: int = 0
    _news: queue.SimpleQueue[TaskEnded | BundleNews | BaseException] = field(default_factory=queue.SimpleQueue)

    def start(self, phase: Phase) -> None:
        def report(key: DaskKey, outcome: Outcome, *_state: object) -> None:
            self._news.put(TaskEnded(phase, Key(*key).task, outcome))

        graph = build_graph(phase, phase.unfinished, lambda task, _submission: (self.runner.attempt, task))
        self._compute(graph, phase.priority, report)

    def deal(self, bundles: list[Bundle]) -> None:
        calls = {bundle.number: (bundle.run, self.runner, self._news.put) for bundle in bundles}
        self._compute(graph_of_bundles(calls), BUNDLE_PRIORITY, None)

    def _compute(self, graph: Graph, priority: int, after_task: Callable[..., None] | None) -> None:
        executor = _GraphExecutor(self.pool, priority, self.cores)
        callbacks = callbacks_with(after_task)

        def compute() -> None:
            try:
                dask.threaded.get(graph.nodes, graph.outputs, pool=executor, callbacks=callbacks)
            except BaseException as error:
                self._news.put(error)

        threading.Thread(target=compute, daemon=True).start()  # `get` blocks

    def wait(self) -> list[TaskEnded | BundleNews]:
        news = self._news.get()
        if isinstance(news, BaseException):
            raise news
        return [news]


@contextlib.contextmanager
def threads(cores: int, processes: int = 1) -> Iterator[ThreadedBackend]:
    """Yield a back end on this machine, with at most `processes` children. With 1 it has none."""
    pool = _PriorityPool(cores)
    with contextlib.closing(Runner(cores, processes)) as runner, one_blas_thread():
        try:
            yield ThreadedBackend(cores, pool, runner)
        finally:
            pool.shutdown()
