"""How far a run has come, what it waits for, and ending it."""

import contextlib
import os
import re
import signal
import socket
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import RunError
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, require_datasets, top_of
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.state import State, subject_states
from hpcqmri.io.paths import by_number
from hpcqmri.runtime.batch import system
from hpcqmri.runtime.batch.scripts import last_words
from hpcqmri.runtime.batch.site import CANCELLED, can_never_start, cancel_all, cause_of_end, jobs_of
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.runtime.lock import Claim, claims, living_claims
from hpcqmri.runtime.session import LOG, STATE, runs_folder
from hpcqmri.workflows.mapping.control.submit import driver_folder


@dataclass(frozen=True)
class SubjectStatus:
    """One series, as `status` lists it."""

    label: str
    state: State
    error: str | None
    outlier: list[str]
    protocol: str | None
    remarks: list[str]  # those two, in sentences


@dataclass(frozen=True)
class JobStatus:
    """One of a run's jobs in a batch system's queue."""

    id: str
    role: str  # driver or worker
    state: str
    reason: str | None  # for waiting
    time_left: str


@dataclass(frozen=True)
class RunStatus:
    """A run's status, as `status --json` prints it."""

    done: int
    pending: int
    failed: int
    running: bool
    subjects: dict[str, SubjectStatus]
    jobs: list[JobStatus]  # in the queue
    stage: str | None  # the last line of progress, while a run is active
    driver_error: str | None  # why a run on a cluster ended or can't start, or why the queue can't be asked
    absent: int  # sessions that lack the scans of one of several methods


def _subject_statuses(dataset: Dataset) -> dict[str, SubjectStatus]:
    outlier_reports = dataset.outlier_reports()
    subjects = {}
    for series in subject_states(dataset):
        report = OutlierReport()
        if series.results:
            report = outlier_reports.get(series.prefix, report)
        subjects[series.prefix] = SubjectStatus(
            series.label, series.state, series.error, report.outlying, report.protocol, report.remarks
        )
    return subjects


def _run_folders(dataset: Dataset) -> list[Path]:
    """Return the folders with the claims and the jobs of the runs that write to this one."""
    folders = [dataset.root, *(method.root for method in datasets_in(dataset.root))]
    top = top_of(dataset)
    if top != dataset.root:
        here = {claim.owner for claim in claims(runs_folder(dataset.root))}
        above = {claim.owner for claim in claims(runs_folder(top))}
        if above <= here:  # else a run of other methods has jobs there too
            folders.append(top)
    return list(dict.fromkeys(folders))


def _living_claims(folders: list[Path]) -> list[Claim]:
    """Return one claim for each process, though a run of several methods holds one in each folder."""
    by_owner: dict[str, Claim] = {}
    for folder in folders:
        by_owner |= {claim.owner: claim for claim in living_claims(runs_folder(folder))}
    return list(by_owner.values())


def run_status(dataset: Dataset) -> RunStatus:
    """Return a folder's status. In one of several methods, a series is named as in "vfa-t1/sub-01"."""
    subjects = {}
    for method in require_datasets(dataset.root):
        subfolder = "" if method == dataset else f"{method.root.name}/"
        for prefix, status in _subject_statuses(method).items():
            subjects[subfolder + prefix] = status
    folders = _run_folders(dataset)
    job_folders = [*map(driver_folder, folders), *_worker_folders(folders)]
    counts = Counter(subject.state for subject in subjects.values())
    driver = driver_folder(dataset.root)
    error = None
    try:
        listed = jobs_of(job_folders)
    except RunError as failure:
        listed = {}
        error = str(failure)
    jobs = _job_statuses(listed, {system.job_name(driver_folder(folder)) for folder in folders})
    running = any(job.role == "driver" for job in jobs) or bool(_living_claims(folders))
    if not running and not error and counts[State.PENDING]:
        drivers = [job for job in listed if job.name == system.job_name(driver)]
        causes = filter(None, map(cause_of_end, job_folders))
        error = next(causes, None) or _driver_error(driver, drivers)
    error = error or _hopeless_wait(jobs)
    logs = [folder / LOG for folder in folders if (folder / LOG).exists()]
    stage = None
    if running and logs:
        latest = max(logs, key=lambda log: log.stat().st_mtime)
        stage = _last_progress(latest)
    return RunStatus(
        done=counts[State.DONE],
        pending=counts[State.PENDING],
        failed=counts[State.FAILED],
        running=running,
        subjects=subjects,
        jobs=jobs,
        stage=stage,
        driver_error=error,
        absent=counts[State.ABSENT],
    )


