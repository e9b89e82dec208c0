"""Field maps from the scans that sites have."""

import nibabel
import numpy as np
import pytest

from tests.support import ramp, refused, save, succeeds, write_json

SHAPE = (24, 20, 6)
B1 = ramp(0.7, 1.3, 0, SHAPE)


def calibrated(folder, *arguments):
    succeeds("calibrate", *arguments, "--out", folder / "map.nii")
    return nibabel.load(folder / "map.nii").get_fdata()


def with_sidecar(path, values, **keys):
    write_json(path.with_suffix(".json"), keys)
    return save(path, values)


def afi_signals(flip, t1=0.9):
    """By following Mz through the pulses."""
    mz = np.ones(SHAPE)
    signals = []
    for tr in [0.02, 0.1] * 200:
        signals.append(mz * np.sin(flip))
        mz = 1 + (mz * np.cos(flip) - 1) * np.exp(-tr / t1)
    return signals[-2:]


def test_afi_in_either_order_or_as_one_file(tmp_path):
    signals = afi_signals(np.radians(55) * B1)
    paths = [
        with_sidecar(tmp_path / f"{tr}.nii", signal, FlipAngle=55, RepetitionTimeExcitation=tr / 1000)
        for tr, signal in zip((20, 100), signals, strict=True)
    ]
    both = save(tmp_path / "both.nii", np.stack(signals, axis=3))
    for arguments in (paths, paths[::-1], [both, "--flip", 55, "--tr", "20ms", "--tr", "100ms"]):
        np.testing.assert_allclose(calibrated(tmp_path, "b1", *arguments, "--method", "afi"), 100 * B1, rtol=0.005)
    assert "FlipAngle" in refused("calibrate", "b1", both, "--method", "afi", "--out", tmp_path)
    assert "--tr" in refused("calibrate", "b1", both, "--method", "afi", "--flip", 55, "--out", tmp_path)


def test_double_angles_and_siemens_maps(tmp_path):
    paths = [
        with_sidecar(tmp_path / f"{flip}.nii", np.sin(np.radians(flip) * B1), FlipAngle=flip) for flip in (120, 60)
    ]
    np.testing.assert_allclose(calibrated(tmp_path, "b1", *paths, "--method", "dam"), 100 * B1, rtol=1e-4)
    angles = with_sidecar(tmp_path / "famp.nii", 800 * B1, FlipAngle=8)
    np.testing.assert_allclose(calibrated(tmp_path, "b1", angles, "--method", "tfl"), 100 * B1, rtol=1e-4)
    assert "same image" in refused(
        "calibrate", "b1", angles, angles, "--method", "dam", "--flip", 60, "--out", tmp_path
    )


@pytest.mark.parametrize("slices", [slice(None), slice(1)])
def test_a_phase_difference_is_unwrapped(tmp_path, slices):
    b0 = ramp(-500, 450, 0, SHAPE)[:, :, slices]
    phase = np.angle(np.exp(-2j * np.pi * b0 * 0.0025))
    path = with_sidecar(tmp_path / "difference.nii", phase, EchoTime1=0.005, EchoTime2=0.0075)
    assert np.abs(calibrated(tmp_path, "b0", "--phase-difference", path)).max() <= 200
    np.testing.assert_allclose(calibrated(tmp_path, "b0", "--phase-difference", path, "--unwrap"), b0, atol=0.01)


def test_one_phase_for_both_echoes_is_refused(tmp_path):
    size = save(tmp_path / "size.nii", B1)
    phase, copy = (save(tmp_path / name, B1) for name in ("phase.nii", "copy.nii"))
    for second in (phase, copy):
        flags = "--phase", phase, "--phase", second, "--echo-shift", "2ms", "--out", tmp_path / "out"
        assert "zeros" in refused("calibrate", "b0", size, size, *flags)


def test_the_siemens_field_map(tmp_path, public_data):
    first, second, difference = sorted((public_data / "siemens-fieldmap").glob("*.nii.gz"))
    b0 = calibrated(tmp_path, "b0", first, second, "--phase-difference", difference, "--conjugate")
    expected = nibabel.load(difference).get_fdata() / 8192 / 0.00246
    bright = nibabel.load(first).get_fdata() > 100
    np.testing.assert_allclose(
        b0[bright & (np.abs(expected) < 200)], expected[bright & (np.abs(expected) < 200)], atol=0.01
    )


def double_angles(folder, scale=1.0, gain=1.0, **keys):
    paths = []
    for flip, own_gain in ((60, 1.0), (120, gain)):
        values = scale * np.sin(np.radians(flip) * B1) * ramp(0.8, 1.2, 1, SHAPE) * own_gain
        slopes = {"PhilipsRescaleSlope": 2 * own_gain, "PhilipsScaleSlope": 0.1}
        paths.append(with_sidecar(folder / f"{flip}.nii", np.minimum(values, 4095), FlipAngle=flip, **slopes, **keys))
    return paths


def test_raw_scans_lose_their_philips_scaling(tmp_path):
    found = calibrated(tmp_path, "b1", *double_angles(tmp_path, gain=1.15), "--method", "dam")
    np.testing.assert_allclose(found, 100 * B1, rtol=1e-4)


def test_clipped_voxels_get_no_b1(tmp_path):
    found = calibrated(tmp_path, "b1", *double_angles(tmp_path, scale=4500), "--method", "dam")
    assert 0.05 < np.isnan(found).mean() < 0.7
    np.testing.assert_allclose(found[np.isfinite(found)], 100 * B1[np.isfinite(found)], rtol=1e-4)
    assert "clipped" in (tmp_path / "map.json").read_text()


@pytest.mark.parametrize(("tr", "warns"), [(1.5, True), (6, False)])
def test_double_angles_need_a_long_tr(tmp_path, tr, warns):
    paths = double_angles(tmp_path, RepetitionTime=tr)
    assert ("full recovery" in succeeds("calibrate", "b1", *paths, "--method", "dam", "--out", tmp_path).err) == warns


def test_an_inputs_sidecar_is_never_replaced(tmp_path):
    paths = double_angles(tmp_path)
    assert "sidecar" in refused("calibrate", "b1", *paths, "--method", "dam", "--out", tmp_path / "60.nii.gz")
