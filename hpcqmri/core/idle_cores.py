"""Lending a task the cores that would idle while a lone subject is read or written.

Parts this short would lose more as tasks of their own, which pass their data through files, than they gain.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 4  # each holds a volume


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    if threads < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(min(threads, _MOST_THREADS)) as pool:
        return list(pool.map(function, items))


def one_ahead(items: Iterator[Item], threads: int) -> Iterator[Item]:
    """Yield items, none of which is None, and make each while the last is in use."""
    if threads < 2:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
