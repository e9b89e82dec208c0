"""Time and peak memory, each in a new process so that nothing carries over."""

import json
import multiprocessing
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.session import STATE
from hpcqmri.runtime.tasks import peak_memory


def timings(out: Path) -> dict[str, Any]:
    return json.loads((out / STATE / "timings.json").read_bytes())


def command(*arguments: Any) -> str:
    result = subprocess.run(
        [sys.executable, "-m", "hpcqmri", *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise RunError(f"hpcqmri {arguments[0]} failed: {result.stderr[-500:]}")
    return result.stdout


def timed_map(job: Path, out: Path, workers: int) -> dict[str, Any]:
    """Return the run's own timings, and `wall`: the whole command's, from starting Python."""
    started = time.perf_counter()
    command("map", job, "--out", out, "--workers", workers, "--overwrite")
    return {"wall": time.perf_counter() - started} | timings(out)


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int
    value: Any


def _measured(function: Callable[..., Any], *arguments: Any) -> Measured:
    started = time.perf_counter()
    value = function(*arguments)
    return Measured(time.perf_counter() - started, peak_memory(), value)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _in_this_process(*arguments: str) -> None:
    sys.argv = ["hpcqmri", *arguments]
    try:
        runpy.run_module("hpcqmri", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise RunError(f"hpcqmri {arguments[0]} failed") from None


def measured_command(*arguments: Any) -> Measured:
    return in_new_process(_in_this_process, *map(str, arguments))
