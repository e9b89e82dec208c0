"""Advice names a cause only if it mends the fit, and no voxel is trusted that the scans don't determine."""

import numpy as np
import pytest

import hpcqmri
from tests.support import MESE, QUICK_OPTIONS, noisy, ramp, read_map, read_tsv, save, succeeds, write_toml
from tests.workflows.mapping.ingest.test_voxels import HEAD, SHAPE, T1, fitted

TISSUE = {"t1": ramp(0.8, 1.3, 0, SHAPE), "t2": ramp(0.05, 0.1, 1, SHAPE), "m0": 1e4}
B0 = np.random.default_rng(1).uniform(-80, 80, SHAPE)
SPGR = {"sequence": "spgr", "flip": [3, 8, 17], "tr": 0.006}
INVERTED = {"sequence": "look-locker", "readouts": 1, "flip": 6, "ti": 0.4, "spacing": 0.006, "before": 32, "after": 31}
ANY_B1 = {"uniform": [0.6, 1.4]}


def job(scans, method="lsq", tissue="single", **priors):
    estimator = {"method": method} | QUICK_OPTIONS.get(method, {})
    return {"scans": scans, "model": {"tissue": tissue, "priors": priors}, "estimator": estimator}


def despot(cycles=(180, 0), method="lsq", tr=0.005):
    balanced = [{"sequence": "bssfp", "flip": [15, 55], "tr": tr, "phase_increment": cycle} for cycle in cycles]
    return job([SPGR, *balanced], method)


def despot_signals(cycles=(180, 0), b1=1.0, tr=0.005):
    return noisy(hpcqmri.signal(despot(cycles, tr=tr), **TISSUE, b0=B0, b1=b1), 3)


def said_of(content, signals, **known):
    return fitted(content, signals, known={"b1": 1.0} | known, noise=3)[1]


@pytest.mark.parametrize(
    ("true", "stated", "advice"),
    [
        ((0, 180), (180, 0), "phase_increment = 0, 180 in place of 180, 0"),
        ((270, 90), (90, 270), "phase_increment = 270, 90"),
        ((120, 240, 0), (0, 120, 240), "phase_increment = 120, 240, 0"),
        ((0,), (180,), "phase_increment = 0 in place of 180"),
    ],
)
def test_exchanged_phase_cycles_are_named(true, stated, advice):
    said = said_of(despot(stated), despot_signals(true), b0=B0)
    assert advice in said
    assert "gain" not in said


def test_exchanged_tables_are_named():
    signals = despot_signals()[..., [3, 4, 5, 6, 0, 1, 2]]
    assert "the job's volumes 1 to 3 and volumes 4 to 7 swapped" in said_of(despot(), signals, b0=B0)


@pytest.mark.parametrize("gain", [0.3, 0.8, 0.9, 1.12, 1.25, 4])
def test_a_gain_of_one_sequence_is_named(gain):
    signals = despot_signals() * ([1] * 3 + [gain] * 4)
    said = fitted(despot(), signals, known={"b1": 1.0, "b0": B0})[1]
    assert "for the bssfp scans" in said
    assert float(said.split("a gain of ")[1].split()[0]) == pytest.approx(gain, rel=0.02)


def test_a_missing_b0_is_named_with_a_range_that_mends_the_fit():
    said = said_of(despot(), despot_signals())
    assert "B0 fitted in each voxel" in said
    assert "b0 = { uniform = [-100, 100] }" in said
    content = despot()
    content["model"]["priors"]["b0"] = {"uniform": [-100, 100]}
    maps, said = fitted(content, despot_signals(), known={"b1": 1.0}, noise=3)
    assert said == ""
    assert np.median(maps["t2"] / TISSUE["t2"]) == pytest.approx(1, abs=0.01)


def test_bands_of_one_phase_cycle_are_blamed_on_b0_first():
    assert "far better with B0 fitted" in said_of(despot((180,)), despot_signals((180,)))


def test_a_gain_within_the_models_own_error_is_not_named():
    assert said_of(despot(), despot_signals() * ([1] * 3 + [1.03] * 4), b0=B0) == ""


def test_no_cause_is_named_where_none_mends_the_fit():
    signals = despot_signals() * [1, 1.3, 1, 0.5, 0.7, 0.4, 0.6]
    said = said_of(despot(), signals, b0=B0)
    assert "The typical misfit is" in said
    assert "better with" not in said
    assert "status 11" not in said


def hifi(method, **priors):
    return job([SPGR, INVERTED | {"tr": 0.6}], method, b1=ANY_B1, t1={"loguniform": [0.3, 3]}, **priors)


def hifi_signals():
    return noisy(hpcqmri.signal(hifi("lsq"), t1=TISSUE["t1"], m0=2e4, b1=0.9, inversion=0.95), 3)


@pytest.mark.parametrize("method", ["lsq", "vpm", "src", "perk", "regularized"])
def test_unknowns_that_cannot_be_told_apart_get_status_11(method):
    content = job([SPGR | {"flip": [3, 6, 10, 17]}], method, b1=ANY_B1, t1={"loguniform": [0.3, 3]})
    signals = noisy(hpcqmri.signal(content, t1=TISSUE["t1"], m0=2e4, b1=0.9), 3)
    maps, said = fitted(content, signals, noise=3)
    assert "can't determine b1, t1" in said
    assert "Fix b1 in" in said
    assert "bound" not in said
    assert (maps["status"] == 11).mean() > 0.95


