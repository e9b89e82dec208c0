"""What every command that computes holds while it runs: the folder's lock, a log, progress and a back end."""

import contextlib
import logging
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hpcqmri.arrays import digest
from hpcqmri.errors import InputError, RunError
from hpcqmri.io.files import remove_partials
from hpcqmri.runtime.backends import open_backend, slurm
from hpcqmri.runtime.cache import DiskShelf
from hpcqmri.runtime.lock import exclusive
from hpcqmri.runtime.progress import Progress, logging_to, show_progress
from hpcqmri.runtime.tasks import Backend, Outcome, Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.steps import Step

log = logging.getLogger("hpcqmri")
STATE, LOG = ".hpcqmri", "hpcqmri.log"


@dataclass
class Session:
    folder: Path
    work: Path
    cluster: Cluster
    progress: Progress
    _stack: contextlib.ExitStack

    @property
    def shelf(self) -> DiskShelf:
        return DiskShelf(self.work / "prepared")

    @cached_property
    def backend(self) -> Backend:
        """Started on first use, so that a finished run submits nothing."""
        return self._stack.enter_context(open_backend(self.cluster, self.folder / STATE / "cluster"))

    def run(self, tasks: list[Task]) -> dict[str, Outcome]:
        outcomes: dict[str, Outcome] = {}

        def finished(task: Task, outcome: Outcome) -> None:
            outcomes[task.key] = outcome
            self.progress.advance(task, outcome)
            if outcome.trace:
                log.debug("%s failed on %s:\n%s", task.key, outcome.host, outcome.trace)

        for stage, count in Counter(task.stage for task in tasks).items():
            self.progress.expect(stage, self.progress.done[stage] + count)
        if tasks:
            self.backend.run(tasks, finished)
        return outcomes

    def compute(self, steps: list[Step], stage: str = "prepare") -> DiskShelf:
        """Make the steps that aren't on the shelf yet."""
        outcomes = self.run(self.shelf.tasks(steps, stage))
        if any(outcome.kind == "damaged" for outcome in outcomes.values()):
            outcomes = self.run(self.shelf.tasks(steps, stage))
        raise_first_error(outcomes)
        return self.shelf


def raise_first_error(outcomes: dict[str, Outcome]) -> None:
    for outcome in outcomes.values():
        if outcome.error:
            raise (InputError if outcome.kind == "input" else RunError)(outcome.error)


def work_folder(folder: Path, work_dir: Path | None) -> Path:
    return work_dir.absolute() / f"hpcqmri-{digest(str(folder.resolve()))}" if work_dir else folder / STATE / "work"


@contextlib.contextmanager
def open_session(folder: Path, cluster: Cluster, work_dir: Path | None = None) -> Iterator[Session]:
    folder = folder.absolute()
    work = work_folder(folder, work_dir)
    for needed in (folder / STATE, work):
        try:
            needed.mkdir(parents=True, exist_ok=True)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"can't write to {needed.parent}: {error.strerror}. Choose another folder") from None
    with contextlib.ExitStack() as stack:
        stack.enter_context(exclusive(folder / STATE / "lock"))
        stack.enter_context(logging_to(folder / LOG))
        # What a killed run left behind: its jobs first, as they may still be writing.
        slurm.cancel_all(folder / STATE / "cluster")
        for leftover in ("keys", "tasks"):
            shutil.rmtree(folder / STATE / "cluster" / leftover, ignore_errors=True)
        remove_partials(work / "prepared")
        yield Session(folder, work, cluster, stack.enter_context(show_progress()), stack)


@contextlib.contextmanager
def temporary_session(cluster: Cluster, parent: Path | None = None) -> Iterator[Session]:
    """For a command with no output folder. Remote workers can't see this node's /tmp, so theirs is made here."""
    parent = parent or (None if cluster.backend == "local" else Path.cwd())
    with (
        tempfile.TemporaryDirectory(prefix="hpcqmri-", dir=parent) as folder,
        open_session(Path(folder), cluster) as session,
    ):
        yield session
