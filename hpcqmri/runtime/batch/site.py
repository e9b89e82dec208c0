"""One run's jobs at a busy site: submitted despite passing faults, followed sparingly, and cancelled at the end.

The run's folder has the file `submitted` for as long as it may have jobs. Each job writes its log into `logs/`, and its
exit status into `ended/`.
"""

import contextlib
import json
import logging
import re
import secrets
import shutil
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from hpcqmri.core.errors import RunError
from hpcqmri.io.storage.files import write_text
from hpcqmri.runtime.batch import SYSTEMS, looks
from hpcqmri.runtime.batch.scripts import TERMINATED, last_words
from hpcqmri.runtime.batch.system import BatchSystem, Queued, State, TooManyJobs, Unavailable, job_name
from hpcqmri.runtime.deaths import Death, describe_exit
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
Answer = TypeVar("Answer")
LOOK_EVERY = 15.0  # s, which leaves room for a few urgent looks
OUTAGE = 3600.0  # s without an answer from the controller
MOST_HOLDS = 3  # for each job, in a row, of jobs that were held again after their release
CANCELLED = "cancelled"  # the file by which `hpcqmri cancel` stops a driver on another host
CAUSE = "cause"  # the file that says why the last run on the cluster gave up
_EXPLAIN_EVERY = 300.0  # s
# Reasons for waiting that no time will cure, and those that may pass but seldom do.
_HOPELESS = re.compile(r"Partition(TimeLimit|Config)|BadConstraints|PerJob|PerNode|NeverSatisfied|Can Never Run")
_DOUBTFUL = re.compile(r"PartitionNodeLimit|Invalid|NotAllowed|[Hh]eld")
_NOBODYS_FAULT = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "ZOMBI")


class OutOfTime(KeyboardInterrupt):
    """SLURM's warning that a submitted driver's walltime is near. It unwinds the run, but spares its jobs."""


def can_never_start(reason: str) -> bool:
    """Return whether a job waits for a reason that no time will cure."""
    return bool(_HOPELESS.search(reason))


@dataclass
class Job:
    """What is known of a job since it last entered the queue."""

    state: State = State.WAITING  # by the last look
    state_name: str = ""
    reason: str = ""
    since: float = field(default_factory=time.monotonic)  # it has had this state and reason
    exit_status: int | None = None  # of its Python
    log_id: str | None = None
    ended: float | None = None  # when that was learnt
    cancelled: bool = False  # by us
    released: bool = False  # from a hold
    asked_why: bool = False  # the queue, after its end
    requeued: bool = False  # after it had started
    last_connected: float | None = None  # its dask worker

    @property
    def has_started(self) -> bool:
        running = self.state in (State.RUNNING, State.SUSPENDED, State.ENDING)
        return running or self.exit_status is not None or self.last_connected is not None

    @property
    def starts_again(self) -> bool:
        """Whether it was requeued, and has neither ended nor had a worker since."""
        return self.requeued and self.ended is None and self.last_connected is None


