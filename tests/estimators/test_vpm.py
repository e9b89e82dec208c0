import numpy as np
import pytest

import hpcqmri
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import automatic_choices
from hpcqmri.estimators.vpm import deep_tree, estimator, shards, tree
from hpcqmri.spec.job import load_job
from tests import reference
from tests.support import SPGR_DESS, WHITE, images, noisy, preset_tables, tables


@pytest.mark.parametrize(("volumes", "count"), [(2, 1), (3, 17), (4, 3000), (12, 700)])
@pytest.mark.parametrize("with_tree", [False, True])
def test_searches_find_the_atom_of_a_plain_product(volumes, count, with_tree):
    random = np.random.default_rng(count)
    atoms = shards.unit_rows(1 + 0.05 * random.random((count, volumes)))
    near, noise = atoms[random.integers(count, size=200)], random.standard_normal((200, volumes))
    signals = shards.unit_rows(np.vstack([near + 1e-4 * noise, noise]))
    shard = {"atoms": np.ascontiguousarray(np.vstack([atoms, atoms]).T)}  # of equal atoms, the first wins
    shard |= tree.build(shard["atoms"]) if with_tree else {}
    found = shards.search_shard(shard, signals, np.full(len(signals), -np.inf))
    np.testing.assert_array_equal(found, (signals @ atoms.T).argmax(axis=1))


@pytest.mark.parametrize("search", ["exhaustive", "tree", "auto"])
def test_shards_give_the_whole_dictionarys_answer(search, monkeypatch):
    whole = hpcqmri.fit(tables("vpm", search="exhaustive"), images(), noise=2)
    monkeypatch.setattr(estimator, "SHARD_BYTES", 20_000)
    np.testing.assert_equal(hpcqmri.fit(tables("vpm", search=search), images(), noise=2), whole)


def test_default_clusters_cost_under_half_a_percent_in_t1():
    b1, scans = np.linspace(0.8, 1.2, 97), SPGR_DESS[:2]
    signals = np.array([reference.signal(scans, WHITE | {"b1": value}) for value in b1])
    job = {"scans": scans, "model": {"tissue": "single"}, "estimator": {"method": "vpm"}}
    assert np.abs(hpcqmri.fit(job, signals, known={"b1": b1}, noise=1e-4)["t1"] / WHITE["t1"] - 1).max() < 0.005


def test_marks_an_atom_at_the_edge_of_the_grid():
    signals = hpcqmri.signal(tables(), t1=[1.0, 3.0], t2=0.08)
    assert hpcqmri.fit(tables("vpm"), signals, noise=1e-4)["status"].tolist() == [1, 4]


@pytest.mark.parametrize("tissue", ["two-pool", "two-pool-exchange", "three-pool-macro", "three-pool-csf"])
def test_works_with_every_tissue(tissue):
    job = {"scans": preset_tables("stfr3-perk")["scans"], "model": {"tissue": tissue}, "estimator": {"method": "vpm"}}
    centre = hpcqmri.bounds(job, noise=1).at
    job["model"]["priors"] = {name: centre[name] for name in centre if name != "m0"}
    job["model"]["priors"]["mwf"] = {"uniform": [0, 0.3], "points": 31}
    maps = hpcqmri.fit(job, hpcqmri.signal(job, mwf=[0.04, 0.21], m0=3), noise=1e-5)
    np.testing.assert_allclose([maps["mwf"], maps["m0"]], [[0.04, 0.21], [3, 3]])


