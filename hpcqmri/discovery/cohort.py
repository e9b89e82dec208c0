"""From a job to its subjects, each checked: every header and every sidecar, before any work."""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.remarks import Remarks, by_cause, listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.anatomy import require_extra
from hpcqmri.discovery.bids_auxiliary import AuxiliaryFile, AuxiliarySearch, Roots
from hpcqmri.discovery.bids_labels import freesurfer_maps, lesion_mask
from hpcqmri.discovery.bids_series import BidsSeries, find_series
from hpcqmri.discovery.checking import SeriesFiles, SubjectChecker, expand_pattern
from hpcqmri.discovery.custom_series import custom_series
from hpcqmri.discovery.patterns import SESSION, SUBJECT, has_field, sessions_of, subjects_of
from hpcqmri.discovery.readings import reading_of
from hpcqmri.discovery.selection import used_scans
from hpcqmri.discovery.subjects import Cohort, Name, Subject, session_in, session_named
from hpcqmri.discovery.templates import SAMPLED_SUBJECTS, CommonSpaces, asks_for_spaces, common_spaces
from hpcqmri.estimators import estimator_class
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.bids_suffixes import STAND_INS, SUFFIXES
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import Listings, by_number
from hpcqmri.io.presence import Unfetched, require_here
from hpcqmri.physics.model import Model
from hpcqmri.spec.function_settings import listed_volumes
from hpcqmri.spec.job import LABELS, LESIONS, Job
from hpcqmri.spec.model import parse_priors, tissue_named
from hpcqmri.spec.scans import needs_sidecars, scan_keys
from hpcqmri.spec.validation import naming_source

_CAUSES = 3  # that the refusal of a whole cohort gives
Candidates = Iterator[tuple[Name, Callable[[], SeriesFiles] | None]]  # None for a session without the scans


class Finished(Protocol):
    """The series that an output folder holds in full."""

    def __contains__(self, name: Name) -> bool: ...

    def series_of(self, label: str) -> list[Name]:
        """Return a subject's series, if all are finished."""

    def atlas_sources(self) -> dict[str, str]:
        """Return the name of the dataset that each of its atlases came from."""


class _Checked(NamedTuple):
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
                candidates = list(_in_bids(self.job, self.roots, label, self.allows_absent))
            else:
                candidates = list(_in_patterns(self.job, self.listings, label))
        except Unfetched as error:  # a whole folder, so only the results know its series
            dropped = self.finished.series_of(label) if self.finished else []
            if not dropped:
                return [_Checked(Name(label), error)]
            return [_Checked(name, error, is_dropped=True) for name in dropped if self._asks_for(name)]
        checked = []
        for name, find in candidates:
            if not self._asks_for(name):
                checked.append(_Checked(name, None))
                continue
            if find is None:
                checked.append(_Checked(name, None, is_absent=True))
                continue
            try:
                checker = SubjectChecker(self.job, name, find(), self.listings, self.common)
                checked.append(_Checked(name, checker.subject()))
            except Unfetched as error:
                checked.append(_Checked(name, error, name in (self.finished or ())))
            except InputError as error:
                checked.append(_Checked(name, error))
        return checked

    def _asks_for(self, name: Name) -> bool:
        return not self.sessions or session_in(name.prefix) in self.sessions


class _SharedEstimators:
    """Gives subjects with one protocol one estimator again, where several processes have each made their own."""

    def __init__(self) -> None:
        self._by_protocol: dict[tuple[str, bool], Estimator] = {}
        self._shared = weakref.WeakKeyDictionary[Estimator, tuple[str, bool]]()

    def applied_to(self, subject: Subject) -> Subject:
        own = subject.estimator
        if own not in self._shared:
            self._shared[own] = subject.recipe.cache_scope, own.gives_uncertainty
        shared = self._by_protocol.setdefault(self._shared[own], own)
        return subject if shared is own else replace(subject, estimator=shared)