def _job_statuses(listed: dict[system.Queued, system.BatchSystem], driver_names: set[str]) -> list[JobStatus]:
    jobs = []
    explanations: dict[str, str] = {}  # by name, as the jobs of one run are alike
    for job, batch in listed.items():
        if not job.under_way:
            continue
        reason = None
        if job.state in (system.State.WAITING, system.State.HELD):
            if not job.reason and job.name not in explanations:
                explanations[job.name] = batch.why_waiting(job.job)
            reason = job.reason or explanations[job.name] or None
        role = "driver" if job.name in driver_names else "worker"
        jobs.append(JobStatus(batch.whole_id(job.job), role, job.state_name, reason, job.time_left))
    return jobs


def _hopeless_wait(jobs: list[JobStatus]) -> str | None:
    """Say so if the submitted driver will never start. Nothing runs yet that could notice."""
    for job in jobs:
        if job.role == "driver" and job.reason and can_never_start(job.reason):
            return (
                f"job {job.id} can never start: {job.reason}. End it with `hpcqmri cancel`, and check driver_walltime,"
                " walltime, cores, memory, queue and account in the cluster file"
            )
    return None


def _worker_folders(folders: list[Path]) -> list[Path]:
    of_workers = []
    for folder in folders:
        of_workers += sorted((folder / STATE).glob("cluster*"))
    return of_workers


def _tail(path: Path) -> list[str]:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, 2) - 20_000, 0))
        return file.read().decode(errors="replace").splitlines()
    return []


def _last_progress(log: Path) -> str | None:
    for line in reversed(_tail(log)):
        if re.search(r"INFO (\w+: \d+ of \d+ tasks|Waiting|.* Trying again|\d+ to map)", line):
            return line.partition("INFO ")[2]
    return None


def _driver_error(folder: Path, ended: list[system.Queued]) -> str | None:
    """Return why a submitted driver stopped: the last error in its log, or else what the queue says."""
    logs = sorted(folder.glob("slurm-*.log"), key=lambda path: by_number(path.name))
    if logs:
        for line in reversed(_tail(logs[-1])):
            if line.startswith("Error: "):
                return line.removeprefix("Error: ")
    if ended:
        last = max(ended, key=lambda job: by_number(job.job))
        how = f"{last.state_name}, {last.reason}" if last.reason else last.state_name
        return f"SLURM job {last.job} ended ({how}).{last_words(folder)}"
    if logs:
        return f"it ended without finishing.{last_words(folder)}"
    return None


def cancel(dataset: Dataset) -> list[str]:
    """End the folder's runs and their jobs. Return what was ended."""
    require_datasets(dataset.root)
    folders = _run_folders(dataset)
    drivers = list(map(driver_folder, folders))
    workers = _worker_folders(folders)
    ended = []
    with contextlib.suppress(RunError):
        ended += [
            f"{batch.title} job {batch.whole_id(job.job)}"
            for job, batch in jobs_of([*drivers, *workers]).items()
            if job.under_way
        ]
    runs = list(map(runs_folder, folders))
    for folder in workers:
        (folder / CANCELLED).touch()
    cancelled = list(map(cancel_all, drivers))  # the driver first, or it would submit more
    for claim in _living_claims(folders):
        ended.append(claim.owner)
        if claim.host == socket.gethostname() and _is_a_run(claim):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(claim.process, signal.SIGTERM)
    for folder in runs:
        leases = [path for path in folder.glob("*") if path.is_dir()]
        for lease in leases:
            WriteLease(lease).revoke()  # a run on another host can then commit nothing more
    cancelled += map(cancel_all, workers)
    if not all(cancelled):
        raise RunError("some jobs could not be cancelled; try again when the controller answers")
    deadline = time.monotonic() + 15
    while any(map(_has_living_claim, runs)) and time.monotonic() < deadline:
        time.sleep(0.2)
    return ended


def _has_living_claim(runs: Path) -> bool:
    return any(claim.alive for claim in claims(runs))


def _is_a_run(claim: Claim) -> bool:
    """Return whether a claim's process is really a run.

    Containers on one host share its name but not its process ids, so the process must hold the claim's file.
    """
    descriptors = Path(f"/proc/{claim.process}/fd")
    if not Path("/proc/self").exists():
        return True
    with contextlib.suppress(OSError):
        return any(link.resolve() == claim.path.resolve() for link in descriptors.iterdir())
    return False