@pytest.mark.parametrize("noise", [0, 0.01, 0.5])
def test_long_signals_are_compressed_and_keep_their_atom(noise):
    priors = {"t2": {"loguniform": [0.02, 0.3], "points": 150}, "b1": {"uniform": [0.6, 1.2], "points": 13}}
    job = {
        "scans": [{"sequence": "mese", "echoes": 100, "echo_spacing": 0.004}],
        "model": {"tissue": "single", "priors": priors},
    }
    random = np.random.default_rng(0)
    signals = noisy(hpcqmri.signal(job, t2=random.uniform(0.03, 0.2, 300), b1=random.uniform(0.6, 1.2, 300)), noise)
    estimator = load_job(job | {"estimator": {"method": "vpm"}}).estimator()
    assert estimator.plan(Batch(signals, {}, np.ones(100), np.arange(300)), {}).rank < 50
    fast, slow = (
        hpcqmri.fit(job | {"estimator": {"method": "vpm", "search": search}}, signals, noise=noise + 1e-3)
        for search in ("auto", "exhaustive")
    )
    np.testing.assert_array_equal(fast["t2"], slow["t2"])
    np.testing.assert_allclose([fast["m0"], fast["rmse"]], [slow["m0"], slow["rmse"]], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(np.abs(fast["b1"] - 1), np.abs(slow["b1"] - 1), atol=1e-12)  # b1 and 2 - b1 tie


@pytest.mark.parametrize(("volumes", "count"), [(2, 1), (4, 17), (11, 70_000), (32, 3000)])
def test_the_deep_tree_finds_the_atom_of_an_exhaustive_search(volumes, count, monkeypatch):
    monkeypatch.setattr(deep_tree, "_MOST_PAIRS", 32)
    random = np.random.default_rng(count)
    atoms = shards.unit_rows(1 + 0.05 * random.random((count, volumes)))
    twins = shards.unit_rows(atoms + 1e-9 * random.standard_normal(atoms.shape))  # the same in float32
    atoms = np.ascontiguousarray(np.vstack([atoms, twins, atoms[:1].repeat(500, axis=0)]).T)
    near, noise = atoms.T[random.integers(atoms.shape[1], size=200)], random.standard_normal((200, volumes))
    signals = shards.unit_rows(np.vstack([near, near + 1e-3 * noise, noise, atoms.T[:1]]))
    shard = deep_tree.make_shard([atoms], atoms.shape[1], atoms[:, :1500])
    scores, found = np.full(len(signals), -np.inf), np.full(len(signals), -1)
    deep_tree.search(shard, signals, scores, found, lambda numbers: np.ascontiguousarray(atoms[:, numbers]))
    exact_scores = np.full(len(signals), -np.inf)
    np.testing.assert_array_equal(found, shards.search_shard({"atoms": atoms}, signals, exact_scores))
    np.testing.assert_array_equal(scores, exact_scores)


@pytest.mark.parametrize("shard_bytes", [10**9, 200_000])
def test_four_unknowns_get_the_same_maps_by_tree_even_where_some_make_no_difference(monkeypatch, shard_bytes):
    monkeypatch.setattr(estimator, "DEEP_SHARD_BYTES", shard_bytes)
    ranges = {"mwf": [0, 0.3], "t2_myelin": [0.01, 0.03], "t2_ie": [0.06, 0.1], "t1_ie": [0.8, 1.2]}
    priors = {name: {"uniform": ends, "points": 11} for name, ends in ranges.items()}
    model = {"tissue": "two-pool", "priors": priors | {"t1_myelin": 0.4, "b0_myelin": 10}}
    job = {"scans": preset_tables("stfr3-perk")["scans"], "model": model}
    random = np.random.default_rng(0)
    truth = {name: random.uniform(*ends, 400) for name, ends in ranges.items()}
    truth["mwf"][:100] = 0
    signals = noisy(hpcqmri.signal(job, **truth), 3e-4)
    deep, plain = (job | {"estimator": {"method": "vpm", "search": search}} for search in ("tree", "exhaustive"))
    assert load_job(deep).estimator().plan(Batch(signals, {}, np.ones(11), np.arange(400)), {}).deep
    np.testing.assert_equal(hpcqmri.fit(deep, signals, noise=3e-4), hpcqmri.fit(plain, signals, noise=3e-4))


def test_it_says_what_it_chose():
    vpm = load_job(tables("vpm")).estimator()
    plan = estimator.VpmPlan(centres=[{"b1": 0.9}, {"b1": 1.1}], tree=True, weights=[1.0] * 4)
    assert automatic_choices(vpm, plan, {}.get) == [
        "VPM's grid has 3,600 atoms (60 t1 × 60 t2).",
        "VPM used 2 dictionaries, with a tree.",
    ]
