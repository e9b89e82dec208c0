"""Running a job: subjects stream through their tasks in a bounded window."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.subjects import Cohort, counted_unit
from hpcqmri.io.storage.files import write_json
from hpcqmri.runtime.cache import remove_bulky
from hpcqmri.runtime.flows import FlowBackend, stream
from hpcqmri.runtime.session import STATE, Session, exclusive_access, open_session
from hpcqmri.runtime.tasks import DISPATCH_SECONDS, Outcome, peak_memory
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.workflows.mapping.control import ledger
from hpcqmri.workflows.mapping.control.flow import Need, SubjectFlow
from hpcqmri.workflows.mapping.control.resume import WorkPlan, refuse_foreign_files
from hpcqmri.workflows.mapping.ingest.workspace import Workspace
from hpcqmri.workflows.mapping.paths import UNSHARED_WORK, FlowOptions, RunPaths, SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import anatomy_folder_name
from hpcqmri.workflows.mapping.preprocess.task import folder_name

log = logging.getLogger("hpcqmri")
SMALLEST_WINDOW = 8
_UNUSED_WINDOWS = 3  # bulky prepared state goes once this many windows of subjects have passed without it


@dataclass(frozen=True)
class RunResult:
    """What `run` did. Subjects are named as in their files, such as "sub-01"."""

    folder: Path
    done: tuple[str, ...]
    failed: dict[str, str]  # with the cause
    warnings: list[str] = field(default_factory=list)  # about the maps of those that are done, the commonest first


def window(cores: int) -> int:
    """Return the number of subjects under way at once: enough for every core while some wait on the scheduler."""
    return max(SMALLEST_WINDOW, cores * (1 + math.ceil(cores * DISPATCH_SECONDS / 2)))


def _in_one_job(run: SubjectRun, cores: int) -> SubjectRun:
    options = replace(run.options, in_one_job=True, cores=min(run.options.cores, cores))
    return SubjectRun(run.subject, replace(run.paths, cache_is_shared=True), options)


@dataclass
class _Run:
    session: Session
    flows: dict[str, SubjectFlow]  # that haven't ended
    failures: dict[str, Outcome] = field(default_factory=dict)
    estimator_seconds: float = 0.0
    _ended: int = 0
    _last_used: dict[Path, int] = field(default_factory=dict)

    def complete(self) -> None:
        progress = self.session.progress
        for stage in ("ingest", "export") if len(self.flows) > 1 else ():
            progress.expect(stage, sum(flow.need is Need.MAPS for flow in self.flows.values()))
        progress.subjects_to_come = len(self.flows) > 1
        backend = self.session.backend
        flows = list(self.flows.values())
        if isinstance(backend, FlowBackend) and backend.takes_whole(flows):
            for flow in flows:
                flow.run = _in_one_job(flow.run, self.session.cluster.cores)
            backend.run_whole(flows, progress, self._end)
        elif "$" in str(self.session.work) and not self.session.work.exists():
            raise InputError(UNSHARED_WORK)
        else:
            stream(backend, flows, self._window, progress, self._end)

    @property
    def _window(self) -> int:
        return window(self.session.backend.cores)

    def _end(self, prefix: str, outcome: Outcome) -> None:
        self._ended += 1
        self._last_used |= dict.fromkeys(self.flows.pop(prefix).bulky_files, self._ended)
        self.session.progress.subjects_to_come = len(self.flows) > 1
        if outcome.error == UNSHARED_WORK:
            raise InputError(UNSHARED_WORK)
        if outcome.error:
            log.debug("%s failed: %s", prefix, outcome.error)
            self.failures[prefix] = outcome
            ledger.record_failure(Dataset(self.session.folder), prefix, outcome.error)
        else:
            self.estimator_seconds += outcome.value
            if self.session.cluster.backend != "local":
                Dataset(self.session.folder).await_results(prefix)
        if self._ended % self._window == 0 and not ledger.other_runs(self.session.folder, self.session.lease.token):
            self._remove_unused_state()

    def _remove_unused_state(self) -> None:
        in_use = {path for flow in self.flows.values() for path in flow.bulky_files}
        for path, used in list(self._last_used.items()):
            if used <= self._ended - _UNUSED_WINDOWS * self._window and path not in in_use:
                path.unlink(missing_ok=True)
                del self._last_used[path]


def _flows(work_plan: WorkPlan, session: Session, report: bool) -> dict[str, SubjectFlow]:
    dataset = Dataset(session.folder)
    needs = [(subject, Need.MAPS) for subject in work_plan.fit]
    needs += [(subject, Need.STATISTICS) for subject in work_plan.update_statistics]
    if report:
        needs += [
            (subject, Need.PAGE) for subject in work_plan.done if not dataset.page_path(subject.name.prefix).exists()
        ]
    if not needs:
        return {}
    paths = RunPaths(dataset, session.lease, session.work, session.cache_folder, bool(session.subjects))
    if session.work.exists():
        session.on_exit(lambda: paths.work_mark.unlink(missing_ok=True))
        paths.work_mark.touch()
    share = max(1, session.backend.cores // max(len(work_plan.fit), 1))
    only_subject = len(work_plan.fit) == 1
    threads = share if len(needs) == 1 and session.cluster.backend == "local" else 1
    options = FlowOptions(share, session.cluster.chunk_voxels, report, only_subject, threads)
    return {subject.name.prefix: SubjectFlow(SubjectRun(subject, paths, options), need) for subject, need in needs}


def _remove_old_workspaces(work_plan: WorkPlan, session: Session) -> None:
    for prefix in [
        *work_plan.remove,
        *(subject.name.prefix for subject in (*work_plan.done, *work_plan.update_statistics)),
    ]:
        shutil.rmtree(session.work / prefix, ignore_errors=True)
    for subject in work_plan.fit:
        folder = session.work / subject.name.prefix
        record = Dataset(session.folder).record(subject.name.prefix)
        if not record or not Workspace(folder / record.token).is_complete:
            kept = {folder / folder_name(subject)} if subject.recipe.pipeline.on_scans else set()
            kept |= {folder / anatomy_folder_name(subject)} if subject.anatomy.steps else set()
            for old in set(folder.iterdir()) - kept if any(map(Path.exists, kept)) else [folder]:
                shutil.rmtree(old, ignore_errors=True)


def claimed_subjects(cohort: Cohort, participants: Sequence[str]) -> set[str]:
    """Return the subjects that a run claims. A run that names its subjects leaves the rest of the folder to others."""
    return cohort.participants if participants else set()


def run_job(
    job: Job,
    out: Path,
    cluster: Cluster,
    work_dir: Path | None = None,
    participants: Sequence[str] = (),
    overwrite: bool = False,
    check_submitted: Callable[[Cohort], None] | None = None,
) -> RunResult:
    """Run or resume a job. A submitted driver gives a check, which may refuse the cohort before anything is written."""
    started = time.monotonic()
    cohort = find_subjects(job, participants)
    if check_submitted:
        check_submitted(cohort)
    dataset = Dataset(out.absolute())
    refuse_foreign_files(dataset)
    checking = time.monotonic() - started
    with open_session(
        dataset.root, cluster, work_dir, claimed_subjects(cohort, participants), bool(check_submitted)
    ) as session:
        work_plan = ledger.begin(job, cohort, session, overwrite)
        for note in cohort.subjects[0].estimator.problem.notes:
            log.info("%s", note)
        finished = [*work_plan.done, *work_plan.update_statistics]
        log.info("%d to map, %d done already, %d refused.", len(work_plan.fit), len(finished), len(cohort.refused))
        if not session.inherited:
            _remove_old_workspaces(work_plan, session)
        run = _Run(session, _flows(work_plan, session, job.tables.output.report))
        if run.flows:
            run.complete()
        session.stop_jobs()
        refusals = [outcome.error for outcome in run.failures.values() if outcome.kind == "input"]
        if cohort.single and refusals:
            raise InputError(refusals[0])
        ledger.summarise_cohort(dataset, job.tables.output.report)
        result = _result(cohort, run, dataset)
        _write_timings(run, checking, time.monotonic() - started)
    with exclusive_access(
        dataset.root, "run"
    ):  # after the session, so that of runs that end together the last finds itself alone
        if not run.failures and not ledger.other_runs(dataset.root):
            remove_bulky(session.cache_folder)
    return result


def _result(cohort: Cohort, run: _Run, dataset: Dataset) -> RunResult:
    failed = {name.prefix: cause for name, cause in cohort.refused.items()}
    failed |= {prefix: str(outcome.error) for prefix, outcome in run.failures.items()}
    done = tuple(subject.name.prefix for subject in cohort.subjects if subject.name.prefix not in failed)
    warned: dict[str, list[str]] = {}
    for prefix in done:
        for text in dict.fromkeys(dataset.require_results(prefix).all_warnings):
            log.debug("Warning: %s: %s", prefix, text)
            warned.setdefault(text, []).append(prefix)
    unit = counted_unit(done)
    warnings = []
    for text, prefixes in sorted(warned.items(), key=lambda pair: -len(pair[1])):
        which = f": {listed(prefixes, 3)}" if unit != "subjects" and len(prefixes) < len(done) else ""
        warnings.append(text if len(done) == 1 else f"{text} ({len(prefixes)} of {len(done)} {unit}{which})")
    return RunResult(dataset.root, done, failed, warnings)


def _write_timings(run: _Run, checking: float, total: float) -> None:
    progress = run.session.progress
    stages = {
        stage: {
            "tasks": progress.done[stage],
            "task_seconds": progress.seconds[stage],
            "longest_seconds": progress.longest[stage],
            "wall_seconds": last - first,
        }
        for stage, (first, last) in progress.spans.items()
    }
    moments = [moment for span in progress.spans.values() for moment in span]
    timings = {
        "seconds": total,
        "working_seconds": max(moments, default=0) - min(moments, default=0),
        "check_seconds": checking,
        "task_cpu_seconds": progress.cpu_seconds,
        "estimator_seconds": run.estimator_seconds,
        "stages": stages,
        "hosts": progress.hosts,
        "peak_bytes": max(progress.memory, peak_memory()),
    }
    write_json(run.session.folder / STATE / "timings.json", timings)
    log.debug("Tasks by host: %s", dict(progress.hosts))