Mapper = Callable[[_LabelChecker, list[str]], Iterable[list[_Checked]]]


def _asked_for(labels: list[str], wanted: Sequence[str]) -> list[str]:
    present = set(labels)
    for label in wanted:
        if label not in present and label.removeprefix("sub-") not in present:
            raise InputError(f"there is no subject '{label}' among {listed(labels)}")
    named = set(wanted)
    return [label for label in labels if not named or label in named or f"sub-{label}" in named]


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
        _check_job(job)
        is_one_subject = not source.bids and not has_field(job, SUBJECT)
        labels = [source.subject.removeprefix("sub-")] if is_one_subject else _labels(job)
    single = is_one_subject and not has_field(job, SESSION)
    asked_for = _asked_for(labels, wanted)
    everyone = [_name(label) for label in labels]
    by_name = is_one_subject or bool(wanted)
    cohort = Cohort([], {}, single, everyone, by_name, sessions=frozenset(map(session_named, sessions)))
    roots = _roots(job, finished) if source.bids else None
    common = None
    if asks_for_spaces(job):
        sample = dict.fromkeys([*labels[:SAMPLED_SUBJECTS], *asked_for[:SAMPLED_SUBJECTS]])
        common = common_spaces(job, [folder for label in sample for folder in _anatomy_folders(job, roots, label)])
    checker = _LabelChecker(job, roots, finished, cohort.sessions, allows_absent, common)
    estimators = _SharedEstimators()
    taken = set()
    sessions_found = set()
    for name, result, is_dropped, is_absent in itertools.chain.from_iterable(mapper(checker, asked_for)):
        sessions_found.add(session_in(name.prefix) or "")
        if is_absent:
            cohort.absent.append(name)
        if result is None:
            continue
        if name.prefix in taken:
            clash = f"'{name.label}' and another subject or session would both be named {name.prefix}"
            cause = f"{clash}; labels must differ in letters or digits"
            cohort.refused[replace(name, label=f"{name.label} {digest(name.label)[:6]}")] = cause
        elif isinstance(result, Subject):
            cohort.subjects.append(estimators.applied_to(result))
        elif is_dropped:
            cohort.dropped[name] = str(result)
        elif single:
            raise result
        else:
            cohort.refused[name] = str(result)
        taken.add(name.prefix)
    if not allows_absent:
        refuse_if_all_are(cohort)
    _require_sessions(cohort.sessions, sessions_found - {""})
    return cohort


def refuse_if_all_are(cohort: Cohort) -> None:
    """Raise with the commonest causes, if every series of a cohort is refused."""
    if cohort.refused and not cohort.subjects and not cohort.dropped:
        causes = by_cause({name.prefix: cause for name, cause in cohort.refused.items()})
        raise InputError(f"none of the {len(cohort.refused)} subjects can be mapped. " + "\n".join(causes[:_CAUSES]))


def _require_sessions(wanted: frozenset[str], found: set[str]) -> None:
    if not (absent := sorted(wanted - found)):
        return
    if not found:
        raise InputError(f"there is no session '{absent[0]}', as these scans have none. Leave out --session-label")
    raise InputError(f"there is no session '{absent[0]}' among {listed(sorted(found, key=by_number))}")


def _name(label: str) -> Name:
    return Name(label.removeprefix("sub-") or label)


