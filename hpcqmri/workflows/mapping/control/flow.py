"""The tasks of one subject, in their order."""

import contextlib
import logging
import shutil
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from hpcqmri.core.steps import Step
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.report.subject import write_subject_page
from hpcqmri.runtime.cache import Cache
from hpcqmri.runtime.flows import Phases, first_failure
from hpcqmri.runtime.news import NEWS_EVERY, Bulletin, tell
from hpcqmri.runtime.placement import Cost, Seat
from hpcqmri.runtime.tasks import MOST_REPAIRS, Outcome, Tally, Task, host_name
from hpcqmri.runtime.waits import scaled
from hpcqmri.workflows.mapping.control.costs import SubjectSize
from hpcqmri.workflows.mapping.control.resume import Need
from hpcqmri.workflows.mapping.export.copying import copy_results
from hpcqmri.workflows.mapping.export.spaces import write_spaces
from hpcqmri.workflows.mapping.export.task import export, parts_of, write_ahead
from hpcqmri.workflows.mapping.export.update_statistics import update_statistics
from hpcqmri.workflows.mapping.fit.graph import fitting_tasks
from hpcqmri.workflows.mapping.ingest.task import IngestResult, ingest, read_ahead
from hpcqmri.workflows.mapping.paths import RunPaths, SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import anatomy_seconds
from hpcqmri.workflows.mapping.preprocess.task import (
    anatomy_tasks,
    has_early_steps,
    identify,
    preprocessing_tasks,
    registration_tasks,
)
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, pools_voxels

log = logging.getLogger("hpcqmri")
_SCRATCH_FAILED = "Some subjects were worked on in the shared folder, as the scratch folder was full or failed."


class Mapped(NamedTuple):
    """The value of a subject's outcome."""

    estimator_seconds: float = 0.0
    bulky_files: tuple[str, ...] = ()  # the prepared state that it used, in the cache's folder


def report(paths: RunPaths, prefix: str, cohort: Dataset) -> None:
    """Write a subject's page. `cohort` is the folder that knows how it stands among the others."""
    with paths.lease.staging() as staged:
        page = paths.dataset.page_path(prefix).name
        write_subject_page(paths.dataset, prefix, staged / page, cohort.outlier_report(prefix))
        paths.lease.commit(staged, paths.dataset.root, [page])


def _prepare_with_others(flow: str, cache: Cache, steps: list[Step]) -> None:
    """Make shared state. Its steps may take long together, so the driver hears that they advance."""
    told = time.monotonic()
    for _ in cache.make_with_others(steps):
        if time.monotonic() - told > scaled(NEWS_EVERY):
            tell(Bulletin(flow, [Tally("prepare", host_name(), tasks=1)]))
            told = time.monotonic()


