"""A run knows its cgroup's limits, and fits itself to them. The limits are real where a child cgroup can be made."""

import contextlib
import os
import re
import subprocess
import sys
import tracemalloc
import uuid

import numpy as np
import pytest

from hpcqmri.core import cgroup
from hpcqmri.derivatives import views
from hpcqmri.io.storage import spool
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.resampling import resample
from hpcqmri.preprocessing.steps import Registration
from hpcqmri.spec.cluster import available_cores
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.mapping.control import memory
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, voxel_bytes
from hpcqmri.workflows.mapping.preprocess import scans
from tests.benchmarks import memory as benchmark
from tests.support import edit, make_job, map_bytes, refused, succeeds, write_toml

MB = 2**20


@pytest.fixture
def described(tmp_path, monkeypatch):
    """Makes the process seem to be in the groups that some files describe."""

    def describe(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(mounts.replace("TOP", str(tmp_path)))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(cgroup, "_PROCESS", tmp_path)
        cgroup.folders.cache_clear()

    yield describe
    cgroup.folders.cache_clear()


V2 = "30 24 0:26 / TOP/v2 rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 24 0:27 /docker/a TOP/mem\\040ory rw - cgroup cgroup rw,memory\n"
    "32 24 0:28 / TOP/cpuset rw - cgroup cgroup rw,cpuset\n"
    "33 24 0:29 / TOP/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
)
IN_V1 = "4:memory:/docker/a/step\n3:cpuset:/\n2:cpu,cpuacct:/job\n0::/\n"


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "limit", "quota"),
    [
        (
            "0::/job/step\n",
            V2,
            {"v2/job/memory.max": 5000, "v2/job/step/memory.max": 9000}
            | {"v2/job/cpu.max": "150000 100000", "v2/job/step/cpu.max": "max 100000"},
            5000,
            1.5,
        ),
        ("0::/\n", V2, {"v2/memory.max": "max", "v2/cpu.max": "max 100000"}, None, None),
        ("0::/../other\n", V2, {"v2/memory.max": 5000}, None, None),
        (
            IN_V1,
            V2 + V1,
            {"mem ory/memory.limit_in_bytes": 7000, "mem ory/step/memory.limit_in_bytes": 9223372036854771712}
            | {"cpu/job/cpu.cfs_quota_us": 50000, "cpu/job/cpu.cfs_period_us": 100000, "cpu/cpu.cfs_quota_us": -1},
            7000,
            0.5,
        ),
        (IN_V1, V1, {"mem ory/step/memory.stat": "rss 1\nhierarchical_memory_limit 3000"}, 3000, None),
        ("", "", {}, None, None),
    ],
)
def test_the_tightest_limits_of_a_group_and_its_ancestors(described, groups, mounts, files, limit, quota):
    described(groups, mounts, files)
    assert (cgroup.memory_limit(), cgroup.cpu_quota()) == (limit, quota)


def test_cached_files_take_none_of_the_memory_that_is_left(described):
    described("0::/\n", V2, {"v2/memory.max": 5000, "v2/memory.stat": "anon 1000\nfile 3000\nshmem 500"})
    assert cgroup.memory_left() == 3500


def test_chunks_shrink_under_a_small_limit(tmp_path, described):
    estimator = load_job(make_job(tmp_path)).estimator()
    described("0::/\n", V2, {"v2/memory.max": 400 * MB})
    assert 15 * MB < chunk_size(estimator, 10**7, 1, 1e-7) * voxel_bytes(estimator) <= 20 * MB


@pytest.mark.parametrize("value", ["abc", "0", "-2", "1.5"])
def test_a_variable_that_holds_no_count_is_named(tmp_path, monkeypatch, value):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", value)
    assert f"SLURM_CPUS_PER_TASK = '{value}' must be a whole number" in refused("map", make_job(tmp_path))


def test_slurm_s_count_limits_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cores() == 1


@contextlib.contextmanager
def child_group(controller, *settings):
    """A group under the test's own, with the first of these sets of limits that its version of cgroups takes."""
    if not cgroup.folders(controller):
        pytest.skip(f"this process is in no cgroup with the {controller} controller")
    folder = cgroup.folders(controller)[0] / f"hpcqmri-test-{uuid.uuid4().hex}"
    try:
        folder.mkdir()
    except OSError as error:
        pytest.skip(f"no child cgroup can be made in {folder.parent}: {error.strerror}")
    try:
        limits = {name: value for name, value in settings if (folder / name).exists()}
        if not any(name.startswith(controller) and "swap" not in name for name in limits):
            pytest.skip(f"the {controller} controller isn't handed down to children of {folder.parent}")
        for name, value in limits.items():
            (folder / name).write_text(str(value))
        yield folder
    finally:
        folder.rmdir()


