"""The files that all the runs in a folder share. Each run changes them in its turn."""

import contextlib
import functools
import logging
import shutil
from collections.abc import Collection
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.description import describe_dataset
from hpcqmri.derivatives.joined import join_tables
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import top_of
from hpcqmri.derivatives.outputs import pooled_output
from hpcqmri.derivatives.records import RunRecord
from hpcqmri.discovery.subjects import Cohort, participant_of, session_in
from hpcqmri.runtime import lock
from hpcqmri.runtime.helpers import Helpers
from hpcqmri.runtime.session import Session, exclusive_access, runs_folder
from hpcqmri.spec.job import Job
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.spaces import parse_spaces
from hpcqmri.workflows.mapping.control.dropped import dropped_note, find_cohort, first_problem
from hpcqmri.workflows.mapping.control.resume import Inputs, WorkPlan, check_job, plan_work
from hpcqmri.workflows.mapping.control.tables import summarise_cohort

log = logging.getLogger("hpcqmri")
_MOST_WARNINGS = 10


def other_runs(folder: Path, token: str = "") -> list[lock.Claim]:
    """Return the claims of the runs that may still be at work in a folder, but for the one with this token."""
    claims = lock.claims(runs_folder(folder))
    return [claim for claim in claims if claim.alive is not False and claim.path.stem != token]


def plan(job: Job, cohort: Cohort, dataset: Dataset, overwrite: bool, helpers: Helpers) -> WorkPlan:
    """Decide what a run must do, or refuse it. Nothing is changed."""
    check_job(dataset, job, cohort, overwrite)  # before the inputs are read, which may take long
    return plan_work(dataset, cohort, overwrite, helpers)


def begin(job: Job, cohort: Cohort, session: Session, work_plan: WorkPlan, overwrite: bool, helpers: Helpers) -> None:
    """Clear what `overwrite` replaces, and enter this run's subjects in the folder's list."""
    dataset = Dataset(session.folder)
    with exclusive_access(dataset.root, "run"):
        busy: list[str] = []
        for claim in other_runs(dataset.root, session.lease.token):
            busy += claim.names
        check_job(dataset, job, cohort, overwrite, busy)
        if work_plan.remove:
            log.info("%s", work_plan.removal)
        if work_plan.remove or work_plan.fit or work_plan.update_statistics or work_plan.add_spaces:
            dataset.cohort_page.unlink(missing_ok=True)
            Dataset(top_of(dataset)).cohort_page.unlink(missing_ok=True)
        helpers.for_each(dataset.remove, work_plan.remove)
        for prefix in filter(cohort.asks_for, dataset.failed()):
            dataset.forget_failure(prefix)
        run = _entered(dataset, job, cohort, busy)
        dataset.write_run(run)
        if any(space.is_template for space in parse_spaces(job.tables.output.spaces)):
            dataset.spaces_folder.mkdir(exist_ok=True)
        raw = job.tables.input.bids
        describe_dataset(dataset.root, job.path(raw) if raw else None)
    if overwrite:  # here, so that a submitted driver doesn't take it over either
        replaced = {subject.name.prefix for subject in cohort.subjects}
        remove_work_folders(session, replaced.union(work_plan.remove), helpers)
    if work_plan.remove:  # or an interrupted run would leave the old numbers in the tables
        summarise_cohort(dataset, False, helpers)
        join_tables(top_of(dataset))
    if cohort.dropped and overwrite:
        log.warning("Warning: --overwrite leaves what it can't make again. %s.", dropped_note(cohort))
    elif cohort.dropped:
        log.info("%s.", dropped_note(cohort))
    work_plan.warnings += _check_one_left_out(dataset, job, cohort, busy)
    for warning in work_plan.warnings[:_MOST_WARNINGS]:
        log.warning("Warning: %s", warning)
    helpers.for_each(functools.partial(_note_move, dataset), list(work_plan.moved.items()))
    _warn_of_lost_inputs(dataset, run, cohort)


