"""Running a job: check its subjects, run their flows, give the nodes back, and write the tables."""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import as_method, top_of
from hpcqmri.discovery.subjects import Cohort, counted_unit
from hpcqmri.io.storage.files import remove_partials, write_json
from hpcqmri.report.cohort import Row
from hpcqmri.runtime.cache import remove_bulky
from hpcqmri.runtime.helpers import Helpers, helpers_for
from hpcqmri.runtime.running import run_placed, window
from hpcqmri.runtime.session import STATE, Session, exclusive_access, open_session
from hpcqmri.runtime.tasks import Outcome, peak_memory
from hpcqmri.runtime.work_dir import UNSET_VARIABLE
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.workflows.limits import require_room
from hpcqmri.workflows.mapping.control import ledger
from hpcqmri.workflows.mapping.control.all_tables import Awaited, summarise_folder
from hpcqmri.workflows.mapping.control.code import write_map_code
from hpcqmri.workflows.mapping.control.dropped import find_cohort, first_problem
from hpcqmri.workflows.mapping.control.flow import SubjectFlow
from hpcqmri.workflows.mapping.control.group import update_groups
from hpcqmri.workflows.mapping.control.resume import Need, WorkPlan, refuse_foreign_files
from hpcqmri.workflows.mapping.paths import UNSHARED_WORK, WARPS, RunPaths, SubjectRun
from hpcqmri.workflows.mapping.tiling import LONGEST_TILE

log = logging.getLogger("hpcqmri")
_UNUSED_WINDOWS = 3  # bulky prepared state goes once this many windows of subjects have passed without it


@dataclass(frozen=True)
class RunResult:
    """What `run` did. Subjects are named as in their files, such as "sub-01"."""

    folder: Path
    done: tuple[str, ...]
    failed: dict[str, str]  # with the cause
    warnings: list[str] = field(default_factory=list)  # about the maps of those that are done, the commonest first
    absent: tuple[str, ...] = ()  # sessions without the scans, if the folder is that of one of several methods


@dataclass
class JobRun:
    """One job's part in a run: its folder's session, and what becomes of its flows."""

    job: Job
    cohort: Cohort
    session: Session
    participants: Sequence[str]
    sessions: Sequence[str]
    flows: dict[str, SubjectFlow] = field(default_factory=dict)  # that haven't ended, by key
    failures: dict[str, Outcome] = field(default_factory=dict)  # by prefix
    succeeded: set[str] = field(default_factory=set)
    estimator_seconds: float = 0.0
    _is_recorded: bool = False  # in code/map.toml
    _last_used: dict[str, int] = field(default_factory=dict)  # by bulky file, how many subjects had ended then

    @property
    def dataset(self) -> Dataset:
        return Dataset(self.session.folder)

    def begin(self, work_plan: WorkPlan, overwrite: bool, helpers: Helpers, shared_anatomy: Path | None = None) -> None:
        """Enter the run in its folder, and make its flows. One of several methods has a `shared_anatomy`."""
        job, cohort, session = self.job, self.cohort, self.session
        ledger.begin(job, cohort, session, work_plan, overwrite, helpers)
        if cohort.subjects or cohort.dropped:
            for note in first_problem(self.dataset, job, cohort).notes:
                log.info("%s", note)
        mapped = (*work_plan.done, *work_plan.update_statistics, *work_plan.add_spaces)
        finished = {subject.name.prefix for subject in mapped}
        finished |= {name.prefix for name in cohort.dropped}
        by_method = f" by {session.folder.name}" if shared_anatomy else ""
        counts = f"{len(work_plan.fit)} to map{by_method}, {len(finished)} done already, {len(cohort.refused)} refused"
        if cohort.absent:
            counts += f", {len(cohort.absent)} absent"
        log.info("%s.", counts)
        if not session.inherited:
            ledger.remove_work_folders(session, finished, helpers)
        if cohort.shows_problem:  # now, so that an unfinished run has it too
            self._is_recorded = write_map_code(self.dataset, job, self.participants, self.sessions)
        self.flows = _flows(work_plan, session, job.tables.output.report, shared_anatomy)

    @property
    def awaited(self) -> set[str]:
        """The series that other hosts have just finished."""
        return set() if self.session.cluster.backend == "local" else self.succeeded

    def conclude(self, rows: list[Row] | None) -> RunResult:
        """Return what the run did, once the tables are written, and record what it chose."""
        result = _result(self, rows)
        if self._is_recorded:
            done = (subject for subject in self.cohort.subjects if subject.name.prefix not in result.failed)
            write_map_code(self.dataset, self.job, self.participants, self.sessions, next(done, None))
        return result

    def tidy(self) -> None:
        """Remove the bulky state. Call it after the session, so that of runs that end together the last is alone."""
        with exclusive_access(self.session.folder, "run"):
            if not self.failures and not ledger.other_runs(self.session.folder):
                remove_bulky(self.session.cache_folder)
                remove_partials(self.session.cache_folder)

    @property
    def _ended(self) -> int:
        return len(self.succeeded) + len(self.failures)

    @property
    def _window(self) -> int:
        return window(self.session.backend.cores)

    def end(self, key: str, outcome: Outcome) -> None:
        """Take in the outcome of one of its flows."""
        prefix = self.flows.pop(key).run.prefix
        if outcome.error and outcome.error.startswith((UNSHARED_WORK, UNSET_VARIABLE)):  # no subject will fare better
            raise InputError(outcome.error)
        if outcome.error:
            log.debug("%s failed: %s", key, outcome.trace or outcome.error)
            self.failures[prefix] = outcome
            with contextlib.suppress(OSError):  # on a full disk, the tables will say so
                self.dataset.record_failure(prefix, outcome.error)
        else:
            self.succeeded.add(prefix)
            self.estimator_seconds += outcome.value.estimator_seconds
            self._last_used |= dict.fromkeys(outcome.value.bulky_files, self._ended)
        if self._ended % self._window == 0:
            self._remove_unused_state()

    def _remove_unused_state(self) -> None:
        stale = self._ended - _UNUSED_WINDOWS * self._window
        unused = {name for name, used in self._last_used.items() if used <= stale}
        if not unused or ledger.other_runs(self.session.folder, self.session.lease.token):
            return
        for flow in itertools.islice(self.flows.values(), self._window):  # those that are under way
            unused.difference_update(flow.bulky_files)
        for name in unused:
            (self.session.cache_folder / name).unlink(missing_ok=True)
            del self._last_used[name]


