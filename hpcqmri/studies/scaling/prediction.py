"""What a task costs a dask scheduler, and the efficiency that follows for a large cluster."""

import contextlib
import logging
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from distributed import LocalCluster

from hpcqmri.core.presets import preset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.report.study import Rows
from hpcqmri.runtime.flows import SinglePhase, stream
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.running import SMALLEST_WINDOW
from hpcqmri.runtime.session import open_session
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.studies.speed.measuring import timed_map
from hpcqmri.studies.study import Study, preset_tables
from hpcqmri.workflows.simulate.run import simulate

CORES = 1000
SUBJECTS = 1000
_CHUNKS = 50
log = logging.getLogger("hpcqmri")


@contextlib.contextmanager
def _dask_cluster(cluster: Cluster) -> Iterator[Cluster]:
    """Yield the study's own if it has a scheduler, else a worker process on loopback."""
    if cluster.uses_jobqueue or cluster.backend == "scheduler":
        yield cluster
        return
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1,
        threads_per_worker=4,
        host="127.0.0.1",
        silence_logs=logging.ERROR,
        scheduler_kwargs={"dashboard": False},
        **ports,
    ) as local:
        yield Cluster(backend="scheduler", address=local.scheduler_address)


def _idle(*_arguments: object) -> None:
    pass


def _dispatch_seconds(study: Study) -> float:
    """Return the wall time for each of many tasks that carry a fit's arguments and do nothing, in subjects' graphs."""
    folder = study.folder / "runs" / "scheduling"
    with _dask_cluster(study.cluster) as cluster, open_session(folder, cluster) as session:
        arguments = (study.folder, load_job(preset_tables("stfr3-perk")).estimator(), 0, session.cache("idle"))

        def subject(number: int) -> SinglePhase:
            fits = [Task(f"fit-{number}-{chunk}", "idle", _idle, arguments) for chunk in range(_CHUNKS)]
            return SinglePhase([*fits, Task(f"export-{number}", "idle", _idle, (), tuple(fit.key for fit in fits))])

        session.run(subject(-1).tasks)
        subjects = study.size(60, 2)
        started = time.perf_counter()
        stream(session.backend, map(subject, range(subjects)), SMALLEST_WINDOW, Progress(), lambda *_: None)
        return (time.perf_counter() - started) / subjects / (_CHUNKS + 1)


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def predict_efficiency(study: Study) -> Rows:
    """Predict the efficiency for a cohort of whole brains, from the tasks of one as measured here.

    Shared training is left out.
    """
    dispatch = _dispatch_seconds(study)
    rows = []
    for name in study.size(("mese-nnls", "stfr3-perk", "vfa-t1"), ("vfa-t1",)):
        log.info("One brain by %s, for the prediction", name)
        folder = study.folder / "runs" / f"one-{name}"
        job = simulate(load_job(preset(name)), folder, study.cluster, {"voxel_size": study.size(1.0, 12.0)})
        out = folder / "maps"
        if not study.quick:
            timed_map(job, out, 1)  # it may compile
        stages = {key: row for key, row in timed_map(job, out, 1)["stages"].items() if key != "prepare"}
        messages = sum(row["tasks"] for row in stages.values())
        work = SUBJECTS * sum(row["task_seconds"] for row in stages.values())
        limits = {"the cores": work / CORES, "the scheduler": SUBJECTS * messages * dispatch}
        # The last subject's last tasks run one after another, while the other cores fall idle.
        seconds = max(limits.values()) + sum(row["longest_seconds"] for key, row in stages.items() if key != "ingest")
        estimator = load_job(job).estimator()
        voxels = Dataset(out).require_results("sub-01").voxels
        working = (
            4 * voxels * (estimator.problem.model.volumes + len(estimator.problem.known) + len(estimator.rows) + 1)
        )
        kept = _bytes_in(folder / "sub-01") + _bytes_in(out / "sub-01") + _bytes_in(out / "zarr")
        traffic = SUBJECTS * (kept + 4 * working)  # spooled and chunked, and each of those written and read
        rows.append(
            {
                "job": name,
                "a subject (core-s)": work / SUBJECTS,
                "scheduler (ms a task)": 1000 * dispatch,
                "cohort (s)": seconds,
                "predicted efficiency": work / CORES / seconds,
                "limited by": max(limits, key=limits.__getitem__),
                "file system needed (GB/s)": traffic / seconds / 1e9,
                "with node-local scratch (GB/s)": SUBJECTS * kept / seconds / 1e9,
            }
        )
        shutil.rmtree(folder)
    return rows
