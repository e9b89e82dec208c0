"""Where one run's tasks read and write."""

import os
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.derivatives.layout import Dataset, record_name
from hpcqmri.derivatives.records import SubjectRecord
from hpcqmri.runtime.cache import Cache
from hpcqmri.runtime.permit import Permit
from hpcqmri.spec.subjects import Subject

UNSHARED_WORK = (
    "the workers don't share the --work-dir. Node-local scratch works only where a job takes whole subjects: with"
    " backend 'slurm-array', and subjects that are short and many enough. Give a shared folder, or none"
)


@dataclass(frozen=True)
class Places:
    dataset: Dataset
    permit: Permit
    work: Path  # it may hold variables, such as $TMPDIR, for the job that takes a whole subject
    cache_folder: Path
    cache_is_shared: bool

    def cache(self, subject: Subject) -> Cache:
        return Cache(self.cache_folder, subject.recipe.cache_scope, self.cache_is_shared)

    def workspace(self, prefix: str, token: str) -> Path:
        """Named by the run that ingested it, so that a late task of an earlier run writes elsewhere."""
        return Path(os.path.expandvars(self.work)) / prefix / token

    @property
    def work_mark(self) -> Path:
        """The driver makes it, so a worker that can't see it has a work folder of its own."""
        return self.work / f"run-{self.permit.token}"

    def finished_mark(self, prefix: str) -> Path:
        """Export makes it, so that a task which dask runs again knows that this run has finished its subject."""
        return self.permit.folder / f"{prefix}.finished"

    def commit(self, staged: Path, prefix: str, record: SubjectRecord, files: list[str]) -> None:
        """Staged files, and last the record that vouches for them. The page showed what they replace."""
        Dataset(staged).write_record(prefix, record)
        self.permit.withdraw(staged, self.dataset.page_path(prefix))
        self.permit.commit(staged, self.dataset.root, [*files, record_name(prefix)])
