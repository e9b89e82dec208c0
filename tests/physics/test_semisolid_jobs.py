"""The two-way tissue as a user meets it: its key, its prior, and each estimator."""

import numpy as np
import pytest

import hpcqmri
from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.io.text import read_toml
from hpcqmri.spec.job import load_job
from tests import reference_mt

SCANS = read_toml(preset("stfr3-mt-perk"))["scans"]
SPGR = {"sequence": "spgr", "flip": [3, 10, 20], "tr": 0.015}


def job(scans=SCANS, tissue="three-pool-mt", method="perk", **priors):
    return {"scans": scans, "model": {"tissue": tissue, "priors": priors}, "estimator": {"method": method}}


def drawn(problem, count=4000):
    random = np.random.default_rng(0)
    values = {name: prior.quantile(random.random(count)) for name, prior in problem.free.items()}
    return values, problem.constrained(values, random)


@pytest.mark.parametrize(
    ("scan", "cause"),
    [
        (SPGR, "has no `pulse_duration`"),
        (SPGR | {"pulse_duration": 1}, 'milliseconds: write "1 ms"'),
        (SPGR | {"pulse_duration": 0.1}, 'milliseconds: write "0.1 ms"'),
        (SPGR | {"pulse_duration": 500}, 'microseconds: write "0.5 ms"'),
        (SPGR | {"pulse_duration": 1e-6}, "Write it with its unit"),
        (SPGR | {"pulse_duration": 0}, "must be between"),
        (SPGR | {"pulse_duration": "18 ms"}, "doesn't fit in a repetition"),
        ({"sequence": "ir", "ti": [0.1, 1], "tr": 3}, "has an inversion"),
    ],
)
def test_a_pulse_that_is_missing_or_in_the_wrong_unit_is_refused(scan, cause):
    with pytest.raises(InputError, match=cause):
        hpcqmri.signal(job([scan]))


def test_the_pulse_acts_only_on_a_semisolid():
    plain = hpcqmri.signal(job([SPGR], "single"), t1=1.0)
    assert (hpcqmri.signal(job([SPGR | {"pulse_duration": "1 ms"}], "single"), t1=1.0) == plain).all()


def test_random_tissues_are_physical_and_keep_their_myelin_and_t1():
    before, after = drawn(load_job(job()).problem())
    assert (after["mwf"] == before["mwf"]).all() and (after["t1_observed"] == before["t1_observed"]).all()
    forward = after["k_semisolid"] * after["semisolid_ratio"]
    assert np.mean((forward >= 0.5) & (forward <= 5) & (after["semisolid_ratio"] >= after["mwf"] / 2)) > 0.995
    for row in range(50):
        values = {name: column[row] for name, column in after.items()}
        observed, extra = values.pop("t1_observed"), values.pop("r1_myelin_extra")
        slowest_allowed = reference_mt.Tissue(t1_ie=4.0, t1_myelin=1 / (0.25 + extra), **values)
        assert reference_mt.observed_t1(slowest_allowed) >= observed


def test_a_users_prior_is_not_trimmed_to_the_default_one():
    _, after = drawn(load_job(job(k_semisolid={"uniform": [100, 200]}, semisolid_ratio=0.1)).problem())
    assert after["k_semisolid"].mean() == pytest.approx(150, abs=3)


@pytest.mark.parametrize("method", ["lsq", "vpm", "src"])
def test_estimators_find_the_myelin_of_the_slow_reference(method):
    truth = reference_mt.parameters(reference_mt.AFTER_WANG)
    fixed = {name: value for name, value in truth.items() if name not in ("m0", "mwf", "t1_observed")}
    scans = [scan.as_table() for scan in load_job(job()).problem().model.scans]
    signals = np.tile(reference_mt.signal(scans, reference_mt.AFTER_WANG), (4, 1))
    found = hpcqmri.fit(job(method=method, **fixed), signals, noise=1e-4, workers=1)
    assert found["mwf"] == pytest.approx(truth["mwf"], abs=0.005)
    assert found["t1_observed"] == pytest.approx(truth["t1_observed"], rel=0.02)


def test_a_design_is_found_for_it(tmp_path):
    scans = {"sequence": "spgr", "count": 3, "flip": {"range": [2, 30]}, "tr": 0.015, "pulse_duration": "1 ms"}
    settings = {"weights": {"t1_observed": 1}, "criterion": "bayesian", "noise": 1e-3, "points": 64, "starts": 2}
    result = hpcqmri.design_scans(
        {"scans": [scans], "model": {"tissue": "three-pool-mt"}, "design": settings}, tmp_path
    )
    written = load_job(result.folder / "job.toml").problem().model.scans
    assert {scan.pulse_duration for scan in written} == {0.001}
    assert np.ptp([scan.flip for scan in written]) > 5


def test_our_protocol_has_design_as_time_and_twice_its_power():
    usual, ours = (
        load_job(preset(name)).problem().model.scans for name in ("stfr3-mt-perk", "stfr3-mt-perk-optimized")
    )
    assert sum(scan.duration for scan in ours if scan.te == 0.004) <= sum(scan.duration for scan in usual) + 1e-9
    assert max(scan.rf_power for scan in ours) <= 2 * max(scan.rf_power for scan in usual)
