"""From a job to its subjects, each checked: every header and every sidecar, before any work."""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import by_cause, listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids_roots import Roots
from hpcqmri.discovery.candidates import Candidate, candidates_in_bids, candidates_in_images, subject_name
from hpcqmri.discovery.checking import SubjectChecker
from hpcqmri.discovery.job_checks import check_job
from hpcqmri.discovery.patterns import SESSION, SUBJECT, expand_pattern, has_field, subjects_of
from hpcqmri.discovery.subjects import Cohort, Name, Subject, session_in, session_named
from hpcqmri.discovery.templates import SAMPLED_SUBJECTS, CommonSpaces, asks_for_spaces, common_spaces
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.paths import Listings, by_number
from hpcqmri.io.presence import Unfetched, require_here
from hpcqmri.spec.job import Job
from hpcqmri.spec.validation import naming_source

_CAUSES = 3  # that the refusal of a whole cohort gives


class Finished(Protocol):
    """The series that an output folder holds in full."""

    def __contains__(self, name: Name) -> bool: ...

    def series_of(self, label: str) -> list[Name]:
        """Return a subject's series, if all are finished."""

    def atlas_sources(self) -> dict[str, str]:
        """Return the name of the dataset that each of its atlases came from."""


class _Checked(NamedTuple):
    """What became of one series."""

    name: Name
    result: Subject | InputError | None  # None in a session that is absent, or isn't asked for
    is_dropped: bool = False  # it lacks only the content of its files, and has its results
    is_absent: bool = False  # a session without the job's scans


@dataclass(frozen=True)
class _LabelChecker:
    """Checks the series of one label. What all subjects share is listed once, so no check lists the cohort."""

    job: Job
    roots: Roots | None  # of a BIDS dataset
    finished: Finished | None
    sessions: frozenset[str]  # none stands for all
    allows_absent: bool
    common: CommonSpaces | None
    listings: Listings = field(default_factory=Listings)

    def __call__(self, label: str) -> list[_Checked]:
        try:
            if self.roots:
                candidates = candidates_in_bids(self.job, self.roots, label, self.allows_absent)
            else:
                candidates = candidates_in_images(self.job, self.listings, label)
        except Unfetched as error:
            return self._without_folder(label, error)
        return [self._check(candidate) for candidate in candidates]

    def _without_folder(self, label: str, error: Unfetched) -> list[_Checked]:
        """Account for a subject of which a whole folder isn't fetched, so that only the results know its series."""
        dropped = []
        if self.finished:
            dropped = self.finished.series_of(label)
        if not dropped:
            return [_Checked(Name(label), error)]
        return [_Checked(name, error, is_dropped=True) for name in dropped if self._asks_for(name)]

    def _check(self, candidate: Candidate) -> _Checked:
        name = candidate.name
        if not self._asks_for(name):
            return _Checked(name, None)
        if candidate.read is None:
            return _Checked(name, None, is_absent=True)
        try:
            checker = SubjectChecker(self.job, name, candidate.read(), self.listings, self.common)
            return _Checked(name, checker.subject())
        except Unfetched as error:
            return _Checked(name, error, is_dropped=name in (self.finished or ()))
        except InputError as error:
            return _Checked(name, error)

    def _asks_for(self, name: Name) -> bool:
        return not self.sessions or session_in(name.prefix) in self.sessions


class _SharedEstimators:
    """Gives subjects with one protocol one estimator again, where several processes have each made their own."""

    def __init__(self) -> None:
        self._by_protocol: dict[tuple[str, bool], Estimator] = {}
        self._protocols = weakref.WeakKeyDictionary[Estimator, tuple[str, bool]]()

    def applied_to(self, subject: Subject) -> Subject:
        estimator = subject.estimator
        if estimator not in self._protocols:
            self._protocols[estimator] = subject.recipe.cache_scope, estimator.gives_uncertainty
        shared = self._by_protocol.setdefault(self._protocols[estimator], estimator)
        if shared is estimator:
            return subject
        return replace(subject, estimator=shared)


Mapper = Callable[[_LabelChecker, list[str]], Iterable[list[_Checked]]]


def _asked_for(labels: list[str], wanted: Sequence[str]) -> list[str]:
    present = set(labels)
    for label in wanted:
        if label not in present and label.removeprefix("sub-") not in present:
            raise InputError(f"there is no subject '{label}' among {listed(labels)}")
    if not wanted:
        return list(labels)
    named = set(wanted)
    return [label for label in labels if label in named or f"sub-{label}" in named]


