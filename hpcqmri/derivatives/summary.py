"""summary.tsv: a row for each series."""

import itertools
from typing import Any

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.ratings import Review
from hpcqmri.derivatives.records import TISSUES, MapSummary, Results, Statistics
from hpcqmri.derivatives.state import SubjectState
from hpcqmri.discovery.subjects import participant_of, session_in
from hpcqmri.io.storage.files import write_tsv

SummaryRow = dict[str, Any]  # by column; which there are depends on the maps and the regions


def _motion_cells(results: Results) -> SummaryRow:
    cells: SummaryRow = {}
    if results.motion:
        cells["motion_mm"] = max(motion.shift for motion in results.motion)
        cells["motion_degrees"] = max(motion.degrees for motion in results.motion)
        cells["motion_largest_mm"] = max(motion.largest for motion in results.motion)
        cells["failed_registrations"] = sum(bool(motion.failure) for motion in results.motion)
    if results.anatomy_motion:
        cells["anatomy_mm"] = results.anatomy_motion.shift
        cells["anatomy_degrees"] = results.anatomy_motion.degrees
        cells["anatomy_failure"] = results.anatomy_motion.failure
    return cells


def _regions_with_columns(summary: MapSummary) -> dict[int, Statistics]:
    """Return the regions of one atlas: the only one that was given, or else the first of tissues.

    Among several that were given, only one without a name has columns here.
    """
    atlases = summary.by_atlas
    given = [regions for name, regions in atlases.items() if not name.startswith((TISSUES, "probseg"))]
    if len(given) == 1:
        return given[0]
    if atlases and not given:
        return next(iter(atlases.values()))
    return summary.regions


def _map_cells(summary: MapSummary, results: Results) -> SummaryRow:
    """Return a map's median, mean and sd: in the whole mask, in each region, and in white and grey matter."""
    by_infix: dict[str, Statistics] = {"": summary}
    for label, region in _regions_with_columns(summary).items():
        by_infix[f"_region{label}"] = region
    for tissue, region in results.by_tissue(summary).items():
        by_infix[f"_{tissue}"] = region
    cells = {}
    for infix, statistics in by_infix.items():
        for key in ("median", "mean", "sd"):
            cells[f"{summary.row}{infix}_{key}_{summary.unit}"] = getattr(statistics, key)
    return cells


def summary_row(series: SubjectState) -> SummaryRow:
    """Return a series' row, but for its method, its review and how it stands among the others."""
    row: SummaryRow = {
        "participant_id": participant_of(series.prefix),
        "series": series.prefix,
        "label": series.label,
        "state": series.state,
        "error": series.error,
        "outlier": None,
        "protocol": None,
        "session": session_in(series.prefix),
    }
    results = series.results
    if results is None:
        return row
    row |= {"voxels": results.voxels, "noise": max(results.noise)}
    row["extent"] = "mask" if results.is_masked else "whole object"
    row |= {f"share_{name}": count / results.voxels for name, count in results.status.items()}
    row |= _motion_cells(results)
    row |= {"voxels_used": results.maps[0].voxels, "voxels_left_out": results.maps[0].left_out}
    for summary in results.maps:
        row |= _map_cells(summary, results)
    row |= {f"share_{name}": share for name, share in results.bounds.items()}
    return row | {"warnings": " ".join(results.all_warnings)}


def write_summary(
    dataset: Dataset,
    rows: list[SummaryRow],
    outlier_reports: dict[str, OutlierReport],
    reviews: dict[str, Review],
    method: str,
) -> None:
    """Complete the rows of `summary_row`, and write the table. The reports and reviews are by prefix."""
    columns = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    for row in rows:
        review = reviews[row["series"]]
        row |= {"method": method, "qc": review.rating, "qc_note": review.note, "flags": review.codes}
        report = outlier_reports.get(row["series"])
        if report:
            row["outlier"] = ", ".join(report.outlying)
            row["protocol"] = report.protocol
    write_tsv(dataset.root / "summary.tsv", rows, [*columns, "method", "qc", "qc_note", "flags"])
