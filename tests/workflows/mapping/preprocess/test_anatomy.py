"""From a study's folder to its table: labels follow the head, the brain is found, and its tissues are classified."""

import importlib.util
import json
import shutil

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import hpcqmri
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.resampling import move_labels
from hpcqmri.preprocessing.tissue_classes import GREY, WHITE, classify
from tests.support import edit, map_bytes, preset_tables, read_tsv, refused, save, succeeds, tasks_run, write_toml

T1W = "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz"
DRAWN = "derivatives/truth/sub-01/anat"


def simulated(folder, **settings):
    tables = preset_tables("vfa-t1") | {"input": {"known": {"b1": "b1.nii"}}}
    settings = {"sessions": 2, "voxel_size": 3, "partial_volume": True, "session_motion": 8} | settings
    return hpcqmri.simulate(tables | {"simulate": settings}, folder).parent


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("study"))


@pytest.fixture
def raw(study, tmp_path):
    return shutil.copytree(study, tmp_path / "raw")


def map_study(raw, *flags):
    return succeeds("bids", raw, raw.parent / "maps", "participant", "--preset", "vfa-t1", *flags).err


def means(raw, atlas="labels"):
    rows = [row for row in read_tsv(raw.parent / "maps/regions.tsv") if (row["atlas"], row["map"]) == (atlas, "T1map")]
    return {(row["session"], row["name"]): float(row["mean"]) for row in rows}


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.mark.parametrize("weighting", ["T1w", "T2w"])
def test_labels_follow_the_head(raw, weighting):
    if weighting == "T2w":
        labels = nibabel.load(raw / DRAWN / "sub-01_dseg.nii.gz")
        brightness = np.array([0, 1000, 420, 300, 550])[np.asarray(labels.dataobj)]
        (raw / T1W).unlink()
        save(raw / T1W.replace("T1w", "T2w"), brightness + 10, labels.affine)
    assert "Warning" not in map_study(raw, "--tissues")
    for atlas, names in (("labels", ("grey", "white")), ("tissues", ("Gray Matter", "White Matter"))):
        found = means(raw, atlas)
        for name in names:
            assert found["2", name] == pytest.approx(found["1", name], rel=0.01)
    assert means(raw, "tissues-core")["2", "White Matter"] == pytest.approx(0.832, rel=0.005)
    first, second = read_tsv(raw.parent / "maps/summary.tsv")
    assert float(first["anatomy_degrees"]) < 0.1
    assert 4 < float(second["anatomy_degrees"]) < 8
    assert (second["session"], second["extent"]) == ("2", "mask")
    assert tasks_run(raw.parent / "maps")["align"] == 2


def test_tissues_and_labels_are_added_and_removed_without_a_refit(raw):
    out = raw.parent / "maps"
    map_study(raw)
    plain = map_bytes(out)
    map_study(raw, "--tissues")
    assert "fit" not in tasks_run(out)
    succeeds("bids", raw, raw.parent / "fresh", "participant", "--preset", "vfa-t1", "--tissues")
    assert map_bytes(out) == map_bytes(raw.parent / "fresh")
    assert read_tsv(out / "regions.tsv") == read_tsv(raw.parent / "fresh/regions.tsv")
    job = json.loads((out / "sub-01/ses-2/anat/sub-01_ses-2_T1map.json").read_text())["hpcqmri"]["job"]
    again = map_bytes(hpcqmri.run(job, out=raw.parent / "again").folder)
    assert set(again.values()) <= set(map_bytes(out).values())
    map_study(raw)
    assert map_bytes(out) == plain


def test_an_anatomical_image_that_is_found_later_mends_the_table_without_a_refit(raw):
    (raw / T1W).rename(raw / "aside")
    assert "No anatomical image was found" in map_study(raw)
    wrong = means(raw)
    assert wrong["2", "white"] > 1.05 * wrong["1", "white"]
    (raw / "aside").rename(raw / T1W)
    assert "was mapped without" in map_study(raw)
    assert means(raw)["2", "white"] == pytest.approx(wrong["1", "white"], rel=0.01)


def test_one_sessions_labels_serve_the_other(raw):
    (own := raw / "derivatives/truth/sub-01/ses-1/anat").mkdir(exist_ok=True)
    for path in (raw / DRAWN).iterdir():
        path.rename(own / path.name.replace("sub-01_", "sub-01_ses-1_"))
    assert "Warning" not in map_study(raw)
    assert means(raw)["2", "white"] == pytest.approx(means(raw)["1", "white"], rel=0.01)


def test_a_failed_registration_names_its_session(raw):
    image = nibabel.load(raw / T1W)
    save(raw / T1W, np.random.default_rng(0).random(image.shape), image.affine)
    assert "to sub-01_ses-2 failed" in map_study(raw)


def test_a_thin_slab_names_its_session(tmp_path):
    assert "slab of sub-01_ses-2 is too thin" in map_study(simulated(tmp_path / "raw", slices=3, voxel_size=6))


