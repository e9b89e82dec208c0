import os
import shutil
import subprocess
import sys
from pathlib import Path

import hpcqmri
from tests.support import make_job

SCRIPT = """
import logging, hpcqmri
logging.basicConfig(level=logging.INFO)
hpcqmri.signal({"scans": [{"sequence": "spgr", "flip": 5, "tr": 0.01}], "model": {"tissue": "single"}}, t1=1, t2=0.1)
"""


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    environment = os.environ | {"HPCQMRI_CACHE": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True) for _ in "ab"
    ]
    assert [b"Compiling" in run.stderr for run in runs] == [True, False]


def test_a_damaged_entry_is_replaced(tmp_path):
    def compiles():
        environment = os.environ | {"HPCQMRI_CACHE": str(tmp_path)}
        return (
            b"Compiling"
            in subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True).stderr
        )

    compiles()
    for entry in tmp_path.glob("kernels/*/hpcqmri.*"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert [compiles(), compiles()] == [True, False]


EDITED_TISSUE = """
from hpcqmri.physics.pools import Pool, connect

def formula(b1, b0, t1, t2):
    return connect([Pool(SHARE, t1, t2, b0)], b1)
"""
USING_IT = """
import dataclasses, hpcqmri, edited
from hpcqmri.physics.tissues import TISSUES
TISSUES["single"] = dataclasses.replace(TISSUES["single"], formula=edited.formula)
job = {"scans": [{"sequence": "spgr", "flip": 5, "tr": 0.01}], "model": {"tissue": "single"}}
print(hpcqmri.signal(job, t1=1, t2=0.1)[0])
"""


def test_an_edited_tissue_is_compiled_anew(tmp_path):
    signals = []
    for share in ("1", "0.5"):
        (tmp_path / "edited.py").write_text(EDITED_TISSUE.replace("SHARE", share))
        signals.append(float(subprocess.check_output([sys.executable, "-c", USING_IT], cwd=tmp_path)))
    assert signals[1] == signals[0] / 2


def test_a_kernel_is_named_by_all_that_it_may_inline():
    from hpcqmri.compiled import sources
    from hpcqmri.physics import pools
    from hpcqmri.physics.sequences import dess

    assert pools.__file__ in sources._read(dess.__file__)[1]


def test_after_compile_a_read_only_installation_compiles_nothing_but_for_another_processor(tmp_path):
    shutil.copytree(Path(hpcqmri.__file__).parent, tmp_path / "hpcqmri", ignore=shutil.ignore_patterns("__pycache__"))
    job = make_job(tmp_path / "study")

    def compiles(user, *words, **variables):
        environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / user)} | variables
        command = [sys.executable, "-m", "hpcqmri", *words]
        return (
            b"Compiling k"
            in subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True).stderr
        )

    compiles("admin", "compile", job)
    installed = set(tmp_path.glob("hpcqmri/**/kernels/*/*"))
    assert not compiles("user", "map", job)
    assert compiles("user", "map", job, "--overwrite", NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert set(tmp_path.glob("hpcqmri/**/kernels/*/*")) == installed
