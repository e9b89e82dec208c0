"""The parts of NNLS's estimate for a region: signed decay curves, and the noise floor."""

import numpy as np
import pytest
import scipy.stats

from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.nnls.pooling import _MeanDecay, decay_terms
from hpcqmri.estimators.pooling import RegionMeans
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.noise import rician_mean
from hpcqmri.spec.job import load_job
from tests import reference
from tests.support import MESE, noisy, tables


def test_the_rician_mean():
    signals = np.array([0, 0.5, 2, 10])
    np.testing.assert_allclose(rician_mean(signals), scipy.stats.rice(signals).mean(), rtol=1e-9)


@pytest.mark.parametrize("b1", [0.7, 1.2])
def test_signed_lines_add_up_to_a_tissue_of_two_pools(b1):
    model = load_job(tables("nnls")).estimator().problem.model
    lines = ScanModel(model.scans, model.tissue, signed=True).signal(
        {"t1": 1.0, "t2": np.array([0.015, 0.08]), "b1": b1, "b0": 0.0}
    )
    tissue = {"mwf": 0.2, "t1_myelin": 1, "t1_ie": 1, "t2_myelin": 0.015, "t2_ie": 0.08, "b0_myelin": 0, "b1": b1}
    assert lines.min() < 0
    np.testing.assert_allclose(lines @ [0.2, 0.8], reference.signal(MESE, tissue), atol=1e-9)


def test_the_floor_is_taken_off_voxels_that_differ():
    random = np.random.default_rng(0)
    count = 40_000
    t2 = 0.07 * random.lognormal(0, 0.15, (count, 1))
    clean = 100 * random.lognormal(0, 0.3, (count, 1)) * np.exp(-0.01 * np.arange(1, 33) / t2)
    measured = noisy(clean, 1.0)
    terms = decay_terms(Batch(measured, {}, np.ones(32), np.arange(count)))
    region = RegionMeans({name: values.mean() for name, values in terms.items()}, count, np.ones(32))
    assert (measured - clean)[:, -1].mean() > 0.4
    np.testing.assert_allclose(_MeanDecay.of(region).signals, clean.mean(axis=0), atol=0.1)