def _check_job(job: Job) -> None:
    """Check the job itself. What is wrong for every subject is the job's fault, and is said once."""
    source = job.tables.input
    if not source.images and not source.bids:
        raise InputError("input.images is missing; give the images, or `bids` and `suffix` for a cohort")
    require_extra(job.tables.anatomy)
    if source.bids and not source.suffix:
        raise InputError(f"input.suffix is missing; with `bids`, give one of {', '.join(SUFFIXES)}")
    if job.tables.model.is_custom and job.tables.model.sidecar_keys:
        _ = job.options, job.known_maps, job.signal_function, listed_volumes(job.tables.model.settings)
        return
    if not source.bids and not needs_sidecars(job.tables.scans):
        job.estimator(used_scans(job, None)[0], sorted(job.known_maps))
        return
    if source.bids and len(job.tables.scans) > 1:
        raise InputError("with `bids` the scans come from the sidecars; one [[scans]] table may supply what they lack")
    _ = job.options, job.known_maps
    allowed = scan_keys()
    if unknown := [key for table in job.tables.scans for key in table if key not in allowed]:
        raise InputError(f"scans: unknown key '{unknown[0]}'. {suggest(unknown[0], allowed)}")
    parse_priors(widest_model(job), job.tables.model.priors)


def widest_model(job: Job) -> Model:
    """Return a model with every parameter that the job's tissue may have, whatever scans its sidecars give."""
    table = job.tables.model
    if not table.is_custom and tissue_named(table).has_semisolid:  # it takes no inversion
        return job.model([{"sequence": "se", "te": 0.01, "pulse_duration": 0.001}])
    return job.model([{"sequence": "ir", "ti": 1, "tr": 2}])


def _labels(job: Job) -> list[str]:
    source = job.tables.input
    labels = set(bids.subject_labels(job.path(source.bids))) if source.bids else subjects_of(job)
    if not labels:
        hint = ": it is that of the folder that holds the sub-* folders" if source.bids else ""
        raise InputError(f"no subject was found in {job.path(source.bids or source.images[0])}. Check the path{hint}")
    return sorted(labels, key=by_number)


def _in_patterns(job: Job, listings: Listings, label: str) -> Candidates:
    source = job.tables.input

    def read(session: str) -> SeriesFiles:
        remarks = Remarks()
        groups = []
        for pattern in source.images:
            groups.append([Sidecar.beside(path) for path in expand_pattern(job, listings, pattern, label, session)])
        return SeriesFiles(label, reading_of(job).volumes(job, groups, remarks), remarks)

    def find(session: str) -> SeriesFiles:
        if not session:
            raise InputError(f"no session of '{label}' matches input.images. Check the paths with {SESSION} in them")
        return replace(read(session), session=session, several_sessions=len(sessions) > 1)

    if not has_field(job, SESSION):
        yield _name(label), partial(read, "")
        return
    sessions = sessions_of(job, listings, label)
    for session in sessions or [""]:
        entities = (("ses", session.removeprefix("ses-") or session),) if session else ()
        yield replace(_name(label), entities=entities), partial(find, session)


def _roots(job: Job, finished: Finished | None) -> Roots:
    source = job.tables.input
    derivatives = [job.path(folder) for folder in source.derivatives]
    if missing := [folder for folder in derivatives if not folder.is_dir()]:
        require_here(missing[0])
        raise InputError(f"{job.name}: the folder {missing[0]} in input.derivatives does not exist. Check the path")
    return Roots.of(job.path(source.bids or ""), derivatives, finished.atlas_sources() if finished else {})


def _anatomy_folders(job: Job, roots: Roots | None, label: str) -> list[Path]:
    """Return the folders in which sMRIPrep may have left a subject's images."""
    folders = []
    pattern = job.tables.anatomy.image
    with contextlib.suppress(InputError):  # the subject's own check will say what is wrong
        if pattern:
            folders += [path.parent for path in expand_pattern(job, Listings(), pattern.replace(SESSION, "*"), label)]
    for root in (*roots.named, *roots.found) if roots else ():
        with contextlib.suppress(InputError):
            folders += bids.datatype_folders(root, label, "anat")
    return folders


