"""Running a job: subjects stream through ingest, prepare, fit, export and report in a bounded window."""

import logging
import math
import shutil
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.summary import write_dataset_files, write_summary
from hpcqmri.errors import InputError
from hpcqmri.io.files import write_json
from hpcqmri.runtime.cache import final_keys
from hpcqmri.runtime.session import STATE, Session, open_session
from hpcqmri.runtime.tasks import DISPATCH_SECONDS, Outcome, Task, peak_memory
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.spec.subjects import Cohort, Subject, find_subjects
from hpcqmri.workflows.mapping.export import export, shared_tables
from hpcqmri.workflows.mapping.ingest import ingest
from hpcqmri.workflows.mapping.resume import describe_job, refuse_foreign_files, stale_results
from hpcqmri.workflows.mapping.workspace import fit_chunk

log = logging.getLogger("hpcqmri")
SMALLEST_WINDOW = 8
_SHELF_ROUNDS = 3  # bulky prepared state goes once no subject has used it for this many rounds


@dataclass(frozen=True)
class Reports:
    """The engine runs these, but they live above it."""

    subject: Callable[[Path, str], None]
    cohort: Callable[[Path], None]


@dataclass(frozen=True)
class RunResult:
    """What `run` did. Subjects are named as in their files, such as "sub-01"."""

    folder: Path
    done: tuple[str, ...]
    failed: dict[str, str]  # with the cause


def window(cores: int) -> int:
    """Subjects ingested in each round. A round ends on its slowest bundle, so it holds several for every core."""
    return max(SMALLEST_WINDOW, cores * math.ceil(cores * DISPATCH_SECONDS / 2))


