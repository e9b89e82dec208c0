import functools
from dataclasses import replace

import numpy as np
import pytest

import hpcqmri
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.regions import TERMS
from hpcqmri.estimators.pooling import RegionMeans, pooling
from hpcqmri.io.storage.files import read_arrays, write_arrays
from hpcqmri.spec.job import load_job
from tests import reference_mt
from tests.support import edit, noisy, preset_tables, read_tsv, succeeds, tables, tasks_run

NOISE = 0.004
FIELDS = {"b0": "b0.nii", "b1": "b1.nii"}
QUICK = {"samples": 16_000, "features": 200, "bandwidth": 5.6}


class Trained:
    """A preset's model, with its weights for regions, at an m0 of 1."""

    def __init__(self, name, known=(), noise_left=None, **options):
        job = preset_tables(name) | {"input": {"known": {field: FIELDS[field] for field in known}}}
        job["estimator"] |= options
        self.plain = load_job(job).estimator()
        self.estimator = self.plain.for_regions()
        self.problem = self.plain.problem
        self.usual = {name: prior.centre for name, prior in self.problem.free.items()}
        sample = self.batch(self.usual, 100)
        if noise_left:
            sample = replace(sample, noise_left=np.full(100, noise_left))
        self.plan = self.estimator.plan(sample, sample.known)
        self.done = {}
        for step in self.estimator.steps(self.plan):
            self.done[step.key] = step.function(*step.arguments, *(self.done[key] for key in step.needs))

    def batch(self, tissue, voxels, seed=0, noise=NOISE):
        known = {name: np.full(voxels, {"b0": 10.0, "b1": 1.0}[name]) for name in self.problem.known}
        clean = np.broadcast_to(self.problem.signal(tissue | known).T, (voxels, self.problem.model.volumes))
        return as_batch(noisy(clean, noise, seed=seed), known)

    def fit(self, batch):
        return self.estimator.fit(batch, self.plan, self.done.get)

    def pool(self, maps):
        means = RegionMeans({name: maps[name].mean() for name in TERMS}, len(maps["mwf"]), None)
        return self.estimator.pool([means], self.plan, self.done.get)[0]


def as_batch(signals, known):
    return Batch(signals, known, np.full(signals.shape[1], NOISE), np.arange(len(signals)))


@functools.cache
def quick(name="stfr3-perk", known=("b0", "b1")):
    return Trained(name, known, **QUICK)


@pytest.fixture(scope="module")
def two_way():
    return Trained("stfr3-mt-perk", ("b0", "b1"))


def design_a():
    """Return the preset's scans as the reference takes them."""
    spgr, stfr = preset_tables("stfr3-mt-perk")["scans"]
    scans = [{"sequence": "spgr", "flip": spgr["flip"], "tr": 0.0131, "te": te} for te in (0.004, 0.0063)]
    timing = {"sequence": "stfr", "t_free": 0.008, "t_spoil": 0.0028, "te": 0.004}
    for flip, tip_up, phase in zip(stfr["flip"], stfr["tip_up"], stfr["tip_up_phase"], strict=True):
        scans.append(timing | {"flip": flip, "tip_up": tip_up, "tip_up_phase": phase})
    return scans


def fresh_region(tissue, seed):
    """Return 400 voxels at fields of their own, whose maps and gains are a little off."""
    random = np.random.default_rng(seed)
    b0, b1 = random.uniform(-30, 30), random.uniform(0.85, 1.15)
    clean = reference_mt.signal(design_a(), tissue, b0=b0 + random.normal(0, 2), b1=b1 * random.normal(1, 0.02))
    signals = noisy(clean * random.normal(1, 0.002, len(clean)), NOISE, 400, seed)
    return as_batch(signals, {"b0": np.full(400, b0), "b1": np.full(400, b1)})


@pytest.mark.parametrize("tissue", [reference_mt.AFTER_STANISZ, reference_mt.AFTER_WANG], ids=["Stanisz", "Wang"])
def test_white_matter_with_a_semisolid(two_way, tissue):
    less = replace(tissue, mwf=0.8 * tissue.mwf)
    change = tissue.mwf - less.mwf
    before, after = ([two_way.fit(fresh_region(kind, seed)) for seed in range(60)] for kind in (tissue, less))
    voxels, voxels_after = (np.mean([maps["mwf"] for maps in group]) for group in (before, after))
    assert voxels == pytest.approx(tissue.mwf, abs=0.05)
    assert voxels - voxels_after > change / 4

    regions = [two_way.pool(maps) for maps in before]
    pooled = np.mean([region.pooled for region in regions])
    slope = (pooled - np.mean([two_way.pool(maps).pooled for maps in after])) / change
    assert pooled == pytest.approx(tissue.mwf, abs=0.03)
    assert slope > 0.5
    assert np.mean([abs(region.pooled - tissue.mwf) < 1.96 * region.pooled_sd for region in regions]) >= 0.9
    assert np.mean([region.slope for region in regions]) == pytest.approx(slope, abs=0.15)


