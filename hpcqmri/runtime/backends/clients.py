"""Dask clusters whose workers we don't start: the user's own, and this process when a dashboard is wanted."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from distributed import Client, LocalCluster

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.backends import dashboard
from hpcqmri.runtime.backends.distributed import DistributedBackend
from hpcqmri.runtime.backends.remote_task import close_runners
from hpcqmri.runtime.deaths import Death
from hpcqmri.spec.cluster import Cluster, RunningCluster

_CORES_TO_EXPECT = 64  # of a cluster whose workers are still queued, or come only once there are tasks


@dataclass
class _GivenWorkers:
    """Workers that somebody else supplies. The run gives up once there has been none for `patience` seconds."""

    address: str
    patience: float
    _last_seen: float = field(default_factory=time.monotonic)

    def watch(self, connected: list[str], tasks_left: int) -> None:
        if connected:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > self.patience:
            raise RunError(
                f"the scheduler at {self.address} has had no worker for {self.patience:g} s (connect_timeout)"
            )

    def death_of(self, name: str) -> Death:
        return Death(f"worker {name} died.")


def _on_client(client: Client, cluster: Cluster, folder: Path) -> contextlib.AbstractContextManager[DistributedBackend]:
    workers = _GivenWorkers(client.scheduler.address, cluster.connect_timeout)
    cores = sum(client.nthreads().values()) or _CORES_TO_EXPECT
    return DistributedBackend(client, workers, cluster, cores, folder / "tasks").listening()


def _connect(cluster: Cluster) -> Client:
    where = cluster.address or cluster.scheduler_file
    deadline = time.monotonic() + cluster.connect_timeout
    # Dask itself would wait for the file for ever.
    while cluster.scheduler_file and not Path(cluster.scheduler_file).exists():
        if time.monotonic() > deadline:
            raise RunError(f"the scheduler file {where} didn't appear within {cluster.connect_timeout:g} s")
        time.sleep(0.2)
    target = cluster.address
    if isinstance(cluster, RunningCluster):
        target = cluster.dask_object
    timeout = min(cluster.connect_timeout, 30)
    try:
        return Client(target, scheduler_file=cluster.scheduler_file, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise RunError(f"can't connect to the dask scheduler at {where}: {error}") from None


@contextlib.contextmanager
def existing_scheduler(cluster: Cluster, folder: Path) -> Iterator[DistributedBackend]:
    """Use a scheduler that is running, and leave it so. Credentials come from dask's own configuration."""
    with contextlib.ExitStack() as stack:
        if isinstance(cluster, RunningCluster) and isinstance(cluster.dask_object, Client):
            client = cluster.dask_object
        else:
            client = stack.enter_context(contextlib.closing(_connect(cluster)))
        without_children = cluster.model_copy(update={"processes": 1})  # its workers stay as their owner set them up
        yield stack.enter_context(_on_client(client, without_children, folder))


@contextlib.contextmanager
def threads_with_dashboard(cluster: Cluster, folder: Path, reports: Path) -> Iterator[DistributedBackend]:
    """Run locally, with a dashboard.

    Only the distributed scheduler has a dashboard. Here it and its one worker talk within this process.
    """
    local = LocalCluster(
        n_workers=1,
        threads_per_worker=cluster.cores,
        processes=False,
        protocol="inproc://",
        memory_limit=0,
        dashboard_address=None,
        worker_dashboard_address=f"{dashboard.LOOPBACK}:0",
        scheduler_kwargs=dashboard.http_options(cluster.dashboard),
        silence_logs=logging.CRITICAL,
    )
    with (
        local,
        contextlib.closing(Client(local, set_as_default=False)) as client,
        dashboard.reporting(client, reports),
        _on_client(client, cluster, folder) as backend,
    ):
        try:
            yield backend
        finally:
            close_runners()
