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
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
from distributed import Adaptive, Client, Security
from distributed.deploy.spec import ProcessInterface
from distributed.utils import get_ip_interface, silence_logging_cmgr

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.backends import dashboard, worker
from hpcqmri.runtime.backends.distributed import DistributedBackend
from hpcqmri.runtime.backends.worker_jobs import (
    ScriptMixin,
    import_jobqueue,
    job_class,
    job_options,
    key_files,
    worker_script,
)
from hpcqmri.runtime.batch.scripts import last_words
from hpcqmri.runtime.batch.site import Site, discard, open_site
from hpcqmri.runtime.batch.system import State, TooManyJobs
from hpcqmri.runtime.deaths import Death
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
MOST_LOST_JOBS = 3  # for each job, in a row, ended without connecting
IDLE_SECONDS = 60.0  # before a worker's node is given back; getting it again means another wait in the queue
_ADAPT_EVERY = 1.0  # s
_FATE_PATIENCE = 120.0  # s, for the queue to say why a worker was lost
_LOST_AT_START = 60.0  # s for which a job may be suspended, or its host lost, before its worker has connected
_SILENCE = 5.0  # s without a worker that was connected


def _dask_settings(cluster: Cluster) -> dict[str, Any]:
    """Return what the user's own dask configuration must not change."""
    settings: dict[str, Any] = {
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
    settings = {f"scheduler.{key}": value for key, value in settings.items()}
    if not cluster.dashboard:
        settings["scheduler.http.routes"] = ["distributed.http.health"]
        # Nobody sees these measurements, which would be most of what an idle driver does.
        settings |= {"admin.tick.interval": "1s", "admin.system-monitor.interval": "10s"}
        settings |= {"admin.system-monitor.gil.enabled": False, "worker.profile.enabled": False}
        settings |= {"client.scheduler-info-interval": "60s"}
    return {f"distributed.{key}": value for key, value in settings.items()}


@dataclass
class _Supply:
    """The run's jobs as the driver's thread and dask's event loop share them."""

    site: Site
    wanted: int = 0
    claimed: set[str] = field(default_factory=set)  # the jobs that a `Job` of the cluster stands for
    failure: BaseException | None = None  # of a submission, for the driver's thread to raise
    closing: bool = False

    @property
    def unclaimed(self) -> list[str]:
        """Jobs of the last driver, and those whose submission timed out but was accepted."""
        return [name for name in self.site.live if name not in self.claimed]

    def claim(self, script: str) -> str | None:
        """Take over a job, or submit one. Return None if that should be tried again later."""
        with self.site.lock:
            if self.closing or self.failure:
                return None
            try:
                jobs = self.unclaimed or self.site.try_to_submit(script) or []
            except TooManyJobs:
                return None
            except (RunError, OSError, KeyboardInterrupt) as error:
                self.failure = error
                return None
            self.claimed.update(jobs[:1])
            return jobs[0] if jobs else None

    def give_back(self, job: str) -> None:
        with self.site.lock:
            self.claimed.discard(job)
            if job in self.site.live and not self.closing:  # then they are cancelled together, or handed over
                self.site.cancel(job)


class _SiteJob(ScriptMixin):
    job_id: str | None

    def __init__(self, _address: str, supply: _Supply, **options: Any) -> None:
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

    def __init__(self, cluster: Any, supply: _Supply, **options: Any) -> None:
        super().__init__(cluster, **options)
        self.supply = supply

    def _names(self, jobs: set[str]) -> set[int]:
        """Return the cluster's names for jobs, which are numbers, and never a worker's name."""
        return {name for name, job in self.cluster.workers.items() if job.job_id in jobs}

    @property
    def observed(self) -> set[int]:
        return self._names({worker.job_of(state.name) for state in self.cluster.scheduler.workers.values()})

    async def target(self) -> int:
        supply = self.supply
        if ended := self.requested - self._names(set(supply.site.live)):
            await self.cluster.scale_down(ended)
        present = len(self.plan)
        wanted = supply.wanted if supply.site.may_submit else min(supply.wanted, present)
        if unclaimed := supply.unclaimed:
            return max(wanted, present + len(unclaimed))
        return wanted if self.observed else max(wanted, present)  # while none has started, all keep their places

    async def workers_to_close(self, target: int) -> list[int]:
        states = self.cluster.scheduler.workers.values()
        idle = {worker.job_of(state.name) for state in states if not state.processing}
        return sorted(self._names(idle))[: max(len(self.observed) - target, 0)]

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


@dataclass
class _QueuedWorkers:
    """Tells the cluster how many jobs the work needs, ends those that went silent, and gives up if none will come."""

    supply: _Supply
    address: str
    counted: set[str] = field(default_factory=set)
    lost: int = 0
    missed: dict[str, float] = field(default_factory=dict)  # since when, for each worker that has died

    def death_of(self, name: str) -> Death | None:
        site = self.supply.site
        name = worker.job_of(name)
        with site.lock:
            missed_since = self.missed.setdefault(name, time.monotonic())
            if site.fate_is_open(name) and time.monotonic() - missed_since < scaled(_FATE_PATIENCE):
                site.look_soon()
                return None
            death = site.death_of(name)
            job = site.jobs.get(name)
            is_silence = job is not None and job.state is State.RUNNING and job.exit_status is None
            return death._replace(is_silence=is_silence)

    def watch(self, connected: list[str], tasks_left: int) -> None:
        site = self.supply.site
        self.supply.wanted = min(site.cluster.jobs, math.ceil(tasks_left / site.cluster.cores))
        with site.lock:
            if self.supply.failure:
                raise self.supply.failure
            for name in site.jobs.keys() & map(worker.job_of, connected):
                site.jobs[name].last_connected = time.monotonic()
                self.missed.pop(name, None)
            site.follow()
            self._end_silent_jobs()
            self._check_arrivals(bool(connected))

    def _end_silent_jobs(self) -> None:
        """Cancel jobs that are suspended or cut off. The queue is asked first, as a requeued job is silent too."""
        site = self.supply.site
        for name, job in site.live.items():
            if job.last_connected is None:
                if job.state is State.SUSPENDED and time.monotonic() - job.since > scaled(_LOST_AT_START):
                    site.cancel(name)
                continue
            if time.monotonic() - job.last_connected < _SILENCE:
                continue
            if site.last_look < job.last_connected + _SILENCE:
                site.look_soon()
            elif job.state in (State.RUNNING, State.SUSPENDED):
                site.cancel(name)

    def _check_arrivals(self, any_connected: bool) -> None:
        site = self.supply.site
        absent = {name: job for name, job in site.jobs.items() if job.last_connected is None}
        ended = {name for name, job in absent.items() if job.ended and not job.cancelled} - self.counted
        self.counted |= ended
        self.lost = 0 if any_connected else self.lost + len(ended)
        running = [job for job in absent.values() if job.state is State.RUNNING and not job.ended]
        late = any(time.monotonic() - job.since > site.cluster.connect_timeout for job in running)
        if (late and not any_connected) or self.lost >= MOST_LOST_JOBS * site.cluster.jobs:
            arrays = "; if compute nodes can't reach this one, use backend 'slurm-array'" * site.cluster.on_slurm
            # The newest log may be that of a job that has only just started.
            failed = [job.log_id for job in absent.values() if job.exit_status and not job.cancelled]
            raise RunError(
                f"the {site.system.title} jobs started or ended, but no worker connected to {self.address}."
                f"{last_words(site.logs, failed[-1] if failed else None)} Check `interface` and `prologue`{arrays}"
            )


def _credentials(folder: Path) -> Any:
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
    if interface := cluster.scheduler_interface:
        return get_ip_interface(interface)
    if host := dask.config.get(f"jobqueue.{cluster.backend}.scheduler-options.host", ""):
        return host.rpartition("/")[2].partition(":")[0] or socket.gethostbyname(socket.gethostname())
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


def _scheduler_options(cluster: Cluster) -> dict[str, Any]:
    host = _scheduler_host(cluster)
    port: int | None = 0
    if cluster.scheduler_ports:
        low, high = cluster.scheduler_ports
        if not (port := dashboard.free_port(host, range(low, high + 1))):
            raise OSError(f"every port from {low} to {high} is taken")
    return {"host": host, "port": port} | dashboard.http_options(cluster.dashboard)


def _start_cluster(cluster: Cluster, supply: _Supply, security: Any) -> Any:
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
    with contextlib.ExitStack() as stack:
        supply = _Supply(stack.enter_context(open_site(cluster, folder, worker_script(cluster, folder))))
        # `silence_logs` alone ends while the cluster is still closing its connections.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(dask.config.set(_dask_settings(cluster)))
        security = _credentials(folder) if cluster.tls else None
        jobs = _start_cluster(cluster, supply, security)
        stack.callback(jobs.close, timeout=30)
        stack.callback(setattr, supply, "closing", True)
        client = stack.enter_context(contextlib.closing(Client(jobs, security=security, set_as_default=False)))
        stack.enter_context(worker.announced(folder, jobs.scheduler_address))
        if cluster.dashboard:
            stack.enter_context(dashboard.reporting(client, reports))
        idle_looks = math.ceil(scaled(IDLE_SECONDS) / _ADAPT_EVERY)
        jobs.adapt(Adaptive=_AdaptToTasks, supply=supply, interval=_ADAPT_EVERY, wait_count=idle_looks)
        workers = _QueuedWorkers(supply, jobs.scheduler_address)
        backend = DistributedBackend(client, workers, cluster, cluster.total_cores, folder / "tasks")
        yield stack.enter_context(backend.listening())
