"""What a task costs a dask scheduler, and the efficiency that follows for a large cluster."""

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import cloudpickle
from distributed import LocalCluster

from hpcqmri.engine.ingest import chunk_size, chunks_in_a_task
from hpcqmri.engine.packed import fit_chunks
from hpcqmri.engine.session import open_session
from hpcqmri.engine.shelf import DiskShelf
from hpcqmri.engine.tasks import Task
from hpcqmri.report.study import Rows
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.studies.study import BRAIN_VOXELS, Study, preset_tables

CORES = 1000


@contextlib.contextmanager
def _dask_cluster(cluster: Cluster) -> Iterator[Cluster]:
    """The study's own if it has a scheduler, else a worker process on loopback."""
    if cluster.backend in ("slurm", "scheduler"):
        yield cluster
        return
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=4, host="127.0.0.1", silence_logs=logging.ERROR, **ports
    ) as local:
        yield Cluster(backend="scheduler", address=local.scheduler_address)


def predict_efficiency(study: Study) -> Rows:
    """For a cohort of whole brains. The tasks carry real arguments, and have no chunk to fit."""
    rows = []
    with (
        _dask_cluster(study.cluster) as cluster,
        open_session(study.folder / "runs" / "scheduling", cluster) as session,
    ):
        for name in ("mese-nnls", "stfr3-perk", "spgr-dess-vpm", "mcdespot"):
            estimator = load_job(preset_tables(name)).estimator()
            arguments: tuple[object, ...] = (study.folder, estimator, [], DiskShelf(Path()))
            tasks = [Task(f"idle-{number}", "idle", fit_chunks, arguments) for number in range(study.size(2000, 50))]
            session.run(tasks[:20])
            started = time.perf_counter()
            session.run(tasks)
            dispatch, chunk = (time.perf_counter() - started) / len(tasks), chunk_size(estimator, BRAIN_VOXELS, 1)
            voxels = chunk * chunks_in_a_task(chunk * estimator.seconds_per_voxel, CORES)
            seconds, brain = (
                count * estimator.seconds_per_voxel for count in (min(voxels, BRAIN_VOXELS), BRAIN_VOXELS)
            )
            # A round gives each core a subject's worth of tasks, and at its end a core idles for half a task.
            limits = {
                "the scheduler's rate": min(seconds / (CORES * dispatch), 1),
                "the end of each round": brain / (brain + seconds / 2),
            }
            stored = 4 * voxels * (estimator.problem.model.volumes + len(estimator.rows) + 1)
            rows.append(
                {
                    "job": name,
                    "scheduler (ms a task)": 1000 * dispatch,
                    "sent (bytes a task)": len(cloudpickle.dumps(tasks[0])),
                }
                | {"files (MB a task)": stored / 1e6, "task (s)": seconds, "predicted efficiency": min(limits.values())}
                | {
                    "limited by": min(limits, key=limits.__getitem__),
                    "file system needed (GB/s)": CORES * stored / seconds / 1e9,
                }
            )
    return rows
