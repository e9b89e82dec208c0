"""The package outside its checkout."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]
NOBODY = 65534


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_demo_work_from_a_read_only_install(source):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o777)
        requirement = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
            requirement = next(folder.glob("*.whl"))
        subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
        subprocess.run([folder / "env/bin/pip", "install", "--quiet", requirement], check=True, cwd=folder)

        # Root may write anywhere, so it hands over to another user, who has no home either.
        subprocess.run(["chmod", "-R", "a+rX,a-w", folder / "env"], check=True)
        as_user = {"user": NOBODY, "group": NOBODY} if os.getuid() == 0 else {}
        environment = {"PATH": os.environ["PATH"], "HOME": str(folder / "env"), "TMPDIR": name}
        for arguments, expected in ((["init", "mese-nnls"], "echo_spacing"), (["demo"], "STFR3-PERK")):
            command = [folder / "env/bin/hpcqmri", *arguments]
            result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, **as_user)
            assert result.returncode == 0, result.stderr
            assert expected in result.stdout
        assert (folder / "hpcqmri-demo/index.html").exists()
        subprocess.run(["chmod", "-R", "u+w", folder / "env"], check=True)
        shutil.rmtree(folder / "env")
