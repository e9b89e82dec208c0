"""The files of one simulated subject: its images and its truth."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.grid import Grid
from hpcqmri.io.bids import SUFFIXES
from hpcqmri.io.files import write_json
from hpcqmri.io.nifti import write_nifti
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.sidecar import KEYS
from hpcqmri.physics.noise import rician
from hpcqmri.physics.parameters import Parameter
from hpcqmri.workflows.simulate import raw_scans
from hpcqmri.workflows.simulate.plan import Simulation

TRUTH = "derivatives/truth"
TRUE_STEM = f"{TRUTH}/sub-{{subject}}/anat/sub-{{subject}}"


def truth_file(parameter: Parameter) -> str:
    datatype = "fmap" if parameter.name == "b1" else "anat"
    return f"{TRUTH}/sub-{{subject}}/{datatype}/sub-{{subject}}_{parameter.file_label}.nii.gz"


def bids_suffix(simulation: Simulation) -> str | None:
    """A cohort is BIDS where its scans are one series that BIDS has a name for: a train, or single volumes."""
    scans = simulation.model.scans
    if not simulation.settings.subjects or simulation.settings.coils or len({type(scan) for scan in scans}) != 1:
        return None
    if not (suffix := scans[0].bids_suffix) or (scans[0].volumes > 1 and len(scans) > 1):
        return None
    timings = [timing for scan in scans for timing in scan.timings()]
    for name in (suffix, "MEGRE") if simulation.model.decays_with_t2_star else (suffix,):
        if len({getattr(timing, SUFFIXES[name].field) for timing in timings}) > 1:
            return name
    return None


def write_subject(simulation: Simulation, out: Path, number: int, label: str) -> None:
    grid, voxels, labels = simulation.anatomy(number)
    truth = simulation.truth(grid, voxels, labels)
    random = np.random.default_rng([simulation.settings.seed, number])

    def whole(values: Any, outside: float = 0.0) -> Array:
        image = np.full(grid.size, outside, np.result_type(values, np.float32))
        image[voxels] = values
        return image

    stem = TRUE_STEM.format(subject=label)
    write_nifti(out / f"{stem}_dseg.nii.gz", grid, [whole(labels)], np.int32)
    write_nifti(out / f"{stem}_desc-brain_mask.nii.gz", grid, [whole(1.0)], np.uint8)
    for name, values in truth.items():
        parameter = simulation.parameters[name]
        if np.ptp(values) > 0 or name == "b1" or name in simulation.known:
            path = out / truth_file(parameter).format(subject=label)
            write_nifti(path, grid, [whole(values * parameter.file_scale, np.nan)])
            write_json(sidecar_path(path), {"Units": parameter.file_unit, "SkullStripped": True})
    signals = simulation.signals(truth)
    folder = out / f"sub-{label}"
    if coils := simulation.settings.coils:
        raw_scans.write_coil_images(folder, grid, voxels, signals, truth, simulation.noise, coils, random)
    volumes = (rician(whole(signal), sd, random) for signal, sd in zip(signals, simulation.noise, strict=True))
    if suffix := bids_suffix(simulation):
        _write_bids(simulation, folder / "anat" / f"sub-{label}", suffix, grid, volumes)
    else:
        write_nifti(folder / "images.nii.gz", grid, volumes, volumes=simulation.model.volumes)


def _write_bids(simulation: Simulation, stem: Path, suffix: str, grid: Grid, volumes: Iterator[Array]) -> None:
    scans = simulation.model.scans
    kind = {"PulseSequenceType": scans[0].bids_type} if scans[0].bids_type else {}
    timings = [timing for scan in scans for timing in scan.timings()]
    for index, (volume, timing) in enumerate(zip(volumes, timings, strict=True), 1):
        path = Path(f"{stem}_{SUFFIXES[suffix].entity}-{index:02}_{suffix}.nii.gz")
        stated = [(KEYS[field][0], value) for field, value in timing._asdict().items()]
        write_nifti(path, grid, [volume])
        write_json(
            sidecar_path(path), {key: round(value, 9) for key, value in stated if value and value < math.inf} | kind
        )


def remove_subjects(out: Path) -> None:
    """Only what an earlier simulation wrote. A subject's truth goes last, as it marks the subject as simulated."""
    for truth in sorted((out / TRUTH).glob("sub-*")):
        subject = out / truth.name
        series = [f"anat/{truth.name}_{usual.entity}-*_{suffix}.*" for suffix, usual in SUFFIXES.items()]
        files = [file for pattern in ("images.nii.gz", *raw_scans.PATTERNS, *series) for file in subject.glob(pattern)]
        for file in [*files, *truth.glob(f"*/{truth.name}_*")]:
            file.unlink()
        for folder in (subject / "anat", subject, truth / "anat", truth / "fmap", truth):
            with contextlib.suppress(OSError):
                folder.rmdir()
