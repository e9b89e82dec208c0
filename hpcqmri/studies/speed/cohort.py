"""Many small BIDS subjects, on this machine: does the cost of a subject depend on how many there are?"""

import shutil

from hpcqmri.core.presets import preset
from hpcqmri.report.study import Results, Row
from hpcqmri.spec.job import load_job
from hpcqmri.studies.speed.measuring import timed_map
from hpcqmri.studies.study import Study
from hpcqmri.workflows.simulate.files import write_subject
from hpcqmri.workflows.simulate.plan import plan_simulation
from hpcqmri.workflows.simulate.run import simulate


def _uneven(study: Study) -> Row:
    """Map an uneven cohort. Every twentieth subject has ten times the voxels."""
    folder = study.folder / "runs" / "uneven"
    shutil.rmtree(folder, ignore_errors=True)
    count = study.size(60, 2)
    size = study.size(4.0, 30.0)
    job = simulate(load_job(preset("mese-nnls")), folder, study.cluster, {"subjects": count, "voxel_size": size})
    large = plan_simulation(load_job(preset("mese-nnls")), {"subjects": count, "voxel_size": size / 10 ** (1 / 3)})
    for number in range(count - 1, -1, -20):
        write_subject([large], folder, number, f"{number + 1:02}")
    timings = timed_map(job, folder / "derivatives" / "maps", study.cluster.cores)
    busy = sum(stage["task_seconds"] for stage in timings["stages"].values())
    seconds = timings["seconds"] - timings["check_seconds"]
    shutil.rmtree(folder)
    return {
        "subjects": count,
        "workers": study.cluster.cores,
        "seconds": seconds,
        "busy": busy / seconds / study.cluster.cores,
    }


def _even(study: Study, count: int) -> Row:
    """Map so many subjects of one size."""
    folder = study.folder / "runs" / str(count)
    shutil.rmtree(folder, ignore_errors=True)
    job = simulate(load_job(preset("mese-nnls")), folder, study.cluster, {"subjects": count, "voxel_size": 14})
    timings = timed_map(job, folder / "derivatives" / "maps", study.cluster.cores)
    shutil.rmtree(folder)
    return {
        "subjects": count,
        "checking (s)": timings["check_seconds"],
        "whole command (s)": timings["wall"],
        "a subject (s)": timings["seconds"] / count,
        "peak (MB)": timings["peak_bytes"] / 1e6,
    }


def run(study: Study) -> Results:
    """Return the costs of a small and of a large cohort, and how busy an uneven one keeps the workers."""
    if not study.quick:
        _even(study, 2)  # only to compile
    few = _even(study, study.size(100, 2))
    many = _even(study, study.size(1000, 4))
    ratios = {column: many[column] / few[column] for column in few} | {"subjects": "ratio"}
    return Results({"Cohorts": [few, many, ratios], "One subject in twenty is slow": [_uneven(study)]})
