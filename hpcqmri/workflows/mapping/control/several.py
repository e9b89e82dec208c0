"""Several methods as one run. Each keeps an ordinary output folder, and all share the nodes and the anatomy."""

import contextlib
import functools
import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.derivatives.description import describe_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import MethodsRecord, datasets_in, read_methods, write_methods
from hpcqmri.discovery.bids_methods import Method
from hpcqmri.discovery.subjects import Cohort, participant_of
from hpcqmri.runtime.helpers import Helpers, helpers_for
from hpcqmri.runtime.session import exclusive_access, open_session
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.workflows.mapping.control import ledger
from hpcqmri.workflows.mapping.control.all_tables import summarise_folder
from hpcqmri.workflows.mapping.control.dropped import Unmappable, find_cohort
from hpcqmri.workflows.mapping.control.resume import check_job, refuse_other_layout
from hpcqmri.workflows.mapping.control.run import (
    JobRun,
    RunResult,
    awaited_by,
    claimed_subjects,
    finish,
    require_room_for,
    work_on_nodes,
    write_timings,
)

log = logging.getLogger("hpcqmri")


class CheckedMethod(NamedTuple):
    """A job, its output folder and its checked subjects."""

    job: Job
    dataset: Dataset
    cohort: Cohort


@dataclass
class CheckedMethods:
    """The methods of a run, after the check."""

    methods: list[CheckedMethod] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # why a preset that was chosen automatically maps nobody

    def claimed(self, participants: Sequence[str]) -> set[str]:
        """Return the subjects that the run claims in every folder."""
        claimed = set()
        for method in self.methods:
            claimed |= claimed_subjects(method.cohort, participants)
        return claimed


class MethodsResult(NamedTuple):
    """What each method did, and why any was left out."""

    results: list[RunResult]
    left_out: dict[str, str]


def _require_own_names(top: Path, methods: Sequence[Method]) -> None:
    """Refuse methods that the joined tables, or a file system that ignores case, couldn't tell apart."""
    names = {}
    if read_methods(top):
        names = {dataset.root.name: dataset.require_run().method_name for dataset in datasets_in(top)}
    names |= {method.folder: method.job.method_name for method in methods}
    by_name: dict[str, str] = {}
    by_folder: dict[str, str] = {}
    for folder, name in names.items():
        if by_name.setdefault(name, folder) != folder:
            raise InputError(
                f"{by_name[name]} and {folder} would both be called '{name}' in the tables. Give one of them another"
                " output.method"
            )
        twin = by_folder.setdefault(folder.casefold(), folder)
        if twin != folder:
            raise InputError(f"{top} has a method '{twin}', which differs from '{folder}' only in case. Rename the job")


def check_methods(
    methods: Sequence[Method],
    top: Path,
    participants: Sequence[str],
    sessions: Sequence[str],
    overwrite: bool,
    helpers: Helpers,
) -> CheckedMethods:
    """Find and check the subjects of every method. Nothing is written."""
    refuse_other_layout(top)
    _require_own_names(top, methods)
    checked = CheckedMethods()
    for method in methods:
        dataset = Dataset(top / method.folder)
        try:
            cohort = find_cohort(dataset, method.job, participants, helpers.map, sessions, among_methods=True)
        except Unmappable as error:
            if not method.is_automatic:
                raise InputError(f"{method.folder}: {error}") from None
            checked.left_out[method.folder] = str(error)
            continue
        check_job(dataset, method.job, cohort, overwrite)
        checked.methods.append(CheckedMethod(method.job, dataset, cohort))
    if not checked.methods:
        raise InputError("\n".join(f"{folder}: {cause}" for folder, cause in checked.left_out.items()))
    return checked


def _enter(top: Path, methods: Sequence[CheckedMethod]) -> None:
    """Add the methods to the top folder's list, and describe it as a dataset."""
    job = methods[0].job
    with exclusive_access(top, "run"):
        refuse_other_layout(top)
        record = read_methods(top) or MethodsRecord()
        names = [method.dataset.root.name for method in methods]
        folders = list(dict.fromkeys([*record.folders, *names]))
        write_methods(top, record.replace(folders=folders))
        describe_dataset(top, job.path(job.tables.input.bids or ""), folders)


def _has_anatomy(cohort: Cohort) -> bool:
    return any(subject.anatomy.image for subject in cohort.subjects)


def _remove_anatomy(shared_anatomy: Path, runs: Sequence[JobRun], helpers: Helpers) -> None:
    """Remove what the methods shared, but for subjects that one of them will try again."""
    finished = set().union(*(run.cohort.participants for run in runs))
    for run in runs:
        finished.difference_update(map(participant_of, run.failures))
    if shared_anatomy.exists():
        folders = [shared_anatomy / participant for participant in finished]
        helpers.for_each(functools.partial(shutil.rmtree, ignore_errors=True), folders)


def run_methods(
    methods: Sequence[Method],
    out: Path,
    cluster: Cluster,
    work_dir: Path | None = None,
    participants: Sequence[str] = (),
    overwrite: bool = False,
    sessions: Sequence[str] = (),
) -> MethodsResult:
    """Run or resume several jobs on one BIDS dataset, on one back end, and join their tables."""
    started = time.monotonic()
    top = out.absolute()
    with contextlib.ExitStack() as stack:
        with helpers_for(cluster) as helpers:
            checked = check_methods(methods, top, participants, sessions, overwrite, helpers)
            for method in checked.methods:
                require_room_for(method.cohort, cluster)
            checking = time.monotonic() - started
            claimed = checked.claimed(participants)
            session = stack.enter_context(open_session(top, cluster, work_dir, claimed))
            shared_anatomy = session.cache_folder.parent  # which all jobs see, and where a subject's work belongs
            runs = []
            for job, dataset, cohort in checked.methods:
                runs.append(JobRun(job, cohort, session.claim_also(dataset.root, claimed), participants, sessions))
            # All are planned before any begins, so that a refusal of the last leaves the first as it was.
            plans = [ledger.plan(run.job, run.cohort, run.dataset, overwrite, helpers) for run in runs]
            _enter(top, checked.methods)
            for run, work_plan in zip(runs, plans, strict=True):
                run.begin(work_plan, overwrite, helpers, shared_anatomy)

        group_failure = work_on_nodes(session, runs)

        with helpers_for(cluster) as helpers:
            page = any(run.job.tables.output.report for run in runs)
            rows = summarise_folder(top, page, helpers, awaited_by(runs))
            if any(_has_anatomy(run.cohort) for run in runs):
                _remove_anatomy(shared_anatomy, runs, helpers)
        results = [run.conclude(rows.get(run.dataset)) for run in runs]
        write_timings(session, runs, checking, time.monotonic() - started)
    finish(runs, group_failure)
    return MethodsResult(results, checked.left_out)
