"""Dask workers in SLURM jobs, by dask-jobqueue: adaptive, with TLS, and replaced at the walltime."""

import contextlib
import logging
import math
import shutil
import signal
import socket
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Security
from distributed.utils import silence_logging_cmgr

from hpcqmri.errors import RunError
from hpcqmri.runtime.backends import slurm
from hpcqmri.runtime.backends.distributed import Workers
from hpcqmri.spec.cluster import Cluster

LOOPBACK = "127.0.0.1:0"  # dask's HTTP ports can't be closed, and TLS doesn't guard them
MOST_LOST_JOBS = 3  # in a row, ended without connecting


def worker_script(cluster: Cluster, folder: Path, address: str, name: str) -> str:
    """One process a job, with threads: `adapt` doesn't replace jobs that hold several."""
    margin = min(max(cluster.walltime // 20, 5), 300)
    words = [
        *("-m", "distributed.cli.dask_worker", address, "--name", name, "--nthreads", str(cluster.cores), "--no-nanny"),
        # Tasks keep nothing in memory, so dask's spilling and pausing could only stall them.
        *("--memory-limit", "0", "--no-dashboard", "--dashboard-address", LOOPBACK),
        *("--death-timeout", f"{cluster.connect_timeout:.0f}"),
        *("--lifetime", f"{cluster.walltime - 1.5 * margin:g}s", "--lifetime-stagger", f"{margin / 2:g}s"),
        *(("--interface", cluster.interface) if cluster.interface else ()),
    ]
    if cluster.tls:
        certificate, key = str(folder / "keys" / "certificate.pem"), str(folder / "keys" / "key.pem")
        words += ["--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return slurm.script(cluster, slurm.job_name(folder), folder / "logs", words)


@contextlib.contextmanager
def _credentials(folder: Path) -> Iterator[Any]:
    """Made for this run, readable by its owner alone, and removed at its end."""
    fresh = Security.temporary()
    folder.mkdir(mode=0o700)
    try:
        for name, text in (("certificate.pem", fresh.tls_worker_cert), ("key.pem", fresh.tls_worker_key)):
            (folder / name).touch(mode=0o600)
            (folder / name).write_text(text)
        files = {
            f"tls_{role}_{kind}": str(folder / name)
            for role in ("client", "scheduler", "worker")
            for kind, name in (("cert", "certificate.pem"), ("key", "key.pem"))
        }
        yield Security(require_encryption=True, tls_ca_file=str(folder / "certificate.pem"), **files)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _import_jobqueue() -> Any:
    """Importing it replaces the SIGINT handler with one that exits 0, and fails off the main thread."""
    if threading.current_thread() is not threading.main_thread():
        raise RunError("backend 'slurm' must be started from the main thread; use 'slurm-array' from others")
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue.slurm

    signal.signal(signal.SIGINT, handler)
    return dask_jobqueue.slurm


@dataclass
class _Fleet:
    """Keeps the right number of jobs in the queue, and gives up when no worker will come."""

    cluster: Cluster
    folder: Path
    queue: slurm.QueueWatch
    jobs: Any = None  # the SLURMCluster
    adaptive: Any = None
    refusal: str | None = None
    submitted: dict[str, str] = field(default_factory=dict)  # job ids, by worker name
    lost: int = 0
    unreachable_since: float | None = None

    def watch(self, connected: int, tasks_left: int) -> None:
        self.adaptive.minimum = min(self.cluster.jobs, math.ceil(tasks_left / self.cluster.cores))
        if self.refusal and not connected:
            raise RunError(self.refusal)
        before = dict(self.submitted)
        if (jobs := self.queue.look()) is None:
            return
        # Dask waits for ever on a job that ended before it connected; forgetting it makes `adapt` submit another.
        gone = [name for name, job in before.items() if job not in {queued.job for queued in jobs}]
        for name in gone:
            del self.submitted[name]
        unreported = [name for name in gone if name in self.jobs.worker_spec]
        if unreported:
            self.jobs.sync(self.jobs.scale_down, unreported)
        self.lost = 0 if connected else self.lost + len(unreported)
        running = not connected and any(job.state == "RUNNING" for job in jobs)
        self.unreachable_since = (self.unreachable_since or time.monotonic()) if running else None
        silent = self.unreachable_since and time.monotonic() - self.unreachable_since > self.cluster.connect_timeout
        if silent or self.lost >= MOST_LOST_JOBS * self.cluster.jobs:
            raise RunError(
                f"SLURM started the jobs, but no worker connected to {self.jobs.scheduler_address}. Check `interface`"
                " and `prologue`; if compute nodes can't reach this one, use backend"
                f" 'slurm-array'.{slurm.last_words(self.folder / 'logs')}"
            )


@contextlib.contextmanager
def slurm_workers(cluster: Cluster, folder: Path) -> Iterator[Workers]:
    jobqueue = _import_jobqueue()
    fleet = _Fleet(cluster, folder, slurm.QueueWatch(cluster, slurm.job_name(folder)))

    class Job(jobqueue.SLURMJob):  # type: ignore[name-defined]
        def job_script(self) -> str:
            # dask-jobqueue's own script joins the arguments without quoting them.
            return worker_script(cluster, folder, self.scheduler, self.name)

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:  # sbatch's refusal would otherwise surface only in a callback's log
                fleet.refusal = (
                    f"sbatch refused: {' '.join(str(error).rpartition('stderr:')[2].split())}. Check the cluster file"
                    " against the site's rules"
                )
                raise
            fleet.submitted[self.name], fleet.refusal = self.job_id, None

    interface = cluster.scheduler_interface or cluster.interface
    options = {"dashboard": False, "dashboard_address": LOOPBACK, "allowed_failures": 20}
    options |= {"interface": interface} if interface else {"host": socket.gethostname()}
    with contextlib.ExitStack() as stack:
        stack.enter_context(slurm.own_jobs(folder))
        # `silence_logs` alone ends while the cluster is still closing its connections.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": ["distributed.http.health"]}))
        security = stack.enter_context(_credentials(folder / "keys")) if cluster.tls else None
        try:
            fleet.jobs = jobqueue.SLURMCluster(
                job_cls=Job, cores=cluster.cores, processes=1, memory=cluster.memory, security=security,
                scheduler_options=options, silence_logs=logging.CRITICAL,
            )  # fmt: skip
        except (RuntimeError, ValueError, OSError) as error:
            raise RunError(
                f"the dask scheduler couldn't start: {error}. Check `interface` and `scheduler_interface`"
            ) from None
        stack.callback(_close, fleet.jobs)
        client = stack.enter_context(contextlib.closing(Client(fleet.jobs, security=security, set_as_default=False)))
        fleet.adaptive = fleet.jobs.adapt(minimum_jobs=0, maximum_jobs=cluster.jobs, wait_count=30)
        yield Workers(client, cluster, cluster.jobs * cluster.cores, fleet.watch)


def _close(jobs: Any) -> None:
    # A job that sbatch refused makes closing raise that error again.
    with contextlib.suppress(RuntimeError, TimeoutError, AssertionError):
        jobs.close(timeout=30)
