"""The cohort's page: failures and outliers first."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.ratings import Rated
from hpcqmri.derivatives.records import MapSummary, Results, tissue_named
from hpcqmri.derivatives.state import State, SubjectState
from hpcqmri.discovery.subjects import counted_unit, participant_of, session_in
from hpcqmri.io.paths import by_number
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page
from hpcqmri.report.scales import Scale, scale_of, shown_unit
from hpcqmri.runtime.helpers import Helpers

_MOST_REGIONS = 12  # in the table; regions.tsv has them all
_MOST_THUMBNAILS = 1000
_MOST_GROUPINGS = 30
_USUAL = OutlierReport()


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

    @property
    def courses(self) -> list[list[tuple[str, str, float]]]:
        """Each subject's series from session to session: the prefix, the session and the value."""
        courses: dict[str, list[tuple[str, str, float]]] = {}
        for prefix in sorted(self.values, key=by_number):
            if session := session_in(prefix):
                courses.setdefault(prefix.replace(f"_ses-{session}", ""), []).append(
                    (prefix, session, self.values[prefix])
                )
        return list(courses.values())


class Median(NamedTuple):
    """One series' value in one column, in the unit that is shown."""

    key: str
    title: str
    unit: str
    value: float | None


@dataclass
class Row:
    prefix: str
    label: str
    state: State
    linked: bool
    error: str | None
    warnings: list[str] = field(default_factory=list)
    medians: list[Median] = field(default_factory=list)
    doubted: float | None = None
    first_map: MapSummary | None = None
    is_masked: bool = True
    outlier_report: OutlierReport = _USUAL
    method: str = ""
    rated: Rated | None = None
    flags: list[str] = field(default_factory=list)  # short codes for what was warned of

    @property
    def remarks(self) -> list[str]:
        """Why the series needs a look, the gravest first."""
        errors = [self.error] if self.error else []
        return [*errors, *self.outlier_report.remarks, *self.warnings]


def _pooled_parts(results: Results, found: MapSummary) -> dict[str, float | None]:
    """Return the first atlas's own estimates, by the end of their columns' titles."""
    atlas = next(iter(found.by_atlas), "")
    names = results.region_names.get(atlas, {})
    estimates = sorted(results.pooled_in(found, atlas).items())[:_MOST_REGIONS]
    return {f", {names.get(label, f'region {label}')}, pooled": estimate.pooled for label, estimate in estimates}


def _medians(results: Results) -> list[Median]:
    medians = []
    for found in results.maps:
        if found.row.startswith("sd_") or (found.row == "rmse" and (found.median or 0) < results.rounding_misfit):
            continue
        tissues = results.by_tissue(found) if found.row != "m0" else {}
        parts = {f", {tissue} matter": own.median for tissue, own in tissues.items()} | {"": found.median}
        for atlas, regions in list(found.by_atlas.items())[:1] if found is results.maps[0] else ():
            names = results.region_names.get(atlas, {})
            others = [
                (label, own) for label, own in regions.items() if not (tissues and tissue_named(names.get(label)))
            ]
            parts |= {f", {names.get(label, f'region {label}')}": own.median for label, own in others[:_MOST_REGIONS]}
        parts |= _pooled_parts(results, found)
        factor, unit = shown_unit(found)
        for suffix, median in parts.items():
            value = None if median is None else median * factor
            medians.append(Median(found.row + suffix, found.title + suffix, unit, value))
    return medians


def row_of(entry: SubjectState) -> Row:
    """Return what the page shows of one series, but for how it stands among the others."""
    row = Row(entry.prefix, entry.label, entry.state, entry.has_page, entry.error)
    if results := entry.results:
        row.warnings = results.all_warnings
        row.medians = _medians(results)
        row.doubted = 1 - results.status["fitted"] / results.voxels
        row.is_masked = results.is_masked
        row.first_map = results.maps[0].replace(regions={}, atlases={})
    return row


def _columns(rows: list[Row]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for row in rows:
        for median in row.medians:
            if median.key not in columns:
                columns[median.key] = Column(median.title, median.key, median.unit)
            if median.value is not None:
                columns[median.key].values[row.prefix] = median.value
    return columns


def _thumbnail(dataset: Dataset, scale: Scale, prefix: str) -> pictures.Plane | None:
    stored = dataset.views(prefix)
    values: Array | None = stored.get(views.THUMBNAIL)
    affine = stored.get(views.AFFINE)
    if values is None or affine is None:
        return None
    return pictures.planes(values, affine, [0, 0, 0], scale.colours, scale.limits)[0]


def _groupings(rows: list[Row], covariates: Covariates) -> dict[str, dict[str, str]]:
    """Return each series' value in the columns of participants.tsv that tell subjects apart."""
    columns: dict[str, dict[str, str]] = {}
    for row in rows:
        for name, cell in covariates.of_participant(row.prefix).items():
            if cell not in ("", "n/a"):
                columns.setdefault(name, {})[row.prefix] = cell
    return {name: cells for name, cells in list(columns.items())[:_MOST_GROUPINGS] if len(set(cells.values())) > 1}


def _thumbnails(dataset: Dataset, rows: list[Row], scale: Scale, helpers: Helpers) -> list[tuple[Row, pictures.Plane]]:
    planes = helpers.map(functools.partial(_thumbnail, dataset, scale), [row.prefix for row in rows])
    return [(row, plane) for row, plane in zip(rows, planes, strict=True) if plane]


def write_cohort_page(dataset: Dataset, rows: list[Row], covariates: Covariates, helpers: Helpers) -> None:
    """Write index.html, from each series' `row_of` and the stored outlier reports."""
    outlier_reports = dataset.outlier_reports()
    for row in rows:
        row.outlier_report = outlier_reports.get(row.prefix, _USUAL)
    columns = _columns(rows)
    rows.sort(key=lambda row: (row.state != State.FAILED, row.state != State.PENDING, not row.outlier_report.remarks))
    maps = sorted((row.first_map for row in rows if row.first_map), key=lambda found: found.median or 0)
    typical = maps[len(maps) // 2] if maps else None
    scale = typical and scale_of(typical)
    pictured = [row for row in rows if typical and row.first_map and row.first_map.row == typical.row]
    write_page(
        dataset.cohort_page,
        "cohort.html",
        rows=rows,
        columns=columns,
        has_pooled=dataset.require_run().pools_regions,
        counts={state: sum(row.state == state for row in rows) for state in State},
        outlying={row.prefix: row.outlier_report.outlying for row in rows if row.outlier_report.outlying},
        typical=typical,
        scale=scale,
        thumbnails=_thumbnails(dataset, pictured[:_MOST_THUMBNAILS], scale, helpers) if scale else [],
        job=dataset.require_run().job,
        unit=counted_unit([row.prefix for row in rows]),
        participants=len({participant_of(row.prefix) for row in rows}),
        sessions=sorted({session for row in rows if (session := session_in(row.prefix))}, key=by_number),
        groupings=_groupings(rows, covariates),
    )


def write_top_page(top: Path, rows: dict[Dataset, list[Row]], covariates: Covariates, helpers: Helpers) -> None:
    """Write the index.html of several methods, from the rows of each one's folder."""
    write_page(top / "index.html", "base.html")
