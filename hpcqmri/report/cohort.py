"""The cohort's page: failures and outliers first."""

from typing import Any

import numpy as np

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.summary import SubjectState, subject_states
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page

OUTLIER, FEWEST = 3.5, 5  # in robust standard deviations (Iglewicz and Hoaglin); subjects needed to judge
_LEAST_SPREAD = 0.005  # of the median: near-identical subjects must not make an outlier of a rounding step
_MOST_REGIONS = 12  # in the table; summary.tsv has them all


def _row(dataset: Dataset, entry: SubjectState, columns: dict[str, dict[str, Any]]) -> dict[str, Any]:
    row: dict[str, Any] = {
        "prefix": entry.prefix,
        "label": entry.label,
        "state": entry.state,
        "values": {},
        "outlying": [],
        "doubted": None,
    }
    row |= {"remarks": [entry.error] if entry.error else [], "linked": dataset.page_path(entry.prefix).exists()}
    if entry.results:
        row["doubted"] = 1 - entry.results.status["fitted"] / entry.results.voxels
        row["remarks"] += entry.results.all_warnings
        for number, found in enumerate(found for found in entry.results.maps if not found.row.startswith("sd_")):
            regions = list(found.regions.items())[:_MOST_REGIONS] if number == 0 else []
            for region, values in [("", found), *regions]:
                key, suffix = f"{found.row} {region}".strip(), f", region {region}" if region else ""
                columns.setdefault(
                    key, {"title": found.title + suffix, "short": found.row + suffix, "unit": found.unit}
                )
                row["values"][key] = values.median
    return row


def write_cohort_page(dataset: Dataset) -> None:
    columns: dict[str, dict[str, Any]] = {}
    rows = [_row(dataset, entry, columns) for entry in subject_states(dataset)]
    for key, column in columns.items():
        present = [row for row in rows if row["values"].get(key) is not None]
        values = np.array([row["values"][key] for row in present] or [0.0])
        centre = np.median(values)
        spread = max(1.4826 * np.median(np.abs(values - centre)), _LEAST_SPREAD * abs(centre))
        # Intensities in arbitrary units differ between sessions for no reason that matters.
        judged = len(present) >= FEWEST and key.split()[0] != "m0"
        column |= {"axis": (axis := Axis.around(values.min(), values.max())), "median": axis.place(centre), "dots": []}
        for number, (row, value) in enumerate(zip(present, values, strict=False)):
            outlier = judged and abs(value - centre) > OUTLIER * spread
            row["outlying"] += [key] * bool(outlier)
            column["dots"].append((axis.place(value), round((0.5 + number * 0.618) % 1, 3), outlier, row["prefix"]))
    rows.sort(key=lambda row: (row["state"] != "failed", row["state"] != "pending", not row["outlying"]))
    counts = {state: sum(row["state"] == state for row in rows) for state in ("done", "pending", "failed")}
    write_page(
        dataset.cohort_page,
        "cohort.html",
        rows=rows,
        columns=columns,
        counts=counts,
        outliers=sum(bool(row["outlying"]) for row in rows),
        job=dataset.require_run().job,
    )
