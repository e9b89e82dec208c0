"""The back ends. Each runs the same tasks, and is imported only when it is chosen."""

from contextlib import AbstractContextManager
from pathlib import Path

from hpcqmri.runtime.tasks import Backend
from hpcqmri.spec.cluster import Cluster


def open_backend(cluster: Cluster, folder: Path) -> AbstractContextManager[Backend]:
    """`folder` is the run's own, on a file system that the workers share."""
    if cluster.backend == "slurm":
        from hpcqmri.runtime.backends.fleet import slurm_workers

        return slurm_workers(cluster, folder)
    if cluster.backend == "slurm-array":
        from hpcqmri.runtime.backends.array import job_arrays

        return job_arrays(cluster, folder)
    if cluster.backend == "scheduler":
        from hpcqmri.runtime.backends.distributed import existing_scheduler

        return existing_scheduler(cluster)
    from hpcqmri.runtime.backends.local import threads

    return threads(cluster.cores)
