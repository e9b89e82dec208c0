import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer

from hpcqmri.cli.main import app
from hpcqmri.core.presets import presets
from hpcqmri.spec.job import load_job
from tests.support import make_job, read_map, refused, save, succeeds, write_toml

TOP = typer.main.get_command(app).commands
COMMANDS = [(), *((name,) for name in TOP), *(("calibrate", name) for name in TOP["calibrate"].commands)]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(command):
    assert f"Example:\n    hpcqmri {' '.join(command)}" in succeeds(*command, "--help").out


def test_help_imports_neither_numba_nor_dask():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hpcqmri", "--help"], capture_output=True, check=True
    )
    assert b"typer" in imports.stderr
    assert not re.search(rb"numba|dask", imports.stderr)


def test_init_lists_presets_that_are_valid_jobs():
    listing = succeeds("init").out
    for name, path in presets().items():
        assert name in listing
        assert succeeds("init", name).out == path.read_text()
        if path.parent.name == "jobs" and name != "bids-mese":
            assert load_job(path).estimator().quantities
    assert "Did you mean 'mese-nnls'" in refused("init", "mese-nls")


def test_progress_is_bars_on_a_terminal_and_stamped_lines_elsewhere(tmp_path):
    job = make_job(tmp_path, "moments")
    assert re.search(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d INFO fit: 1 of 1 tasks$", succeeds("map", job).err, re.M)
    assert "fit: 1 of 1 tasks" in (tmp_path / "maps/hpcqmri.log").read_text()
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "hpcqmri", "map", job, "--overwrite"]
    with subprocess.Popen(
        command, stderr=terminal, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError):  # the terminal closes with the process
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert run.returncode == 0
    assert re.search(r"fit .*━.*1/1.*0:00:\d\d", shown.decode())


NOISY_MODEL = """
import atexit, logging
import distributed
import numpy as np

def complain(name):
    logging.getLogger(name).error("Comm closed", exc_info=OSError("by the peer"))

atexit.register(complain, "asyncio")

def decay(t2):
    complain("distributed.batched")
    return np.exp(-np.arange(1, 5) * 0.01 / t2[:, None])
"""


def test_other_libraries_write_to_the_log_and_not_to_the_terminal(tmp_path):
    job = make_job(tmp_path)
    (tmp_path / "model.py").write_text(NOISY_MODEL)
    model = {"tissue": "custom", "function": "model.py:decay", "priors": {"t2": {"loguniform": [0.005, 1]}}}
    write_toml(job, {"input": {"images": "images.nii.gz", "noise": 2}, "model": model, "estimator": {"method": "vpm"}})
    run = subprocess.run([sys.executable, "-m", "hpcqmri", "map", job], capture_output=True, text=True, check=True)
    assert "Comm closed" not in run.stdout + run.stderr
    assert "distributed.batched: Comm closed\nOSError: by the peer" in (tmp_path / "maps/hpcqmri.log").read_text()


MODEL_THAT_NEEDS_MORE = """
import atexit
import numpy as np
from numpy import polynomial

atexit.register(print, "the model's handler ran")

def signal(t2):
    np.testing.assert_array_less(0, t2)
    return np.exp(-polynomial.polynomial.polyval(np.arange(4), [0.01, 0.02]) / t2[:, None])
"""


def test_a_users_model_has_all_of_numpy_and_its_exit_handler(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_THAT_NEEDS_MORE)
    save(tmp_path / "images.nii.gz", np.tile(np.exp(-np.array([0.01, 0.03, 0.05, 0.07]) / 0.08), (2, 2, 1, 1)))
    model = {"tissue": "custom", "function": "model.py:signal", "priors": {"t2": {"loguniform": [0.01, 1]}}}
    tables = {"input": {"images": "images.nii.gz", "noise": 1e-3}, "model": model, "estimator": {"method": "lsq"}}
    job = write_toml(tmp_path / "job.toml", tables)
    printed = subprocess.check_output([sys.executable, "-m", "hpcqmri", "map", job, "--out", tmp_path / "maps"])
    assert printed.endswith(b"the model's handler ran\n")
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T2map"), 0.08, rtol=1e-3)


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs a device that is always full")
def test_output_that_is_lost_is_a_failure():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with Path("/dev/full").open("w") as full:
        ended = subprocess.run([sys.executable, "-m", "hpcqmri", "init", "vfa-t1"], stdout=full, env=environment)
    assert ended.returncode != 0
