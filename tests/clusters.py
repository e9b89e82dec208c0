"""What the tests on batch systems share: commands in processes of their own, and a model that waits at a gate."""

import contextlib
import http.client
import json
import socket
import subprocess
import sys
import time

import psutil

import hpcqmri
from tests.support import edit, images, make_job, map_bytes, save, write_toml

WAIT_SCALE = 0.2  # of the runtime's waits

# A model that waits while a gate file exists lets a test act in the middle of a chosen stage.
GATED = """
import os, sys, time
from pathlib import Path
import numpy as np

def decay(t2):
    frame, callers = sys._getframe(), set()
    while frame:
        callers.add(frame.f_code.co_name)
        frame = frame.f_back
    for gate in Path(__file__).parent.glob("gate-*"):
        if gate.name[5:] in callers:
            gate.with_name("reached").write_text(os.environ.get("SLURM_JOB_ID") or str(os.getpid()))
            while gate.exists():
                time.sleep(0.05)
    pause = Path(__file__).with_name("pause")
    if "fit_chunk" in callers and len(t2) < 100 and pause.exists():
        time.sleep(float(pause.read_text()))
    return np.exp(-np.arange(1, 5) * 0.01 / t2[:, None])
"""


# One subject takes its process with it, as when the kernel ends it for memory.
DEADLY = """
_decay = decay

def decay(t2):
    frame = sys._getframe()
    while frame:
        if frame.f_code.co_name == "fit_chunk" and "sub-3" in str(frame.f_locals["folder"]):
            os.kill(os.getpid(), 9)
        frame = frame.f_back
    return _decay(t2)
"""


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def site(folder, backend, **keys):
    usual = {"jobs": 2, "cores": 1, "memory": "1GB", "walltime": "00:10:00", "interface": "lo", "chunk_voxels": 20}
    return write_toml(folder / "cluster.toml", {"backend": backend} | usual | keys)


@contextlib.contextmanager
def started(*arguments):
    with subprocess.Popen(
        [sys.executable, "-m", "hpcqmri", *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def finish(run, status=0):
    printed = run.communicate(timeout=240)[0]
    assert run.returncode == status, printed
    assert "Traceback" not in printed, printed
    return printed


def command(*arguments, status=0):
    with started(*arguments) as run:
        return finish(run, status)


def _write_gated_job(folder):
    job = make_job(folder)
    (folder / "model.py").write_text(GATED)
    model = {"tissue": "custom", "function": "model.py:decay", "priors": {"t2": {"loguniform": [0.005, 1]}}}
    content = {"input": {"images": "images.nii.gz", "noise": 2}, "model": model, "estimator": {"method": "vpm"}}
    content["output"] = {"report": False}
    return write_toml(job, content)


def gated_job(folder):
    """The job, and the maps of an undisturbed local run."""
    job = _write_gated_job(folder)
    return job, map_bytes(hpcqmri.run(job, out=folder / "local").folder)


@contextlib.contextmanager
def held_in(function, folder, *arguments):
    """A run that has reached `function`, and stays there until the block ends."""
    (gate := folder / f"gate-{function}").touch()
    with started(*arguments) as run:
        wait_for(lambda: (folder / "reached").exists() or run.poll() is not None)
        assert run.poll() is None, run.stdout.read()
        yield run, gate
    gate.unlink(missing_ok=True)


def cohort(folder, count):
    job = _write_gated_job(folder)
    for number in range(count):
        save(folder / f"s{number}.nii", images(seed=number))
    edit(job, "input", images="s{subject}.nii")
    return job, map_bytes(hpcqmri.run(job, out=folder / "all", cluster={"processes": 1}).folder)


def hosts(out):
    return set(json.loads((out / ".hpcqmri/timings.json").read_text())["hosts"])


def check_dashboard(folder, cluster):
    job, expected = gated_job(folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = "map", job, "--cluster", write_toml(folder / "cluster.toml", cluster | {"dashboard": port})
    with held_in("fit_chunk", folder, *arguments) as (run, gate):
        page = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        page.request("GET", "/status")
        assert b"Dask" in page.getresponse().read()
        sockets = psutil.Process(run.pid).net_connections()
        assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}
        gate.unlink()
        assert f"http://127.0.0.1:{port}/status" in finish(run)
    assert "fit" in (folder / "maps/performance.html").read_text()
    assert map_bytes(folder / "maps") == expected
