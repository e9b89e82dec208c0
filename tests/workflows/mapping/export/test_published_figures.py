"""The figures that users publish, computed again from the maps that they get."""

import json

import nibabel
import numpy as np
import pytest

import hpcqmri
from hpcqmri.workflows.compare.statistics import agreement
from tests.support import AFFINE, make_job, noisy, read_map, read_tsv, save, succeeds, write_toml

SHAPE = (12, 10, 8)
SCANS = [{"sequence": "spgr", "flip": [2, 4, 7, 10, 14, 18, 24, 30], "tr": 0.015}]
CEILING = 1000


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A skewed T1, with voxels that fit poorly, are clipped, or lie beyond either end of the range."""
    folder = tmp_path_factory.mktemp("figures")
    job = {"scans": SCANS, "model": {"tissue": "single", "priors": {"t1": {"loguniform": [0.5, 4]}}}}
    t1 = 0.7 + np.random.default_rng(0).exponential(0.3, SHAPE)
    t1[0, :4] = 0.4
    t1[1, :4] = 5
    m0 = np.full(SHAPE, 8000.0)
    t1[2:4], m0[2:4] = 1.0, 11_900
    signals = noisy(hpcqmri.signal(job, t1=t1, m0=m0), 1.0).clip(max=CEILING)
    signals[4, :5, :, 3] *= 0.6
    save(folder / "images.nii", signals)
    save(folder / "labels.nii", 1 + (np.indices(SHAPE)[2] >= 3))
    noise = [1.0] * 7 + [1.5]
    job |= {"input": {"images": "images.nii", "labels": "labels.nii", "noise": noise}, "estimator": {"method": "lsq"}}
    succeeds("map", write_toml(folder / "job.toml", job | {"output": {"report": False}}))
    assert set(np.unique(read_map(folder / "maps", "desc-status_dseg"))) == {1, 4, 8, 9}
    return folder / "maps"


def counted(out):
    return np.isin(read_map(out, "desc-status_dseg"), (1, 9))


def test_a_regions_figures_are_those_of_its_sound_and_clipped_voxels(out):
    t1 = read_map(out, "T1map")
    labels = nibabel.load(out.parent / "labels.nii").get_fdata()
    rows = [row for row in read_tsv(out / "regions.tsv") if row["map"] == "T1map"]
    assert len(rows) == 2
    for row in rows:
        region = labels == int(row["region"])
        values = t1[region & counted(out)]
        expected = {
            "mean": values.mean(),
            "median": np.median(values),
            "sd": values.std(),
            "voxels": len(values),
            "voxels_left_out": region.sum() - len(values),
            "volume_ml": region.sum() * abs(np.linalg.det(AFFINE)) / 1000,
        }
        assert {column: float(row[column]) for column in expected} == pytest.approx(expected, rel=1e-5)


def test_the_quantiles_and_the_noise_of_a_series(out):
    values = read_map(out, "T1map")[counted(out)]
    stored = json.loads((out / ".hpcqmri/records/sub-01.json").read_text())["results"]["maps"][0]
    found = [stored[key] for key in ("p01", "p25", "median", "p75", "p99")]
    assert found == pytest.approx(np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99]), rel=1e-5)
    assert float(read_tsv(out / "summary.tsv")[0]["noise"]) == 1.5


def test_the_misfit_is_the_root_mean_square_of_the_residuals(tmp_path):
    job = make_job(tmp_path, "vpm")
    succeeds("map", job)
    t1, t2, m0, rmse = (read_map(tmp_path / "maps", name) for name in ("T1map", "T2map", "M0map", "param-rmse_map"))
    residuals = nibabel.load(tmp_path / "images.nii.gz").get_fdata() - hpcqmri.signal(job, t1=t1, t2=t2, m0=m0)
    np.testing.assert_allclose(rmse, np.sqrt((residuals**2).mean(axis=-1)), rtol=0.01)


def test_a_t2_that_is_gone_before_the_first_echo_is_marked():
    scans = [{"sequence": "se", "te": [0.02, 0.03, 0.04, 0.06]}]
    job = {"scans": scans, "model": {"tissue": "single"}, "estimator": {"method": "lsq"}}
    signals = hpcqmri.signal(job, t2=[0.017, 0.023], m0=1e4)
    with pytest.warns(UserWarning, match="status 10"):
        maps = hpcqmri.fit(job, signals, known={"b1": 1.0}, noise=0.1)
    assert maps["status"].tolist() == [10, 1]


def test_concordance_falls_with_a_bias_where_correlation_does_not():
    first = np.array([1.0, 2.0, 3.0, 4.0])
    found = agreement(first, first + 1)
    assert found.correlation == pytest.approx(1)
    assert found.concordance == pytest.approx(2 * 1.25 / (2 * 1.25 + 1))  # Lin 1989
