"""A run leaves its caller's process as it found it, and bears what it finds."""

import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

import hpcqmri
from hpcqmri.runtime.backends.local import threads
from hpcqmri.workflows.mapping.control import flow
from tests.support import images, make_job, map_bytes, save


def test_a_closed_standard_error_stops_nothing(tmp_path):
    command = ["sh", "-c", 'exec "$@" 2>&-', "sh", sys.executable, "-m", "hpcqmri", "map", make_job(tmp_path)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    assert map_bytes(tmp_path / "maps")


def test_two_jobs_in_one_process_keep_their_own_logs(tmp_path, monkeypatch):
    both, ingest = threading.Barrier(2, timeout=60), flow.ingest

    def ingest_together(run):
        both.wait()
        logging.getLogger("hpcqmri").info("Reading %s", run.prefix)
        both.wait()
        return ingest(run)

    monkeypatch.setattr(flow, "ingest", ingest_together)
    level, jobs = logging.getLogger("hpcqmri").level, []
    for name in "ab":
        save(tmp_path / name / f"{name}.nii", images())
        jobs.append(make_job(tmp_path / name, images="{subject}.nii"))
    with ThreadPoolExecutor(2) as pool:
        assert [result.done for result in pool.map(hpcqmri.run, jobs)] == [("sub-a",), ("sub-b",)]
    for own, other in ("ab", "ba"):
        written = (tmp_path / own / "maps/hpcqmri.log").read_text()
        assert f"Reading sub-{own}" in written
        assert f"sub-{other}" not in written
    assert logging.getLogger("hpcqmri").level == level


def test_runs_that_overlap_give_the_caller_its_blas_back():
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second = threads(1), threads(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
