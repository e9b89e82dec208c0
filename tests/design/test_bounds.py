import json

import numpy as np
import pytest

import hpcqmri
from tests import reference
from tests.support import NOISE, SPGR_DESS, WHITE, preset_tables, refused, succeeds, tables, write_toml

SET_1 = {"mwf": 0.2, "t1_myelin": 0.45, "t1_ie": 0.8, "t2_myelin": 0.02, "t2_ie": 0.1, "tau": 0.1}
LANKFORD_NOISE = [1e-3] * 7 + [3**0.5 * 1e-3] * 18


def test_bounds_match_the_inverse_fisher_matrix_of_explicit_spins():
    noise = NOISE * np.array([1, 2, 3, 3])
    slopes = [
        reference.signal(SPGR_DESS, WHITE | {name: value + 1e-6})
        - reference.signal(SPGR_DESS, WHITE | {name: value - 1e-6})
        for name, value in WHITE.items()
    ]
    whitened = np.array(slopes) / 2e-6 / noise
    covariance = np.linalg.inv(whitened @ whitened.T)
    spreads, found = np.sqrt(np.diag(covariance)), hpcqmri.bounds(tables(), at=WHITE, noise=noise[:3])
    np.testing.assert_allclose([found.sd[name] for name in WHITE], spreads, rtol=1e-5)
    assert found.correlation["t1"]["t2"] == pytest.approx(covariance[1, 2] / spreads[1] / spreads[2], rel=1e-5)


def test_the_command_prints_the_thesis_bounds(tmp_path):
    job = write_toml(tmp_path / "job.toml", {"scans": SPGR_DESS, "model": {"tissue": "single"}})
    arguments = "crlb", job, "--at", "t1=0.832", "--at", "t2=79.6ms", "--at", "m0=0.77", "--noise", NOISE
    found = json.loads(succeeds(*arguments, "--json").out)["sd"]
    assert (found["t1"], found["t2"]) == pytest.approx((0.01638, 0.000977), rel=5e-4)
    assert "Condition number" in succeeds(*arguments).out
    assert "looks like milliseconds" in refused("crlb", job, "--at", "t1=832", "--noise", 1)


def test_lankfords_first_tissue():
    constrained = preset_tables("mcdespot-constrained")
    free = constrained | {"model": {"tissue": "two-pool-exchange", "priors": {"b0_myelin": 0}}}
    one_cycle = free | {
        "scans": [table | {"phase_increment": 180} if "phase_increment" in table else table for table in free["scans"]]
    }
    one, both, fixed = (hpcqmri.bounds(job, at=SET_1, noise=LANKFORD_NOISE) for job in (one_cycle, free, constrained))
    assert (one.cv["mwf"], both.cv["mwf"]) == pytest.approx((70, 4.7), rel=0.02)
    assert 0.0345 < fixed.cv["mwf"] < 0.0415


def test_a_singular_problem_is_never_a_small_number():
    job = {
        "scans": [SPGR_DESS[0]] * 5 + [SPGR_DESS[1]],
        "model": {"tissue": "single", "priors": {"b1": {"uniform": [0.8, 1.2]}}},
    }
    found = hpcqmri.bounds(job, noise=1e-9)
    assert found.singular
    assert np.isinf(found.sd["t1"])


def test_monte_carlo_meets_the_bound_and_the_biased_bound(tmp_path):
    job = write_toml(tmp_path / "job.toml", tables())
    found = json.loads(succeeds("crlb", job, "--noise", NOISE, "--monte-carlo", 6000, "--json").out)
    for name, bound in found["sd"].items():
        assert found["monte_carlo"]["sd"][name] == pytest.approx(bound, rel=0.04)
        assert found["monte_carlo"]["biased_bound"][name] == pytest.approx(bound, rel=0.01)
