"""What a run must do to make its folder follow the job, and what it must refuse.

A folder never holds anything that the current job and inputs would not make, and nothing is removed that the user
didn't name.
"""

import functools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives import migration, spaces
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import read_methods
from hpcqmri.derivatives.outputs import TISSUE_MAP, files_of, pooled_output, written_quantities
from hpcqmri.derivatives.records import SubjectRecord, without_labels
from hpcqmri.derivatives.state import Listed, SubjectState
from hpcqmri.discovery.subjects import ANATOMICAL_IMAGE, Anatomy, Cohort, Subject, participant_of
from hpcqmri.estimators.pooling import OLDER_MODEL
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.runtime.helpers import Helpers
from hpcqmri.spec.job import Job
from hpcqmri.spec.job_file import LABELS
from hpcqmri.spec.recipe import Recipe
from hpcqmri.workflows.mapping.control.dropped import first_problem
from hpcqmri.workflows.mapping.workspace import pools_voxels

_SHARED_FILES = ("dataset_description.json", "summary.tsv", "regions.tsv", "regions.json", "index.html", "series.js")
Inputs = dict[str, InputFile]


class Need(Enum):
    """What a subject still lacks. Each includes those after it."""

    MAPS = auto()
    STATISTICS = auto()
    SPACES = auto()
    PAGE = auto()


@dataclass
class _Assessment:
    """How a subject's stored results stand to what the job asks now."""

    need: Need | None = Need.MAPS
    moved: Inputs | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass
class WorkPlan:
    """The subjects of a run, sorted by what each needs."""

    remove: list[str] = field(default_factory=list)  # prefixes
    fit: list[Subject] = field(default_factory=list)
    update_statistics: list[Subject] = field(default_factory=list)  # only their labels are new
    add_spaces: list[Subject] = field(default_factory=list)  # they lack only maps in other spaces
    done: list[Subject] = field(default_factory=list)
    without_page: list[Subject] = field(default_factory=list)  # among those that are done
    moved: dict[str, Inputs] = field(default_factory=dict)  # the same content, which needn't be read again next time
    warnings: list[str] = field(default_factory=list)

    @property
    def removal(self) -> str:
        """What the user is told of the results that are removed."""
        return f"--overwrite removes the results of {', '.join(self.remove)}."


def _shared_files_in(folder: Path) -> list[str]:
    return [name for name in _SHARED_FILES if (folder / name).exists()]


def refuse_foreign_files(dataset: Dataset) -> None:
    """Refuse a folder of several methods, or one with tables or pages that no run of ours wrote."""
    present = _shared_files_in(dataset.root)
    record = read_methods(dataset.root)
    if record:
        raise InputError(
            f"{dataset.root} holds several methods, each in a folder of its own: {listed(record.folders)}. Give one of"
            " those folders or a new one, or add this method with `hpcqmri bids`"
        )
    if present and not dataset.run_path.exists():  # in this order, as another run may be starting
        raise _foreign(dataset.root, present[0])


def refuse_other_layout(top: Path) -> None:
    """Refuse a folder that can't become one of several methods."""
    present = _shared_files_in(top)
    run = Dataset(top).run()
    if run:
        raise InputError(
            f"{top} holds the results of one method, {run.method_name}, and several need a folder each. Choose another"
            f" output folder, NEW. To keep these results, first move this folder to NEW/{run.method_name}"
        )
    if present and not read_methods(top):  # in this order, as another run may be starting
        raise _foreign(top, present[0])


def _foreign(folder: Path, name: str) -> InputError:
    return InputError(f"{folder} holds a {name} that hpcqmri didn't write. Choose another output folder")


def _is_replaced(dataset: Dataset, cohort: Cohort, prefix: str) -> bool:
    """Return whether a subject's results are replaced by --overwrite. What was never finished is not worth keeping."""
    if not cohort.asks_for(prefix):
        return False
    if cohort.replaces(prefix):
        return True
    record = dataset.record(prefix)
    return record is None or record.results is None


def _another_folder(is_bids: bool) -> str:
    if is_bids:  # the command may be `bids`, which has no --out
        return "Choose another output folder"
    return "Choose another folder with --out"