def test_standard_labels_and_probability_maps_get_their_names(raw):
    image = nibabel.load(raw / DRAWN / "sub-01_dseg.nii.gz")
    labels = np.array([0, 3, 1, 2, 7])[np.asarray(image.dataobj)]
    save(raw / DRAWN / "sub-01_dseg.nii.gz", labels, image.affine)
    (raw / DRAWN / "sub-01_dseg.tsv").unlink()
    for label, name in enumerate(("GM", "WM", "CSF"), 1):
        save(raw / DRAWN / f"sub-01_label-{name}_probseg.nii", 0.9 * (labels == label), image.affine)
    map_study(raw)
    assert {name for _, name in means(raw)} == {"Gray Matter", "White Matter", "Cerebrospinal Fluid", "Lesion"}
    assert means(raw, "probseg")["2", "White Matter"] == pytest.approx(means(raw)["2", "White Matter"], rel=1e-3)


def test_without_an_image_the_map_gives_the_tissues(tmp_path):
    raw = simulated(tmp_path / "raw", sessions=None, subjects=1, voxel_size=4)
    assert "Warning" not in map_study(raw, "--tissues")
    found, truth = (
        np.asarray(nibabel.load(path).dataobj)
        for path in (tmp_path / "maps/sub-01/anat/sub-01_desc-tissues_dseg.nii.gz", raw / DRAWN / "sub-01_dseg.nii.gz")
    )
    assert dice(found == WHITE, truth == 3) > 0.9
    assert dice(found == GREY, truth == 2) > 0.85


def test_the_missing_extra_is_refused_before_any_work(study, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    arguments = "bids", study, tmp_path / "maps", "participant", "--preset", "vfa-t1", "--brain"
    assert "pip install 'hpcqmri[brain]'" in refused(*arguments)
    assert not (tmp_path / "maps").exists()


def test_labels_move_by_the_weight_of_their_neighbours():
    labels = np.random.default_rng(0).integers(1, 4, (6, 7, 8))
    matrix = np.eye(4)
    matrix[:3] += np.random.default_rng(1).uniform(-0.1, 0.1, (3, 4))
    volume = Volume(labels, np.eye(4))
    weights = [ndimage.affine_transform(1.0 * (labels == own), matrix, order=1, mode="nearest") for own in (1, 2, 3)]
    moved = move_labels(volume, matrix, volume.grid)
    assert (moved > 0).mean() > 0.7
    np.testing.assert_array_equal(moved[moved > 0], 1 + np.argmax(weights, axis=0)[moved > 0])


def head_job(folder, path, slices=slice(None), **anatomy):
    """A job whose two flips show a real head."""
    head = nibabel.load(path).slicer[:, :, slices]
    save(folder / "vfa.nii", head.get_fdata()[..., None] * [0.5, 0.6], head.affine)
    tables = preset_tables("vfa-t1") | {"input": {"images": "vfa.nii", "noise": 1}, "anatomy": anatomy}
    return edit(write_toml(folder / "job.toml", tables), "output", maps="t1")


@pytest.mark.brain
@pytest.mark.parametrize(("head", "anatomical"), [("head-colin/T1w", True), ("head-t2/T2w", False)])
def test_the_brain_of_a_real_head(public_data, tmp_path, head, anatomical):
    image = public_data / f"{head}.nii.gz"
    said = succeeds("map", head_job(tmp_path, image, brain=True, **{"image": str(image)} if anatomical else {})).err
    assert "implausible" not in said
    found = nibabel.load(tmp_path / "maps/sub-01/anat/sub-01_desc-brain_mask.nii.gz").get_fdata() > 0
    assert dice(found, nibabel.load(image.with_name("mask.nii.gz")).get_fdata() > 0) > 0.92
    assert "whole object" not in (tmp_path / "maps/sub-01.html").read_text()


@pytest.mark.brain
def test_a_slab_has_no_brain_and_says_so(public_data, tmp_path):
    job = head_job(tmp_path, public_data / "head-colin/T1w.nii.gz", slice(45, 55), brain=True)
    assert "sub-01 is a slab of 20 mm" in succeeds("map", job).err
    assert read_tsv(tmp_path / "maps/summary.tsv")[0]["extent"] == "whole object"
    assert "with any scalp" in (tmp_path / "maps/sub-01.html").read_text()


def test_the_white_matter_of_a_real_head(public_data):
    image, mask, labels = (nibabel.load(public_data / f"head-t2/{name}.nii.gz") for name in ("T2w", "mask", "labels"))
    classes = classify(image.get_fdata(), mask.get_fdata() > 0, np.array(image.header.get_zooms()), shaded=True)
    assert dice(classes == WHITE, np.isin(labels.get_fdata(), [35, 36, 41, 42, *range(81, 95)])) > 0.6  # 5.5 mm slices
