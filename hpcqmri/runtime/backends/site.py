"""One run's jobs at a busy site: submitted despite passing faults, followed sparingly, and cancelled at the end."""

import contextlib
import json
import logging
import re
import shutil
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from hpcqmri.errors import RunError
from hpcqmri.io.files import write_text
from hpcqmri.runtime.backends import slurm
from hpcqmri.runtime.backends.slurm import Queued, TooManyJobs, Unavailable
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
Answer = TypeVar("Answer")
LOOK_EVERY = 15.0  # s, which leaves room for a few urgent looks
OUTAGE = 3600.0  # s without an answer from the controller
CANCELLED = "cancelled"  # the file by which `hpcqmri cancel` stops a driver on another host
# Reasons for waiting that no time will cure, and those that may pass but seldom do.
_HOPELESS = re.compile(r"Partition(TimeLimit|Config)|BadConstraints|PerJob|PerNode|NeverSatisfied")
_DOUBTFUL = re.compile(r"PartitionNodeLimit|Invalid|NotAllowed|[Hh]eld")


class OutOfTime(KeyboardInterrupt):
    """SLURM's warning that a submitted driver's walltime is near. It unwinds the run, but spares its jobs."""


@dataclass
class Job:
    state: str = "PENDING"  # by the last look
    reason: str = ""
    since: float = field(default_factory=time.monotonic)  # it has had this state and reason
    exit_status: int | None = None  # of its Python
    log_id: str | None = None
    ended: float | None = None


@dataclass
class Site:
    cluster: Cluster
    folder: Path
    logs: Path
    where: list[str]  # the options that name another cluster
    jobs: dict[str, Job] = field(default_factory=dict)
    _next_look: float = field(default_factory=lambda: time.monotonic() + LOOK_EVERY / 3)
    _next_try: float = 0.0
    _pause: float = 1.0
    _failing_since: float | None = None
    _unsure: bool = False  # a submission that timed out may have been accepted
    _nothing_runs_since: float = field(default_factory=time.monotonic)
    _said: str = ""

    @property
    def name(self) -> str:
        return slurm.job_name(self.folder)

    @property
    def live(self) -> dict[str, Job]:
        return {name: job for name, job in self.jobs.items() if job.ended is None}

    def _say(self, text: str) -> None:
        if text != self._said:
            log.info("%s", text)
        self._said = text

    def _bear(self, error: RunError, patience: float) -> None:
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since > patience:
            raise RunError(f"{error}, and has done so for {patience:g} s") from None
        self._say(f"{error}. Trying again.")
        self._next_try = now + self._pause
        self._pause = min(2 * self._pause, 30.0)

    def patiently(self, ask: Callable[[], Answer]) -> Answer:
        while True:
            try:
                return ask()
            except Unavailable as error:
                self._bear(error, OUTAGE)
                time.sleep(self._pause / 2)

    def try_to_submit(self, script: str, elements: int | None = None) -> list[str] | None:
        """The new jobs, or None if it should be tried again later. `TooManyJobs` is raised, and may be tried again."""
        self._stop_if_cancelled()
        if time.monotonic() < self._next_try:
            return None
        if self._unsure:
            before = set(self.jobs)
            if not self.look(urgent=True):
                return None
            self._unsure = False
            if accepted := [name for name in self.jobs if name not in before]:
                return accepted
        array = [f"--array=0-{elements - 1}%{self.cluster.jobs}"] if elements else []
        try:
            number = slurm.sbatch(script, self.logs, *array)
        except Unavailable as error:
            self._unsure = True
            self._bear(error, OUTAGE)
            return None
        except TooManyJobs as error:
            if (elements or 1) == 1:
                self._bear(error, self.cluster.queue_timeout)
            if self.live:
                self._failing_since = None
            raise
        self._failing_since = None
        self._pause = 1.0
        names = [f"{number}_{index}" for index in range(elements)] if elements else [number]
        self.jobs |= {name: Job() for name in names}
        return names

    def cancel(self, *names: str) -> None:
        with contextlib.suppress(Unavailable):
            slurm.scancel(self.name, self.where, *names)
            for name in names:
                self.jobs[name].ended = time.monotonic()

    def _stop_if_cancelled(self) -> None:
        if (self.folder / CANCELLED).exists():
            raise KeyboardInterrupt

    def follow(self) -> None:
        """Call it often. It learns from the jobs' own marks, and from squeue when it is time."""
        self._stop_if_cancelled()
        for mark in (self.folder / "ended").iterdir():
            job = self.jobs.get(mark.name)
            if job is None or job.exit_status is not None:
                continue
            if words := mark.read_text().split()[-2:]:
                job.exit_status = int(words[0])
                job.log_id = words[1]
                job.ended = job.ended or time.monotonic()
            else:  # the disk may be full, and then this says so
                mark_submitted(self.folder, self.where)
        if self.look():
            self._judge_waiting()

    def look(self, urgent: bool = False) -> bool:
        now = time.monotonic()
        due = now >= self._next_look and bool(self.live) and not self._unsure
        if not (urgent or due) or slurm.seconds_to_next_look() > 0:
            return False
        self._next_look = now + LOOK_EVERY
        try:
            listed = {entry.job: entry for entry in slurm.squeue([self.name], self.where)}
        except RunError as error:
            self._bear(error, OUTAGE)
            return False
        if not self._unsure and self.live:
            self._failing_since = None
        for name, entry in listed.items():
            if name in self.jobs or (entry.under_way and entry.state != "COMPLETING"):
                self._update(name, entry)
        for name in self.live.keys() - listed.keys():
            self.jobs[name].ended = now
        return True

    def _update(self, name: str, entry: Queued) -> None:
        job = self.jobs.setdefault(name, Job())
        if (job.state, job.reason) != (entry.state, entry.reason):
            job.state = entry.state
            job.reason = entry.reason
            job.since = time.monotonic()
        if not entry.under_way:
            job.ended = job.ended or time.monotonic()
        elif entry.state == "PENDING" and job.exit_status is not None:  # it was requeued
            (self.folder / "ended" / name).unlink(missing_ok=True)
            self.jobs[name] = Job(reason=entry.reason)

    def _judge_waiting(self) -> None:
        """Tell jobs that wait their turn from jobs that will never start."""
        now = time.monotonic()
        waiting = [job for job in self.live.values() if job.state == "PENDING"]
        for job in waiting:
            doubtful = _DOUBTFUL.search(job.reason) and now - job.since > self.cluster.connect_timeout
            if doubtful or _HOPELESS.search(job.reason):
                raise RunError(
                    f"the SLURM jobs can never start: {job.reason}. Check walltime, cores, memory, queue and account in"
                    " the cluster file"
                )
        reasons = ", ".join(sorted({job.reason for job in waiting} - {"", "None", "JobArrayTaskLimit"}))
        if len(waiting) < len(self.live) or not waiting:
            self._nothing_runs_since = now
        elif now - self._nothing_runs_since > self.cluster.queue_timeout:
            raise RunError(
                f"the SLURM jobs are still queued ({reasons}) after {self.cluster.queue_timeout:g} s (queue_timeout)"
            )
        elif reasons:
            self._say(f"Waiting in the SLURM queue: {reasons}.")

    def how_it_ended(self, name: str) -> str:
        job = self.jobs.get(name, Job())
        self.follow()
        if job.state in ("PENDING", "RUNNING", "COMPLETING"):
            self.look(urgent=True)
        how = [] if job.state in ("PENDING", "RUNNING", "COMPLETING") else [job.state]
        if job.exit_status and job.exit_status - 128 in signal.valid_signals():
            killer = signal.Signals(job.exit_status - 128)
            how.append(f"killed by {killer.name}" + (", as for lack of memory" if killer is signal.SIGKILL else ""))
        elif job.exit_status:
            how.append(f"exit status {job.exit_status}")
        last_words = slurm.last_words(self.logs, job.log_id or name)
        return f"SLURM job {name} ended ({', '.join(how) or 'no reason is known'}).{last_words}"


