"""A region's own estimate, from the job to the table and the pages."""

import json

import numpy as np
import pytest

import hpcqmri
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.workflows.mapping.control import flow
from tests import reference
from tests.support import (
    SHAPE,
    bids_mese,
    edit,
    images,
    make_job,
    map_bytes,
    noisy,
    preset_tables,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    tasks_run,
    write_toml,
)

SCANS = [{"sequence": "mese", "echoes": 32, "echo_spacing": 0.01}]
TISSUE = {"mwf": 0.12, "t1_myelin": 1.0, "t1_ie": 1.0, "t2_myelin": 0.021, "t2_ie": 0.078, "b0_myelin": 0}
LABELS = 1 + np.indices(SHAPE)[0] // 4
COLUMNS = ("pooled", "pooled_sd", "slope", "pooled_reason")


def myelin_rows(out):
    return [row for row in read_tsv(out / "regions.tsv") if row["parameter"] == "mwf"]


def pooled_cells(out):
    return [[row[name] for name in COLUMNS] for row in myelin_rows(out)]


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def mapped_regions(folder, clean, noise, **source):
    """The rows of an image (x, y, regions, echoes), in which each slice is a region."""
    save(folder / "labels.nii", 1 + np.indices(clean.shape[:3])[2])
    save(folder / "mask.nii", np.ones(clean.shape[:3]))
    job = make_job(folder, "nnls", noisy(clean, noise), noise=None, labels="labels.nii", mask="mask.nii", **source)
    succeeds("map", edit(job, "scans.0", echoes=32))
    return myelin_rows(folder / "maps")


def test_nnls_reads_the_truth_at_any_noise(tmp_path):
    random = np.random.default_rng(1)
    decays = np.array([reference.signal(SCANS, TISSUE | {"b1": b1}) for b1 in np.linspace(0.85, 0.95, 5)])
    shape = (40, 40, 2)
    clean = decays[random.integers(5, size=shape)] * random.lognormal(0, 0.2, (*shape, 1))
    quiet, loud = (mapped_regions(tmp_path / str(snr), clean, clean[..., 0].mean() / snr) for snr in (140, 70))
    for rows in (quiet, loud):
        np.testing.assert_allclose(column(rows, "pooled"), 12, atol=1)
        assert column(rows, "mean").max() < 11
    assert abs(column(quiet, "pooled").mean() - column(loud, "pooled").mean()) < 0.5


def test_the_spread_and_the_slope_of_nnls_are_those_of_fresh_regions(tmp_path):
    decays = [reference.signal(SCANS, TISSUE | {"b1": 0.9, "mwf": mwf}) for mwf in (0.12, 0.096)]
    clean = np.broadcast_to(np.repeat(decays, 30, axis=0), (10, 10, 60, 32))
    rows = mapped_regions(tmp_path, clean, decays[0][0] / 200)
    before, after = np.split(column(rows, "pooled"), 2)
    assert np.median(column(rows[:30], "pooled_sd")) == pytest.approx(before.std(), rel=0.4)
    assert np.median(column(rows[:30], "slope")) == pytest.approx((before.mean() - after.mean()) / 2.4, abs=0.15)


def test_known_maps_that_vary_within_a_region(tmp_path):
    sides = np.indices((30, 30, 1))[0] % 2
    b1 = np.array([0.85, 1.15])[sides]  # its mean is 1, at which there would be no stimulated echoes
    t1 = np.array([0.9, 1.2])[np.indices(sides.shape)[1] % 2]
    decays = np.array([reference.signal(SCANS, TISSUE | {"b1": value}) for value in (0.85, 1.15)])
    known = {"b1": str(save(tmp_path / "b1.nii", b1)), "t1": str(save(tmp_path / "t1.nii", t1))}
    (row,) = mapped_regions(tmp_path, decays[sides], decays[0, 0] / 140, known=known)
    assert float(row["pooled"]) == pytest.approx(12, abs=1)


def test_a_region_that_spans_a_wide_range_of_b1(tmp_path):
    decays = np.array([reference.signal(SCANS, TISSUE | {"b1": b1}) for b1 in np.linspace(0.7, 1.0, 7)])
    (row,) = mapped_regions(tmp_path, np.broadcast_to(decays[:, None, None], (7, 400, 1, 32)), decays[3, 0] / 140)
    assert float(row["pooled"]) == pytest.approx(12, abs=1)


def perk_job(folder):
    job = preset_tables("stfr2-perk-no-fields") | {"output": {"report": False}}
    job["estimator"] |= {"samples": 4000, "features": 60, "bandwidth": 4}
    times = {"t1_myelin": 0.4, "t1_ie": 1.0, "t2_myelin": 0.02, "t2_ie": 0.08}
    signals = noisy(hpcqmri.signal(job, m0=1000, mwf=0.08 * LABELS, b0_myelin=15, b0=0, b1=1, **times), 0.4)
    save(folder / "images.nii", signals)
    return write_toml(folder / "job.toml", job | {"input": {"images": "images.nii", "noise": 0.4}})


