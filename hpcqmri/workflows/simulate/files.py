"""The files of one simulated subject: its images and its truth."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.bids_suffixes import SUFFIXES, suffix_with_mt, usual_suffix
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.images.sidecar import KEYS
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.storage.files import write_json, write_tsv
from hpcqmri.phantom.head import LESION, NAMES
from hpcqmri.physics.noise import complex_image, rician
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.spoiling import CYCLES_PER_MOMENT
from hpcqmri.workflows.simulate import raw_scans, study_files
from hpcqmri.workflows.simulate.drawing import Drawing, draw, random_pose
from hpcqmri.workflows.simulate.plan import Simulation
from hpcqmri.workflows.simulate.study_design import has_lesions, of_subject
from hpcqmri.workflows.simulate.writers import BIDS_WRITERS

IMAGES = "sub-{subject}/images.nii.gz"  # of scans that BIDS has no name for
TRUTH = "derivatives/truth"
TRUE_STEM = f"{TRUTH}/sub-{{subject}}/anat/sub-{{subject}}"
LESION_MASK = f"{TRUE_STEM}_label-lesion_mask.nii.gz"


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
    pulse_durations = {scan.pulse_duration for scan in scans if isinstance(scan, PulsedScan)}
    if len(pulse_durations) > 1:  # no sidecar key holds them, and a BIDS job has only one
        return None
    timings = [timing for scan in scans for timing in scan.timings()]
    if any(timing.mt for timing in timings):
        return suffix_with_mt(scans)
    for name in (suffix, "MEGRE") if simulation.model.decays_with_t2_star else (suffix,):
        if len({getattr(timing, SUFFIXES[name].field) for timing in timings}) > 1:
            return name
    return None


def in_sessions(simulation: Simulation, pattern: str) -> str:
    """Return the pattern of a subject's file, for each of its sessions if it has any."""
    if not simulation.settings.sessions:
        return pattern
    pattern = pattern.replace("sub-{subject}/", "sub-{subject}/ses-{session}/")
    return re.sub(r"/sub-\{subject\}(?=_|$)", "/sub-{subject}_ses-{session}", pattern)


@dataclass(frozen=True)
class _Visit:
    """One session of one subject."""

    simulation: Simulation
    out: Path
    number: int
    label: str
    session: int  # counted from 0

    def path(self, pattern: str) -> Path:
        return self.out / in_sessions(self.simulation, pattern).format(subject=self.label, session=self.session + 1)

    def random(self, *purpose: int) -> np.random.Generator:
        later = [4, self.session] if self.session else []
        if self.simulation.protocol:
            later += [5, self.simulation.protocol]
        return np.random.default_rng([self.simulation.settings.seed, self.number, *purpose, *later])

    @property
    def pose(self) -> Array | None:
        return random_pose(self.simulation, self.number, 0, self.session, between=True) if self.session else None

    def write_truth(self, drawing: Drawing) -> None:
        simulation = self.simulation
        for name, values in drawing.truth.items():
            parameter = simulation.parameters[name]
            if np.ptp(values) > 1e-9 * np.abs(values).max() or name == "b1" or name in simulation.known:
                path = self.path(truth_file(parameter))
                write_nifti(path, drawing.grid, [drawing.whole(values * parameter.file_scale, np.nan)])
                write_json(sidecar_path(path), {"Units": parameter.file_unit, "SkullStripped": True})

    def write_lesion_mask(self, drawing: Drawing) -> None:
        write_nifti(self.path(LESION_MASK), drawing.grid, [drawing.whole(drawing.labels == LESION)], np.uint8)

    def clean_volumes(self, still: Drawing) -> Iterator[Array]:
        simulation = self.simulation
        model = simulation.model
        scans = model.acquisitions if simulation.settings.motion else [list(range(model.volumes))]
        poses = {
            volumes[0]: random_pose(simulation, self.number, scan, self.session)
            for scan, volumes in enumerate(scans)
            if scan
        }
        if poses:
            moves = {f"volume {first + 1}": pose for first, pose in poses.items()}
            write_json(self.path(f"{TRUE_STEM}_motion.json"), moves)
        firsts = {volume: volumes[0] for volumes in scans for volume in volumes}
        start = np.eye(4) if self.pose is None else self.pose
        drawn = functools.lru_cache(1)(lambda first: draw(simulation, self.number, poses[first] @ start))
        for volume in range(model.volumes):
            drawing = drawn(firsts[volume]) if firsts[volume] else still
            yield drawing.whole(drawing.signals[volume])

    def write(self) -> Drawing:
        simulation = self.simulation
        still = draw(simulation, self.number, self.pose)
        grid = still.grid
        random = self.random()
        self.write_truth(still)
        folder = self.out / f"sub-{self.label}"
        if coils := simulation.settings.coils:
            raw_scans.write_coil_images(folder, still, simulation.noise, coils, random, simulation.origin)
        if simulation.settings.afi:
            raw_scans.write_afi(
                list(map(self.path, raw_scans.AFI_FILES)), still, simulation.noise.min(), self.random(2)
            )
        clean = self.clean_volumes(still)
        signed = simulation.model.signed
        noisy = complex_image if signed else rician
        volumes = (noisy(volume, sd, random) for volume, sd in zip(clean, simulation.noise, strict=True))
        stem = self.path("sub-{subject}/anat/sub-{subject}")
        if not (suffix := bids_suffix(simulation)):
            dtype = np.complex64 if signed else np.float32
            write_nifti(self.path(IMAGES), grid, volumes, dtype, simulation.model.volumes)
            write_json(sidecar_path(self.path(IMAGES)), simulation.origin)
        elif signed:
            scan = simulation.model.scans[0]
            BIDS_WRITERS[scan.sequence](scan, stem, grid, volumes, simulation.origin)
        else:
            _write_bids(simulation, stem, suffix, grid, volumes)
        return still


