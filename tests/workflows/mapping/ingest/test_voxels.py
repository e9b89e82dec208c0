"""What only the voxels show: clipping, misfit, noise, and the mistakes behind a poor fit."""

import warnings

import numpy as np
import pytest

import hpcqmri
from hpcqmri.spec.job import load_job
from tests.discovery.test_sidecars import VFA, job, put
from tests.support import (
    GENERAL_METHODS,
    MESE,
    QUICK_OPTIONS,
    images,
    make_job,
    mapped,
    noisy,
    preset_tables,
    ramp,
    read_tsv,
    save,
    succeeds,
    tables,
    write_toml,
)

SHAPE = (20, 20, 2)
X, Y, _ = np.indices((40, 40, 2)) - 19.5
HEAD = np.hypot(X, Y) < 16
T1 = np.where(np.hypot(X, Y) < 11, 0.85, 1.35)
FLIPS = {"sequence": "spgr", "flip": [3, 6, 10, 15, 20, 28], "tr": 0.015}


def fitted(content, signals, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The tissue .* has no semisolid")  # it stands even on clean input
        return hpcqmri.fit(content, signals, **keys), " ".join(str(warning.message) for warning in caught)


def flips_job(method="lsq"):
    model = {"tissue": "single", "priors": {"b1": 1.0, "t1": {"loguniform": [0.4, 2.5]}}}
    return {"scans": [FLIPS], "model": model, "estimator": {"method": method} | QUICK_OPTIONS.get(method, {})}


def case(method):
    """A job with volumes to spare, its signals, and a parameter's name and truth."""
    if method == "nnls":
        return tables(method), images(method, SHAPE), "mwf", ramp(0.05, 0.25, 0, SHAPE)
    t1 = ramp(0.7, 1.4, 0, SHAPE)
    return flips_job(method), noisy(hpcqmri.signal(flips_job(), t1=t1, m0=ramp(1e4, 1.5e4, 1, SHAPE)), 2), "t1", t1


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_clipped_values_are_left_out(method):
    content, signals, name, truth = case(method)
    ceiling = np.quantile(signals.max(axis=3), 0.6)
    cut = (signals >= ceiling).any(axis=3)
    maps, said = fitted(content, signals.clip(max=ceiling))
    assert "status 9" in said
    assert (maps["status"][cut] == 9).mean() > 0.97
    assert (maps["status"][~cut] == 1).mean() > 0.97
    assert abs(np.nanmedian((maps[name] - truth)[cut])) < 0.015


def test_neither_a_plateau_nor_a_full_range_is_clipping():
    content, signals, _, _ = case("lsq")
    plateaus = hpcqmri.signal(content, t1=T1, m0=1e4)
    for unclipped in (plateaus, (signals * 4095 / signals.max()).round()):
        maps, said = fitted(content, unclipped)
        assert (maps["status"] == 1).mean() > 0.99
        assert said == ""


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_a_voxel_that_fits_badly_gets_status_8(method):
    content, signals, _, _ = case(method)
    bad = np.random.default_rng(0).random(SHAPE) < 0.04
    signals[bad, 2] *= 0.7
    maps, _ = fitted(content, signals)
    assert (maps["status"][bad] == 8).all()
    assert (maps["status"][~bad] == 8).mean() < 0.01


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_the_noise_comes_from_the_misfit(tmp_path, method):
    content, signals, _, _ = case(method)
    save(tmp_path / "a.nii", signals.repeat(2, axis=0))  # as interpolation does, this hides it from the neighbours
    succeeds(
        "map", write_toml(tmp_path / "job.toml", content | {"input": {"images": "a.nii"}, "output": {"report": False}})
    )
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["noise"]) == pytest.approx(2, rel=0.15)


def test_perks_intervals_cover_without_a_stated_noise():
    content = preset_tables("stfr3-perk")
    content["estimator"] |= {"samples": 20_000, "features": 300, "bandwidth": 5}
    random = np.random.default_rng(0)
    known = {"b1": random.uniform(0.85, 1.15, 3000), "b0": random.uniform(-30, 30, 3000)}
    problem = load_job(content).problem(None, list(known))
    truth = {name: prior.quantile(random.random(3000)) for name, prior in problem.free.items()}
    signals = noisy(0.8 * problem.signal(truth | known).T, 0.004)
    maps, said = fitted(content, signals, known=known)
    assert 0.92 < np.mean(np.abs(maps["mwf"] - truth["mwf"]) < 1.96 * maps["sd_mwf"]) < 0.97
    assert said == ""
    assert "opposite sign of the B0 map" in fitted(content, signals, known=known | {"b0": -known["b0"]})[1]


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda signals: signals[..., ::-1], "reverse order"),
        (lambda signals: signals[..., [0, 4, 2, 3, 1, 5]], "volumes 2 and 5 swapped"),
        (lambda signals: signals * [1, 1, 1, 1.4, 1.4, 1.4], "a gain of 1.40 for the volumes from 4 on"),
    ],
)
def test_the_mistake_that_mends_a_poor_fit_is_named(spoil, advice):
    content, signals, _, _ = case("lsq")
    assert advice in fitted(content, spoil(signals))[1]


