"""The back end `scheduler`, on real dask workers."""

import contextlib
import socket
import subprocess
import sys

import dask
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

import hpcqmri
from hpcqmri.runtime.backends import peers
from tests.clusters import DEADLY, GATED, check_dashboard, cohort, wait_for
from tests.support import cli, images, make_job, map_bytes, preset_tables, refused, save, write_toml

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def test_workers_give_the_local_maps(tmp_path):
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as workers:
        cluster = {"backend": "scheduler", "address": workers.scheduler_address, "chunk_voxels": 40}
        for method in ("vpm", "lsq"):
            job = make_job(tmp_path / method, method)
            assert hpcqmri.run(job, out=tmp_path / method / "remote", cluster=cluster).done == ("sub-01",)
            assert map_bytes(tmp_path / method / "remote") == map_bytes(hpcqmri.run(job).folder)


def test_a_worker_of_another_version_computes_nothing(tmp_path):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as workers, workers.get_client() as client:
        client.run(exec, "from hpcqmri.runtime import tasks; tasks.CODE = '0.0.1'", {})
        cluster = write_toml(tmp_path / "cluster.toml", {"backend": "scheduler", "address": workers.scheduler_address})
        result = cli("map", make_job(tmp_path), "--cluster", cluster)
    assert result.status == 1
    assert f"runs hpcqmri 0.0.1, and the driver {hpcqmri.__version__}" in result.out + result.err
    assert not list((tmp_path / "maps").rglob("*.nii.gz"))


@contextlib.contextmanager
def unreachable_worker(scheduler):
    """A worker that gives its peers an address at which nothing listens."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        words = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, "--nthreads=1", "--no-nanny"]
        words += ["--no-dashboard", "--dashboard-address=127.0.0.1:0", "--listen-address=tcp://127.0.0.1:0"]
        words += [f"--contact-address=tcp://127.0.0.1:{closed.getsockname()[1]}"]
        with subprocess.Popen(words, stderr=subprocess.DEVNULL) as worker:
            try:
                yield
            finally:
                worker.kill()


def test_workers_that_cannot_reach_each_other_give_the_local_maps(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "PATIENCE", 1.0)
    job = make_job(tmp_path)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        address = empty.scheduler_address
        with unreachable_worker(address), unreachable_worker(address):
            empty.wait_for_workers(2, timeout=120)
            cluster = {"backend": "scheduler", "address": address, "chunk_voxels": 20, "stall_timeout": 100}
            remote = hpcqmri.run(job, out=tmp_path / "remote", cluster=cluster).folder
    assert (remote / "hpcqmri.log").read_text().count("can't reach the one at tcp://127.0.0.1") == 1
    assert map_bytes(remote) == map_bytes(hpcqmri.run(job).folder)


def test_a_scheduler_without_workers_ends_in_a_message(tmp_path):
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(hpcqmri.RunError, match="no worker for 1 s"):
        cluster = {"backend": "scheduler", "address": empty.scheduler_address, "connect_timeout": 1}
        hpcqmri.run(make_job(tmp_path), cluster=cluster)


def test_a_missing_scheduler_file_ends_in_a_message(tmp_path):
    cluster = {"backend": "scheduler", "scheduler_file": "none.json", "connect_timeout": 0.2}
    result = cli("map", make_job(tmp_path), "--cluster", write_toml(tmp_path / "cluster.toml", cluster))
    assert result.status == 1
    assert "none.json didn't appear" in result.err


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as workers,
        Client(workers, set_as_default=False) as own,
    ):
        yield own


def record_graphs(dask_scheduler):
    class Recorder(SchedulerPlugin):
        name = "recorder"

        def update_graph(self, scheduler, *, tasks, **_):
            for task in map(scheduler.tasks.get, tasks):
                scheduler.seen.append(
                    (task.prefix.name, {need.prefix.name for need in task.dependencies}, task.priority)
                )

    dask_scheduler.seen = []
    dask_scheduler.add_plugin(Recorder())


def test_a_client_gets_graphs_by_stage_and_subject_and_stays_open(tmp_path, client):
    for name in "ab":
        save(tmp_path / f"{name}.nii", images())
    job = make_job(tmp_path, "perk", images="{subject}.nii")
    client.run_on_scheduler(record_graphs)
    remote = hpcqmri.run(job, out=tmp_path / "remote", cluster=client).folder
    seen = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.seen)
    needs = {stage: set().union(*(own for name, own, _ in seen if name == stage)) for stage, _, _ in seen}
    assert needs == {"ingest": set(), "prepare": {"prepare"}, "fit": {"prepare"}, "export": {"fit"}}
    assert [priority[0] for stage, _, priority in seen if stage == "ingest"] == [1, 2]
    assert map_bytes(remote) == map_bytes(hpcqmri.run(job).folder)
    wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    assert client.submit(abs, -1).result() == 1


def test_a_dask_cluster_serves_other_functions(tmp_path, client):
    simulated = hpcqmri.simulate(
        preset_tables("vfa-t1") | {"simulate": {"voxel_size": 12}}, tmp_path, cluster=client.cluster
    )
    assert hpcqmri.run(simulated, cluster=client.cluster).done == ("sub-01",)
    with pytest.raises(hpcqmri.InputError, match="dask client or cluster, not int"):
        hpcqmri.run(simulated, cluster=4)


def test_a_subject_that_kills_workers_fails_alone_at_two_deaths(folder):
    job, expected = cohort(folder, 5)
    (folder / "model.py").write_text(
        GATED + DEADLY.replace("os.kill(", "Path(f'{__file__}.{os.getpid()}.death').touch(); os.kill(")
    )
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as workers,
    ):
        result = hpcqmri.run(job, cluster=workers)
    assert "died again when it ran alone" in result.failed["sub-3"]
    assert map_bytes(folder / "maps") == {name: data for name, data in expected.items() if "sub-3" not in name}
    assert len(list(folder.glob("*.death"))) == 2


def test_the_dashboard_is_on_loopback_and_leaves_a_report(folder):
    check_dashboard(folder, {"cores": 1})


def test_a_dashboard_without_its_extra_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    cluster = write_toml(tmp_path / "c.toml", {"dashboard": 8787})
    assert "pip install '.[dashboard]'" in refused("map", make_job(tmp_path), "--cluster", cluster)