def _in_bids(job: Job, roots: Roots, label: str, allows_absent: bool) -> Candidates:
    source = job.tables.input
    root = job.path(source.bids or "")
    suffix = (source.suffix or "").upper()
    if job.has_custom_series and suffix not in SUFFIXES:
        suffix = source.suffix or ""
    suffixes = (suffix, *STAND_INS.get(suffix, ()))
    top_level = partial(roots.top_level, root)

    def read(series: list[bids.File], found_as: str, remarks: Remarks) -> SeriesFiles:
        if not job.takes_mt and not job.has_custom_series and (pulsed := bids.with_mt_pulse(series[0])):
            remarks.note(f"Left out, as they have an MT pulse: {listed(pulsed, 3)}. Preset mpm takes them.")
        sidecars = bids.series_metadata(root, series, found_as, top_level)
        volumes = reading_of(job).volumes(job, [sidecars], remarks)
        return SeriesFiles(label, replace(volumes, suffix=suffix), remarks)

    def find(entities: bids.Entities, joined: BidsSeries, siblings: list[bids.Entities]) -> SeriesFiles:
        joined.require_one_reading()
        series = joined.files
        if not series:
            others = [other for other in SUFFIXES if bids.images(root, label, "anat", other)]
            hint = f"; it has {', '.join(others)}, for which choose another preset or input.suffix" if others else ""
            raise InputError(f"{root / f'sub-{label}'} has no *_{suffix}.nii or .nii.gz in anat/{hint}")
        remarks = Remarks()
        series = sorted(series, key=lambda file: by_number(file.path.name))
        found = read(series, found_as, remarks)
        search = AuxiliarySearch(roots, label, series, dict(entities), siblings, remarks)
        found.auxiliary = _auxiliary(job, search)
        if not source.labels:
            found.atlases = search.label_maps(LABELS) | freesurfer_maps(search)
            found.probabilities = search.probability_maps()
        if not source.lesions and LESIONS not in source.labels:
            found.lesions = lesion_mask(search)
        found.search = search
        if _lacks_b1(job) and not job.finds_b1 and "b1 map" not in found.auxiliary:
            found.b1_scan = search.b1_scan(found.listed.files[0].image.grid)
        found.several_sessions = len({dict(sibling).get("ses") for sibling in siblings}) > 1
        return found

    for found_as in suffixes:
        if job.has_custom_series:
            groups = {entities: BidsSeries(files) for entities, files in custom_series(job, label, top_level).items()}
            break
        groups = find_series(root, label, found_as, reading_of(job), job.takes_mt, top_level)
        if groups:
            break
    if allows_absent:
        for name in _sessions_without(root, label, groups):
            yield name, None
    elif not groups:
        groups = {(): BidsSeries([])}
    for entities, series in groups.items():
        yield Name(label, entities), partial(find, entities, series, list(groups))


def _sessions_without(root: Path, label: str, found: dict[bids.Entities, BidsSeries]) -> list[Name]:
    """Return a subject's sessions that have none of these series. One without sessions counts as a session."""
    sessions = bids.session_labels(root, label)
    if not sessions and not found:
        return [Name(label)]
    with_scans = {dict(entities).get("ses") for entities in found}
    for series in found.values():  # a file's name may lack its session, or spell it otherwise
        with_scans.update(file.path.parent.parent.name.removeprefix("ses-") for file in series.files[:1])
    return [Name(label, (("ses", session),)) for session in sessions if session not in with_scans]


def _lacks_b1(job: Job) -> bool:
    if job.tables.model.is_custom and not job.signal_function.takes("b1"):
        return False
    stated = (*job.tables.input.known, *job.tables.model.priors)
    return "b1" not in stated and estimator_class(job.method).traits.depends_on_b1


def _auxiliary(job: Job, search: AuxiliarySearch) -> dict[str, AuxiliaryFile]:
    found = {"mask": None if job.tables.input.mask else search.mask()}
    if _lacks_b1(job):
        # A spectrum's own search finds the angle that the train really had, which a map for other scans may not give.
        found["b1 map"] = search.b1(only_if_intended=job.finds_b1)
    return {role: candidate for role, candidate in found.items() if candidate}
