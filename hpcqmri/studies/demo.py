"""The demo: one simulated head, mapped in our best way and in the papers' ways."""

from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import RunError
from hpcqmri.core.presets import preset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.store import open_maps
from hpcqmri.io.text import read_toml
from hpcqmri.phantom.head import GREY, LESION, NAMES, WHITE
from hpcqmri.report.comparison import write_comparison
from hpcqmri.report.study import Row, Rows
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
_SERIES = "sub-01"
_ERROR = "RMSE (points)"


def _read(path: Path) -> Array:
    return open_image(path).read()[..., 0]


def _row(method: str, tissue: str, estimate: Array, truth: Array) -> Row:
    return {
        "method": method,
        "tissue": tissue,
        "true MWF (%)": truth.mean(),
        "mean MWF (%)": estimate.mean(),
        _ERROR: np.sqrt(np.mean((estimate - truth) ** 2)),
    }


def conclusion(rows: Rows) -> str:
    """Say which method has the least error in white matter, and how far the others are behind."""
    errors = {row["method"]: row[_ERROR] for row in rows if row["tissue"] == NAMES[WHITE]}
    best, *others = sorted(errors, key=errors.__getitem__)
    behind = " and ".join(f"{errors[method]:.1f} for {method}" for method in others)
    return f"In white matter, {best} errs least in a voxel: by {errors[best]:.1f} points of MWF, against {behind}."


def run_demo(folder: Path, cluster: Cluster) -> tuple[Rows, Path]:
    """Return the errors in percentage points of MWF, and the page that shows the maps."""
    rows = []
    maps = {}
    links = {}
    for title, name in METHODS.items():
        tables = read_toml(preset(name))
        if title == BEST:
            tables["preprocess"] = {"denoise": "nonlocal"}
        job = load_job(simulate(load_job(tables), folder / name, cluster, HEAD))
        result = run_job(job, job.path(job.tables.output.dir), cluster, overwrite=True)
        if result.failed:
            raise RunError(next(iter(result.failed.values())))
        truth_folder = folder / name / TRUTH / "sub-01" / "anat"
        labels = _read(truth_folder / "sub-01_dseg.nii.gz")
        truth = _read(truth_folder / "sub-01_MWFmap.nii.gz")
        mwf = _read(result.folder / "sub-01/anat/sub-01_MWFmap.nii.gz")
        dataset = Dataset(result.folder)
        counted = dataset.views(_SERIES).counted(open_maps(dataset.zarr_path(_SERIES)))
        maps[title] = np.where(counted, mwf, np.nan)
        links[title] = f"{name}/{job.tables.output.dir}/sub-01.html"
        for label in (WHITE, GREY, LESION):
            used = counted & (labels == label)  # the voxels of the region's row on the linked page
            rows.append(_row(title, NAMES[label], maps[title][used], truth[used]))
    page = folder.absolute() / "index.html"
    affine = open_image(truth_folder / "sub-01_dseg.nii.gz").grid.affine
    write_comparison(page, {"Truth": truth} | maps, affine, rows, links, conclusion(rows), CAVEAT)
    return rows, page
