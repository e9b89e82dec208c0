"""Dask workers in batch jobs, as an adaptive dask-jobqueue cluster with TLS.

Dask-jobqueue never looks at the queue, and never repeats or reports a refused submission. So its hooks go through
`Site`, which does.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from distributed import Adaptive, Client, Security, SpecCluster
from distributed.deploy.spec import ProcessInterface
from distributed.utils import get_ip_interface, silence_logging_cmgr

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.backends import dashboard, worker
from hpcqmri.runtime.backends.distributed import DistributedBackend
from hpcqmri.runtime.backends.supply import QueuedWorkers, Supply
from hpcqmri.runtime.backends.worker_jobs import (
    ScriptMixin,
    import_jobqueue,
    job_class,
    job_options,
    key_files,
    worker_script,
)
from hpcqmri.runtime.batch.site import discard
from hpcqmri.runtime.batch.watching import open_site
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
IDLE_SECONDS = 60.0  # before a worker's node is given back; getting it again means another wait in the queue
_ADAPT_EVERY = 1.0  # s


def _dask_settings(cluster: Cluster) -> dict[str, object]:
    """Return what the user's own dask configuration must not change."""
    scheduler_settings = {
        "no-workers-timeout": None,
        "idle-timeout": None,
        "allowed-failures": 0,  # the driver decides what to try again
        "worker-ttl": f"{max(scaled(40), 15)}s",  # then a suspended worker's tasks go to another
        "work-stealing": True,
        "active-memory-manager.start": False,  # workers hold no results to balance
        # Results are a few bytes, so any task may wait on the scheduler for the next free worker.
        "rootish-taskgroup": math.inf,
        "rootish-taskgroup-dependencies": math.inf,
    }
    settings: dict[str, object] = {f"scheduler.{key}": value for key, value in scheduler_settings.items()}
    if not cluster.dashboard:
        settings["scheduler.http.routes"] = ["distributed.http.health"]
        # Nobody sees these measurements, which would be most of what an idle driver does.
        settings |= {
            "admin.tick.interval": "1s",
            "admin.system-monitor.interval": "10s",
            "admin.system-monitor.gil.enabled": False,
            "worker.profile.enabled": False,
            "client.scheduler-info-interval": "60s",
        }
    return {f"distributed.{key}": value for key, value in settings.items()}


class _SiteJob(ScriptMixin):
    """A job of dask-jobqueue that is submitted and cancelled through the run's `Supply`."""

    job_id: str | None

    def __init__(self, _address: str, supply: Supply, **options: Any) -> None:
        super().__init__(supply.site.folder, **options)
        self.supply = supply

    async def start(self) -> None:
        self.job_id = await asyncio.to_thread(self.supply.claim, self.job_script())
        await ProcessInterface.start(self)

    async def close(self) -> None:
        if self.job_id:
            await asyncio.to_thread(self.supply.give_back, self.job_id)
        await ProcessInterface.close(self)


class _AdaptToTasks(Adaptive):
    """Follows the run's unfinished tasks, where dask's own rule counts on task durations that it doesn't know yet."""

    def __init__(self, cluster: SpecCluster, supply: Supply, **options: Any) -> None:
        super().__init__(cluster, **options)
        self.supply = supply

    def _names(self, jobs: set[str]) -> set[int]:
        """Return the cluster's names for jobs, which are numbers, and never a worker's name."""
        return {name for name, job in self.cluster.workers.items() if job.job_id in jobs}

    @property
    def observed(self) -> set[int]:
        return self._names({worker.job_of(state.name) for state in self.cluster.scheduler.workers.values()})

    async def target(self) -> int:
        """Forget the jobs that have ended, and return how many jobs the cluster should have."""
        supply = self.supply
        ended = self.requested - self._names(set(supply.site.live))
        if ended:
            await self.cluster.scale_down(ended)
        present = len(self.plan)
        if supply.site.may_submit:
            wanted = supply.wanted
        else:
            wanted = min(supply.wanted, present)
        unclaimed = supply.unclaimed
        if unclaimed:
            return max(wanted, present + len(unclaimed))
        if not self.observed:  # while none has started, all keep their places
            return max(wanted, present)
        return wanted

    async def workers_to_close(self, target: int) -> list[int]:
        states = self.cluster.scheduler.workers.values()
        idle = {worker.job_of(state.name) for state in states if not state.processing}
        surplus = max(len(self.observed) - target, 0)
        return sorted(self._names(idle))[:surplus]

    async def scale_down(self, workers: list[int]) -> None:
        jobs = [self.cluster.workers[name].job_id for name in workers if name in self.cluster.workers]
        names = [worker.name_of(job) for job in jobs if job]
        await self.scheduler.retire_workers(names=names, remove=True, close_workers=True)
        await self.cluster.scale_down(workers)


