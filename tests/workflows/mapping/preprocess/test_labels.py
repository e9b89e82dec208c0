"""Lesions, FreeSurfer's folders, and label maps that each follow their own image."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hpcqmri
from hpcqmri.io.label_names import table_beside
from hpcqmri.phantom import head
from hpcqmri.preprocessing.lesions import with_rim
from tests.support import map_bytes, preset_tables, read_tsv, save, succeeds, tasks_run

T1W = "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz"
LABELS = "derivatives/truth/sub-01/anat/sub-01_dseg.nii.gz"
MASKS = "derivatives/manual/sub-01"
OTHER_WHITE = "Normal-appearing white matter"


def simulated(folder, **settings):
    tables = preset_tables("vfa-t1") | {"input": {"known": {"b1": "b1.nii"}}}
    settings = {"sessions": 2, "partial_volume": True, "session_motion": 8} | settings
    return hpcqmri.simulate(tables | {"simulate": settings}, folder).parent


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("study"), voxel_size=4)


@pytest.fixture
def raw(study, tmp_path):
    return shutil.copytree(study, tmp_path / "raw")


def map_study(raw, *flags):
    return succeeds("bids", raw, raw.parent / "maps", "participant", "--preset", "vfa-t1", *flags).err


def t1_rows(raw, atlas):
    rows = read_tsv(raw.parent / "maps/regions.tsv")
    return {(row["session"], row["name"]): row for row in rows if (row["atlas"], row["map"]) == (atlas, "T1map")}


def true_t1(label):
    return head.VALUES[label]["t1"]


def drawn(raw, shift=0.0):
    """Return the anatomical image, its labels, and an affine by which the head lay elsewhere in the scanner."""
    image = nibabel.load(raw / T1W)
    move = np.eye(4)
    move[:3, :3] = Rotation.from_euler("z", shift, degrees=True).as_matrix()
    move[:3, 3] = shift
    return image.get_fdata(), np.asarray(nibabel.load(raw / LABELS).dataobj), move @ image.affine


def test_lesions_and_other_white_matter_keep_their_t1_where_the_head_moved(tmp_path):
    raw = simulated(tmp_path / "raw", voxel_size=2)
    image, labels, affine = drawn(raw, shift=6)
    save(raw / "sub-01/ses-2/anat/sub-01_ses-2_T1w.nii", image, affine)
    save(raw / MASKS / "ses-2/anat/sub-01_ses-2_label-L_mask.nii.gz", labels == head.LESION, affine)
    assert "Warning" not in map_study(raw, "--session-label", "2")
    rows = t1_rows(raw, "lesions")
    for figure in ("mean", "median"):
        assert float(rows["2", "Lesions"][figure]) == pytest.approx(true_t1(head.LESION), rel=0.05)
        assert float(rows["2", OTHER_WHITE][figure]) == pytest.approx(true_t1(head.WHITE), rel=0.05)
    true_ml = np.sum(labels == head.LESION) * abs(np.linalg.det(affine)) / 1000
    assert float(rows["2", "Lesions"]["volume_ml"]) == pytest.approx(true_ml, rel=0.05)


def test_lesions_are_added_without_a_refit_and_never_borrowed(raw):
    out = raw.parent / "maps"
    map_study(raw)
    before = map_bytes(out)
    _, labels, affine = drawn(raw)
    save(raw / MASKS / "ses-1/anat/sub-01_ses-1_label-lesion_mask.nii.gz", labels == head.LESION, affine)
    assert "Warning" not in map_study(raw)
    assert "fit" not in tasks_run(out)
    assert map_bytes(out) == before
    rows = t1_rows(raw, "lesions")
    assert set(rows) == {("1", "Lesions"), ("1", "Lesion rim"), ("1", OTHER_WHITE)}

    sidecar = json.loads((out / "sub-01/ses-1/anat/sub-01_ses-1_T1map.json").read_text())
    assert "bids:raw:derivatives/truth/sub-01/anat/sub-01_desc-brain_mask.nii.gz" in sidecar["Sources"]
    again = hpcqmri.run(sidecar["hpcqmri"]["job"], out=raw.parent / "again").folder
    repeated = [row for row in read_tsv(again / "regions.tsv") if (row["name"], row["map"]) == ("Lesions", "T1map")]
    assert [row["mean"] for row in repeated] == [rows["1", "Lesions"]["mean"]]


def test_a_lesion_mask_without_a_session_serves_none(raw):
    _, labels, affine = drawn(raw)
    save(raw / "derivatives/manual/sub-01/anat/sub-01_label-lesion_mask.nii.gz", labels == head.LESION, affine)
    assert "names no session" in map_study(raw, "--session-label", "2")
    assert not t1_rows(raw, "lesions")


def test_a_job_names_the_masks_that_some_sessions_have(tmp_path):
    raw = simulated(tmp_path / "raw", voxel_size=6, subjects=2, lesions=True)
    hpcqmri.run(raw / "job.toml", out=tmp_path / "maps")
    rows = [row for row in read_tsv(tmp_path / "maps/regions.tsv") if row["atlas"] == "lesions"]
    assert {row["series"] for row in rows} == {"sub-02_ses-1", "sub-02_ses-2"}
    for row in rows:
        if (row["name"], row["map"]) == ("Lesions", "T1map"):
            (mask,) = raw.rglob(f"{row['series']}_label-lesion_mask.nii.gz")
            assert int(row["voxels"]) == nibabel.load(mask).get_fdata().sum()


def test_compare_says_that_the_head_moved(raw):
    maps = raw.parent / "maps"
    map_study(raw)
    runs = {}
    for session, gain in (("1", 1), ("2", 1), ("1", 2)):
        sidecar = maps / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1map.json"
        job = json.loads(sidecar.read_text())["hpcqmri"]["job"]
        for path in job["input"]["images"]:
            image = nibabel.load(path)
            save(Path(path), gain * image.get_fdata(), image.affine)
        runs[session, gain] = hpcqmri.run(job, out=raw.parent / f"{session}-{gain}").folder
    moved = succeeds("compare", runs["1", 1], runs["2", 1], "--out", raw.parent / "moved")
    assert "not aligned: the head moved by up to" in moved.err + moved.out
    still = succeeds("compare", runs["1", 1], runs["1", 2], "--out", raw.parent / "still")
    assert "not aligned" not in still.err + still.out


def test_further_folders_add_atlases_and_rename_none(raw):
    map_study(raw, "--session-label", "2")
    before = t1_rows(raw, "labels")
    image, labels, affine = drawn(raw, shift=-7)
    aseg = np.array([0, 24, 1035, 41, 77], np.int32)[labels]
    mri = raw / "derivatives/freesurfer/sub-01/mri"
    mri.mkdir(parents=True)
    nibabel.MGHImage(aseg, affine).to_filename(mri / "aparc+aseg.mgz")
    nibabel.MGHImage((image * (labels > 0)).astype(np.float32), affine).to_filename(mri / "norm.mgz")
    save(raw / "derivatives/anat/sub-01/anat/sub-01_desc-aparcaseg_dseg.nii.gz", aseg, drawn(raw)[2])
    save(raw / "derivatives/anat/sub-01/anat/sub-01_dseg.nii.gz", labels > 0, drawn(raw)[2])
    assert "Warning" not in map_study(raw, "--session-label", "2")
    assert t1_rows(raw, "labels") == before
    for atlas in ("freesurfer-aparc+aseg", "anat-aparcaseg"):
        rows = t1_rows(raw, atlas)
        for name, tissue in (("Right-Cerebral-White-Matter", "white"), ("ctx-lh-insula", "grey")):
            assert float(rows["2", name]["mean"]) == pytest.approx(float(before["2", tissue]["mean"]), rel=0.01)


@pytest.mark.parametrize(("spacing", "rim"), [((1, 1, 1), 32), ((1, 1, 3), 12), ((2, 2, 2), 6), ((4, 4, 4), 6)])
def test_the_rim_is_two_millimetres_wide(spacing, rim):
    lesion = np.zeros((7, 7, 7), bool)
    lesion[3, 3, 3] = True
    assert np.bincount(with_rim(lesion, np.array(spacing, float)).ravel())[1:].tolist() == [1, rim]


@pytest.mark.parametrize(
    ("labels", "tables", "taken"),
    [
        ("sub-01_space-orig_dseg", ["dseg.tsv", "sub-01/anat/sub-01_dseg.tsv"], 1),
        ("sub-01_space-orig_dseg", ["dseg.tsv", "space-orig_dseg.tsv", "space-MNI_dseg.tsv"], 1),
        ("sub-01_desc-deep_dseg", ["dseg.tsv"], 0),
        ("sub-01_desc-aseg_dseg", ["dseg.tsv"], None),
        ("sub-01_dseg", ["../dseg.tsv", "desc-aseg_dseg.tsv"], None),
    ],
)
def test_label_names_are_inherited(tmp_path, labels, tables, taken):
    root = tmp_path / "pipeline"
    (root / "sub-01/anat").mkdir(parents=True)
    for table in tables:
        (root / table).touch()
    expected = None if taken is None else root / tables[taken]
    assert table_beside(root / f"sub-01/anat/{labels}.nii.gz") == expected
