"""Whole subjects in bundles, in child processes and on scratch: on this machine, and on a user's own dask cluster."""

import errno
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import Client, LocalCluster

import hpcqmri
from hpcqmri.io.storage.store import ChunkedTable
from hpcqmri.workflows.mapping.export import copying
from tests.clusters import DEADLY, GATED, cohort, command, finish, held_in, is_gone, wait_for
from tests.runtime.test_scheduler import LOOPBACK, record_graphs
from tests.support import (
    cli,
    images,
    make_job,
    map_bytes,
    read_tsv,
    refused,
    save,
    succeeds,
    tasks_run,
    write_toml,
)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def local(folder, **keys):
    return "--cluster", write_toml(folder / "cluster.toml", {"cores": 2} | keys)


def subjects(folder, method="lsq", count=5, report=False):
    for number in range(count):
        save(folder / f"s{number}.nii", images(method, seed=number))
    return make_job(folder, method, report=report, images="s{subject}.nii")


def spread_maps(job):
    """With more cores than subjects, none is whole."""
    out = hpcqmri.run(job, out=job.with_name("spread"), cluster={"cores": 64, "processes": 1}).folder
    assert "copy" not in tasks_run(out)
    return map_bytes(out)


@pytest.mark.parametrize("method", ["nnls", "vpm", "perk"])
def test_whole_subjects_in_children_give_the_spread_maps_and_prepare_once(tmp_path, scratch, monkeypatch, method):
    monkeypatch.setenv("HPCQMRI_MODEL_CACHE", "off")
    job = subjects(tmp_path, method, report=True)
    succeeds("map", job, *local(tmp_path, processes=2))
    out = tmp_path / "maps"
    assert map_bytes(out) == spread_maps(job)
    assert (out / "summary.tsv").read_text() == (tmp_path / "spread/summary.tsv").read_text()
    assert (out / "sub-3.html").read_text() == (tmp_path / "spread/sub-3.html").read_text()
    assert tasks_run(out)["copy"] == 5
    assert method == "nnls" or tasks_run(out)["prepare"] == tasks_run(tmp_path / "spread")["prepare"]
    assert not list(scratch.iterdir())
    assert not [child for child in living_children() if "hpcqmri.runtime.child" in child.cmdline()]
    assert "5 done already" in succeeds("map", job).err


def living_children():
    return [child for child in psutil.Process().children() if not is_gone(child)]


@pytest.mark.parametrize("labels", ["23", "012345"], ids=["spread", "whole"])
def test_a_subject_that_kills_its_child_fails_alone(folder, scratch, labels):
    job, expected = cohort(folder, 6)
    (folder / "model.py").write_text(GATED + DEADLY)
    printed = command(
        "map", job, *local(folder, processes=2, chunk_voxels=50), "--participant-label", *labels, status=1
    )
    assert re.search("Failed: sub-3: it died again when it ran alone: .*SIGKILL", printed)
    kept = {name: data for name, data in expected.items() if name[4] in labels and "sub-3" not in name}
    assert map_bytes(folder / "maps") == kept
    assert not list(scratch.iterdir())


def test_children_work_on_scratch_and_end_with_a_killed_parent(folder, scratch):
    job, expected = cohort(folder, 5)
    with held_in("fit_chunk", folder, "map", job, *local(folder)) as (run, _):
        worker = psutil.Process(int(wait_for((folder / "reached").read_text)))
        assert worker.ppid() == run.pid
        children = wait_for(lambda: (found := psutil.Process(run.pid).children())[1:] and found)
        assert list(scratch.glob("*/sub-*/work/sub-*/*/inputs.zarr"))
        assert not list(folder.glob("maps/.hpcqmri/work/sub-*/*"))
        run.kill()
        wait_for(lambda: all(map(is_gone, children)), 10)
    succeeds("map", job, *local(folder))
    assert map_bytes(folder / "maps") == expected
    assert not list(scratch.iterdir())


def test_ctrl_c_ends_the_children_and_clears_the_scratch(folder, scratch):
    job, _ = cohort(folder, 5)
    with held_in("fit_chunk", folder, "map", job, *local(folder)) as (run, _):
        children = psutil.Process(run.pid).children()
        for process in (*children, run):  # as a terminal does
            process.send_signal(signal.SIGINT)
        finish(run, 130)
        assert all(map(is_gone, children))
    assert not list(scratch.iterdir())
    assert "0 failed" in command("status", folder / "maps", status=1)


@pytest.mark.parametrize("keys", [{"processes": 1}, {"memory": "300MB"}])
def test_one_process_or_little_memory_keeps_to_threads(folder, keys):
    job, _ = cohort(folder, 3)
    with held_in("fit_chunk", folder, "map", job, *local(folder, **keys)) as (run, _):
        assert not psutil.Process(run.pid).children()


UNGUARDED = """
import pathlib, sys, threading
import numpy as np
import hpcqmri

print("STARTED")
times = np.arange(1, 5) * 0.01
lock = threading.Lock() if sys.argv[1] == "locked" else None

def decay(t2):
    lock
    return np.exp(-times / t2[:, None])

if sys.argv[1] == "edited":
    source = "import numpy as np\\ndef decay(t2): return np.exp(-np.arange(1, 5) * 0.01 / t2[:, None])"
    pathlib.Path("mine.py").write_text(source)
    from mine import decay
    pathlib.Path("mine.py").write_text(source.replace("0.01", "0.025"))

model = {"tissue": "custom", "function": decay, "priors": {"t2": {"loguniform": [0.005, 1]}}}
job = {"input": {"images": "s{subject}.nii", "noise": 2}, "model": model, "estimator": {"method": "vpm"}}
print(hpcqmri.run(job, out="maps", cluster={"cores": 2, "processes": 2}).done)
"""


