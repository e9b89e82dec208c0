"""Each unit that a user may type or read, against its value."""

import json

import numpy as np
import pytest

import hpcqmri
from hpcqmri.core.schema import seconds
from hpcqmri.physics.noise import from_background
from tests.support import make_job, noisy, read_map, save, succeeds


@pytest.mark.parametrize("text", ["0.0025", "0.0025 s", "2.5ms", "2.5 msec", "2500 us", "2500 µs", "2500 μs"])
def test_times(text):
    assert seconds(text) == 0.0025


@pytest.mark.parametrize(("unit", "value"), [("hz", 20.0), ("rad/s", 40 * np.pi)])
def test_a_known_b0(tmp_path, unit, value):
    scans = [{"sequence": "bssfp", "flip": [10, 40], "tr": 0.01}]
    job = {"scans": scans, "model": {"tissue": "single", "priors": {"t1": 1.0}}, "estimator": {"method": "lsq"}}
    save(tmp_path / "images.nii", hpcqmri.signal(job, t2=np.full((4, 4, 2), 0.08), b0=20, m0=1000))
    known = {"b0": {"path": str(save(tmp_path / "b0.nii", np.full((4, 4, 2), value))), "unit": unit}, "b1": 1.0}
    job["input"] = {"images": str(tmp_path / "images.nii"), "known": known, "noise": 0.01}
    hpcqmri.run(job | {"output": {"report": False}}, out=tmp_path / "maps", workers=1)
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T2map"), 0.08, rtol=1e-3)


def test_b1_and_myelin_water_are_written_in_percent(tmp_path):
    succeeds("map", make_job(tmp_path, "nnls"))
    for label, expected in (("TB1map", 90), ("MWFmap", 15)):
        assert np.median(read_map(tmp_path / "maps", label)) == pytest.approx(expected, abs=3)
        (sidecar,) = tmp_path.glob(f"maps/sub-01/*/sub-01_{label}.json")
        assert json.loads(sidecar.read_text())["Units"] == "percent"


def test_the_noise_of_air_is_that_of_its_real_part():
    assert from_background(noisy(np.zeros(20_000), 3.0)) == pytest.approx(3.0, rel=0.02)
