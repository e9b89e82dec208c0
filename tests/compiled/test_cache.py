import os
import subprocess
import sys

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
