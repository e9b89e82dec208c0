"""Registration and denoising, against heads that are drawn anew in each position."""

import json
import tomllib

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import hpcqmri
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.denoising import denoise
from hpcqmri.preprocessing.resampling import resample
from tests.support import (
    QUICK_OPTIONS,
    edit,
    map_bytes,
    noisy,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    write_json,
    write_toml,
)

VFA = {
    "scans": [{"sequence": "spgr", "flip": [3, 10, 20], "tr": 0.015, "te": 0.003}],
    "input": {"known": {"b1": "b1.nii"}},
    "model": {"tissue": "single"},
    "estimator": {"method": "lsq"},
    "output": {"report": False},
}


def simulated(folder, **settings):
    settings = {"voxel_size": 3, "partial_volume": True, "noise": 5e-4} | settings
    succeeds("simulate", write_toml(folder / "example.toml", VFA | {"simulate": settings}), "--out", folder)
    return folder / "job.toml"


def t1_errors(folder, out):
    truth = read_map(folder / "derivatives/truth", "T1map")
    tissue = read_map(folder / "derivatives/truth", "dseg") > 1
    return np.abs(read_map(out, "T1map") / truth - 1)[tissue]


def misses(folder, out):
    """In mm, at places in the head, by ITK's own reading of the saved transforms."""
    (path,) = folder.glob("derivatives/truth/*/anat/*_motion.json")
    flip = np.array([-1, -1, 1])
    for name, pose in json.loads(path.read_text()).items():
        (saved,) = out.glob(f"sub-01/anat/*from-{name.replace(' ', '')}_*xfm.txt")
        transform = sitk.ReadTransform(saved)
        for place in ([55.0, 0, 12], [0, 70.0, 12], [-40.0, -50, 12]):
            yield np.linalg.norm(
                flip * transform.TransformPoint((flip * place).tolist()) - (pose @ np.r_[place, 1])[:3]
            )


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moved")
    job = edit(simulated(folder, motion=5), "preprocess", register="rigid")
    succeeds("map", job, "--out", folder / "maps")
    return folder


def test_moves_are_found_and_saved(moved):
    assert max(misses(moved, moved / "maps")) < 0.4  # an eighth of a voxel
    (row,) = read_tsv(moved / "maps/summary.tsv")
    assert 2.5 < float(row["motion_mm"]) < 5.2
    assert row["failed_registrations"] == "0"
    assert np.nanmedian(t1_errors(moved, moved / "maps")) < 0.04


def test_a_slice_is_registered_in_its_plane(tmp_path):
    job = edit(simulated(tmp_path, motion=5, slices=1, voxel_size=1.5), "preprocess", register="rigid")
    succeeds("map", job, "--out", tmp_path / "maps")
    assert max(misses(tmp_path, tmp_path / "maps")) < 0.2


def as_files(moved, folder, change):
    stack = nibabel.load(moved / "sub-01/images.nii.gz")
    tables = tomllib.loads((moved / "job.toml").read_text())
    source = tables["input"]
    source |= {key: str(moved / source[key]) for key in ("mask", "labels")}
    source["known"] = {"b1": str(next(moved.glob("derivatives/truth/*/fmap/*.nii.gz")))}
    volumes = [(stack.get_fdata()[..., number], stack.affine) for number in range(3)]
    volumes[2] = change(*volumes[2])
    source["images"] = [str(save(folder / f"{number}.nii", *volume)) for number, volume in enumerate(volumes)]
    return tables


def test_other_grids_are_brought_over_and_what_is_out_of_view_is_marked(moved, tmp_path):
    def cropped(values, affine):
        return values[:, :, 15:], affine @ nibabel.affines.from_matvec(np.eye(3), [0, 0, 15])

    tables = as_files(moved, tmp_path, cropped)
    succeeds("map", write_toml(tmp_path / "job.toml", tables), "--out", tmp_path / "maps")
    status = read_map(tmp_path / "maps", "desc-status_dseg")
    assert set(np.unique(status[:, :, :11])) == {0, 2}
    assert np.nanmedian(t1_errors(moved, tmp_path / "maps")) < 0.04
    del tables["preprocess"]
    assert 'register = "rigid"' in refused(
        "map", write_toml(tmp_path / "job.toml", tables), "--out", tmp_path / "other"
    )


def test_a_failed_registration_is_reported_and_not_applied(moved, tmp_path):
    tables = as_files(moved, tmp_path, lambda values, affine: (noisy(0 * values, 0.02), affine))
    result = succeeds("map", write_toml(tmp_path / "job.toml", tables), "--out", tmp_path / "maps")
    assert "registration of volume 3 (2.nii) failed" in result.err + result.out
    (saved,) = tmp_path.glob("maps/sub-01/anat/*from-volume3*")
    assert sitk.ReadTransform(saved).TransformPoint((1, 2, 3)) == (1, 2, 3)


def test_unregistered_motion_points_to_the_remedy(tmp_path):
    result = succeeds("map", simulated(tmp_path, motion=5, voxel_size=5))
    assert 'register = "rigid"' in result.err + result.out


