"""Dask workers in SLURM jobs: as many as there is work for, with TLS, and replaced when they end."""

import contextlib
import logging
import math
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.utils import get_ip_interface, silence_logging_cmgr

from hpcqmri.errors import RunError
from hpcqmri.runtime.backends import slurm, worker
from hpcqmri.runtime.backends.distributed import Workers
from hpcqmri.runtime.backends.site import Site, open_site
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
MOST_LOST_JOBS = 3  # for each job, in a row, ended without connecting
# What the user's own dask configuration must not change.
_DASK_SETTINGS = {
    "distributed.scheduler.http.routes": ["distributed.http.health"],
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.allowed-failures": 0,  # the driver decides what to try again
    "distributed.scheduler.worker-ttl": "40s",  # then a suspended worker's tasks go to another
    "distributed.scheduler.work-stealing": True,
}


def worker_script(cluster: Cluster, folder: Path) -> str:
    """It holds no address, so a job that is still queued can serve the next driver."""
    settings = worker.Settings(
        folder=str(folder),
        cores=cluster.cores,
        walltime=cluster.walltime,
        patience=cluster.connect_timeout,
        interface=cluster.interface,
        tls=cluster.tls,
    )
    return slurm.script(
        cluster, slurm.job_name(folder), folder / "logs", ["-m", worker.__name__, settings.model_dump_json()]
    )


def _credentials(folder: Path) -> Any:
    """Made for this run, readable by its owner alone, and removed with its jobs."""
    if not (folder / "keys").exists():
        fresh = Security.temporary()
        (folder / "keys").mkdir(mode=0o700)
        for name, text in (("certificate.pem", fresh.tls_worker_cert), ("key.pem", fresh.tls_worker_key)):
            (folder / "keys" / name).touch(mode=0o600)
            (folder / "keys" / name).write_text(text)
    return worker.security(folder)


@dataclass
class _Fleet:
    """Keeps the right number of jobs in the queue, and gives up when no worker will come."""

    site: Site
    address: str
    seen: dict[str, float] = field(default_factory=dict)  # when each job's worker was last connected
    counted: set[str] = field(default_factory=set)
    lost: int = 0

    def watch(self, connected: list[str], tasks_left: int) -> None:
        site = self.site
        cluster = site.cluster
        now = time.monotonic()
        site.follow()
        self.seen |= dict.fromkeys(connected, now)
        silent = [name for name in site.live if now - self.seen.get(name, now) > 5]  # suspended, or cut off
        if silent:
            site.cancel(*silent)
        self._check_arrivals(bool(connected))
        wanted = min(cluster.jobs, math.ceil(tasks_left / cluster.cores))
        with contextlib.suppress(slurm.TooManyJobs):
            while len(site.live) < wanted and site.try_to_submit(worker_script(cluster, site.folder)):
                pass

    def _check_arrivals(self, any_connected: bool) -> None:
        site = self.site
        ended = site.jobs.keys() - site.live.keys() - self.seen.keys() - self.counted
        self.counted |= ended
        self.lost = 0 if any_connected else self.lost + len(ended)
        running = [job for name, job in site.live.items() if job.state == "RUNNING" and name not in self.seen]
        late = any(time.monotonic() - job.since > site.cluster.connect_timeout for job in running)
        if (late and not any_connected) or self.lost >= MOST_LOST_JOBS * site.cluster.jobs:
            raise RunError(
                f"SLURM started the jobs, but no worker connected to {self.address}. Check `interface` and `prologue`;"
                f" if compute nodes can't reach this one, use backend 'slurm-array'.{slurm.last_words(site.logs)}"
            )


def _scheduler_host(cluster: Cluster) -> str:
    if interface := cluster.scheduler_interface or cluster.interface:
        return get_ip_interface(interface)
    address = socket.gethostbyname(socket.gethostname())
    if address.startswith("127."):
        log.warning(
            "Warning: this host's name stands for %s, which no other node can reach. Set `interface` in the cluster"
            " file, unless the jobs run here.",
            address,
        )
    return address


def _free_port(host: str, ports: tuple[int, int] | None) -> int:
    for port in range(ports[0], ports[1] + 1) if ports else ():
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((host, port))
            return port
    if ports:
        raise OSError(f"every port from {ports[0]} to {ports[1]} is taken")
    return 0


@contextlib.contextmanager
def slurm_workers(cluster: Cluster, folder: Path) -> Iterator[Workers]:
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(open_site(cluster, folder, worker_script(cluster, folder)))
        # `silence_logs` alone ends while the cluster is still closing its connections.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        security = _credentials(folder) if cluster.tls else None
        try:
            host = _scheduler_host(cluster)
            scheduler = LocalCluster(
                n_workers=0,
                host=host,
                scheduler_port=_free_port(host, cluster.scheduler_ports),
                protocol="tls" if security else "tcp",
                security=security,
                scheduler_kwargs={"dashboard": False, "dashboard_address": worker.LOOPBACK},
                silence_logs=logging.CRITICAL,
            )
        except (RuntimeError, ValueError, OSError) as error:
            raise RunError(
                f"the dask scheduler couldn't start: {error}."
                " Check `interface`, `scheduler_interface` and `scheduler_ports`"
            ) from None
        stack.callback(scheduler.close, timeout=30)
        client = stack.enter_context(contextlib.closing(Client(scheduler, security=security, set_as_default=False)))
        stack.enter_context(worker.announced(folder, scheduler.scheduler_address))
        (folder / "tasks").mkdir(mode=0o700, exist_ok=True)
        fleet = _Fleet(site, scheduler.scheduler_address)
        yield Workers(client, cluster, cluster.jobs * cluster.cores, fleet.watch, folder / "tasks", site.how_it_ended)
