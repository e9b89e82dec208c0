"""The driver's own child processes, for its passes over the cohort. These come before any job, and after the last."""

import collections
import contextlib
import functools
import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.children import ChildDied, Children, Unsendable
from hpcqmri.runtime.memory import PROCESS_BYTES, own_limit
from hpcqmri.spec.cluster import Cluster, available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_HELPERS = 8  # a login node is shared
_WORTH_STARTING = 0.5  # s of work that is left
_FEWEST_ITEMS = 16
_TIMED_ITEMS = 3  # after the first, which pays for the imports
_LARGEST_BATCH = 100


@functools.lru_cache(maxsize=1)
def _loaded(pickled: bytes) -> Callable[[Any], Any]:
    """A child keeps the function from batch to batch, with whatever that has listed or built."""
    return pickle.loads(pickled)


def _apply(pickled: bytes, batch: Sequence[Any]) -> list[Any]:
    try:
        function = _loaded(pickled)
    except Exception as error:
        raise Unsendable(repr(error)) from None
    return [function(item) for item in batch]


@dataclass(frozen=True)
class Helpers:
    """The driver's own child processes, for work that each subject needs outside the jobs."""

    count: int = 1
    children: Children | None = None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield a function's results in order. It runs here until what is left proves worth the children's start."""
        started = 0.0
        for done, item in enumerate(items):
            if done == 1:
                started = time.monotonic()
            left = len(items) - done
            if self.children and done > _TIMED_ITEMS and left >= _FEWEST_ITEMS:
                seconds_each = (time.monotonic() - started) / (done - 1)
                if seconds_each * left > _WORTH_STARTING:
                    yield from self._in_children(self.children, function, items[done:])
                    return
            yield function(item)

    def for_each(self, function: Callable[[Item], object], items: Sequence[Item]) -> None:
        """Call a function on each item, as `map` does, and drop the results."""
        for _ in self.map(function, items):
            pass

    def _in_children(
        self, children: Children, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        try:
            pickled = cloudpickle.dumps(function)
        except Exception:  # as for a model that holds a lock
            yield from map(function, items)
            return

        def results_of(batch: Sequence[Item]) -> list[Result]:
            try:
                return children.call(functools.partial(_apply, pickled, batch))
            except Unsendable:
                return [function(item) for item in batch]
            except ChildDied as error:
                raise RunError(f"a process that read the subjects' files ended ({error})") from None

        size = min(math.ceil(len(items) / (4 * self.count)), _LARGEST_BATCH)
        threads = ThreadPoolExecutor(self.count)
        batches = (items[first : first + size] for first in range(0, len(items), size))
        submitted = (threads.submit(results_of, batch) for batch in batches)
        # Only a few batches ahead, as a cohort's results are large together.
        ahead: collections.deque[Future[list[Result]]] = collections.deque(itertools.islice(submitted, 2 * self.count))
        try:
            while ahead:
                results = ahead.popleft().result()
                ahead.extend(itertools.islice(submitted, 1))
                yield from results
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def helpers_for(cluster: Cluster) -> Iterator[Helpers]:
    """Yield the driver's helpers. On a cluster they mostly wait for the file system, so even one core has two."""
    if cluster.backend == "local":
        count = min(cluster.cores, cluster.processes or cluster.cores, _MOST_HELPERS)
    else:
        count = min(max(available_cores(), 2), _MOST_HELPERS)
    count = min(count, own_limit().size // PROCESS_BYTES - 1)  # beside the driver
    if count <= 1 or (cluster.backend == "scheduler" and cluster.processes == 1):
        yield Helpers()
        return
    with contextlib.closing(Children(count, count)) as children:
        yield Helpers(count, children)
