"""Masks, labels and known maps as users bring them."""

import numpy as np
import pytest

from tests.support import (
    AFFINE,
    SHAPE,
    edit,
    images,
    make_job,
    mapped,
    ramp,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    write_json,
)  # fmt: skip

B1 = ramp(0.8, 1.15, 0)


def with_b1(folder, values, affine=AFFINE, **unit):
    save(folder / "b1.nii", values, affine)
    return make_job(folder, signals=images(b1=B1), known={"b1": {"path": "b1.nii", **unit}})


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    t1 = mapped(with_b1(tmp_path_factory.mktemp("ratio"), B1))
    np.testing.assert_allclose(t1, ramp(0.7, 1.4, 0), rtol=0.05)
    return t1


def test_percent_is_told_from_a_ratio_and_logged(tmp_path, expected):
    np.testing.assert_allclose(mapped(with_b1(tmp_path, 100 * B1)), expected, rtol=1e-5)
    assert "in the unit 'percent'" in (tmp_path / "maps/hpcqmri.log").read_text()


@pytest.mark.parametrize(("factor", "unit"), [(1000, {"unit": "permille"}), (60, {"unit": "degrees", "nominal": 60})])
def test_other_units_must_be_stated(tmp_path, expected, factor, unit):
    assert "State its unit" in refused("map", with_b1(tmp_path, factor * B1))
    np.testing.assert_allclose(mapped(with_b1(tmp_path, factor * B1, **unit)), expected, rtol=1e-5)


GRIDS = {
    "flipped": (B1[::-1], [[-1, 0, 0, 7], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
    "coarser": (ramp(0.8, 1.2, 0, (5, 4, 3)), np.diag([2, 2, 2, 1])),
    "rounded": (B1, np.diag([1 + 1e-5, 1, 1, 1])),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_another_grid_is_resampled_through_the_affines(tmp_path, expected, grid):
    values, transform = GRIDS[grid]
    np.testing.assert_allclose(mapped(with_b1(tmp_path, values, AFFINE @ transform)), expected, rtol=1e-4)
    assert ("resampled" in (tmp_path / "maps/hpcqmri.log").read_text()) == (grid != "rounded")


def test_voxels_beyond_a_shifted_map_are_flagged(tmp_path, expected):
    t1 = mapped(with_b1(tmp_path, B1 + 0.1, AFFINE @ (np.eye(4) + 2 * np.eye(4, k=3))))
    assert (read_map(tmp_path / "maps", "desc-status_dseg")[:2] == 3).all()
    assert np.isnan(t1[:2]).all()
    np.testing.assert_allclose(t1[2:], expected[2:], rtol=1e-4)


def test_nan_is_outside_a_mask_and_labels_round(tmp_path):
    x = np.indices(SHAPE)[0]
    save(tmp_path / "mask.nii", np.where(x < 6, 1, np.nan)[::-1], AFFINE @ GRIDS["flipped"][1])
    save(tmp_path / "labels.nii", np.where(x < 2, 2.9999999, 7), dtype=np.float64)
    t1 = mapped(make_job(tmp_path, mask="mask.nii", labels="labels.nii"))
    np.testing.assert_array_equal(np.isfinite(t1), x < 6)
    row = read_tsv(tmp_path / "maps/summary.tsv")[0]
    assert float(row["t1_region3_mean_s"]) == pytest.approx(t1[:2].mean(), rel=1e-5)
    assert float(row["t1_region7_median_s"]) == pytest.approx(np.median(t1[2:6]), rel=1e-5)


def test_an_empty_mask_is_an_error(tmp_path):
    save(tmp_path / "mask.nii", np.zeros(SHAPE))
    assert "is empty" in refused("map", make_job(tmp_path, mask="mask.nii"))


def test_one_jobs_t1_map_is_the_next_jobs_known_map(tmp_path):
    first = make_job(tmp_path)
    t2 = mapped(first, "T2map")
    succeeds("map", edit(first, "input.known", t1="maps/sub-01/anat/sub-01_T1map.nii.gz"), "--out", tmp_path / "next")
    np.testing.assert_allclose(read_map(tmp_path / "next", "T2map"), t2, rtol=1e-4)
    assert not list(tmp_path.glob("next/sub-01/anat/*T1map*"))


def test_a_sidecars_unit_is_used_and_a_change_to_it_is_noticed(tmp_path):
    save(tmp_path / "t2.nii", ramp(60, 120, 1))
    job = make_job(tmp_path, known={"t2": "t2.nii"})
    write_json(tmp_path / "t2.json", {"Units": "ms"})
    np.testing.assert_allclose(mapped(job), ramp(0.7, 1.4, 0), rtol=0.05)
    for unit, message in (("s", "t2.unit is ms in the old results"), ("ppm", "gives the unit 'ppm'")):
        write_json(tmp_path / "t2.json", {"Units": unit})
        assert message in refused("map", job)


def test_degrees_that_pass_for_percent_get_a_warning(tmp_path):
    assert "Check its unit" in succeeds("map", with_b1(tmp_path, 80 * B1)).err


def test_a_b1_map_that_covers_little_of_the_mask_is_not_blamed_on_its_unit(tmp_path):
    assert "Check its unit" not in succeeds("map", with_b1(tmp_path, B1 * (B1 > 1.02))).err
