"""Small generated inputs, and the command line run in this process."""

import contextlib
import csv
import io
import json
import logging
import tomllib
from typing import NamedTuple

import nibabel
import numpy as np
import tomli_w

import hpcqmri
from hpcqmri.cli.main import execute
from hpcqmri.core.presets import preset
from hpcqmri.estimators import METHODS

AFFINE = np.array([[-2.0, 0, 0, 7], [0, 2, 0.3, -6], [0, -0.2, 3, -4], [0, 0, 0, 1]])
SHAPE = (8, 7, 5)
NOISE = 3.8607e-4
WHITE = {"m0": 0.77, "t1": 0.832, "t2": 0.0796}
GREY = {"m0": 0.86, "t1": 1.331, "t2": 0.110}
SPGR_DESS = [
    {"sequence": "spgr", "flip": 5, "tr": 0.0122, "te": 0.00467},
    {"sequence": "spgr", "flip": 15, "tr": 0.0122, "te": 0.00467},
    {"sequence": "dess", "flip": 30, "tr": 0.0175, "te": 0.00467},
]
MESE = [{"sequence": "mese", "echoes": 16, "echo_spacing": 0.01}]
BRAIN_PRIORS = {"t1": {"loguniform": [0.4, 2.0]}, "t2": {"loguniform": [0.04, 0.2]}}
QUICK_OPTIONS = {
    "perk": {"samples": 8000, "features": 100, "bandwidth": 4},
    "src": {"samples": 300, "keep": 20, "rounds": 4},
}


class Result(NamedTuple):
    status: int
    out: str
    err: str


# The others take only their own scans, and have their tests in estimators/test_direct.py.
GENERAL_METHODS = [method for method, place in METHODS.items() if not place.startswith("direct.")]


def cli(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = execute([str(argument) for argument in arguments])
    logging.getLogger("hpcqmri").handlers.clear()
    return Result(status, out.getvalue(), err.getvalue())


def succeeds(*arguments):
    result = cli(*arguments)
    assert result.status == 0, result.err
    return result


def refused(*arguments):
    """The message of a command that exits 2."""
    result = cli(*arguments)
    assert result.status == 2, result
    assert "Traceback" not in result.err
    return result.err


def preset_tables(name):
    """Without the example's file names."""
    return {key: table for key, table in tomllib.loads(preset(name).read_text()).items() if key != "input"}


def tables(method="lsq", **options):
    if method == "nnls":
        return {"scans": MESE, "model": {"tissue": "spectrum"}, "estimator": {"method": method} | options}
    priors = {name: prior | ({"points": 60} if method == "vpm" else {}) for name, prior in BRAIN_PRIORS.items()}
    estimator = {"method": method} | QUICK_OPTIONS.get(method, {}) | options
    return {"scans": SPGR_DESS, "model": {"tissue": "single", "priors": priors}, "estimator": estimator}


def noisy(signal, sd, count=None, seed=0):
    signal = np.tile(signal, (count, 1)) if count else signal
    real, imaginary = np.random.default_rng(seed).normal(0, sd, (2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def ramp(low, high, axis, shape=SHAPE):
    return low + (high - low) * np.indices(shape)[axis] / max(shape[axis] - 1, 1)


def images(method="lsq", shape=SHAPE, seed=0, b1=1.0):
    """Whole numbers of up to about 1,500, which every file type holds exactly."""
    if method == "nnls":
        pools = {"t1_myelin": 1, "t1_ie": 1, "t2_myelin": 0.02, "t2_ie": 0.08, "b0_myelin": 0}
        job = {"scans": MESE, "model": {"tissue": "two-pool", "priors": pools}}
        signal = hpcqmri.signal(job, m0=1500, mwf=ramp(0.05, 0.25, 0, shape), b1=0.9 * b1)
    else:
        signal = hpcqmri.signal(tables(), m0=1e4, t1=ramp(0.7, 1.4, 0, shape), t2=ramp(0.06, 0.12, 1, shape), b1=b1)
    return noisy(signal, 2.0, seed=seed).round()


def save(path, values, affine=AFFINE, dtype=np.float32):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, dtype), affine, dtype=dtype), path)
    return path


def write_toml(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(content))
    return path


def make_job(folder, method="lsq", signals=None, report=False, **source):
    """Writes images.nii.gz too, unless `images` names others."""
    if "images" not in source:
        save(folder / "images.nii.gz", images(method) if signals is None else signals)
    source = {key: value for key, value in ({"images": "images.nii.gz", "noise": 2.0} | source).items() if value}
    return write_toml(folder / "job.toml", {"input": source, **tables(method), "output": {"report": report}})


def edit(path, table, **keys):
    content = tomllib.loads(path.read_text())
    target = content
    for part in table.split("."):
        target = target[int(part)] if part.isdigit() else target.setdefault(part, {})
    target.update(keys)
    return write_toml(path, content)


def read_map(out, label, subject="01"):
    (path,) = out.glob(f"sub-{subject}/*/sub-{subject}_{label}.nii.gz")
    return nibabel.load(path).get_fdata()


def mapped(job, label="T1map", *flags):
    succeeds("map", job, *flags)
    return read_map(job.parent / "maps", label)


def map_bytes(out):
    found = {str(path.relative_to(out)): path.read_bytes() for path in out.glob("sub-*/**/*.nii.gz")}
    assert found
    return found


def tasks_run(out):
    stages = json.loads((out / ".hpcqmri/timings.json").read_text())["stages"]
    return {stage: row["tasks"] for stage, row in stages.items()}


def read_tsv(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def bids_mese(root, label, seed=0, entities="", times=None, session=None):
    folder = root / f"sub-{label}" / (f"ses-{session}" if session else "") / "anat"
    write_json(root / "dataset_description.json", {"Name": "test", "BIDSVersion": "1.11.0"})
    for echo, volume in enumerate(np.moveaxis(images("nnls", seed=seed), 3, 0), 1):
        stem = f"sub-{label}{f'_ses-{session}' * bool(session)}{entities}_echo-{echo}_MESE"
        save(folder / f"{stem}.nii.gz", volume)
        write_json(folder / f"{stem}.json", {"EchoTime": times[echo - 1] if times else echo / 100})
    return folder
