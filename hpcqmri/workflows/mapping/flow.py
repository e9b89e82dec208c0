"""The tasks of one subject, in their order."""

import logging
import shutil
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from hpcqmri.report.subject import write_subject_page
from hpcqmri.runtime.flows import Phases, first_failure
from hpcqmri.runtime.tasks import USUAL_SECONDS, Outcome, Task
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping import alignment
from hpcqmri.workflows.mapping.export import export, parts_of, write_ahead
from hpcqmri.workflows.mapping.fit import fit_chunk, voxel_seconds
from hpcqmri.workflows.mapping.ingest import ToFit, align, ingest, read_ahead
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.restate import restate
from hpcqmri.workflows.mapping.workspace import LARGE_GRID

log = logging.getLogger("hpcqmri")
_USUAL_GRID = 7_000_000
_MASKED = 0.3  # of a grid


class Need(Enum):
    MAPS = auto()
    STATISTICS = auto()
    PAGE = auto()


@dataclass(frozen=True)
class Manner:
    """How a run treats each of its subjects."""

    cores: int  # a subject's share of the run's
    chunk: int | None
    report: bool
    alone: bool  # it is the run's only subject, so its notes go to the terminal
    whole: bool = False  # one job does all its tasks


def report(places: Places, prefix: str) -> None:
    with places.permit.staging() as staged:
        page = places.dataset.page_path(prefix).name
        write_subject_page(places.dataset, prefix, staged / page)
        places.permit.commit(staged, places.dataset.root, [page])


@dataclass
class SubjectFlow:
    """It returns the seconds that its estimator took."""

    subject: Subject
    need: Need
    places: Places
    manner: Manner
    bulky_files: list[Path] = field(default_factory=list)  # the prepared state that it uses

    @property
    def key(self) -> str:
        return self.subject.name.prefix

    @property
    def seconds(self) -> float:
        moving = USUAL_SECONDS * (1 + self.subject.grid_size / _USUAL_GRID)
        fitting = _MASKED * self.subject.grid_size * voxel_seconds(self.subject.estimator, self.subject.recipe.denoises)
        moving += self._scan_seconds * len(self.subject.moving_scans)
        return moving + fitting if self.need is Need.MAPS else USUAL_SECONDS

    def phases(self) -> Phases:
        outcome = Outcome(0.0)
        if self.need is Need.MAPS:
            outcome = yield from self._map()
            if outcome.kind == "damaged":
                log.warning("%s: %s; making it again.", self.key, outcome.error)
                outcome = yield from self._map()
            if outcome.error and self.manner.whole and not self.places.work_mark.exists():
                shutil.rmtree(self.places.workspace(self.key, ""), ignore_errors=True)  # no later job could use it
        elif self.need is Need.STATISTICS:
            outcomes = yield [Task(f"restate-{self.key}", "export", restate, (self.subject, self.places))]
            outcome = first_failure(outcomes) or outcome
        if self.manner.report and not outcome.error:
            outcomes = yield [Task(f"report-{self.key}", "report", report, (self.places, self.key))]
            outcome = first_failure(outcomes) or outcome
        return outcome

    def _own(self, tasks: list[Task]) -> list[Task]:
        """Make tasks fail together, and do nothing once the subject is finished."""
        return [replace(task, group=self.key, obsolete_mark=self.places.finished_mark(self.key)) for task in tasks]

    def _map(self) -> Phases:
        if self.subject.recipe.registers and (failure := first_failure((yield self._own(self._aligning_tasks())))):
            return failure
        if self.is_large and (read := (yield from self._read_apart())).error:
            return read
        arguments = self.subject, self.places, self.manner.cores, self.manner.chunk, self.manner.whole
        outcomes = yield self._own([reading := Task(f"ingest-{self.key}", "ingest", ingest, arguments)])
        if failure := first_failure(outcomes):
            return failure
        if outcomes[reading.key].value is None:  # a job of the last driver has finished it
            return Outcome(0.0)
        todo = ToFit.model_validate(outcomes[reading.key].value)
        self._log_notes(todo)
        tasks = self.fitting_tasks(todo)
        outcomes = yield tasks
        return first_failure(outcomes) or Outcome(
            sum(outcomes[task.key].value or 0.0 for task in tasks if task.stage == "fit")
        )

    @property
    def _scan_seconds(self) -> float:
        return alignment.SECONDS_PER_VOXEL * self.subject.grid_size

    def _aligning_tasks(self) -> list[Task]:
        own = self.subject, self.places, self.manner.whole
        scans = range(1 + len(self.subject.moving_scans))
        return [
            Task(f"register-{self.key}-{scan}", "register", align, (*own, scan), (), self._scan_seconds)
            for scan in scans
        ]

    @property
    def is_large(self) -> bool:
        """Then reading and writing are split too. A small subject would only pay for more tasks and files."""
        return self.subject.grid_size >= LARGE_GRID

    def _read_apart(self) -> Phases:
        own = self.subject, self.places, self.manner.whole
        outcomes = yield self._own([locating := Task(f"locate-{self.key}", "locate", read_ahead, (*own, None))])
        if failure := first_failure(outcomes):
            return failure
        parts = outcomes[locating.key].value or []
        outcomes = yield self._own(
            [Task(f"read-{self.key}-{part}", "read", read_ahead, (*own, part)) for part in parts]
        )
        return first_failure(outcomes) or Outcome()

    def _log_notes(self, todo: ToFit) -> None:
        found = todo.ingested
        for note in (*found.notes, f"{found.voxels:,} voxels; noise {max(found.noise):.4g}, {found.noise_source}."):
            log.log(logging.INFO if self.manner.alone else logging.DEBUG, "%s: %s", self.key, note)

    def fitting_tasks(self, todo: ToFit) -> list[Task]:
        estimator = self.subject.estimator
        cache = self.places.cache(self.subject)
        steps = estimator.steps(todo.ingested.plan_of(estimator))
        self.bulky_files = cache.bulky_files(steps)
        prepared = cache.final_names(steps)
        folder = self.places.workspace(self.key, todo.token)
        seconds = todo.ingested.chunk * voxel_seconds(estimator, todo.ingested.denoises)
        fits = [
            Task(f"fit-{self.key}-{number}", "fit", fit_chunk, (folder, estimator, number, cache), prepared, seconds)
            for number in todo.chunks
        ]
        needs = tuple(task.key for task in fits) or prepared
        own = self.subject, self.places, todo.token
        parts = parts_of(self.subject) if self.is_large else []
        ahead = [Task(f"write-{self.key}-{part}", "write", write_ahead, (*own, part), needs) for part in parts]
        writing = Task(f"export-{self.key}", "export", export, own, tuple(task.key for task in ahead) or needs)
        return self._own([*cache.tasks(steps), *fits, *ahead, writing])
