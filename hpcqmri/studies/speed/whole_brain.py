"""The whole command on a brain at 1 mm, on this machine: time outside the kernel, workers, memory and files."""

import re
import shutil
from pathlib import Path

import nibabel
import numpy as np

from hpcqmri.core.presets import preset
from hpcqmri.io.images.opening import open_image
from hpcqmri.report.study import Results, Row, Rows
from hpcqmri.spec.job import load_job
from hpcqmri.studies.speed.measuring import command, in_new_process, measured_command, timed_map
from hpcqmri.studies.study import Study
from hpcqmri.workflows.simulate.run import simulate


def _simulated(study: Study, name: str, voxel_size: float, **settings: int) -> Path:
    folder = study.folder / "runs" / f"{name}-{voxel_size:.2f}mm"
    return simulate(load_job(preset(name)), folder, study.cluster, {"voxel_size": voxel_size, "noise": 4e-3} | settings)


def _read(path: Path) -> None:
    np.asanyarray(nibabel.load(path).dataobj)


def _run(title: str, job: Path, workers: int) -> Row:
    """Map a job afresh, and return its costs beside the memory that `--dry-run` predicts."""
    out = job.parent / f"maps-{workers}"
    shutil.rmtree(out, ignore_errors=True)
    forecast = command("map", job, "--out", out, "--workers", workers, "--dry-run")
    timings = timed_map(job, out, workers)
    voxels, memory = re.findall(r"(?:Voxels|Predicted memory): ([\d,.]+)", forecast)
    subject_paths = [path for path in out.rglob("*") if "sub-01" in str(path.relative_to(out))]
    return {
        "job": title,
        "voxels": int(voxels.replace(",", "")),
        "workers": workers,
        "whole command (s)": timings["wall"],
        **{f"{name} (s)": stage["wall_seconds"] for name, stage in timings["stages"].items()},
        "in the estimator (core-s)": timings["estimator_seconds"],
        "peak (GB)": timings["peak_bytes"] / 1e9,
        "predicted (GB)": float(memory),
        "files": sum(path.is_file() for path in subject_paths),
    }


def _calibrations(study: Study, voxel_size: float) -> Rows:
    folder = _simulated(study, "spgr-dess-vpm", voxel_size, coils=8).parent / "sub-01"
    kinds = {"b0": ("b0-echo*", ["--echo-shift", "2.3ms", "--smooth", "6"]), "coils": ("coils-*.nii.gz", [])}
    rows = []
    for kind, (pattern, flags) in kinds.items():
        images = sorted(folder.glob(pattern))
        seconds, peak, _ = measured_command(
            "calibrate", kind, *images, *flags, "--out", folder / f"{kind}.nii", "--workers", 1
        )
        rows.append(
            {"calibrate": kind, "voxels": open_image(images[0]).grid.size, "seconds": seconds, "peak (GB)": peak / 1e9}
        )
    return rows


def _large_subject(study: Study) -> Rows:
    """Map one large subject on one worker, so that the peak is that of one task."""
    job = _simulated(study, "vfa-t1", study.size(0.5, 8.0), subjects=1)
    timings = timed_map(job, job.parent / "derivatives" / "maps", 1)
    stages = timings["stages"]
    work = sum(stage["task_seconds"] for stage in stages.values())
    chain = sum(stage["longest_seconds"] for stage in stages.values())  # each stage waits for the last
    row = {
        "work (core-s)": work,
        "longest chain (s)": chain,
        "the chain's share": chain / work,
        "peak (GB)": timings["peak_bytes"] / 1e9,
    }
    return [row | {f"longest {name} (s)": stage["longest_seconds"] for name, stage in stages.items()}]


def run(study: Study) -> Results:
    """Return the costs of mapping and calibrating a whole brain, and the ratios that follow from them."""
    size = study.size(1.0, 8.0)
    large = _simulated(study, "mese-nnls", size)
    small = _simulated(study, "mese-nnls", size * 10 ** (1 / 3))
    stfr = _simulated(study, "stfr3-perk", size)
    cases = [("MESE-NNLS", large, 1), ("MESE-NNLS", large, 2), ("MESE-NNLS", small, 2), ("STFR3-PERK", stfr, 2)]
    # The first pass may compile, and a busy machine only ever slows a run.
    repeats = study.size(2, 1)
    passes = []
    for _ in range(repeats):
        passes.append([_run(*case) for case in cases])
    runs = []
    for repeats_of_case in zip(*passes, strict=True):
        runs.append(min(repeats_of_case, key=lambda row: row["fit (s)"]))
    one_worker, two_workers, tenth_of_the_voxels = runs[:3]
    images = large.parent / "sub-01" / "images.nii.gz"
    reading = min(in_new_process(_read, images).seconds for _ in range(repeats))
    outside = one_worker["whole command (s)"] - one_worker["in the estimator (core-s)"]
    figures = {
        "seconds outside the kernel, on one worker": outside,
        "seconds for nibabel to read the images": reading,
        "the ratio of those": outside / reading,
        "speed-up of fitting on two workers": one_worker["fit (s)"] / two_workers["fit (s)"],
        "growth of memory for ten times the voxels": two_workers["peak (GB)"] / tenth_of_the_voxels["peak (GB)"],
    }
    calibration = []
    for voxel_size in study.size([4.0, 2.0], [16.0]):
        calibration += _calibrations(study, voxel_size)
    return Results(
        {
            "Runs": runs,
            "Figures": [{"figure": name, "value": value} for name, value in figures.items()],
            "Calibration": calibration,
            "VFA at 0.5 mm": _large_subject(study),
        }
    )
