"""The state of each subject, and the cohort's table."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.records import TISSUES, Results, RunRecord
from hpcqmri.discovery import bids
from hpcqmri.discovery.subjects import Name, participant_of, session_in
from hpcqmri.io.paths import by_number
from hpcqmri.io.storage.files import write_tsv


class State(StrEnum):
    DONE = "done"
    PENDING = "pending"
    FAILED = "failed"


@dataclass(frozen=True)
class SubjectState:
    prefix: str
    label: str
    error: str | None = None
    results: Results | None = None

    @property
    def state(self) -> State:
        if self.error:
            return State.FAILED
        return State.DONE if self.results else State.PENDING


def _labels(dataset: Dataset, run: RunRecord) -> dict[str, str]:
    """Return the labels by prefix: the series that runs have met, and the input's subjects that none has."""
    everyone = run.everyone
    if raw := raw_dataset(dataset.root):
        everyone = {Name(label).prefix: label for label in bids.subject_labels(raw)}
    met = {participant_of(prefix) for prefix in run.subjects}
    return run.subjects | {prefix: label for prefix, label in everyone.items() if prefix not in met}


def subject_states(dataset: Dataset) -> Iterator[SubjectState]:
    """Yield the subjects' states one at a time, as a cohort's records are large together."""
    run = dataset.require_run()
    labels = _labels(dataset, run)
    for prefix in sorted(labels, key=by_number):
        error = run.errors.get(prefix)
        record = None if error else dataset.record(prefix)
        results = record.results if record and dataset.is_done(record) else None
        yield SubjectState(prefix, labels[prefix], error, results)


def finished(dataset: Dataset) -> Iterator[tuple[str, Results]]:
    return ((entry.prefix, entry.results) for entry in subject_states(dataset) if entry.results)


def _summary_row(entry: SubjectState, outlier_report: OutlierReport) -> dict[str, Any]:
    row: dict[str, Any] = {
        "participant_id": participant_of(entry.prefix),
        "series": entry.prefix,
        "label": entry.label,
        "state": entry.state,
        "error": entry.error,
        "outlier": ", ".join(outlier_report.outlying),
        "protocol": outlier_report.protocol,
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


def write_summary(dataset: Dataset) -> None:
    outlier_reports = dataset.outlier_reports()
    write_tsv(
        dataset.root / "summary.tsv",
        (_summary_row(entry, outlier_reports.get(entry.prefix, OutlierReport())) for entry in subject_states(dataset)),
    )
