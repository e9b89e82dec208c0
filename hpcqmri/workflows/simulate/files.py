"""The files of one simulated subject: its images and its truth."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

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
from hpcqmri.physics.sequences import Scan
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
    """Return the pattern of a parameter's true map, in which `{subject}` stands for the label."""
    datatype = "fmap" if parameter.name == "b1" else "anat"
    return f"{TRUTH}/sub-{{subject}}/{datatype}/sub-{{subject}}_{parameter.file_label}.nii.gz"


def _timings(scans: Sequence[Scan]) -> list[Timing]:
    """Return the timing of each volume."""
    timings: list[Timing] = []
    for scan in scans:
        timings += scan.timings()
    return timings


def bids_suffix(simulation: Simulation) -> str | None:
    """Return the suffix to write.

    A cohort is BIDS where its scans are one series that BIDS has a name for: a train, or single volumes.
    """
    scans = simulation.model.scans
    if not simulation.settings.subjects or simulation.settings.coils or len({type(scan) for scan in scans}) != 1:
        return None
    suffix = usual_suffix(type(scans[0]))
    if not suffix or (scans[0].volumes > 1 and len(scans) > 1):
        return None
    pulse_durations = {scan.pulse_duration for scan in scans if isinstance(scan, PulsedScan)}
    if len(pulse_durations) > 1:  # no sidecar key holds them, and a BIDS job has only one
        return None
    timings = _timings(scans)
    if any(timing.mt for timing in timings):
        return suffix_with_mt(scans)
    candidates = [suffix]
    if simulation.model.decays_with_t2_star:
        candidates.append("MEGRE")
    for name in candidates:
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
        """Return a generator that is this visit's own, for one purpose."""
        seed = [self.simulation.settings.seed, self.number, *purpose]
        if self.session:
            seed += [4, self.session]
        if self.simulation.protocol:
            seed += [5, self.simulation.protocol]
        return np.random.default_rng(seed)

    @property
    def pose(self) -> Array | None:
        """The move (4, 4) since the first session, if this is a later one."""
        if not self.session:
            return None
        return random_pose(self.simulation, self.number, 0, self.session, between=True)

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
        """Yield each volume without noise. With `motion`, each scan after the first has a pose of its own."""
        simulation = self.simulation
        model = simulation.model
        poses = {}  # by the first volume of each scan that moves
        first_volume: dict[int, int] = {}  # of the scan that a volume belongs to
        if simulation.settings.motion:
            for scan, volumes in enumerate(model.acquisitions):
                first_volume |= dict.fromkeys(volumes, volumes[0])
                if scan:
                    poses[volumes[0]] = random_pose(simulation, self.number, scan, self.session)
        if poses:
            moves = {f"volume {first + 1}": pose for first, pose in poses.items()}
            write_json(self.path(f"{TRUE_STEM}_motion.json"), moves)
        start = np.eye(4) if self.pose is None else self.pose

        @functools.lru_cache(1)
        def moved(first: int) -> Drawing:
            return draw(simulation, self.number, poses[first] @ start)

        for volume in range(model.volumes):
            first = first_volume.get(volume, 0)
            drawing = moved(first) if first else still
            yield drawing.whole(drawing.signals[volume])

    def write(self) -> Drawing:
        """Write the images and the true maps, and return the head as the first scan saw it."""
        simulation = self.simulation
        still = draw(simulation, self.number, self.pose)
        grid = still.grid
        random = self.random()
        self.write_truth(still)
        folder = self.out / f"sub-{self.label}"
        coils = simulation.settings.coils
        if coils:
            raw_scans.write_coil_images(folder, still, simulation.noise, coils, random, simulation.origin)
        if simulation.settings.afi:
            paths = [self.path(pattern) for pattern in raw_scans.AFI_FILES]
            raw_scans.write_afi(paths, still, simulation.noise.min(), self.random(2))
        clean = self.clean_volumes(still)
        signed = simulation.model.signed
        noisy = complex_image if signed else rician
        volumes = (noisy(volume, sd, random) for volume, sd in zip(clean, simulation.noise, strict=True))
        stem = self.path("sub-{subject}/anat/sub-{subject}")
        suffix = bids_suffix(simulation)
        if not suffix:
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
    simulation, *further_protocols = (of_subject(protocol, number) for protocol in protocols)
    stem = out / TRUE_STEM.format(subject=label)
    names = ({"index": index, "name": name} for index, name in _label_names(simulation).items())
    write_tsv(Path(f"{stem}_dseg.tsv"), names)  # first, as the truth marks a subject as simulated
    sessions = simulation.settings.sessions
    if sessions:
        study_files.write_anatomy(simulation, out, stem, number, label)
        for session in range(sessions):
            for protocol in further_protocols:
                _Visit(protocol, out, number, label, session).write()
            visit = _Visit(simulation, out, number, label, session)
            still = visit.write()
            if simulation.settings.lesions and has_lesions(simulation.settings, number):
                visit.write_lesion_mask(still)
        return
    still = _Visit(simulation, out, number, label, 0).write()
    write_nifti(Path(f"{stem}_dseg.nii.gz"), still.grid, [still.whole(still.labels)], np.int32)
    write_nifti(Path(f"{stem}_desc-brain_mask.nii.gz"), still.grid, [still.whole(still.labels > 0)], np.uint8)


