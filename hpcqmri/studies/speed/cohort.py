"""Many small BIDS subjects, on this machine: does the cost of a subject depend on how many there are?"""

import shutil

from hpcqmri.presets import preset
from hpcqmri.report.study import Results
from hpcqmri.spec.job import load_job
from hpcqmri.studies.speed.measuring import timed_map
from hpcqmri.studies.study import Study
from hpcqmri.workflows.simulate.run import simulate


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
    return Results(
        {"Cohorts": [few, many, {"subjects": "ratio"} | {key: many[key] / few[key] for key in list(few)[1:]}]}
    )