def _warn_of_lost_inputs(dataset: Dataset, run: RunRecord, cohort: Cohort) -> None:
    """Warn of the subjects and series that have results here, and that the job no longer finds."""
    unknown = [prefix for prefix in run.subjects if participant_of(prefix) not in run.everyone]
    lost = [prefix for prefix in unknown if prefix not in run.errors]
    if lost and not cohort.single:
        log.warning("Warning: the job's input no longer has %s; their results are kept.", listed(lost))
    vanished = cohort.vanished(dataset.started())
    if vanished:
        log.warning(
            "Warning: the job's input no longer has the series %s. The results are kept, and count in the tables;"
            " --overwrite with its --participant-label removes them.",
            listed(vanished),
        )


def remove_work_folders(session: Session, prefixes: Collection[str], helpers: Helpers) -> None:
    """Remove what earlier runs left of these subjects on the way to their results."""
    with contextlib.suppress(FileNotFoundError):
        folders = [folder for folder in session.work.iterdir() if folder.name in prefixes]
        helpers.for_each(functools.partial(shutil.rmtree, ignore_errors=True), folders)


def _note_move(dataset: Dataset, moved: tuple[str, Inputs]) -> None:
    prefix, inputs = moved
    dataset.write_record(prefix, dataset.require_record(prefix).replace(inputs=inputs))


def _check_one_left_out(dataset: Dataset, job: Job, cohort: Cohort, busy: list[str]) -> list[str]:
    """Check a subject that this run leaves out.

    Paths are no part of a recipe, so only a finished subject's files show that the job now names others.
    """
    labels = {name.prefix: name.label for name in cohort.everyone if name.prefix not in cohort.participants}
    started = map(participant_of, dataset.started())
    witness = next((subject for subject in started if subject in labels and subject not in busy), None)
    if witness is None:
        return []
    try:
        left_out = find_cohort(dataset, job, [labels[witness]], map)
        if not plan_work(dataset, left_out, False, Helpers()).update_statistics:
            return []
        change = "other labels"
    except InputError:
        change = "other files"
    return [
        f"{witness}, which this run leaves out, was mapped with {change} than the job now gives it, so the tables may"
        " mix the two. Run the job for all subjects to see what differs."
    ]


def _entered(dataset: Dataset, job: Job, cohort: Cohort, busy: list[str]) -> RunRecord:
    """Return the folder's record with this run's subjects, refusals and absent sessions in it."""
    old = dataset.run()
    if old and not cohort.shows_problem:  # it maps nothing, so the folder's job stays
        recipe = old.job
    else:
        recipe = Recipe.of_run(job, first_problem(dataset, job, cohort))
    started = set(dataset.started())
    if old is None or (not started and not busy and recipe.difference_from(old.job)):
        old = RunRecord(job=recipe)

    # A refused subject is listed under its label alone if it had no series to name; this run supersedes that.
    superseded = {prefix for prefix in old.subjects if cohort.asks_for(prefix)} | cohort.participants
    subjects = {
        prefix: label for prefix, label in old.subjects.items() if prefix not in superseded or prefix in started
    }
    subjects |= {name.prefix: name.label for name in cohort.names}
    errors = {prefix: cause for prefix, cause in old.errors.items() if prefix not in superseded}
    errors |= {name.prefix: cause for name, cause in cohort.refused.items()}
    everyone = {name.prefix: name.label for name in cohort.everyone}
    pools = old.pools_regions or any(map(pooled_output, cohort.subjects))
    return RunRecord(
        job=recipe,
        subjects=subjects,
        errors=errors,
        everyone=everyone,
        method=job.method_name,
        removed=old.removed,
        pools_regions=pools,
        absent=_absent(old, cohort, subjects),
    )


def _absent(old: RunRecord, cohort: Cohort, series: Collection[str]) -> dict[str, str]:
    """Return the label of each session that lacks the scans. One that has kept its results isn't among them."""
    absent = {prefix: label for prefix, label in old.absent.items() if not cohort.asks_for(prefix)}
    absent |= {name.prefix: name.label for name in cohort.absent}
    if not absent:
        return {}
    present = {(participant_of(prefix), session_in(prefix)) for prefix in series}
    return {
        prefix: label for prefix, label in absent.items() if (participant_of(prefix), session_in(prefix)) not in present
    }
