"""The batch jobs behind a dask-jobqueue cluster: how many are wanted, and which have gone silent or never came."""

import math
import time
from dataclasses import dataclass, field

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.backends import worker
from hpcqmri.runtime.batch.scripts import last_words
from hpcqmri.runtime.batch.site import Job, Site
from hpcqmri.runtime.batch.system import State, TooManyJobs
from hpcqmri.runtime.deaths import Death
from hpcqmri.runtime.waits import scaled

MOST_LOST_JOBS = 3  # for each job, in a row, ended without connecting
_FATE_PATIENCE = 120.0  # s, for the queue to say why a worker was lost
_LOST_AT_START = 60.0  # s for which a job may be suspended, or its host lost, before its worker has connected
_SILENCE = 5.0  # s without a worker that was connected


@dataclass
class Supply:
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
            if not jobs:
                return None
            self.claimed.add(jobs[0])
            return jobs[0]

    def give_back(self, job: str) -> None:
        """Cancel a job that the cluster no longer needs."""
        with self.site.lock:
            self.claimed.discard(job)
            if job in self.site.live and not self.closing:  # then they are cancelled together, or handed over
                self.site.cancel(job)


@dataclass
class QueuedWorkers:
    """Tells the cluster how many jobs the work needs, ends those that went silent, and gives up if none will come."""

    supply: Supply
    address: str  # of the scheduler
    counted: set[str] = field(default_factory=set)  # the jobs that are known to have ended without connecting
    lost: int = 0  # such jobs since a worker was last connected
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
        """Raise `RunError` if jobs run or end, and yet no worker connects."""
        site = self.supply.site
        absent = {name: job for name, job in site.jobs.items() if job.last_connected is None}
        ended = {name for name, job in absent.items() if job.ended and not job.cancelled} - self.counted
        self.counted |= ended
        if any_connected:
            self.lost = 0
        else:
            self.lost += len(ended)
        running = [job for job in absent.values() if job.state is State.RUNNING and not job.ended]
        late = any(time.monotonic() - job.since > site.cluster.connect_timeout for job in running)
        if (late and not any_connected) or self.lost >= MOST_LOST_JOBS * site.cluster.jobs:
            raise self._no_worker_connected(list(absent.values()))

    def _no_worker_connected(self, absent: list[Job]) -> RunError:
        site = self.supply.site
        log_id = None  # stands for the newest log, which may be that of a job that has only just started
        for job in absent:
            if job.exit_status and not job.cancelled:
                log_id = job.log_id
        message = (
            f"the {site.system.title} jobs started or ended, but no worker connected to {self.address}."
            f"{last_words(site.logs, log_id)} Check `interface` and `prologue`"
        )
        if site.cluster.on_slurm:
            message += "; if compute nodes can't reach this one, use backend 'slurm-array'"
        return RunError(message)
