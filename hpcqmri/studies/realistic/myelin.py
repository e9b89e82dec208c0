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
from hpcqmri.report.study import Results, Row, Rows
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


def _row(title: str, head: Head, maps: Maps) -> Row:
    """Return a row of the table. Tissue is what holds no fluid."""
    labels = head.truth["dseg"]
    truth = head.truth["MWFmap"] / 100
    mwf = maps["MWFmap"] / 100
    sd = maps["desc-sd_MWFmap"] / 100
    tissue = ndimage.binary_erosion(labels > CSF, np.ones((3, 3, 3)), border_value=1)
    border = (labels > CSF) & ~tissue
    errors = mwf - truth
    summaries = Dataset(maps.folder).require_results("sub-01").maps
    (summary,) = (summary for summary in summaries if summary.row == "mwf")
    return {
        "job": title,
        "RMSE": rmse(mwf[tissue], truth[tissue]),
        "bias, white": np.nanmean(errors[tissue & (labels == WHITE)]),
        "bias, grey": np.nanmean(errors[tissue & (labels == GREY)]),
        "bias, lesions": np.nanmean(errors[tissue & (labels == LESION)]),
        "95% intervals cover": np.mean(np.abs(errors[tissue]) < 1.96 * sd[tissue]),
        "slope": summary.response,
        "RMSE beside fluid": rmse(mwf[border], truth[border]),
        "status 1 beside fluid": np.mean(maps["desc-status_dseg"][border] == 1),
        "RMSE in fluid": rmse(mwf[labels == CSF], truth[labels == CSF]),
    }


def _protocol_rows(study: Study, settings: Tables) -> Rows:
    """Map each protocol's head as its preset does, then denoised or with another model of free water."""
    rows = []
    for name in ("stfr3-perk", "stfr3-perk-optimized", "mese-nnls"):
        head = Head.of(study, name, noise=4e-3, tissue="three-pool-macro", **settings)
        rows.append(_row(name, head, head.mapped()))
        rows.append(_row(f"{name}, denoised", head, head.mapped(preprocess=DENOISE)))
        if name.startswith("stfr"):
            rows.append(_row(f"{name}, with free water", head, head.mapped(model={"tissue": "three-pool-macro-csf"})))
    head = Head.of(study, "dess-mwf-perk", noise=3.86e-4, tissue="two-pool", **settings)
    rows.append(_row("dess-mwf-perk, without free water", head, head.mapped(model={"tissue": "two-pool"})))
    rows.append(_row("dess-mwf-perk", head, head.mapped()))
    return rows


def _without_spoiling(scan: Tables) -> Tables:
    return {key: value for key, value in scan.items() if key not in USUAL_SPOILING}


def _spoiled_rows(study: Study, name: str, settings: Tables) -> Rows:
    """Map a head that is spoiled as a scanner does it: with the keys, without them, and with the wrong sign."""
    scans = [USUAL_SPOILING | scan for scan in read_toml(preset(name))["scans"]]
    head = Head.of(study, name, {"scans": scans}, noise=4e-3, tissue="three-pool-macro", **settings)
    rows = [_row(f"{name}, with the keys", head, head.mapped())]
    perfect = [_without_spoiling(scan) for scan in scans]
    opposite = [scan | {"rf_spoiling": -scan["rf_spoiling"]} for scan in scans]
    rows.append(_row(f"{name}, without the keys", head, head.mapped(perfect)))
    rows.append(_row(f"{name}, with the wrong sign", head, head.mapped(opposite)))
    return rows


def _means_row(study: Study, name: str, tissue: str) -> Row:
    """Return a method's mean in each class of a head of this tissue. A mean needs no large head, and no borders."""
    noise, pulse_duration = METHODS[name]
    scans = [scan | {"pulse_duration": pulse_duration} for scan in read_toml(preset(name))["scans"]]
    changes: Tables = {"scans": scans}
    if name.startswith("mcdespot"):  # region contraction takes minutes to look for the cause of a misfit
        changes["estimator"] = {"method": "lsq"}
    head = Head.of(study, name, changes, noise=noise, tissue=tissue, voxel_size=4.0, slices=2)
    maps = head.mapped()
    labels = head.truth["dseg"]
    row: Row = {"job": name, "tissue": tissue}
    for label in (WHITE, GREY, LESION):
        title = f"{NAMES[label]}, for {VALUES[label]['mwf']:g}"
        row[title] = np.nanmean(maps["MWFmap"][labels == label]) / 100
    status = maps["desc-status_dseg"][labels == WHITE]
    return row | {"status 1 in white": np.mean(status == 1)}


def run(study: Study) -> Results:
    """Return the errors of MWF by protocol, by tissue model and under real spoiling."""
    settings: Tables = {
        "voxel_size": study.size(2.0, 6.0),
        "slices": study.size(24, 4),
        "partial_volume": True,
        "variation": 0.06,
    }
    rows = _protocol_rows(study, settings)
    spoiled = []
    for name in ("stfr3-perk", "stfr3-perk-optimized", "stfr3-perk-spoiled"):
        spoiled += _spoiled_rows(study, name, settings)
    means = [_means_row(study, name, tissue) for name, tissue in itertools.product(METHODS, ONE_WAY_AND_TWO_WAY)]
    return Results({"Myelin water fraction": rows, "On both tissues": means, "Under real spoiling": spoiled})
