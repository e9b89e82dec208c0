import os
import pty
import re
import subprocess
import sys

import pytest
import typer

from hpcqmri.cli.main import app
from hpcqmri.core.presets import presets
from hpcqmri.spec.job import load_job
from tests.support import make_job, refused, succeeds, write_toml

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
