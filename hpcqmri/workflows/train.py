"""Training a PERK model to keep."""

import logging
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Prepared
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.estimator import Perk, PerkPlan
from hpcqmri.estimators.perk.holdout import Tried, tried_settings
from hpcqmri.io.storage.files import Damaged, read_arrays, tsv_line, write_arrays, write_tsv
from hpcqmri.runtime.session import session_for_file
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.function_settings import by_volume
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source
from hpcqmri.workflows.limits import require_room, sized_to_train
from hpcqmri.workflows.mapping.ingest.stages import as_preprocessed, survey_alone

log = logging.getLogger("hpcqmri")
_COLUMNS = ["voxels", *Tried._fields]


def _plan_without_images(job: Job) -> tuple[Estimator, Plan]:
    """Plan for signals at m0 = 1, or in the range that the job gives m0, with the job's noise."""
    estimator = job.estimator()
    problem = estimator.problem
    if not job.tables.input.noise:
        raise InputError("without images to measure it in, training needs input.noise, for an m0 of 1")
    known = {name: np.array([problem.model.parameters[name].span.centre]) for name in problem.known}
    signal = problem.signal({name: prior.centre for name, prior in problem.free.items()} | known)
    sample = Batch(signal.T, known, noise_by_volume(job.tables.input.noise, problem.model), np.zeros(1))
    return estimator, estimator.plan(as_preprocessed(sample, job.pipeline), known)


def _is_own_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(1000).rstrip() == tsv_line(_COLUMNS).encode()


def _write_holdout_table(path: Path, estimator: Perk, plan: PerkPlan, prepared: Prepared) -> None:
    """Write the holdout error of each bandwidth and ridge that was tried, unless the user has a file of that name."""
    if path.exists() and not _is_own_table(path):
        log.warning("Warning: %s is not hpcqmri's table, so it stays, and the holdout errors aren't written.", path)
        return
    names = estimator.regression(plan).names
    rows = []
    for tier in plan.tiers:
        voxels = "denoised" if tier else "plain"
        for tried in tried_settings(estimator.trained(plan, prepared, tier), names):
            rows.append({"voxels": voxels} | tried._asdict())
    write_tsv(path, rows, _COLUMNS)


def train(job: Job, path: Path, cluster: Cluster) -> tuple[Perk, Arrays]:
    """Train a model, and save it with the table of its holdout errors.

    The first subject sets the range of signal-to-noise ratios and of the known maps.
    """
    with naming_source(job.name):
        if job.method != "perk" or job.options.model:
            raise InputError("training needs estimator.method = 'perk', and no estimator.model")
        by_volume(job.tables.model.settings)  # a model serves one protocol, so the job must state it
    if path.exists():
        try:
            read_arrays(path)["header"]
        except (Damaged, OSError, KeyError):
            raise InputError(f"{path} exists and is no trained model. Choose another name") from None
    if job.tables.input.images or job.tables.input.bids:
        subject = find_subjects(job).subjects[0]
        estimator = subject.estimator
        plan = survey_alone(subject).plan
    else:
        with naming_source(job.name):
            estimator, plan = _plan_without_images(job)
    assert isinstance(estimator, Perk)
    assert isinstance(plan, PerkPlan)
    estimator = estimator.for_regions()
    require_room(estimator, cluster)
    cluster = sized_to_train(estimator, cluster)
    with session_for_file(path, cluster) as session:
        cache = session.compute(Recipe.of(job, estimator.problem).cache_scope, estimator.steps(plan), "train")
        model = estimator.for_saving(plan, cache)
        write_arrays(path, model)
        _write_holdout_table(path.with_suffix(".tsv"), estimator, plan, cache)
    return estimator, model
