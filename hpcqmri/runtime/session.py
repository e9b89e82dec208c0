"""What every command that computes holds while it runs: a claim on its folder, a log, progress and a back end."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.steps import Step
from hpcqmri.io.storage.files import remove_partials, write_text
from hpcqmri.runtime import lock
from hpcqmri.runtime.backends import open_backend
from hpcqmri.runtime.batch.site import OutOfTime, cancel_all
from hpcqmri.runtime.cache import Cache, release_memory
from hpcqmri.runtime.flows import first_failure, run_tasks
from hpcqmri.runtime.graphs import Backend
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.runtime.placement import Demand, Placement, SeatedFlow, place, process_count
from hpcqmri.runtime.progress import Progress, logging_to, show_progress
from hpcqmri.runtime.tasks import MOST_REPAIRS, Outcomes, Task
from hpcqmri.runtime.work_dir import WORK_MARK, absolute_work_dir, require_variables
from hpcqmri.spec.cluster import Cluster

STATE = ".hpcqmri"
LOG = "hpcqmri.log"


@dataclass
class Session:
    """A running command's hold on its output folder, with the back end that computes for it."""

    folder: Path  # the output folder
    work: Path  # for intermediate files
    cluster: Cluster
    progress: Progress
    lease: WriteLease
    subjects: Collection[str]  # those that it has claimed; none stands for the whole folder
    inherited: bool  # jobs of the last driver may be at work
    reports: Path  # where dask's performance report goes
    work_dir: Path | None  # as the user gave it
    _stack: contextlib.ExitStack  # what ends with the session
    _nodes: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)  # what `give_back_nodes` ends
    _backend: Backend | None = None
    _outer: "Session | None" = None  # whose back end it uses

    @property
    def work_has_variables(self) -> bool:
        """Whether each job expands the work folder for itself."""
        return _is_left_to_jobs(self.work_dir, self.cluster)

    @property
    def cache_folder(self) -> Path:
        """The folder of the prepared steps. Jobs share it even if each has a work folder of its own."""
        if self.cluster.backend == "slurm-array" or self.work_has_variables:
            return work_folder(self.folder, None) / "prepared"
        return self.work / "prepared"

    def cache(self, scope: str) -> Cache:
        """Return the cache of the steps that depend on what `scope` names."""
        return Cache(self.cache_folder, scope, shared=bool(self.subjects))

    @property
    def backend(self) -> Backend:
        """The back end, started on first use, so that a finished run submits nothing."""
        if self._outer:
            return self._outer.backend
        if self._backend is None:
            jobs = cluster_folder(self.folder, self.subjects)
            self._stack.enter_context(self._nodes)
            self._backend = self._nodes.enter_context(open_backend(self.cluster, jobs, self.reports))
        return self._backend

    def claim_also(self, folder: Path, subjects: Collection[str]) -> "Session":
        """Return a session for a further folder, which ends with this one and shares its log and its back end."""
        work = _make_folders(folder, self.work_dir, self.cluster)
        lease = self._stack.enter_context(_leased(folder, subjects, None))
        _clear_leftovers(folder, work, subjects)
        return replace(self, folder=folder, work=work, lease=lease, subjects=subjects, _outer=self)

    def expect(self, demand: Demand) -> None:
        """Choose the processes of each job for this work, unless the back end has started."""
        if self._backend is None:
            self.cluster = self.cluster.model_copy(update={"processes": process_count(self.cluster, demand)})

    def place(self, flows: Sequence[SeatedFlow]) -> Placement[SeatedFlow]:
        """Decide where flows run, and fit the back end that is yet to start to them."""
        if self.cluster.backend == "scheduler":  # only its workers can say how many cores it has
            self.cluster = self.cluster.model_copy(update={"cores": self.backend.cores})
        placement = place(flows, self.cluster)
        self.cluster = placement.cluster
        return placement

    def on_exit(self, action: Callable[[], None]) -> None:
        """Call `action` when the session ends, while it still holds its folder."""
        self._stack.callback(action)

    def give_back_nodes(self) -> None:
        """End the back end with its jobs, or the jobs that it inherited if it never needed one."""
        if self.inherited and self._backend is None:
            cancel_all(cluster_folder(self.folder, self.subjects))
        self._nodes.close()

    def run(self, tasks: list[Task]) -> Outcomes:
        """Run tasks as one graph, and return each one's outcome by its key. A failure is returned, not raised."""
        if not tasks:
            return {}
        self.expect(Demand(sum(task.seconds for task in tasks)))
        return run_tasks(self.backend, tasks, self.progress)

    def compute(self, scope: str, steps: list[Step], stage: str = "prepare") -> Cache:
        """Make the steps that aren't in the cache yet."""
        cache = self.cache(scope)
        outcomes = self.run(cache.tasks(steps, stage))
        for _ in range(MOST_REPAIRS):
            if not any(outcome.kind == "damaged" for outcome in outcomes.values()):
                break
            outcomes = self.run(cache.tasks(steps, stage))
        raise_first_error(outcomes)
        return cache


