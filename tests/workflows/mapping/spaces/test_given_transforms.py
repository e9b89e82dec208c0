import importlib.util
import json
import shutil

import numpy as np
import pytest
import scipy

from tests.support import cli, edit, map_bytes, read_tsv, refused, save, succeeds, tasks_run, write_toml
from tests.warped_study import (
    FLIPS,
    TEMPLATE,
    TR,
    WARP,
    Image,
    KnownWarp,
    blank,
    made_up_head,
    moved,
    t1_of,
    write_anatomy,
    write_atlas,
    write_scans,
)


def command(raw, *flags):
    return "bids", raw, raw.parent / "out", "participant", "--preset", "vfa-t1", "--workers", 1, *flags


def in_space(raw, label="T1map", space=TEMPLATE, prefix="sub-01"):
    return Image.read(raw.parent.joinpath("out", *prefix.split("_"), "anat", f"{prefix}_space-{space}_{label}.nii.gz"))


def transform(raw, source="T1w", target=TEMPLATE):
    return raw / f"derivatives/smriprep/sub-01/anat/sub-01_from-{source}_to-{target}_mode-image_xfm.h5"


ONE = ("--participant-label", "01")


def test_a_real_head_arrives_through_a_known_warp(public_data, tmp_path):
    head, mask = (Image.read(public_data / f"head-colin/{name}.nii.gz") for name in ("T1w", "mask"))
    t1 = t1_of(head, mask)
    raw = tmp_path / "raw"
    grid = blank(2.0, (180, 220, 190))
    write_scans(raw, "sub-01", t1, mask, blank(1.8, (180, 220, 190)), failing=0.03)
    write_anatomy(raw, "sub-01", head, mask, grid=grid)
    atlas_path, atlas = write_atlas(tmp_path, grid)
    succeeds(*command(raw, "--output-spaces", TEMPLATE, "--atlas", atlas_path))

    found = in_space(raw)
    assert np.allclose(found.affine, grid.affine)
    points = WARP.to_head(grid.points)
    truth = t1.at(points)
    brain = mask.at(points) > 0.5
    inner = scipy.ndimage.binary_erosion(brain, iterations=2)
    errors = found.values / np.maximum(truth, 0.1) - 1
    has_value = np.isfinite(found.values)
    within = np.mean(np.abs(errors[inner]) < 0.05)
    edge_bias = np.nanmean(errors[brain & ~inner])
    volume = has_value.sum() / brain.sum()
    region_errors = []
    for row in read_tsv(tmp_path / "out/regions.tsv"):
        if row["atlas"] == "Boxes" and row["map"] == "T1map":
            region_errors.append(float(row["mean"]) / truth[(atlas.values == int(row["region"])) & brain].mean() - 1)
    print(f"{within=:.3f} {edge_bias=:.4f} {volume=:.3f} {np.round(region_errors, 4)}")
    assert within > 0.75
    assert abs(edge_bias) < 0.02
    assert volume == pytest.approx(1, abs=0.025)
    assert len(region_errors) == 4
    assert np.abs(region_errors).max() < 0.03


def test_spaces_and_atlases_are_added_without_a_refit(raw):
    out = raw.parent / "out"
    succeeds(*command(raw, *ONE))
    native = map_bytes(out)
    succeeds(*command(raw, *ONE, "--output-spaces", "T1w", TEMPLATE))
    assert "fit" not in tasks_run(out)
    assert native.items() <= map_bytes(out).items()

    head, mask = made_up_head()
    anatomical = in_space(raw, space="T1w")
    assert np.array_equal(anatomical.affine, head.affine)
    assert np.nanmedian(np.abs(anatomical.values / t1_of(head, mask).values - 1)) < 0.01
    assert set(np.unique(in_space(raw, "desc-status_dseg").values)) == {0, 1}
    sidecar = json.loads((out / f"sub-01/anat/sub-01_space-{TEMPLATE}_T1map.json").read_text())
    assert sidecar["Units"] == "s"
    assert transform(raw).name in sidecar["Transform"]
    assert f'id="space-{TEMPLATE}"' in (out / "sub-01.html").read_text()

    in_spaces = map_bytes(out)
    path, atlas = write_atlas(raw.parent, blank(5.0))
    succeeds(*command(raw, *ONE, "--atlas", path))
    assert "fit" not in tasks_run(out)
    assert map_bytes(out) == in_spaces  # though this command names no space
    rows = {row["name"]: row for row in read_tsv(out / "regions.tsv") if row["map"] == "T1map"}
    truth = t1_of(head, mask).at(WARP.to_head(atlas.points))
    for label, name in ((3, "Left front"), (4, "Right front")):  # only the right has a ventricle
        assert float(rows[name]["mean"]) == pytest.approx(truth[atlas.values == label].mean(), rel=0.02)
        assert float(rows[name]["volume_ml"]) == pytest.approx(0.125 * 0.95**3 * np.sum(atlas.values == label), 0.06)
    succeeds(*command(raw, *ONE, "--atlas", path, "--output-spaces", TEMPLATE))
    assert not tasks_run(out)


