"""Registration, and B1 from AFI, on variable flip angles. Each moved head is drawn anew."""

import json

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.io.images.opening import open_image
from hpcqmri.phantom.head import CSF
from hpcqmri.report.study import Results, Row
from hpcqmri.studies.realistic.heads import Head, Maps
from hpcqmri.studies.study import Study, Tables

FLIPS = {"scans": [{"sequence": "spgr", "flip": [3, 10, 20], "tr": 0.015, "te": 0.003}]}


def _t1_error(head: Head, maps: Maps, truth: Array) -> float:
    """Return the 90th percentile of T1's error in tissue, in percent."""
    errors = np.abs(maps["T1map"] / truth - 1)
    return float(100 * np.nanquantile(errors[head.truth["dseg"] > CSF], 0.9))


def _misses(head: Head, maps: Maps) -> Array:
    """Return the errors of registration (scans, voxels of the head), in mm."""
    poses = json.loads(next(head.truth.folder.glob("sub-01/anat/*_motion.json")).read_bytes())
    grid = open_image(head.job.parent / "sub-01" / "images.nii.gz").grid
    places = grid.positions(np.flatnonzero(head.truth["dseg"].T))
    motions = Dataset(maps.folder).require_results("sub-01").motion
    errors = [np.subtract(motion.matrix, poses[f"volume {motion.volume}"]) for motion in motions]
    return np.array([np.linalg.norm(error[:3, :3] @ places + error[:3, 3:], axis=0) for error in errors])


def _registration_row(study: Study, seed: int, voxel_size: float) -> Row:
    settings: Tables = {"voxel_size": voxel_size, "partial_volume": True, "seed": seed}
    still = Head.of(study, "vfa-t1", FLIPS, **settings)
    moved = Head.of(study, "vfa-t1", FLIPS, motion=5, **settings)
    registered = moved.mapped(preprocess={"register": "rigid"})
    misses = _misses(moved, registered)
    true_t1 = still.truth["T1map"]
    return {
        "head": seed,
        "voxel (mm)": voxel_size,
        "mean miss (mm)": misses.mean(axis=1).max(),
        "largest miss (mm)": misses.max(),
        "T1 error, still (%)": _t1_error(still, still.mapped(), true_t1),
        "T1 error, moved (%)": _t1_error(still, moved.mapped(), true_t1),
        "T1 error, registered (%)": _t1_error(still, registered, true_t1),
    }


def run(study: Study) -> Results:
    """Return the errors that remain after registration, and those that B1 from AFI adds."""
    seeds_and_sizes = study.size([(10, 1.0), (10, 2.0), (11, 2.0), (12, 2.0)], [(10, 6.0)])
    rows = [_registration_row(study, seed, voxel_size) for seed, voxel_size in seeds_and_sizes]
    with_afi = Head.of(study, "vfa-t1", FLIPS, afi=True, voxel_size=study.size(2.0, 6.0), partial_volume=True)
    true_b1 = str(next(with_afi.truth.folder.glob("sub-01/fmap/*_TB1map.nii.gz")))
    reference = with_afi.mapped(input={"known": {"b1": true_b1}})["T1map"]
    afi = [{"difference in T1 from that with the true B1 (%)": _t1_error(with_afi, with_afi.mapped(), reference)}]
    return Results({"Registration: errors of T1 are 90th percentiles": rows, "AFI: the 90th percentile": afi})
