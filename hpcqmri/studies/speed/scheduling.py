"""What a task costs a dask scheduler, and the efficiency that follows for a large cluster."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import cloudpickle
from distributed import LocalCluster

from hpcqmri.report.study import Rows
from hpcqmri.runtime.backends.distributed import take_bundle
from hpcqmri.runtime.session import open_session
from hpcqmri.runtime.tasks import USUAL_SECONDS, Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.studies.study import BRAIN_VOXELS, Study, preset_tables
from hpcqmri.workflows.mapping.fit import chunk_size
from hpcqmri.workflows.mapping.run import window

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


def _idle(*_arguments: object) -> None:
    pass


def predict_efficiency(study: Study) -> Rows:
    """For a large cohort of whole brains. The timed tasks carry a fit's arguments, and are too long to be bundled."""
    rows = []
    with (
        _dask_cluster(study.cluster) as cluster,
        open_session(study.folder / "runs" / "scheduling", cluster) as session,
    ):
        for name in ("mese-nnls", "stfr3-perk", "spgr-dess-vpm", "mcdespot"):
            estimator = load_job(preset_tables(name)).estimator()
            arguments = (study.folder, estimator, 0, session.cache(name))
            tasks = [
                Task(f"idle-{number}", "idle", _idle, arguments, (), 1e3) for number in range(study.size(2000, 50))
            ]
            session.run(tasks[:20])
            started = time.perf_counter()
            session.run(tasks)
            dispatch, chunk = (time.perf_counter() - started) / len(tasks), chunk_size(estimator, BRAIN_VOXELS, 1)
            fits = [replace(task, seconds=chunk * estimator.seconds_per_voxel) for task in tasks[:1] * 1000]
            bundle = sum(task.seconds for task in take_bundle(deque(fits), CORES, 0))
            subject = BRAIN_VOXELS * estimator.seconds_per_voxel + 2 * USUAL_SECONDS
            share = subject * window(CORES) / CORES  # of a round, for each core, which then idles for half a bundle
            limits = {
                "the scheduler's rate": bundle / (CORES * dispatch),
                "the end of each round": share / (share + bundle / 2),
            }
            stored = 4 * (estimator.problem.model.volumes + len(estimator.rows) + 1)  # each written once and read once
            rows.append(
                {
                    "job": name,
                    "scheduler (ms a task)": 1000 * dispatch,
                    "sent (bytes a task)": len(cloudpickle.dumps(tasks[0])),
                }
                | {
                    "files (MB a task)": chunk * stored / 1e6,
                    "bundle (s)": bundle,
                    "predicted efficiency": min(limits.values()),
                }
                | {"limited by": min(limits, key=limits.__getitem__)}
                | {"file system needed (GB/s)": 2 * CORES * BRAIN_VOXELS * stored / subject / 1e9}
            )
    return rows
