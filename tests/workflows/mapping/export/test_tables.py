"""From maps to a table: regions, subjects that stand out, comparisons, and what `fit` takes."""

import json

import dask.array
import nibabel
import numpy as np
import pytest
import xarray

import hpcqmri
from hpcqmri.core.presets import preset
from tests.support import (
    AFFINE,
    MESE,
    SHAPE,
    bids_mese,
    edit,
    images,
    make_job,
    mapped,
    noisy,
    ramp,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    tasks_run,
    write_toml,
)

LABELS = 1 + np.indices(SHAPE)[0] // 4


def regions(out, **wanted):
    return [row for row in read_tsv(out / "regions.tsv") if wanted.items() <= row.items()]


def test_atlases_are_named_and_can_be_added_without_a_refit(tmp_path):
    job = make_job(tmp_path)
    t1 = mapped(job)
    assert not (tmp_path / "maps/regions.tsv").exists()
    nibabel.save(nibabel.MGHImage((LABELS + 16).astype(np.int32), AFFINE), tmp_path / "aseg.mgz")
    (tmp_path / "lut.txt").write_text(
        "# FreeSurfer\n\n17  Left-Hippocampus  220 216 20 0\n18  Left-Amygdala  1 2 3 0\n"
    )
    save(tmp_path / "own_dseg.nii.gz", LABELS)
    (tmp_path / "own_dseg.tsv").write_text("name\tindex\nfront half\t2\n")
    succeeds(
        "map",
        edit(job, "input", labels={"aseg": "aseg.mgz", "own": "own_dseg.nii.gz"}, label_names={"aseg": "lut.txt"}),
    )
    assert "fit" not in tasks_run(tmp_path / "maps")
    for name in ("Left-Amygdala", "front half"):
        (row,) = regions(tmp_path / "maps", name=name, map="T1map")
        assert float(row["mean"]) == pytest.approx(t1[4:].mean(), rel=1e-5)
        assert (row["voxels"], row["voxels_left_out"], row["unit"]) == ("140", "0", "s")
    assert set(json.loads((tmp_path / "maps/regions.json").read_text())) == set(row)
    (tmp_path / "lut.txt").write_text("18 Renamed\n")
    succeeds("map", job)
    assert regions(tmp_path / "maps", name="Renamed")
    (tmp_path / "lut.txt").write_text("Renamed\n")
    assert "lut.txt" in refused("map", job)


def test_values_that_mean_nothing_are_left_out(tmp_path):
    save(tmp_path / "labels.nii", LABELS)
    job = edit(make_job(tmp_path, labels="labels.nii"), "model.priors", t1={"uniform": [0.5, 1.25]})
    t1 = mapped(job)
    (row,) = regions(tmp_path / "maps", region="2", map="T1map")
    assert (row["voxels"], row["voxels_left_out"]) == ("70", "70")
    assert float(row["mean"]) == pytest.approx(t1[4:6].mean(), rel=1e-5)


def test_no_myelin_still_counts(tmp_path):
    pools = {"t1_myelin": 1, "t1_ie": 1, "t2_myelin": 0.02, "t2_ie": 0.08, "b0_myelin": 0}
    job = {"scans": MESE, "model": {"tissue": "two-pool", "priors": pools}, "estimator": {"method": "lsq"}}
    save(tmp_path / "images.nii", noisy(hpcqmri.signal(job, m0=1000, mwf=np.zeros(SHAPE)), 2))
    succeeds("map", write_toml(tmp_path / "job.toml", job | {"input": {"images": "images.nii", "noise": 2}}))
    assert (read_map(tmp_path / "maps", "desc-status_dseg") == 4).mean() > 0.3
    assert read_tsv(tmp_path / "maps/summary.tsv")[0]["voxels_left_out"] == "0"


