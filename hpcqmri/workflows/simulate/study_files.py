"""What makes a simulated cohort a study: an anatomical image with its labels, and tables of subjects and sessions."""

from pathlib import Path

import numpy as np

from hpcqmri.core.grid import Grid
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.storage.files import write_json, write_tsv
from hpcqmri.phantom import head
from hpcqmri.physics.noise import rician
from hpcqmri.workflows.simulate.plan import SimulateTable, Simulation
from hpcqmri.workflows.simulate.study_design import group_of, labels_of_subject, site_of

ANATOMICAL_IMAGE = "sub-{subject}/ses-1/anat/sub-{subject}_ses-1_T1w.nii.gz"
_T1_WEIGHTED = {head.CSF: 0.15, head.GREY: 0.6, head.WHITE: 1.0, head.LESION: 0.62}
_SCALP = 0.9
_NOISE = 0.02
_FINEST = 1.0  # mm
_DAYS_APART = 180


def _through_the_fissure(grid: Grid) -> Grid:
    """Put a plane of voxels on the midline. The fissure is thin, and the labels must show it if the scans do."""
    affine = grid.affine.copy()
    affine[0, 3] = -(grid.shape[0] // 2) * affine[0, 0]
    return Grid(grid.shape, affine)


def write_anatomy(simulation: Simulation, out: Path, stem: Path, number: int, label: str) -> None:
    """Write a T1-weighted head with voxels of half the size, and the labels and mask that were drawn on it."""
    settings = simulation.settings
    grid = _through_the_fissure(head.head_grid(np.full(3, max(min(settings.voxel_size) / 2, _FINEST))))
    labels = labels_of_subject(settings, number, head.head_labels(grid, settings.seed + number))
    brightness = np.array([0.0, *(_T1_WEIGHTED[tissue] for tissue in sorted(head.NAMES))], np.float32)[labels]
    brightness[head.scalp(grid)] = _SCALP
    image = rician(brightness, _NOISE, np.random.default_rng([settings.seed, number, 3]))
    path = out / ANATOMICAL_IMAGE.format(subject=label)
    write_nifti(path, grid, [np.rint(1000 * image)], np.int16)
    write_json(sidecar_path(path), {"MRAcquisitionType": "3D"})
    write_nifti(Path(f"{stem}_dseg.nii.gz"), grid, [labels], np.uint8)
    write_nifti(Path(f"{stem}_desc-brain_mask.nii.gz"), grid, [labels > 0], np.uint8)


def write_tables(out: Path, labels: list[str], settings: SimulateTable) -> None:
    """Write participants.tsv, and each subject's table of sessions."""
    participants = []
    for number, label in enumerate(labels):
        row = {"participant_id": f"sub-{label}", "group": group_of(number), "age": 25 + 7 * number % 50}
        if settings.sites > 1:
            row["site"] = f"site{site_of(settings, number) + 1}"
        participants.append(row)
    sessions = settings.sessions or 0
    write_tsv(out / "participants.tsv", participants)
    for label in labels:
        rows = ({"session_id": f"ses-{visit + 1}", "days": visit * _DAYS_APART} for visit in range(sessions))
        write_tsv(out / f"sub-{label}/sub-{label}_sessions.tsv", rows)