def complete(session: Session, runs: Sequence[JobRun]) -> None:
    """Place the flows of all these jobs together, and run them on the session's back end."""
    owners: dict[str, JobRun] = {}  # of the flows that haven't ended
    flows: list[SubjectFlow] = []
    for run in runs:
        owners |= dict.fromkeys(run.flows, run)
        flows += run.flows.values()
    if not flows:
        return
    said: set[str] = set()

    def end(key: str, outcome: Outcome) -> None:
        run = owners.pop(key)
        session.progress.subjects_to_come = len(owners) > 1
        for note in set(outcome.notes) - said:
            said.add(note)
            log.info("%s", note)
        run.end(key, outcome)

    if len(flows) > 1:
        for stage in ("ingest", "export"):
            session.progress.expect(stage, sum(flow.need is Need.MAPS for flow in flows))
        session.progress.subjects_to_come = True
    placement = session.place(flows)
    if placement.spread and session.work_has_variables and not session.work.exists():
        raise InputError(UNSHARED_WORK)
    log.debug("%s", placement.description)
    run_placed(session, placement, end)


def awaited_by(runs: Sequence[JobRun]) -> Awaited:
    """Return the series that other hosts have just finished, for each job's folder."""
    return {run.dataset: run.awaited for run in runs}


def work_on_nodes(session: Session, runs: Sequence[JobRun]) -> RunError | None:
    """Map the jobs' subjects, update the group maps, and give the nodes back.

    A failure of the group maps is returned, for `finish` to raise once the tables are written.
    """
    complete(session, runs)
    group_failure = update_groups(session, session.folder, awaited_by(runs))
    session.give_back_nodes()
    return group_failure


def finish(runs: Sequence[JobRun], group_failure: RunError | None) -> None:
    """Tidy the jobs' folders after their session has ended, and raise what `work_on_nodes` returned."""
    for run in runs:
        run.tidy()
    if group_failure:
        raise group_failure


def require_room_for(cohort: Cohort, cluster: Cluster) -> None:
    """Refuse a cohort whose subjects can't fit in the cluster's memory."""
    if cohort.subjects:
        require_room(cohort.subjects[0].estimator, cluster, cohort.subjects)


