"""Finished series whose inputs are no longer here, as after `datalad drop`. They stay done."""

import functools
from collections.abc import Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.state import Listed, SubjectState
from hpcqmri.discovery.cohort import Mapper, find_subjects
from hpcqmri.discovery.subjects import Cohort, Name, role_of_atlas
from hpcqmri.io.presence import Unfetched, annexed_size, require_here
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.physics.problem import Problem
from hpcqmri.spec.job import Job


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


def _is_finished(dataset: Dataset, job: Job, name: Name) -> bool:
    """Return whether a series has all that the job asks for, as far as can be told without its inputs."""
    state = SubjectState.read(dataset, Listed(name.prefix, name.label))
    if state.record is None or state.results is None:
        return False
    mapped_by = state.results.provenance["hpcqmri"]["job"]
    inputs = state.record.inputs
    has_maps = set(job.tables.output.maps) == set(mapped_by.get("output", {}).get("maps", ()))
    has_tissues = job.tables.anatomy.tissues == mapped_by.get("anatomy", {}).get("tissues", False)
    has_atlases = all(role_of_atlas(atlas) in inputs for atlas in job.tables.input.labels)
    return has_maps and has_tissues and has_atlases and not any(map(_has_changed, inputs.values()))


def find_cohort(dataset: Dataset, job: Job, wanted: Sequence[str], mapper: Mapper) -> Cohort:
    """Find and check the subjects of a run in this folder. If all are finished and dropped, there is none to map."""
    return find_subjects(job, wanted, mapper, functools.partial(_is_finished, dataset, job))


def require_inputs(cohort: Cohort) -> None:
    """Refuse to plan for a cohort of which nothing can be read."""
    if not cohort.subjects:
        raise InputError(f"there is nothing to map. {dropped_note(cohort)}")


def dropped_note(cohort: Cohort) -> str:
    """Return what a user is told of the dropped series."""
    prefixes = listed([name.prefix for name in cohort.dropped])
    cause = next(iter(cohort.dropped.values()))
    return f"The results of {prefixes} are done and kept, though their inputs are no longer all here: {cause}"


def first_problem(dataset: Dataset, job: Job, cohort: Cohort) -> Problem:
    """Return the job's problem for the first series. A dropped one's scans are known from its results."""
    if cohort.subjects:
        return cohort.subjects[0].estimator.problem
    prefix = next(iter(cohort.dropped)).prefix
    mapped_by = dataset.require_results(prefix).provenance["hpcqmri"]["job"]
    stated = {*job.tables.input.known, *job.tables.model.priors}
    discovered = mapped_by["input"].get("known", {}).keys() - stated
    return job.estimator(mapped_by.get("scans"), sorted({*job.known_maps, *discovered})).problem
