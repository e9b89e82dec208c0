"""What a run would do, predicted from its first subject. Nothing is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import every_output, files_of
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.subjects import Cohort, Subject
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.io.storage.store import slab_depth
from hpcqmri.runtime.backends import job_script
from hpcqmri.runtime.helpers import helpers_for
from hpcqmri.runtime.placement import Placement, job_memory, place
from hpcqmri.runtime.running import window
from hpcqmri.runtime.session import cluster_folder
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.workflows.limits import require_room
from hpcqmri.workflows.mapping.control.advice import Advice, Traffic, advise, advised_cluster, expected_traffic
from hpcqmri.workflows.mapping.control.costs import SubjectSize
from hpcqmri.workflows.mapping.control.resume import check_job, plan_work
from hpcqmri.workflows.mapping.control.run import claimed_subjects
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, tiles_for, voxel_bytes, voxel_seconds
from hpcqmri.workflows.mapping.ingest.stages import survey_alone
from hpcqmri.workflows.mapping.ingest.survey import Survey
from hpcqmri.workflows.mapping.preprocess.anatomy import BRAIN_BYTES
from hpcqmri.workflows.mapping.workspace import LARGE_GRID

_COMPILER_BYTES = 300_000_000  # on a first run, in one process at a time


@dataclass(frozen=True)
class Forecast:
    subjects: int
    refused: dict[str, str]
    voxels: int  # of each subject
    maps: list[str]
    tasks: dict[str, int]
    core_seconds: float
    preparing_seconds: float
    memory: int  # bytes, for all the processes of one job
    placement: Placement[SubjectSize]
    advice: Advice
    traffic: Traffic
    files: int
    work_files: int
    script: str | None
    remarks: list[str]
    warnings: list[str]


def _first_usable(cohort: Cohort, refused: dict[str, str]) -> tuple[Subject, Survey]:
    """Survey subjects until one passes, and enter the others in `refused`."""
    for subject in cohort.subjects[:-1]:
        try:
            return subject, survey_alone(subject)
        except InputError as error:
            refused[subject.name.prefix] = str(error)
    return cohort.subjects[-1], survey_alone(cohort.subjects[-1])


def _fitting_bytes(subject: Subject, voxels: int, chunk: int, slices: int) -> int:
    estimator = subject.estimator
    halo = min(2 * estimator.halo * voxels // slices, voxels - chunk)
    needed = estimator.working_bytes + (chunk + halo) * voxel_bytes(estimator) * (3 if estimator.halo else 1)
    for step in subject.recipe.pipeline.on_chunks:
        context = min(chunk + 6 * (step.halo or 0) * voxels // slices, voxels)
        needed += context * step.bytes_per_value * estimator.problem.model.volumes
    return needed


def _memory(size: SubjectSize, fitting: int, tasks: dict[str, int], cluster: Cluster) -> int:
    """Return the peak of one job, in the stage that needs most."""
    subject = size.subject
    cores = cluster.cores
    grid = subject.grid_size
    reading = size.reading_memory
    readers = cores if grid >= LARGE_GRID else tasks["ingest"]
    peaks = [
        min(cores, max(tasks["fit"], tasks["prepare"], tasks.get("search", 0))) * fitting,
        min(cores, readers) * reading,
    ]
    peaks += [min(cores, tasks[step.key]) * step.bytes_per_voxel * grid for step in subject.recipe.pipeline.on_scans]
    peaks.append(min(cores, tasks.get("brain", 0)) * BRAIN_BYTES)
    return job_memory(cores, cluster.processes or 1, 0) + _COMPILER_BYTES + max(peaks)


def _files_of_subject(subject: Subject, grid: Grid) -> int:
    outputs = files_of(subject)
    maps = len(every_output(subject))
    zarr_files = maps * (1 + math.ceil(grid.shape[2] / slab_depth(grid))) + len(spectrum_axis(subject.estimator))
    return len(outputs) + zarr_files + 1


def forecast(
    job: Job,
    out: Path,
    cluster: Cluster,
    participants: Sequence[str] = (),
    overwrite: bool = False,
    work_dir: Path | None = None,
) -> Forecast:
    dataset = Dataset(out.absolute())
    with helpers_for(cluster) as helpers:
        cohort = find_subjects(job, participants, helpers.map)
        require_room(cohort.subjects[0].estimator, cluster)
        check_job(dataset, job, cohort, overwrite)
        work_plan = plan_work(dataset, cohort, overwrite, helpers)
    refused = {name.prefix: cause for name, cause in cohort.refused.items()}
    subject, survey = _first_usable(cohort, refused)
    estimator = subject.estimator
    grid = subject.open_stack().grid
    voxels = len(survey.voxels)
    count = len(cohort.subjects)
    first = SubjectSize(subject, voxels)
    sizes = [SubjectSize.guessed(one) for one in work_plan.fit or cohort.subjects]  # as the run will see them
    placement = place(sizes, cluster)
    advised = place(sizes, advised_cluster(cluster, sizes))
    cluster = placement.cluster
    share = max(1, cluster.total_cores // count)
    chunk = min(cluster.chunk_voxels or chunk_size(estimator, voxels, share, voxel_seconds(subject)), voxels)
    tiled = tiles_for(estimator, survey.plan, voxels, share, cluster.chunk_voxels)
    chunk = tiled.chunk if tiled else chunk
    chunks = math.ceil(voxels / chunk)
    steps = len(estimator.steps(survey.plan))
    pages = int(job.tables.output.report)
    tasks = {step.key: count * len(subject.acquisitions) for step in subject.recipe.pipeline.on_scans}
    tasks |= dict.fromkeys(subject.anatomy.steps, count)
    tasks |= {"ingest": count, "prepare": steps}
    fits = chunks
    tiles = 0
    if tiled:
        fits = math.ceil(chunks / tiled.tiling.chunks_per_block)
        tiles = fits * len(tiled.tiling.ranges)
        tasks["search"] = tiles * count
    tasks |= {"fit": fits * count, "export": count, "report": pages * count}
    fitting = _fitting_bytes(subject, voxels, chunk, grid.shape[2])
    preparing = estimator.preparing_seconds(survey.plan)
    seconds = None
    if first.cost.is_known:
        seconds = max(len(sizes) * first.seconds, sum(size.seconds for size in sizes)) + preparing
    return Forecast(
        subjects=count,
        refused=refused,
        voxels=voxels,
        maps=[output.label for output in every_output(subject)],
        tasks=tasks,
        core_seconds=count * first.computing_seconds,
        preparing_seconds=preparing,
        memory=_memory(first, fitting, tasks, cluster),
        placement=placement,
        advice=advise(advised, seconds, _memory(first, fitting, tasks, advised.cluster)),
        traffic=expected_traffic(first, len(sizes), placement, work_dir is not None),
        files=count * (_files_of_subject(subject, grid) + pages) + 8 + pages,
        work_files=min(count, window(cluster.total_cores)) * (4 + 3 * chunks + tiles) + steps,
        script=job_script(cluster, cluster_folder(dataset.root, claimed_subjects(cohort, participants))),
        remarks=[*estimator.problem.notes, *survey.remarks.notes, *([work_plan.removal] if work_plan.remove else [])],
        warnings=[*survey.remarks.warnings, *subject.anatomy.warnings],
    )