def test_subjects_that_stand_out_are_named_everywhere(tmp_path):
    for seed in range(6):
        bids_mese(tmp_path / "raw", f"0{seed}", seed, times=list(np.arange(1, 17) * (0.014 if seed == 4 else 0.01)))
    save(tmp_path / "labels.nii", LABELS)
    (tmp_path / "raw/participants.tsv").write_text("participant_id\tage\tname\tz\nsub-04\t61\t=x\t-1.5\n")
    source = {"bids": "raw", "suffix": "MESE", "labels": "labels.nii"}
    printed = succeeds("map", write_toml(tmp_path / "job.toml", tables("nnls") | {"input": source, "scans": []})).err
    out = tmp_path / "maps"
    summary = read_tsv(out / "summary.tsv")
    assert (
        [row["outlier"] != "n/a" for row in summary]
        == [row["protocol"] != "n/a" for row in summary]
        == [False] * 4 + [True, False]
    )
    for text in (
        printed,
        succeeds("status", out).out,
        (out / "sub-04.html").read_text(),
        (out / "index.html").read_text(),
    ):
        assert "an outlier" in text
        assert "echo_spacing" in text
    assert "an outlier" not in (out / "sub-03.html").read_text()
    assert regions(out, participant_id="sub-04", age="61", participants_name="'=x", z="-1.5")


def test_compare_with_a_truth_and_with_another_run(tmp_path):
    succeeds("simulate", preset("vfa-t1"), "--out", tmp_path / "raw", "--voxel-size", 8)
    job = tmp_path / "raw/job.toml"
    succeeds("map", job, "--out", tmp_path / "a")
    succeeds("map", edit(job, "input.known", b1=1.0), "--out", tmp_path / "b")
    succeeds("compare", tmp_path / "raw", tmp_path / "a", "--out", tmp_path / "errors")
    white = read_map(tmp_path / "raw/derivatives/truth", "dseg") == 3
    (row,) = (
        row for row in read_tsv(tmp_path / "errors/compare.tsv") if (row["map"], row["name"]) == ("T1map", "white")
    )
    errors = read_map(tmp_path / "a", "T1map")[white] - 0.832
    assert (float(row["bias"]), float(row["rmse"])) == pytest.approx(
        (errors.mean(), np.sqrt(np.mean(errors**2))), rel=1e-3
    )
    succeeds("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "errors")
    difference = nibabel.load(tmp_path / "errors/sub-01/sub-01_desc-difference_T1map.nii.gz").get_fdata()
    np.testing.assert_allclose(
        difference[white], (read_map(tmp_path / "a", "T1map") - read_map(tmp_path / "b", "T1map"))[white], atol=1e-6
    )
    assert "didn't write" in refused("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "a")
    assert "neither" in refused("compare", tmp_path / "a", tmp_path, "--out", tmp_path / "c")


def test_fit_lines_up_what_it_is_given():
    shape = (6, 6, 3)
    b1 = ramp(0.85, 1.15, 0, shape)
    signals = images(shape=shape, b1=b1)
    inside = np.indices(shape)[1] > 1

    def t1(signals, b1, **more):
        return hpcqmri.fit(tables(), signals, known={"b1": b1}, noise=2, **more)["t1"]

    expected = t1(signals, b1)
    named = xarray.DataArray(signals, dims=("x", "y", "z", "scan"), coords={"x": np.arange(6)})
    field = xarray.DataArray(b1, dims=("x", "y", "z"), coords={"x": np.arange(6)})
    np.testing.assert_array_equal(t1(named.transpose("scan", ...), field[::-1].transpose("y", "x", "z")), expected)
    image = nibabel.Nifti1Image(signals, AFFINE)
    found = t1(image, nibabel.Nifti1Image(100 * b1, AFFINE).slicer[::-1])
    np.testing.assert_allclose(found.get_fdata(), expected, rtol=1e-5)
    np.testing.assert_allclose(found.affine, AFFINE)
    masked = np.ma.array(signals, mask=np.repeat(~inside[..., None], 4, axis=3))
    for found in (
        t1(masked, b1),
        t1(signals, b1, mask=inside),
        t1(dask.array.from_array(signals), b1, mask=inside).compute(),
    ):
        np.testing.assert_array_equal(found, np.where(inside, expected, np.nan))
    with pytest.raises(hpcqmri.InputError, match="dimension 'w'"):
        t1(named, field.rename(z="w"))
