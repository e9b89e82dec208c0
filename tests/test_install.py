"""The package outside its checkout."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


def read_only(folder):
    """A prefix for commands. Permissions don't bind root, so root gets a read-only mount of its own."""
    if os.getuid():
        subprocess.run(["chmod", "-R", "a-w", folder], check=True)
        return []
    prefix = ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', folder]
    return [] if subprocess.run([*prefix, "true"], check=False).returncode else prefix


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_demo_work_from_a_read_only_install(source, tmp_path):
    requirement, installed = f"git+{ROOT.as_uri()}", tmp_path / "env"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        requirement = next(tmp_path.glob("*.whl"))
    subprocess.run([sys.executable, "-m", "venv", installed], check=True)
    subprocess.run([installed / "bin/pip", "install", "--quiet", requirement], check=True, cwd=tmp_path)

    files, program = set(installed.rglob("*")), [*read_only(installed), installed / "bin/hpcqmri"]
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(installed / "pyvenv.cfg"),
        "TMPDIR": str(tmp_path),
    }  # no home
    for arguments, expected in ((["init", "mese-nnls"], "echo_spacing"), (["demo"], "STFR3-PERK")):
        result = subprocess.run([*program, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert expected in result.stdout
    assert (tmp_path / "hpcqmri-demo/index.html").exists()
    assert set(installed.rglob("*")) == files


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest libraries have no wheels for this Python")
def test_the_oldest_libraries_that_are_allowed_work(tmp_path):
    python = tmp_path / "env/bin/python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = [requirement.replace(">=", "==") for requirement in requirements]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--quiet", ROOT, *oldest], check=True)
    for arguments in (
        ["simulate", ROOT / "configs/jobs/vfa-t1.toml", "--out", "raw", "--voxel-size", "8", "--coils", "2"],
        ["map", "raw/job.toml", "--out", "maps"],
        [
            "calibrate",
            "b0",
            *(f"raw/sub-01/b0-echo{echo}.nii.gz" for echo in "12"),
            "--echo-shift=2.3ms",
            "--unwrap",
            "--out=b0",
        ],
        ["pulse", ROOT / "configs/pulses/pulse-spectral.toml", "--out", "pulse"],
    ):
        result = subprocess.run([python, "-m", "hpcqmri", *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
    assert (tmp_path / "maps/sub-01.html").exists()