def _mt_entities(timing: Timing, timings: list[Timing], suffix: str) -> str:
    """Return the part of a file's name that tells this volume from the other `timings` of an MT series."""
    entities = []
    if suffix == "MPM":
        echo_times = sorted({volume.te or 0 for volume in timings})
        entities.append(f"echo-{1 + echo_times.index(timing.te or 0)}")
    if suffix != "MTR":
        flips = sorted({volume.flip or 0 for volume in timings})
        entities.append(f"flip-{1 + flips.index(timing.flip or 0)}")
    entities.append("mt-on" if timing.mt else "mt-off")
    return "_".join(entities)


def _sidecar_of(timing: Timing) -> dict[str, object]:
    """Return a volume's settings, under their BIDS keys."""
    if timing.spoiler_cycles:
        timing = timing._replace(spoiler_cycles=timing.spoiler_cycles / CYCLES_PER_MOMENT)
    sidecar = {}
    for field, value in timing._asdict().items():
        if (value and value < math.inf) or (field, value) == ("phase_increment", 0):
            sidecar[KEYS[field][0]] = round(value, 9)
    return sidecar


def _write_bids(simulation: Simulation, stem: Path, suffix: str, grid: Grid, volumes: Iterator[Array]) -> None:
    scans = simulation.model.scans
    timings = _timings(scans)
    for index, (volume, timing) in enumerate(zip(volumes, timings, strict=True), 1):
        entities = f"{SUFFIXES[suffix].entity}-{index:02}"
        sidecar = _sidecar_of(timing)
        if scans[0].bids_type:
            sidecar["PulseSequenceType"] = scans[0].bids_type
        if suffix in ("MTR", "MTS", "MPM"):
            entities = _mt_entities(timing, timings, suffix)
            sidecar["MTState"] = bool(timing.mt)
        path = Path(f"{stem}_{entities}_{suffix}.nii.gz")
        write_nifti(path, grid, [volume])
        write_json(sidecar_path(path), sidecar | simulation.origin)


def _simulated_patterns(subject: str, sessions: list[str]) -> list[str]:
    """Return the patterns of all that a simulation may write in the folder of a subject, such as "sub-01"."""
    series = [f"anat/{subject}_*{usual.entity}-*_{suffix}.*" for suffix, usual in SUFFIXES.items()]
    of_a_visit = ["images.nii.gz", "images.json", *raw_scans.PATTERNS, *series, f"anat/{subject}_*UNIT1.*"]
    if not sessions:
        return of_a_visit
    patterns = []
    for session in sessions:
        patterns += [f"{session}/{pattern}" for pattern in of_a_visit]
    return [*patterns, f"ses-1/anat/{subject}_ses-1_T1w.*", f"{subject}_sessions.tsv"]


def remove_subjects(out: Path) -> None:
    """Remove only what an earlier simulation wrote.

    A subject's truth goes last, as it marks the subject as simulated.
    """
    for truth in sorted((out / TRUTH).glob("sub-*")):
        subject = out / truth.name
        sessions = [session.name for session in truth.glob("ses-*")]
        if sessions:
            (out / "participants.tsv").unlink(missing_ok=True)
        files: list[Path] = []
        for pattern in _simulated_patterns(truth.name, sessions):
            files += subject.glob(pattern)
        files += truth.rglob(f"{truth.name}_*")
        for file in dict.fromkeys(files):
            file.unlink()
        for root in (subject, truth):
            for folder in (*root.glob("ses-*/*/"), *root.glob("*/"), root):
                with contextlib.suppress(OSError):
                    folder.rmdir()
