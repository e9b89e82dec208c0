"""On the real two-node SLURM that `make test-slurm` starts."""

import itertools
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import psutil
import pytest
from distributed import Client, Security

import hpcqmri
from tests.clusters import (
    DEADLY,
    GATED,
    check_dashboard,
    cohort,
    command,
    finish,
    gated_job,
    held_in,
    hosts,
    is_gone,
    site,
    started,
    wait_for,
)
from tests.support import (
    edit,
    images,
    make_job,
    map_bytes,
    preset_tables,
    ramp,
    read_map,
    save,
    tables,
    tasks_run,
    write_toml,
)
from tests.two_methods import T2, two_kinds_of_scan
from tests.warped_study import TEMPLATE, write_cohort

pytestmark = pytest.mark.slurm
BACKENDS = ["slurm", "slurm-array"]
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def clean_queue(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    yield
    left = queue()
    if left:
        subprocess.run(["scancel", *left], check=False)
    assert not left


def queue():
    return subprocess.check_output(["squeue", "--noheader", "--format=%A"], text=True).split()


def job_processes():
    """Of the test cluster's jobs, as SLURM lists them."""
    listed = [
        subprocess.run(
            ["scontrol", "listpids"], env=os.environ | {"SLURMD_NODENAME": node}, capture_output=True, text=True
        ).stdout
        for node in ("n1", "n2")
    ]
    return [int(pid) for pid in re.findall(r"^(\d+)", "".join(listed), re.M)]


def start_together(folder):
    """A prologue that holds each node's job for the other's, which could else find the work all done."""
    mark = shlex.quote(str(folder / "started"))
    return f"touch {mark}-$SLURMD_NODENAME; until [ -e {mark}-n1 -a -e {mark}-n2 ]; do sleep 0.05; done"


@pytest.mark.parametrize("method", ["nnls", "vpm", "perk"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_both_nodes_give_the_local_maps(folder, backend, method):
    save(folder / "b1.nii", ramp(0.98, 1.02, 2))
    for seed in range(8):  # enough work to last until both workers have connected
        save(folder / f"s{seed}.nii", images(method, seed=seed))
    job = make_job(folder, method, images="s{subject}.nii", known={"b1": "b1.nii"})
    local = hpcqmri.run(job, out=folder / "local").folder
    command("map", job, "--cluster", site(folder, backend, chunk_voxels=10, prologue=start_together(folder)))
    assert map_bytes(folder / "maps") == map_bytes(local)
    assert hosts(folder / "maps") == {"n1", "n2"}


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cancelled_worker_is_replaced(folder, backend):
    folder /= "back\\slash %j"  # which SLURM would read in the name of a log
    job, expected = gated_job(folder)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, backend)) as (run, gate):
        victims = queue()
        subprocess.run(["scancel", *victims], check=True)
        wait_for(lambda: not set(victims) & set(queue()))
        gate.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected


def test_workers_are_replaced_at_the_end_of_their_lifetime(folder):
    job, expected = gated_job(folder)
    (folder / "pause").write_text("1.5")
    command("map", job, "--cluster", site(folder, "slurm", jobs=1, walltime="00:00:20"))
    assert len(list(folder.glob("maps/.hpcqmri/cluster/logs/*"))) > 1
    assert map_bytes(folder / "maps") == expected


@pytest.mark.parametrize("subjects", [1, 2], ids=["spread", "whole"])
def test_a_task_longer_than_the_walltime_fails_with_the_walltime_to_ask_for(folder, subjects):
    job, _ = cohort(folder, subjects)
    slow = DEADLY.replace("sub-3", "sub-0").replace("os.kill(os.getpid(), 9)", "time.sleep(600)")
    (folder / "model.py").write_text(GATED + slow)
    printed = command("map", job, "--cluster", site(folder, "slurm", jobs=1, walltime="00:00:20"), status=1)
    assert re.search(r'Failed: sub-0: one task outlasted its job.*Ask for walltime = "00:01:00"', printed), printed
    assert len(list(folder.glob("maps/sub-1/**/*T2map.nii.gz"))) >= subjects - 1


@pytest.mark.parametrize("stage", ["ingest", "make_shard", "fit_chunk", "export"])
@pytest.mark.parametrize("backend", [*BACKENDS, "local"])
def test_a_killed_driver_resumes(folder, backend, stage):
    job, expected = gated_job(folder)
    arguments = "map", job, "--cluster", site(folder, backend)
    if stage == "ingest":  # the bound that warns of an undetermined fraction is where ingest calls the model
        (folder / "model.py").write_text(
            GATED + "\ndef both(mwf, t2):\n    return decay(t2) + mwf[:, None] * decay(t2 / 4)\n"
        )
        edit(edit(job, "model", function="model.py:both"), "model.priors", mwf={"uniform": [0, 1], "points": 5})
        expected = map_bytes(hpcqmri.run(job, out=folder / "other").folder)
    with held_in(stage, folder, *arguments) as (run, _):
        run.kill()
        private = {path.name for path in folder.glob("maps/**/*") if not path.stat().st_mode & 0o040}
    assert private <= {"keys", "key.pem", "certificate.pem"}
    command(*arguments)
    assert map_bytes(folder / "maps") == expected
    assert not list(folder.glob("maps/**/*.pem"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_ctrl_c_cancels_the_jobs_and_damaged_chunks_are_made_again(folder, backend):
    job, expected = gated_job(folder)
    arguments = "map", job, "--cluster", site(folder, backend)
    with held_in("export", folder, *arguments) as (run, _):
        run.send_signal(signal.SIGINT)
        assert "Interrupted" in finish(run, 130)
    assert not queue()
    (fitted,) = folder.glob("maps/.hpcqmri/work/sub-01/*/fitted.zarr")
    (fitted / "c.0.1").unlink()
    os.truncate(fitted / "c.0.2", 30)
    assert "fit: 2 of 2 tasks" in command(*arguments)
    assert map_bytes(folder / "maps") == expected


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_full_disk_that_is_then_freed(folder, backend):
    job, expected = gated_job(folder)
    (disk := folder / "maps").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], check=False).returncode:
        pytest.skip("this machine allows no small file system to be mounted")
    try:
        arguments = "map", job, "--cluster", site(folder, backend)
        with held_in("fit_chunk", folder, *arguments) as (run, gate):
            with pytest.raises(OSError, match="No space"):
                (disk / "filler").write_bytes(bytes(5_000_000))
            gate.unlink()
            assert re.search("disk or the quota is full|the disk has room", finish(run, 1))
        (disk / "filler").unlink()
        command(*arguments)
        assert map_bytes(disk) == expected
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_the_scheduler_is_closed_to_others_and_leaves_no_key(folder):
    job, _ = gated_job(folder)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "slurm")) as (run, gate):
        keys = folder / "maps/.hpcqmri/cluster/keys"
        address = (folder / "maps/.hpcqmri/cluster/scheduler").read_text().strip()
        assert address.startswith("tls://127.0.0.1:")
        workers = [process for pid in job_processes() if "python" in (process := psutil.Process(pid)).name()]
        assert workers
        for stranger, security in ((address, Security.temporary()), (address.replace("tls", "tcp"), None)):
            with pytest.raises(OSError):
                Client(stranger, security=security, timeout=2)
        sockets = [found for process in (psutil.Process(run.pid), *workers) for found in process.net_connections()]
        assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}
        assert keys.stat().st_mode & 0o777 == 0o700
        gate.unlink()
        finish(run)
    assert not [*folder.glob("**/*.pem")]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"queue": "nowhere"}, "sbatch refused: .*invalid partition"),
        ({"walltime": "10:00:00"}, "can never start: Partition(TimeLimit|Config)"),
        ({"prologue": "echo no such module; exit 1"}, "(no worker connected|without finishing).*no such module"),
    ],
)
def test_jobs_that_cannot_work_end_in_a_message(folder, backend, keys, message):
    assert re.search(message, command("map", make_job(folder), "--cluster", site(folder, backend, **keys), status=1))
    assert re.search(message, command("status", folder / "maps", status=1))


