"""The files that all the runs in a folder share. Each run changes them in its turn."""

import contextlib
import logging
from pathlib import Path

from hpcqmri.derivatives.description import describe_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import RunRecord
from hpcqmri.derivatives.regions import write_regions
from hpcqmri.derivatives.standing import standings
from hpcqmri.derivatives.summary import finished, write_summary
from hpcqmri.errors import InputError
from hpcqmri.io.files import Damaged
from hpcqmri.remarks import listed
from hpcqmri.report.cohort import write_cohort_page
from hpcqmri.report.subject import write_subject_page
from hpcqmri.runtime import lock
from hpcqmri.runtime.session import STATE, Session, runs_folder, turn
from hpcqmri.spec.cohort import find_subjects
from hpcqmri.spec.job import Job
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.subjects import Cohort, participant_of
from hpcqmri.workflows.mapping.resume import Agenda, check_job, make_agenda

log = logging.getLogger("hpcqmri")
_MOST_WARNINGS = 10


def other_runs(folder: Path, token: str = "") -> list[lock.Claim]:
    return [
        claim for claim in lock.claims(runs_folder(folder)) if claim.alive is not False and claim.path.stem != token
    ]


def begin(job: Job, cohort: Cohort, session: Session, overwrite: bool) -> Agenda:
    """Clear what `overwrite` replaces, and enter this run's subjects in the folder's list."""
    dataset = Dataset(session.folder)
    check_job(dataset, job, cohort, overwrite)  # before the inputs are read, which may take long
    agenda = make_agenda(dataset, cohort, overwrite)
    with turn(dataset.root, "run"):
        busy = [name for claim in other_runs(dataset.root, session.permit.token) for name in claim.names]
        check_job(dataset, job, cohort, overwrite, busy)
        if agenda.remove:
            log.info("%s", agenda.removal)
        if agenda.remove or agenda.fit or agenda.restate:
            dataset.cohort_page.unlink(missing_ok=True)
        for prefix in agenda.remove:
            dataset.remove(prefix)
        run = _entered(dataset, job, cohort, busy)
        dataset.write_run(run)
        describe_dataset(dataset.root, cohort.subjects[0].bids)
    if agenda.remove:
        summarise_cohort(dataset, page=False)  # or an interrupted run would leave the old numbers in the tables
    agenda.warnings += _check_one_left_out(dataset, job, cohort, busy)
    for warning in agenda.warnings[:_MOST_WARNINGS]:
        log.warning("Warning: %s", warning)
    for prefix, inputs in agenda.moved.items():
        dataset.write_record(prefix, dataset.require_record(prefix).replace(inputs=inputs))
    lost = [
        prefix for prefix in run.subjects if participant_of(prefix) not in run.everyone and prefix not in run.errors
    ]
    if lost and not cohort.single:
        log.warning("Warning: the job's input no longer has %s; their results are kept.", listed(lost))
    if vanished := cohort.vanished(dataset.started()):
        log.warning(
            "Warning: the job's input no longer has the series %s. The results are kept, and count in the tables;"
            " --overwrite with its --participant-label removes them.",
            listed(vanished),
        )
    return agenda


def _check_one_left_out(dataset: Dataset, job: Job, cohort: Cohort, busy: list[str]) -> list[str]:
    """Paths are no part of a recipe, so only a finished subject's files show that the job now names others."""
    labels = {name.prefix: name.label for name in cohort.everyone if not cohort.asks_for(name.prefix)}
    others = (own for own in map(participant_of, dataset.started()) if own in labels and own not in busy)
    if (witness := next(others, None)) is None:
        return []
    try:
        if not make_agenda(dataset, find_subjects(job, [labels[witness]]), overwrite=False).restate:
            return []
        change = "other labels"
    except InputError:
        change = "other files"
    return [
        f"{witness}, which this run leaves out, was mapped with {change} than the job now gives it, so the tables may"
        " mix the two. Run the job for all subjects to see what differs."
    ]


def _entered(dataset: Dataset, job: Job, cohort: Cohort, busy: list[str]) -> RunRecord:
    recipe = Recipe.of_run(job, cohort.subjects[0].estimator.problem)
    old = dataset.run()
    started = set(dataset.started())
    if old is None or (not started and not busy and recipe.difference_from(old.job)):
        old = RunRecord(job=recipe)

    # A refused subject is listed under its label alone if it had no series to name; this run supersedes that.
    subjects = {
        prefix: label for prefix, label in old.subjects.items() if not cohort.asks_for(prefix) or prefix in started
    }
    subjects |= {name.prefix: name.label for name in (*(subject.name for subject in cohort.subjects), *cohort.refused)}
    errors = {prefix: cause for prefix, cause in old.errors.items() if not cohort.asks_for(prefix)}
    errors |= {name.prefix: cause for name, cause in cohort.refused.items()}
    everyone = {name.prefix: name.label for name in cohort.everyone}
    return RunRecord(job=recipe, subjects=subjects, errors=errors, everyone=everyone)


def record_failure(dataset: Dataset, prefix: str, cause: str) -> None:
    with turn(dataset.root, "run"):
        run = dataset.require_run()
        dataset.write_run(run.replace(errors=run.errors | {prefix: cause}))


def summarise_cohort(dataset: Dataset, page: bool) -> None:
    """Of many runs that end together, one does this for all that were waiting when it began."""
    asked = dataset.root / STATE / ("page-asked" if page else "summary-asked")
    asked.touch()
    with turn(dataset.root, "summary"):
        try:
            asked.unlink()
        except FileNotFoundError:
            return
        before = dataset.standings()
        dataset.write_standings(now := standings(finished(dataset)))
        write_summary(dataset)
        write_regions(dataset)
        for prefix in before | now:
            if before.get(prefix) != now.get(prefix) and dataset.page_path(prefix).exists():
                with contextlib.suppress(Damaged, FileNotFoundError):  # another run may be replacing it
                    write_subject_page(dataset, prefix, dataset.page_path(prefix))
        if page:
            write_cohort_page(dataset)
