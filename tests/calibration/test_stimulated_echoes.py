"""B1 from TB1EPI scans, against a Bloch simulation."""

import json

import nibabel
import numpy as np
import pytest

import hpcqmri
from tests.calibration.test_site_scans import calibrated, with_sidecar
from tests.discovery.test_sidecars import VFA, job, put
from tests.exports import warnings_in
from tests.reference_epi import spin_and_stimulated_echo
from tests.support import map_bytes, read_map, refused, save, succeeds, write_json

ANGLES = range(115, 60, -5)
MIXING_TIME = 0.0338
B1 = np.linspace(0.6, 1.4, 41)
SHAPE = (41, 16, 8)
TRUTH = np.broadcast_to(B1[:, None, None], SHAPE)
OBJECT = np.s_[:, 3:13]  # with air on both sides
EPI = ("--method", "epi")


def echoes(t1=1.2, snr=np.inf, angles=ANGLES):
    """By angle and number of the echo."""
    pairs = {angle: spin_and_stimulated_echo(angle * B1, MIXING_TIME, t1) for angle in angles}
    brightest = max(pair[0].max() for pair in pairs.values())
    random = np.random.default_rng(0)
    images = {}
    for angle, pair in pairs.items():
        for echo, signal in enumerate(pair, 1):
            values = np.zeros(SHAPE)
            values[OBJECT] = signal[:, None, None] / brightest
            noise = random.standard_normal(SHAPE) + 1j * random.standard_normal(SHAPE)
            images[angle, echo] = 1000 * np.abs(values + noise / snr)
    return images


def written(folder, images, name="sub-01_echo-{echo}_flip-{angle}_TB1EPI.nii", stated=float, **keys):
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for run, ((angle, echo), values) in enumerate(images.items(), 1):
        settings = {"FlipAngle": stated(angle), "EchoTime": (0.03906, 0.13)[echo - 1], "MixingTime": MIXING_TIME}
        paths.append(with_sidecar(folder / name.format(echo=echo, angle=angle, run=run), values, **settings | keys))
    return paths


def errors_of(percent):
    return np.abs(percent / 100 / TRUTH - 1)[OBJECT]


@pytest.mark.parametrize("t1", [0.8, 1.4, 4.0])
@pytest.mark.parametrize(("snr", "smooth"), [(np.inf, 0), (50, 8)])
def test_b1_is_within_two_percent(tmp_path, t1, snr, smooth):
    paths = written(tmp_path, echoes(t1, snr))
    errors = errors_of(calibrated(tmp_path, "b1", *paths, *EPI, "--smooth", smooth))
    assert errors[1:].max() < 0.02
    assert errors[0].max() < (0.025 if smooth else 0.02)  # smoothing flattens this steep field at the image's edge
    sidecar = json.loads((tmp_path / "map.json").read_text())
    assert sidecar["Warnings"] == []
    assert "distortion is not corrected" in sidecar["Description"]


def test_files_in_any_order_in_stacks_or_on_philips_scales(tmp_path):
    images = echoes()
    expected = calibrated(tmp_path, "b1", *written(tmp_path, images), *EPI)
    shuffled = np.random.default_rng(0).permutation(written(tmp_path, images, EchoTime=0.039))
    np.testing.assert_array_equal(calibrated(tmp_path, "b1", *shuffled, *EPI), expected)
    stacks = []
    for echo, gain in ((2, 3.0), (1, 1.0)):
        values = gain * np.stack([images[angle, echo] for angle in ANGLES], axis=3)
        keys = {"PhilipsRescaleSlope": 2 * gain, "PhilipsScaleSlope": 0.1, "MixingTime": MIXING_TIME}
        stacks.append(with_sidecar(tmp_path / f"{echo}.nii", values, FlipAngle=list(ANGLES), **keys))
    np.testing.assert_allclose(calibrated(tmp_path, "b1", *stacks, *EPI), expected, rtol=1e-4)


def test_an_echo_without_its_partner_is_left_out(tmp_path):
    paths = written(tmp_path, echoes())
    assert errors_of(calibrated(tmp_path, "b1", *paths[1:], *EPI)).max() < 0.005
    assert f"without {paths[1].name}" in (tmp_path / "map.json").read_text()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"stated": lambda angle: 180 - angle}, "reverse order"),
        ({"stated": lambda angle: 2 * angle}, "refocusing"),
        ({"stated": lambda angle: 90}, "22 at 90°"),
        ({"stated": lambda angle: None}, "no FlipAngle"),
        ({"stated": lambda angle: 65 + (angle * 4) % 55}, "FlipAngle"),
        ({"MixingTime": 33.8}, "Write 0.0338"),
        ({"MixingTime": None}, "no MixingTime"),
    ],
)
def test_sidecars_that_would_give_a_wrong_map_are_refused(tmp_path, fault, cause):
    paths = written(tmp_path, echoes(snr=50), **fault)
    assert cause in refused("calibrate", "b1", *paths, *EPI, "--out", tmp_path / "out")


@pytest.mark.parametrize(
    "name",
    [
        "sub-01_echo-{echo}_flip-{angle}_TB1EPI.nii",
        "sub-01_run-{run}_echo-{echo}_flip-{angle}_TB1EPI.nii",
        "sub-01_acq-e{echo}_flip-{angle}_TB1EPI.nii",
    ],
)
def test_a_bids_run_needs_no_finished_map(tmp_path, name):
    paths = written(tmp_path / "raw/sub-01/fmap", echoes(), name)
    tables = {"scans": [VFA], "model": {"tissue": "single"}}
    signals = np.zeros((*SHAPE, 2))
    signals[OBJECT] = hpcqmri.signal(tables, t1=1.0, b1=TRUTH[OBJECT])
    for number, flip in enumerate(VFA["flip"]):
        settings = {"FlipAngle": flip, "RepetitionTimeExcitation": VFA["tr"]}
        put(tmp_path / "raw/sub-01/anat", f"sub-01_flip-{number}_VFA", signals[..., number], **settings)
    save(tmp_path / "mask.nii", signals[..., 0] > 0)
    path = job(tmp_path, [], {}, bids="raw", suffix="VFA", mask="mask.nii", noise=1e-4)
    said = succeeds("map", path).err
    assert not warnings_in(said)
    assert "distortion is not corrected" in said
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map")[OBJECT][1:], 1.0, rtol=0.02)

    sidecar = json.loads((tmp_path / "maps/sub-01/anat/sub-01_T1map.json").read_text())
    write_json(paths[-1].with_suffix(".json"), {})  # the job holds all that it needs
    hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(tmp_path / "maps")
    save(paths[-1], 1.01 * nibabel.load(paths[-1], mmap=False).get_fdata())
    with pytest.raises(hpcqmri.InputError, match="b1 image"):
        hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again")
