"""Threads over kernels that release the GIL: no socket, and no start-up cost."""

import contextlib
import queue
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from hpcqmri.runtime.graph import Graph
from hpcqmri.runtime.tasks import Finished, Outcome, Task, attempt


@dataclass(frozen=True)
class Threads:
    cores: int
    pool: ThreadPoolExecutor

    def run(self, tasks: list[Task], finished: Finished) -> None:
        graph = Graph(tasks, finished)
        running: dict[Future[Outcome], Task] = {}
        ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        while graph:
            for task in graph.take_ready():
                future = self.pool.submit(attempt, task)
                running[future] = task
                future.add_done_callback(ended.put)
            if running:
                future = ended.get()
                graph.settle(running.pop(future), future.result())


@contextlib.contextmanager
def threads(cores: int) -> Iterator[Threads]:
    pool = ThreadPoolExecutor(cores, thread_name_prefix="hpcqmri")
    try:
        # One BLAS thread a task avoids oversubscription, and keeps sums in one order for any number of workers.
        with threadpool_limits(1):
            yield Threads(cores, pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
