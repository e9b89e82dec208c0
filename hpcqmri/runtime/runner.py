"""What runs the tasks inside one job, or on this machine: in child processes, or in the threads that ask."""

import contextlib
import functools
import logging
import os
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.runtime.blas import one_blas_thread
from hpcqmri.runtime.children import ChildDied, Children, Closed, Unsendable
from hpcqmri.runtime.deaths import Death, Suspects, Trial
from hpcqmri.runtime.tasks import Outcome, Task, attempt, host_name

log = logging.getLogger("hpcqmri")
JOB_VARIABLE = "HPCQMRI_JOB_TITLE"  # such as "SLURM job 12"; a job's script sets it
_GRACE = 1.0  # s; if the site is killing the whole job, this process is gone by then


class _Gate:
    """Lets tasks run side by side, or one task alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running = 0
        self._reserved = False

    @contextlib.contextmanager
    def entered(self, alone: bool) -> Iterator[None]:
        """Wait until no task has the gate to itself, and with `alone` until no other runs either."""
        with self._changed:
            self._changed.wait_for(lambda: not self._reserved)
            if alone:
                self._reserved = True
                self._changed.wait_for(lambda: not self._running)
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                if alone:
                    self._reserved = False
                self._changed.notify_all()


class Runner:
    """Runs tasks for up to `cores` threads at once. With one process it starts no child."""

    def __init__(self, cores: int = 1, processes: int = 1) -> None:
        self.scratch_folders: set[Path] = set()  # that are in use, to remove if the job ends early
        self._children: Children | None = None
        if processes > 1:
            self._children = Children(processes, cores)
        self._gate = _Gate()
        self._suspects = Suspects()
        self._failed_groups: dict[str, Outcome] = {}
        self._is_closed = False

    def attempt(self, task: Task, *needed: Outcome, trial: Trial | None = None) -> Outcome:
        """Run a task, and return its failure instead of raising it. If it kills its child, it gets a trial."""
        try:
            return self._attempt_once(task, needed, trial)
        except ChildDied as error:
            job = os.environ.get(JOB_VARIABLE, "this run")
            death = Death(f"a process of {job} on {host_name()} ended ({error}).")
        log.info("%s was under way when %s", task.key, death.description)
        failure = self._suspects.judge(task.key, death, ran_alone=trial is not None)
        if failure is None:
            return self.attempt(task, *needed, trial=Trial())
        if task.group:
            self._failed_groups[task.group] = failure
        time.sleep(_GRACE)
        return failure

    def _attempt_once(self, task: Task, needed: tuple[Outcome, ...], trial: Trial | None) -> Outcome:
        with self._gate.entered(alone=trial is not None), one_blas_thread():
            if self._is_closed:
                raise Closed
            if task.group in self._failed_groups:
                return self._failed_groups[task.group]
            if trial and trial.mark:
                trial.mark.touch()
            if self._children:
                try:
                    return self._children.call(functools.partial(attempt, task, *needed))
                except Unsendable as error:
                    log.debug("%s runs on a thread, as no child process can take it: %s", task.key, error)
            return attempt(task, *needed)

    def close(self) -> None:
        """End the children, and remove the scratch folders of the flows that were cut off."""
        self._is_closed = True
        folders = self.scratch_folders.copy()  # now, as the threads that use them will wake and begin to leave
        if self._children:
            self._children.close()
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
