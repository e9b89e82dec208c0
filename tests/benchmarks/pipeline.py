"""Whole commands on one core, beside an earlier commit:  python -m tests.benchmarks.pipeline 9a3427a [CASE...]

The NNLS cases need HPCQMRI_TEST_DATA.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from tests.benchmarks.beside import versions
from tests.support import edit, preset_tables, read_map, save, write_toml

FUNCTION = """
import numpy as np
TIMES = np.linspace(0.01, 4, 400)
def signal(t1, t2):
    return (1 - np.exp(-TIMES / t1[:, None])) * np.exp(-(TIMES % 0.2) / t2[:, None])
"""


class Race:
    def __init__(self, old, new, folder):
        self.versions = old, new
        self.folder = folder

    def simulated(self, preset, *flags):
        raw = Path(tempfile.mkdtemp(dir=self.folder))
        old = self.versions[0]
        old.hpcqmri("simulate", old.folder / f"configs/jobs/{preset}.toml", "--out", raw, *flags)
        return raw / "job.toml"

    def maps(self, title, job, turns=3, cold=False):
        """Print the least CPU time of each version, and its peak memory. Return the two output folders."""
        outs = [job.parent / name for name in ("old", "new")]
        times = [[], []]
        for _ in range(turns):
            for version, out, own in zip(self.versions, outs, times, strict=True):
                shutil.rmtree(out, ignore_errors=True)
                cache = {"HPCQMRI_CACHE": tempfile.mkdtemp(dir=self.folder)} if cold else {}
                own.append(version.hpcqmri("map", job, "--workers", 1, "--out", out, **cache).cpu)
        peaks = [json.loads((out / ".hpcqmri/timings.json").read_text())["peak_bytes"] / 1e6 for out in outs]
        report(title, *map(min, times), "{:.0f} MB, then {:.0f} MB".format(*peaks))
        return outs

    def real_echoes(self, copies):
        data = Path(os.environ["HPCQMRI_TEST_DATA"], "brain-mese")
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        echoes, labels = (nibabel.load(data / f"{name}.nii.gz").get_fdata() for name in ("mese", "labels"))
        save(folder / "mese.nii.gz", echoes.repeat(copies, axis=2))
        save(folder / "mask.nii.gz", (labels > 0).repeat(copies, axis=2))
        inputs = {"images": "mese.nii.gz", "mask": "mask.nii.gz"}
        return write_toml(folder / "job.toml", preset_tables("mese-nnls") | {"input": inputs})


def report(title, before, after, more=""):
    print(f"{title}: {before:.2f} s, then {after:.2f} s, {before / after:.2f} times. {more}", flush=True)


def moving_head(race, size=2, turns=3):
    job = race.simulated("stfr3-perk", "--voxel-size", size, "--motion", 2, "--noise", 4e-3, "--partial-volume")
    edit(job, "preprocess", register="rigid", denoise="nonlocal")
    outs = race.maps(f"A moving head at {size} mm", job, turns)
    truth = job.parent / "derivatives/truth"
    errors = [(read_map(out, "MWFmap") - read_map(truth, "MWFmap"))[read_map(truth, "dseg") > 1] for out in outs]
    print("  MWF's RMSE: {:.3f}, then {:.3f} points".format(*(np.sqrt(np.nanmean(own**2)) for own in errors)))


def moving_head_1mm(race):
    moving_head(race, 1, turns=2)


def nnls(race):
    for copies in (1, 10):
        job = race.real_echoes(copies)
        for rule in ("chi2", "gcv", "lcurve"):
            edit(job, "estimator", regularization=rule)
            race.maps(f"NNLS by {rule}, {copies} slices", job, 9 if copies == 1 else 3)


def two_workers(race):
    job = race.real_echoes(33)
    words = "map", job, "--overwrite", "--workers"
    for rule in ("chi2", "gcv"):
        edit(job, "estimator", regularization=rule)
        runs = [[race.versions[1].hpcqmri(*words, workers).wall for workers in (1, 2)] for _ in range(4)]
        report(f"NNLS by {rule} on one worker and on two, on the clock", *map(min, zip(*runs, strict=True)))


def dictionary(race):
    (folder := race.folder / "dictionary").mkdir()
    (folder / "model.py").write_text(FUNCTION)
    scope = {}
    exec(FUNCTION, scope)
    random = np.random.default_rng(0)
    signals = scope["signal"](random.uniform(0.5, 2, 16384), random.uniform(0.04, 0.2, 16384))
    save(folder / "images.nii.gz", (signals + random.normal(0, 0.01, signals.shape)).reshape(128, 128, 1, -1))
    priors = {"t1": {"loguniform": [0.1, 5], "points": 300}, "t2": {"loguniform": [0.01, 1], "points": 200}}
    model = {"tissue": "custom", "function": "model.py:signal", "priors": priors}
    tables = {"input": {"images": "images.nii.gz"}, "model": model, "estimator": {"method": "vpm"}}
    old, new = race.maps("A dictionary of 60,000 by 400", write_toml(folder / "job.toml", tables), 7)
    print("  the same atoms:", np.array_equal(read_map(old, "T1map"), read_map(new, "T1map"), equal_nan=True))


def first_run(race):
    race.maps("A first NNLS run", race.simulated("mese-nnls", "--voxel-size", 8), 3, cold=True)


def tiny(race):
    race.maps("A tiny warm run", race.simulated("mese-nnls", "--voxel-size", 14), 9)


def linear_vfa(race):
    job = race.simulated("vfa-t1", "--voxel-size", 1)
    edit(job, "estimator", method="moments")
    race.maps("Linear VFA at 1 mm", job, 9)


def field_map(race):
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in (176, 220, 176)), indexing="ij", sparse=True)
    inside = x**2 + y**2 + z**2 < 0.8
    echoes = [race.folder / f"echo{number}.nii" for number in (0, 1)]
    for number, path in enumerate(echoes):
        noise = np.random.default_rng(number).normal(0, 0.02, inside.shape)
        save(path, inside * np.exp(1j * number * x * y) + noise, np.eye(4), np.complex64)
    words = "calibrate", "b0", *echoes, "--echo-shift", "2.3ms", "--smooth", 6, "--out"
    times = [own.hpcqmri(*words, race.folder / f"b0-{n}.nii.gz").cpu for n, own in enumerate(race.versions)]
    old, new = (nibabel.load(race.folder / f"b0-{n}.nii.gz").get_fdata()[inside] for n in (0, 1))
    report("A smoothed B0 map", *times, f"They differ by {np.abs(old - new).max():.1g} Hz at most.")


def cohort(race):
    race.maps("1,000 tiny subjects", race.simulated("mese-nnls", "--voxel-size", 14, "--subjects", 1000), 1)


CASES = tiny, first_run, nnls, two_workers, dictionary, linear_vfa, field_map, cohort, moving_head, moving_head_1mm

if __name__ == "__main__":
    with versions(sys.argv[1]) as found:
        for case in CASES:
            if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
                case(Race(*found))
