"""Where one run's tasks read and write, and what a subject's tasks are given."""

import os
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.derivatives.layout import Dataset, record_name
from hpcqmri.derivatives.records import SubjectRecord
from hpcqmri.discovery.subjects import Subject
from hpcqmri.io.storage.files import is_listed
from hpcqmri.runtime.cache import Cache
from hpcqmri.runtime.lease import WriteLease

UNSHARED_WORK = (
    "the workers don't share the --work-dir. Node-local scratch works only where a job takes whole subjects: with"
    " backend 'slurm-array', and subjects that are short and many enough. Give a shared folder, or none"
)


@dataclass(frozen=True)
class RunPaths:
    dataset: Dataset
    lease: WriteLease
    work: Path  # it may hold variables, such as $TMPDIR, for the job that takes a whole subject
    cache_folder: Path
    cache_is_shared: bool

    def cache(self, subject: Subject) -> Cache:
        return Cache(self.cache_folder, subject.recipe.cache_scope, self.cache_is_shared)

    def workspace(self, prefix: str, token: str) -> Path:
        """Return a workspace's folder, named by the run that ingested it, so that a late task of an earlier run writes
        elsewhere.
        """
        return Path(os.path.expandvars(self.work)) / prefix / token

    @property
    def work_mark(self) -> Path:
        """The driver makes it, so a worker that can't see it has a work folder of its own."""
        return self.work / f"run-{self.lease.token}"

    def finished_mark(self, prefix: str) -> Path:
        """Return the file that export makes, which tells a repeated task that this run has finished its subject."""
        return self.lease.folder / f"{prefix}.finished"

    def commit(self, staged: Path, prefix: str, record: SubjectRecord, files: list[str]) -> None:
        """Commit staged files, and last the record that vouches for them. The page showed what they replace."""
        Dataset(staged).write_record(prefix, record)
        self.lease.withdraw(staged, self.dataset.page_path(prefix))
        self.lease.commit(staged, self.dataset.root, [*files, record_name(prefix)])


@dataclass(frozen=True)
class FlowOptions:
    """How a run treats each of its subjects."""

    cores: int  # a subject's share of the run's
    chunk_voxels: int | None
    report: bool
    only_subject: bool  # of the run, so its notes go to the terminal
    threads: int = 1  # that its reading and writing may use: its cores, if they are all in one process
    in_one_job: bool = False  # an array's element does all its tasks


@dataclass(frozen=True)
class SubjectRun:
    """One subject in one run: the argument of its tasks."""

    subject: Subject
    paths: RunPaths
    options: FlowOptions

    @property
    def prefix(self) -> str:
        return self.subject.name.prefix

    def require_access(self) -> None:
        """Raise unless the run is still on, and this process sees its work folder."""
        self.paths.lease.require()
        if not self.options.in_one_job and not is_listed(self.paths.work_mark):
            raise InputError(UNSHARED_WORK)