def _label_names(simulation: Simulation) -> dict[int, str]:
    """Name each label by the tissue whose values it starts from. Any other keeps its number."""
    return {label: NAMES.get(label, f"label {label}") for label in sorted(simulation.values)}


def write_subject(protocols: Sequence[Simulation], out: Path, number: int, label: str) -> None:
    """Write a subject's scans under each protocol. Where several have a true map, that of the first stays."""
    simulation, *others = (of_subject(protocol, number) for protocol in protocols)
    stem = out / TRUE_STEM.format(subject=label)
    names = ({"index": index, "name": name} for index, name in _label_names(simulation).items())
    write_tsv(Path(f"{stem}_dseg.tsv"), names)  # first, as the truth marks a subject as simulated
    if sessions := simulation.settings.sessions:
        study_files.write_anatomy(simulation, out, stem, number, label)
        for session in range(sessions):
            for other in others:
                _Visit(other, out, number, label, session).write()
            visit = _Visit(simulation, out, number, label, session)
            still = visit.write()
            if simulation.settings.lesions and has_lesions(simulation.settings, number):
                visit.write_lesion_mask(still)
        return
    still = _Visit(simulation, out, number, label, 0).write()
    write_nifti(Path(f"{stem}_dseg.nii.gz"), still.grid, [still.whole(still.labels)], np.int32)
    write_nifti(Path(f"{stem}_desc-brain_mask.nii.gz"), still.grid, [still.whole(still.labels > 0)], np.uint8)


def _mt_entities(timing: Timing, timings: list[Timing], suffix: str) -> str:
    echo = 1 + sorted({other.te or 0 for other in timings}).index(timing.te or 0)
    flip = 1 + sorted({other.flip or 0 for other in timings}).index(timing.flip or 0)
    return (
        f"echo-{echo}_" * (suffix == "MPM") + f"flip-{flip}_" * (suffix != "MTR") + f"mt-{'on' if timing.mt else 'off'}"
    )


def _write_bids(simulation: Simulation, stem: Path, suffix: str, grid: Grid, volumes: Iterator[Array]) -> None:
    scans = simulation.model.scans
    kind: dict[str, Any] = {"PulseSequenceType": scans[0].bids_type} if scans[0].bids_type else {}
    timings = [timing for scan in scans for timing in scan.timings()]
    for index, (volume, timing) in enumerate(zip(volumes, timings, strict=True), 1):
        entities = f"{SUFFIXES[suffix].entity}-{index:02}"
        if suffix in ("MTR", "MTS", "MPM"):
            entities = _mt_entities(timing, timings, suffix)
            kind = kind | {"MTState": bool(timing.mt)}
        path = Path(f"{stem}_{entities}_{suffix}.nii.gz")
        settings = timing._replace(spoiler_cycles=timing.spoiler_cycles and timing.spoiler_cycles / CYCLES_PER_MOMENT)
        stated = {
            KEYS[field][0]: round(value, 9)
            for field, value in settings._asdict().items()
            if (value and value < math.inf) or (field, value) == ("phase_increment", 0)
        }
        write_nifti(path, grid, [volume])
        write_json(sidecar_path(path), stated | kind | simulation.origin)


def remove_subjects(out: Path) -> None:
    """Remove only what an earlier simulation wrote.

    A subject's truth goes last, as it marks the subject as simulated.
    """
    for truth in sorted((out / TRUTH).glob("sub-*")):
        subject = out / truth.name
        series = [f"anat/{truth.name}_*{usual.entity}-*_{suffix}.*" for suffix, usual in SUFFIXES.items()]
        patterns = ["images.nii.gz", "images.json", *raw_scans.PATTERNS, *series, f"anat/{truth.name}_*UNIT1.*"]
        sessions = [session.name for session in truth.glob("ses-*")]
        if sessions:
            patterns = [f"{session}/{pattern}" for session in sessions for pattern in patterns]
            patterns += [f"ses-1/anat/{truth.name}_ses-1_T1w.*", f"{truth.name}_sessions.tsv"]
            (out / "participants.tsv").unlink(missing_ok=True)
        files = [file for pattern in patterns for file in subject.glob(pattern)]
        for file in dict.fromkeys([*files, *truth.rglob(f"{truth.name}_*")]):
            file.unlink()
        for root in (subject, truth):
            for folder in (*root.glob("ses-*/*/"), *root.glob("*/"), root):
                with contextlib.suppress(OSError):
                    folder.rmdir()
