"""The cohort's page: failures and outliers first."""

from dataclasses import dataclass, field

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.records import MapSummary
from hpcqmri.derivatives.summary import State, SubjectState, subject_states
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page
from hpcqmri.report.scales import Scale, scale_of

_MOST_REGIONS = 12  # in the table; regions.tsv has them all
_MOST_THUMBNAILS = 1000


@dataclass
class Column:
    title: str
    short: str
    unit: str
    values: dict[str, float] = field(default_factory=dict)  # by prefix

    @property
    def axis(self) -> Axis:
        return Axis.around(min(self.values.values(), default=0), max(self.values.values(), default=0))

    @property
    def median(self) -> float:
        return float(np.median(list(self.values.values()) or [0]))


@dataclass
class Row:
    prefix: str
    label: str
    state: State
    outlier_report: OutlierReport
    remarks: list[str]
    linked: bool
    doubted: float | None = None
    first_map: MapSummary | None = None


def _row(dataset: Dataset, entry: SubjectState, outlier_report: OutlierReport, columns: dict[str, Column]) -> Row:
    row = Row(
        entry.prefix,
        entry.label,
        entry.state,
        outlier_report,
        [entry.error] if entry.error else [],
        dataset.page_path(entry.prefix).exists(),
    )
    if (results := entry.results) is None:
        return row
    row.doubted = 1 - results.status["fitted"] / results.voxels
    row.remarks += [*outlier_report.remarks, *results.all_warnings]
    row.first_map = results.maps[0].replace(regions={}, atlases={})
    for found in results.maps:
        if found.row.startswith("sd_") or (found.row == "rmse" and (found.median or 0) < results.rounding_misfit):
            continue
        scale = scale_of(found)
        parts = {"": found.median}
        for atlas, regions in list(found.by_atlas.items())[:1] if found is results.maps[0] else ():
            names = results.region_names.get(atlas, {})
            parts |= {
                f", {names.get(label, f'region {label}')}": own.median
                for label, own in list(regions.items())[:_MOST_REGIONS]
            }
        for suffix, median in parts.items():
            column = columns.setdefault(
                found.row + suffix, Column(found.title + suffix, found.row + suffix, scale.unit)
            )
            column.values |= {} if median is None else {entry.prefix: median * scale.factor}
    return row


def _thumbnail(dataset: Dataset, prefix: str, scale: Scale) -> pictures.Plane | None:
    stored = dataset.views(prefix)
    values: Array | None = stored.get(views.THUMBNAIL)
    affine = stored.get(views.AFFINE)
    if values is None or affine is None:
        return None
    return pictures.planes(values, affine, [0, 0, 0], scale.colours, scale.limits)[0]


def write_cohort_page(dataset: Dataset) -> None:
    columns: dict[str, Column] = {}
    outlier_reports = dataset.outlier_reports()
    rows = [
        _row(dataset, entry, outlier_reports.get(entry.prefix, OutlierReport()), columns)
        for entry in subject_states(dataset)
    ]
    rows.sort(key=lambda row: (row.state != State.FAILED, row.state != State.PENDING, not row.outlier_report.remarks))
    maps = sorted((row.first_map for row in rows if row.first_map), key=lambda found: found.median or 0)
    typical = maps[len(maps) // 2] if maps else None
    scale = typical and scale_of(typical)
    pictured = [row for row in rows if typical and row.first_map and row.first_map.row == typical.row][
        :_MOST_THUMBNAILS
    ]
    write_page(
        dataset.cohort_page,
        "cohort.html",
        rows=rows,
        columns=columns,
        counts={state: sum(row.state == state for row in rows) for state in State},
        outlying={row.prefix: row.outlier_report.outlying for row in rows if row.outlier_report.outlying},
        typical=typical,
        scale=scale,
        thumbnails=[(row, plane) for row in pictured if scale and (plane := _thumbnail(dataset, row.prefix, scale))],
        job=dataset.require_run().job,
    )
