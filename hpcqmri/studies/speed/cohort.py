"""Many small BIDS subjects, on this machine: does the cost of a subject depend on how many there are?"""

import shutil

from hpcqmri.core.presets import preset
from hpcqmri.report.study import Results
from hpcqmri.spec.job import load_job
from hpcqmri.studies.speed.measuring import timed_map
from hpcqmri.studies.study import Study
from hpcqmri.workflows.simulate.files import write_subject
from hpcqmri.workflows.simulate.plan import plan_simulation
from hpcqmri.workflows.simulate.run import simulate


def _uneven(study: Study) -> dict[str, float]:
    """Map an uneven cohort. Every twentieth subject has ten times the voxels."""
    folder = study.folder / "runs" / "uneven"
    shutil.rmtree(folder, ignore_errors=True)
    count = study.size(60, 3)
    size = study.size(4.0, 30.0)
    job = simulate(load_job(preset("mese-nnls")), folder, study.cluster, {"subjects": count, "voxel_size": size})
    large = plan_simulation(load_job(preset("mese-nnls")), {"subjects": count, "voxel_size": size / 10 ** (1 / 3)})
    for number in range(count - 1, -1, -20):
        write_subject([large], folder, number, f"{number + 1:02}")
    found = timed_map(job, folder / "derivatives" / "maps", study.cluster.cores)
    busy = sum(stage["task_seconds"] for stage in found["stages"].values())
    seconds = found["seconds"] - found["check_seconds"]
    shutil.rmtree(folder)
    return {
        "subjects": count,
        "workers": study.cluster.cores,
        "seconds": seconds,
        "busy": busy / seconds / study.cluster.cores,
    }


def run(study: Study) -> Results:
    rows = []
    for count in (2, *study.size((100, 1000), (3, 9))):  # the first only compiles
        folder = study.folder / "runs" / str(count)
        shutil.rmtree(folder, ignore_errors=True)
        job = simulate(load_job(preset("mese-nnls")), folder, study.cluster, {"subjects": count, "voxel_size": 14})
        found = timed_map(job, folder / "derivatives" / "maps", study.cluster.cores)
        rows.append(
            {"subjects": count, "checking (s)": found["check_seconds"], "whole command (s)": found["wall"]}
            | {"a subject (s)": found["seconds"] / count, "peak (MB)": found["peak_bytes"] / 1e6}
        )
        shutil.rmtree(folder)
    few, many = rows[1:]
    ratios = {"subjects": "ratio"} | {key: many[key] / few[key] for key in list(few)[1:]}
    return Results({"Cohorts": [few, many, ratios], "One subject in twenty is slow": [_uneven(study)]})
