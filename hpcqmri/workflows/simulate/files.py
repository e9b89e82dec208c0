"""The files of one simulated subject: its images and its truth."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.bids_suffixes import SUFFIXES, usual_suffix
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.images.sidecar import KEYS
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.storage.files import write_json, write_tsv
from hpcqmri.phantom.head import NAMES
from hpcqmri.physics.noise import rician
from hpcqmri.physics.parameters import Parameter
from hpcqmri.workflows.simulate import raw_scans
from hpcqmri.workflows.simulate.drawing import Drawing, draw, random_pose
from hpcqmri.workflows.simulate.plan import Simulation

TRUTH = "derivatives/truth"
TRUE_STEM = f"{TRUTH}/sub-{{subject}}/anat/sub-{{subject}}"


def truth_file(parameter: Parameter) -> str:
    datatype = "fmap" if parameter.name == "b1" else "anat"
    return f"{TRUTH}/sub-{{subject}}/{datatype}/sub-{{subject}}_{parameter.file_label}.nii.gz"


def bids_suffix(simulation: Simulation) -> str | None:
    """Return the suffix to write.

    A cohort is BIDS where its scans are one series that BIDS has a name for: a train, or single volumes.
    """
    scans = simulation.model.scans
    if not simulation.settings.subjects or simulation.settings.coils or len({type(scan) for scan in scans}) != 1:
        return None
    if not (suffix := usual_suffix(type(scans[0]))) or (scans[0].volumes > 1 and len(scans) > 1):
        return None
    timings = [timing for scan in scans for timing in scan.timings()]
    for name in (suffix, "MEGRE") if simulation.model.decays_with_t2_star else (suffix,):
        if len({getattr(timing, SUFFIXES[name].field) for timing in timings}) > 1:
            return name
    return None


def _write_truth(simulation: Simulation, drawing: Drawing, out: Path, label: str) -> None:
    grid = drawing.grid
    stem = TRUE_STEM.format(subject=label)
    write_nifti(out / f"{stem}_dseg.nii.gz", grid, [drawing.whole(drawing.labels)], np.int32)
    write_nifti(out / f"{stem}_desc-brain_mask.nii.gz", grid, [drawing.whole(drawing.labels > 0)], np.uint8)
    if not simulation.labels:
        write_tsv(out / f"{stem}_dseg.tsv", ({"index": index, "name": name} for index, name in NAMES.items()))
    for name, values in drawing.truth.items():
        parameter = simulation.parameters[name]
        if np.ptp(values) > 1e-9 * np.abs(values).max() or name == "b1" or name in simulation.known:
            path = out / truth_file(parameter).format(subject=label)
            write_nifti(path, grid, [drawing.whole(values * parameter.file_scale, np.nan)])
            write_json(sidecar_path(path), {"Units": parameter.file_unit, "SkullStripped": True})


def _clean_volumes(simulation: Simulation, still: Drawing, number: int, motion_file: Path) -> Iterator[Array]:
    scans = simulation.model.acquisitions if simulation.settings.motion else [list(range(simulation.model.volumes))]
    poses = {volumes[0]: random_pose(simulation, number, scan) for scan, volumes in enumerate(scans) if scan}
    if poses:
        write_json(motion_file, {f"volume {first + 1}": pose for first, pose in poses.items()})
    firsts = {volume: volumes[0] for volumes in scans for volume in volumes}
    drawn = functools.lru_cache(1)(lambda first: draw(simulation, number, poses[first]) if first else still)
    for volume in range(simulation.model.volumes):
        drawing = drawn(firsts[volume])
        yield drawing.whole(drawing.signals[volume])


def write_subject(simulation: Simulation, out: Path, number: int, label: str) -> None:
    still = draw(simulation, number)
    grid = still.grid
    random = np.random.default_rng([simulation.settings.seed, number])
    _write_truth(simulation, still, out, label)
    folder = out / f"sub-{label}"
    if coils := simulation.settings.coils:
        raw_scans.write_coil_images(
            folder, grid, still.voxels, still.signals, still.truth, simulation.noise, coils, random
        )
    if simulation.settings.afi:
        raw_scans.write_afi(
            out, label, still, simulation.noise.min(), np.random.default_rng([simulation.settings.seed, number, 2])
        )
    clean = _clean_volumes(simulation, still, number, out / f"{TRUE_STEM.format(subject=label)}_motion.json")
    volumes = (rician(volume, sd, random) for volume, sd in zip(clean, simulation.noise, strict=True))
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
    """Remove only what an earlier simulation wrote.

    A subject's truth goes last, as it marks the subject as simulated.
    """
    for truth in sorted((out / TRUTH).glob("sub-*")):
        subject = out / truth.name
        series = [f"anat/{truth.name}_{usual.entity}-*_{suffix}.*" for suffix, usual in SUFFIXES.items()]
        files = [file for pattern in ("images.nii.gz", *raw_scans.PATTERNS, *series) for file in subject.glob(pattern)]
        for file in [*files, *truth.glob(f"*/{truth.name}_*")]:
            file.unlink()
        for folder in (subject / "anat", subject / "fmap", subject, truth / "anat", truth / "fmap", truth):
            with contextlib.suppress(OSError):
                folder.rmdir()