def test_a_changed_transform_gives_new_maps_and_group_maps(raw):
    flags = (*ONE, "--output-spaces", TEMPLATE)
    succeeds(*command(raw, *flags))
    other = KnownWarp(moved((0, 0, -10), (-6, 3, 0)), 2.0)
    other.write(transform(raw).with_name("sub-01"), blank(5.0))
    succeeds(*command(raw, *flags))
    assert "fit" not in tasks_run(raw.parent / "out")
    found = in_space(raw)
    truth = t1_of(*made_up_head()).at(other.to_head(found.points))
    assert np.nanmean(np.abs(found.values / truth.clip(0.1) - 1)) < 0.04
    mean = Image.read(raw.parent / f"out/group/space-{TEMPLATE}_stat-mean_T1map.nii.gz")
    assert np.array_equal(mean.values, found.values, equal_nan=True)


def test_each_session_takes_its_own_image_and_warp(tmp_path):
    raw = tmp_path / "raw"
    head, mask = made_up_head()
    t1 = t1_of(head, mask)
    elsewhere = moved((0, 0, 10), (12, 0, -8))
    for session, pose in (("1", np.eye(4)), ("2", elsewhere)):
        posed = [image._replace(affine=pose @ image.affine) for image in (head, mask)]
        write_anatomy(raw, f"sub-01_ses-{session}", *posed, KnownWarp(pose @ WARP.matrix), blank(5.0))
    for session in "123":  # the third has no image of its own
        write_scans(raw, f"sub-01_ses-{session}", t1, mask, blank(4.0))
    succeeds(*command(raw, "--output-spaces", TEMPLATE))
    for session, source in ("11", "22", "31"):
        found = in_space(raw, prefix=f"sub-01_ses-{session}")
        assert np.nanmean(np.abs(found.values / t1.at(WARP.to_head(found.points)).clip(0.1) - 1)) < 0.04
        (sidecar,) = (tmp_path / f"out/sub-01/ses-{session}/anat").glob(f"*_space-{TEMPLATE}_T1map.json")
        assert f"ses-{source}_from-T1w" in json.loads(sidecar.read_text())["Transform"]


def test_a_cohort_is_named_one_way_on_transforms_and_another_on_images(raw):
    stem = transform(raw).with_name("sub-01")
    grid = blank(6.0)
    WARP.write(stem, grid, "MNIInfant+1")
    save(stem.with_name("sub-01_space-MNIInfant_cohort-1_res-2_desc-brain_mask.nii.gz"), *grid)
    succeeds(*command(raw, *ONE, "--output-spaces", "MNIInfant:cohort-1:res-2"))
    assert in_space(raw, space="MNIInfant_cohort-1_res-2").values.shape == grid.values.shape
    assert (raw.parent / "out/zarr/space-MNIInfant_cohort-1.zarr").is_dir()


def test_a_job_without_bids_finds_the_transforms_beside_its_image(raw):
    anatomy = "raw/derivatives/smriprep/sub-{subject}/anat/sub-{subject}"
    job = raw.parent / "job.toml"
    tables = {
        "input": {"images": "raw/sub-{subject}/anat/*_VFA.nii.gz", "mask": f"{anatomy}_desc-brain_mask.nii.gz"},
        "anatomy": {"image": f"{anatomy}_desc-preproc_T1w.nii.gz"},
        "scans": [{"sequence": "spgr", "flip": list(FLIPS), "tr": TR}],
        "model": {"tissue": "single"},
        "estimator": {"method": "moments"},
        "output": {"dir": "out", "spaces": TEMPLATE},
    }
    write_toml(job, tables)
    edit(job, "anatomy", atlases=write_atlas(raw.parent, blank(5.0))[0].name)
    succeeds("map", job, *ONE, "--workers", 1)
    succeeds("map", raw.parent / "out/code/map.toml", *ONE, "--out", raw.parent / "again")
    assert np.isfinite(in_space(raw).values).any()
    assert map_bytes(raw.parent / "again") == map_bytes(raw.parent / "out")
    assert "Left front" in (raw.parent / "again/regions.tsv").read_text()


