"""Simulated coil images, and the calibration scans that go with them."""

from pathlib import Path

import numpy as np

from hpcqmri.calibration.fields import bloch_siegert_constant, pulse_shape
from hpcqmri.calibration.flip_angles import FlipScan
from hpcqmri.core.arrays import Array
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.storage.files import write_json
from hpcqmri.phantom.head import coil_sensitivities
from hpcqmri.physics.noise import rician
from hpcqmri.workflows.simulate.drawing import Drawing

# Of the files that are written here.
PATTERNS = ("coils-*.nii.gz", "coils-*.json", "b0-echo?.nii.gz", "bs-*us.nii.gz", "fmap/*_acq-tr?_TB1AFI.*")
ECHO_TIMES = (0.004, 0.0063)  # s
CALIBRATION_SNR = 50.0  # where m0 is 1, after combining the coils
AFI = FlipScan(method="afi", flip=(60.0,), tr=(0.02, 0.1))
AFI_FILES = [f"sub-{{subject}}/fmap/sub-{{subject}}_acq-tr{number}_TB1AFI.nii.gz" for number in (1, 2)]


def write_afi(paths: list[Path], drawing: Drawing, noise: float, random: np.random.Generator) -> None:
    """Write an AFI scan, perfectly spoiled (Yarnykh 2007)."""
    assert AFI.tr
    truth = drawing.truth
    angle = np.radians(AFI.flip[0]) * truth.get("b1", 1.0)
    t1_maps = (truth[name] for name in ("t1", "t1_ie", "t1_observed") if name in truth)
    t1 = next(t1_maps, 1.0)
    first, second = (np.exp(-tr / t1) for tr in AFI.tr)
    scale = truth["m0"] * np.sin(angle) / (1 - first * second * np.cos(angle) ** 2)
    for path, tr, (decay_after, decay_before) in zip(paths, AFI.tr, ((first, second), (second, first)), strict=True):
        signal = np.abs(scale * (1 - decay_before + (1 - decay_after) * decay_before * np.cos(angle)))
        write_nifti(path, drawing.grid, [rician(drawing.whole(signal), noise, random)])
        write_json(sidecar_path(path), {"FlipAngle": AFI.flip[0], "RepetitionTimeExcitation": tr})


def write_coil_images(
    folder: Path, drawing: Drawing, noise: Array, coils: int, random: np.random.Generator, origin: dict[str, str]
) -> None:
    """Write one complex file for each contrast, with the coils on the fourth axis and `origin` as its sidecar."""
    grid = drawing.grid
    voxels = drawing.voxels
    truth = drawing.truth
    sensitivities = coil_sensitivities(grid.positions(voxels), coils)
    b0 = truth.get("b0", 0.0)
    b1 = truth.get("b1", 1.0)

    def write(name: str, magnetisation: Array, sd: float) -> None:
        def coil_image(sensitivity: Array) -> Array:
            image = sd * random.standard_normal(2 * grid.size, np.float32).view(np.complex64)
            image[voxels] += sensitivity * magnetisation
            return image

        write_nifti(folder / f"{name}.nii.gz", grid, map(coil_image, sensitivities), np.complex64, coils)

    precession = [np.exp(-2j * np.pi * b0 * te) for te in ECHO_TIMES]
    for number, (signal, sd) in enumerate(zip(drawing.signals, noise, strict=True), 1):
        write(f"coils-{number:02}", signal * precession[0] * np.exp(0.4j * number), sd)
        write_json(folder / f"coils-{number:02}.json", origin)
    for number, turn in enumerate(precession, 1):
        write(f"b0-echo{number}", truth["m0"] * turn, 1 / CALIBRATION_SNR)
    # A Fermi pulse of 0.075 G and 8 ms, 4 kHz off resonance.
    shift = bloch_siegert_constant(pulse_shape("fermi"), 0.008, 4000.0) * 0.075**2
    for name, sign in (("plus", 1), ("minus", -1)):
        write(f"bs-{name}", truth["m0"] * precession[0] * np.exp(1j * sign * shift * b1**2), 1 / CALIBRATION_SNR)
