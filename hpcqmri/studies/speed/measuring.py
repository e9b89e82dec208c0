"""Time and peak memory, each in a new process so that nothing carries over."""

import json
import multiprocessing
import os
import pickle
import runpy
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from hpcqmri.core.errors import RunError
from hpcqmri.core.tuning import tune_process
from hpcqmri.runtime.deaths import describe_exit
from hpcqmri.runtime.session import STATE
from hpcqmri.runtime.tasks import peak_memory, system_message

RunTimings = dict[str, Any]  # as in a run's timings.json
_CLEANING_SECONDS = 30.0  # for an interrupted process to cancel its jobs


def timings(out: Path) -> RunTimings:
    """Return the timings that `map` left in an output folder."""
    return json.loads((out / STATE / "timings.json").read_bytes())


def command(*arguments: object) -> str:
    """Run `hpcqmri` in a new interpreter, and return what it printed."""
    result = subprocess.run(
        [sys.executable, "-m", "hpcqmri", *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise RunError(f"hpcqmri {arguments[0]} failed: {result.stderr[-500:]}")
    return result.stdout


def timed_map(job: Path, out: Path, workers: int) -> RunTimings:
    """Return the run's own timings, and `wall`: the whole command's, from starting Python."""
    started = time.perf_counter()
    command("map", job, "--out", out, "--workers", workers, "--overwrite")
    return {"wall": time.perf_counter() - started} | timings(out)


class Measured(NamedTuple):
    """A call's wall time, the peak memory of its process, and what it returned."""

    seconds: float
    peak_bytes: int
    value: Any


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


def _send_measured(connection: Connection, call: bytes) -> None:
    tune_process()  # as a command is, and before the call's imports
    os.setpgrp()  # so that Ctrl-C reaches it only once, from its parent
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    function, arguments = pickle.loads(call)
    started = time.perf_counter()
    try:
        value = function(*arguments)
    except KeyboardInterrupt:
        return
    except (OSError, MemoryError) as error:
        connection.send(RunError(system_message(error)))
    except Exception as error:
        connection.send(error)
    else:
        connection.send(Measured(time.perf_counter() - started, peak_memory(), value))


def in_new_process(function: Callable[..., Any], *arguments: object) -> Measured:
    """Call a function in a process that ends with this one. If it dies, raise `RunError` with the cause."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_send_measured, args=(theirs, pickle.dumps((function, arguments))))
    with theirs:
        process.start()
    try:
        answer = ours.recv()
    except EOFError:
        answer = None
    except BaseException:
        if process.pid and process.is_alive():
            os.kill(process.pid, signal.SIGINT)
        raise
    finally:
        ours.close()
        process.join(_CLEANING_SECONDS)
        process.kill()
        process.join()
    if answer is None:
        raise RunError(f"its process died ({describe_exit(process.exitcode or 0)})")
    if isinstance(answer, Exception):
        raise answer
    return answer


def _in_this_process(*arguments: str) -> None:
    sys.argv = ["hpcqmri", *arguments]
    try:
        runpy.run_module("hpcqmri", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise RunError(f"hpcqmri {arguments[0]} failed") from None


def measured_command(*arguments: object) -> Measured:
    """Run `hpcqmri` in a new process, for its time and peak memory."""
    return in_new_process(_in_this_process, *map(str, arguments))
