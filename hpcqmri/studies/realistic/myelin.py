"""Myelin water on a head with mixed borders and varying tissue: protocols, denoising, free water and spoiling.

The head is of Whitaker's tissue, whose macromolecules only drain myelin water. One table also has a two-way semisolid.
"""

import itertools

import numpy as np
from scipy import ndimage

from hpcqmri.core.presets import preset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.io.text import read_toml
from hpcqmri.phantom.head import CSF, GREY, LESION, NAMES, VALUES, WHITE
from hpcqmri.report.study import Results, Rows
from hpcqmri.studies.realistic.heads import Head, Maps
from hpcqmri.studies.study import Study, Tables, rmse

DENOISE = {"denoise": "nonlocal"}
USUAL_SPOILING = {"rf_spoiling": 117, "spoiler_cycles": 2}
ONE_WAY_AND_TWO_WAY = ("three-pool-macro", "three-pool-mt")
# Each method's noise, and the duration of its pulses in seconds.
METHODS = {
    "stfr3-perk": (4e-3, 1e-3),
    "stfr3-perk-optimized": (4e-3, 1e-3),
    "stfr3-mt-perk": (4e-3, 1e-3),
    "dess-mwf-perk": (3.86e-4, 1e-3),
    "mcdespot-constrained": (4e-3, 2e-3),
    "mese-nnls": (4e-3, 2e-3),
}


def _row(title: str, head: Head, maps: Maps) -> dict[str, object]:
    """Return a row of the table. Tissue is what holds no fluid."""
    labels = head.truth["dseg"]
    truth, found, spread = (
        source[name] / 100 for source, name in ((head.truth, "MWFmap"), (maps, "MWFmap"), (maps, "desc-sd_MWFmap"))
    )
    tissue = ndimage.binary_erosion(labels > CSF, np.ones((3, 3, 3)), border_value=1)
    border = (labels > CSF) & ~tissue
    errors = found - truth
    (summary,) = (entry for entry in Dataset(maps.folder).require_results("sub-01").maps if entry.row == "mwf")
    return {
        "job": title,
        "RMSE": rmse(found[tissue], truth[tissue]),
        **{
            f"bias, {name}": np.nanmean(errors[tissue & (labels == label)])
            for name, label in (("white", WHITE), ("grey", GREY), ("lesions", LESION))
        },
        "95% intervals cover": np.mean(np.abs(errors[tissue]) < 1.96 * spread[tissue]),
        "slope": summary.response,
        "RMSE beside fluid": rmse(found[border], truth[border]),
        "status 1 beside fluid": np.mean(maps["desc-status_dseg"][border] == 1),
        "RMSE in fluid": rmse(found[labels == CSF], truth[labels == CSF]),
    }


def _spoiled_rows(study: Study, name: str, settings: Tables) -> Rows:
    """Map a head that is spoiled as a scanner does it: with the keys, without them, and with the wrong sign."""
    scans = [USUAL_SPOILING | scan for scan in read_toml(preset(name))["scans"]]
    head = Head.of(study, name, {"scans": scans}, noise=4e-3, tissue="three-pool-macro", **settings)
    perfect = [{key: value for key, value in scan.items() if key not in USUAL_SPOILING} for scan in scans]
    opposite = [scan | {"rf_spoiling": -scan["rf_spoiling"]} for scan in scans]
    return [
        _row(f"{name}, with the keys", head, head.mapped()),
        _row(f"{name}, without the keys", head, head.mapped(perfect)),
        _row(f"{name}, with the wrong sign", head, head.mapped(opposite)),
    ]


def _means_row(study: Study, name: str, tissue: str) -> dict[str, object]:
    """Return a method's mean in each class of a head of this tissue. A mean needs no large head, and no borders."""
    noise, pulse_duration = METHODS[name]
    scans = [scan | {"pulse_duration": pulse_duration} for scan in read_toml(preset(name))["scans"]]
    changes: Tables = {"scans": scans}
    if name.startswith("mcdespot"):  # region contraction takes minutes to look for the cause of a misfit
        changes["estimator"] = {"method": "lsq"}
    head = Head.of(study, name, changes, noise=noise, tissue=tissue, voxel_size=4.0, slices=2)
    maps = head.mapped()
    labels = head.truth["dseg"]
    row: dict[str, object] = {"job": name, "tissue": tissue}
    for label in (WHITE, GREY, LESION):
        title = f"{NAMES[label]}, for {VALUES[label]['mwf']:g}"
        row[title] = np.nanmean(maps["MWFmap"][labels == label]) / 100
    status = maps["desc-status_dseg"][labels == WHITE]
    return row | {"status 1 in white": np.mean(status == 1)}


def run(study: Study) -> Results:
    settings: Tables = {
        "voxel_size": study.size(2.0, 6.0),
        "slices": study.size(24, 4),
        "partial_volume": True,
        "variation": 0.06,
    }
    rows: Rows = []
    for name in ("stfr3-perk", "stfr3-perk-optimized", "mese-nnls"):
        head = Head.of(study, name, noise=4e-3, tissue="three-pool-macro", **settings)
        rows.append(_row(name, head, head.mapped()))
        rows.append(_row(f"{name}, denoised", head, head.mapped(preprocess=DENOISE)))
        if name.startswith("stfr"):
            rows.append(_row(f"{name}, with free water", head, head.mapped(model={"tissue": "three-pool-macro-csf"})))
    head = Head.of(study, "dess-mwf-perk", noise=3.86e-4, tissue="two-pool", **settings)
    rows.append(_row("dess-mwf-perk, without free water", head, head.mapped(model={"tissue": "two-pool"})))
    rows.append(_row("dess-mwf-perk", head, head.mapped()))
    protocols = ("stfr3-perk", "stfr3-perk-optimized", "stfr3-perk-spoiled")
    spoiled = [row for name in protocols for row in _spoiled_rows(study, name, settings)]
    means = [_means_row(study, name, tissue) for name, tissue in itertools.product(METHODS, ONE_WAY_AND_TWO_WAY)]
    return Results({"Myelin water fraction": rows, "On both tissues": means, "Under real spoiling": spoiled})