def head_scans(m0=1e4 * HEAD, gains=1, b1=1.0):
    return noisy(hpcqmri.signal({"scans": [VFA], "model": {"tissue": "single"}}, t1=T1, m0=m0, b1=b1), 4) * gains


@pytest.mark.parametrize(
    ("signals", "warning"),
    [
        (lambda: head_scans(), None),
        (lambda: head_scans(gains=[1, 0.7]), "background noise"),
        (lambda: head_scans()[..., ::-1], "reverse order"),
    ],
)
def test_two_flips_are_judged_by_their_background_and_their_median(tmp_path, signals, warning):
    put(tmp_path, "a", signals())
    printed = succeeds("map", job(tmp_path, [VFA])).err
    assert warning in printed if warning else "Warning" not in printed


def test_an_anatomical_image_is_not_taken_quietly_for_b1(tmp_path):
    put(tmp_path, "a", head_scans())
    put(tmp_path, "b1", noisy(140 / T1**0.5 * 0.75 * HEAD, 3))
    assert (
        "as rough as anatomy" in succeeds("map", job(tmp_path, [VFA], {}, images="a.nii", known={"b1": "b1.nii"})).err
    )


def test_one_mask_for_two_sessions_is_checked(tmp_path):
    for session, shift in (("1", 0), ("2", 4)):
        for number, flip in enumerate(VFA["flip"]):
            volume = np.roll(head_scans(), shift, axis=0)[..., number]
            name = f"raw/sub-01/ses-{session}/anat/sub-01_ses-{session}_flip-{number}_VFA"
            put(tmp_path, name, volume, FlipAngle=flip, RepetitionTimeExcitation=0.015)
    put(tmp_path, "raw/sub-01/anat/sub-01_desc-brain_mask", HEAD)
    assert "lies 8 mm from" in (printed := succeeds("map", job(tmp_path, [], bids="raw", suffix="VFA")).err)
    assert "(1 of 2 sessions: sub-01_ses-2)" in printed


def test_an_object_that_leaves_little_air_is_found(tmp_path):
    knee = np.hypot(X, Y) < 23
    put(tmp_path, "a", head_scans(1e4 * knee))
    np.testing.assert_array_equal(np.isfinite(mapped(job(tmp_path, [VFA]))), knee)


def test_fixed_tissue_and_other_fields_get_a_warning(tmp_path):
    signals = noisy(hpcqmri.signal({"scans": MESE, "model": {"tissue": "single"}}, t2=ramp(0.028, 0.033, 0), m0=1e3), 2)
    path = make_job(tmp_path, "nnls", signals)
    (tmp_path / "images.json").write_text('{"MagneticFieldStrength": 9.4}')
    printed = succeeds("map", path).err
    assert "Lower `myelin_cutoff` and `t2_range`" in printed
    assert "9.4 T" in printed


def test_fit_takes_b1_in_percent_and_warns_as_the_command_does():
    content = {"scans": [VFA], "model": {"tissue": "single"}, "estimator": {"method": "lsq"}}
    b1 = 1 + X / 200
    maps, said = fitted(content, head_scans(1e6, b1=b1), known={"b1": 100 * b1}, noise=4)
    np.testing.assert_allclose(maps["t1"], T1, rtol=0.01)
    assert said == ""
    assert "No B1 map" in fitted(content, head_scans(1e6), noise=4)[1]


@pytest.mark.parametrize("ceiling", [4000, 4095 * 0.37])
@pytest.mark.parametrize("flips", [[3, 18], [3, 18, 18]])
def test_a_uniform_vial_wholly_beyond_the_ceiling(ceiling, flips):
    content = flips_job() | {"scans": [FLIPS | {"flip": flips}]}
    vial = X > 10
    signals = noisy(hpcqmri.signal(content, t1=1.0, m0=ceiling * np.where(vial, 18, 7)), 2)
    maps, _ = fitted(content, signals.clip(max=ceiling))
    assert (maps["status"][vial] == 9).all()
    assert (maps["status"][~vial] == 1).mean() > 0.99


def recovery(times, t1, m0=1000.0):
    """A job, and its signed signals."""
    content = {"scans": [{"sequence": "ir", "ti": times, "tr": 8}], "model": {"tissue": "single"}}
    t1, m0 = np.asarray(t1)[..., None], np.asarray(m0)[..., None]
    signals = m0 * (1 - 2 * np.exp(-np.array(times) / t1) + np.exp(-8 / t1))
    return content | {"estimator": {"method": "lsq"}}, signals + np.random.default_rng(0).normal(0, 3, signals.shape)