@pytest.mark.parametrize(
    ("name", "known"),
    [("stfr3-perk", ("b0", "b1")), ("stfr2-perk", ()), ("mese-perk", ()), ("dess-mwf-perk", ("b1",))],
)
def test_regions_of_the_prior_beat_their_voxels_and_are_covered(name, known):
    model = quick(name, known)
    truth = model.estimator.regression(model.plan).draw(150, 99).truth
    tissues = [{name: truth[name][i] for name in model.problem.free} for i in range(150)]
    fits = [model.fit(model.batch(tissue, 200, seed)) for seed, tissue in enumerate(tissues)]
    regions = [model.pool(maps) for maps in fits]
    errors = np.array([region.pooled for region in regions]) - truth["mwf"]
    voxel_errors = np.array([maps["mwf"].mean() for maps in fits]) - truth["mwf"]
    assert np.mean(errors**2) < np.mean(voxel_errors**2)
    assert np.mean(np.abs(errors) < [1.96 * region.pooled_sd for region in regions]) > 0.9


def test_the_interval_holds_the_noise_of_a_small_region():
    model = quick()
    small = [model.pool(model.fit(model.batch(model.usual, 20, seed))) for seed in range(200)]
    large = model.pool(model.fit(model.batch(model.usual, 20_000)))
    added = np.mean([region.pooled_sd**2 for region in small]) - large.pooled_sd**2
    assert added == pytest.approx(np.var([region.pooled for region in small]), rel=0.35)


def test_the_maps_are_the_same_without_regions_and_cost_no_training_for_them():
    model = quick()
    batch = model.batch(model.usual, 100)
    plain = model.plain.fit(batch, model.plan, model.done.get)
    pooled = model.fit(batch)
    assert pooled.keys() - plain.keys() == set(TERMS)
    np.testing.assert_equal({name: pooled[name] for name in plain}, plain)
    assert not [step.key for step in model.plain.steps(model.plan) if "regions" in step.key]


def test_a_job_with_denoising_pools_its_plain_voxels_alike():
    plain, denoising = quick(), Trained("stfr3-perk", ("b0", "b1"), noise_left=0.25, **QUICK)
    batch = plain.batch(plain.usual, 100)
    assert len(denoising.plan.tiers) == 2
    assert denoising.pool(denoising.fit(batch)) == plain.pool(plain.fit(batch))


def test_an_estimate_beyond_the_prior_is_withheld():
    model = quick()
    maps = model.fit(model.batch(model.usual, 400))
    shifted = maps["pooled_estimate"] + 1
    region = model.pool(maps | {"pooled_estimate": shifted, "pooled_square": shifted**2})
    assert (region.pooled, region.pooled_sd, region.slope) == (None, None, None)
    assert "outside PERK's prior" in region.reason


def test_a_saved_model_pools_and_an_older_one_says_why_not():
    model = quick()
    batch = model.batch(model.usual, 100)
    saved = model.estimator.for_saving(model.plan, model.done.get)
    estimator = model.plain.for_regions()
    estimator.adopt(saved, "model.npz")
    assert estimator.why_not_pooled() is None
    np.testing.assert_equal(estimator.fit(batch, model.plan, None), model.fit(batch))

    estimator.adopt({name: values for name, values in saved.items() if "region" not in name}, "model.npz")
    assert "earlier release" in estimator.why_not_pooled()
    np.testing.assert_equal(estimator.fit(batch, model.plan, None)["mwf"], model.fit(batch)["mwf"])


def test_an_older_model_that_is_trained_again_gives_finished_maps_their_regions(tmp_path):
    content = preset_tables("stfr3-perk") | {"simulate": {"voxel_size": 10}}
    content["estimator"] |= {"samples": 4000, "features": 100, "bandwidth": 5.6}
    job, path, out = hpcqmri.simulate(content, tmp_path), tmp_path / "model.npz", tmp_path / "maps"
    succeeds("train", job, "--out", path)
    trained = read_arrays(path)
    older = {name: values for name, values in trained.items() if "region" not in name}
    edit(job, "estimator", model=path.name)
    found = []
    for model in (older, trained):
        write_arrays(path, model)
        succeeds("map", job, "--out", out)
        found += [row for row in read_tsv(out / "regions.tsv") if (row["parameter"], row["name"]) == ("mwf", "white")]
    assert "fit" not in tasks_run(out)
    assert found[0]["pooled"] == "n/a"
    assert float(found[1]["pooled"]) == pytest.approx(15, abs=4)


def test_a_job_without_myelin_water_trains_nothing_more():
    estimator = load_job(tables("perk")).estimator().for_regions()
    assert pooling(estimator) is None
    assert not estimator.has_regions
