"""Write a sample of every stored format, with the release that `python -m hpcqmri` runs: write_samples.py FOLDER.

Run it once when a format is new, and pack FOLDER as tests/formats/<format>/samples.tar.xz.
"""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import tomli_w

TINY = ("--voxel-size", "36")
QUICK_PERK = {"method": "perk", "samples": 4000, "features": 20, "bandwidth": 4}
DECAY = "import numpy as np\n\n\ndef decay(t2):\n    return np.exp(-np.arange(1, 7) * 0.02 / t2[:, None])\n"
CUSTOM = {"tissue": "custom", "function": "../decay.py:decay", "priors": {"t2": {"loguniform": [0.03, 0.2]}}}
# The export fails as on a full disk, which leaves the subjects ingested and fitted.
HALF_DONE = """
import errno, sys
import zarr
from hpcqmri.cli.main import execute

def no_space(*arguments, **keys):
    raise OSError(errno.ENOSPC, "No space left on device")

zarr.create_group = no_space
assert execute(sys.argv[1:]) == 1
"""


def hpcqmri(*arguments):
    command = [sys.executable, "-m", "hpcqmri", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def simulated(folder, tables, *flags):
    example = folder.with_suffix(".toml")
    example.parent.mkdir(parents=True, exist_ok=True)
    example.write_text(tomli_w.dumps(tables))
    hpcqmri("simulate", example, "--out", folder, *TINY, *flags)
    example.unlink()
    return edited(folder / "job.toml", "output", dir="maps", report=False)


def edited(path, table, **keys):
    content = tomllib.loads(path.read_text())
    content[table] |= keys
    path.write_text(tomli_w.dumps(content))
    return path


def preset(name):
    return tomllib.loads(hpcqmri("init", name))


def write_presets(root):
    listed = [line.split()[:2] for line in hpcqmri("init").splitlines()]
    for name in [name for name, kind in listed if kind == "job" and name != "bids-mese"]:
        hpcqmri("map", simulated(root / "presets" / name, preset(name)), "--workers", 1)
    job = simulated(root / "presets/bids-mese", preset("mese-nnls"), "--subjects", 2)
    hpcqmri("map", edited(job, "estimator", spectrum=True, t2_points=8))
    for work in root.glob("presets/*/maps/.hpcqmri/work"):
        shutil.rmtree(work)


def write_trained_models(root):
    (root / "trained").mkdir()
    (root / "trained/decay.py").write_text(DECAY)
    custom = {"model": CUSTOM | {"function": "decay.py:decay"}}
    for name, tables in {"stfr": preset("stfr3-perk"), "ir": preset("irt1"), "custom": custom}.items():
        job = simulated(root / "trained" / name, tables | {"estimator": QUICK_PERK})
        if tables is custom:
            edited(job, "model", **CUSTOM)
        hpcqmri("train", job, "--out", job.with_name("model.npz"))
        hpcqmri("map", edited(job, "estimator", model="model.npz"))


def write_half_done_run(root):
    job = simulated(root / "half-done", preset("vfa-t1"), "--subjects", 3)
    hpcqmri("map", job, "--participant-label", "01")
    subprocess.run([sys.executable, "-c", HALF_DONE, "map", job], check=True)


def write_design(root):
    tables = preset("t1t2-minmax")
    tables["design"]["starts"] = 1
    (root / "design").mkdir()
    (root / "design/design.toml").write_text(tomli_w.dumps(tables))
    hpcqmri("design", root / "design/design.toml", "--out", root / "design/out")
    assert json.loads((root / "design/out/design.json").read_text())["format"]


def write_calibrations(root):
    job = simulated(root / "calibrated", preset("stfr3-perk") | {"estimator": QUICK_PERK}, "--coils", 2)
    raw = job.parent / "sub-01"
    echoes = sorted(raw.glob("b0-echo*"))
    hpcqmri("calibrate", "b0", *echoes, "--echo-shift", "2.3ms", "--out", job.parent)
    pulse = "--shape", "fermi", "--duration", "8ms", "--offset", 4000, "--amplitude", "0.075G"
    hpcqmri("calibrate", "b1", raw / "bs-plus.nii.gz", raw / "bs-minus.nii.gz", *pulse, "--out", job.parent)
    for coils in raw.glob("coils-*.nii.gz"):
        coils.unlink()
    hpcqmri("map", edited(job, "input", known={"b0": "b0.nii.gz", "b1": "b1.nii.gz"}))


def write_preprocessed(root):
    tables = preset("vfa-t1") | {"preprocess": {"register": "rigid", "denoise": "nonlocal"}}
    hpcqmri(
        "map", simulated(root / "presets/preprocessed", tables, "--afi"), "--out", root / "presets/preprocessed/maps"
    )


def write_pulse(root):
    (root / "pulse").mkdir()
    (root / "pulse/pulse.toml").write_text(tomli_w.dumps(preset("pulse-spectral")))
    hpcqmri("pulse", root / "pulse/pulse.toml", "--out", root / "pulse/out")
    (root / "pulse/out/index.html").unlink()


if __name__ == "__main__":
    root = Path(sys.argv[1]).absolute()
    for write in (
        write_presets,
        write_trained_models,
        write_half_done_run,
        write_design,
        write_calibrations,
        write_preprocessed,
        write_pulse,
    ):
        write(root)
    for bulky in [*root.rglob("hpcqmri.log"), *root.rglob("timings.json"), *root.rglob("*.png")]:
        bulky.unlink()
    for cache in list(root.rglob("__pycache__")):
        shutil.rmtree(cache)
