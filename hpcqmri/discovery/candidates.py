"""One subject's series, from the paths in `images` or from a BIDS dataset. Each is named first, and read later."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids_auxiliary import AuxiliarySearch
from hpcqmri.discovery.bids_b1 import b1_map, raw_b1_scan
from hpcqmri.discovery.bids_labels import brain_mask, freesurfer_maps, label_maps, lesion_mask, probability_maps
from hpcqmri.discovery.bids_roots import Roots
from hpcqmri.discovery.bids_series import BidsSeries, find_series
from hpcqmri.discovery.checking import SeriesFiles
from hpcqmri.discovery.custom_series import custom_series
from hpcqmri.discovery.patterns import SESSION, expand_pattern, has_field, sessions_of
from hpcqmri.discovery.readings import reading_of
from hpcqmri.discovery.subjects import Name
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.estimators import estimator_class
from hpcqmri.io.bids_suffixes import STAND_INS, SUFFIXES
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import Listings, by_number
from hpcqmri.spec.job import Job
from hpcqmri.spec.job_file import LABELS, LESIONS

_SeriesByEntities = dict[bids.Entities, BidsSeries]


class Candidate(NamedTuple):
    """A series that isn't read yet, so that a fault in it refuses no other."""

    name: Name
    read: Callable[[], SeriesFiles] | None  # None for a session without the scans


def subject_name(label: str) -> Name:
    """Return the name for a label as it stands in paths, where it may start with "sub-"."""
    return Name(label.removeprefix("sub-") or label)


def candidates_in_images(job: Job, listings: Listings, label: str) -> list[Candidate]:
    """Return a subject's series by the job's `images`: one for each session, or just one."""
    subject = subject_name(label)

    def read(session: str) -> SeriesFiles:
        remarks = Remarks()
        groups = []
        for pattern in job.tables.input.images:
            groups.append([Sidecar.beside(path) for path in expand_pattern(job, listings, pattern, label, session)])
        return SeriesFiles(label, reading_of(job).volumes(job, groups, remarks), remarks)

    if not has_field(job, SESSION):
        return [Candidate(subject, partial(read, ""))]
    sessions = sessions_of(job, listings, label)

    def read_session(session: str) -> SeriesFiles:
        return replace(read(session), session=session, several_sessions=len(sessions) > 1)

    def refuse() -> SeriesFiles:
        raise InputError(f"no session of '{label}' matches input.images. Check the paths with {SESSION} in them")

    if not sessions:
        return [Candidate(subject, refuse)]
    candidates = []
    for session in sessions:
        name = Name(subject.label, (("ses", session.removeprefix("ses-") or session),))
        candidates.append(Candidate(name, partial(read_session, session)))
    return candidates


def candidates_in_bids(job: Job, roots: Roots, label: str, allows_absent: bool) -> list[Candidate]:
    """Return a subject's series in a BIDS dataset. With `allows_absent`, a session without any is no fault."""
    subject = _BidsSubject(job, roots, label)
    file_suffix, all_series = subject.series()
    candidates = []
    if allows_absent:
        candidates += [Candidate(name, None) for name in subject.sessions_without(all_series)]
    elif not all_series:
        return [Candidate(Name(label), subject.refuse)]
    for entities in all_series:
        candidates.append(Candidate(Name(label, entities), partial(subject.read, entities, all_series, file_suffix)))
    return candidates