def test_signed_values_that_are_clipped_below_are_left_out():
    t1 = ramp(0.6, 1.6, 0, SHAPE)
    content, signals = recovery([0.05, 0.4, 0.8, 1.1, 2.0], t1, ramp(3800, 5800, 1, SHAPE))
    maps, _ = fitted(content, signals.round().clip(-4096, 4095))
    assert (maps["status"][signals.min(axis=3) < -4096] == 9).all()
    np.testing.assert_allclose(maps["t1"], t1, rtol=0.05)


def test_a_few_negative_voxels_may_be_signed_or_strays():
    t1 = ramp(0.2, 0.4, 0, SHAPE).copy()
    t1[:2, :4] = 1.5
    maps, _ = fitted(*recovery([0.3, 0.6, 1.2, 2.4], t1))
    np.testing.assert_allclose(maps["t1"], t1, rtol=0.08)
    t1 = ramp(0.7, 1.4, 0, SHAPE)
    content, signals = recovery([0.05, 0.4, 1.1, 2.4], t1)
    signals = np.abs(signals)
    signals[:2, :4, :, 1] = -200
    np.testing.assert_allclose(fitted(content, signals)[0]["t1"][2:], t1[2:], rtol=0.05)


def test_three_magnitudes_take_the_usual_inversion_and_warn():
    t1 = ramp(0.6, 1.6, 0, SHAPE)
    content, signals = recovery([0.05, 0.4, 2.5], t1)
    maps, said = fitted(content, np.abs(signals))
    assert "which volumes are inverted" in said
    assert np.mean(np.abs(maps["t1"] / t1 - 1) < 0.1) > 0.85
    assert "inverted" not in fitted(content, signals)[1]


@pytest.mark.parametrize("mask", [None, HEAD])
def test_fit_sees_a_gain_in_the_background(mask):
    content = flips_job() | {"scans": [FLIPS | {"flip": [3, 18]}]}
    signals = noisy(hpcqmri.signal(content, t1=T1, m0=1e4 * HEAD), 3)
    assert "background" not in fitted(content, signals, mask=mask)[1]
    assert "background noise" in fitted(content, signals * [1, 1.5], mask=mask)[1]


def test_run_gives_and_logs_the_warnings(tmp_path):
    content, signals, _, _ = case("lsq")
    content["input"] = {"images": str(save(tmp_path / "a.nii", signals.clip(max=np.quantile(signals, 0.95))))}
    with pytest.warns(UserWarning, match="status 9"):
        result = hpcqmri.run(content, out=tmp_path / "out")
    assert result.warnings[0] in (tmp_path / "out/hpcqmri.log").read_text()


def test_nnls_finds_b1_above_1_under_a_smaller_later_angle():
    scan = {"sequence": "mese", "echoes": 32, "echo_spacing": 0.01, "later_refocus": 130}
    b1 = ramp(0.75, 1.25, 0, SHAPE)
    signals = noisy(hpcqmri.signal({"scans": [scan], "model": {"tissue": "single"}}, t2=0.08, b1=b1), 1e-3)
    maps, _ = fitted(tables("nnls") | {"scans": [scan]}, signals)
    assert np.mean(np.abs(maps["b1"] - b1) < 0.02) > 0.95


def test_air_does_not_bias_perk_in_the_tissue():
    content = flips_job("perk") | {"scans": [FLIPS | {"flip": [3, 18]}]}
    inside = np.hypot(X, Y) < 13
    signals = noisy(hpcqmri.signal(content, t1=T1, m0=1e4 * inside), 3)
    whole, masked = (fitted(content, signals, noise=3, mask=mask)[0] for mask in (None, inside))
    np.testing.assert_allclose(whole["t1"][inside], masked["t1"][inside], rtol=1e-3)
    assert (whole["status"][~inside] == 6).mean() > 0.98


def test_the_last_few_echoes_of_a_train_give_no_value():
    scan = {"sequence": "mese", "echoes": 32, "echo_spacing": 0.01}
    content = {"scans": [scan], "model": {"tissue": "single", "priors": {"b1": {"uniform": [0.5, 1]}}}}
    content["estimator"] = {"method": "lsq"}
    signals = noisy(hpcqmri.signal(content, t2=0.3, b1=0.8, m0=ramp(3000, 16000, 0, SHAPE)), 5).round().clip(max=4095)
    left = (signals < 4095).sum(axis=3)
    maps, _ = fitted(content, signals)
    assert ((left > 2) & (left < 6)).any()
    np.testing.assert_array_equal(np.isnan(maps["t2"]), left < 6)


def test_a_time_below_the_default_range_is_at_its_bound_and_no_poor_fit():
    t1 = np.where(ramp(0, 1, 0, SHAPE) < 0.2, 0.04, 0.9)
    content, signals = recovery([0.035, 0.075, 0.15, 0.4, 1.0, 2.5], t1)
    assert (fitted(content, np.abs(signals))[0]["status"][t1 < 0.1] == 4).mean() > 0.95