@dataclass
class _Run:
    job: Job
    session: Session
    reports: Reports | None
    errors: dict[str, Outcome] = field(default_factory=dict)
    waiting: deque[Subject] = field(default_factory=deque)
    retried: set[str] = field(default_factory=set)
    last_used: dict[str, int] = field(default_factory=dict)  # the round, for each step that needn't be kept
    rounds: int = 0
    estimator_seconds: float = 0.0

    @property
    def dataset(self) -> Dataset:
        return Dataset(self.session.folder)

    def stream(self, after_round: Callable[[], None]) -> None:
        """Each round ingests the next subjects while it finishes the last ones."""
        ingested: list[tuple[Subject, dict[str, Any]]] = []
        cores, count = self.session.backend.cores, len(self.waiting)
        for stage in ("ingest",) if count == 1 else ("ingest", "export"):
            self.session.progress.expect(stage, count)
        while self.waiting or ingested:
            self.rounds += 1
            arriving = [self.waiting.popleft() for _ in range(min(window(cores), len(self.waiting)))]
            prepared: dict[str, Task] = {}
            finishing = [self._finishing_tasks(subject, facts, prepared) for subject, facts in ingested]
            starting = [self._ingest_task(subject, max(1, cores // count)) for subject in arriving]
            outcomes = self.session.run(
                [*prepared.values(), *(task for tasks in finishing for task in tasks), *starting]
            )
            for (subject, _), tasks in zip(ingested, finishing, strict=True):
                self._succeeded(subject, outcomes[tasks[-1].key])
                self.estimator_seconds += sum(outcomes[task.key].value or 0 for task in tasks if task.stage == "fit")
            ingested = [
                (subject, outcomes[task.key].value)
                for subject, task in zip(arriving, starting, strict=True)
                if self._succeeded(subject, outcomes[task.key])
            ]
            self._tidy_shelf(self.rounds - _SHELF_ROUNDS)
            after_round()
        if not self.errors:
            self._tidy_shelf(self.rounds)

    def _ingest_task(self, subject: Subject, cores: int) -> Task:
        prefix = subject.name.prefix
        arguments = (
            subject,
            self.dataset,
            self.session.work / prefix,
            self.job.tables.output.maps,
            cores,
            self.session.cluster.chunk_voxels,
        )
        return Task(f"ingest-{prefix}", "ingest", ingest, arguments)

    def _finishing_tasks(self, subject: Subject, facts: dict[str, Any], prepared: dict[str, Task]) -> list[Task]:
        """The last of them fails if any does. Missing prepared state is added to `prepared`."""
        prefix, estimator, shelf = subject.name.prefix, subject.estimator, self.session.shelf
        level = logging.INFO if self.session.progress.total["ingest"] == 1 else logging.DEBUG
        for note in (
            *facts["notes"],
            f"{facts['voxels']:,} voxels; noise {max(facts['noise']):.4g}, {facts['noise_source']}.",
        ):
            log.log(level, "%s: %s", prefix, note)
        steps, folder = estimator.steps(facts["plan"]), self.session.work / prefix
        self.last_used |= {step.key: self.rounds for step in steps if not step.keep}
        needs = final_keys(steps)
        if not prepared.keys() >= set(needs):
            prepared |= {task.key: task for task in shelf.tasks(steps)}
        needs, seconds = tuple(key for key in needs if key in prepared), facts["chunk"] * estimator.seconds_per_voxel
        tasks = [
            Task(f"fit-{prefix}-{number}", "fit", fit_chunk, (folder, estimator, number, shelf), needs, seconds)
            for number in facts["left"]
        ]
        arguments = subject, self.dataset, folder, shared_tables(self.job), shelf
        tasks.append(Task(f"export-{prefix}", "export", export, arguments, tuple(task.key for task in tasks) or needs))
        return [*tasks, *self.report_tasks([prefix])]

    def report_tasks(self, prefixes: Sequence[str]) -> list[Task]:
        if not self.reports:
            return []
        return [
            Task(f"report-{prefix}", "report", self.reports.subject, (self.dataset.root, prefix), (f"export-{prefix}",))
            for prefix in prefixes
        ]

    def _succeeded(self, subject: Subject, outcome: Outcome) -> bool:
        prefix = subject.name.prefix
        if outcome.kind == "damaged" and prefix not in self.retried:
            log.warning("%s: %s; making it again.", prefix, outcome.error)
            self.retried.add(prefix)
            self.waiting.append(subject)
        elif outcome.error:
            log.debug("%s failed: %s", prefix, outcome.error)
            self.errors[prefix] = outcome
        return not outcome.error

    def _tidy_shelf(self, up_to_round: int) -> None:
        stale = [key for key, used in self.last_used.items() if used <= up_to_round]
        self.session.shelf.discard(stale)
        for key in stale:
            del self.last_used[key]


def run_job(
    job: Job, out: Path, cluster: Cluster, reports: Reports | None, work_dir: Path | None = None,
    participants: Sequence[str] = (), overwrite: bool = False,
) -> RunResult:  # fmt: skip
    started = time.monotonic()
    cohort, dataset = find_subjects(job, participants), Dataset(out.absolute())
    refuse_foreign_files(dataset)
    checking = time.monotonic() - started
    with open_session(dataset.root, cluster, work_dir) as session:
        state = begin(job, cohort, dataset, overwrite)
        run = _Run(job, session, reports)
        for note in cohort.subjects[0].estimator.problem.notes:
            log.info("%s", note)
        without_page = []
        for subject in cohort.subjects:
            prefix = subject.name.prefix
            if not dataset.is_done(dataset.record(prefix)):
                run.waiting.append(subject)
                continue
            shutil.rmtree(session.work / prefix, ignore_errors=True)
            without_page += [] if dataset.page_path(prefix).exists() else [prefix]
        log.info(
            "%d to map, %d done already, %d refused.",
            len(run.waiting),
            len(cohort.subjects) - len(run.waiting),
            len(cohort.refused),
        )

        def save_errors() -> None:
            errors = {prefix: outcome.error for prefix, outcome in run.errors.items()}
            if not errors.items() <= state["errors"].items():
                state["errors"] |= errors
                dataset.write_run(state)

        if run.waiting:
            run.stream(save_errors)
        outcomes = session.run(run.report_tasks(without_page))
        run.errors |= {
            prefix: outcome
            for prefix in without_page
            if (outcome := outcomes.get(f"report-{prefix}")) and outcome.error
        }
        save_errors()
        if cohort.single and (
            refusals := [outcome.error for outcome in run.errors.values() if outcome.kind == "input"]
        ):
            raise InputError(refusals[0])
        write_summary(dataset)
        if reports:
            reports.cohort(dataset.root)
        _write_timings(run, checking, time.monotonic() - started)
        failed = {name.prefix: cause for name, cause in cohort.refused.items()} | {
            prefix: str(outcome.error) for prefix, outcome in run.errors.items()
        }
    return RunResult(
        dataset.root,
        tuple(subject.name.prefix for subject in cohort.subjects if subject.name.prefix not in failed),
        failed,
    )


def begin(job: Job, cohort: Cohort, dataset: Dataset, overwrite: bool) -> dict[str, Any]:
    """Clear what `overwrite` replaces, and enter this run's subjects in the folder's list."""
    for prefix in stale_results(dataset, job, cohort.subjects, overwrite):
        dataset.remove(prefix)
    state = dataset.run() or {"subjects": {}, "errors": {}}
    description = describe_job(job, cohort.subjects[0])
    if state.get("job") != description:
        state = {"job": description, "subjects": {}, "errors": {}}
    names = [subject.name for subject in cohort.subjects]
    # A refused subject is listed under its label alone if it had no series to name; a later run supersedes that.
    labels = {name.label for name in (*names, *cohort.refused)}
    for prefix in [prefix for prefix in state["errors"] if state["subjects"][prefix] in labels]:
        del state["errors"][prefix]
        if not dataset.record_path(prefix).exists():
            del state["subjects"][prefix]
    state["subjects"] |= {name.prefix: name.label for name in (*names, *cohort.refused)}
    state["errors"] |= {name.prefix: cause for name, cause in cohort.refused.items()}
    dataset.write_run(state)
    write_dataset_files(dataset, job)
    return state


def _write_timings(run: _Run, checking: float, total: float) -> None:
    progress = run.session.progress
    stages = {
        stage: {"tasks": progress.done[stage], "task_seconds": progress.seconds[stage], "wall_seconds": last - first}
        for stage, (first, last) in progress.spans.items()
    }
    timings = {
        "seconds": total,
        "check_seconds": checking,
        "estimator_seconds": run.estimator_seconds,
        "stages": stages,
        "hosts": progress.hosts,
        "peak_bytes": max(progress.memory, peak_memory()),
    }
    write_json(run.dataset.root / STATE / "timings.json", timings)
    log.debug("Tasks by host: %s", dict(progress.hosts))