@pytest.mark.parametrize("source", ["probseg", "dseg", "classified"])
def test_smoothing_keeps_each_tissue_apart(tmp_path, source):
    raw = tmp_path / "raw"
    head, mask = made_up_head(2.5)
    write_scans(raw, "sub-01", t1_of(head, mask), mask, blank(2.5), np.eye(4))
    stem = write_anatomy(raw, "sub-01", head, mask, grid=blank(3.0))
    grey, white = (head.values == 65), (head.values == 100)
    if source == "probseg":
        for name, tissue in (("GM", grey), ("WM", white)):
            save(stem.with_name(f"sub-01_label-{name}_probseg.nii.gz"), tissue, head.affine)
    if source == "dseg":
        save(stem.with_name("sub-01_dseg.nii.gz"), grey + 2 * white, head.affine, np.uint8)
    succeeds(*command(raw, "--output-spaces", TEMPLATE, "--tissue-smoothing", "8mm"))
    for name, tissue, t1 in (("GM", grey, 1.4), ("WM", white, 0.9)):
        smoothed = in_space(raw, f"desc-smooth{name}_T1map")
        share = Image(tissue, head.affine).at(WARP.to_head(smoothed.points))
        assert np.isfinite(smoothed.values[share > 0.9]).mean() > 0.99
        assert np.nanquantile(smoothed.values, [0.02, 0.98]) == pytest.approx(t1, rel=0.02)
    assert np.isnan(smoothed.values[np.isfinite(in_space(raw).values)]).any()  # far from white matter
    assert (tmp_path / f"out/group/space-{TEMPLATE}_stat-mean_desc-smoothWM_T1map.nii.gz").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--output-spaces", "MNI152NLin6Asym"), "TEMPLATEFLOW_HOME"),
        (("--output-spaces", f"{TEMPLATE}:res-3"), "res-3"),
        (("--output-spaces", f"{TEMPLATE}:den-32k"), "res-NUMBER"),
        (("--output-spaces", "fsaverage5"), "surface"),
        (("--output-spaces", "../up"), "no name of a space"),
        (("--output-spaces", "T1w", "--tissue-smoothing", "6mm"), "template's space"),
        (("--output-spaces", TEMPLATE, "--tissue-smoothing", "wide"), "millimetres"),
        (("--atlas", "nowhere/tpl-A_atlas-B_dseg.nii.gz"), "tpl-A_atlas-B_dseg.nii.gz"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(raw, flags, words):
    assert words in refused(*command(raw, *flags))
    assert not (raw.parent / "out").exists()


def test_an_atlas_of_another_space_is_refused(raw):
    path, _ = write_atlas(raw.parent, blank(5.0), "MNI152NLin6Asym")
    message = refused(*command(raw, "--output-spaces", TEMPLATE, "--atlas", path))
    assert f"transforms to {TEMPLATE}, which is another space" in message
    assert "which template's space" in refused(*command(raw, "--atlas", shutil.copy(path, raw.parent / "aal.nii.gz")))


def test_a_missing_extra_is_named(raw, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "dipy" else find_spec(name))
    assert "hpcqmri[spaces]" in refused(*command(raw, "--output-spaces", TEMPLATE))
    succeeds(*command(raw, *ONE, "--output-spaces", "T1w"))


@pytest.mark.parametrize("kept", [0, 0.001, 0.6])
def test_a_cut_transform_refuses_its_subject_alone(raw, kept):
    content = transform(raw).read_bytes()
    transform(raw).write_bytes(content[: int(kept * len(content))])
    result = cli(*command(raw, "--output-spaces", TEMPLATE, "--participant-label", "01", "02"))
    assert result.status == 1
    assert f"{transform(raw)} is damaged" in result.err
    assert not (raw.parent / "out/sub-01").exists()
    assert np.isfinite(in_space(raw, prefix="sub-02").values).any()


def test_a_transform_that_is_damaged_inside_leaves_the_native_maps(raw):
    content = transform(raw).read_bytes()
    middle = len(content) // 2
    transform(raw).write_bytes(content[:middle] + b"\xff" * 5000 + content[middle + 5000 :])
    flags = (*ONE, "--output-spaces", TEMPLATE)
    result = cli(*command(raw, *flags))
    assert result.status == 1
    assert f"{transform(raw)} is damaged" in result.err
    transform(raw).write_bytes(content)
    succeeds(*command(raw, *flags))
    assert "fit" not in tasks_run(raw.parent / "out")
    assert np.isfinite(in_space(raw).values).any()
