"""What a run would do, predicted from its first subject. Nothing is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.derivatives.layout import Dataset, files_of
from hpcqmri.errors import InputError
from hpcqmri.io.store import slab_depth
from hpcqmri.runtime.session import STATE
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.spec.subjects import find_subjects
from hpcqmri.workflows.mapping.characterise import find_voxels, survey
from hpcqmri.workflows.mapping.ingest import chunk_size, voxel_bytes
from hpcqmri.workflows.mapping.resume import stale_results
from hpcqmri.workflows.mapping.run import window

PROCESS_BYTES = 260_000_000  # Python, the libraries and compiled kernels


@dataclass(frozen=True)
class Forecast:
    subjects: int
    refused: dict[str, str]
    voxels: int  # of each subject
    tasks: dict[str, int]
    core_seconds: float
    memory: int  # bytes, for one process
    files: int
    work_files: int
    script: str | None
    remarks: list[str]


def forecast(
    job: Job, out: Path, cluster: Cluster, participants: Sequence[str] = (), overwrite: bool = False
) -> Forecast:
    cohort, dataset = find_subjects(job, participants), Dataset(out.absolute())
    stale_results(dataset, job, cohort.subjects, overwrite)
    refused = {name.prefix: cause for name, cause in cohort.refused.items()}
    for subject in cohort.subjects:
        try:
            images = subject.open_images()
            voxels, notes = find_voxels(subject, images)
            found = survey(subject, images, voxels)
            break
        except InputError as error:
            if subject is cohort.subjects[-1]:
                raise
            refused[subject.name.prefix] = str(error)
    estimator, grid, count = subject.estimator, images[0].grid, len(cohort.subjects)
    cores = cluster.cores * (cluster.jobs if cluster.on_slurm else 1)
    chunk = min(cluster.chunk_voxels or chunk_size(estimator, len(voxels), max(1, cores // count)), len(voxels))
    chunks, steps, pages = (
        math.ceil(len(voxels) / chunk),
        len(estimator.steps(found.plan)),
        int(job.tables.output.report),
    )
    halo = min(2 * estimator.halo * len(voxels) // grid.shape[2], len(voxels) - chunk)
    fitting = estimator.working_bytes + (chunk + halo) * voxel_bytes(estimator) * (3 if estimator.halo else 1)
    moving = 10 * grid.size + (24 + 16 * len(subject.known)) * len(voxels)
    outputs = files_of(subject.name, estimator, job.tables.output.maps)
    zarr_files = sum(file.endswith(".nii.gz") for file in outputs) * (
        1 + math.ceil(grid.shape[2] / slab_depth(grid))
    ) + len(estimator.spectrum_axis)
    return Forecast(
        subjects=count,
        refused=refused,
        voxels=len(voxels),
        tasks={
            "ingest": count,
            "prepare": steps,
            "fit": chunks * count,
            "export": count,
            "report": pages * count,
        },
        core_seconds=count * len(voxels) * estimator.seconds_per_voxel,
        memory=PROCESS_BYTES
        + max(min(cluster.cores, max(chunks * count, steps)) * fitting, min(cluster.cores, count) * moving),
        files=count * (len(outputs) + zarr_files + 1 + pages) + 8 + pages,
        work_files=min(count, 2 * window(cores)) * (4 + 3 * chunks) + steps,
        script=_script(cluster, dataset.root / STATE / "cluster"),
        remarks=[*estimator.problem.notes, *notes, *found.notes, *subject.warnings, *found.warnings],
    )


def _script(cluster: Cluster, folder: Path) -> str | None:
    if cluster.backend == "slurm":
        from hpcqmri.runtime.backends.jobqueue import worker_script

        return worker_script(cluster, folder, f"{'tls' if cluster.tls else 'tcp'}://SCHEDULER", "WORKER")
    if cluster.backend == "slurm-array":
        from hpcqmri.runtime.backends.array import element_script

        return element_script(cluster, folder, folder / "tasks" / "1" / "0")
    return None