def find_subjects(
    job: Job,
    wanted: Sequence[str] = (),
    mapper: Mapper = map,
    finished: Finished | None = None,
    sessions: Sequence[str] = (),
    allows_absent: bool = False,
) -> Cohort:
    """Find and check a job's subjects, or the `wanted` labels, in all sessions or in these.

    `mapper` is `map`, or does its work in parallel. A series with a file that isn't fetched is refused, unless it is
    `finished`. With `allows_absent`, a BIDS session may lack the scans, and the cohort may have none to map.
    """
    source = job.tables.input
    with naming_source(job.name):
        check_job(job)
        is_one_subject = not source.bids and not has_field(job, SUBJECT)
        if is_one_subject:
            labels = [source.subject.removeprefix("sub-")]
        else:
            labels = _labels(job)
    asked_for = _asked_for(labels, wanted)
    cohort = Cohort(
        subjects=[],
        refused={},
        single=is_one_subject and not has_field(job, SESSION),
        everyone=[subject_name(label) for label in labels],
        by_name=is_one_subject or bool(wanted),
        sessions=frozenset(map(session_named, sessions)),
    )
    roots = _roots(job, finished)
    common = _common_spaces(job, roots, [*labels[:SAMPLED_SUBJECTS], *asked_for[:SAMPLED_SUBJECTS]])
    checker = _LabelChecker(job, roots, finished, cohort.sessions, allows_absent, common)
    present_sessions = _fill(cohort, itertools.chain.from_iterable(mapper(checker, asked_for)))
    if not allows_absent:
        refuse_if_all_are(cohort)
    _require_sessions(cohort.sessions, present_sessions)
    return cohort


def _fill(cohort: Cohort, all_checked: Iterable[_Checked]) -> set[str]:
    """Put each series among the cohort's subjects, or its refused, dropped or absent ones. Return their sessions."""
    estimators = _SharedEstimators()
    prefixes = set()
    sessions = set()
    for name, result, is_dropped, is_absent in all_checked:
        session = session_in(name.prefix)
        if session:
            sessions.add(session)
        if is_absent:
            cohort.absent.append(name)
        if result is None:
            continue
        if name.prefix in prefixes:
            distinct_name = replace(name, label=f"{name.label} {digest(name.label)[:6]}")
            cohort.refused[distinct_name] = (
                f"'{name.label}' and another subject or session would both be named {name.prefix};"
                " labels must differ in letters or digits"
            )
        elif isinstance(result, Subject):
            cohort.subjects.append(estimators.applied_to(result))
        elif is_dropped:
            cohort.dropped[name] = str(result)
        elif cohort.single:
            raise result
        else:
            cohort.refused[name] = str(result)
        prefixes.add(name.prefix)
    return sessions


def refuse_if_all_are(cohort: Cohort) -> None:
    """Raise with the commonest causes, if every series of a cohort is refused."""
    if cohort.refused and not cohort.subjects and not cohort.dropped:
        causes = by_cause({name.prefix: cause for name, cause in cohort.refused.items()})
        raise InputError(f"none of the {len(cohort.refused)} subjects can be mapped. " + "\n".join(causes[:_CAUSES]))


def _require_sessions(wanted: frozenset[str], present: set[str]) -> None:
    absent = sorted(wanted - present)
    if not absent:
        return
    if not present:
        raise InputError(f"there is no session '{absent[0]}', as these scans have none. Leave out --session-label")
    raise InputError(f"there is no session '{absent[0]}' among {listed(sorted(present, key=by_number))}")


def _labels(job: Job) -> list[str]:
    """Return the labels of all the job's subjects, as they stand in the paths."""
    source = job.tables.input
    if source.bids:
        labels = set(bids.subject_labels(job.path(source.bids)))
        if not labels:
            raise InputError(
                f"no subject was found in {job.path(source.bids)}. Check the path: it is that of the folder that holds"
                " the sub-* folders"
            )
    else:
        labels = subjects_of(job)
        if not labels:
            raise InputError(f"no subject was found in {job.path(source.images[0])}. Check the path")
    return sorted(labels, key=by_number)


def _roots(job: Job, finished: Finished | None) -> Roots | None:
    """Return the datasets to search, if the job is for a BIDS dataset."""
    source = job.tables.input
    if not source.bids:
        return None
    derivatives = [job.path(folder) for folder in source.derivatives]
    for folder in derivatives:
        if not folder.is_dir():
            require_here(folder)
            raise InputError(f"{job.name}: the folder {folder} in input.derivatives does not exist. Check the path")
    earlier_atlases = {}
    if finished:
        earlier_atlases = finished.atlas_sources()
    return Roots.of(job.path(source.bids), derivatives, earlier_atlases)


def _common_spaces(job: Job, roots: Roots | None, sampled_labels: Sequence[str]) -> CommonSpaces | None:
    if not asks_for_spaces(job):
        return None
    folders = []
    for label in dict.fromkeys(sampled_labels):
        folders += _anatomy_folders(job, roots, label)
    return common_spaces(job, folders)


def _anatomy_folders(job: Job, roots: Roots | None, label: str) -> list[Path]:
    """Return the folders in which sMRIPrep may have left a subject's images."""
    folders = []
    pattern = job.tables.anatomy.image
    if pattern:
        with contextlib.suppress(InputError):  # the subject's own check will say what is wrong
            images = expand_pattern(job, Listings(), pattern.replace(SESSION, "*"), label)
            folders += [image.parent for image in images]
    if roots:
        for root in roots.datasets:
            with contextlib.suppress(InputError):
                folders += bids.datatype_folders(root, label, "anat")
    return folders
