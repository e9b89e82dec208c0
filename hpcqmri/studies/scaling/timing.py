"""Timing one point of the scaling study, so that every point pays for the same things."""

import contextlib
import functools
import os
import platform
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Arrays, digest
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.receipts import read_sealed, write_sealed
from hpcqmri.report.study import Row
from hpcqmri.runtime.model_cache import SWITCH
from hpcqmri.spec.cluster import Cluster
from hpcqmri.studies.speed.measuring import RunTimings, in_new_process, timings
from hpcqmri.studies.study import Tables, map_or_raise, read_maps, rmse

LONG_RUN = 10.0  # s; the machine's noise evens out within such a run, so it isn't repeated
_STAGES = ("ingest", "prepare", "search", "fit", "export")


class Run(NamedTuple):
    """A job, and the folder to map it to."""

    job: Tables
    out: Path


@functools.cache
def processor() -> str:
    """Return the model of this machine's processor."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines():
            if line.startswith(("model name", "CPU part")):
                return f"{line.partition(':')[2].strip()} ({platform.machine()})"
    return f"{platform.processor()} ({platform.machine()})"


class StoredRow(NamedTuple):
    """A measurement that is kept, so that running the study again resumes."""

    path: Path

    @classmethod
    def of(cls, folder: Path, cluster: Cluster, *depends_on: object) -> "StoredRow":
        """Its name holds the code, the processor and the cluster, so that timings of different ones never mix."""
        return cls(folder / "points" / f"{digest(CODE, processor(), cluster.model_dump(), *depends_on)}.json")

    def read(self) -> Row | None:
        """Return the row, or None if it is missing or damaged."""
        return read_sealed(self.path)

    def read_or_make(self, make: Callable[[], Row]) -> Row:
        """Return the row, measuring it first if need be."""
        row = self.read()
        if row is None:
            row = make()
            write_sealed(self.path, row)
        return row


def _run_afresh(run: Run, cluster: Cluster) -> RunTimings:
    shutil.rmtree(run.out, ignore_errors=True)  # a resumed run would time only its remainder
    started = _own_cpu_seconds()
    map_or_raise(run.job, run.out, cluster)
    own_cpu = _own_cpu_seconds() - started
    recorded = timings(run.out)
    if cluster.backend == "local":
        return recorded | {"cpu_seconds": own_cpu}
    return recorded | {"cpu_seconds": recorded["task_cpu_seconds"]}


def _own_cpu_seconds() -> float:
    """Of this process, and of the children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


@contextlib.contextmanager
def _without_stored_models() -> Iterator[None]:
    """Make every run train its own model."""
    users_setting = os.environ.get(SWITCH)
    os.environ[SWITCH] = "off"
    try:
        yield
    finally:
        if users_setting is None:
            del os.environ[SWITCH]
        else:
            os.environ[SWITCH] = users_setting


def _repeat(warm_up: Run | None, run: Run, cluster: Cluster, repeats: int) -> list[RunTimings]:
    with _without_stored_models():
        if warm_up:  # compiling is no part of how a method scales
            _run_afresh(warm_up, cluster)
        runs = [_run_afresh(run, cluster)]
        while len(runs) < repeats and runs[0]["working_seconds"] < LONG_RUN:
            runs.append(_run_afresh(run, cluster))
    return runs


def errors(maps: Arrays, truth: Arrays) -> Row:
    """Return each parameter's RMSE and bias, in the job file's units. `RMSE` alone is the first one's."""
    row = {}
    for name, values in truth.items():
        estimates = maps[name].reshape(values.shape)
        row[f"RMSE of {name}"] = rmse(estimates, values)
        row[f"bias of {name}"] = float(np.nanmean(estimates - values))
    return {"RMSE": row[f"RMSE of {next(iter(truth))}"]} | row


def measure(
    warm_up: Run | None, run: Run, cluster: Cluster, repeats: int, truth: Arrays, is_isolated: bool = True
) -> Row:
    """Return a row of the study's table: the median run, the spread, and the errors, or without a truth the medians.

    Unless it `is_isolated` in a new process, its peak memory is that of all that this process has done.
    """
    try:
        if is_isolated:
            runs = in_new_process(_repeat, warm_up, run, cluster, repeats).value
        else:
            runs = _repeat(warm_up, run, cluster, repeats)
        maps = read_maps(*run)
    finally:
        for ended in filter(None, (warm_up, run)):
            shutil.rmtree(ended.out.parent, ignore_errors=True)
    seconds = [timed["working_seconds"] for timed in runs]
    row = {
        "seconds": statistics.median(seconds),
        "seconds, least": min(seconds),
        "seconds, most": max(seconds),
        "runs": len(runs),
        "CPU (s)": statistics.median(timed["cpu_seconds"] for timed in runs),
    }
    for stage in _STAGES:
        stages = [timed["stages"].get(stage, {}) for timed in runs]
        row[f"{stage} (s)"] = statistics.median(timed.get("wall_seconds", 0) for timed in stages)
    row["peak (MB)"] = runs[0]["peak_bytes"] / 1e6
    if truth:
        return row | errors(maps, truth)
    return row | {f"median of {name}": float(np.nanmedian(maps[name])) for name in run.job["output"]["maps"]}
