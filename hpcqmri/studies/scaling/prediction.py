"""What a brain costs a core and a dask scheduler here, and the efficiency that follows for a large cluster."""

import contextlib
import functools
import logging
import shutil
import time
from collections.abc import Iterator
from typing import NamedTuple

from distributed import LocalCluster

from hpcqmri.core.presets import preset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.report.study import Row, Rows
from hpcqmri.runtime.flows import SinglePhase, stream
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.running import SMALLEST_WINDOW
from hpcqmri.runtime.session import open_session
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.studies.scaling.efficiency import cohort_efficiency, runs_whole
from hpcqmri.studies.scaling.timing import StoredRow
from hpcqmri.studies.speed.measuring import timed_map
from hpcqmri.studies.study import Study, preset_tables
from hpcqmri.workflows.mapping.control.costs import SubjectSize
from hpcqmri.workflows.simulate.run import simulate

CORES = 1000
SUBJECTS = 40_000
_WHOLE_SUBJECT_SECONDS = 5e-4  # of the driver's and the scheduler's CPU, as `tests/benchmarks/driver.py` measures it
_SMALL_VOXEL = 12.0  # mm
_CHUNKS = 50
log = logging.getLogger("hpcqmri")


class _Brain(NamedTuple):
    seconds: float  # on one core
    chain_seconds: float  # of its longest chain of tasks
    tasks: int
    shared_bytes: int  # to and from the shared folder, without scratch
    bytes_with_scratch: int


@contextlib.contextmanager
def _dask_cluster(cluster: Cluster) -> Iterator[Cluster]:
    """Yield the study's own if it has a scheduler, else a worker process on loopback."""
    if cluster.uses_jobqueue or cluster.backend == "scheduler":
        yield cluster
        return
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1,
        threads_per_worker=min(cluster.cores, 4),
        host="127.0.0.1",
        silence_logs=logging.ERROR,
        scheduler_kwargs={"dashboard": False},
        **ports,
    ) as local:
        yield Cluster(backend="scheduler", address=local.scheduler_address)


def _idle(*_arguments: object) -> None:
    pass


def _dispatch_seconds(study: Study) -> float:
    """Return the wall time for each of many tasks that carry a fit's arguments and do nothing, in subjects' graphs."""
    folder = study.folder / "runs" / "scheduling"
    with _dask_cluster(study.cluster) as cluster, open_session(folder, cluster) as session:
        arguments = (study.folder, load_job(preset_tables("stfr3-perk")).estimator(), 0, session.cache("idle"))

        def subject(number: int) -> SinglePhase:
            fits = [Task(f"fit-{number}-{chunk}", "idle", _idle, arguments) for chunk in range(_CHUNKS)]
            return SinglePhase([*fits, Task(f"export-{number}", "idle", _idle, (), tuple(fit.key for fit in fits))])

        session.run(subject(-1).tasks)
        subjects = study.size(60, 2)
        started = time.perf_counter()
        stream(session.backend, map(subject, range(subjects)), SMALLEST_WINDOW, Progress(), lambda *_: None)
        return (time.perf_counter() - started) / subjects / (_CHUNKS + 1)


def _time_brain(study: Study, name: str) -> Row:
    """Map a simulated brain on one core here, and return what it needs. Shared training is left out."""
    log.info("One brain by %s, for the prediction", name)
    folder = study.folder / "runs" / f"one-{name}"
    for voxel_size in study.size((_SMALL_VOXEL, 1.0), (_SMALL_VOXEL,)):  # the small one may compile
        shutil.rmtree(folder, ignore_errors=True)
        job = simulate(load_job(preset(name)), folder, study.cluster, {"voxel_size": voxel_size})
        stages = timed_map(job, folder / "maps", 1)["stages"]
    stages.pop("prepare", None)
    voxels = Dataset(folder / "maps").require_results("sub-01").voxels
    size = SubjectSize(find_subjects(load_job(job)).subjects[0], voxels)
    brain = _Brain(
        seconds=sum(stage["task_seconds"] for stage in stages.values()),
        chain_seconds=sum(stage["longest_seconds"] for stage in stages.values()),
        tasks=sum(stage["tasks"] for stage in stages.values()),
        shared_bytes=size.traffic(on_scratch=False),
        bytes_with_scratch=size.traffic(on_scratch=True),
    )
    shutil.rmtree(folder)
    return brain._asdict()


def predict_efficiency(study: Study) -> Rows:
    """Predict the efficiency for a cohort of whole brains, from the tasks of one as measured here."""
    dispatch = _dispatch_seconds(study)
    rows = []
    for name in study.size(("mese-nnls", "stfr3-perk", "vfa-t1"), ("vfa-t1",)):
        stored = StoredRow.of(study.folder, study.cluster, "one brain", name, study.quick)
        brain = _Brain(**stored.read_or_make(functools.partial(_time_brain, study, name)))
        if runs_whole(SUBJECTS, brain.seconds, CORES):
            seat = "whole"
            driver_seconds = _WHOLE_SUBJECT_SECONDS
            with_scratch = brain.bytes_with_scratch
        else:
            seat = "spread"
            driver_seconds = brain.tasks * dispatch
            with_scratch = brain.shared_bytes
        cohort = cohort_efficiency(SUBJECTS, brain.seconds, CORES, driver_seconds, brain.chain_seconds)
        subjects_per_second = SUBJECTS / cohort.seconds
        rows.append(
            {
                "job": name,
                "a subject (core-s)": brain.seconds,
                "scheduler (ms a task)": 1000 * dispatch,
                "cohort (s)": cohort.seconds,
                "predicted efficiency": cohort.busy,
                "limited by": cohort.limited_by,
                "file system needed (GB/s)": subjects_per_second * brain.shared_bytes / 1e9,
                "with node-local scratch (GB/s)": subjects_per_second * with_scratch / 1e9,
                "subjects": SUBJECTS,
                "seat": seat,
                "driver (ms a subject)": 1000 * driver_seconds,
            }
        )
    return rows
