import json

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hpcqmri.calibration.fields import GAMMA, bloch_siegert_constant, pulse_shape
from tests.support import refused, save, succeeds

X, Y, Z = np.meshgrid(np.linspace(-1, 1, 48), np.linspace(-1, 1, 48), np.linspace(-0.4, 0.4, 12), indexing="ij")
BRAIN, GRID = X**2 + Y**2 < 0.8, np.diag([3.0, 3, 3, 1])
B0, B1 = 45 * X - 30 * Y**2 + 20 * Z, 1.15 - 0.35 * (X**2 + Y**2 + Z**2)
COILS = np.stack(
    [np.exp(a * X + b * Y + 1j * (b * X + a * Z + k)) for k, (a, b) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)])], 3
)
COILS /= np.linalg.norm(COILS, axis=3, keepdims=True)


def acquire(magnetisation, seed):
    """At an SNR of 50 for a magnetisation of 1."""
    noise = np.random.default_rng(seed).normal(0, 0.02, (*COILS.shape, 2)) @ [1, 1j]
    return COILS * (magnetisation * BRAIN)[..., None] + noise


def complex_files(folder, *magnetisations):
    return [
        save(folder / f"{i}.nii", acquire(values, i), GRID, np.complex64) for i, values in enumerate(magnetisations)
    ]


def bloch_phase(envelope, duration, offset, gauss):
    """Of a spin on resonance, by rotations about the field of a pulse `offset` hertz above it."""
    step, spins = duration / len(envelope), np.tile([1.0, 0, 0], (len(gauss), 1))
    for amplitude in envelope:  # in the pulse's own frame
        field = np.stack([GAMMA * amplitude * gauss, 0 * gauss, np.full(len(gauss), -2 * np.pi * offset)], axis=1)
        spins = Rotation.from_rotvec(-field * step).apply(spins)
    return np.angle((spins[:, 0] + 1j * spins[:, 1]) * np.exp(-2j * np.pi * offset * duration))


def calibrated(tmp_path, *arguments):
    succeeds("calibrate", *arguments, "--out", tmp_path / "out.nii.gz")
    return nibabel.load(tmp_path / "out.nii.gz").get_fdata()


def rms(values):
    return np.sqrt(np.mean(values[BRAIN] ** 2))


@pytest.mark.parametrize("form", ["complex", "radians", "integers"])
def test_b0_within_a_hertz(tmp_path, form):
    echoes = [np.exp(-2j * np.pi * B0 * te) for te in (0.004, 0.0063)]
    files = complex_files(tmp_path, *echoes)
    for i, echo in enumerate(echoes if form != "complex" else ()):
        save(files[i], np.abs(image := acquire(echo, i)), GRID)
        phase = np.angle(image) if form == "radians" else np.floor(np.angle(image) / np.pi * 4096)
        files += ["--phase", save(tmp_path / f"phase{i}.nii", phase, GRID)]
    assert rms(calibrated(tmp_path, "b0", *files, "--echo-shift", "2.3ms", "--smooth", 6) - B0) < 1


def test_smoothing_fills_a_hole(tmp_path):
    hole = X**2 + Y**2 < 0.01
    files = complex_files(tmp_path, ~hole, ~hole * np.exp(-2j * np.pi * B0 * 0.0023))
    assert np.abs(calibrated(tmp_path, "b0", *files, "--echo-shift", 0.0023, "--smooth", 9) - B0)[hole].max() < 5


@pytest.mark.parametrize("shape", ["fermi", "gaussian"])
def test_the_constant_agrees_with_a_bloch_simulation(shape):
    simulated = bloch_phase(pulse_shape(shape), 0.008, 4000, np.array([0.075]))[0]
    assert bloch_siegert_constant(pulse_shape(shape), 0.008, 4000) * 0.075**2 == pytest.approx(simulated, rel=0.005)


def test_b1_within_a_percent(tmp_path):
    levels = np.linspace(0.3, 1.3, 60)
    phases = [
        np.interp(B1, levels, bloch_phase(pulse_shape("fermi"), 0.008, hz, 0.075 * levels)) for hz in (4000, -4000)
    ]
    plus, minus = complex_files(tmp_path, *(np.exp(1j * (phase - 0.02 * B0)) for phase in phases))
    pulse = "--shape", "fermi", "--duration", "8ms", "--offset", 4000, "--amplitude", "7.5uT", "--smooth", 6
    assert rms(calibrated(tmp_path, "b1", plus, minus, *pulse) / 100 / B1 - 1) < 0.01
    assert "order of the two images" in refused("calibrate", "b1", minus, plus, *pulse, "--out", tmp_path)


def test_joint_combination_descends_and_has_a_lower_noise_floor(tmp_path):
    files = complex_files(tmp_path, 1 + 0.3 * (X > 0), 0.7j, 0.03)
    rss, joint = (calibrated(tmp_path, "coils", *files, "--method", method) for method in ("rss", "joint"))
    assert (np.diff(json.loads((tmp_path / "out.json").read_text())["Costs"]) < 0).all()
    assert abs(joint[BRAIN, 2].mean() - 0.03) < abs(rss[BRAIN, 2].mean() - 0.03) / 2
    assert rms(joint[..., 0] - 1 - 0.3 * (X > 0)) < 0.022


def test_missing_phase_and_unequal_grids_are_refused(tmp_path):
    (first,) = complex_files(tmp_path, 1.0)
    others = {
        "magnitudes only": save(tmp_path / "m.nii", np.abs(COILS), GRID),
        "different grids": save(tmp_path / "g.nii", COILS[1:], GRID, np.complex64),
    }
    for message, second in others.items():
        assert message in refused("calibrate", "b0", first, second, "--echo-shift", "2ms", "--out", tmp_path)


@pytest.mark.parametrize("values", [2000 * X + 500, BRAIN * np.round(2047 * X / X[BRAIN].max())])
def test_integer_phase_that_leaves_its_scale_open_is_refused(tmp_path, values):
    magnitude, phase = save(tmp_path / "m.nii", BRAIN, GRID), save(tmp_path / "p.nii", values, GRID)
    arguments = magnitude, magnitude, "--phase", phase, "--phase", phase, "--echo-shift", "2ms", "--out", tmp_path
    assert "Convert it to radians" in refused("calibrate", "b0", *arguments)


@pytest.mark.parametrize(("highest", "warned"), [(1.2, False), (1.32, True)])
def test_a_bloch_siegert_phase_that_wraps_gets_a_warning(tmp_path, highest, warned):
    b1 = np.linspace(0.8, highest, 40).reshape(10, 4, 1)
    for name, sign in (("plus", 1), ("minus", -1)):
        save(tmp_path / f"{name}.nii", np.exp(1j * sign * 1.9 * b1**2), dtype=np.complex64)
    pulse = "--constant", 190, "--amplitude", "0.1G"
    printed = succeeds("calibrate", "b1", tmp_path / "plus.nii", tmp_path / "minus.nii", *pulse, "--out", tmp_path).err
    assert ("may have wrapped" in printed) == warned
