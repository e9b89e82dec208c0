"""Training a PERK model to keep."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.estimators.base import Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.io.storage.files import Damaged, read_arrays, write_arrays
from hpcqmri.runtime.session import session_for_file
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source
from hpcqmri.workflows.limits import require_room, sized_to_train
from hpcqmri.workflows.mapping.ingest.stages import as_preprocessed, survey_alone


def _plan_without_images(job: Job) -> tuple[Any, Plan]:
    """Plan for signals at m0 = 1, or in the range that the job gives m0, with the job's noise."""
    estimator = job.estimator()
    problem = estimator.problem
    if not job.tables.input.noise:
        raise InputError("without images to measure it in, training needs input.noise, for an m0 of 1")
    known = {name: np.array([problem.model.parameters[name].span.centre]) for name in problem.known}
    signal = problem.signal({name: prior.centre for name, prior in problem.free.items()} | known)
    sample = Batch(signal.T, known, noise_by_volume(job.tables.input.noise, problem.model), np.zeros(1))
    return estimator, estimator.plan(as_preprocessed(sample, job.pipeline), known)


def train(job: Job, path: Path, cluster: Cluster) -> tuple[Any, Arrays]:
    """Train a model, and save it. The first subject sets the range of signal-to-noise ratios and of the known maps."""
    with naming_source(job.name):
        if job.method != "perk" or job.options.model:
            raise InputError("training needs estimator.method = 'perk', and no estimator.model")
    if path.exists():
        try:
            read_arrays(path)["header"]
        except (Damaged, OSError, KeyError):
            raise InputError(f"{path} exists and is no trained model. Choose another name") from None
    if job.tables.input.images or job.tables.input.bids:
        subject = find_subjects(job).subjects[0]
        estimator: Any = subject.estimator
        plan = survey_alone(subject).plan
    else:
        with naming_source(job.name):
            estimator, plan = _plan_without_images(job)
    require_room(estimator, cluster)
    cluster = sized_to_train(estimator, cluster)
    with session_for_file(path, cluster) as session:
        cache = session.compute(Recipe.of(job, estimator.problem).cache_scope, estimator.steps(plan), "train")
        model = estimator.for_saving(plan, cache)
        write_arrays(path, model)
    return estimator, model
