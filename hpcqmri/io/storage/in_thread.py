"""Running zarr's coroutines in the thread that asks.

Zarr's plain functions hand each call to its own thread, and that hands each file and codec to a third. For a small
array this doubles the cost, and dask's threads already fill the cores.
"""

import asyncio
import threading
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from zarr.core.sync import sync

Result = TypeVar("Result")
_this_thread = threading.local()


class _LoopWithoutThreads(asyncio.SelectorEventLoop):
    def run_in_executor(self, _executor: Any, function: Callable[..., Any], *arguments: Any) -> Any:  # type: ignore[override]
        future = self.create_future()
        future.set_result(function(*arguments))
        return future


def _runner() -> asyncio.Runner:
    if not hasattr(_this_thread, "runner"):
        _this_thread.runner = asyncio.Runner(loop_factory=_LoopWithoutThreads)
        weakref.finalize(_this_thread.runner, _this_thread.runner.get_loop().close).atexit = False
    return _this_thread.runner


def _is_in_a_loop() -> bool:
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False


def complete(coroutine: Coroutine[Any, Any, Result]) -> Result:
    if _is_in_a_loop():  # as in a notebook; a thread can run only one
        return sync(coroutine)
    try:
        return _runner().run(coroutine)
    except BaseException:
        if runner := vars(_this_thread).pop("runner", None):
            runner.close()  # or the call's other chunks would be written during the next
        raise