def test_an_interface_that_the_nodes_lack_is_named(folder):
    cluster = site(folder, "slurm", jobs=1, interface="ib0", scheduler_interface="lo")
    printed = command("map", make_job(folder), "--cluster", cluster, status=1)
    assert re.search(r'interface = "ib0", but the node \S+ has an address only on lo', printed)


def test_a_worker_that_never_connects_ends_in_a_message(folder):
    cluster = site(folder, "slurm", prologue="sleep 100", connect_timeout=3)
    assert "no worker connected" in command("map", make_job(folder), "--cluster", cluster, status=1)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_submitted_driver_that_runs_out_of_time_resubmits_itself(folder, backend):
    job, expected = gated_job(folder)
    (gate := folder / "gate-export").touch()
    driver = re.search(r"job (\d+)", command("submit", job, "--cluster", site(folder, backend)))[1]
    wait_for((folder / "reached").exists)
    assert "another run" in command("submit", job, "--cluster", folder / "cluster.toml", status=2)
    assert "--signal=B:USR1@" in (folder / "maps/.hpcqmri/driver/driver.sbatch").read_text()
    subprocess.run(["scancel", "--batch", "--signal=USR1", driver], check=True)
    wait_for(lambda: driver not in queue())
    gate.unlink()
    wait_for(lambda: not queue())
    assert "goes on as job" in (folder / f"maps/.hpcqmri/driver/slurm-{driver}.log").read_text()
    assert "1 done" in command("status", folder / "maps")
    assert map_bytes(folder / "maps") == expected


