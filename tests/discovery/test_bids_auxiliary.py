"""Which mask and B1 map go with a series, and how they are read."""

import shutil
import signal

import numpy as np
import pytest
import zarr

from hpcqmri.workflows.mapping.control import run
from tests.discovery.test_sidecars import T1, VFA, assert_maps, job, put, scanned
from tests.support import (
    AFFINE,
    SHAPE,
    bids_mese,
    cli,
    edit,
    ramp,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    write_json,
)

B1 = ramp(0.9, 1.1, 2)


def vfa_dataset(root, stem="sub-01", roll=0):
    folder = root / "raw" / "/".join(part for part in stem.split("_") if part[:3] in ("sub", "ses")) / "anat"
    for number, (flip, volume) in enumerate(zip((3, 20), scanned(VFA, b1=B1), strict=True), 1):
        put(folder, f"{stem}_flip-{number}_VFA", volume, FlipAngle=flip, RepetitionTimeExcitation=0.015)
    return job(root, [], {}, bids="raw", suffix="VFA")


@pytest.mark.parametrize("form", ["anat/{}.nii.gz", "bids::sub-01/anat/{}.nii"])
def test_intended_for_decides_and_run_numbers_do_not(tmp_path, form):
    path = vfa_dataset(tmp_path, "sub-01_run-1")
    fmap = tmp_path / "raw/sub-01/fmap"
    put(fmap, "sub-01_run-1_TB1map", 80 * B1)
    put(fmap, "sub-01_run-2_TB1map", 100 * B1)
    assert "IntendedFor" in refused("map", path)
    write_json(fmap.parent / "sub-01_run-2_TB1map.json", {"IntendedFor": form.format("sub-01_run-1_flip-1_VFA")})
    succeeds("map", path)
    np.testing.assert_allclose(read_map(tmp_path / "maps", "run-1_T1map"), T1, rtol=1e-3)


def test_a_map_for_other_scans_is_not_used(tmp_path):
    path = vfa_dataset(tmp_path)
    put(tmp_path / "raw/sub-01/fmap", "sub-01_TB1map", 80 * B1, IntendedFor=["anat/sub-01_T1w.nii"])
    assert "No B1 map" in succeeds("map", path).err


@pytest.mark.parametrize("intended", [False, True])
def test_nnls_keeps_its_search_unless_the_map_is_meant_for_it(tmp_path, intended):
    bids_mese(tmp_path / "raw", "01")
    sidecar = {"IntendedFor": "anat/sub-01_echo-1_MESE.nii.gz"} if intended else {}
    put(tmp_path / "raw/sub-01/fmap", "sub-01_TB1map", np.full(SHAPE, 90), **sidecar)
    succeeds("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "mese-nnls")
    assert (tmp_path / "maps/sub-01/fmap/sub-01_TB1map.nii.gz").exists() != intended


@pytest.mark.parametrize(
    "place", ["derivatives/x/sub-01/fmap/sub-01", "sub-01/anat/sub-01", "sub-01/fmap/sub-01_space-VFA"]
)
def test_maps_are_found_where_users_keep_them(tmp_path, place):
    put(tmp_path / "raw", f"{place}_TB1map", 100 * B1)
    assert_maps(vfa_dataset(tmp_path))


def test_a_choice_among_pipelines_is_named_and_made_by_derivatives(tmp_path):
    vfa_dataset(tmp_path)
    for pipeline, scale in (("a", 100), ("b", 80)):
        put(tmp_path / f"raw/derivatives/{pipeline}", "sub-01/fmap/sub-01_TB1map", scale * B1)
    put(tmp_path / "raw/derivatives/a", "sub-01/anat/sub-01_label-brain_mask", T1 > 1)
    put(tmp_path / "raw/derivatives/a", "sub-01/anat/sub-01_space-MNI_desc-brain_mask", np.ones((3, 3, 3)))
    app = "bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "vfa-t1"
    assert "--derivatives" in succeeds(*app).err
    succeeds(*app, "--derivatives", tmp_path / "raw/derivatives/a", "--overwrite")
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), np.where(T1 > 1, T1, np.nan), rtol=1e-3)


def test_names_stay_valid(tmp_path):
    succeeds("map", vfa_dataset(tmp_path, "sub-a+b_desc-preproc"))
    names = {path.name for path in tmp_path.glob("maps/sub-a+b/anat/*T1map.nii.gz")}
    assert names == {"sub-a+b_desc-preproc_T1map.nii.gz", "sub-a+b_desc-preproc+sd_T1map.nii.gz"}


@pytest.mark.parametrize(
    ("scale", "sidecar"),
    [
        (90, {"FlipAngle": 90, "Units": "degrees"}),
        (800, {"FlipAngle": 80}),
        (100, {"FlipAngle": 60}),
        (1, {"Units": "percent"}),
    ],
)
def test_a_b1_maps_sidecar_counts_where_its_values_bear_it_out(tmp_path, scale, sidecar):
    put(tmp_path, "vfa", np.moveaxis(scanned(VFA, b1=B1), 0, 3))
    put(tmp_path, "b1", scale * B1, **sidecar)
    assert_maps(job(tmp_path, [VFA], {}, images="vfa.nii", known={"b1": "b1.nii"}))


