"""The demo: one simulated head, mapped in our best way and in the papers' ways."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import RunError
from hpcqmri.core.presets import preset
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.text import read_toml
from hpcqmri.phantom.head import GREY, LESION, NAMES, WHITE
from hpcqmri.report.comparison import write_comparison
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.mapping.control.run import run_job
from hpcqmri.workflows.simulate.files import TRUTH
from hpcqmri.workflows.simulate.run import simulate

BEST = "Optimised+denoised"
METHODS = {BEST: "stfr3-perk-optimized", "STFR3-PERK": "stfr3-perk", "MESE-NNLS": "mese-nnls"}
HEAD = {"voxel_size": 2.0, "tissue": "three-pool-macro", "noise": 4e-3, "partial_volume": True, "variation": 0.06}
CAVEAT = (
    f"This head is of the tissue '{HEAD['tissue']}', whose white matter has an apparent T1 of 0.35 s; a real one has"
    " about 1 s. What that mismatch costs in people is not known. `hpcqmri study myelin` also maps a head of"
    " 'three-pool-mt', which has such a T1."
)


def _read(path: Path) -> Array:
    return open_image(path).read()[..., 0]


def run_demo(folder: Path, cluster: Cluster) -> tuple[list[dict[str, Any]], Path]:
    """Return the errors in percentage points of MWF, and the page that shows the maps."""
    rows = []
    maps = {}
    links = {}
    for title, name in METHODS.items():
        tables = read_toml(preset(name)) | ({"preprocess": {"denoise": "nonlocal"}} if title == BEST else {})
        job = load_job(simulate(load_job(tables), folder / name, cluster, HEAD))
        result = run_job(job, job.path(job.tables.output.dir), cluster, overwrite=True)
        if result.failed:
            raise RunError(next(iter(result.failed.values())))
        truth_folder = folder / name / TRUTH / "sub-01" / "anat"
        labels = _read(truth_folder / "sub-01_dseg.nii.gz")
        maps["Truth"] = _read(truth_folder / "sub-01_MWFmap.nii.gz")
        maps[title] = _read(result.folder / "sub-01/anat/sub-01_MWFmap.nii.gz")
        links[title] = f"{name}/{job.tables.output.dir}/sub-01.html"
        doubted = _read(result.folder / "sub-01/anat/sub-01_desc-status_dseg.nii.gz") > 1
        for label in (WHITE, GREY, LESION):
            estimate = maps[title][labels == label]
            truth = maps["Truth"][labels == label]
            rmse = np.sqrt(np.mean((estimate - truth) ** 2))
            rows.append(
                {
                    "method": title,
                    "tissue": NAMES[label],
                    "true MWF (%)": truth.mean(),
                    "mean": estimate.mean(),
                    "RMSE": rmse,
                }
            )
        maps[title] = np.where(doubted, np.nan, maps[title])
    page = folder.absolute() / "index.html"
    write_comparison(
        page,
        {"Truth": maps.pop("Truth")} | maps,
        open_image(truth_folder / "sub-01_dseg.nii.gz").grid.affine,
        rows,
        links,
        CAVEAT,
    )
    return rows, page
