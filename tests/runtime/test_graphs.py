"""Flows on dask's threads, tasks that run twice, and the lock's heartbeat."""

import fcntl
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from dask.callbacks import Callback

import hpcqmri
from hpcqmri.runtime import lock, runner, running
from hpcqmri.runtime.backends import local
from hpcqmri.runtime.flows import SinglePhase, run_tasks, stream
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.tasks import Task, attempt
from tests.clusters import wait_for
from tests.support import edit, make_job, map_bytes


def test_dask_gets_the_dependencies_of_a_local_run(tmp_path):
    edges = set()

    def record(graph):
        edges.update((need[0].split("-")[0], key[0].split("-")[0]) for key in graph for need in graph[key].dependencies)

    with Callback(start=record):
        hpcqmri.run(make_job(tmp_path, "perk"))
    assert edges == {("prepare", "prepare"), ("prepare", "fit"), ("fit", "export")}


def test_a_failure_reaches_dependent_tasks_alone():
    tasks = [Task("a", "s", int, ("x",)), Task("b", "s", int, ("2",), ("a",)), Task("c", "s", int, ("3",))]
    with local.threads(2) as backend:
        outcomes = run_tasks(backend, tasks, Progress())
    assert outcomes["b"].error == outcomes["a"].error
    assert "ValueError" in outcomes["a"].error
    assert outcomes["c"].value == 3


def test_flows_run_a_shared_task_once_and_before_what_needs_it():
    calls = []
    shared = Task("shared", "prepare", calls.append, ("shared",))
    flows = [SinglePhase([Task(name, "fit", calls.append, (name,), ("shared",)), shared]) for name in "abc"]
    with local.threads(2) as backend:
        stream(backend, flows, 3, Progress(), lambda *_: None)
    assert (calls[0], sorted(calls[1:])) == ("shared", ["a", "b", "c"])


def test_the_pool_serves_the_earlier_subject_first():
    calls = []
    busy = threading.Event()
    with local.threads(1) as backend:
        backend.pool.submit(0, busy.wait)
        futures = [backend.pool.submit(-number, lambda number=number: calls.append(number)) for number in (3, 1, 2)]
        busy.set()
        futures[0].result()
    assert calls == [1, 2, 3]


@pytest.mark.parametrize("when", ["at once", "after the subject"])
def test_every_task_may_run_again(tmp_path, monkeypatch, when):
    job = edit(make_job(tmp_path, "vpm", report=True), "preprocess", register="rigid")
    expected = map_bytes(hpcqmri.run(job, out=tmp_path / "once").folder)
    tasks, repeats = [], []

    def noted(task, *needed):
        tasks.append(task)
        outcome = attempt(task, *needed)
        if when == "at once":
            repeats.append(attempt(task))
        return outcome

    def stream_and_repeat(*arguments):
        stream(*arguments)
        repeats.extend(map(attempt, tasks))

    monkeypatch.setattr(runner, "attempt", noted)
    monkeypatch.setattr(running, "stream", stream_and_repeat)
    out = hpcqmri.run(job).folder
    assert {task.stage for task in tasks} == {"identify", "register", "ingest", "prepare", "fit", "export", "report"}
    assert [outcome.error for outcome in repeats if outcome.error] == []
    assert map_bytes(out) == expected
    assert (out / "sub-01.html").exists()
    assert not list(out.glob(".hpcqmri/work/sub-*"))


def test_only_its_heartbeat_keeps_a_claim_on_another_host(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError("as on some cluster file systems")

    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    monkeypatch.setattr(lock, "SILENCE", 3.0)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with lock.claim(tmp_path, ["a"], 0) as path, ThreadPoolExecutor(1) as other_host:
        monkeypatch.setattr(socket, "gethostname", lambda: "elsewhere")
        lock._own.clear()
        with pytest.raises(lock.Busy):
            other_host.submit(lambda: lock.claim(tmp_path, ["a"], 0).__enter__()).result()
        wait_for(path.exists)
        silent = path.read_bytes()
    path.write_bytes(silent)
    monkeypatch.setattr(lock, "SILENCE", 0.1)
    with lock.claim(tmp_path, ["a"], 0):
        assert not path.exists()
