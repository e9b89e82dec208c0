"""The package outside its checkout."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


def install(environment, *requirements):
    """Without bytecode: most of the libraries' modules are never imported."""
    if not environment.exists():
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-compile", *requirements], check=True, cwd=environment.parent)


def read_only(folder):
    """A prefix for commands. Permissions don't bind root, so root gets a read-only mount of its own."""
    if os.getuid():
        subprocess.run(["chmod", "-R", "a-w", folder], check=True)
        return []
    prefix = ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', folder]
    return [] if subprocess.run([*prefix, "true"], check=False).returncode else prefix


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def installed(tmp_path_factory, wheel):
    """An environment with the wheel, and no extra."""
    environment = tmp_path_factory.mktemp("installed") / "env"
    install(environment, wheel)
    return environment


def run_read_only(installed, *arguments, status=0):
    """Without a home folder."""
    files, folder = set(installed.rglob("*")), installed.parent
    environment = {"PATH": os.environ["PATH"], "HOME": str(installed / "pyvenv.cfg"), "TMPDIR": str(folder)}
    environment["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
    command = [*read_only(installed), installed / "bin/hpcqmri", *arguments]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    subprocess.run(["chmod", "-R", "u+w", installed], check=True)
    assert result.returncode == status, result.stderr
    assert set(installed.rglob("*")) == files
    return result.stderr if status else result.stdout


def test_the_demo_meets_its_accuracy_from_a_wheel(installed):
    rows = [line.split() for line in run_read_only(installed, "demo").splitlines()]
    errors = {row[1]: float(row[-1]) for row in rows if row[0] == "STFR3-PERK"}
    assert max(errors["white"], errors["grey"]) <= 3.2
    assert (installed.parent / "hpcqmri-demo/index.html").exists()


def test_a_job_runs_from_a_git_url_and_a_missing_extra_is_named(installed):
    install(installed, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    (installed.parent / "job.toml").write_text(run_read_only(installed, "init", "mese-nnls"))
    run_read_only(installed, "simulate", "job.toml", "--out", "raw", "--voxel-size", "8")
    assert "1 done" in run_read_only(installed, "map", "raw/job.toml")
    (installed.parent / "cluster.toml").write_text("dashboard = 8787")
    assert "extra `dashboard`" in run_read_only(installed, "map", "raw/job.toml", "--cluster", "cluster.toml", status=2)


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest libraries have no wheels for this Python")
def test_the_oldest_libraries_that_are_allowed_work(tmp_path, wheel):
    python = tmp_path / "env/bin/python"
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = [requirement.replace(">=", "==").partition(",")[0] for requirement in requirements]
    install(tmp_path / "env", wheel, *oldest)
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
