"""What pooling 100 regions adds to a run's CPU time, for a 1 mm brain:  python -m tests.benchmarks.pooling [MM]

Both runs have the labels, so their ordinary statistics aren't counted. PERK's model is trained beforehand.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np

import hpcqmri
from hpcqmri.estimators.nnls.estimator import Nnls
from hpcqmri.estimators.perk.estimator import Perk
from tests.support import edit, preset_tables, read_tsv, save

REGIONS = 100


def with_labels(job):
    """Cut the brain into regions of equal size."""
    (mask,) = job.parent.glob("derivatives/truth/sub-01/anat/*_mask.nii.gz")
    image = nibabel.load(mask)
    inside = image.get_fdata() > 0
    labels = np.zeros(inside.shape)
    labels[inside] = 1 + np.arange(inside.sum()) * REGIONS // inside.sum()
    return edit(job, "input", labels=str(save(job.with_name("labels.nii.gz"), labels, image.affine, np.int16)))


def seconds(job, out):
    started = time.process_time()
    hpcqmri.run(job, out=out, workers=1, overwrite=True)
    return time.process_time() - started


def measure(name, estimator, voxel_size, folder):
    tables = preset_tables(name) | {"simulate": {"voxel_size": voxel_size}}
    job = with_labels(hpcqmri.simulate(tables, folder / "raw", workers=1))
    out = folder / "maps"
    seconds(job, out)  # compiles, and trains
    plain = []
    pooled = []
    for _ in range(2):
        with mock.patch.object(estimator, "pooling_terms", []):
            plain.append(seconds(job, out))
        pooled.append(seconds(job, out))
    count = sum(row["pooled"] != "n/a" for row in read_tsv(out / "regions.tsv"))
    print(
        f"{name}: {min(plain):.2f} s, and {min(pooled):.2f} s with {count} pooled: {min(pooled) / min(plain) - 1:+.1%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    voxel_size = float(sys.argv[1]) if sys.argv[1:] else 1.0
    for name, estimator in (("mese-nnls", Nnls), ("stfr3-perk", Perk)):
        with tempfile.TemporaryDirectory() as folder:
            measure(name, estimator, voxel_size, Path(folder))