def raise_first_error(outcomes: Outcomes) -> None:
    """Raise the first failure, if there is one: as `InputError` if the input caused it, and else as `RunError`."""
    failure = first_failure(outcomes)
    if failure is None:
        return
    if failure.kind == "input":
        raise InputError(failure.error)
    raise RunError(failure.error)


def runs_folder(folder: Path) -> Path:
    """Return the folder that holds the claim and the lease of each run under way."""
    return folder / STATE / "runs"


def cluster_folder(folder: Path, subjects: Collection[str] = ()) -> Path:
    """Return the folder of a run's jobs.

    Runs that share an output folder must not share their jobs' names, keys or task files.
    """
    if subjects:
        return folder / STATE / f"cluster-{digest(sorted(subjects))[:8]}"
    return folder / STATE / "cluster"


def _is_left_to_jobs(work_dir: Path | None, cluster: Cluster) -> bool:
    return "$" in str(work_dir) and cluster.backend != "local"


def work_folder(folder: Path, work_dir: Path | None) -> Path:
    """Return where an output folder's intermediate files go: inside it, or to a folder of their own in `work_dir`."""
    if work_dir:
        return absolute_work_dir(work_dir) / f"hpcqmri-{digest(str(folder.resolve()))}"
    return folder / STATE / "work"


def exclusive_access(folder: Path, name: str) -> contextlib.AbstractContextManager[Path]:
    """Wait until no other run in the folder is changing what goes by this name."""
    return lock.claim(folder / STATE / "turns", [name], patience=math.inf)


@contextlib.contextmanager
def _leased(folder: Path, subjects: Collection[str], token: str | None) -> Iterator[WriteLease]:
    """Claim the subjects, revoke the leases of dead runs, and yield a lease: a new one, or that of `token`."""
    runs = runs_folder(folder)
    with contextlib.ExitStack() as stack:
        try:
            claim_file = stack.enter_context(lock.claim(runs, subjects, patience=0, token=token))
        except lock.Busy as busy:
            shared = sorted(busy.rival.names & set(subjects))
            where = f"to {folder}"
            if shared:
                where = f"{shared[0]} in {folder}"
            raise InputError(
                f"another run ({busy}) is writing {where}. Wait for it, stop it, or choose another folder"
            ) from None
        lease_folders = [path for path in runs.iterdir() if path.is_dir()]
        for lease_folder in lease_folders:
            if not lease_folder.with_suffix(".claim").exists():
                WriteLease(lease_folder).revoke()
        lease = WriteLease(claim_file.with_suffix(""))
        handed_over = False
        try:
            lease.grant()
            yield lease
        except OutOfTime:
            handed_over = True
            write_text(_handover(folder, subjects), lease.token)
            raise
        finally:
            if not handed_over:
                lease.revoke()