def check_job(dataset: Dataset, job: Job, cohort: Cohort, overwrite: bool, busy: Sequence[str] = ()) -> None:
    """Refuse a changed job unless it replaces every result in the folder. Other runs are mapping `busy` subjects."""
    refuse_foreign_files(dataset)
    run = dataset.run()
    started = dataset.started()
    if not run or not (started or busy) or not cohort.shows_problem:
        return
    now = Recipe.of_run(job, first_problem(dataset, job, cohort))
    witness = dataset.record(started[0]) if started else None
    before = run.job
    if witness:
        before = migration.recipe_of_run(run, witness, now, scans_are_stated=not job.tables.input.bids)
    difference = now.difference_from(before)
    if not difference:
        return
    if run.method and run.method != job.method_name:
        difference = f"they are from {run.method}, and this is {job.method_name}; {difference}"
    remedy = _another_folder(bool(job.tables.input.bids))
    problem = f"{dataset.root} holds results of a different job: {difference}. {remedy}"
    others = [prefix for prefix in dict.fromkeys([*started, *busy]) if not cohort.asks_for(prefix)]
    if others:
        raise InputError(
            f"{problem}: --overwrite would not replace those of {listed(others)}, which this run leaves out"
        )
    kept = [prefix for prefix in started if not _is_replaced(dataset, cohort, prefix)]
    if kept:
        unread = cohort.refused | cohort.dropped
        cause = next((cause for name, cause in unread.items() if name.prefix in kept), "the input lacks them")
        raise InputError(f"{problem}: --overwrite could not make those of {listed(kept)} again, as {cause}")
    if not overwrite:
        raise InputError(f"{problem}, or replace them with --overwrite")


def plan_work(dataset: Dataset, cohort: Cohort, overwrite: bool, helpers: Helpers) -> WorkPlan:
    """Decide what each subject needs. Without `overwrite`, any change that needs a refit is an error."""
    started = dataset.started()
    if overwrite:
        replaced = [prefix for prefix in started if _is_replaced(dataset, cohort, prefix)]
        return WorkPlan(replaced, list(cohort.subjects))
    _refuse_foreign_maps(dataset, cohort.subjects)
    recorded = set(started)
    to_assess = [subject for subject in cohort.subjects if subject.name.prefix in recorded]
    assessed = helpers.map(functools.partial(_assess, dataset, len(cohort.everyone) > 1), to_assess)
    work_plan = WorkPlan()
    for subject in cohort.subjects:
        assessment = next(assessed) if subject.name.prefix in recorded else _Assessment()
        work_plan.warnings += assessment.warnings
        if assessment.need is Need.MAPS:
            work_plan.fit.append(subject)
        elif assessment.need is Need.STATISTICS:
            work_plan.update_statistics.append(subject)
        elif assessment.need is Need.SPACES:
            work_plan.add_spaces.append(subject)
        else:
            work_plan.done.append(subject)
        if assessment.need is Need.PAGE:
            work_plan.without_page.append(subject)
        if assessment.moved:
            work_plan.moved[subject.name.prefix] = assessment.moved
    return work_plan


def _assess(dataset: Dataset, has_others: bool, subject: Subject) -> _Assessment:
    state = SubjectState.read(dataset, Listed(subject.name.prefix, subject.name.label))
    record = state.record
    assessment = _Assessment()
    if record is None:
        return assessment
    refits = not state.is_intact or bool(_wanted(subject) - _stored(subject, record))
    try:
        inputs = _unchanged_inputs(_as_first_mapped(subject, record, refits, assessment), record)
    except _Changed as change:
        only = upgrade = ""
        if has_others:
            only = f" --participant-label {shlex.quote(subject.name.label)}"
        if record.format == 1:
            upgrade = " (or this release reads the files better than the one that mapped them)"
        raise InputError(
            f"{subject.name.prefix} has results in {dataset.root}, but {change}{upgrade}."
            f" {_another_folder(bool(subject.bids))}, or replace them with --overwrite{only}"
        ) from None
    if refits:
        return assessment
    labels = _unchanged_labels(subject, record)
    if labels is None or _lacks_pooled(subject, record):
        assessment.need = Need.STATISTICS
        return assessment
    if record.lacks_spaces or (record.results and spaces.lacking(subject, record.results)):
        assessment.need = Need.SPACES
        return assessment
    assessment.need = None if state.has_page else Need.PAGE
    if inputs | labels != record.inputs:
        assessment.moved = inputs | labels
    return assessment


