"""The estimator and the sequence that docs/extending.md works through, taken from that page."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import hpcqmri
import hpcqmri.estimators
from hpcqmri.physics.sequences import SEQUENCES
from tests.support import edit, images, make_job, ramp, read_map, save, succeeds

PAGE = Path(__file__).parents[1] / "docs/extending.md"


def saved(name, folder):
    (source,) = re.findall(rf'^```python title="{name}.py"\n(.*?)^```', PAGE.read_text(), re.M | re.S)
    (folder / f"{name}.py").write_text(source)


def test_a_new_estimator_maps_with_a_known_b1(tmp_path, monkeypatch):
    saved("random_search", tmp_path)
    monkeypatch.setattr(hpcqmri.estimators, "__path__", [*hpcqmri.estimators.__path__, str(tmp_path)])
    monkeypatch.setitem(hpcqmri.estimators.METHODS, "random", "random_search:RandomSearch")
    b1 = ramp(0.9, 1.1, 2)
    save(tmp_path / "b1.nii", b1)
    job = make_job(tmp_path, signals=images(b1=b1), report=True, known={"b1": "b1.nii"})
    edit(job, "estimator", method="random", tries=2000)
    assert "T1map" in succeeds("map", job, "--dry-run").out
    assert "Warning" not in succeeds("map", job).err
    assert np.median(np.abs(read_map(tmp_path / "maps", "T1map") / ramp(0.7, 1.4, 0) - 1)) < 0.03
    assert "a random search" in (tmp_path / "maps/sub-01.html").read_text()
    del sys.modules["hpcqmri.estimators.random_search"]


def test_a_new_sequence_has_its_textbook_signal_and_is_fitted(tmp_path, monkeypatch):
    saved("saturation_recovery", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(SEQUENCES, "sr", importlib.import_module("saturation_recovery").SaturationRecovery)
    delays = np.array([0.1, 0.4, 1.5, 4])
    scans = [{"sequence": "sr", "delay": delays.tolist(), "flip": 60, "te": 0.005}]
    job = {"scans": scans, "model": {"tissue": "single"}, "estimator": {"method": "lsq"}}
    expected = (1 - np.exp(-delays / 1.2)) * np.sin(np.radians(0.9 * 60)) * np.exp(-0.005 / 0.05)
    np.testing.assert_allclose(hpcqmri.signal(job, t1=1.2, t2=0.05, b1=0.9), expected, rtol=1e-10)

    simulated = hpcqmri.simulate(job | {"simulate": {"voxel_size": 12}}, tmp_path / "head")
    hpcqmri.run(simulated, out=tmp_path / "maps", workers=1)
    truth = read_map(tmp_path / "head/derivatives/truth", "T1map")
    assert np.nanmedian(read_map(tmp_path / "maps", "T1map") / truth) == pytest.approx(1, abs=0.02)
    assert "saturation-recovery" in (tmp_path / "maps/sub-01.html").read_text()