@pytest.mark.parametrize("method", ["nnls", "perk"])
def test_later_labels_get_the_same_estimates_without_a_fit(tmp_path, method):
    job = make_job(tmp_path, "nnls") if method == "nnls" else perk_job(tmp_path)
    succeeds("map", job)
    out = tmp_path / "maps"
    before = map_bytes(out)
    edit(job, "input", labels=str(save(tmp_path / "labels.nii", LABELS)))
    succeeds("map", job)
    assert "fit" not in tasks_run(out)
    assert map_bytes(out) == before
    assert not list(out.glob(".hpcqmri/work/sub-*"))
    low, high = column(myelin_rows(out), "pooled")
    assert 5 < low < high < 25

    cluster = write_toml(tmp_path / "cluster.toml", {"backend": "local", "chunk_voxels": 37})
    succeeds("map", job, "--out", tmp_path / "fresh", "--cluster", cluster)
    assert Dataset(out).require_results("sub-01").pooled == Dataset(tmp_path / "fresh").require_results("sub-01").pooled
    succeeds("map", job)
    assert tasks_run(out) == {}


def test_denoising_and_the_penalty_leave_the_estimates_alone(tmp_path):
    job = make_job(tmp_path, "nnls", labels=str(save(tmp_path / "labels.nii", LABELS)))
    succeeds("map", job)
    edit(job, "estimator", regularization="fixed", weight=0.05)
    succeeds("map", edit(job, "preprocess", denoise="nonlocal"), "--out", tmp_path / "other")
    assert pooled_cells(tmp_path / "other") == pooled_cells(tmp_path / "maps")


def test_changed_images_are_not_pooled_against_old_maps(tmp_path, monkeypatch):
    job = make_job(tmp_path, "nnls")
    succeeds("map", job)
    edit(job, "input", labels=str(save(tmp_path / "labels.nii", LABELS)))
    ingest = flow.ingest

    def after_a_change(run):
        save(tmp_path / "images.nii.gz", images("nnls", seed=1))
        return ingest(run)

    monkeypatch.setattr(flow, "ingest", after_a_change)
    succeeds("map", job, "--workers", 1)
    for row in myelin_rows(tmp_path / "maps"):
        assert row["pooled"] == "n/a"
        assert "other files" in row["pooled_reason"]
    assert "has changed" in refused("map", job)


def test_a_region_without_an_estimate_has_the_reason(tmp_path):
    labels = LABELS.copy()
    labels[0, 0] = 3
    signals = images("nnls")
    signals[5:] = np.nan
    save(tmp_path / "mask.nii", np.ones(SHAPE))
    save(tmp_path / "labels.nii", labels)
    succeeds("map", make_job(tmp_path, "nnls", signals, report=True, labels="labels.nii", mask="mask.nii"))
    sound, spoiled, small = myelin_rows(tmp_path / "maps")
    assert sound["pooled_reason"] == spoiled["pooled"] == small["pooled"] == small["slope"] == "n/a"
    assert "status 2" in spoiled["pooled_reason"]
    assert "too small" in small["pooled_reason"]
    page = (tmp_path / "maps/sub-01.html").read_text()
    assert small["pooled_reason"] in page
    assert "leave out exchange" in page
    assert "region 1, pooled" in (tmp_path / "maps/index.html").read_text()
    others = [row for row in read_tsv(tmp_path / "maps/regions.tsv") if row["parameter"] != "mwf"]
    assert {row[name] for row in others for name in COLUMNS} == {"n/a"}


def test_a_cohort_keeps_its_covariates_names_and_earlier_results_gain_estimates(tmp_path):
    for seed in range(4):
        bids_mese(tmp_path / "raw", f"0{seed}", seed)
    (tmp_path / "raw/participants.tsv").write_text("participant_id\tslope\n" + "".join(f"0{n}\t7\n" for n in range(4)))
    save(tmp_path / "labels.nii", LABELS)
    source = {"bids": "raw", "suffix": "MESE", "labels": "labels.nii"}
    job = write_toml(
        tmp_path / "job.toml", tables("nnls") | {"input": source, "scans": [], "output": {"report": False}}
    )
    succeeds("map", job, "--workers", 1)
    out = tmp_path / "maps"
    rows = myelin_rows(out)
    assert {row["slope"] for row in rows} == {"7"}
    np.testing.assert_allclose(column(rows, "hpcqmri_slope"), 1, atol=0.3)
    meanings = json.loads((out / "regions.json").read_text())
    assert list(meanings) == list(rows[0])
    assert "exchange" in meanings["hpcqmri_slope"]["Description"]

    dataset = Dataset(out)
    for prefix in dataset.started():
        record = dataset.require_record(prefix)
        dataset.write_record(prefix, record.replace(results=record.results.replace(pooled={})))
    succeeds("map", job, "--workers", 2)
    assert tasks_run(out)["export"] == 4
    assert "fit" not in tasks_run(out)
    assert myelin_rows(out) == rows
