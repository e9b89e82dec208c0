import csv

import numpy as np
import pytest
from scipy.optimize import least_squares

import hpcqmri
from tests import reference
from tests.support import MESE, NOISE, SPGR_DESS, WHITE, noisy, preset_tables, read_map, tables


@pytest.mark.parametrize("noise", [[NOISE] * 4, [NOISE, 3 * NOISE, NOISE / 2, NOISE / 2]])
def test_is_unbiased_and_reaches_the_bound(noise):
    maps = hpcqmri.fit(tables(), noisy(reference.signal(SPGR_DESS, WHITE), np.array(noise), 20_000), noise=noise)
    for name, bound in hpcqmri.bounds(tables(), at=WHITE, noise=noise).sd.items():
        assert abs(maps[name].mean() - WHITE[name]) < 0.05 * bound
        assert maps[name].std() == pytest.approx(bound, rel=0.03)
        assert np.median(maps[f"sd_{name}"]) == pytest.approx(bound, rel=0.01)


def test_exact_refocusing_leaves_t2_an_honest_uncertainty():
    job = {"scans": MESE, "model": {"tissue": "single", "priors": {"b1": {"uniform": [0.5, 1]}}}}
    job["estimator"] = {"method": "lsq"}
    maps = hpcqmri.fit(job, noisy(reference.signal(MESE, {"t1": 1, "t2": 0.08, "b1": 1}), 3e-3, 1000), noise=3e-3)
    exact = maps["b1"] == 1
    assert exact.mean() > 0.3
    np.testing.assert_allclose(maps["sd_t2"][exact], np.median(maps["sd_t2"][~exact]), rtol=0.05)
    assert np.median(maps["sd_t2"][exact]) == pytest.approx(maps["t2"].std(), rel=0.15)


def test_no_bounded_descent_improves_a_fit():
    signals = noisy(hpcqmri.signal(tables(), t1=np.geomspace(0.2, 4, 12), t2=0.15), 2e-3)
    maps = hpcqmri.fit(tables(), signals, noise=2e-3)
    assert {1, 4} == set(maps["status"])
    for voxel, signal in enumerate(signals):
        start = np.clip([maps[name][voxel] for name in ("t1", "t2", "m0")], (0.4, 0.04, 0), (2, 0.2, 9))
        better = least_squares(
            lambda x, signal=signal: hpcqmri.signal(tables(), t1=x[0], t2=x[1], m0=x[2]) - signal,
            start,
            bounds=((0.4, 0.04, 0), (2, 0.2, 9)),
        )
        assert maps["rmse"][voxel] <= np.sqrt(better.cost / 2) * (1 + 1e-6)


def test_inversion_recovery_from_magnitudes_with_imperfect_inversion():
    scans = [{"sequence": "ir", "ti": ti, "tr": 2.55, "te": 0.014} for ti in (0.05, 0.4, 1.1, 2.5)]
    t1 = np.geomspace(0.3, 2.5, 25)
    signals = [reference.signal(scans, {"t1": value, "t2": 0.08, "inversion": 0.85}) for value in t1]
    maps = hpcqmri.fit(preset_tables("irt1"), signals, noise=1e-4)
    np.testing.assert_allclose(maps["t1"], t1, rtol=1e-3)
    np.testing.assert_allclose(maps["inversion"], 0.85, rtol=1e-3)


@pytest.mark.parametrize("method", ["lsq", "vpm"])
def test_osipi_voxels(public_data, method):
    for name, per_second, count in (("t1_brain_data.csv", 1, 76), ("t1_quiba_data.csv", 1000, 45)):
        with (public_data / "osipi-vfa" / name).open() as file:
            rows = list(csv.DictReader(file))
        flips, times, signals, r1 = (
            np.array([row[key].split() for row in rows], float) for key in ("FA", "TR", "s", "R1")
        )
        job = {
            "scans": [{"sequence": "spgr", "flip": flips[0], "tr": times[0]}],
            "model": {"tissue": "single", "priors": {"t1": {"loguniform": [0.01, 10]}}},
            "estimator": {"method": method},
        }
        found, r1 = 1 / hpcqmri.fit(job, signals, noise=2)["t1"], r1[:, 0] * per_second
        assert len(found) == count
        np.testing.assert_allclose(found, r1, rtol=0.05, atol=0.05)
        if method == "lsq" and "brain" in name:
            np.testing.assert_allclose(found, r1, rtol=1e-3)


def test_brain_slice_agrees_with_the_two_point_formula(public_data, tmp_path):
    folder = public_data / "brain-vfa"
    source = {"images": folder / "vfa.nii.gz", "known": {"b1": folder / "b1.nii.gz"}}
    for method in ("lsq", "moments"):
        hpcqmri.run(preset_tables("vfa-t1") | {"input": source, "estimator": {"method": method}}, out=tmp_path / method)
    fitted = read_map(tmp_path / "lsq", "desc-status_dseg") == 1
    t1 = read_map(tmp_path / "lsq", "T1map")[fitted]
    assert fitted.sum() > 3000
    assert 0.8 < np.median(t1) < 1.5
    np.testing.assert_allclose(t1, read_map(tmp_path / "moments", "T1map")[fitted], rtol=1e-4)


def test_the_rician_likelihood_removes_most_of_the_floors_bias():
    job = {"scans": [{"sequence": "se", "te": np.arange(1, 33) / 100}], "model": {"tissue": "single"}}
    signals = noisy(np.exp(-np.arange(1, 33) / 8), 0.2, 600)
    gaussian, rician = (
        hpcqmri.fit(job | {"estimator": {"method": "lsq", "likelihood": name}}, signals, noise=0.2)["t2"].mean() - 0.08
        for name in ("gaussian", "rician")
    )
    assert abs(rician) < gaussian / 10
