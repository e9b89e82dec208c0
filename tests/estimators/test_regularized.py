import numpy as np
import pytest

import hpcqmri
from hpcqmri.estimators.batch import Batch
from hpcqmri.spec.job import load_job
from tests.support import GREY, NOISE, WHITE, make_job, mapped, noisy, tables, write_toml

SHAPE = (16, 10, 44)
IS_GREY = np.indices(SHAPE)[0] >= 8
TRUTH = {name: np.where(IS_GREY, GREY[name], WHITE[name]) for name in WHITE}


@pytest.fixture(scope="module")
def signals():
    return noisy(hpcqmri.signal(tables(), **TRUTH), NOISE)


def test_cuts_the_spread_fourfold_and_keeps_the_edge(signals):
    plain, smooth = (hpcqmri.fit(tables(method), signals, noise=NOISE) for method in ("lsq", "regularized"))
    for name in ("t1", "t2"):
        assert smooth[name][:7].std() < plain[name][:7].std() / 4
        assert smooth[name][9:].std() < plain[name][9:].std() / 4
        np.testing.assert_allclose(smooth[name].mean(axis=(1, 2)), TRUTH[name][:, 0, 0], rtol=0.02)


def test_the_cost_falls_at_every_iteration(signals):
    estimator, flat = load_job(tables("regularized")).estimator(), signals.reshape(-1, 4, order="F")
    batch = Batch(flat, {}, np.full(4, NOISE), np.arange(len(flat)), SHAPE)
    costs = estimator.smooth(batch, estimator.plan(batch, {}))[3]
    assert len(costs) > 3
    assert (np.diff(costs) <= 0).all()


def test_chunks_match_a_single_chunk_to_a_twentieth_of_the_voxelwise_spread(signals, tmp_path):
    job = make_job(tmp_path, "regularized", signals, noise=NOISE)
    whole = mapped(job)
    chunked = mapped(job, "T1map", "--overwrite", "--cluster", write_toml(tmp_path / "c.toml", {"chunk_voxels": 1500}))
    assert 0 < np.abs(chunked - whole).max() < hpcqmri.bounds(tables(), at=WHITE, noise=NOISE).sd["t1"] / 20
