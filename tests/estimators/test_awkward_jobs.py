"""Jobs at the edges of what the estimators take: each works, or is refused with its cause."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest

import hpcqmri
from hpcqmri.design.search import Search
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.solvability import mwf_warnings
from hpcqmri.spec.job import load_job
from tests.support import (
    GENERAL_METHODS,
    MESE,
    SPGR_DESS,
    make_job,
    map_bytes,
    mapped,
    preset_tables,
    ramp,
    refused,
    save,
    succeeds,
    tables,
    write_toml,
)


def job(scans, method="lsq", tissue="single", **priors):
    return {"scans": scans, "model": {"tissue": tissue, "priors": priors}, "estimator": {"method": method}}


def test_moments_refuses_spin_echoes_at_several_trs():
    scans = [{"sequence": "se", "te": [0.02, 0.06, 0.1], "tr": [0.6, 2, 4]}]
    with pytest.raises(hpcqmri.InputError, match="differ in tr"):
        hpcqmri.fit(job(scans, "moments"), np.ones(3))


def test_src_counts_the_volumes_that_its_normalisation_spends():
    with pytest.raises(hpcqmri.InputError, match="a scale for each of 2 sequences"):
        hpcqmri.fit(job(SPGR_DESS[1:], "src"), np.ones(3))
    fixed = {"t1_myelin": 0.4, "t2_myelin": 0.02, "t1_ie": 0.9, "b0_myelin": 0}
    problem = load_job(job(SPGR_DESS[1:], tissue="two-pool", **fixed)).problem()
    sample = Batch(np.ones((1, 3)), {}, np.full(3, 1e-9), np.zeros(1))
    assert mwf_warnings(problem, sample) == []
    assert "singular" in mwf_warnings(problem, sample, [[0], [1, 2]])[0]


def test_nnls_weighs_its_echoes():
    clean = hpcqmri.signal(job(MESE, t1=1), t2=[0.02, 0.08]).T @ [150, 850]
    noise = np.where(np.arange(16) == 2, 200, 0.5)
    signals = clean + noise * np.random.default_rng(0).standard_normal((200, 16))
    weighed, plain = (hpcqmri.fit(tables("nnls"), signals, noise=level) for level in (noise, 0.5))
    assert np.abs(weighed["mwf"] - 0.15).mean() < 0.02 < 0.05 < np.abs(plain["mwf"] - 0.15).mean()
    assert np.sqrt(np.mean(weighed["rmse"] ** 2)) == pytest.approx(200 / 4, rel=0.15)


def test_nnls_takes_a_known_b0(tmp_path):
    save(tmp_path / "b0.nii", ramp(-20, 20, 0))
    plain = mapped(make_job(tmp_path / "plain", "nnls"), "MWFmap")
    np.testing.assert_array_equal(mapped(make_job(tmp_path, "nnls", known={"b0": "b0.nii"}), "MWFmap"), plain)


@pytest.mark.parametrize(
    ("tables", "name"),
    [
        (tables("nnls"), "t1"),
        (tables("nnls"), "b0"),
        (tables(), "t1"),
        (job(MESE, tissue="two-pool", t1_myelin=0.4, t1_ie=1, b0_myelin=0), "t2_myelin"),
    ],
)
def test_simulate_writes_every_known_map(tmp_path, tables, name):
    path = write_toml(
        tmp_path / "job.toml", tables | {"input": {"known": {name: "any.nii"}}, "output": {"report": False}}
    )
    succeeds("simulate", path, "--out", tmp_path / "raw", "--voxel-size", 30)
    assert hpcqmri.run(tmp_path / "raw/job.toml").done == ("sub-01",)


def test_a_standard_deviation_is_not_judged_as_a_value():
    prior = load_job(job(SPGR_DESS, b1={"normal": [1, 0.03]})).problem().free["b1"]
    assert (prior.low, prior.high) == pytest.approx((0.91, 1.09))


def test_inversion_recovery_without_repetition_can_be_rerun_from_its_sidecar(tmp_path):
    content = job([{"sequence": "ir", "ti": [0.05, 0.4, 1.1, 2.5], "tr": np.inf}])
    save(tmp_path / "ir.nii", hpcqmri.signal(content, t1=ramp(0.7, 1.4, 0), inversion=0.9))
    path = write_toml(tmp_path / "job.toml", content | {"input": {"images": "ir.nii", "noise": 1e-3}})
    np.testing.assert_allclose(mapped(path), ramp(0.7, 1.4, 0), rtol=1e-3)
    sidecar = json.loads((tmp_path / "maps/sub-01/anat/sub-01_T1map.json").read_text())
    assert map_bytes(hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again").folder) == map_bytes(
        tmp_path / "maps"
    )


def test_a_custom_parameter_keeps_any_name_that_it_may_have():
    def decay(at_rate):
        return np.exp(-np.arange(4) * at_rate[:, None])

    model = {"tissue": "custom", "function": decay, "priors": {"at_rate": {"uniform": [0.1, 1]}}}
    maps = hpcqmri.fit({"model": model, "estimator": {"method": "lsq"}}, decay(np.array([0.4])), noise=1e-3)
    assert maps["at_rate"] == pytest.approx([0.4])
    model = model | {"function": lambda at_rate, atrate: decay(at_rate), "priors": model["priors"] | {"atrate": 1}}
    with pytest.raises(hpcqmri.InputError, match="the same file"):
        hpcqmri.fit({"model": model, "estimator": {"method": "lsq"}}, np.ones(4))


@pytest.mark.parametrize("scan", [{"sequence": "se"}, {"sequence": "spgr", "flip": 20, "tr": 0.9}])
def test_late_echoes_may_round_to_zero(scan):
    content = job([scan | {"te": [0.01, 0.025, 0.06, 0.3, 0.5, 0.8]}])
    signals = hpcqmri.signal(content, t2=np.array([0.03]), m0=1000).round()
    assert list(signals[0, 3:]) == [0, 0, 0]
    assert hpcqmri.fit(content, signals, noise=0.3)["status"] == [1]


def test_relative_is_refused_under_minmax(tmp_path):
    design = preset_tables("t1t2-minmax")
    design["design"]["relative"] = True
    assert "`relative`" in refused("design", write_toml(tmp_path / "d.toml", design), "--out", tmp_path / "out")


@pytest.mark.parametrize("error", [KeyError, ValueError])
def test_an_error_in_every_start_is_reported_as_such(tmp_path, monkeypatch, error):
    def fail(*_arguments):
        raise error("the cause")

    monkeypatch.setattr(Search, "_descend", fail)
    design = preset_tables("t1t2-minmax")
    design["design"]["starts"] = 2
    with pytest.raises(hpcqmri.RunError, match="the cause"):
        hpcqmri.design_scans(design, tmp_path)


def test_one_huge_axis_keeps_to_the_predicted_memory():
    estimator = load_job(job(SPGR_DESS, "vpm", t2=0.08, t1={"loguniform": [0.4, 2], "points": 10**9})).estimator()
    tracemalloc.start()
    atoms = estimator.make_shard({}, 10**9 - 1000, [1.0] * 4, False)["atoms"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < estimator.working_bytes
    last = hpcqmri.signal(job(SPGR_DESS), t1=2, t2=0.08)
    np.testing.assert_allclose(atoms[:, -1], last / np.linalg.norm(last), rtol=1e-9)


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_an_estimator_can_be_made_again_on_a_worker(method):
    """Its parameters are copies there, and the noise estimate makes estimators from them."""
    sent = pickle.loads(pickle.dumps(load_job(tables(method)).estimator()))
    assert type(sent)(sent.problem, sent.options).results.rows == sent.results.rows
