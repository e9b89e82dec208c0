import json

import numpy as np
import pytest

import hpcqmri
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import automatic_choices
from hpcqmri.estimators.perk.estimator import ModelHeader
from hpcqmri.estimators.perk.features import features, regress
from hpcqmri.estimators.perk.holdout import RECORD
from hpcqmri.estimators.perk.training import BANDWIDTHS, RIDGES
from hpcqmri.phantom import head
from hpcqmri.spec.job import load_job
from tests import reference
from tests.support import (
    GREY,
    NOISE,
    SPGR_DESS,
    WHITE,
    edit,
    images,
    make_job,
    mapped,
    noisy,
    preset_tables,
    ramp,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    write_toml,
)  # fmt: skip


def test_features_are_the_sines_and_cosines_of_the_projections():
    random = np.random.default_rng(0)
    frequencies, inputs, weights = (random.standard_normal(shape) for shape in ((70, 5), (5, 101), (3, 140)))
    angles = 2 * np.pi * frequencies @ inputs
    plain = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(140, -1)
    np.testing.assert_allclose(features(frequencies, inputs), plain, atol=2e-6)
    np.testing.assert_allclose(regress(frequencies, weights, inputs), weights @ plain, atol=1e-4)


@pytest.mark.parametrize(("name", "limits"), [("stfr3-perk-whitaker", (0.022, 0.047)), ("stfr3-perk", (0.032, 0.032))])
def test_myelin_water_from_stfr(name, limits):
    job, random, count = preset_tables(name), np.random.default_rng(0), 6000
    known = {"b0": random.uniform(-30, 30, (4, count)), "b1": random.uniform(0.8, 1.2, (4, count))}
    tissues = [head.VALUES[label] for label in (head.WHITE, head.GREY, head.CSF, head.WHITE)]
    names = ["m0", *(name for name in load_job(job).model().parameters if name not in known)]
    truth = {name: np.array([[tissue[name]] for tissue in tissues]) for name in names}
    maps = hpcqmri.fit(job, noisy(hpcqmri.signal(job, **truth, **known), 4e-3), known=known, noise=4e-3)
    errors, flagged = np.sqrt(np.mean((maps["mwf"] - truth["mwf"]) ** 2, axis=1)), np.mean(maps["status"] == 6, axis=1)
    assert (errors[:2] <= limits).all(), errors
    assert flagged[0] < 0.02
    assert flagged[2] > 0.95


def test_table_5_1_of_the_thesis():
    b1 = np.tile(np.linspace(0.8, 1.2, 21), (2, 200))
    clean = [[reference.signal(SPGR_DESS, tissue | {"b1": value}) for value in b1[0, :21]] for tissue in (WHITE, GREY)]
    job = tables() | {"estimator": {"method": "perk", "samples": 40_000, "features": 400}}
    maps = hpcqmri.fit(job, noisy(np.tile(clean, (1, 200, 1)), NOISE), known={"b1": b1}, noise=NOISE)
    for name, spreads in {"t1": (0.0165, 0.0304), "t2": (0.000978, 0.00135)}.items():
        np.testing.assert_allclose(maps[name].mean(axis=1), (WHITE[name], GREY[name]), rtol=0.01)
        np.testing.assert_allclose(maps[name].std(axis=1), spreads, rtol=0.1)


def test_intervals_cover_the_prior_and_flags_mark_what_lies_outside():
    random = np.random.default_rng(1)
    truth = {"t1": 0.4 * 5 ** random.random(8000), "t2": 0.04 * 5 ** random.random(8000), "m0": 0.8}
    inside, outside = hpcqmri.signal(tables(), **truth), hpcqmri.signal(tables(), t1=np.linspace(3, 5, 500), t2=0.6)
    job = tables("perk", samples=40_000, features=300)
    maps = hpcqmri.fit(job, noisy(np.vstack([inside, outside]), NOISE), noise=NOISE)
    for name, values in truth.items():
        assert 0.92 < np.mean(np.abs(maps[name][:8000] - values) < 1.96 * maps[f"sd_{name}"][:8000]) < 0.97
    assert np.mean(maps["status"][:8000] == 6) < 0.02
    assert np.mean(maps["status"][8000:] == 6) > 0.95
    assert np.median(maps["sd_t1"][8000:]) > 1


def test_the_papers_own_settings_solve():
    job = tables("perk", inputs="raw", samples=20_000, features=400, bandwidth=2**0.6, ridge=2.0**-60)
    job["model"]["priors"]["m0"] = {"uniform": [0.1, 1.2]}
    maps = hpcqmri.fit(job, noisy(reference.signal(SPGR_DESS, WHITE), NOISE, 2000), noise=NOISE)
    assert maps["t1"].mean() == pytest.approx(WHITE["t1"], rel=0.02)


def test_conditional_bias_and_covariance_agree_with_monte_carlo(tmp_path):
    job, at = (
        write_toml(tmp_path / "job.toml", tables("perk")),
        [f"--at={name}={value}" for name, value in WHITE.items()],
    )
    found = json.loads(succeeds("crlb", job, *at, "--noise", NOISE, "--monte-carlo", 8000, "--json").out)["monte_carlo"]
    for name in ("t1", "t2"):
        assert found["predicted_sd"][name] == pytest.approx(found["sd"][name], rel=0.04)
        assert found["predicted_bias"][name] == pytest.approx(found["bias"][name], abs=0.06 * found["sd"][name])