def _refuse_foreign_maps(dataset: Dataset, subjects: list[Subject]) -> None:
    if dataset.run_path.exists():
        return
    folders = {path.name for path in dataset.root.glob("*/")}
    for subject in subjects:
        if folders.isdisjoint(["zarr", participant_of(subject.name.prefix)]):
            continue
        for file in files_of(subject):
            path = dataset.root / file
            if path.exists():
                raise InputError(f"{path} exists, and hpcqmri didn't write it. Choose another output folder")


class _Changed(Exception):
    """A subject's recipe or files differ from those of its results. The message says how."""


def _aliases(subject: Subject) -> set[str]:
    return {derived.name for derived in subject.estimator.problem.model.derived if derived.is_alias}


def _wanted(subject: Subject) -> set[str]:
    """Return parameters, not files: a later release may write more files for one, which doesn't undo results."""
    return {quantity.name for quantity in written_quantities(subject.estimator, subject.maps)} - _aliases(subject)


def _stored(subject: Subject, record: SubjectRecord) -> set[str]:
    maps = record.results.maps if record.results else []
    return {summary.row for summary in maps if summary.is_estimate} - _aliases(subject)


def _as_first_mapped(subject: Subject, record: SubjectRecord, refits: bool, assessment: _Assessment) -> Subject:
    """Return a subject with the files that were found when it was mapped.

    Format 1 searched fewer places for masks and maps, and an anatomical image may be found only later. Results stay
    done without what was passed over.
    """
    new = [role for role in subject.discovered if role in subject.files and role not in record.inputs]
    if record.format > 1:
        new = [role for role in new if ANATOMICAL_IMAGE in new and role in (ANATOMICAL_IMAGE, "mask")]
    if not record.results or not new:
        return subject
    passed_over = listed([str(subject.files[role]) for role in new])
    fate = "it is now mapped again with" if refits else "--overwrite would use"
    assessment.warnings.append(f"{subject.name.prefix} was mapped without {passed_over}, which {fate}.")
    known = {name: known_map for name, known_map in subject.known.items() if f"{name} map" not in new}
    recipe = subject.recipe.for_files(known, subject.recipe.reading.arrangement)
    anatomy = Anatomy() if ANATOMICAL_IMAGE in new else subject.anatomy
    mask = None if "mask" in new else subject.mask
    return replace(subject, mask=mask, known=known, recipe=recipe, anatomy=anatomy)


def _unchanged_inputs(subject: Subject, record: SubjectRecord) -> Inputs:
    difference = subject.recipe.difference_from(migration.recipe_of_subject(record, subject.recipe))
    if difference:
        raise _Changed(difference)
    dropped = sorted(_stored(subject, record) - _wanted(subject))
    if dropped:
        raise _Changed(f"output.maps no longer asks for {dropped[0]}")
    return _found_again(subject.files, without_labels(record.inputs), record.format)


def _lacks_pooled(subject: Subject, record: SubjectRecord) -> bool:
    """Return whether its regions should have estimates of their own, which an earlier release didn't make."""
    if not record.results or not pooled_output(subject):
        return False
    reasons: set[str | None] = set()
    for atlas in record.results.pooled.values():
        reasons.update(region.reason for region in atlas.values())
    if OLDER_MODEL in reasons:  # training it again gives the same maps, so the recipe shows no change
        return pools_voxels(subject)
    return not record.results.pooled


def _unchanged_labels(subject: Subject, record: SubjectRecord) -> Inputs | None:
    before = {role: file for role, file in record.inputs.items() if role.startswith(LABELS)}
    if subject.anatomy.tissues != any(TISSUE_MAP.stem(subject.name) in file for file in record.files):
        return None
    try:
        return _found_again(subject.label_files, before, record.format)
    except _Changed:
        return None


def _found_again(files: dict[str, Path], before: Inputs, stored_format: int) -> Inputs:
    """Return the files' fingerprints as they are now, by role. Raise `_Changed` unless their content is as before."""
    gone = [role for role in before if role not in files]
    if gone:
        raise _Changed(f"the {gone[0]} is no longer given")
    inputs = {}
    for role, path in files.items():
        if role in before:
            now = before[role].found_at(path)
        elif stored_format == 1 and role.endswith(")"):  # it didn't watch every other half of a .hdr and .img
            now = InputFile.of(path)
        else:
            raise _Changed(f"the {role}, {path}, is new")
        if now is None:
            raise _Changed(f"the {role}, {path}, has changed")
        inputs[role] = now
    return inputs