def test_a_driver_is_submitted_for_workers_that_cannot_call_slurm(folder):
    job, contained = make_job(folder), ["env", "PATH=/none", sys.executable]
    command("submit", job, "--cluster", site(folder, "slurm-array", python=contained, driver_python="python"))
    wait_for(lambda: not queue())
    assert map_bytes(folder / "maps") == map_bytes(hpcqmri.run(job, out=folder / "local").folder)


def test_the_example_scripts_run(folder):
    job, design = make_job(folder), preset_tables("t1t2-minmax")
    design["design"]["starts"] = 2
    local = hpcqmri.design_scans(design, folder / "local")
    study = {"scaling": {"methods": "lsq", "prediction": False, "sweeps": {"workers": [1, 2]}}}
    write_toml(folder / "s.toml", study)
    scripts = {
        "cohort": [job],
        "design": [write_toml(folder / "d.toml", design), "--out", "design", "--cluster", site(folder, "slurm-array")],
        "scaling": ["--quick", "--data", job, "--config", "s.toml", "--out", "scaling", "--workers", "2"],
    }
    for name, arguments in scripts.items():
        small = ["--wait", "--cpus-per-task=2", "--mem=2G", "--time=10"]
        subprocess.run(["sbatch", *small, ROOT / f"jobs/{name}.sbatch", *arguments], cwd=folder, check=True)
    wait_for(lambda: not queue())
    assert map_bytes(folder / "maps")
    assert (folder / "design/scans.toml").read_text() == (local.folder / "scans.toml").read_text()
    assert (folder / "scaling/index.html").exists()


def test_a_queued_driver_runs_the_job_that_was_submitted(folder):
    job = make_job(folder)
    expected = map_bytes(hpcqmri.run(job, out=folder / "local").folder)
    cluster = site(folder, "local", jobs=1, directives="--hold")
    driver = re.search(r"job (\d+)", command("submit", job, "--cluster", cluster))[1]
    edit(job, "scans.0", flip=9)
    cluster.write_text("not TOML")
    subprocess.run(["scontrol", "release", driver], check=True)
    wait_for(lambda: not queue())
    assert map_bytes(folder / "maps") == expected


def test_a_queued_driver_refuses_a_function_that_has_changed(folder):
    job, _ = gated_job(folder)
    driver = re.search(r"job (\d+)", command("submit", job, "--cluster", site(folder, "local", directives="--hold")))[1]
    (folder / "model.py").write_text(GATED.replace("0.01", "0.02"))
    subprocess.run(["scontrol", "release", driver], check=True)
    wait_for(lambda: not queue())
    assert "changed since the job was submitted" in (folder / f"maps/.hpcqmri/driver/slurm-{driver}.log").read_text()
    assert not list(folder.glob("maps/sub-*"))


def test_the_sites_jobqueue_yaml_fills_in_the_cluster_file(folder, monkeypatch):
    job = make_job(folder)
    (folder / "jobqueue.yaml").write_text(
        "jobqueue:\n  slurm: {cores: 1, memory: 1 GB, walltime: '10', interface: lo, job-script-prologue: [echo site]}"
    )
    monkeypatch.setenv("DASK_CONFIG", str(folder))
    command("map", job, "--cluster", write_toml(folder / "c.toml", {"backend": "slurm", "prologue": "echo user"}))
    (log,) = folder.glob("maps/.hpcqmri/cluster/logs/*")
    assert "site\nuser\n" in log.read_text()


def test_no_worker_outlives_its_jobs_shell(folder):
    job, expected = gated_job(folder)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "slurm", jobs=1)) as (run, gate):
        (worker,) = {
            psutil.Process(pid)
            for pid in job_processes()
            if "hpcqmri.runtime.backends.worker" in psutil.Process(pid).cmdline()
        }
        worker.parent().kill()
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 20)
        gate.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected


