"""The back end `scheduler`, on real dask workers."""

from collections import deque

import pytest
from distributed import LocalCluster

import hpcqmri
from hpcqmri.runtime.backends import distributed
from hpcqmri.runtime.backends.distributed import take_bundle
from hpcqmri.runtime.tasks import Task
from tests.support import cli, make_job, map_bytes, write_toml

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def test_workers_give_the_local_maps(tmp_path, monkeypatch):
    monkeypatch.setattr(distributed, "DISPATCH_SECONDS", 0.1)  # so that two cores get bundles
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


def test_a_scheduler_without_workers_ends_in_a_message(tmp_path):
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(hpcqmri.RunError, match="no worker for 1 s"):
        cluster = {"backend": "scheduler", "address": empty.scheduler_address, "connect_timeout": 1}
        hpcqmri.run(make_job(tmp_path), cluster=cluster)


def test_a_missing_scheduler_file_ends_in_a_message(tmp_path):
    cluster = {"backend": "scheduler", "scheduler_file": "none.json", "connect_timeout": 0.2}
    result = cli("map", make_job(tmp_path), "--cluster", write_toml(tmp_path / "cluster.toml", cluster))
    assert result.status == 1
    assert "none.json didn't appear" in result.err


@pytest.mark.parametrize(("cores", "idle", "size"), [(4, 0, 1), (1000, 0, 32), (1000, 50, 2)])
def test_tasks_are_bundled_only_for_a_large_busy_cluster(cores, idle, size):
    tasks = [Task(str(number), "fit", print, seconds=0.5) for number in range(100)]
    left = deque(tasks)
    assert take_bundle(left, cores, idle) == tasks[:size]
    assert list(left) == tasks[size:]
