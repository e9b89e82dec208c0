"""The official BIDS examples, filled with real scans, and the official validator."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np

import hpcqmri
from tests.support import preset_tables, save, write_toml


def filled(public_data, layout, folder):
    """A job for the layout. No real inversion recovery is at hand, so that one is simulated."""
    root = shutil.copytree(public_data / f"bids-layouts/qmri_{layout}", folder / "raw", copy_function=shutil.copyfile)
    job = preset_tables({"mese": "mese-nnls", "vfa": "vfa-t1", "irt1": "irt1"}[layout])
    source = {"bids": "raw", "suffix": layout}
    if layout == "irt1":
        volumes, affine = hpcqmri.signal(job, t1=np.full((4, 4, 2), 1.1), inversion=0.9), np.eye(4)
    else:
        scan = nibabel.load(public_data / {"mese": "cord-mese/mese.nii.gz", "vfa": "brain-vfa/vfa.nii.gz"}[layout])
        volumes, affine = scan.get_fdata(), scan.affine
    files = sorted(root.glob(f"sub-01/anat/*_{layout.upper()}.nii*"))
    for file, volume in zip(files, np.moveaxis(volumes, 3, 0), strict=True):
        save(file, volume, affine)
    if layout == "vfa":
        shutil.copyfile(public_data / "brain-vfa/b1.nii.gz", next(root.glob("derivatives/*/*/fmap/*TB1map.nii.gz")))
        source["derivatives"] = "raw/derivatives/qMRLab"
    if layout == "mese":
        source["mask"] = str(public_data / "cord-mese/mask.nii.gz")
    return write_toml(folder / "job.toml", job | {"input": source, "scans": []})


def validation_errors(dataset):
    command = [Path(sys.executable).with_name("bids-validator-deno"), dataset, "--json"]
    result = subprocess.run(command, capture_output=True, check=False, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    report = json.loads(result.stdout)
    assert report["summary"]["subjects"]
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]