class _NumberedJobs:
    """Gives each job a new name, where dask would reuse that of a job that it is still closing."""

    _numbers = itertools.count()
    new_spec: dict[str, Any]

    def new_worker_spec(self) -> dict[int, Any]:
        return {next(self._numbers): self.new_spec}


def _credentials(folder: Path) -> Security:
    """Return TLS credentials, made for this run, readable by its owner alone, and removed with its jobs."""
    certificate, key = key_files(folder)
    if not os.access(key, os.R_OK):  # else they are the last driver's, whose jobs go on
        discard(key.parent)
        fresh = Security.temporary()
        key.parent.mkdir(mode=0o700)
        for path, text in ((certificate, fresh.tls_worker_cert), (key, fresh.tls_worker_key)):
            path.touch(mode=0o600)
            path.write_text(text)
    files: dict[str, str] = {}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)


def _scheduler_host(cluster: Cluster) -> str:
    """Return the address that the scheduler listens on, and that the workers must reach."""
    if cluster.scheduler_interface:
        return get_ip_interface(cluster.scheduler_interface)
    sites_address = dask.config.get(f"jobqueue.{cluster.backend}.scheduler-options.host", "")
    if sites_address:
        without_protocol = sites_address.rpartition("/")[2]
        host = without_protocol.partition(":")[0]
        return host or socket.gethostbyname(socket.gethostname())
    if cluster.interface:
        return get_ip_interface(cluster.interface)
    address = socket.gethostbyname(socket.gethostname())
    if address.startswith("127."):
        log.warning(
            "Warning: this host's name stands for %s, which no other node can reach. Set `interface` in the cluster"
            " file, unless the jobs run here.",
            address,
        )
    return address


def _scheduler_options(cluster: Cluster) -> dict[str, object]:
    host = _scheduler_host(cluster)
    port: int | None = 0
    if cluster.scheduler_ports:
        low, high = cluster.scheduler_ports
        port = dashboard.free_port(host, range(low, high + 1))
        if not port:
            raise OSError(f"every port from {low} to {high} is taken")
    return {"host": host, "port": port} | dashboard.http_options(cluster.dashboard)


def _start_cluster(cluster: Cluster, supply: Supply, security: Security | None) -> SpecCluster:
    cluster_class = type("Cluster", (_NumberedJobs, import_jobqueue().JobQueueCluster), {})
    try:
        return cluster_class(
            job_cls=type("Job", (_SiteJob, job_class(cluster.backend)), {}),
            security=security,
            protocol="tls" if security else "tcp",
            interface=cluster.interface,
            scheduler_options=_scheduler_options(cluster),
            silence_logs=logging.CRITICAL,
            supply=supply,
            **job_options(cluster, supply.site.folder),
        )
    except (RuntimeError, ValueError, OSError) as error:
        raise RunError(
            f"the dask scheduler couldn't start: {error}."
            " Check `interface`, `scheduler_interface` and `scheduler_ports`"
        ) from None


@contextlib.contextmanager
def queued_workers(cluster: Cluster, folder: Path, reports: Path) -> Iterator[DistributedBackend]:
    """Start a scheduler in this process, and yield a back end whose jobs come and go with its tasks.

    `folder` holds the scheduler's address, the keys and the logs. The jobs are cancelled after the block.
    """
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(open_site(cluster, folder, worker_script(cluster, folder)))
        supply = Supply(site)
        # `silence_logs` alone ends while the cluster is still closing its connections.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(dask.config.set(_dask_settings(cluster)))
        security = None
        if cluster.tls:
            security = _credentials(folder)
        jobs = _start_cluster(cluster, supply, security)
        stack.callback(jobs.close, timeout=30)
        stack.callback(setattr, supply, "closing", True)
        client = stack.enter_context(contextlib.closing(Client(jobs, security=security, set_as_default=False)))
        stack.enter_context(worker.announced(folder, jobs.scheduler_address))
        if cluster.dashboard:
            stack.enter_context(dashboard.reporting(client, reports))
        idle_looks = math.ceil(scaled(IDLE_SECONDS) / _ADAPT_EVERY)
        jobs.adapt(Adaptive=_AdaptToTasks, supply=supply, interval=_ADAPT_EVERY, wait_count=idle_looks)
        workers = QueuedWorkers(supply, jobs.scheduler_address)
        backend = DistributedBackend(client, workers, cluster, cluster.total_cores, folder / "tasks")
        yield stack.enter_context(backend.listening())