def memory_group(size):
    swap = ("memory.swap.max", 0), ("memory.swappiness", 0)
    return child_group("memory", ("memory.max", size), ("memory.limit_in_bytes", size), *swap)


def python_in(group, *arguments):
    """Runs Python in a group, which only that process and its children join."""
    command = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', group / "cgroup.procs", sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)


@pytest.mark.root
def test_a_cpu_quota_limits_the_cores():
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("this machine has only one core")
    with child_group("cpu", ("cpu.max", "100000 100000"), ("cpu.cfs_quota_us", 100_000)) as group:
        done = python_in(group, "-c", "from hpcqmri.spec.cluster import Cluster; print(Cluster().cores)")
    assert done.stdout == "1\n", done.stderr


@pytest.mark.root
@pytest.mark.parametrize("command", [["map"], ["map", "--dry-run"], ["train", "--out", "model.npz"]])
@pytest.mark.parametrize(("limit", "features", "needed"), [(170e6, 100, r"0\.2\d+"), (4e9, 10_000, r"6\.01")])
def test_what_cannot_fit_the_cgroup_is_refused_at_once(tmp_path, monkeypatch, command, limit, features, needed):
    monkeypatch.chdir(tmp_path)
    job = edit(make_job(tmp_path, "perk"), "estimator", features=features, samples=100 * features)
    with memory_group(int(limit)) as group:
        done = python_in(group, "-m", "hpcqmri", command[0], job, *command[1:])
    assert done.returncode == 2, done.stderr
    assert re.search(rf"needs about {needed} GB of memory", done.stderr)
    assert f"this process's cgroup allows {limit / 1e9:g} GB" in done.stderr
    assert not (tmp_path / "maps").exists()


@pytest.mark.root
def test_a_run_takes_the_cores_and_processes_that_its_cgroup_holds(tmp_path):
    job = make_job(tmp_path)
    succeeds("map", job, "--out", tmp_path / "free")
    cluster = write_toml(tmp_path / "cluster.toml", {"cores": 32, "processes": 8})
    with memory_group(500 * MB) as group:
        done = python_in(group, "-m", "hpcqmri", "map", job, "--cluster", cluster)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Using \d of 32 cores", done.stderr)
    assert "may be killed" not in done.stderr
    assert "processes = 1." in (tmp_path / "maps/hpcqmri.log").read_text()
    assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "free")


GREEDY_CHILD = """
import contextlib
from hpcqmri.runtime.children import ChildDied, Children

with contextlib.closing(Children(2, 2)) as children:
    try:
        children.call(lambda: len(b"x" * 10**9))
    except ChildDied as error:
        print(error)
"""


@pytest.mark.root
def test_a_child_that_is_killed_for_memory_names_the_limit():
    with memory_group(300_000_000) as group:
        done = python_in(group, "-c", GREEDY_CHILD)
    assert done.stdout == "killed for lack of memory; this process's cgroup allows 0.3 GB\n", done.stderr


def test_the_declarations_know_the_sizes_at_which_the_steps_change_their_ways():
    assert memory._VIEWED_VALUES == views._VIEWER_VALUES
    assert memory._SPOOLED_VALUES == spool._MOST_IN_MEMORY
    assert memory._TRIED_VALUES == scans._MOST_CHECKED


def test_registration_declares_what_it_holds_for_a_defaced_scan():
    shape = (96, 96, 96)
    first, second = np.asfortranarray(np.random.default_rng(0).uniform(1, 2, (*shape, 2)), np.float32).T
    second[:20] = 0
    volume = Volume(second.T, np.eye(4))
    shift = np.eye(4) + 0.3 * np.eye(4, k=3)
    last = resample(volume, shift, volume.grid)
    tracemalloc.start()
    resample(volume, shift, volume.grid)
    peak = tracemalloc.get_traced_memory()[1] + first.nbytes + second.nbytes + last.nbytes
    tracemalloc.stop()
    assert 0.75 < peak / (Registration.bytes_per_voxel * second.size) < 1.05


def test_a_large_anatomical_image_is_refused_by_its_own_size(tmp_path):
    job = benchmark.simulated(benchmark.Case("vfa-t1", 8, ("tissues",), t1w_size=1), tmp_path)
    cluster = write_toml(tmp_path / "cluster.toml", {"backend": "slurm", "cores": 1, "memory": "350MB"})
    message = refused("map", job, "--dry-run", "--cluster", cluster)
    assert "memory = 0.35 GB" in message


def test_the_prediction_lies_above_the_peak_with_a_fine_anatomical_image():
    predicted, peak = benchmark.measure(benchmark.Case("vfa-t1", 8, ("tissues",), t1w_size=1))
    assert peak < predicted < 2 * peak
