import numpy as np
import pytest
from scipy import stats

import hpcqmri
from hpcqmri.estimators.region_contraction.kernels import draw
from hpcqmri.spec.job import load_job
from tests import reference
from tests.support import noisy, preset_tables

LANKFORD = {"mwf": 0.2, "t1_myelin": 0.45, "t1_ie": 0.8, "t2_myelin": 0.02, "t2_ie": 0.1, "tau": 0.1, "b0_myelin": 0}


def spins(job, values):
    return reference.signal([scan.as_table() for scan in load_job(job).model().scans], values)


@pytest.mark.parametrize("b0", [0.0, 37.0])
@pytest.mark.parametrize("b0_known", [True, False])
def test_recovers_the_constrained_case(b0, b0_known):
    job = preset_tables("mcdespot-constrained")
    job["model"]["priors"]["b0"] = b0 if b0_known else {"uniform": [0, 100]}
    job["estimator"]["rounds"] = 7 if b0_known else 14
    maps = hpcqmri.fit(job, noisy(spins(job, LANKFORD | {"b0": b0}), 1e-5, 6), noise=1e-5)
    np.testing.assert_allclose(maps["mwf"], 0.2, atol=0.01)


def test_warns_with_the_bound_when_the_protocol_cannot_determine_the_fraction():
    job = preset_tables("mcdespot")
    with pytest.warns(UserWarning, match="cannot determine the myelin water fraction.*Cramér-Rao"):
        maps = hpcqmri.fit(job, noisy(spins(job, LANKFORD), 5e-4, 2), noise=5e-4)
    assert (maps["t2_myelin"] < maps["t2_ie"]).all()
    assert (maps["mwf"] + maps["f_csf"] <= 0.95).all()


def drawn(region, orderings=()):
    table, costs = np.zeros((2, 20_000)), np.zeros(20_000)
    pairs = np.array(orderings, np.int64).reshape(-1, 2)
    draw(table, np.arange(2), np.array(region, float).T.copy(), pairs, np.zeros(0, np.int64), 1, 2, 3, costs)
    return table


def test_draws_are_uniform_or_gaussian_within_the_region():
    uniform, gaussian = drawn([[1, 3, 0, 0], [0, 5, 1, 2]])
    assert stats.kstest(uniform, stats.uniform(1, 2).cdf).pvalue > 0.01
    assert stats.kstest(gaussian, stats.truncnorm(-0.5, 2, 1, 2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(uniform, gaussian)[0, 1]) < 0.03


def test_draws_that_break_an_ordering_are_drawn_again():
    first, second = drawn([[0, 1, 0, 0], [0, 1, 0, 0]], [[0, 1]])
    assert (first < second).all()
    assert stats.kstest(second, stats.beta(2, 1).cdf).pvalue > 0.01
