"""summary.tsv: a row for each series."""

from typing import Any

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.ratings import Review
from hpcqmri.derivatives.records import TISSUES
from hpcqmri.derivatives.state import SubjectState
from hpcqmri.discovery.subjects import participant_of, session_in
from hpcqmri.io.storage.files import write_tsv

SummaryRow = dict[str, Any]  # by column; which there are depends on the maps and the regions


def summary_row(entry: SubjectState) -> SummaryRow:
    """Return a series' row, but for its method, its review and how it stands among the others."""
    row: SummaryRow = {
        "participant_id": participant_of(entry.prefix),
        "series": entry.prefix,
        "label": entry.label,
        "state": entry.state,
        "error": entry.error,
        "outlier": None,
        "protocol": None,
        "session": session_in(entry.prefix),
    }
    if (results := entry.results) is None:
        return row
    row |= {"voxels": results.voxels, "noise": max(results.noise)}
    row["extent"] = "mask" if results.is_masked else "whole object"
    row |= {f"share_{name}": count / results.voxels for name, count in results.status.items()}
    if results.motion:
        row["motion_mm"] = max(motion.shift for motion in results.motion)
        row["motion_degrees"] = max(motion.degrees for motion in results.motion)
        row["motion_largest_mm"] = max(motion.largest for motion in results.motion)
        row["failed_registrations"] = sum(bool(motion.failure) for motion in results.motion)
    if moved := results.anatomy_motion:
        row |= {"anatomy_mm": moved.shift, "anatomy_degrees": moved.degrees, "anatomy_failure": moved.failure}
    row |= {"voxels_used": results.maps[0].voxels, "voxels_left_out": results.maps[0].left_out}
    for found in results.maps:
        given = [own for name, own in found.by_atlas.items() if not name.startswith((TISSUES, "probseg"))]
        atlases = given or list(found.by_atlas.values())[:1]
        regions = atlases[0] if len(atlases) == 1 else found.regions
        parts = {"": found} | {f"_region{name}": region for name, region in regions.items()}
        parts |= {f"_{tissue}": own for tissue, own in results.by_tissue(found).items()}
        for part, values in parts.items():
            row |= {f"{found.row}{part}_{key}_{found.unit}": getattr(values, key) for key in ("median", "mean", "sd")}
    row |= {f"share_{name}": share for name, share in results.bounds.items()}
    return row | {"warnings": " ".join(results.all_warnings)}


def write_summary(
    dataset: Dataset,
    rows: list[SummaryRow],
    outlier_reports: dict[str, OutlierReport],
    reviews: dict[str, Review],
    method: str,
) -> None:
    columns = list({column: None for row in rows for column in row})
    for row in rows:
        review = reviews[row["series"]]
        row |= {"method": method, "qc": review.rating, "qc_note": review.note, "flags": review.codes}
        if report := outlier_reports.get(row["series"]):
            row["outlier"] = ", ".join(report.outlying)
            row["protocol"] = report.protocol
    write_tsv(dataset.root / "summary.tsv", rows, [*columns, "method", "qc", "qc_note", "flags"])