@dataclass
class Site:
    """A run's jobs in one batch system, by their ids. Times are those of `time.monotonic`."""

    cluster: Cluster
    folder: Path
    logs: Path
    system: BatchSystem
    jobs: dict[str, Job] = field(default_factory=dict)
    lock: threading.RLock = field(default_factory=threading.RLock)  # for callers with several threads
    last_look: float = 0.0
    _next_look: float = field(default_factory=lambda: time.monotonic() + scaled(LOOK_EVERY) / 3)
    _next_try: float = 0.0  # to submit
    _pause: float = 1.0  # s, after the next fault
    _failing_since: float | None = None
    _unsure: bool = False  # a submission that timed out may have been accepted
    _nothing_runs_since: float = field(default_factory=time.monotonic)
    _holds: int = 0
    _said: str = ""
    _explanation: str = ""  # of a wait for which the queue lists no reason
    _next_explanation: float = 0.0

    @property
    def name(self) -> str:
        return job_name(self.folder)

    @property
    def live(self) -> dict[str, Job]:
        """The jobs that aren't known to have ended."""
        return {name: job for name, job in self.jobs.copy().items() if job.ended is None}

    @property
    def may_submit(self) -> bool:
        return time.monotonic() >= self._next_try

    def _say(self, text: str) -> None:
        if text != self._said:
            log.info("%s", text)
        self._said = text

    def _back_off(self, error: RunError, patience: float) -> None:
        """Put off the next try, for longer each time. Raise once faults have lasted `patience` seconds."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if now - self._failing_since > patience:
            raise RunError(f"{error}, and has done so for {patience:g} s") from None
        self._say(f"{error}. Trying again.")
        self._next_try = now + scaled(self._pause)
        self._pause = min(2 * self._pause, 30.0)

    def patiently(self, ask: Callable[[], Answer]) -> Answer:
        """Return the batch system's answer, asking again for up to an hour while it is unavailable."""
        while True:
            try:
                return ask()
            except Unavailable as error:
                self._back_off(error, OUTAGE)
                time.sleep(scaled(self._pause) / 2)

    def try_to_submit(self, script: str, elements: int | None = None) -> list[str] | None:
        """Return the new jobs, or None to be tried again later. After `TooManyJobs` it may be tried again too."""
        self._stop_if_cancelled()
        if not self.may_submit:
            return None
        if self._unsure:
            before = set(self.jobs)
            if not self.look(urgent=True):
                return None
            self._unsure = False
            accepted = [name for name in self.jobs if name not in before]
            if accepted:
                return accepted
        options = []
        if elements:
            options.append(f"--array=0-{elements - 1}%{self.cluster.jobs}")
        try:
            number = self.system.submit(script, self.logs, *options)
        except Unavailable as error:
            self._unsure = True
            self._back_off(error, OUTAGE)
            return None
        except TooManyJobs as error:
            if not elements or elements == 1:  # a larger array is tried again at once, with fewer
                self._back_off(error, self.cluster.queue_timeout)
            if self.live:
                self._failing_since = None
            raise
        self._failing_since = None
        self._pause = 1.0
        names = [number]
        if elements:
            names = [f"{number}_{index}" for index in range(elements)]
        self.jobs |= {name: Job() for name in names}
        return names

    def cancel(self, name: str) -> None:
        """Cancel one job, if the batch system answers."""
        with contextlib.suppress(RunError):  # it is tried again when the run ends
            self.system.cancel(name)
            self.jobs[name].ended = time.monotonic()
            self.jobs[name].cancelled = True

    def _stop_if_cancelled(self) -> None:
        if (self.folder / CANCELLED).exists():
            raise KeyboardInterrupt

    def follow(self) -> None:
        """Learn from the jobs' own marks, and from the queue when it is time. Call it often."""
        self._stop_if_cancelled()
        for mark in (self.folder / "ended").iterdir():
            job = self.jobs.get(mark.name)
            if job and job.exit_status is None:
                self._read_mark(job, mark)
        if self.look():
            self._release_or_replace_held()
            self._judge_waiting()

    def _read_mark(self, job: Job, mark: Path) -> None:
        """Read the exit status and the log's id, which a job's shell appends to its mark when it ends."""
        words = mark.read_text().split()[-2:]
        if len(words) < 2:  # the disk may be full, and then this says so
            mark_submitted(self.folder, self.system)
            return
        job.exit_status = int(words[0])
        job.log_id = words[1]
        if job.exit_status == TERMINATED:  # only the queue can tell whether it will run again
            self.look_soon()
        else:
            job.ended = job.ended or time.monotonic()

    def look_soon(self) -> None:
        """Bring the next look at the queue forward, to a third of the usual interval."""
        self._next_look = min(self._next_look, self.last_look + scaled(LOOK_EVERY) / 3)

    def look(self, urgent: bool = False) -> bool:
        """Ask the queue if it is time, and return whether it answered."""
        now = time.monotonic()
        due = now >= self._next_look and bool(self.live)
        if not (urgent or due) or looks.seconds_to_next() > 0:
            return False
        self._next_look = now + scaled(LOOK_EVERY)
        try:
            listed = {queued.job: queued for queued in looks.list_jobs(self.system, [self.name])}
        except RunError as error:
            self._back_off(error, OUTAGE)
            return False
        self.last_look = now
        if not self._unsure and self.live:
            self._failing_since = None
        for name, queued in listed.items():
            if name in self.jobs or queued.state not in (State.ENDING, State.ENDED):
                self._update(name, queued)
        for name in self.live.keys() - listed.keys():
            self.jobs[name].ended = now
        return True

    def _update(self, name: str, queued: Queued) -> None:
        """Take in how the queue lists a job. One that was requeued starts with a fresh record."""
        job = self.jobs.setdefault(name, Job())
        waits_again = job.has_started and queued.state in (State.WAITING, State.HELD)
        runs_again = job.exit_status == TERMINATED and queued.state is State.RUNNING
        if (waits_again or runs_again) and not job.cancelled:
            (self.folder / "ended" / name).unlink(missing_ok=True)
            job = Job(released=job.released, requeued=True)
            self.jobs[name] = job
        if (job.state_name, job.reason) != (queued.state_name, queued.reason):
            job.since = time.monotonic()
        job.state = queued.state
        job.state_name = queued.state_name
        job.reason = queued.reason
        if queued.state is State.ENDING:
            self.look_soon()
        elif queued.state is State.ENDED:
            job.ended = job.ended or time.monotonic()

    def _release_or_replace_held(self) -> None:
        """Deal with held jobs.

        A bad node makes the system hold a job. Released, it keeps its place; held again, it is replaced.
        """
        if any(job.state is State.RUNNING for job in self.live.values()):
            self._holds = 0
        for name, job in self.live.items():
            if job.state is not State.HELD:
                continue
            why = job.reason or job.state_name
            self._say(f"{self.system.title} holds job {name} ({why}). Trying again.")
            if not job.released:
                job.released = True
                with contextlib.suppress(RunError):
                    self.system.release(name)
                continue
            self.cancel(name)
            self._holds += 1
            if self._holds >= MOST_HOLDS * self.cluster.jobs:
                raise RunError(f"{self.system.title} holds every job ({why}). Check the cluster file, or ask the site")

    def _is_hopeless(self, job: Job) -> bool:
        if job.state is not State.WAITING:
            return False
        if _DOUBTFUL.search(job.reason) and time.monotonic() - job.since > self.cluster.connect_timeout:
            return True
        return can_never_start(job.reason)

    def _explain_waiting(self) -> str:
        if time.monotonic() >= self._next_explanation:
            self._next_explanation = time.monotonic() + scaled(_EXPLAIN_EVERY)
            self._explanation = self.system.why_waiting(next(iter(self.live)))
        return self._explanation

    def _judge_waiting(self) -> None:
        """Tell jobs that wait their turn from jobs that will never start. One that can run is enough."""
        now = time.monotonic()
        title = self.system.title
        jobs = list(self.live.values())
        if not jobs or any(job.state is not State.WAITING for job in jobs):
            self._nothing_runs_since = now
            return
        unthrottled = [job for job in jobs if job.reason != "JobArrayTaskLimit"]
        reasons = ", ".join(sorted({job.reason for job in unthrottled} - {""}))
        reasons = reasons or self._explain_waiting()
        if unthrottled and all(map(self._is_hopeless, unthrottled)):
            raise RunError(
                f"the {title} jobs can never start: {reasons}. Check walltime, cores, memory, queue and account in"
                " the cluster file"
            )
        if now - self._nothing_runs_since > self.cluster.queue_timeout:
            raise RunError(
                f"the {title} jobs are still queued ({reasons or 'no reason is given'}) after"
                f" {self.cluster.queue_timeout:g} s (queue_timeout)"
            )
        if reasons:
            self._say(f"Waiting in the {title} queue: {reasons}.")
        else:
            self._say(f"Waiting in the {title} queue.")

    def fate_is_open(self, name: str) -> bool:
        """Return whether the queue has yet to say what became of a job whose worker is gone."""
        job = self.jobs.get(name)
        return job is not None and job.ended is None and not job.starts_again

    def death_of(self, name: str) -> Death:
        """Say how a job ended, and whether the site caused that."""
        job = self.jobs.get(name, Job())
        if job.starts_again:
            return Death(f"{self.system.title} job {name} was requeued.", is_excused=True)
        if job.state is not State.ENDED and not job.cancelled and not job.asked_why:
            job.asked_why = self.look(urgent=True)
        how = []
        if job.state is State.ENDED or job.cancelled:
            how.append(job.state_name)
        if job.exit_status:
            how.append(describe_exit(job.exit_status))
        reason = ", ".join(how) or "no reason is known"
        description = f"{self.system.title} job {name} ended ({reason}).{last_words(self.logs, job.log_id or name)}"
        is_excused = job.state is State.SUSPENDED or job.state_name in _NOBODYS_FAULT
        return Death(description, is_excused)


