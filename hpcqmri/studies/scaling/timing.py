"""Timing one point of the scaling study, so that every point pays for the same things."""

import os
import shutil
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

from hpcqmri.core.arrays import Array
from hpcqmri.runtime.model_cache import SWITCH
from hpcqmri.spec.cluster import Cluster
from hpcqmri.studies.speed.measuring import in_new_process, timings
from hpcqmri.studies.study import Tables, map_or_raise, read_maps, rmse

LONG_RUN = 10.0  # s; the machine's noise evens out within such a run, so it isn't repeated
_STAGES = ("ingest", "prepare", "fit", "export")


class Run(NamedTuple):
    job: Tables
    out: Path


def _run_afresh(run: Run, cluster: Cluster) -> dict[str, Any]:
    shutil.rmtree(run.out, ignore_errors=True)  # a resumed run would time only its remainder
    started = time.process_time()
    map_or_raise(run.job, run.out, cluster)
    own_cpu = time.process_time() - started
    found = timings(run.out)
    return found | {"cpu_seconds": own_cpu if cluster.backend == "local" else found["task_cpu_seconds"]}


def _repeat(warm_up: Run | None, run: Run, cluster: Cluster, repeats: int) -> list[dict[str, Any]]:
    os.environ[SWITCH] = "off"  # every run trains its own model
    if warm_up:  # compiling is no part of how a method scales
        _run_afresh(warm_up, cluster)
    runs = [_run_afresh(run, cluster)]
    while len(runs) < repeats and runs[0]["working_seconds"] < LONG_RUN:
        runs.append(_run_afresh(run, cluster))
    return runs


def measure(warm_up: Run | None, run: Run, cluster: Cluster, repeats: int, name: str, truth: Array) -> dict[str, Any]:
    """Return a row of the study's table: the median run, the spread, and the error of the parameter `name`."""
    runs = in_new_process(_repeat, warm_up, run, cluster, repeats).value
    seconds = [found["working_seconds"] for found in runs]
    row = {
        "seconds": statistics.median(seconds),
        "seconds, least": min(seconds),
        "seconds, most": max(seconds),
        "runs": len(runs),
        "CPU (s)": statistics.median(found["cpu_seconds"] for found in runs),
    }
    for stage in _STAGES:
        row[f"{stage} (s)"] = statistics.median(found["stages"].get(stage, {}).get("wall_seconds", 0) for found in runs)
    row["peak (MB)"] = runs[0]["peak_bytes"] / 1e6
    row["RMSE"] = rmse(read_maps(*run)[name].reshape(truth.shape), truth)
    for finished in filter(None, (warm_up, run)):
        shutil.rmtree(finished.out.parent, ignore_errors=True)
    return row
