"""On the real Grid Engine that `make test-sge` starts."""

import json
import os
import re
import signal
import subprocess

import pytest

from tests.clusters import cohort, command, finish, held_in, site, started, wait_for
from tests.support import make_job, map_bytes

pytestmark = pytest.mark.sge


def queue():
    return re.findall(r"^ *(\d+) ", subprocess.check_output(["qstat"], text=True), re.M)


@pytest.fixture(autouse=True)
def clean_queue():
    yield
    wait_for(lambda: not queue(), 20)


def test_a_killed_worker_is_replaced_and_the_maps_are_the_local_ones(folder):
    job, expected = cohort(folder, 4)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "sge")) as (run, gate):
        os.kill(int(wait_for((folder / "reached").read_text)), signal.SIGKILL)
        gate.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected


def test_a_deleted_queued_job_is_replaced(folder):
    job, expected = cohort(folder, 2)
    subprocess.run(["qmod", "-d", "main"], check=True)
    with started("map", job, "--cluster", site(folder, "sge", jobs=1)) as run:
        try:
            (first,) = wait_for(queue)
            assert json.loads(command("status", folder / "maps", "--json", status=1))["jobs"][0]["id"] == first
            subprocess.run(["qdel", first], check=True)
        finally:
            subprocess.run(["qmod", "-e", "main"], check=True)
        finish(run)
    assert map_bytes(folder / "maps") == expected


def test_cancel_ends_the_run_and_its_jobs(folder):
    job, _ = cohort(folder, 2)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "sge")) as (run, _):
        assert "Grid Engine job" in command("cancel", folder / "maps")
        finish(run, 130)


def test_a_refused_job_ends_in_one_message(folder):
    printed = command("map", make_job(folder), "--cluster", site(folder, "sge", queue="nowhere"), status=1)
    assert re.search('qsub refused: .*unknown queue "nowhere"', printed)