def test_a_saved_model_gives_the_same_maps_and_refuses_other_problems(tmp_path):
    job = make_job(tmp_path, "perk")
    trained_in_place = mapped(job)
    succeeds("train", job, "--out", tmp_path / "model.npz")
    edit(job, "estimator", model="model.npz")
    np.testing.assert_array_equal(mapped(job, "T1map", "--overwrite"), trained_in_place)
    assert "scans[1].flip is 5.0 in the model and 6.0 in the job" in refused("map", edit(job, "scans.0", flip=6))
    assert "tissue is single in the model" in refused(
        "map", edit(edit(job, "scans.0", flip=5), "model", tissue="two-pool", priors={})
    )


@pytest.mark.parametrize(("noise", "is_single"), [(4e-3, True), (1e-5, False)])
def test_moments_are_summed_in_float32_only_where_that_costs_no_accuracy(noise, is_single):
    job = tables() | {"estimator": {"method": "perk", "samples": 12_000, "features": 200}}
    estimator = load_job(job).estimator()
    signals = hpcqmri.signal(job, **WHITE)[None]
    plan = estimator.plan(Batch(signals, {}, np.full(signals.shape[1], noise), np.arange(1)), {})
    training = estimator.training(plan)
    scaling = training.scaling()
    kernel = training.choose_bandwidth(scaling, training.try_bandwidth(2.8, scaling))
    assert kernel["single"] == is_single
    chosen, double = (
        training.solve(kernel, training.moments(0, kernel | {"single": single})) for single in (is_single, False)
    )
    np.testing.assert_allclose(chosen["errors"], double["errors"], rtol=0.005)


def training(**options):
    estimator = load_job(tables("perk", **options)).estimator()
    signals = hpcqmri.signal(tables(), m0=1e4, t1=[0.8, 1.3], t2=0.08)
    plan = estimator.plan(Batch(signals, {}, np.full(4, 2.0), np.arange(2)), {})
    return estimator.steps(plan)


def test_ten_times_the_samples_store_under_twice_the_sums():
    few, many, most = (len(training(samples=count)) for count in (10**6, 10**7, 10**8))
    assert max(many, most) < 2 * few


@pytest.mark.parametrize("ridge", [None, 2.0**-60])
def test_long_sums_and_a_task_for_each_ridge_give_the_usual_estimates(monkeypatch, ridge):
    monkeypatch.setenv("HPCQMRI_MODEL_CACHE", "off")
    job = tables("perk", samples=60_000, **({"ridge": ridge} if ridge else {}))
    signals = noisy(hpcqmri.signal(job, m0=1e4, t1=np.linspace(0.6, 1.5, 300), t2=0.08), 2)
    usual = hpcqmri.fit(job, signals, noise=2)
    monkeypatch.setattr("hpcqmri.estimators.perk.training.MOST_SUMS", 2)
    monkeypatch.setattr("hpcqmri.estimators.perk.training.MOST_FOR_EIGH", 10)
    assert any("ridge" in step.key for step in training())
    alone, together = (hpcqmri.fit(job, signals, noise=2, workers=workers) for workers in (1, 3))
    np.testing.assert_equal(alone, together)
    assert np.abs((alone["t1"] - usual["t1"]) / usual["sd_t1"]).max() < 0.05
    np.testing.assert_allclose(alone["sd_t1"], usual["sd_t1"], rtol=0.02)


def test_training_tells_all_that_it_tried_and_what_it_chose(tmp_path):
    content = tables() | {"input": {"noise": 4e-3}, "estimator": {"method": "perk", "samples": 2000, "features": 40}}
    job = write_toml(tmp_path / "job.toml", content)
    for _ in range(2):
        assert "Warning" not in succeeds("train", job, "--out", tmp_path / "model.npz").err
    model, rows = dict(np.load(tmp_path / "model.npz")), read_tsv(tmp_path / "model.tsv")
    assert len(rows) == 3 * (len(BANDWIDTHS) + 1) * len(RIDGES)
    assert {float(row["bandwidth"]) for row in rows} == set(BANDWIDTHS)
    chosen = [row for row in rows if row["chosen"] == "True"]
    assert [row["parameter"] for row in chosen] == ["t1", "t2", "m0"]
    for row, ridge in zip(chosen, model["ridges"], strict=True):
        rivals = [other for other in rows if (other["stage"], other["parameter"]) == ("final", row["parameter"])]
        assert float(row["holdout_error"]) <= 1.002 * min(float(other["holdout_error"]) for other in rivals)
        assert float(row["bandwidth"]) == model["bandwidth"]
        assert float(row["ridge"]) == pytest.approx(ridge, rel=1e-5)

    estimator, plan = load_job(job).estimator(), ModelHeader.of(model).plan
    said = " ".join(automatic_choices(estimator, plan, lambda _: model))
    assert f"a bandwidth of {model['bandwidth']:g}." in said
    assert f"holdout error of {float(chosen[0]['holdout_error']):.2%}" in said
    older = {name: values for name, values in model.items() if name not in RECORD}
    assert f"ridge for t2 is {model['ridges'][1]:.3g}." in " ".join(automatic_choices(estimator, plan, lambda _: older))

    (tmp_path / "model.tsv").write_text("my notes")
    assert "is not hpcqmri's table" in succeeds("train", job, "--out", tmp_path / "model.npz").err
    assert (tmp_path / "model.tsv").read_text() == "my notes"


@pytest.mark.parametrize(("prior", "is_named"), [([0.9, 1.1], True), ([0.7, 1.3], False)])
def test_a_known_map_outside_its_prior_is_named(tmp_path, prior, is_named):
    save(tmp_path / "b1.nii", b1 := ramp(0.8, 1.2, 2))
    job = make_job(tmp_path, "perk", images(b1=b1), known={"b1": "b1.nii"})
    warnings = succeeds("map", edit(job, "model.priors", b1={"uniform": prior})).err
    assert ("The B1 map lies outside PERK's prior of 0.9 to 1.1 in 40% of the voxels" in warnings) == is_named
    assert ("B1 map lies outside" in warnings) == is_named
