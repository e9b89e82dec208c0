"""The cohort's page: failures and outliers first."""

from dataclasses import dataclass, field

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import MapSummary
from hpcqmri.derivatives.standing import Standing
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
    standing: Standing
    remarks: list[str]
    linked: bool
    doubted: float | None = None
    first_map: MapSummary | None = None


def _row(dataset: Dataset, entry: SubjectState, standing: Standing, columns: dict[str, Column]) -> Row:
    row = Row(
        entry.prefix,
        entry.label,
        entry.state,
        standing,
        [entry.error] if entry.error else [],
        dataset.page_path(entry.prefix).exists(),
    )
    if (results := entry.results) is None:
        return row
    row.doubted = 1 - results.status["fitted"] / results.voxels
    row.remarks += [*standing.remarks, *results.all_warnings]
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
    standings = dataset.standings()
    rows = [_row(dataset, entry, standings.get(entry.prefix, Standing()), columns) for entry in subject_states(dataset)]
    rows.sort(key=lambda row: (row.state != State.FAILED, row.state != State.PENDING, not row.standing.remarks))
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
        outlying={row.prefix: row.standing.outlying for row in rows if row.standing.outlying},
        typical=typical,
        scale=scale,
        thumbnails=[(row, plane) for row in pictured if scale and (plane := _thumbnail(dataset, row.prefix, scale))],
        job=dataset.require_run().job,
    )
