"""Work described without running it, so that estimators and designs can be spread over a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpcqmri.core.arrays import Arrays

Prepared = Callable[[str], Arrays]  # gives a finished step's result, by its key


@dataclass(frozen=True, eq=False)
class Step:
    """`function(*arguments, *results of needs)` returns named arrays, which are cached under `key`."""

    key: str  # with its cache's scope, it names all that the result depends on
    function: Callable[..., Arrays]
    arguments: tuple[Any, ...] = ()
    needs: tuple[str, ...] = ()
    keep: bool = False  # after the run: for what is small, and slow to make
    in_model_cache: bool = False  # in the user's cache too, for other folders
