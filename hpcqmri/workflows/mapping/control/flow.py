"""The tasks of one subject, in their order."""

import logging
import shutil
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from hpcqmri.report.subject import write_subject_page
from hpcqmri.runtime.flows import Phases, first_failure
from hpcqmri.runtime.tasks import USUAL_SECONDS, Outcome, Task
from hpcqmri.workflows.mapping.export.task import export, parts_of, write_ahead
from hpcqmri.workflows.mapping.export.update_statistics import update_statistics
from hpcqmri.workflows.mapping.fit.task import fit_chunk
from hpcqmri.workflows.mapping.ingest.before import find_anatomy, preprocess
from hpcqmri.workflows.mapping.ingest.chunking import voxel_seconds
from hpcqmri.workflows.mapping.ingest.task import IngestResult, ingest, read_ahead
from hpcqmri.workflows.mapping.ingest.workspace import LARGE_GRID
from hpcqmri.workflows.mapping.paths import RunPaths, SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import STEP_SECONDS, anatomy_seconds

log = logging.getLogger("hpcqmri")
_USUAL_GRID = 7_000_000
_MASKED = 0.3  # of a grid


class Need(Enum):
    """What a subject still lacks. Each includes those after it."""

    MAPS = auto()
    STATISTICS = auto()
    PAGE = auto()


def report(paths: RunPaths, prefix: str, threads: int = 1) -> None:
    """Write a subject's page."""
    with paths.lease.staging() as staged:
        page = paths.dataset.page_path(prefix).name
        write_subject_page(paths.dataset, prefix, staged / page, threads)
        paths.lease.commit(staged, paths.dataset.root, [page])


