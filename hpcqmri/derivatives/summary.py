"""The dataset's own files, and the state of each subject."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hpcqmri.derivatives.layout import FORMAT, Dataset
from hpcqmri.io.files import write_json, write_text, write_tsv
from hpcqmri.io.opening import by_number
from hpcqmri.runtime.lock import owner_of
from hpcqmri.runtime.session import LOG, STATE
from hpcqmri.spec.job import Job
from hpcqmri.version import __version__

_IGNORED = ("*.html", LOG, "summary.tsv", "zarr/", "zarr", "*_param-*")


@dataclass(frozen=True)
class SubjectState:
    prefix: str
    label: str
    state: str  # done, pending or failed
    error: str | None
    results: dict[str, Any] | None


def subject_states(dataset: Dataset) -> Iterator[SubjectState]:
    """One at a time, as a cohort's records are large together."""
    run = dataset.require_run()
    for prefix in sorted(run["subjects"], key=by_number):
        record, error = dataset.record(prefix), run["errors"].get(prefix)
        results = record["results"] if record and dataset.is_done(record) else None
        yield SubjectState(
            prefix, run["subjects"][prefix], "failed" if error else "done" if results else "pending", error, results
        )


def status(dataset: Dataset) -> dict[str, Any]:
    subjects = {
        entry.prefix: {"label": entry.label, "state": entry.state, "error": entry.error}
        for entry in subject_states(dataset)
    }
    counts = {
        state: sum(entry["state"] == state for entry in subjects.values()) for state in ("done", "pending", "failed")
    }
    return counts | {"running": owner_of(dataset.root / STATE / "lock") is not None, "subjects": subjects}


def write_dataset_files(dataset: Dataset, job: Job) -> None:
    raw = job.tables.input.bids
    description = {
        "Name": "Quantitative maps by hpcqmri",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "hpcqmri", "Version": __version__, "Description": f"Output format {FORMAT}"}],
    }
    links = {"DatasetLinks": {"raw": job.path(raw).resolve().as_uri()}} if raw else {}
    write_json(dataset.root / "dataset_description.json", description | links)
    ignore = dataset.root / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    write_text(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*lines, *_IGNORED])))
    if not (dataset.root / "zarr" / "zarr.json").exists():
        write_json(
            dataset.root / "zarr" / "zarr.json",
            {"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}},
        )


def _summary_row(entry: SubjectState) -> dict[str, Any]:
    row: dict[str, Any] = {
        "participant_id": entry.prefix.partition("_")[0],
        "series": entry.prefix,
        "label": entry.label,
        "state": entry.state,
        "error": entry.error,
    }
    if (results := entry.results) is None:
        return row
    row |= {"voxels": results["voxels"], "noise": max(results["noise"])}
    row |= {f"share_{name}": count / results["voxels"] for name, count in results["status"].items()}
    for found in results["maps"]:
        parts = {"": found} | {f"_region{name}": region for name, region in found["regions"].items()}
        row |= {
            f"{found['row']}{part}_{key}_{found['unit']}": values.get(key)
            for part, values in parts.items()
            for key in ("median", "mean", "sd")
        }
    return (
        row
        | {f"share_{name}": share for name, share in results["bounds"].items()}
        | {"warnings": " ".join(results["warnings"])}
    )


def write_summary(dataset: Dataset) -> None:
    write_tsv(dataset.root / "summary.tsv", map(_summary_row, subject_states(dataset)))
