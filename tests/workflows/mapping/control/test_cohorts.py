"""What a run does once for its cohort, and what it keeps of each subject."""

import errno
import os
import re
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from hpcqmri.core.presets import preset
from hpcqmri.runtime import helpers
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.control import flow, run
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.workspace import Workspace
from tests.benchmarks.driver import linked_cohort
from tests.support import cli, edit, images, make_job, map_bytes, ramp, read_tsv, save, succeeds, write_toml

_listings = []


def _note_listing(event, arguments):
    if _listings and event in ("os.listdir", "os.scandir") and isinstance(arguments[0], str | Path):
        _listings[0][os.fspath(arguments[0]).rstrip("/")] += 1


sys.addaudithook(_note_listing)


def listings_of(*arguments):
    _listings.append(Counter())
    try:
        succeeds(*arguments)
        return _listings[0]
    finally:
        _listings.clear()


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    succeeds("simulate", preset("vfa-t1"), "--out", folder, "--voxel-size", 16, "--subjects", 1)
    return folder


@pytest.mark.parametrize("cores", [1, 64], ids=["whole", "spread"])
def test_no_folder_is_listed_once_for_each_subject(tmp_path, raw, cores):
    job = linked_cohort(raw, tmp_path / "raw", 14)
    cluster = write_toml(tmp_path / "cluster.toml", {"cores": cores, "processes": 1})
    for flags in ((), (), ("--overwrite",)):
        counts = listings_of("map", job, "--out", tmp_path / "out", "--cluster", cluster, *flags)
        shared = {path: count for path, count in counts.items() if str(tmp_path) in path and "sub-" not in path}
        assert 0 < max(count for path, count in shared.items() if not path.endswith("/runs")) < 10, shared


def test_a_folder_with_everyones_files_is_listed_once(tmp_path):
    first = save(tmp_path / "first.nii", images())
    (tmp_path / "all").mkdir()
    for number in range(120):
        (tmp_path / f"all/s{number}_scan.nii").symlink_to(first)
    counts = listings_of("map", make_job(tmp_path, images="all/s{subject}_*.nii"), "--dry-run", "--workers", 1)
    assert counts[str(tmp_path / "all")] == 2  # for the labels, and for their files


def test_the_passes_in_children_give_what_the_driver_does(tmp_path, raw, monkeypatch):
    job = linked_cohort(raw, tmp_path / "raw", 8)
    next(tmp_path.glob("raw/sub-07/anat/*.nii.gz")).unlink()
    assert cli("map", job, "--out", tmp_path / "driver", "--workers", 1).status == 1
    monkeypatch.setattr(helpers, "_WORTH_STARTING", 0)
    monkeypatch.setattr(helpers, "_FEWEST_ITEMS", 1)
    with helpers.helpers_for(Cluster(cores=2)) as own:
        processes = list(own.map(lambda _item: os.getpid(), range(20)))
    assert len(set(processes[4:]) - {os.getpid()}) == 2
    for expected in ("7 to map, 0 done already, 1 refused", "0 to map, 7 done already, 1 refused"):
        assert expected in cli("map", job, "--out", tmp_path / "children", "--workers", 2).err
        for name in ("summary.tsv", "regions.tsv", "index.html"):
            assert (tmp_path / "children" / name).read_text() == (tmp_path / "driver" / name).read_text()


def test_the_nodes_are_given_back_before_the_tables(tmp_path, monkeypatch):
    order = []
    monkeypatch.setattr("hpcqmri.runtime.runner.Runner.close", lambda self: order.append("nodes"))
    monkeypatch.setattr(run, "summarise_folder", lambda *_: order.append("tables") or {})
    succeeds("map", make_job(tmp_path))
    assert order == ["nodes", "tables"]


def no_space(*_arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_failed_refit_keeps_the_results_that_the_subject_had(tmp_path, monkeypatch):
    save(tmp_path / "labels.nii", ramp(1, 2, 0).round())
    succeeds("map", job := edit(make_job(tmp_path, labels="labels.nii"), "output", maps=["t1"]))
    out = tmp_path / "maps"
    before = map_bytes(out), (out / "regions.tsv").read_text(), (out / ".hpcqmri/run.json").read_text()
    with monkeypatch.context() as patch:
        patch.setattr(flow, "export", no_space)
        assert cli("map", edit(job, "output", maps=["t1", "t2"])).status == 1
    assert (map_bytes(out), (out / "regions.tsv").read_text(), (out / ".hpcqmri/run.json").read_text()) == before
    (row,) = read_tsv(out / "summary.tsv")
    assert (row["state"], float(row["t1_median_s"])) == ("failed", pytest.approx(1.05, rel=0.05))
    assert "quota is full" in cli("status", out).out
    assert "1 done already" in succeeds("map", edit(job, "output", maps=["t1"])).err
    succeeds("status", out)


@pytest.mark.parametrize("change", ["images", "scans"])
def test_unfinished_work_is_never_resumed_for_other_inputs(tmp_path, monkeypatch, change):
    job = make_job(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(flow, "export", no_space)
        assert cli("map", job).status == 1
    if change == "images":
        save(tmp_path / "images.nii.gz", images(seed=5))
    else:
        edit(job, "scans.0", flip=6)
    succeeds("map", job)
    succeeds("map", job, "--out", tmp_path / "fresh")
    assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "fresh")
    assert not list(tmp_path.glob("maps/.hpcqmri/work/sub-*"))


def test_a_dry_run_advises_a_cluster_file_that_the_run_would_use_in_full(tmp_path, raw, monkeypatch):
    job = linked_cohort(raw, tmp_path / "raw", 40)
    monkeypatch.setattr("hpcqmri.workflows.mapping.control.costs._LEAST_SECONDS", 13.0)  # 520 s in all
    site = {"backend": "slurm", "jobs": 50, "cores": 4, "memory": "64GB"}
    printed = succeeds("map", job, "--dry-run", "--cluster", write_toml(tmp_path / "site.toml", site)).out
    advice = tomllib.loads(re.search("ask for: (.*)", printed)[1].replace(", ", "\n"))
    assert advice == {"jobs": 2, "cores": 4, "memory": "2GB", "walltime": "00:10:00"}
    advised = succeeds("map", job, "--dry-run", "--cluster", write_toml(tmp_path / "site.toml", site | advice)).out
    for text in (printed, advised):
        assert "This run: 2 jobs of 4 cores in 4 child processes; each core takes whole subjects" in text
    assert re.search(r"File traffic: about \d+ kB for each subject and \d+ MB in all.*/s to keep 8 cores", printed)


def test_a_successor_forgets_the_chunks_of_an_image_that_was_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(SubjectRun, "workspace", lambda run, _token=None: Workspace(run.work_folder / "inherited"))
    test_unfinished_work_is_never_resumed_for_other_inputs(tmp_path, monkeypatch, "images")
