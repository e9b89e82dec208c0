"""Each folder here was written by the release that brought in its format. Never regenerate one."""

import json
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr

from hpcqmri.estimators.perk.region_training import RegionTraining
from hpcqmri.estimators.perk.training import Training
from hpcqmri.spec.pulse import load_pulse
from tests.support import edit, map_bytes, read_map, read_tsv, refused, succeeds, tasks_run


@pytest.fixture(
    params=sorted(path.name for path in Path(__file__).parent.glob("[0-9]*") if (path / "job.toml").exists())
)
def stored(request, tmp_path):
    return shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "copy")


def test_results_open_and_count_as_done(stored):
    assert "1 done already" in succeeds("map", stored / "job.toml").err
    succeeds("report", stored / "maps")
    assert "T1 (s)" in (stored / "maps/sub-01.html").read_text()
    t1 = zarr.open_array(stored / "maps/zarr/sub-01.zarr/T1map", mode="r")[...]
    np.testing.assert_array_equal(t1, read_map(stored / "maps", "T1map"))


def test_a_trained_model_gives_the_maps_that_it_gave(stored):
    succeeds("map", stored / "job.toml", "--out", stored / "again")
    np.testing.assert_allclose(read_map(stored / "again", "T1map"), read_map(stored / "maps", "T1map"), rtol=1e-3)


@pytest.fixture(
    scope="module", params=sorted(Path(__file__).parent.glob("*/samples.tar.xz")), ids=lambda path: path.parent.name
)
def unpacked(request, tmp_path_factory):
    """What `write_samples.py` wrote."""
    folder = tmp_path_factory.mktemp("samples")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def samples(unpacked, tmp_path):
    return shutil.copytree(unpacked, tmp_path / "samples")


@pytest.fixture
def short_training(monkeypatch):
    """New labels make PERK train again. A job can't ask for a smaller model, as it would then be another job."""
    for_voxels, for_regions = Training.steps, RegionTraining.steps
    small = {"samples": 4000, "features": 100, "bandwidth": 4}
    monkeypatch.setattr(Training, "steps", lambda self, key: for_voxels(replace(self, **small), key))
    monkeypatch.setattr(RegionTraining, "steps", lambda self, *keys: for_regions(replace(self, samples=4000), *keys))


@pytest.mark.usefixtures("short_training")
def test_every_job_counts_as_done_and_takes_new_labels(samples):
    jobs = [*samples.glob("presets/*/job.toml"), *samples.glob("trained/*/job.toml"), samples / "calibrated/job.toml"]
    assert len(jobs) >= 20
    for job in jobs:
        before = map_bytes(job.with_name("maps"))
        for _ in range(2):
            assert "0 to map" in succeeds("map", job).err, job
        assert tasks_run(job.with_name("maps")) == {}
        (labels,) = job.parent.glob("derivatives/truth/sub-01/anat/*_mask.nii.gz")
        succeeds("map", edit(job, "input", labels=str(labels)))
        assert map_bytes(job.with_name("maps")) == before
        assert read_tsv(job.with_name("maps") / "summary.tsv")[0]["state"] == "done"


@pytest.mark.parametrize("name", ["bids-mese", "irt1", "mcdespot", "stfr3-perk"])
def test_old_results_get_their_pages(samples, name):
    succeeds("report", samples / f"presets/{name}/maps")
    assert "were computed with hpcqmri" in (samples / f"presets/{name}/maps/sub-01.html").read_text()


@pytest.mark.parametrize(
    ("table", "keys"), [("scans.0", {"tr": 0.02}), ("input", {"noise": 0.01}), ("estimator", {"starts": 3})]
)
def test_a_change_to_old_results_is_noticed(samples, table, keys):
    job = edit(samples / "presets/vfa-t1/job.toml", table, **keys)
    assert "different job" in refused("map", edit(job, "input", subject="02"))


@pytest.mark.parametrize(("name", "label"), [("stfr", "MWFmap"), ("ir", "T1map"), ("custom", "T2map")])
def test_every_kind_of_trained_model_gives_its_maps(samples, name, label):
    folder = samples / "trained" / name
    succeeds("map", folder / "job.toml", "--out", folder / "again")
    np.testing.assert_allclose(
        read_map(folder / "again", label), read_map(folder / "maps", label), rtol=1e-3, atol=1e-3
    )


def test_an_old_model_says_why_its_regions_have_no_estimate(samples):
    job = samples / "trained/stfr/job.toml"
    (labels,) = job.parent.glob("derivatives/truth/sub-01/anat/*_mask.nii.gz")
    edit(job, "input", labels=str(labels))
    for out in (job.with_name("maps"), job.with_name("again")):
        succeeds("map", job, "--out", out)
        (row,) = (row for row in read_tsv(out / "regions.tsv") if row["parameter"] == "mwf")
        assert row["pooled"] == "n/a"
        assert "train it again" in row["pooled_reason"]


def test_old_results_get_a_pooled_estimate_for_new_labels(samples):
    job = samples / "presets/mese-nnls/job.toml"
    (labels,) = job.parent.glob("derivatives/truth/sub-01/anat/*_mask.nii.gz")
    succeeds("map", edit(job, "input", labels=str(labels)))
    assert "fit" not in tasks_run(job.with_name("maps"))
    (row,) = (row for row in read_tsv(job.with_name("maps") / "regions.tsv") if row["parameter"] == "mwf")
    assert 0 < float(row["pooled"]) < 20


def test_a_half_done_run_finishes(samples):
    job = samples / "half-done/job.toml"
    assert "2 to map, 1 done already" in succeeds("map", job).err
    succeeds("map", job, "--out", samples / "fresh")
    for subject in ("01", "02", "03"):
        old, new = (read_map(out, "T1map", subject) for out in (job.with_name("maps"), samples / "fresh"))
        np.testing.assert_allclose(old, new, rtol=1e-4)
    assert not list(samples.glob("half-done/maps/.hpcqmri/work/sub-*"))


def test_a_design_counts_as_done(samples):
    before = (samples / "design/out/scans.toml").read_text()
    assert "tasks" not in succeeds("design", samples / "design/design.toml", "--out", samples / "design/out").err
    assert (samples / "design/out/scans.toml").read_text() == before


def test_a_pulse_design_still_says_what_it_found():
    with tarfile.open(Path(__file__).with_name("2") / "samples.tar.xz") as archive:
        stored = json.load(archive.extractfile("./pulse/out/pulse.json"))
    assert load_pulse(stored["hpcqmri"]["file"]).goal.flip == 25
