"""The back ends. Each runs the same graphs, and is imported only when it is chosen."""

from contextlib import AbstractContextManager
from pathlib import Path

from hpcqmri.runtime.graphs import Backend
from hpcqmri.spec.cluster import Cluster


def open_backend(cluster: Cluster, folder: Path, reports: Path) -> AbstractContextManager[Backend]:
    """Start a back end. `folder` is the run's own, which the workers share; dask's report goes into `reports`."""
    if cluster.uses_jobqueue:
        from hpcqmri.runtime.backends.jobqueue import queued_workers

        return queued_workers(cluster, folder, reports)
    if cluster.backend == "slurm-array":
        from hpcqmri.runtime.backends.array import job_arrays

        return job_arrays(cluster, folder)
    if cluster.backend == "scheduler":
        from hpcqmri.runtime.backends.clients import existing_scheduler

        return existing_scheduler(cluster, folder)
    if cluster.dashboard:
        from hpcqmri.runtime.backends.clients import threads_with_dashboard

        return threads_with_dashboard(cluster, folder, reports)
    from hpcqmri.runtime.backends.local import threads

    return threads(cluster.cores, cluster.processes or 1)


def job_script(cluster: Cluster, folder: Path) -> str | None:
    """Return the script that the back end would submit, if it submits any."""
    if cluster.uses_jobqueue:
        from hpcqmri.runtime.backends.worker_jobs import worker_script

        return worker_script(cluster, folder)
    if cluster.backend == "slurm-array":
        from hpcqmri.runtime.backends.array import element_script

        return element_script(cluster, folder, folder / "tasks" / "WAVE")
    return None
