"""The share of a run's CPU time that its checksums take, for a 1 mm head:  python -m tests.benchmarks.checksums"""

import functools
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import google_crc32c

import hpcqmri
from hpcqmri.io.storage import fingerprints, receipts
from tests.support import edit, preset_tables

spent = []


def time_calls(owner, name):
    function = getattr(owner, name)

    @functools.wraps(function)
    def timed(*arguments):
        started = time.thread_time()
        value = function(*arguments)
        spent.append(time.thread_time() - started)
        return value

    setattr(owner, name, timed)


def measure(title, job, out):
    for _ in range(2):  # the first compiles
        spent.clear()
        started = time.process_time()
        hpcqmri.run(job, out=out, workers=1, overwrite=True)
        whole = time.process_time() - started
    print(f"{title}: {sum(spent):.3f} s of {whole:.2f} s, or {sum(spent) / whole:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    time_calls(fingerprints, "checksum_of")  # of inputs and results, with the reading
    time_calls(receipts, "checksum_of")
    time_calls(google_crc32c, "value")  # of zarr's chunks
    time_calls(zipfile, "crc32")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables = preset_tables("vfa-t1") | {"simulate": {"voxel_size": 1}}
        job = hpcqmri.simulate(tables, folder / "raw", workers=1)
        measure("vfa-t1", job, folder / "plain")
        measure("vfa-t1, registered", edit(job, "preprocess", register="rigid"), folder / "registered")