@dataclass(frozen=True)
class _BidsSubject:
    """Finds and reads the series that a job maps in one subject's folders."""

    job: Job
    roots: Roots
    label: str

    @property
    def _root(self) -> Path:
        return self.roots.raw

    @property
    def _suffix(self) -> str:
        """The job's suffix as BIDS spells it, or a custom one as it was typed."""
        stated = self.job.tables.input.suffix or ""
        if self.job.has_custom_series and stated.upper() not in SUFFIXES:
            return stated
        return stated.upper()

    def _top_level(self, suffix: str) -> list[bids.File]:
        return self.roots.top_level(self._root, suffix)

    def series(self) -> tuple[str, _SeriesByEntities]:
        """Return the suffix of its files, which may be one that stands in for the job's, and their series."""
        job = self.job
        if job.has_custom_series:
            by_entities = custom_series(job, self.label, self._top_level)
            return self._suffix, {entities: BidsSeries(files) for entities, files in by_entities.items()}
        for suffix in (self._suffix, *STAND_INS.get(self._suffix, ())):
            all_series = find_series(self._root, self.label, suffix, reading_of(job), job.takes_mt, self._top_level)
            if all_series:
                return suffix, all_series
        return self._suffix, {}

    def sessions_without(self, all_series: _SeriesByEntities) -> list[Name]:
        """Return its sessions that have none of these series. A subject without sessions counts as a session."""
        sessions = bids.session_labels(self._root, self.label)
        if not sessions and not all_series:
            return [Name(self.label)]
        with_scans = set()
        for entities, series in all_series.items():
            with_scans.add(dict(entities).get("ses"))
            folder = series.files[0].path.parent.parent  # a file's name may lack its session, or spell it otherwise
            with_scans.add(folder.name.removeprefix("ses-"))
        return [Name(self.label, (("ses", session),)) for session in sessions if session not in with_scans]

    def refuse(self) -> SeriesFiles:
        """Say that it lacks the job's scans, and which it has."""
        message = f"{self._root / f'sub-{self.label}'} has no *_{self._suffix}.nii or .nii.gz in anat/"
        present = [suffix for suffix in SUFFIXES if bids.images(self._root, self.label, "anat", suffix)]
        if present:
            message += f"; it has {', '.join(present)}, for which choose another preset or input.suffix"
        raise InputError(message)

    def read(self, entities: bids.Entities, all_series: _SeriesByEntities, file_suffix: str) -> SeriesFiles:
        """Open the series with these entities, and find the files that go with it."""
        series = all_series[entities]
        series.require_one_reading()
        files = sorted(series.files, key=lambda file: by_number(file.path.name))
        remarks = Remarks()
        volumes = self._volumes(files, file_suffix, remarks)
        search = AuxiliarySearch(self.roots, self.label, files, dict(entities), list(all_series), remarks)
        sessions = {dict(sibling).get("ses") for sibling in all_series}
        series_files = SeriesFiles(self.label, volumes, remarks, search=search, several_sessions=len(sessions) > 1)
        _add_what_the_job_lacks(self.job, search, series_files)
        return series_files

    def _volumes(self, files: list[bids.File], file_suffix: str, remarks: Remarks) -> VolumeList:
        job = self.job
        if not job.takes_mt and not job.has_custom_series:
            pulsed = bids.with_mt_pulse(files[0])
            if pulsed:
                remarks.note(f"Left out, as they have an MT pulse: {listed(pulsed, 3)}. Preset mpm takes them.")
        sidecars = bids.series_metadata(self._root, files, file_suffix, self._top_level)
        volumes = reading_of(job).volumes(job, [sidecars], remarks)
        return replace(volumes, suffix=self._suffix)


def _lacks_b1(job: Job) -> bool:
    if job.tables.model.is_custom and not job.signal_function.takes("b1"):
        return False
    stated = (*job.tables.input.known, *job.tables.model.priors)
    return "b1" not in stated and estimator_class(job.method).traits.depends_on_b1


def _add_what_the_job_lacks(job: Job, search: AuxiliarySearch, files: SeriesFiles) -> None:
    """Search the datasets for the mask, B1, labels and lesions, unless the job names them."""
    source = job.tables.input
    if not source.mask:
        files.mask = brain_mask(search)
    lacks_b1 = _lacks_b1(job)
    if lacks_b1:
        # A spectrum's own search finds the angle that the train really had, which a map for other scans may not give.
        files.b1_map = b1_map(search, only_if_intended=job.finds_b1)
    if not source.labels:
        files.atlases = label_maps(search, LABELS) | freesurfer_maps(search)
        files.probabilities = probability_maps(search)
    if not source.lesions and LESIONS not in source.labels:
        files.lesions = lesion_mask(search)
    if lacks_b1 and not job.finds_b1 and not files.b1_map:
        files.b1_scan = raw_b1_scan(search, files.listed.files[0].image.grid)