@dataclass
class SubjectFlow:
    """Takes one subject from its files to its page. Its outcome's value is the seconds spent in the estimator."""

    run: SubjectRun
    need: Need
    bulky_files: list[Path] = field(default_factory=list)  # the prepared state that it uses

    @property
    def key(self) -> str:
        return self.run.prefix

    @property
    def seconds(self) -> float:
        if self.need is not Need.MAPS:
            return USUAL_SECONDS
        subject = self.run.subject
        reading_and_writing = USUAL_SECONDS * (1 + subject.grid_size / _USUAL_GRID)
        fitting = _MASKED * subject.grid_size * voxel_seconds(subject)
        return reading_and_writing + fitting + subject.preprocessing_seconds + anatomy_seconds(subject)

    def phases(self) -> Phases:
        outcome = Outcome(0.0)
        if self.need is Need.MAPS:
            outcome = yield from self._map_despite_damage()
        elif self.need is Need.STATISTICS:
            steps = self._anatomy_tasks((), refits=False)
            needs = tuple(task.key for task in steps)
            outcomes = yield [*steps, Task(f"statistics-{self.key}", "export", update_statistics, (self.run,), needs)]
            outcome = first_failure(outcomes) or outcome
        if self.run.options.report and not outcome.error:
            arguments = self.run.paths, self.key, self.run.options.threads
            outcomes = yield [Task(f"report-{self.key}", "report", report, arguments)]
            outcome = first_failure(outcomes) or outcome
        return outcome

    def _map_despite_damage(self) -> Phases:
        outcome = yield from self._map()
        if outcome.kind == "damaged":
            log.warning("%s: %s; making it again.", self.key, outcome.error)
            outcome = yield from self._map()
        paths = self.run.paths
        if outcome.error and self.run.options.in_one_job and not paths.work_mark.exists():
            shutil.rmtree(paths.workspace(self.key, ""), ignore_errors=True)  # no later job could use it
        return outcome

    def _map(self) -> Phases:
        steps = self._preprocessing_tasks()
        outcomes = yield self._own(steps + self._anatomy_tasks(tuple(task.key for task in steps), refits=True))
        if failure := first_failure(outcomes):
            return failure
        if self._is_large:
            reading = yield from self._read_in_parts()
            if reading.error:
                return reading
        ingested = yield from self._run_one(Task(f"ingest-{self.key}", "ingest", ingest, (self.run,)))
        if ingested.error:
            return ingested
        if ingested.value is None:  # a job of the last driver has finished the subject
            return Outcome(0.0)
        result = IngestResult.model_validate(ingested.value)
        self._log_notes(result)
        tasks = self._fitting_tasks(result)
        outcomes = yield self._own(tasks)
        seconds = sum(outcomes[task.key].value or 0.0 for task in tasks if task.stage == "fit")
        return first_failure(outcomes) or Outcome(seconds)

    def _own(self, tasks: list[Task]) -> list[Task]:
        """Make tasks fail together, and do nothing once the subject is finished."""
        mark = self.run.paths.finished_mark(self.key)
        return [replace(task, group=self.key, obsolete_mark=mark) for task in tasks]

    def _run_one(self, task: Task) -> Phases:
        outcomes = yield self._own([task])
        return outcomes[task.key]

    def _preprocessing_tasks(self) -> list[Task]:
        """Return a task for each step and scan. A step waits for all scans of the one before."""
        subject = self.run.subject
        tasks: list[Task] = []
        needs: tuple[str, ...] = ()
        for position, step in enumerate(subject.recipe.pipeline.on_scans):
            seconds = step.seconds_per_voxel * subject.grid_size
            keys = tuple(f"{step.key}-{self.key}-{scan}" for scan in range(len(subject.acquisitions)))
            for scan, key in enumerate(keys):
                waits = keys[:1] if scan else needs  # the first prepares what the others share
                tasks.append(Task(key, step.key, preprocess, (self.run, position, scan), waits, seconds))
            needs = keys
        return tasks

    def _anatomy_tasks(self, preprocessed: tuple[str, ...], refits: bool) -> list[Task]:
        """Return a task for each step. The tissues wait for the others, and a brain in the scans for those."""
        anatomy = self.run.subject.anatomy
        steps = [step for step in anatomy.steps if refits or step != "brain" or "tissues" in anatomy.steps]
        keys = {step: f"{step}-{self.key}" for step in steps}
        needs = {"align": (), "brain": () if anatomy.image else preprocessed, "tissues": tuple(keys.values())[:-1]}
        return [
            Task(key, step, find_anatomy, (self.run, step), needs[step], STEP_SECONDS[step])
            for step, key in keys.items()
        ]

    @property
    def _is_large(self) -> bool:
        """Whether reading and writing are split too. A small subject would only pay for more tasks and files."""
        return self.run.subject.grid_size >= LARGE_GRID

    def _read_in_parts(self) -> Phases:
        located = yield from self._run_one(Task(f"locate-{self.key}", "locate", read_ahead, (self.run, None)))
        if located.error:
            return located
        tasks = [Task(f"read-{self.key}-{part}", "read", read_ahead, (self.run, part)) for part in located.value or ()]
        outcomes = yield self._own(tasks)
        return first_failure(outcomes) or Outcome()

    def _log_notes(self, result: IngestResult) -> None:
        found = result.ingested
        level = logging.INFO if self.run.options.only_subject else logging.DEBUG
        for note in (*found.notes, f"{found.voxels:,} voxels; noise {max(found.noise):.4g}, {found.noise_source}."):
            log.log(level, "%s: %s", self.key, note)

    def _fitting_tasks(self, result: IngestResult) -> list[Task]:
        """Return the graph from the estimator's prepared state, through the fits, to the export."""
        subject = self.run.subject
        estimator = subject.estimator
        cache = self.run.paths.cache(subject)
        steps = estimator.steps(result.ingested.plan_of(estimator))
        self.bulky_files = cache.bulky_files(steps)
        prepare_keys = cache.final_names(steps)
        folder = self.run.paths.workspace(self.key, result.token)
        seconds = result.ingested.chunk * voxel_seconds(subject)
        fits = [
            Task(
                f"fit-{self.key}-{number}", "fit", fit_chunk, (folder, estimator, number, cache), prepare_keys, seconds
            )
            for number in result.chunks_to_fit
        ]
        fitted = tuple(task.key for task in fits) or prepare_keys
        writes = [
            Task(f"write-{self.key}-{part}", "write", write_ahead, (self.run, result.token, part), fitted)
            for part in (parts_of(subject) if self._is_large else ())
        ]
        written = tuple(task.key for task in writes) or fitted
        exporting = Task(f"export-{self.key}", "export", export, (self.run, result.token), written)
        return [*cache.tasks(steps), *fits, *writes, exporting]
