"""Several runs against one truth."""

import shutil

import numpy as np
import pytest

from hpcqmri.core.presets import preset
from tests.support import edit, read_map, read_tsv, refused, succeeds

GREY, WHITE = 2, 3


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Grey matter's T1 lies beyond the prior of `narrow`, which so doubts all of it."""
    folder = tmp_path_factory.mktemp("runs")
    succeeds("simulate", preset("vfa-t1"), "--out", folder / "raw", "--voxel-size", 12, "--noise", 1e-4)
    job = edit(folder / "raw/job.toml", "output", report=False)
    succeeds("map", job, "--out", folder / "wide")
    narrow = edit(shutil.copy(job, job.with_stem("narrow")), "model.priors", t1={"uniform": [0.3, 1.0]})
    succeeds("map", narrow, "--out", folder / "narrow")
    shutil.copytree(folder / "wide", folder / "copy")
    return folder


def t1_rows(runs, out, *arguments):
    succeeds("compare", *arguments, "--truth", runs / "raw", "--out", out)
    return {(row["method"], row["name"]): row for row in read_tsv(out / "compare.tsv") if row["map"] == "T1map"}


def errors(runs, name):
    return read_map(runs / name, "T1map") - read_map(runs / "raw/derivatives/truth", "T1map")


def counts(row):
    return [int(row[column]) for column in ("voxels", "voxels_left_out", "voxels_doubted")]


def test_all_runs_are_scored_on_the_voxels_that_all_trust(runs, tmp_path):
    rows = t1_rows(runs, tmp_path, runs / "wide", runs / "narrow")
    labels = read_map(runs / "raw/derivatives/truth", "dseg")
    trusted = {name: read_map(runs / name, "desc-status_dseg") == 1 for name in ("wide", "narrow")}
    common = trusted["wide"] & trusted["narrow"]
    for method, name in (("job", "wide"), ("narrow", "narrow")):
        assert counts(rows[method, "all"]) == [
            common.sum(),
            (~common[labels > 0]).sum(),
            (~trusted[name][labels > 0]).sum(),
        ]
        assert float(rows[method, "all"]["bias"]) == pytest.approx(errors(runs, name)[common].mean(), rel=1e-4)
    grey = np.count_nonzero(labels == GREY)
    assert counts(rows["job", "grey"]) == [0, grey, 0]
    assert counts(rows["narrow", "grey"]) == [0, grey, grey]
    assert rows["narrow", "grey"]["rmse"] == "n/a"


def test_every_fitted_voxel_on_request(runs, tmp_path):
    rows = t1_rows(runs, tmp_path, runs / "wide", runs / "narrow", "--voxels", "All")
    grey = read_map(runs / "raw/derivatives/truth", "dseg") == GREY
    assert counts(rows["narrow", "grey"]) == [grey.sum(), 0, grey.sum()]
    assert float(rows["narrow", "grey"]["bias"]) == pytest.approx(errors(runs, "narrow")[grey].mean(), rel=1e-4)


def test_runs_of_one_name_are_told_apart(runs, tmp_path):
    rows = t1_rows(runs, tmp_path, runs / "wide", runs / "narrow", runs / "copy")
    assert [method for method, name in rows if name == "white"] == ["job (wide)", "narrow", "job (copy)"]


def test_two_folders_keep_their_columns_and_every_region(runs, tmp_path):
    succeeds("compare", runs / "wide", runs / "narrow", "--out", tmp_path)
    rows = read_tsv(tmp_path / "compare.tsv")
    assert " ".join(rows[0]) == (
        "participant_id series map unit atlas region name voxels mean_a mean_b bias sd rmse lower_limit upper_limit"
        " correlation concordance"
    )
    assert {row["voxels"] for row in rows if row["name"] == "grey"} == {"0"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("wide", "give two folders"),
        ("wide narrow copy", "--truth SIMULATION"),
        ("wide --truth narrow", "is an output folder"),
        ("wide raw --truth raw", "is a simulation"),
        ("wide wide --truth raw", "given twice"),
        ("wide narrow --sessions 1 2", "in one folder"),
        ("wide --sessions 1 2", "no series with a session"),
    ],
)
def test_refusals(runs, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(runs)
    assert cause in refused("compare", *arguments.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_true_labels_follow_the_head_to_each_session(tmp_path):
    raw = tmp_path / "raw"
    succeeds("simulate", preset("vfa-t1"), "--out", raw, "--voxel-size", 10, "--subjects", 1, "--sessions", 2)
    job = edit(raw / "job.toml", "output", report=False)
    succeeds("map", job, "--out", tmp_path / "maps")
    regions = read_tsv(tmp_path / "maps/regions.tsv")
    expected = {row["series"]: row["mean"] for row in regions if (row["map"], row["name"]) == ("T1map", "white")}
    assert len(expected) == 2
    for simulation in (raw, tmp_path / "moved"):  # then the run's own labels are gone, and the truth's stand in
        raw.rename(simulation)
        result = succeeds("compare", tmp_path / "maps", "--truth", simulation, "--out", tmp_path / "errors")
        assert "weren't made from" not in result.err
        rows = [row for row in read_tsv(tmp_path / "errors/compare.tsv") if row["map"] == "T1map"]
        found = {row["series"]: float(row["mean_a"]) for row in rows if row["region"] == str(WHITE)}
        assert found == pytest.approx({series: float(mean) for series, mean in expected.items()}, rel=1e-4)
        assert all(abs(float(row["bias"])) < 0.05 for row in rows if row["region"] == str(WHITE))
