"""An exhaustive search in tiles gives what one over the whole dictionary does."""

import os

import numpy as np
import pytest

from hpcqmri.estimators.vpm import estimator
from hpcqmri.workflows.mapping import tiling
from hpcqmri.workflows.mapping.fit import graph
from tests.support import (
    SHAPE,
    cli,
    edit,
    images,
    make_job,
    map_bytes,
    ramp,
    refused,
    save,
    succeeds,
    tasks_run,
    write_toml,
)
from tests.workflows.mapping.control.test_resume import no_space


@pytest.fixture
def job(tmp_path):
    """With three clusters of B1, a clipped volume, and a voxel that can't be fitted."""
    b1 = 0.9 + 0.1 * np.round(ramp(0, 2, 2))
    signals = images(b1=b1)
    signals[..., 1] = signals[..., 1].clip(max=np.quantile(signals[..., 1], 0.7).round())
    signals[0, 0, 0] = np.nan
    save(tmp_path / "b1.nii", b1)
    save(tmp_path / "mask.nii", np.ones(SHAPE))
    path = make_job(tmp_path, "vpm", signals, mask="mask.nii", known={"b1": "b1.nii"})
    succeeds("map", edit(path, "estimator", search="exhaustive"), "--out", tmp_path / "whole")
    assert "search" not in tasks_run(tmp_path / "whole")
    return path


@pytest.fixture
def small_tiles(job, monkeypatch):
    monkeypatch.setattr(estimator, "SHARD_BYTES", 8000)
    monkeypatch.setattr(estimator, "_TILE_STEP", 100)
    monkeypatch.setattr(tiling, "_SHORTEST_TILE", 0)
    monkeypatch.setattr(tiling, "_SCORING_OVER_GETTING", 0.05)


@pytest.mark.parametrize("keys", [{"cores": 1}, {"cores": 7}, {"cores": 3, "chunk_voxels": 13}])
@pytest.mark.parametrize("stored", [False, True])
def test_tiles_give_the_same_maps_on_any_cores(tmp_path, job, small_tiles, monkeypatch, keys, stored):
    monkeypatch.setattr(estimator, "_CHEAP_ATOM", 0 if stored else 1)
    flags = "--cluster", write_toml(tmp_path / "cluster.toml", keys)
    forecast = succeeds("map", job, *flags, "--dry-run").out
    succeeds("map", job, *flags)
    tasks = tasks_run(tmp_path / "maps")
    assert tasks["search"] > 2 * keys["cores"]
    assert f"{tasks['search']} search, {tasks['fit']} fit" in forecast
    assert ("prepare" in tasks) == stored
    assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "whole")


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 200)])
def test_a_run_resumes_by_tile_on_other_cores(tmp_path, job, small_tiles, monkeypatch, damage):
    with monkeypatch.context() as patch:
        patch.setattr(graph, "fit_block", no_space)
        assert cli("map", job, "--workers", 4).status == 1
    tiles = sorted(tmp_path.glob("maps/.hpcqmri/work/sub-01/*/tiles/*/*.npz"))
    assert len(tiles) > 8
    for path in (tiles[0], tiles[1], tiles[-1]):
        damage(path)
    succeeds("map", job, "--workers", 1)
    assert tasks_run(tmp_path / "maps")["search"] == 3
    assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "whole")


@pytest.mark.parametrize("command", [["map"], ["map", "--dry-run"], ["submit"], ["train", "--out", "model.npz"]])
@pytest.mark.parametrize(
    ("keys", "message"),
    [({"memory": "4GB"}, "needs about 6.01 GB of memory"), ({"walltime": "00:01:00"}, 'Ask for walltime = "00:07:00"')],
)
def test_a_task_too_large_for_a_job_is_refused_with_what_it_needs(tmp_path, monkeypatch, command, keys, message):
    monkeypatch.chdir(tmp_path)
    job = edit(make_job(tmp_path, "perk"), "estimator", features=10_000, samples=10**7)
    cluster = write_toml(tmp_path / "cluster.toml", {"backend": "slurm", "cores": 1, "memory": "8GB"} | keys)
    assert message in refused(command[0], job, *command[1:], "--cluster", cluster)
    assert not (tmp_path / "maps").exists()
