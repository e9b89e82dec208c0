"""Where one run's tasks read and write, and the one object through which they see and change a subject's state."""

import os
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.derivatives.layout import Dataset, record_name
from hpcqmri.derivatives.records import SubjectRecord
from hpcqmri.discovery.subjects import Subject, participant_of
from hpcqmri.io.storage.files import look_again
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.runtime.cache import Cache
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.runtime.session import STATE
from hpcqmri.runtime.work_dir import WORK_MARK, require_variables
from hpcqmri.workflows.mapping.tiling import LONGEST_TILE
from hpcqmri.workflows.mapping.workspace import Workspace

WARPS = "warps"
UNSHARED_WORK = (
    "the workers don't share the --work-dir. A node's own folder works only where a job takes whole subjects, which"
    " must be short and outnumber the cores. Give a shared folder, or none"
)


@dataclass(frozen=True)
class RunPaths:
    """The folders that all of a run's tasks share, and the lease under which they write."""

    dataset: Dataset
    lease: WriteLease
    work: Path
    cache_folder: Path
    cache_is_shared: bool
    work_has_variables: bool = False  # such as $TMPDIR, for the job that takes a whole subject to expand
    method: str = ""  # its folder's name, in a run of several
    shared_anatomy: Path | None = None  # where those methods keep what they have in common, by participant
    warps: Path | None = None  # likewise, the registrations to templates, which outlast the run

    @property
    def work_mark(self) -> Path:
        """The driver makes it, so a worker that can't see it has a work folder of its own."""
        return self.work / f"{WORK_MARK}{self.lease.token}"

    @property
    def sees_shared_work(self) -> bool:
        """Whether this process's work folder is the driver's."""
        if self.work_mark.exists():
            return True
        look_again(self.work)
        return self.work_mark.exists()

    def has_finished(self, prefix: str) -> bool:
        """Return whether this run has committed a subject's results, so that a repeated task has nothing to do."""
        record = self.dataset.current_record(prefix)
        return record is not None and record.token == self.lease.token and record.results is not None

    def inside(self, scratch: Path) -> "RunPaths":
        """Return a private output folder and work folder, for one subject. Only the cache stays shared."""
        lease = WriteLease(scratch / self.lease.token)
        return replace(
            self, dataset=Dataset(scratch / "out"), lease=lease, work=scratch / "work", work_has_variables=False
        )


@dataclass(frozen=True)
class SubjectRun:
    """One subject in one run: the argument of its tasks."""

    subject: Subject
    paths: RunPaths
    chunk_voxels: int | None = None
    longest_tile: float = LONGEST_TILE  # s
    cores: int = 1  # its share of the run's
    in_one_job: bool = False  # that does all its tasks
    identified: dict[str, InputFile] = field(default_factory=dict)  # by role, if steps read them before ingest

    def read_inputs(self, files: dict[str, Path]) -> dict[str, InputFile]:
        """Return the fingerprints of files, by role, as they were before any step of this run read them."""
        return {role: self.identified.get(role) or InputFile.of(path) for role, path in files.items()}

    @property
    def prefix(self) -> str:
        """The start of the series' file names, such as "sub-01_ses-2"."""
        return self.subject.name.prefix

    @property
    def _owner(self) -> str:
        return f"@{self.paths.method}" if self.paths.method else ""

    @property
    def key(self) -> str:
        """Names its flow and its tasks, among those of all the run's methods."""
        return f"{self.prefix}{self._owner}"

    @property
    def cache(self) -> Cache:
        """The estimator's prepared state, which subjects with the same recipe share."""
        is_shared = self.paths.cache_is_shared or self.in_one_job
        return Cache(self.paths.cache_folder, self.subject.recipe.cache_scope, is_shared, self._owner)

    @property
    def work_folder(self) -> Path:
        """Holds all that is made of the subject on the way to its results."""
        work = self.paths.work
        if self.paths.work_has_variables:
            work = Path(os.path.expandvars(work))
        return work / self.prefix

    @property
    def warps_folder(self) -> Path:
        """Holds the subject's registrations to templates."""
        warps = self.paths.warps or self.paths.dataset.root / STATE / WARPS
        return warps / participant_of(self.prefix)

    def workspace(self, token: str | None = None) -> Workspace:
        """Return this run's workspace, or another's. Each has its own, so an earlier run's late task does no harm."""
        return Workspace(self.work_folder / (token or self.paths.lease.token))

    def ingested(self) -> Workspace | None:
        """Return the workspace, of this run or an earlier one, in which the subject is ingested as it is now."""
        for folder in sorted(self.work_folder.glob("*/")):
            workspace = Workspace(folder)
            if workspace.serves(self.subject):
                return workspace
        return None

    def is_finished(self) -> bool:
        """Return whether this run has committed the subject's results."""
        return self.paths.has_finished(self.prefix)

    def require_access(self) -> None:
        """Raise unless the run is still on, and this process sees its work folder."""
        self.paths.lease.require()
        if self.paths.work_has_variables:
            require_variables(self.paths.work, "in the jobs")
        if not self.in_one_job and not self.paths.sees_shared_work:
            raise InputError(UNSHARED_WORK)

    def commit(self, staged: Path, record: SubjectRecord, files: list[str]) -> None:
        """Commit staged files, and last the record that vouches for them. What the old record has beyond it goes."""
        dataset = self.paths.dataset
        lease = self.paths.lease
        old = dataset.current_record(self.prefix)
        old_files = old.files if old else []
        if not set(record.files) <= set(old_files):  # so that a kill leaves no file that no record names
            unfinished = old or record.replace(written=None, results=None)
            old_and_new = list(dict.fromkeys([*old_files, *record.files]))
            self._commit_record(staged, unfinished.replace(files=old_and_new))
        for unwanted in set(old_files) - set(record.files):
            if dataset.holds(unwanted):
                lease.withdraw(staged, dataset.root / unwanted)
        lease.withdraw(staged, dataset.page_path(self.prefix))  # it showed what they replace
        lease.commit(staged, dataset.root, files)
        self._commit_record(staged, record.replace(token=lease.token))

    def _commit_record(self, staged: Path, record: SubjectRecord) -> None:
        Dataset(staged).write_record(self.prefix, record)
        self.paths.lease.commit(staged, self.paths.dataset.root, [record_name(self.prefix)])

    def remove_work(self) -> None:
        """Remove the subject's work folder, with the workspaces of all runs."""
        for mark in self.work_folder.glob(f"*/{self.workspace().mark.name}"):  # first, so that no half of one is used
            mark.unlink(missing_ok=True)
        shutil.rmtree(self.work_folder, ignore_errors=True)