def _flows(work_plan: WorkPlan, session: Session, report: bool, shared_anatomy: Path | None) -> dict[str, SubjectFlow]:
    needs = [(subject, Need.MAPS) for subject in work_plan.fit]
    needs += [(subject, Need.STATISTICS) for subject in work_plan.update_statistics]
    needs += [(subject, Need.SPACES) for subject in work_plan.add_spaces]
    if report:
        needs += [(subject, Need.PAGE) for subject in work_plan.without_page]
    if not needs:
        return {}
    paths = RunPaths(
        Dataset(session.folder),
        session.lease,
        session.work,
        session.cache_folder,
        bool(session.subjects),
        session.work_has_variables,
        session.folder.name if shared_anatomy else "",
        shared_anatomy,
        top_of(Dataset(session.folder)) / STATE / WARPS,
    )
    if session.work.exists():
        session.on_exit(lambda: paths.work_mark.unlink(missing_ok=True))
        paths.work_mark.touch()
    longest_tile = min(LONGEST_TILE, session.cluster.walltime / 4)
    is_only_subject = len(work_plan.fit) == 1 and not shared_anatomy
    flows = {}
    for subject, need in needs:
        run = SubjectRun(subject, paths, session.cluster.chunk_voxels, longest_tile)
        flows[run.key] = SubjectFlow.of(run, need, report, is_only_subject)
    return flows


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
    sessions: Sequence[str] = (),
) -> RunResult:
    """Run or resume a job. A submitted driver gives a check, which may refuse the cohort before anything is written."""
    started = time.monotonic()
    dataset = Dataset(out.absolute())
    dataset = as_method(dataset) or dataset
    with contextlib.ExitStack() as stack:
        with helpers_for(cluster) as helpers:
            cohort = find_cohort(dataset, job, participants, helpers.map, sessions)
            if check_submitted and cohort.subjects:
                check_submitted(cohort)
            require_room_for(cohort, cluster)
            refuse_foreign_files(dataset)
            checking = time.monotonic() - started
            claimed = claimed_subjects(cohort, participants)
            session = stack.enter_context(open_session(dataset.root, cluster, work_dir, claimed, bool(check_submitted)))
            run = JobRun(job, cohort, session, participants, sessions)
            run.begin(ledger.plan(job, cohort, dataset, overwrite, helpers), overwrite, helpers)

        group_failure = work_on_nodes(session, [run])
        refusals = [outcome.error for outcome in run.failures.values() if outcome.kind == "input"]
        if cohort.single and refusals:
            raise InputError(refusals[0])

        with helpers_for(cluster) as helpers:
            rows = summarise_folder(dataset.root, job.tables.output.report, helpers, awaited_by([run]))
        result = run.conclude(rows.get(dataset))
        write_timings(session, [run], checking, time.monotonic() - started)
    finish([run], group_failure)
    return result


def _result(run: JobRun, rows: list[Row] | None) -> RunResult:
    """Return what the run did. Its warnings come from the page's `rows`, unless another run wrote the tables."""
    cohort = run.cohort
    failed = {name.prefix: cause for name, cause in cohort.refused.items()}
    failed |= {prefix: str(outcome.error) for prefix, outcome in run.failures.items()}
    done = tuple(name.prefix for name in cohort.names if name.prefix not in failed)
    absent = tuple(name.prefix for name in cohort.absent)
    return RunResult(run.dataset.root, done, failed, _warnings(run.dataset, done, rows), absent)


def _warnings(dataset: Dataset, done: Sequence[str], rows: list[Row] | None) -> list[str]:
    """Return each warning of the series that are `done` once, the commonest first, with how many have it."""
    known = {row.prefix: row.warnings for row in rows or ()}
    warned: dict[str, list[str]] = {}
    for prefix in done:
        texts = known[prefix] if prefix in known else dataset.require_results(prefix).all_warnings
        for text in dict.fromkeys(texts):
            log.debug("Warning: %s: %s", prefix, text)
            warned.setdefault(text, []).append(prefix)
    unit = counted_unit(done)
    warnings = []
    for text, prefixes in sorted(warned.items(), key=lambda pair: -len(pair[1])):
        if len(done) == 1:
            warnings.append(text)
            continue
        share = f"{len(prefixes)} of {len(done)} {unit}"
        if unit != "subjects" and len(prefixes) < len(done):
            share += f": {listed(prefixes, 3)}"
        warnings.append(f"{text} ({share})")
    return warnings


def write_timings(session: Session, runs: Sequence[JobRun], checking: float, total: float) -> None:
    """Record what the stages of a run took. `checking` and `total` are in seconds."""
    progress = session.progress
    stages = {
        stage: {
            "tasks": progress.done[stage],
            "task_seconds": progress.seconds[stage],
            "longest_seconds": progress.longest[stage],
            "wall_seconds": last - first,
        }
        for stage, (first, last) in progress.spans.items()
    }
    moments = list(itertools.chain(*progress.spans.values()))
    timings = {
        "seconds": total,
        "working_seconds": max(moments, default=0) - min(moments, default=0),
        "check_seconds": checking,
        "task_cpu_seconds": progress.cpu_seconds,
        "estimator_seconds": sum(run.estimator_seconds for run in runs),
        "stages": stages,
        "hosts": progress.hosts,
        "peak_bytes": max(progress.memory, peak_memory()),
    }
    write_json(session.folder / STATE / "timings.json", timings)
    log.debug("Tasks by host: %s", dict(progress.hosts))
