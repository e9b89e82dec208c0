"""The figures of docs/validation.md that no test holds exactly:  python -m tests.benchmarks.real_scans

HPCQMRI_TEST_DATA names the public data.
"""

import contextlib
import os
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from hpcqmri.preprocessing.tissue_classes import WHITE, classify
from hpcqmri.workflows.mapping.preprocess.anatomy import first_volume
from hpcqmri.workflows.mapping.preprocess.brain import extract_brain
from tests.support import edit, preset_tables, read_map, read_tsv, save, succeeds, write_toml

DATA = Path(os.environ["HPCQMRI_TEST_DATA"]).absolute()
OUT = Path("maps")


def load(name):
    return nibabel.load(DATA / f"{name}.nii.gz").get_fdata()


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def map_scan(preset, source, **tables):
    content = preset_tables(preset) | {"input": {key: str(DATA / f"{name}.nii.gz") for key, name in source.items()}}
    succeeds("map", write_toml(Path("job.toml"), content | tables), "--overwrite", "--workers", 1)


def phantom(preset, name, judged):
    job = Path("job.toml")
    job.write_text(succeeds("init", preset, "--from", DATA / "nist-phantom/dicom").out)
    spheres = nibabel.load(DATA / f"nist-phantom/{name}_spheres.nii.gz")
    if name == "t2":  # a slice profile is slow
        save(Path("mask.nii"), np.isin(spheres.get_fdata(), judged), spheres.affine)
        edit(job, "input", mask="mask.nii")
    succeeds("map", job, "--overwrite", "--workers", 1)
    values = 1000 * read_map(OUT, f"{name.upper()}map")
    labels = spheres.get_fdata().reshape(values.shape)
    stated = {int(row["index"]): float(row[f"{name}_ms"]) for row in read_tsv(DATA / "nist-phantom/spheres.tsv")}
    errors = [np.nanmedian(values[labels == sphere]) / stated[sphere] - 1 for sphere in judged]
    print(f"NIST {name}: {min(errors):+.1%} to {max(errors):+.1%}")


def inversion_recovery():
    scans = [{"sequence": "ir", "ti": [0.35, 0.5, 0.65, 0.8, 0.95, 1.1, 1.25, 1.4, 1.7], "tr": 2.5}]
    source = {"images": "brain-ir/ir", "mask": "brain-ir/mask"}
    map_scan("irt1", source, scans=scans)
    t1, misfit = read_map(OUT, "T1map"), np.nanmean(read_map(OUT, "param-rmse_map"))
    theirs = load("brain-ir/three_parameter_t1").reshape(t1.shape)
    for low, high in ((0.6, 0.9), (0.9, 1.5)):
        tissue = np.isfinite(t1) & (theirs > low) & (theirs < high)
        print(f"brain-ir, T1 of {low} to {high} s: {np.median(t1[tissue]) / np.median(theirs[tissue]) - 1:+.2%}")
    map_scan("irt1", source, scans=scans, preprocess={"register": "rigid"})
    print(f"brain-ir, registered: a misfit of {np.nanmean(read_map(OUT, 'param-rmse_map')) / misfit - 1:+.1%}")


def myelin(title, preset, source=(), **tables):
    map_scan(preset, {"images": "brain-mese/mese", "labels": "brain-mese/labels", **dict(source)}, **tables)
    status = read_map(OUT, "desc-status_dseg")
    labels = load("brain-mese/labels").reshape(status.shape)
    for row in read_tsv(OUT / "regions.tsv"):
        if row["map"] == "MWFmap" and row["region"] in "23":
            sound = np.mean(status[labels == int(row["region"])] == 1)
            figures = ", ".join(f"{key} {row[key]}" for key in ("median", "mean", "pooled"))
            print(f"brain-mese, {title}, label {row['region']}: {figures}; status 1 in {sound:.0%}")


def heads():
    for head, image in (("head-colin", "T1w"), ("head-t2", "T2w")):
        brain = extract_brain(first_volume(DATA / f"{head}/{image}.nii.gz"))
        print(f"{head}: the brain's Dice is {dice(brain, load(f'{head}/mask') > 0):.3f}")
    image = first_volume(DATA / "head-t2/T2w.nii.gz")
    classes = classify(image.values, load("head-t2/mask") > 0, image.spacing, shaded=True)
    theirs = np.isin(load("head-t2/labels"), [35, 36, 41, 42, *range(81, 95)])
    print(f"head-t2: white matter's Dice is {dice(classes == WHITE, theirs):.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        phantom("irt1", "t1", range(1, 10))
        phantom("mese-t2", "t2", (2, 3, 4, *range(6, 13)))
        inversion_recovery()
        masked = {"mask": "brain-mese/labels"}
        myelin("NNLS", "mese-nnls")
        myelin("NNLS, masked", "mese-nnls", masked)
        myelin("NNLS, denoised", "mese-nnls", preprocess={"denoise": "nonlocal"})
        myelin("PERK", "mese-perk")
        myelin("PERK, masked", "mese-perk", masked)
        heads()