def _options_of(folder: Path) -> list[str] | None:
    """None if the folder has no jobs."""
    try:
        return json.loads((folder / "submitted").read_text() or "[]")
    except FileNotFoundError:
        return None


def mark_submitted(folder: Path, where: list[str]) -> None:
    write_text(folder / "submitted", json.dumps(where))


def jobs_of(folders: list[Path]) -> list[Queued]:
    marked = {folder: where for folder in folders if (where := _options_of(folder)) is not None}
    return slurm.squeue(list(map(slurm.job_name, marked)), next(iter(marked.values()))) if marked else []


def cancel_all(folder: Path, patience: float = 30.0) -> bool:
    """Whether all of a run's jobs are cancelled, if it had any. Their permit keeps stragglers from doing harm."""
    if (where := _options_of(folder)) is None:
        return True
    deadline = time.monotonic() + patience
    while True:
        try:
            slurm.scancel(slurm.job_name(folder), where)
            break
        except RunError as error:
            if not isinstance(error, Unavailable) or time.monotonic() > deadline:
                log.warning(
                    "Warning: the run's SLURM jobs could not be cancelled (%s). Do so with: scancel --name=%s",
                    error,
                    slurm.job_name(folder),
                )
                return False
            time.sleep(3)
    (folder / "submitted").unlink(missing_ok=True)
    for leftover in ("keys", "tasks", "ended"):
        shutil.rmtree(folder / leftover, ignore_errors=True)
    return True


@contextlib.contextmanager
def open_site(cluster: Cluster, folder: Path, script: str) -> Iterator[Site]:
    """No job outlives the block, unless the driver hands them over to its successor, which finds them here."""
    site = Site(cluster, folder, folder / "logs", slurm.cluster_options(script))
    inherited = _options_of(folder) is not None
    for part in ("logs", "ended"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / CANCELLED).unlink(missing_ok=True)
    mark_submitted(folder, site.where)
    handed_over = False
    try:
        while inherited and not site.look(urgent=True):
            time.sleep(2)
        yield site
    except OutOfTime:
        handed_over = bool(site.live)
        raise
    finally:
        if not handed_over:
            _end_jobs(site)


def _end_jobs(site: Site) -> None:
    """SLURM takes a moment to end a job; a user who looks at the queue next should find it empty."""
    if not cancel_all(site.folder) or not site.jobs:
        return
    for pause in (0.7, 2.0, 4.0):
        time.sleep(pause)
        with contextlib.suppress(RunError):
            if not slurm.seconds_to_next_look() and not any(
                job.under_way for job in slurm.squeue([site.name], site.where)
            ):
                return