def test_status_11_is_left_out_and_counted_whatever_the_chunks(tmp_path):
    save(tmp_path / "a.nii", hifi_signals())
    path = write_toml(tmp_path / "job.toml", hifi("lsq") | {"input": {"images": "a.nii", "noise": 3}})
    assert "inversion in [model.priors]" in succeeds("map", path).err
    (row,) = read_tsv(tmp_path / "maps/summary.tsv")
    assert float(row["share_undetermined"]) > 0.95
    assert int(row["voxels_left_out"]) > 0.95 * np.prod(SHAPE)
    assert "determine a parameter here" in (tmp_path / "maps/sub-01.html").read_text()
    cluster = write_toml(tmp_path / "cluster.toml", {"backend": "local", "chunk_voxels": 37})
    succeeds("map", path, "--out", tmp_path / "small", "--cluster", cluster)
    whole, small = (read_map(tmp_path / folder, "desc-status_dseg") for folder in ("maps", "small"))
    np.testing.assert_array_equal(whole, small)


@pytest.mark.parametrize("method", ["lsq", "perk"])
def test_the_status_is_the_same_whichever_maps_are_written(method):
    every = fitted(hifi(method), hifi_signals(), noise=3)[0]
    one = fitted(hifi(method) | {"output": {"maps": ["m0"]}}, hifi_signals(), noise=3)[0]
    assert (every["status"] == 11).any()
    np.testing.assert_array_equal(one["status"], every["status"])


def test_the_advice_on_undetermined_scans_mends_them():
    maps, said = fitted(hifi("lsq", inversion=0.95), hifi_signals(), noise=3)
    assert said == ""
    np.testing.assert_allclose(maps["t1"], TISSUE["t1"], rtol=0.1)


@pytest.mark.parametrize("method", ["lsq", "moments"])
@pytest.mark.parametrize(("flips", "undetermined"), [([3, 17], False), ([3, 3.1], True)])
def test_a_poor_protocol_is_undetermined_and_a_noisy_scan_is_not(method, flips, undetermined):
    content = job([SPGR | {"flip": flips}], method, b1=1.0)
    noise = 0.5 if undetermined else 30
    maps, said = fitted(content, noisy(hpcqmri.signal(content, t1=TISSUE["t1"], m0=1e4), noise), noise=noise)
    assert ("can't determine t1" in said) == undetermined
    assert (maps["status"] == 11).mean() == pytest.approx(float(undetermined), abs=0.1)


def test_a_narrow_range_determines_what_the_scans_do_not():
    content = job([SPGR], b1={"uniform": [0.99, 1.01]})
    maps, said = fitted(content, noisy(hpcqmri.signal(content, t1=TISSUE["t1"], m0=2e4, b1=1.0), 3), noise=3)
    assert "can't determine" not in said
    assert not (maps["status"] == 11).any()


def test_a_custom_model_is_judged_too():
    def decay(first, second):
        return np.exp(-np.arange(6) * (first + second)[:, None])

    priors = {name: {"uniform": [0.1, 1]} for name in ("first", "second")}
    content = {"model": {"tissue": "custom", "function": decay, "priors": priors}, "estimator": {"method": "lsq"}}
    maps, _ = fitted(content, noisy(decay(np.full(50, 0.3), np.full(50, 0.4)), 1e-3), noise=1e-3)
    assert (maps["status"] == 11).all()


def echoes(b1=0.85, ghost=0.0):
    """A head in air. `ghost` is the share of its signal that lies there."""
    m0 = 3000 * np.where(HEAD, 1, ghost * np.random.default_rng(0).random(HEAD.shape))
    return noisy(hpcqmri.signal(job(MESE), t2=T1 / 15, m0=m0, b1=b1), 5)


@pytest.mark.parametrize(
    ("signals", "warns"),
    [
        (lambda: echoes(), False),
        (lambda: echoes(ghost=0.02), False),
        (lambda: echoes() / echoes().max(axis=(0, 1, 2)), True),
        (lambda: echoes(ghost=0.005) / echoes().max(axis=(0, 1, 2)), True),
        (lambda: echoes() * np.where(np.arange(16) == 5, 0.5, 1), True),
    ],
)
def test_the_air_of_every_echo_is_compared(signals, warns):
    said = fitted(job(MESE, b1={"uniform": [0.5, 1]}), signals(), mask=HEAD)[1]
    assert ("a scale of its own" in said) == warns


@pytest.mark.parametrize("method", ["lsq", "vpm"])
@pytest.mark.parametrize(("prior", "warns"), [([0.5, 1], False), ([1, 1.4], False), ([0.5, 0.85], True)])
def test_a_bound_that_is_a_symmetry_holds_nothing_back(method, prior, warns):
    maps, said = fitted(job(MESE, method, b1={"uniform": prior}), echoes(b1=1.0), mask=HEAD)
    assert ("status 4" in said or "status 8" in said) == warns
    assert warns or (maps["status"][HEAD] == 1).mean() > 0.99
