"""`init --from` on 5,000 DICOM files, beside dcm2niix alone:  python -m tests.benchmarks.export"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dcm2niix
import numpy as np

from tests.exports import put_dicom


def measured(*command):
    start = time.perf_counter()
    child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert not status
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    random = np.random.default_rng(0)
    for side in (64, 256):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for number in range(1, 41):
                put_dicom(folder / "export", number, number, random.rayleigh(100, (side, side, 125)))
            (folder / "alone").mkdir()
            theirs = measured(dcm2niix.bin, "-z", "i", "-o", folder / "alone", folder / "export")
            init = "init", "vfa-t1", "--from", folder / "export", "--convert-to", folder / "ours"
            ours = measured(sys.executable, "-m", "hpcqmri", *init)
            for title, (wall, cpu, peak) in (("dcm2niix", theirs), ("init", ours)):
                print(f"{side} x {side}, {title}: {wall:.1f} s, {cpu:.1f} s of CPU, {peak:.0f} MB")


if __name__ == "__main__":
    main()
