"""What a run would do, predicted from its first subject. Nothing is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import files_of
from hpcqmri.errors import InputError
from hpcqmri.io.store import slab_depth
from hpcqmri.preprocessing import denoising
from hpcqmri.runtime.backends import job_script
from hpcqmri.runtime.session import cluster_folder
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.cohort import find_subjects
from hpcqmri.spec.job import Job
from hpcqmri.workflows.mapping import alignment
from hpcqmri.workflows.mapping.fit import chunk_size, voxel_bytes, voxel_seconds
from hpcqmri.workflows.mapping.resume import check_job, make_agenda
from hpcqmri.workflows.mapping.run import claimed_subjects, window
from hpcqmri.workflows.mapping.stages import survey_alone
from hpcqmri.workflows.mapping.workspace import LARGE_GRID

PROCESS_BYTES = 520_000_000  # Python, the libraries, and the compiler on a first run
_ALIGNING_BYTES = 50  # for each voxel of the grid


@dataclass(frozen=True)
class Forecast:
    subjects: int
    refused: dict[str, str]
    voxels: int  # of each subject
    tasks: dict[str, int]
    core_seconds: float
    preparing_seconds: float
    memory: int  # bytes, for one process
    files: int
    work_files: int
    script: str | None
    remarks: list[str]
    warnings: list[str]


def forecast(
    job: Job, out: Path, cluster: Cluster, participants: Sequence[str] = (), overwrite: bool = False
) -> Forecast:
    cohort = find_subjects(job, participants)
    dataset = Dataset(out.absolute())
    check_job(dataset, job, cohort, overwrite)
    agenda = make_agenda(dataset, cohort, overwrite)
    refused = {name.prefix: cause for name, cause in cohort.refused.items()}
    for subject in cohort.subjects:
        try:
            found = survey_alone(subject)
            break
        except InputError as error:
            if subject is cohort.subjects[-1]:
                raise
            refused[subject.name.prefix] = str(error)
    estimator = subject.estimator
    grid = subject.open_stack().grid
    denoises = subject.recipe.denoises
    voxels = found.voxels
    count = len(cohort.subjects)
    cores = cluster.total_cores
    chunk = min(
        cluster.chunk_voxels or chunk_size(estimator, len(voxels), max(1, cores // count), denoises), len(voxels)
    )
    chunks, steps, pages = (
        math.ceil(len(voxels) / chunk),
        len(estimator.steps(found.plan)),
        int(job.tables.output.report),
    )
    halo = min(2 * estimator.halo * len(voxels) // grid.shape[2], len(voxels) - chunk)
    fitting = estimator.working_bytes + (chunk + halo) * voxel_bytes(estimator) * (3 if estimator.halo else 1)
    if denoises:
        fitting += (
            min(chunk + 3 * denoising.HALO * len(voxels) // grid.shape[2] * 2, len(voxels)) * 48 * len(found.noise)
        )
    aligning = min(cluster.cores, count * len(subject.moving_scans)) * _ALIGNING_BYTES * grid.size
    moving = 10 * grid.size + (24 + 16 * len(subject.known)) * len(voxels)
    outputs = files_of(subject)
    zarr_files = sum(file.endswith(".nii.gz") for file in outputs) * (
        1 + math.ceil(grid.shape[2] / slab_depth(grid))
    ) + len(estimator.spectrum_axis)
    return Forecast(
        subjects=count,
        refused=refused,
        voxels=len(voxels),
        tasks={
            **({"register": count * (1 + len(subject.moving_scans))} if subject.recipe.registers else {}),
            "ingest": count,
            "prepare": steps,
            "fit": chunks * count,
            "export": count,
            "report": pages * count,
        },
        core_seconds=count
        * (
            len(voxels) * voxel_seconds(estimator, denoises)
            + len(subject.moving_scans) * alignment.SECONDS_PER_VOXEL * grid.size
        ),
        preparing_seconds=estimator.preparing_seconds(found.plan),
        memory=PROCESS_BYTES
        + max(
            min(cluster.cores, max(chunks * count, steps)) * fitting,
            min(cluster.cores, cluster.cores if grid.size >= LARGE_GRID else count) * moving,
            aligning,
        ),
        files=count * (len(outputs) + zarr_files + 1 + pages) + 8 + pages,
        work_files=min(count, window(cores)) * (4 + 3 * chunks) + steps,
        script=job_script(cluster, cluster_folder(dataset.root, claimed_subjects(cohort, participants))),
        remarks=[*estimator.problem.notes, *found.remarks.notes, *([agenda.removal] if agenda.remove else [])],
        warnings=found.remarks.warnings,
    )