def system_of(folder: Path) -> BatchSystem | None:
    """Return the batch system that a folder's jobs went to, or None if it has none."""
    try:
        mark = json.loads((folder / "submitted").read_text() or "[]")
    except FileNotFoundError:
        return None
    if isinstance(mark, list):  # earlier releases knew SLURM alone, and stored its options
        return SYSTEMS["slurm"](tuple(mark))
    return SYSTEMS[mark["backend"]](tuple(mark["where"]))


def mark_submitted(folder: Path, system: BatchSystem) -> None:
    """Record which batch system a folder's jobs go to, so that any later command can list and cancel them."""
    write_text(folder / "submitted", json.dumps({"backend": system.backend, "where": system.where}))


def jobs_of(folders: list[Path]) -> dict[Queued, BatchSystem]:
    """Return the listed jobs of some runs' folders, each with its batch system. Each system is asked once."""
    names_by_system: dict[BatchSystem, list[str]] = {}
    for folder in folders:
        system = system_of(folder)
        if system:
            names_by_system.setdefault(system, []).append(job_name(folder))
    jobs: dict[Queued, BatchSystem] = {}
    for system, names in names_by_system.items():
        jobs |= dict.fromkeys(looks.list_jobs(system, names), system)
    return jobs


def discard(folder: Path) -> None:
    """Remove a folder. A colleague's private one can only be moved aside, until a run of its owner comes by."""
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        folder.rename(folder.with_name(f"discarded-{secrets.token_hex(4)}"))
    for discarded in folder.parent.glob("discarded-*"):
        shutil.rmtree(discarded, ignore_errors=True)


def cause_of_end(folder: Path) -> str | None:
    """Return the error that ended the last run on the cluster, unless another run has begun since."""
    with contextlib.suppress(OSError):
        return (folder / CAUSE).read_text(errors="replace") or None
    return None


def cancel_all(folder: Path, patience: float = 30.0) -> bool:
    """Cancel a run's jobs, if it had any, and return whether that worked. Stragglers can commit nothing."""
    (folder / CAUSE).unlink(missing_ok=True)
    system = system_of(folder)
    if system is None:
        return True
    deadline = time.monotonic() + scaled(patience)
    while True:
        try:
            system.cancel_named(job_name(folder))
            break
        except RunError as error:
            if not isinstance(error, Unavailable) or time.monotonic() > deadline:
                log.warning(
                    "Warning: the run's %s jobs, named %s, could not be cancelled (%s). Do so with `hpcqmri cancel`.",
                    system.title,
                    job_name(folder),
                    error,
                )
                return False
            time.sleep(scaled(3))
    (folder / "submitted").unlink(missing_ok=True)
    for leftover in ("keys", "tasks", "ended"):
        discard(folder / leftover)
    return True