def _handover(folder: Path, subjects: Collection[str]) -> Path:
    """Return the file with the token under which a driver's jobs go on while its successor is queued."""
    return cluster_folder(folder, subjects) / "handover"


def _clear_leftovers(folder: Path, work: Path, subjects: Collection[str]) -> None:
    """Clear the jobs and partial files of killed runs."""
    if subjects:
        cancel_all(cluster_folder(folder, subjects))
    else:
        for jobs_folder in (folder / STATE).glob("cluster*"):
            cancel_all(jobs_folder)
    for mark in work.glob(f"{WORK_MARK}*"):
        token = mark.name.removeprefix(WORK_MARK)
        if not (runs_folder(folder) / token).exists():
            mark.unlink(missing_ok=True)
    if not subjects:  # or other runs may be writing
        for written in (folder, folder / STATE, work / "prepared", *(folder / STATE).glob("*/")):
            remove_partials(written)


def _make_folders(folder: Path, work_dir: Path | None, cluster: Cluster) -> Path:
    """Make the folders that a session needs, and return its work folder."""
    work = work_folder(folder, work_dir)
    if work_dir and cluster.backend == "local":
        require_variables(work_dir, "here")
        work = Path(os.path.expandvars(work))
    needed_folders = [folder / STATE]
    if not _is_left_to_jobs(work_dir, cluster):
        needed_folders.append(work)
    for needed in needed_folders:
        try:
            needed.mkdir(parents=True, exist_ok=True)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"can't write to {needed.parent}: {error.strerror}. Choose another folder") from None
    return work


@contextlib.contextmanager
def open_session(
    folder: Path,
    cluster: Cluster,
    work_dir: Path | None = None,
    subjects: Collection[str] = lock.EVERYTHING,
    successor: bool = False,
) -> Iterator[Session]:
    """Claim a folder for a run.

    Sessions for different `subjects` may share a folder. A `successor` takes over the last driver's jobs.
    """
    folder = folder.absolute()
    work = _make_folders(folder, work_dir, cluster)
    with contextlib.ExitStack() as stack:
        handover = _handover(folder, subjects)
        token = None
        if successor and handover.exists():
            token = handover.read_text()
        if token and not (runs_folder(folder) / token).exists():  # another run has come between
            token = None
        lease = stack.enter_context(_leased(folder, subjects, token))
        handover.unlink(missing_ok=True)
        stack.enter_context(logging_to(folder / LOG))
        if not token:
            _clear_leftovers(folder, work, subjects)
        stack.callback(release_memory)
        progress = stack.enter_context(show_progress())
        yield Session(
            folder,
            work,
            cluster,
            progress,
            lease,
            subjects,
            inherited=bool(token),
            reports=folder,
            work_dir=work_dir,
            _stack=stack,
        )


@contextlib.contextmanager
def session_for_file(path: Path, cluster: Cluster) -> Iterator[Session]:
    """Open a session for a command that writes one file.

    Its folder lies hidden beside that file. It stays if the run is cut off, for the same command to resume.
    """
    path = path.absolute()
    folder = path.with_name(f".{path.name}.unfinished")
    is_of_no_more_use = False
    try:
        with open_session(folder, cluster) as session:
            session.reports = path.parent
            remove_partials(path.parent, f"{path.name}.")
            try:
                yield session
            except InputError:
                is_of_no_more_use = True
                raise
        is_of_no_more_use = True
    finally:
        if is_of_no_more_use:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def temporary_session(cluster: Cluster) -> Iterator[Session]:
    """Open a session for a command that writes nothing.

    Remote workers can't see this node's /tmp, so theirs is made here.
    """
    parent = None if cluster.backend == "local" else Path.cwd()
    with (
        tempfile.TemporaryDirectory(prefix="hpcqmri-", dir=parent) as folder,
        open_session(Path(folder), cluster) as session,
    ):
        session.reports = Path.cwd()
        yield session
