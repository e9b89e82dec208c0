import tomllib

import numpy as np
import pytest

import hpcqmri
from hpcqmri.design.search import Search
from hpcqmri.physics.model import ScanModel
from hpcqmri.spec.design import load_design
from hpcqmri.spec.scans import parse_scans
from hpcqmri.studies.papers.whitaker import design_scans
from tests.support import preset_tables, read_map, read_tsv, refused, succeeds, write_toml


def minmax(**settings):
    content = preset_tables("t1t2-minmax")
    return content | {"design": content["design"] | {"starts": 4} | settings}


@pytest.mark.parametrize(("name", "published"), [("a", 0.00177008), ("b", 0.0366846)])
def test_whitakers_costs_at_his_designs(name, published):
    search = load_design(preset_tables(f"stfr-{name}")).profiles[0].search
    scans, points = parse_scans(design_scans(name, as_designed=True)), search.make_points()
    assert search.cost.at(ScanModel(scans, search.cost.tissue), points) @ points.weights == pytest.approx(
        published, rel=1e-4
    )


@pytest.mark.parametrize(
    "content",
    [
        minmax(),
        minmax(criterion="bayesian", cost="variance", broad={}),
        preset_tables("stfr-a"),
        minmax(noise=[4e-4, 1.2e-3]) | {"scans": [scan | {"count": 1} for scan in minmax()["scans"]]},
    ],
)
def test_the_gradient_matches_finite_differences(content):
    search = load_design(content).profiles[-1].search
    position, points = 0.1 + 0.8 * search.space.random_position(np.random.default_rng(1)), search.make_points()[3:40:9]
    costs, gradient = search.cost.with_gradient(search.space, position, points)
    steps = 1e-4 * np.eye(len(position))
    slow = [(search.costs(position + step, points) - search.costs(position - step, points)) / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient / costs, slow / costs, rtol=0.02, atol=2e-3)


def test_minmax_is_as_good_as_the_thesis_for_every_profile(tmp_path):
    succeeds("design", write_toml(tmp_path / "design.toml", minmax(starts=8)), "--out", tmp_path / "out")
    rows = read_tsv(tmp_path / "out/optima.tsv")
    for profile, published in {"2 spgr + 1 dess": 0.0040, "1 spgr + 1 dess": 0.0049, "2 dess": 0.0035}.items():
        assert min(float(row["cost"]) for row in rows if row["profile"] == profile) <= published
    scans = tomllib.loads((tmp_path / "out/scans.toml").read_text())["scans"]
    assert sum(scan["tr"] for scan in scans) <= 0.0419 + 1e-12
    assert not hpcqmri.bounds({"scans": scans, "model": {"tissue": "single"}}, noise=1).singular
    assert {"starts.png", "bound.png"} < {path.name for path in (tmp_path / "out").iterdir()}


def test_the_result_is_the_same_for_any_workers_and_after_resuming(tmp_path, monkeypatch):
    start, seeds = Search.start, []

    def counted(self, *seed):
        seeds.append(seed)
        if seed[1] == 1:
            raise RuntimeError("a start that fails")
        return start(self, *seed)

    monkeypatch.setattr(Search, "start", counted)
    whole = hpcqmri.design_scans(minmax(broad={}), tmp_path / "whole", workers=1)
    assert whole.failed_starts == 3
    hpcqmri.design_scans(minmax(broad={}, starts=1), tmp_path / "parts", workers=3)
    seeds.clear()
    assert hpcqmri.design_scans(minmax(broad={}), tmp_path / "parts", workers=3).scans == whole.scans
    assert (0, 0) not in seeds


def test_an_infeasible_budget_is_refused(tmp_path):
    message = refused("design", write_toml(tmp_path / "d.toml", minmax(total_time="10 ms")), "--out", tmp_path / "out")
    assert "infeasible" in message


def test_a_quantile_stays_finite_where_the_mean_is_ruled_by_its_tail(tmp_path):
    content = preset_tables("dess-mwf")
    content["scans"], content["design"]["starts"] = [content["scans"][1] | {"count": 3}], 2
    assert hpcqmri.design_scans(content, tmp_path / "median").cost < 0.70  # the median of the thesis's design
    content["scans"] = preset_tables("dess-mwf-perk")["scans"]
    content["design"] |= {"criterion": "mean", "cost": "variance", "starts": 1}
    assert "ruled by its tail" in hpcqmri.design_scans(content, tmp_path / "mean").warnings[0]


def test_finalists_can_be_ranked_by_perk(tmp_path):
    optima = hpcqmri.design_scans(minmax(broad={}, starts=1, finalists=2, rank_by="perk"), tmp_path).optima
    assert 0.5 * optima[0]["cost"] < 2 * optima[0]["perk_rmse"] <= 2 * optima[1]["perk_rmse"] < 0.01


def test_a_design_writes_a_job_that_the_other_commands_take(tmp_path):
    content = preset_tables("t1t2-minmax")
    content["design"] |= {"starts": 1, "finalists": 1}
    printed = succeeds("design", write_toml(tmp_path / "design.toml", content), "--out", tmp_path / "design").out
    assert "median sd" in printed
    job = tmp_path / "design/job.toml"
    assert "t2" in succeeds("crlb", job).out
    succeeds("simulate", job, "--out", tmp_path / "raw", "--voxel-size", 12)
    succeeds("map", tmp_path / "raw/job.toml", "--out", tmp_path / "maps")
    white = read_map(tmp_path / "raw/derivatives/truth", "dseg") == 3
    assert np.median(read_map(tmp_path / "maps", "T1map")[white]) == pytest.approx(0.832, rel=0.03)


def test_a_profiled_design_is_printed_and_an_edited_job_is_kept(tmp_path):
    scans = [{"sequence": "mese", "echoes": 4, "echo_spacing": {"range": [0.008, 0.03]}, "slice_profile": True}]
    model = {"tissue": "single", "priors": {"t2": {"uniform": [0.05, 0.12]}}}
    settings = {"points": 16, "starts": 1, "noise": 0.01, "weights": {"t2": 1}}
    path = write_toml(tmp_path / "design.toml", {"scans": scans, "model": model, "design": settings})
    for _ in range(2):
        result = succeeds("design", path, "--out", tmp_path)
        assert "slice_profile" in result.out
        assert "was edited" not in result.err
    job = tmp_path / "job.toml"
    job.write_text(edited := job.read_text().replace("images.nii.gz", "mine.nii.gz"))
    assert "was edited" in succeeds("design", path, "--out", tmp_path).err
    assert job.read_text() == edited


def test_a_large_prior_is_searched_in_stages_to_the_optimum_of_all_its_tissues(tmp_path):
    content = preset_tables("stfr-a")
    content["scans"][1]["count"] = 7
    content["design"] |= {"starts": 18, "finalists": 1}
    content["model"]["priors"]["b0"]["points"] = 3
    result = hpcqmri.design_scans(content, tmp_path, workers=1)
    stored = [path.name.partition("-")[0] for path in tmp_path.glob(".hpcqmri/work/prepared/*.npz")]
    assert (stored.count("rough"), stored.count("polished")) == (18, 16)
    search = load_design(content).profiles[0].search
    position = np.load(next(tmp_path.glob(".hpcqmri/work/prepared/optimum-*")))["position"]
    points = search.make_points()
    on_all = search._result(search._descend(position, points, 1e-9), points)
    assert result.cost < 1.0005 * on_all["cost"]
