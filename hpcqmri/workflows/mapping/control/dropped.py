"""Finished series whose inputs are no longer here, as after `datalad drop`. They stay done."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import as_method
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.derivatives.state import Listed, SubjectState
from hpcqmri.discovery.cohort import Mapper, find_subjects, refuse_if_all_are
from hpcqmri.discovery.subjects import Cohort, Name, Subject, role_of_atlas
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.presence import Unfetched, annexed_size, require_here
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.physics.custom import VolumeSettings
from hpcqmri.physics.problem import Problem
from hpcqmri.spec.function_settings import by_volume
from hpcqmri.spec.job import Job

_SAMPLED_SERIES = 32


def _has_changed(file: InputFile) -> bool:
    """Return whether what is left of an input shows that it is another file now."""
    if not file.path:
        return False
    path = Path(file.path)
    try:
        require_here(path)
    except Unfetched:
        return annexed_size(path) not in (None, file.size)
    return path.exists() and file.found_at(path) is None


@dataclass(frozen=True)
class _FinishedSeries:
    """The series that an output folder has finished, for discovery to ask about those whose inputs are gone."""

    dataset: Dataset
    job: Job

    def __contains__(self, name: Name) -> bool:
        """Return whether a series has all that the job asks for, as far as can be told without its inputs."""
        state = SubjectState.read(self.dataset, Listed(name.prefix, name.label))
        if state.record is None or state.results is None:
            return False
        asked = self.job.tables
        mapped_by = state.results.provenance["hpcqmri"]["job"]
        inputs = state.record.inputs
        roles = set(map(role_of_atlas, asked.input.labels))
        if asked.input.mask:
            roles.add("mask")
        has_maps = set(asked.output.maps) == set(mapped_by.get("output", {}).get("maps", ()))
        has_tissues = asked.anatomy.tissues == mapped_by.get("anatomy", {}).get("tissues", False)
        return has_maps and has_tissues and roles <= inputs.keys() and not any(map(_has_changed, inputs.values()))

    def atlas_sources(self) -> dict[str, str]:
        """Return the name of the dataset that each atlas came from. A sample of the series tells, as all agree."""
        run = self.dataset.run()
        series = list(run.subjects.items()) if run else []
        sources: dict[str, str] = {}
        for prefix, label in series[:: 1 + len(series) // _SAMPLED_SERIES]:
            state = SubjectState.read(self.dataset, Listed(prefix, label))
            if state.record is None or state.results is None:
                continue
            for atlas in state.results.region_names:
                file = state.record.inputs.get(role_of_atlas(atlas))
                if file is None:
                    continue
                in_dataset = re.search(r"([^/]+)/sub-[^/]+/(ses-[^/]+/)?anat/[^/]+$", file.path)
                if in_dataset:
                    sources[atlas] = in_dataset[1]
        return sources

    def series_of(self, label: str) -> list[Name]:
        """Return a subject's series, if all are finished. Each has one map of status, in the subject's own folder."""
        ending = f"_{STATUS.label}.nii.gz"
        names = []
        for path in sorted((self.dataset.root / Name(label).prefix).rglob(f"*{ending}")):
            entities = re.findall(r"_([^_-]+)-([^_]+)", path.name.removesuffix(ending))
            names.append(Name(label, tuple(entities)))
        return names if all(name in self for name in names) else []


class Unmappable(InputError):
    """No subject of the dataset has scans that one of several methods can map."""


def find_cohort(
    dataset: Dataset,
    job: Job,
    wanted: Sequence[str],
    mapper: Mapper,
    sessions: Sequence[str] = (),
    among_methods: bool = False,
) -> Cohort:
    """Find and check the subjects of a run in this folder. If all are finished and dropped, there is none to map.

    For one of several methods, sessions may lack its scans: even all that are asked for, but not all of the dataset.
    """
    allows_absent = bool(job.tables.input.bids) and (among_methods or as_method(dataset) is not None)
    cohort = find_subjects(job, wanted, mapper, _FinishedSeries(dataset, job), sessions, allows_absent)
    if cohort.shows_problem or not allows_absent:
        return cohort
    if wanted or sessions:
        if dataset.run_path.exists():
            return cohort
        example, refused = _first_mappable(job, cohort.everyone, mapper)
        if example:
            return replace(cohort, example=example)
        cohort = replace(cohort, refused=cohort.refused or refused)
    try:
        refuse_if_all_are(cohort)
    except InputError as error:
        raise Unmappable(str(error)) from None
    source = job.tables.input
    suffix = source.suffix or ""
    if suffix.upper() in SUFFIXES:
        suffix = suffix.upper()
    raise Unmappable(
        f"no subject in {job.path(source.bids or '')} has *_{suffix}.nii or .nii.gz in anat/. Leave this method out, or"
        " let --preset auto choose"
    )


def _first_mappable(job: Job, everyone: list[Name], mapper: Mapper) -> tuple[Subject | None, dict[Name, str]]:
    """Check ever more subjects until one can be mapped. Return it, and those that were refused on the way."""
    labels = [name.label for name in everyone]
    refused: dict[Name, str] = {}
    start = 0
    while start < len(labels):
        end = 4 * start + 1
        cohort = find_subjects(job, labels[start:end], mapper, allows_absent=True)
        if cohort.subjects:
            return cohort.subjects[0], refused
        refused |= cohort.refused
        start = end
    return None, refused


def require_inputs(cohort: Cohort) -> None:
    """Refuse to plan for a cohort of which nothing can be read."""
    if cohort.subjects:
        return
    refuse_if_all_are(cohort)
    if cohort.dropped:
        raise InputError(f"there is nothing to map. {dropped_note(cohort)}")
    raise InputError(f"there is nothing to map, as {listed([name.prefix for name in cohort.absent])} lack the scans")


def dropped_note(cohort: Cohort) -> str:
    """Return what a user is told of the dropped series."""
    prefixes = listed([name.prefix for name in cohort.dropped])
    cause = next(iter(cohort.dropped.values()))
    return f"The results of {prefixes} are done and kept, though their inputs are no longer all here: {cause}"


def first_problem(dataset: Dataset, job: Job, cohort: Cohort) -> Problem:
    """Return the job's problem for the first series. A dropped one's scans are known from its results."""
    if cohort.subjects:
        return cohort.subjects[0].estimator.problem
    if cohort.example:
        return cohort.example.estimator.problem
    prefix = next(iter(cohort.dropped)).prefix
    mapped_by = dataset.require_results(prefix).provenance["hpcqmri"]["job"]
    stated = {*job.tables.input.known, *job.tables.model.priors}
    discovered = mapped_by["input"].get("known", {}).keys() - stated
    settings = None
    if job.tables.model.sidecar_keys:
        settings = by_volume(
            job.tables.model.settings | _read_from_sidecars(job, mapped_by["model"].get("settings", {}))
        )
    return job.estimator(mapped_by.get("scans"), sorted({*job.known_maps, *discovered}), settings).problem


def _read_from_sidecars(job: Job, settings: VolumeSettings) -> VolumeSettings:
    return {name: values for name, values in settings.items() if name in job.tables.model.sidecar_keys}
