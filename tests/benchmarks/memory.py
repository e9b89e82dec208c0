"""Predicted memory against the measured peak of the whole process tree:  python -m tests.benchmarks.memory [WORD ...]

Words choose the cases whose names hold one of them. With --cold, each run compiles its kernels afresh. It exits 1
unless every prediction lies between the peak and twice that.
"""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from subprocess import DEVNULL
from typing import NamedTuple

import nibabel
import numpy as np
import psutil
import scipy

import hpcqmri
from hpcqmri.core.presets import FOLDER
from tests.support import MESE, preset_tables, save, succeeds, write_toml

PRESETS = sorted(path.stem for path in (FOLDER / "jobs").glob("*.toml"))
OPTIONS = ("brain", "tissues", "register")
SETTINGS = {
    "brain": ("anatomy", True),
    "tissues": ("anatomy", True),
    "register": ("preprocess", "rigid"),
    "method": ("estimator", "regularized"),
    "denoise": ("preprocess", "nonlocal"),
}


class Case(NamedTuple):
    preset: str
    voxel_size: float  # mm
    options: tuple[str, ...] = ()
    t1w_size: float | None = None  # mm, if it isn't as simulated
    subjects: int = 1
    workers: int = 1

    @property
    def name(self):
        words = [self.preset, f"{self.voxel_size:g}mm", *self.options]
        words += [f"T1w-{self.t1w_size:g}mm"] if self.t1w_size else []
        return " ".join([*words, f"{self.subjects}x{self.workers}"])


def coarse(preset):
    return 30 if preset.startswith("mcdespot") else 8


CASES = [
    *(Case(preset, coarse(preset)) for preset in PRESETS),
    *(Case(preset, coarse(preset), OPTIONS) for preset in PRESETS),
    *(Case(preset, 1) for preset in ("vfa-t1", "mp2rage-t1", "mtsat")),
    *(Case("vfa-t1", 1, (option,)) for option in (*OPTIONS, "denoise")),
    *(Case(preset, 2, workers=2) for preset in ("mese-nnls", "stfr3-perk", "spgr-dess-vpm")),
    Case("vfa-t1", 2, ("method",)),
    Case("vfa-t1", 4, ("tissues",), t1w_size=0.75, subjects=4, workers=2),
    Case("vfa-t1", 4, OPTIONS, t1w_size=0.75),
]


def command(*arguments):
    return [sys.executable, "-m", "hpcqmri", *map(str, arguments)]


def predicted_bytes(*arguments):
    printed = succeeds(*arguments, "--dry-run").out
    return 1e9 * float(re.search(r"Predicted memory: ([\d.]+)", printed)[1])


def resident_bytes(process):
    total = 0
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total


def own_peak_bytes(process):
    """The system's record, which misses no short peak."""
    with contextlib.suppress(OSError, TypeError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
    return 0


def peak_bytes(*arguments, environment=None):
    """The most that a command and its children held together."""
    peak = 0
    with psutil.Popen(command(*arguments), stdout=DEVNULL, stderr=DEVNULL, env=environment) as run:
        while run.poll() is None:
            peak = max(peak, resident_bytes(run), own_peak_bytes(run))
            time.sleep(0.05)
    assert run.returncode == 0, arguments
    return peak


def refine(path, voxel_size):
    image = nibabel.load(path)
    factor = image.header.get_zooms()[0] / voxel_size
    values = scipy.ndimage.zoom(image.get_fdata(dtype=np.float32), factor, order=0, grid_mode=True, mode="nearest")
    scaling = np.diag([1 / factor] * 3 + [1])
    scaling[:3, 3] = (1 / factor - 1) / 2
    save(path, values, image.affine @ scaling)


def simulated_t1w(case, folder):
    """It comes from a study of its own, as BIDS has no name for some presets' scans."""
    hpcqmri.simulate(preset_tables("vfa-t1") | {"simulate": {"voxel_size": case.voxel_size, "sessions": 1}}, folder)
    (path,) = folder.glob("sub-*/ses-1/anat/*_T1w.nii.gz")
    if case.t1w_size:
        refine(path, case.t1w_size)
    return path


def simulated(case, folder):
    """The job of a case. It has a T1w if it asks for the brain or the tissues."""
    preset = {"scans": MESE} | preset_tables(case.preset)  # one leaves its scans to the sidecars
    job = hpcqmri.simulate(preset | {"simulate": {"voxel_size": case.voxel_size, "subjects": case.subjects}}, folder)
    tables = tomllib.loads(job.read_text())
    if "brain" in case.options or "tissues" in case.options:
        tables["anatomy"] = {"image": str(simulated_t1w(case, folder / "study"))}
    if "brain" in case.options:
        del tables["input"]["mask"]
        for path in folder.glob("derivatives/**/*_mask.nii.gz"):  # or a BIDS job would find it
            path.unlink()
    for option in case.options:
        table, value = SETTINGS[option]
        tables.setdefault(table, {})[option] = value
    return write_toml(job, tables)


def measure(case, is_cold=False):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = "map", simulated(case, folder / "raw"), "--out", folder / "maps", "--workers", case.workers
        environment = os.environ | {"HPCQMRI_MODEL_CACHE": "off"}
        if is_cold:
            environment["HPCQMRI_CACHE"] = str(folder / "cache")
        return predicted_bytes(*arguments), peak_bytes(*arguments, environment=environment)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--cold", action="store_true")
    arguments = parser.parse_args()
    misses = 0
    for case in CASES:
        if any(word in case.name for word in arguments.words):
            predicted, peak = measure(case, arguments.cold)
            is_miss = not peak <= predicted <= 2 * peak
            misses += is_miss
            figures = f"{predicted / 1e9:.2f} GB for {peak / 1e9:.2f}: {predicted / peak:.2f}"
            print(f"{case.name:60}{figures}{'  MISS' * is_miss}", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
