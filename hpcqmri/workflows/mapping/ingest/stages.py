"""What is done for a subject before its fit: one list, which `map`, `--dry-run`, `train` and `fit` all walk."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import grouping
from hpcqmri.estimators.polarity import is_signed
from hpcqmri.estimators.screening import SignalConditions, is_usable, screen, usable_values
from hpcqmri.preprocessing.steps import Pipeline
from hpcqmri.workflows.mapping.ingest.checks import check_b1_map, check_backgrounds, check_polarity
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.ingest.misfit import check_determinacy, measure_noise
from hpcqmri.workflows.mapping.ingest.sources import Source
from hpcqmri.workflows.mapping.ingest.survey import Survey
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy
from hpcqmri.workflows.mapping.preprocess.scans import preprocessed_here

SAMPLE = 4096


def read_known_maps(survey: Survey) -> None:
    """Read the maps that the job gives, such as B1, at every masked voxel."""
    survey.known = survey.source.read_known(survey.voxels, survey.remarks)


def sample_places(count: int) -> Array:
    """Return (n, 3): evenly spread places among the masked voxels, each between its two neighbours."""
    centres = np.linspace(0, count - 1, min(count, SAMPLE)).round().astype(np.int64)
    return (centres[:, None] + [-1, 0, 1]).clip(0, count - 1)


def read_signals(survey: Survey) -> None:
    """Read the images, and keep a sample of their masked voxels."""
    model = survey.estimator.problem.model
    count = len(survey.voxels)
    places = sample_places(count)
    centres = places[:, 1]
    runs, survey.background, limits = survey.source.probe(survey.voxels, places, survey.remarks)
    known = {name: values[centres].astype(float) for name, values in survey.known.items()}
    sample = Batch(np.ascontiguousarray(runs[:, 1], float), known, np.ones(model.volumes), centres)
    signed = is_signed(survey.estimator.problem, sample)
    if signed and not model.signed:
        survey.remarks.note("The images have negative values, so they are taken as a signed inversion recovery.")
    survey.conditions = SignalConditions(ceilings=limits.ceilings, floors=limits.floors, signed=signed)
    usable = is_usable(screen(model, sample, signed))
    if not usable.any():
        raise InputError(
            "no voxel can be fitted: the signals are zero, negative or NaN, or a known map is missing or in another "
            "unit. Check the mask, the images and the known maps"
        )
    survey.sample = replace(sample, population=round(count * usable.mean()))[usable]
    survey.runs = runs if usable.all() else runs[usable]


def as_preprocessed(sample: Batch, pipeline: Pipeline) -> Batch:
    """Return the sample with the noise that the steps usually leave, to plan for it."""
    left = pipeline.usual_noise_left
    if not left:
        return sample
    return replace(sample, noise_left=np.full(len(sample), left))


def make_plan(survey: Survey) -> None:
    """Have the estimator plan for this subject, from the sample as its fit will see it."""
    estimator = survey.estimator
    model = estimator.problem.model
    sample = as_preprocessed(survey.sample, survey.source.pipeline)
    if survey.conditions.signed:
        sample = replace(sample, signals=np.abs(sample.signals))
    known = survey.known
    if grouping(estimator):
        covered = np.all([usable_values(model, name, values) for name, values in known.items()], axis=0)
        known = {name: values[covered] for name, values in known.items()}
    survey.plan = estimator.plan(sample, known)
    survey.remarks.warnings += estimator.warnings(sample, survey.plan)


STAGES: list[Callable[[Survey], None]] = [
    read_known_maps,
    check_b1_map,
    read_signals,
    check_polarity,
    check_backgrounds,
    measure_noise,
    check_determinacy,
    make_plan,
]


def walk_stages(
    estimator: Estimator, source: Source, voxels: Array, noise: Sequence[float] | None, remarks: Remarks
) -> Survey:
    """Survey the sorted `voxels` of a source. `noise` is each volume's, if the job states it."""
    survey = Survey(estimator, source, voxels, noise, remarks)
    for stage in STAGES:
        stage(survey)
    return survey


def first_remarks(subject: Subject) -> Remarks:
    """Return what the check of a subject had to say, for the survey to add to."""
    return Remarks(list(subject.notes), list(subject.warnings))


def survey_alone(subject: Subject) -> Survey:
    """Survey a subject outside a run, so nothing is kept."""
    with preprocessed_here(subject) as preprocessed:
        source = FileSource(SubjectAnatomy(subject, None, preprocessed))
        remarks = first_remarks(subject)
        voxels = source.find_voxels(remarks)
        return walk_stages(subject.estimator, source, voxels, subject.noise, remarks)
