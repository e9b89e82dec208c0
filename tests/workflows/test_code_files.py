"""A command, run again on its own file in `code/`, gives the same results, even after everything has moved."""

import shutil
import tomllib

import numpy as np
import pytest

from hpcqmri.core.presets import preset
from tests.clusters import gated_job
from tests.support import (
    SHAPE,
    edit,
    images,
    make_job,
    map_bytes,
    ramp,
    save,
    succeeds,
    tables,
    tasks_run,
    write_toml,
)


def moved(folder):
    target = folder.parent / "else [where]" / "deeper"
    shutil.move(folder, target)
    return target


def with_maps(folder):
    for subject in "ab":
        save(folder / f"data [1]/{subject}/scan-1.nii", images(seed=ord(subject)))
        save(folder / f"data [1]/{subject}/b1.nii", ramp(98, 102, 2))
    save(folder / "data [1]/labels.nii", ramp(1, 3, 1).round())
    keys = {"labels": "labels.nii", "known": {"b1": {"path": "{subject}/b1.nii", "unit": "percent"}}, "noise": None}
    return "map", make_job(folder / "data [1]", "vpm", images="{subject}/scan-*.nii", **keys), "--out", folder / "out"


def with_a_saved_model(folder):
    succeeds("train", job := make_job(folder, "perk"), "--out", folder / "model.npz")
    return "map", edit(job, "estimator", model="model.npz"), "--out", folder / "out"


def with_a_function(folder):
    return "map", gated_job(folder)[0], "--out", folder / "out"


def as_a_bids_app(folder):
    succeeds("simulate", preset("vfa-t1"), "--out", folder / "raw", "--subjects", 2, "--voxel-size", 14)
    return "bids", folder / "raw", folder / "out", "participant", "--preset", "vfa-t1", "--tissues"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("command", [with_maps, with_a_saved_model, with_a_function, as_a_bids_app])
def test_maps_are_made_again_from_their_own_file(tmp_path, command):
    succeeds(*command(tmp_path / "study"))
    out = moved(tmp_path / "study") / "out"
    assert str(tmp_path) not in (out / "code/map.toml").read_text()
    succeeds("map", out / "code/map.toml", "--out", tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(out)
    assert (tmp_path / "again/summary.tsv").read_text() == (out / "summary.tsv").read_text()
    succeeds("map", out / "code/map.toml")
    assert tasks_run(out) == {}


def test_a_maps_file_has_the_defaults_and_says_what_was_chosen(tmp_path):
    job = make_job(tmp_path, "perk", noise=None)
    succeeds("map", job)
    text = (tmp_path / "maps/code/map.toml").read_text()
    assert tomllib.loads(text)["estimator"]["seed"] == 0
    assert text.startswith("# Written by hpcqmri 0.")
    assert "# The noise is " in text
    assert "ridge" in "".join(line for line in text.splitlines() if line.startswith("#"))


def test_a_users_own_file_of_that_name_stays(tmp_path):
    mine = write_toml(tmp_path / "maps/code/map.toml", {"mine": 1})
    assert succeeds("map", make_job(tmp_path)).err.count("map.toml is not hpcqmri's") == 1
    assert mine.read_text() == "mine = 1\n"


@pytest.mark.parametrize("flags", [("--labels", "labels.nii"), ("--voxel-size", 20, "--sessions", 2, "--seed", 7)])
def test_a_simulation_is_made_again_from_its_own_file(tmp_path, monkeypatch, flags):
    save(tmp_path / "study/labels.nii", np.indices(SHAPE)[0] % 4)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path / "study")
        succeeds("simulate", write_toml(tmp_path / "job.toml", tables()), "--out", "raw", *flags)
    raw = moved(tmp_path / "study") / "raw"
    succeeds("simulate", raw / "code/simulate.toml", "--out", tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(raw)
    jobs = [tomllib.loads((folder / "job.toml").read_text()) for folder in (raw, tmp_path / "again")]
    assert jobs[0] == jobs[1]
