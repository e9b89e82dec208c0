"""Work described without running it, so that code below the engine can be spread over a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpcqmri.arrays import Arrays

Shelf = Callable[[str], Arrays]  # gives a finished step's result, by its key


@dataclass(frozen=True, eq=False)
class Step:
    """`function(*arguments, *results of needs)` returns named arrays, which the engine stores under `key`."""

    key: str  # names everything that the result depends on, so subjects and reruns share it
    function: Callable[..., Arrays]
    arguments: tuple[Any, ...] = ()
    needs: tuple[str, ...] = ()
    keep: bool = False  # after the run: for what is small, and slow to make
