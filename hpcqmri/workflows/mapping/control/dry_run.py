"""What a run would do, predicted from its first subject. Nothing is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import by_cause
from hpcqmri.derivatives import spaces
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import every_output, files_of
from hpcqmri.discovery.bids_methods import Method
from hpcqmri.discovery.subjects import Cohort, Subject
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.io.storage.store import slab_depth
from hpcqmri.runtime.backends import job_script
from hpcqmri.runtime.helpers import Helpers, helpers_for
from hpcqmri.runtime.memory import Footprint, StepMemory, largest_footprint, limits_of, shortfall
from hpcqmri.runtime.placement import Placement, place
from hpcqmri.runtime.running import window
from hpcqmri.runtime.session import cluster_folder
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.workflows.limits import require_room
from hpcqmri.workflows.mapping.control import ledger
from hpcqmri.workflows.mapping.control.advice import Advice, Traffic, advise, advised_cluster, expected_traffic
from hpcqmri.workflows.mapping.control.costs import SubjectSize
from hpcqmri.workflows.mapping.control.dropped import find_cohort, require_inputs
from hpcqmri.workflows.mapping.control.memory import Extent, footprint_of
from hpcqmri.workflows.mapping.control.run import claimed_subjects
from hpcqmri.workflows.mapping.control.several import CheckedMethod, check_methods
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, tiles_for, voxel_seconds
from hpcqmri.workflows.mapping.ingest.stages import survey_alone
from hpcqmri.workflows.mapping.ingest.survey import Survey


@dataclass(frozen=True)
class Forecast:
    """What a run of one job would do and need, as `--dry-run` prints it."""

    subjects: int
    refused: dict[str, str]
    voxels: int  # of each subject
    maps: list[str]
    tasks: dict[str, int]
    core_seconds: float
    preparing_seconds: float
    memory: int  # bytes, for all the processes of one job
    largest_step: StepMemory
    placement: Placement[SubjectSize]
    advice: Advice
    traffic: Traffic
    files: int
    work_files: int
    script: str | None
    remarks: list[str]
    warnings: list[str]
    sizes: list[SubjectSize]  # of those to map
    footprint: Footprint
    seconds: float | None  # of all its work on one core, if that is known


@dataclass(frozen=True)
class MethodsForecast:
    """What one run of several methods would do."""

    methods: dict[str, Forecast | None]  # by folder; None if it has nothing to map
    absent: dict[str, int]  # sessions, likewise
    warnings: list[str]
    placement: Placement[SubjectSize] | None = None
    advice: Advice | None = None
    script: str | None = None


def _first_usable(cohort: Cohort, refused: dict[str, str]) -> tuple[Subject, Survey]:
    """Survey subjects until one passes, and enter the others in `refused`."""
    for subject in cohort.subjects[:-1]:
        try:
            return subject, survey_alone(subject)
        except InputError as error:
            refused[subject.name.prefix] = str(error)
    return cohort.subjects[-1], survey_alone(cohort.subjects[-1])


def _footprint(sizes: Sequence[SubjectSize], first: SubjectSize, survey: Survey, grid: Grid, chunk: int) -> Footprint:
    """Return the memory of the largest subject, if its mask fills as much of its grid as the first's does."""
    area = grid.shape[0] * grid.shape[1]
    fullest = int(np.bincount(survey.voxels // area).max())
    surveyed = Extent.of(first.subject, first.voxels, chunk)._replace(slice_voxels=fullest)
    footprints = [footprint_of(surveyed)]
    guessed = SubjectSize.guessed(first.subject).footprint
    others = {size.cost.footprint: size.subject for size in sizes if size.cost.footprint != guessed}
    for subject in others.values():
        voxels = math.ceil(subject.grid_size * first.voxels / grid.size)
        footprints.append(SubjectSize(subject, voxels).footprint)
    return largest_footprint(footprints)


def _memory(footprint: Footprint, subjects: int, cluster: Cluster) -> int:
    return footprint.of_job(cluster.cores, cluster.processes or 1, subjects)


def _files_of_subject(subject: Subject, grid: Grid) -> int:
    outputs = files_of(subject)
    maps = len(every_output(subject))
    zarr_files = maps * (1 + math.ceil(grid.shape[2] / slab_depth(grid))) + len(spectrum_axis(subject.estimator))
    in_spaces = 2 * maps * sum(space.grid is not None for space in subject.spaces)
    return len(outputs) + zarr_files + in_spaces + 1


class _Split(NamedTuple):
    """How one subject's fit is cut into tasks."""

    chunk: int  # voxels
    chunks: int
    fits: int  # tasks: one for each chunk, or for each block of tiles
    tiles: int


def _split(subject: Subject, survey: Survey, cluster: Cluster, subjects: int) -> _Split:
    voxels = len(survey.voxels)
    cores = max(1, cluster.total_cores // subjects)
    tiled = tiles_for(subject.estimator, survey.plan, voxels, cores, cluster.chunk_voxels)
    if tiled:
        chunks = math.ceil(voxels / tiled.chunk)
        blocks = math.ceil(chunks / tiled.tiling.chunks_per_block)
        return _Split(tiled.chunk, chunks, blocks, blocks * len(tiled.tiling.ranges))
    chunk = min(cluster.chunk_voxels or chunk_size(subject.estimator, voxels, cores, voxel_seconds(subject)), voxels)
    chunks = math.ceil(voxels / chunk)
    return _Split(chunk, chunks, chunks, 0)


def _task_counts(subject: Subject, count: int, split: _Split, preparing_steps: int, pages: int) -> dict[str, int]:
    """Return the tasks of each stage, for `count` subjects like this one."""
    tasks = {step.key: count * len(subject.acquisitions) for step in subject.recipe.pipeline.on_scans}
    tasks |= dict.fromkeys(subject.anatomy.steps, count)
    tasks |= {"ingest": count, "prepare": preparing_steps}
    if split.tiles:
        tasks["search"] = split.tiles * count
    tasks |= {"fit": split.fits * count, "export": count}
    registrations = sum(route.is_registered for route in subject.routes)
    if registrations:
        tasks["normalise"] = registrations * count
    if subject.spaces:
        tasks["spaces"] = count
    tasks["report"] = pages * count
    return tasks


def forecast(
    job: Job,
    out: Path,
    cluster: Cluster,
    participants: Sequence[str] = (),
    overwrite: bool = False,
    work_dir: Path | None = None,
    sessions: Sequence[str] = (),
) -> Forecast:
    """Predict a run of one job. Its subjects are checked, and the first that passes is surveyed."""
    dataset = Dataset(out.absolute())
    with helpers_for(cluster) as helpers:
        cohort = find_cohort(dataset, job, participants, helpers.map, sessions)
        require_inputs(cohort)
        jobs = cluster_folder(dataset.root, claimed_subjects(cohort, participants))
        return _forecast(CheckedMethod(job, dataset, cohort), cluster, jobs, overwrite, work_dir, helpers)


def forecast_methods(
    methods: Sequence[Method],
    out: Path,
    cluster: Cluster,
    participants: Sequence[str] = (),
    overwrite: bool = False,
    work_dir: Path | None = None,
    sessions: Sequence[str] = (),
) -> MethodsForecast:
    """Predict each method, and what they ask of a cluster together."""
    top = out.absolute()
    forecasts: dict[str, Forecast | None] = {}
    absent = {}
    with helpers_for(cluster) as helpers:
        checked = check_methods(methods, top, participants, sessions, overwrite, helpers)
        warnings = [f"{folder} is left out, as {cause}" for folder, cause in checked.left_out.items()]
        jobs = cluster_folder(top, checked.claimed(participants))
        for method in checked.methods:
            folder = method.dataset.root.name
            absent[folder] = len(method.cohort.absent)
            if method.cohort.subjects:
                forecasts[folder] = _forecast(method, cluster, jobs, overwrite, work_dir, helpers)
            else:
                forecasts[folder] = None
                refused = {name.prefix: cause for name, cause in method.cohort.refused.items()}
                warnings += [f"{folder}: {line}" for line in by_cause(refused, " is refused")]
    predicted = list(filter(None, forecasts.values()))
    if not predicted:
        return MethodsForecast(forecasts, absent, warnings)
    sizes = []
    for prediction in predicted:
        sizes += prediction.sizes
    seconds = None
    if all(prediction.seconds is not None for prediction in predicted):
        seconds = sum(prediction.seconds or 0.0 for prediction in predicted)
    footprint = largest_footprint(prediction.footprint for prediction in predicted)
    placement = place(sizes, cluster)
    advised = place(sizes, advised_cluster(cluster, sizes))
    advice = advise(advised, seconds, _memory(footprint, len(sizes), advised.cluster))
    return MethodsForecast(forecasts, absent, warnings, placement, advice, job_script(placement.cluster, jobs))


def _forecast(
    method: CheckedMethod, cluster: Cluster, jobs: Path, overwrite: bool, work_dir: Path | None, helpers: Helpers
) -> Forecast:
    job, dataset, cohort = method
    warned = require_room(cohort.subjects[0].estimator, cluster, cohort.subjects)
    work_plan = ledger.plan(job, cohort, dataset, overwrite, helpers)
    refused = {name.prefix: cause for name, cause in cohort.refused.items()}
    subject, survey = _first_usable(cohort, refused)
    estimator = subject.estimator
    grid = subject.open_stack().grid
    voxels = len(survey.voxels)
    count = len(cohort.subjects)
    first = SubjectSize(subject, voxels)
    sizes = list(map(SubjectSize.guessed, work_plan.fit or cohort.subjects))  # as the run will see them
    placement = place(sizes, cluster)
    advised = place(sizes, advised_cluster(cluster, sizes))
    cluster = placement.cluster
    split = _split(subject, survey, cluster, count)
    steps = len(estimator.steps(survey.plan))
    pages = int(job.tables.output.report)
    footprint = _footprint(sizes, first, survey, grid, split.chunk)
    memory = _memory(footprint, len(sizes), cluster)
    warnings = [*survey.remarks.warnings, *subject.anatomy.warnings]
    too_little = shortfall(memory, limits_of(cluster))  # as the mask may be larger than the run will guess
    if too_little and not warned:
        warnings.append(too_little)
    preparing = estimator.preparing_cost(survey.plan).total
    seconds = None
    if first.cost.is_known:
        seconds = max(len(sizes) * first.seconds, sum(size.seconds for size in sizes)) + preparing
    remarks = [*estimator.problem.notes, *survey.remarks.notes]
    remarks += [f"For {space.space.label}: {spaces.described(space.route)}" for space in subject.spaces]
    if work_plan.remove:
        remarks.append(work_plan.removal)
    return Forecast(
        subjects=count,
        refused=refused,
        voxels=voxels,
        maps=[output.label for output in every_output(subject)],
        tasks=_task_counts(subject, count, split, steps, pages),
        core_seconds=count * first.computing_seconds,
        preparing_seconds=preparing,
        memory=memory,
        largest_step=footprint.largest,
        placement=placement,
        advice=advise(advised, seconds, _memory(footprint, len(sizes), advised.cluster)),
        traffic=expected_traffic(first, len(sizes), placement, work_dir is not None),
        files=count * (_files_of_subject(subject, grid) + pages) + 9 + pages,
        work_files=min(count, window(cluster.total_cores)) * (4 + 3 * split.chunks + split.tiles) + steps,
        script=job_script(cluster, jobs),
        remarks=remarks,
        warnings=warnings,
        sizes=sizes,
        footprint=footprint,
        seconds=seconds,
    )
