"""Running this checkout beside an earlier commit, in turns, so that the machine's drift affects both alike."""

import compileall
import contextlib
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Timed(NamedTuple):
    cpu: float
    wall: float
    out: str


class Version(NamedTuple):
    folder: Path

    def python(self, *words, cwd=None, **variables):
        environment = os.environ | {"PYTHONPATH": str(self.folder)} | {key: str(v) for key, v in variables.items()}
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        words = [sys.executable, "-P", *map(str, words)]
        result = subprocess.run(words, env=environment, cwd=cwd, capture_output=True, text=True)
        wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
        assert result.returncode == 0, result.stderr
        return Timed(sum(after[:2]) - sum(before[:2]), wall, result.stdout)

    def hpcqmri(self, *words, **keywords):
        return self.python("-m", "hpcqmri", *words, **keywords)


@contextlib.contextmanager
def versions(commit):
    """Yield the earlier version, this one, and a scratch folder."""
    with tempfile.TemporaryDirectory() as folder:
        (old := Path(folder) / "old").mkdir()
        repository = os.environ.get("HPCQMRI_REPOSITORY", ROOT)
        archive = subprocess.check_output(["git", "archive", commit, "hpcqmri", "configs"], cwd=repository)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        new = Path(folder) / "new"
        for name in ("hpcqmri", "configs"):
            shutil.copytree(ROOT / name, new / name, ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(folder, quiet=1)  # as pip does
        yield Version(old), Version(new), Path(folder)
