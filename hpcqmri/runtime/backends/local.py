"""Dask's threaded scheduler over kernels that release the GIL: no socket, and no start-up cost."""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask.threaded
from threadpoolctl import threadpool_limits

from hpcqmri.runtime.tasks import Finished, Outcome, Task, attempt


@dataclass(frozen=True)
class Threads:
    cores: int
    pool: ThreadPoolExecutor

    def run(self, tasks: list[Task], finished: Finished) -> None:
        by_key = {task.key: task for task in tasks}
        graph = {
            task.key: (functools.partial(attempt, task), *(key for key in task.needs if key in by_key))
            for task in tasks
        }

        def after_task(key: str, outcome: Outcome, *_state: Any) -> None:
            finished(by_key[key], outcome)

        dask.threaded.get(graph, list(graph), pool=self.pool, callbacks=[(None, None, None, after_task, None)])


@contextlib.contextmanager
def threads(cores: int) -> Iterator[Threads]:
    pool = ThreadPoolExecutor(cores, thread_name_prefix="hpcqmri")
    try:
        # One BLAS thread a task avoids oversubscription, and keeps sums in one order for any number of workers.
        with threadpool_limits(1):
            yield Threads(cores, pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