@pytest.mark.parametrize("model", ["plain", "locked"])
def test_a_script_without_a_guard_runs_once_with_its_own_model(folder, model):
    _, expected = cohort(folder, 3)
    (folder / "script.py").write_text(UNGUARDED)
    printed = subprocess.check_output([sys.executable, "script.py", model], cwd=folder, text=True)
    assert printed == "STARTED\n('sub-0', 'sub-1', 'sub-2')\n"
    assert map_bytes(folder / "maps") == expected


def test_a_module_that_the_children_would_read_otherwise_is_refused(folder):
    cohort(folder, 3)
    (folder / "script.py").write_text(UNGUARDED)
    result = subprocess.run([sys.executable, "script.py", "edited"], cwd=folder, text=True, capture_output=True)
    assert "mine.py has changed on disk" in result.stderr
    assert not (folder / "maps").exists()


def test_a_users_client_gets_bundles_and_no_children(tmp_path, scratch):
    job = subjects(tmp_path, count=24)
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as workers, Client(workers) as client:
        client.run_on_scheduler(record_graphs)
        out = hpcqmri.run(job, cluster=client).folder
        stages = [stage for stage, _, _ in client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.seen)]
        assert not any(psutil.Process(pid).children() for pid in client.run(os.getpid).values())
        wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    assert set(stages) == {"subjects"}
    assert len(stages) <= 12
    assert tasks_run(out)["copy"] == 24
    assert map_bytes(out) == spread_maps(job)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"scratch": "s0.nii/below"}, "can't be written"), ({"scratch": "$NOT_SET/x"}, "names a variable")],
)
def test_a_scratch_folder_that_cannot_be_used_gives_one_note(tmp_path, keys, reason):
    job = subjects(tmp_path)
    said = succeeds("map", job, *local(tmp_path, **keys)).err
    assert said.count(reason) == 1
    assert not re.search("Warning.*scratch", said)
    assert map_bytes(tmp_path / "maps") == spread_maps(job)


def test_a_scratch_folder_that_fills_up_gives_way_to_the_shared_one(tmp_path, scratch, monkeypatch):
    job = subjects(tmp_path)
    write = ChunkedTable.write

    def full(self, *rest):
        if self.path.is_relative_to(scratch) and self.path.stem == "fitted":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(self, *rest)

    monkeypatch.setattr(ChunkedTable, "write", full)
    assert succeeds("map", job, *local(tmp_path)).err.count("scratch folder was full") == 1
    assert map_bytes(tmp_path / "maps") == spread_maps(job)


@pytest.mark.root
def test_scratch_in_memory_counts_against_the_jobs(tmp_path, scratch):
    if subprocess.run(["mount", "-t", "tmpfs", "tmpfs", scratch], capture_output=True, check=False).returncode:
        pytest.skip("this machine allows no small file system to be mounted")
    try:
        job = subjects(tmp_path)
        assert "held in memory" in succeeds("map", job, *local(tmp_path, memory="200MB")).err
        assert "scratch" not in succeeds("map", job, "--overwrite", *local(tmp_path, memory="2GB")).err
    finally:
        subprocess.run(["umount", "--lazy", scratch], check=True)


def test_scratch_is_off_by_its_key_or_by_a_work_dir(tmp_path):
    job = subjects(tmp_path)
    for flags in (local(tmp_path, scratch=False), ("--workers", 2, "--work-dir", tmp_path / "work")):
        succeeds("map", job, "--overwrite", *flags)
        assert "copy" not in tasks_run(tmp_path / "maps")


@pytest.mark.parametrize("files", [0, 3, 12])
def test_a_copy_that_is_cut_off_leaves_nothing_that_passes_for_a_result(tmp_path, monkeypatch, files):
    job = subjects(tmp_path, count=3)
    copy, copied = copying._copy, []

    def cut_off(source, target):
        if "sub-1" in str(target):
            if len(copied) == files:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            copied.append(target)
        copy(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(copying, "_copy", cut_off)
        assert cli("map", job, *local(tmp_path)).status == 1
    assert [row["state"] for row in read_tsv(tmp_path / "maps/summary.tsv")] == ["done", "failed", "done"]
    assert not (tmp_path / "maps/sub-1").exists()
    assert "1 to map, 2 done already" in succeeds("map", job).err
    assert map_bytes(tmp_path / "maps") == spread_maps(job)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"processes": 0}, "processes = 0 should be greater than or equal to 1"),
        ({"processes": True}, "processes = True should be a valid integer"),
        ({"scratch": 3}, "scratch = 3 must be a folder"),
        ({"scratch": "false"}, "or false without quotes"),
        ({"scrach": "/local"}, "Did you mean 'scratch'"),
    ],
)
def test_a_bad_key_is_named(tmp_path, keys, message):
    assert message in refused("map", make_job(tmp_path), *local(tmp_path, **keys))
