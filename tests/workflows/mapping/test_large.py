"""Work that is split because it is large gives what it gives in one piece."""

import json
import re
import subprocess
import sys
import threading

import nibabel
import numpy as np
import pytest

from hpcqmri.core.presets import preset
from hpcqmri.io.images.blocks import tile
from hpcqmri.io.storage import files
from hpcqmri.workflows.calibrate import run as calibration
from hpcqmri.workflows.mapping.control import flow
from hpcqmri.workflows.mapping.export import task as export
from hpcqmri.workflows.mapping.ingest import task as ingest
from tests.support import SHAPE, edit, make_job, map_bytes, ramp, save, succeeds, tasks_run


@pytest.mark.parametrize("method", ["lsq", "nnls"])
def test_a_large_subject_is_read_and_written_in_parts(tmp_path, monkeypatch, method):
    save(tmp_path / "b1.nii", ramp(0.9, 1.1, 2))
    save(tmp_path / "labels.nii", np.indices(SHAPE)[0] // 3)
    job = edit(make_job(tmp_path, method, labels="labels.nii"), "input.known", b1="b1.nii")
    succeeds("map", job, "--out", tmp_path / "whole")
    for module in (export, flow, ingest):
        monkeypatch.setattr(module, "LARGE_GRID", 1)
    succeeds("map", job, "--out", tmp_path / "parts")
    assert tasks_run(tmp_path / "parts")["read"] == 2
    assert tasks_run(tmp_path / "parts")["write"] > 3
    assert map_bytes(tmp_path / "parts") == map_bytes(tmp_path / "whole")
    assert (tmp_path / "parts/summary.tsv").read_text() == (tmp_path / "whole/summary.tsv").read_text()


@pytest.mark.parametrize("shape", [(40, 31, 17), (50, 50, 1), (3, 3, 3)])
def test_blocks_cover_each_voxel_once_and_fit(shape):
    covered = np.zeros(shape, int)
    for block in tile(shape, 2000, (2, 2, 9)):
        covered[block.context][block.inner] += 1
        assert covered[block.context].size <= 2000
    assert (covered == 1).all()


def test_calibrations_in_blocks_show_no_seam(tmp_path, monkeypatch):
    succeeds("simulate", preset("spgr-dess-vpm"), "--out", tmp_path, "--voxel-size", 6, "--coils", 4)
    raw = tmp_path / "sub-01"

    def calibrated(folder):
        succeeds("calibrate", "coils", *sorted(raw.glob("coils-*")), "--out", folder)
        succeeds("calibrate", "b0", *sorted(raw.glob("b0-*")), "--echo-shift", "2.3ms", "--smooth", 9, "--out", folder)
        return [nibabel.load(folder / f"{name}.nii.gz").get_fdata() for name in ("images", "b0")]

    images, b0 = calibrated(tmp_path / "whole")
    monkeypatch.setattr(calibration, "BLOCK_BYTES", 4_000_000)
    split_images, split_b0 = calibrated(tmp_path / "split")
    np.testing.assert_allclose(split_b0, b0, atol=1e-3)
    assert 0 < np.abs(split_images - images)[images > 0.2 * images.max()].max() < 0.002 * images.max()


@pytest.mark.parametrize("name", ["mese-nnls", "spgr-dess-perk"])
def test_the_forecast_lies_above_the_measured_peak(tmp_path, name):
    succeeds("simulate", preset(name), "--out", tmp_path, "--voxel-size", 3)
    job = tmp_path / "job.toml"
    if "perk" in name:
        edit(job, "estimator", samples=20_000, bandwidth=4)
    forecast = succeeds("map", job, "--dry-run", "--workers", 2).out
    subprocess.run([sys.executable, "-m", "hpcqmri", "map", job, "--workers", "2"], check=True, capture_output=True)
    peak = json.loads((tmp_path / "derivatives/hpcqmri/.hpcqmri/timings.json").read_text())["peak_bytes"]
    assert peak < 1e9 * float(re.search(r"Predicted memory: ([\d.]+)", forecast)[1])
    assert "perk" not in name or "prepar" in forecast


def test_a_file_that_is_listed_before_it_opens_is_awaited(tmp_path):
    """A dangling link behaves as a file does while NFS trusts a failed lookup."""
    (tmp_path / "late").symlink_to(tmp_path / "target")
    threading.Timer(0.2, (tmp_path / "target").touch).start()
    assert files.await_file(tmp_path / "late").exists()
    assert not files.await_file(tmp_path / "absent").exists()