@dataclass
class SubjectFlow:
    """Takes one subject from its files to its page, wherever the runtime seats it."""

    run: SubjectRun
    need: Need
    cost: Cost
    wants_page: bool
    is_only_subject: bool  # of the run, so its notes go to the terminal
    seat: Seat = field(default_factory=Seat)
    bulky_files: tuple[str, ...] = ()

    @classmethod
    def of(cls, run: SubjectRun, need: Need, wants_page: bool, is_only_subject: bool) -> Self:
        """Make a subject's flow, with the expected cost of what it still needs."""
        size = SubjectSize.guessed(run.subject)
        if need is Need.MAPS:
            cost = size.cost
        elif need is Need.STATISTICS and pools_voxels(run.subject):
            cost = size.cost._replace(seconds=size.seconds - size.voxels * run.subject.estimator.seconds_per_voxel)
        else:
            seconds = size.writing_seconds + anatomy_seconds(run.subject) + size.space_seconds
            cost = Cost(seconds, footprint=size.footprint)
        return cls(run, need, cost, wants_page, is_only_subject)

    @property
    def key(self) -> str:
        return self.run.key

    @property
    def seconds(self) -> float:
        return self.cost.seconds

    def phases(self) -> Phases:
        """Yield the subject's tasks a phase at a time, take in their outcomes, and return its own."""
        run = replace(self.run, cores=self.seat.cores, in_one_job=self.seat.in_one_job)
        need = self.need
        if self.seat.in_one_job and run.is_finished():  # its bundle or its job was started again
            need = Need.SPACES if run.subject.spaces else Need.PAGE
        if need is Need.MAPS and self.seat.scratch and not run.work_folder.exists():
            return (yield from self._on_scratch_if_possible(run, self.seat.scratch))
        return (yield from self._in_place(run, need))

    def _in_place(self, run: SubjectRun, need: Need) -> Phases:
        """Run the phases that the subject needs, until one doesn't succeed."""
        outcome = Outcome(Mapped())
        if need is not Need.PAGE:
            outcome = yield from self._run(run, registration_tasks(run), outcome)
        if need in (Need.MAPS, Need.STATISTICS) and not outcome.error:
            outcome = yield from self._on_own_grid(run, need)
        if need is Need.SPACES or (need is not Need.PAGE and run.subject.spaces):
            seconds = SubjectSize.guessed(run.subject).resampling_seconds
            moving = Task(f"spaces-{self.key}", "spaces", write_spaces, (run,), seconds=seconds)
            outcome = yield from self._run(run, [moving], outcome)
        if self.wants_page:
            drawing = Task(f"report-{self.key}", "report", report, (run.paths, run.prefix, self.run.paths.dataset))
            outcome = yield from self._run(run, [drawing], outcome)
        return outcome

    def _run(self, run: SubjectRun, tasks: list[Task], so_far: Outcome) -> Phases:
        """Run tasks that a finished subject may need too, if all has gone well. Return their failure, or `so_far`."""
        if so_far.error or so_far.lacks or not tasks:
            return so_far
        outcomes = yield [replace(task, is_on_scratch=self._is_private(run)) for task in tasks]
        return first_failure(outcomes) or so_far

    def _on_own_grid(self, run: SubjectRun, need: Need) -> Phases:
        """Make the subject's maps, or only their statistics."""
        if has_early_steps(run.subject):
            identified = yield from self._run_alone(run, Task(f"identify-{self.key}", "identify", identify, (run,)))
            if identified.error:
                return identified
            run = replace(run, identified=identified.value or {})  # a finished subject has none, and needs none
        if need is Need.MAPS or pools_voxels(run.subject):
            return (yield from self._map_despite_damage(run))
        steps = anatomy_tasks(run, (), refits=False)
        needs = tuple(task.key for task in steps)
        updating = Task(f"statistics-{self.key}", "export", update_statistics, (run,), needs)
        outcomes = yield self._as_group(run, [*steps, updating])
        return first_failure(outcomes) or Outcome(Mapped())

    def _on_scratch_if_possible(self, run: SubjectRun, scratch: Path) -> Phases:
        """Work on scratch. If that fails or is cut off, the next try is in the shared folder, and resumes by chunk."""
        run.require_access()
        run.work_folder.mkdir(parents=True, exist_ok=True)  # the next try finds it, in this run or another
        private = replace(run, paths=run.paths.inside(scratch))
        try:
            private.paths.lease.grant()
            outcome = yield from self._in_place(private, Need.MAPS)
        except OSError as error:
            outcome = Outcome(error=str(error), kind="system")
        if outcome.kind in ("system", "damaged"):
            shutil.rmtree(scratch, ignore_errors=True)
            outcome = yield from self._in_place(run, Need.MAPS)
            return outcome if outcome.error else replace(outcome, notes=(_SCRATCH_FAILED,))
        if private.is_finished():  # even if its page has failed
            copying = Task(f"copy-{self.key}", "copy", copy_results, (run, private.paths.dataset))
            outcomes = yield self._as_group(run, [copying])
            outcome = first_failure(outcomes) or outcome
        with contextlib.suppress(OSError):
            run.work_folder.rmdir()
        return outcome

    def _is_private(self, run: SubjectRun) -> bool:
        return run.paths.dataset != self.run.paths.dataset

    def _map_despite_damage(self, run: SubjectRun) -> Phases:
        outcome = yield from self._map(run)
        for _ in range(MOST_REPAIRS):
            if outcome.kind != "damaged":
                break
            log.warning("%s: %s; making it again.", self.key, outcome.error)
            outcome = yield from self._map(run)
        if (outcome.error or outcome.lacks) and run.in_one_job and not run.paths.sees_shared_work:
            run.remove_work()  # no other job could use it
        return outcome

    def _map(self, run: SubjectRun) -> Phases:
        steps = preprocessing_tasks(run)
        steps += anatomy_tasks(run, tuple(task.key for task in steps), refits=True)
        outcomes = yield self._as_group(run, steps)
        failure = first_failure(outcomes)
        if failure:
            return failure
        ingested = yield from self._ingest(run)
        if ingested.error:
            return ingested
        if ingested.value is None:  # a job of the last driver has finished the subject
            return Outcome(Mapped())
        self._log_notes(ingested.value)
        return (yield from self._fit_and_export(run, ingested.value))

    def _as_group(self, run: SubjectRun, tasks: list[Task]) -> list[Task]:
        """Make tasks fail together, and do nothing once the subject is finished."""
        is_finished = partial(run.paths.has_finished, run.prefix)
        on_scratch = self._is_private(run)
        return [replace(task, group=self.key, is_obsolete=is_finished, is_on_scratch=on_scratch) for task in tasks]

    def _run_alone(self, run: SubjectRun, task: Task) -> Phases:
        """Run one task as a phase, and return its outcome."""
        outcomes = yield self._as_group(run, [task])
        return outcomes[task.key]

    @property
    def _is_split(self) -> bool:
        """Whether reading and writing are split into tasks too. Only a large subject on several cores gains by that."""
        return self.run.subject.grid_size >= LARGE_GRID and not self.seat.is_whole

    def _ingest(self, run: SubjectRun) -> Phases:
        if self._is_split:
            located = yield from self._run_alone(run, Task(f"locate-{self.key}", "locate", read_ahead, (run, None)))
            if located.error:
                return located
            reads = [Task(f"read-{self.key}-{part}", "read", read_ahead, (run, part)) for part in located.value or ()]
            outcomes = yield self._as_group(run, reads)
            failure = first_failure(outcomes)
            if failure:
                return failure
        return (yield from self._run_alone(run, Task(f"ingest-{self.key}", "ingest", ingest, (run,))))

    def _log_notes(self, result: IngestResult) -> None:
        ingested = result.ingested
        level = logging.INFO if self.is_only_subject else logging.DEBUG
        overview = f"{ingested.voxels:,} voxels; noise {max(ingested.noise):.4g}, {ingested.noise_source}."
        for note in (*ingested.notes, overview):
            log.log(level, "%s: %s", self.key, note)

    def _fit_and_export(self, run: SubjectRun, result: IngestResult) -> Phases:
        """Run the graph from the estimator's prepared state, through the fits, to the export.

        Finished maps are ingested again only to pool their regions, so they get new statistics and no fit.
        """
        estimator = run.subject.estimator
        plan = result.ingested.plan_of(estimator)
        steps = estimator.steps(plan)
        cache = run.cache
        self.bulky_files = tuple(cache.bulky_files(steps))
        preparing = cache.tasks(steps)
        prepared = cache.final_names(steps)
        if self.seat.is_whole:
            if preparing and self.seat.may_hand_back and estimator.preparing_cost(plan).total:
                return Outcome(lacks=tuple(preparing))
            if self.cost.shared_seconds:
                tell(Bulletin(self.key, is_prepared=True))
            if preparing:  # one core alone would go through the steps in the same order as all the others
                arguments = self.key, cache, cache.missing(steps)
                preparing = [Task(f"prepare-{self.key}", "prepare", _prepare_with_others, arguments)]
                prepared = (preparing[0].key,)
        tasks = self._tasks_to_export(run, result, prepared)
        outcomes = yield self._as_group(run, [*preparing, *tasks])
        seconds = sum(outcomes[task.key].value or 0.0 for task in tasks if task.stage in ("search", "fit"))
        return first_failure(outcomes) or Outcome(Mapped(seconds, self.bulky_files))

    def _tasks_to_export(self, run: SubjectRun, result: IngestResult, prepared: tuple[str, ...]) -> list[Task]:
        if self.need is Need.STATISTICS:
            return [Task(f"statistics-{self.key}", "export", update_statistics, (run, result.token), prepared)]
        fits = fitting_tasks(run, result, prepared)
        fitted = tuple(task.key for task in fits if task.stage == "fit") or prepared
        writes = []
        if self._is_split:
            for part in parts_of(run.subject):
                arguments = run, result.token, part
                writes.append(Task(f"write-{self.key}-{part}", "write", write_ahead, arguments, fitted))
        written = tuple(task.key for task in writes) or fitted
        exporting = Task(f"export-{self.key}", "export", export, (run, result.token), written)
        return [*fits, *writes, exporting]