@pytest.mark.parametrize("method", ["nnls", "perk"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_real_scans_as_a_cohort_in_bundles(folder, public_data, monkeypatch, backend, method):
    monkeypatch.setenv("HPCQMRI_MODEL_CACHE", "off")
    for name, copy in itertools.product(("cord", "brain"), "1234"):
        (folder / f"{name}{copy}").mkdir(parents=True)
        (folder / f"{name}{copy}/mese.nii.gz").symlink_to(public_data / f"{name}-mese/mese.nii.gz")
    content = preset_tables(f"mese-{method}") | {"input": {"images": "{subject}/mese.nii.gz"}}
    if method == "perk":
        content["estimator"] |= {"samples": 16_000, "features": 200}
    job = write_toml(folder / "job.toml", content)
    command("map", job, "--cluster", site(folder, backend, cores=2, memory="3GB", chunk_voxels=5000))
    command("map", job, "--out", folder / "local", "--participant-label", "cord4", "brain4")
    assert map_bytes(folder / "maps").items() >= map_bytes(folder / "local").items()
    assert "8 whole, 0 in one job each, 0 spread; on 4 cores, with processes = 2" in read_log(folder)
    assert tasks_run(folder / "maps")["copy"] == 8
    assert 15 < np.nanmedian(read_map(folder / "maps", "MWFmap", "cord1")) < 35


def test_a_hundred_million_atoms_are_searched_through_a_killed_worker(folder):
    job = edit(make_job(folder, "vpm"), "estimator", search="exhaustive")
    for name in ("t1", "t2"):
        edit(job, f"model.priors.{name}", points=10_000)
    with started("map", job, "--cluster", site(folder, "slurm", chunk_voxels=100)) as run:
        wait_for(lambda: list(folder.glob("maps/.hpcqmri/work/sub-01/*/tiles/*/*.npz")))
        processes = map(psutil.Process, job_processes())
        next(process for process in processes if "hpcqmri.runtime.backends.worker" in process.cmdline()).kill()
        finish(run)
    assert tasks_run(folder / "maps")["search"] >= 8
    assert len(list(folder.glob("maps/.hpcqmri/cluster/logs/*"))) > 2
    best = hpcqmri.fit(tables("lsq"), images(), noise=2)
    for name in ("t1", "t2"):  # a grid this fine lies on the least-squares estimate
        np.testing.assert_allclose(read_map(folder / "maps", f"{name.upper()}map"), best[name], rtol=5e-4)


def read_log(folder):
    return (folder / "maps/hpcqmri.log").read_text()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_job_that_is_killed_within_a_bundle_leaves_no_child_and_no_scratch(folder, tmp_path, backend):
    job, expected = cohort(folder, 8)
    cluster = site(folder, backend, jobs=1, cores=2, scratch=str(scratch := tmp_path / "node"))
    with held_in("fit_chunk", folder, "map", job, "--cluster", cluster) as (run, gate):
        processes = map(psutil.Process, job_processes())
        children = [process for process in processes if "hpcqmri.runtime.child" in process.cmdline()]
        assert list(scratch.glob("*/sub-*/work"))
        children[0].parent().kill()
        wait_for(lambda: all(map(is_gone, children)), 20)
        gate.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected
    assert not list(scratch.iterdir())


def test_the_dashboard_of_a_slurm_run(folder):
    check_dashboard(
        folder, {"backend": "slurm", "cores": 1, "memory": "1GB", "walltime": "00:10:00", "interface": "lo"}
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_workers_make_the_cohorts_array_and_its_group_maps(folder, backend):
    raw = write_cohort(folder / "raw", [1.0, 1.1, 1.2, 1.3, 1.4])
    flags = ("participant", "--preset", "vfa-t1", "--output-spaces", TEMPLATE)
    command("bids", raw, folder / "maps", *flags, "--cluster", site(folder, backend, jobs=1, chunk_voxels=30_000))
    command("bids", raw, folder / "here", *flags)
    assert {"spaces", "gather", "sum", "group"} <= tasks_run(folder / "maps").keys()
    assert hosts(folder / "maps") <= {"n1", "n2"}
    assert map_bytes(folder / "maps") == map_bytes(folder / "here")
    mean = f"group/space-{TEMPLATE}_stat-mean_T1map.nii.gz"
    assert (folder / "maps" / mean).read_bytes() == (folder / "here" / mean).read_bytes()


@pytest.mark.parametrize("backend", BACKENDS)
def test_several_methods_wait_in_the_queue_once(folder, backend):
    raw = two_kinds_of_scan(folder / "raw")
    starts = folder / "starts"
    cluster = site(folder, backend, jobs=1, prologue=f"echo $SLURM_JOB_ID >> {shlex.quote(str(starts))}")
    command("bids", raw, folder / "maps", "participant", "--preset", "auto", "--cluster", cluster)
    assert len(starts.read_text().split()) == 1
    assert len(list(folder.glob("maps/vfa-t1/sub-*/*/anat/*_ses-?_T1map.nii.gz"))) == 3
    (path,) = folder.glob("maps/megre-t2star/sub-01/ses-1/anat/*_ses-1_T2starmap.nii.gz")
    assert np.nanmedian(nibabel.load(path).get_fdata()) == pytest.approx(T2, 1e-3)