def test_denoising_helps_and_shows_no_seam(tmp_path):
    job = simulated(tmp_path, noise=0.003, variation=0.06)
    succeeds("map", job, "--out", tmp_path / "plain")
    edit(job, "preprocess", denoise="nonlocal")
    succeeds("map", job, "--out", tmp_path / "one")
    cluster = write_toml(tmp_path / "cluster.toml", {"chunk_voxels": 5000})
    succeeds("map", job, "--out", tmp_path / "many", "--cluster", cluster)
    assert map_bytes(tmp_path / "one") == map_bytes(tmp_path / "many")
    assert np.median(t1_errors(tmp_path, tmp_path / "one")) < 0.7 * np.median(t1_errors(tmp_path, tmp_path / "plain"))
    spreads = [np.nanmedian(read_map(tmp_path / name, "desc-sd_T1map")) for name in ("one", "plain")]
    assert spreads[0] < 0.6 * spreads[1]
    with pytest.raises(hpcqmri.InputError, match="preprocess"):
        hpcqmri.fit(job, np.ones((4, 3)), known={"b1": 1.0})


def test_perk_uses_the_noise_that_is_left_and_keeps_both_its_models(tmp_path):
    job = edit(simulated(tmp_path, noise=0.002, voxel_size=4), "estimator", method="perk", **QUICK_OPTIONS["perk"])
    succeeds("map", job, "--out", tmp_path / "plain")
    succeeds("map", edit(job, "preprocess", denoise="nonlocal"), "--out", tmp_path / "denoised")
    spreads = [np.nanmedian(read_map(tmp_path / name, "desc-sd_T1map")) for name in ("denoised", "plain")]
    assert spreads[0] < 0.7 * spreads[1]
    succeeds("train", job, "--out", tmp_path / "model.npz")
    succeeds("map", edit(job, "estimator", model="model.npz"), "--out", tmp_path / "saved")
    assert map_bytes(tmp_path / "saved") == map_bytes(tmp_path / "denoised")


def test_the_floor_is_removed_and_an_edge_is_kept():
    shape = (16, 16, 16)
    truth = np.where((np.arange(16**3) % 16 < 8)[:, None], [30, 10, 1.0], [20, 15, 1.0])
    everything = np.ones(len(truth), bool)
    result, left = denoise(
        noisy(truth, 1.0), np.arange(len(truth)), shape, np.ones(3), everything, slice(0, None), True
    )
    assert abs(result[:, 2].mean() - 1) < 0.06  # a magnitude's mean is 1.55
    assert np.abs(result - truth)[:, :2].max() < 1.5
    assert (result - truth)[:, 0].std() < np.median(left) < 0.3


@pytest.mark.parametrize("subjects", [{}, {"subjects": 1}])
def test_t1_with_afi_is_as_with_the_true_b1(tmp_path, subjects):
    job = simulated(tmp_path, afi=True, voxel_size=4, **subjects)
    tables = tomllib.loads(job.read_text())
    if subjects:  # BIDS needs no word of it
        del tables["input"]["known"]
        tables["input"]["derivatives"] = "sub-01"
    succeeds("map", write_toml(job, tables), "--out", tmp_path / "afi")
    true_b1 = str(next(tmp_path.glob("derivatives/truth/*/fmap/*.nii.gz")))
    tables["input"]["known"] = {"b1": true_b1}
    succeeds("map", write_toml(job, tables), "--out", tmp_path / "true")
    tissue = read_map(tmp_path / "derivatives/truth", "dseg") > 1
    assert (
        np.quantile(np.abs(read_map(tmp_path / "afi", "T1map") / read_map(tmp_path / "true", "T1map") - 1)[tissue], 0.9)
        < 0.02
    )
    sidecar = json.loads(next(tmp_path.glob("afi/sub-01/anat/sub-01_T1map.json")).read_text())
    hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(tmp_path / "afi")


def test_a_still_head_with_little_contrast_stays_where_it_is(tmp_path):
    job = edit(simulated(tmp_path, voxel_size=4, seed=1), "preprocess", register="rigid")
    succeeds("map", job, "--out", tmp_path / "maps")
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["motion_largest_mm"]) < 0.5


@pytest.mark.parametrize("layout", ["images", "bids"])
def test_the_first_file_stays_in_place_however_the_sidecars_sort_it(moved, tmp_path, layout):
    stack = nibabel.load(moved / "sub-01/images.nii.gz")
    paths = [tmp_path / f"raw/sub-01/anat/sub-01_flip-{number}_VFA.nii" for number in (1, 2)]
    for path, volume, flip in zip(paths, (2, 0), (20, 3), strict=True):
        save(path, stack.get_fdata()[..., volume], stack.affine)
        write_json(path.with_suffix(".json"), {"FlipAngle": flip, "RepetitionTime": 0.015})
    source = {"bids": "raw", "suffix": "VFA"} if layout == "bids" else {"images": list(map(str, paths))}
    tables = VFA | {"input": source, "scans": [{"sequence": "spgr"}], "preprocess": {"register": "rigid"}}
    succeeds("map", write_toml(tmp_path / "job.toml", tables))
    (motion,) = Dataset(tmp_path / "maps").require_results("sub-01").motion
    assert motion.file == paths[1].name
    pose = json.loads(next(moved.glob("derivatives/truth/*/anat/*_motion.json")).read_text())["volume 3"]
    np.testing.assert_allclose(np.array(motion.matrix) @ pose, np.eye(4), atol=0.3)


@pytest.mark.parametrize("gap", [0, np.nan])
def test_a_gap_does_not_darken_its_neighbours(gap):
    values = np.full((20, 12, 12), 100, np.float32)
    values[:8] = gap
    shift = nibabel.affines.from_matvec(np.eye(3), [0.3, 0, 0])
    result = resample(Volume(values, np.eye(4)), shift, Grid(values.shape, np.eye(4)))
    np.testing.assert_allclose(result, values, rtol=0.01)