def test_a_map_with_another_affine_can_be_taken_voxel_for_voxel(tmp_path):
    put(tmp_path, "vfa", np.moveaxis(scanned(VFA, b1=B1), 0, 3))
    save(tmp_path / "b1.nii", B1, AFFINE + np.outer([0, 0, 1, 0], [0, 0, 0, 3]))
    path = job(tmp_path, [VFA], {}, images="vfa.nii", known={"b1": "b1.nii"})
    assert (
        "b1.nii has the images' shape, but its affine puts it up to 3 mm"
        in succeeds("map", path, "--out", tmp_path / "a").err
    )
    assert_maps(edit(path, "input", resample=False))


@pytest.mark.parametrize("kind", ["packed", "ome"])
def test_a_zarr_images_attributes_are_honoured(tmp_path, kind):
    volumes = scanned(VFA)
    if kind == "packed":
        packed = np.moveaxis((volumes - 100) / 0.01, 0, 3).round().astype(np.int32)
        zarr.create_array(tmp_path / "a.zarr", data=packed, attributes={"scale_factor": 0.01, "add_offset": 100})
    else:
        level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 3, 2, 2]}]}
        scales = {"multiscales": [{"axes": [{"name": name} for name in "tzyx"], "datasets": [level]}]}
        zarr.create_group(tmp_path / "a.zarr", attributes={"ome": scales}).create_array(
            "s0", data=volumes.transpose(0, 3, 2, 1)
        )
    assert_maps(job(tmp_path, [VFA], images="a.zarr"))


def test_a_second_label_map_adds_an_atlas(tmp_path):
    path = vfa_dataset(tmp_path)
    for name, atlases in (("aseg", {"aseg"}), ("jhu", {"aseg", "jhu"})):
        put(tmp_path / "raw/derivatives/x/sub-01/anat", f"sub-01_desc-{name}_dseg", 1 + (T1 > 1))
        succeeds("map", path)
        assert {row["atlas"] for row in read_tsv(tmp_path / "maps/regions.tsv")} == atlases


def test_a_map_that_is_named_for_another_series_gets_a_warning(tmp_path):
    for name in ("3T", "7T"):
        path = vfa_dataset(tmp_path, f"sub-01_acq-{name}")
    put(tmp_path / "raw/sub-01/fmap", "sub-01_acq-7T_TB1map", 100 * B1)
    succeeds("map", path)
    warned = ["acq-7T is that of another" in row["warnings"] for row in read_tsv(tmp_path / "maps/summary.tsv")]
    assert warned == [True, False]


def test_overwrite_keeps_what_it_cannot_remake(tmp_path):
    for session in (1, 2):
        path = vfa_dataset(tmp_path, f"sub-01_ses-{session}")
    vfa_dataset(tmp_path, "sub-02")
    succeeds("map", path)
    maps = set(tmp_path.glob("maps/**/*T1map.nii.gz"))
    shutil.rmtree(tmp_path / "raw/sub-01/ses-1")
    (tmp_path / "raw/sub-02/anat/sub-02_flip-1_VFA.json").write_text("{")
    assert "no longer has the series sub-01_ses-1" in cli("map", path, "--overwrite").err
    assert set(tmp_path.glob("maps/**/*T1map.nii.gz")) == maps
    succeeds("map", path, "--overwrite", "--participant-label", "01")
    assert not (tmp_path / "maps/sub-01/ses-1").exists()
    assert "could not make those of sub-02" in refused("map", edit(path, "estimator", starts=2), "--overwrite")


def test_another_mask_for_a_new_subject_gets_a_warning(tmp_path):
    for label in ("01", "02", "03"):
        path = vfa_dataset(tmp_path, f"sub-{label}")
    for label in ("01", "02"):
        assert "leaves out" not in succeeds("map", path, "--participant-label", label).err
    put(tmp_path, "mask", T1 < 1)
    assert "mix the two" in succeeds("map", edit(path, "input", mask="mask.nii"), "--participant-label", "03").err


def test_the_tables_lose_their_old_numbers_as_soon_as_the_maps_do(tmp_path, monkeypatch):
    succeeds("map", path := vfa_dataset(tmp_path))
    monkeypatch.setattr(run, "complete", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    cli("map", path, "--overwrite")
    assert [row["state"] for row in read_tsv(tmp_path / "maps/summary.tsv")] == ["pending"]


def test_compare_and_regions_follow_the_files_that_the_run_read(tmp_path):
    path = edit(vfa_dataset(tmp_path), "input", labels="labels.nii")
    (tmp_path / "raw/participants.tsv").write_text('participant_id\tnote\tage\nsub-00\t"tall\t9\nsub-01\tok\t20\n')
    for out, labels in (("a", 1 + (T1 > 1)), ("b", 2 - (T1 > 1))):
        put(tmp_path, "labels", labels)
        succeeds("map", path, "--out", tmp_path / out)
    assert {row["age"] for row in read_tsv(tmp_path / "a/regions.tsv")} == {"20"}
    assert "gone or changed" in succeeds("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "both").err
    (tmp_path / "raw").rename(tmp_path / "elsewhere")
    assert "lacks age, note" in succeeds("report", tmp_path / "a").err
