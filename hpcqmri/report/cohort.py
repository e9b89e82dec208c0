"""The cohort's page, of one method or of several: who needs a look, and then the charts and the table."""

import base64
import json
import zlib
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import top_of
from hpcqmri.derivatives.ratings import Ratings, read_ratings
from hpcqmri.derivatives.records import RunRecord
from hpcqmri.derivatives.state import State
from hpcqmri.discovery.subjects import counted_unit, participant_of, session_in
from hpcqmri.io.paths import by_number
from hpcqmri.report.attention import Concern, SharedWarning, Verdict, verdicts_of
from hpcqmri.report.columns import columns_of
from hpcqmri.report.gallery import Gallery, gallery_of
from hpcqmri.report.groupings import groupings_of
from hpcqmri.report.methods import methods_paragraph
from hpcqmri.report.pages import write_page
from hpcqmri.report.privacy import without_paths
from hpcqmri.report.rows import USUAL, Row, row_of
from hpcqmri.report.series_list import Method, Page, SeriesList
from hpcqmri.runtime.helpers import Helpers

__all__ = ["Row", "row_of", "write_cohort_page", "write_top_page"]

_ROOM = 9_000_000  # bytes for the rows, the thumbnails and the charts' values
_LEAST_ROOM_FOR_CHARTS = 2_000_000
_ROOM_FOR_THUMBNAILS = 4_000_000
_MOST_THUMBNAILS = 1000
_THUMBNAILS_OF_MANY = 120  # where not all can be shown anyway, the charts get the room


@dataclass(frozen=True)
class _Section:
    """One method's part of a page."""

    dataset: Dataset
    run: RunRecord
    method: Method
    rows: list[Row]
    verdicts: list[Verdict]
    shared_warnings: list[SharedWarning]

    def page_of(self, row: Row) -> str:
        return Path(self.method.folder, f"{row.prefix}.html").as_posix()


class _Look(NamedTuple):
    """One series of one method, with its verdict."""

    section: _Section
    row: Row
    verdict: Verdict


def _section(dataset: Dataset, folder: str, rows: list[Row], ratings: Ratings) -> _Section:
    run = dataset.require_run()
    outlier_reports = dataset.outlier_reports()
    for row in rows:
        row.outlier_report = outlier_reports.get(row.prefix, USUAL)
        row.rated = ratings.of(row.prefix, run.method_name)
    return _Section(dataset, run, Method(run.method_name, folder), rows, *verdicts_of(rows))


def _looks(section: _Section) -> list[_Look]:
    return [_Look(section, row, verdict) for row, verdict in zip(section.rows, section.verdicts, strict=True)]


def _table_row(look: _Look, order: int) -> list[object]:
    """Return a row's cells, in the order in which cohort.js reads them."""
    row = look.row
    label = ""
    if participant_of(row.prefix) != f"sub-{row.label}":
        label = without_paths(row.label)
    doubted = None
    if row.doubted is not None:
        doubted = round(row.doubted, 3)
    is_outlier = bool(row.outlier_report.outlying)
    remarks = " ".join(look.verdict.reasons)
    return [order, label, row.state, row.linked, is_outlier, look.verdict.concern, doubted, remarks]


def _packed_table(sections: list[_Section], order: dict[str, int], ratings: Ratings) -> str:
    """Return the table as base64 of compressed JSON. `order` gives the place of each series."""
    rows = []
    for section in sections:
        rows.append([_table_row(look, order[look.row.prefix]) for look in _looks(section)])
    content = {"series": list(order), "rows": rows, "ratings": list(ratings.rows.values())}
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(zlib.compress(text.encode())).decode()


def _galleries(sections: list[_Section], helpers: Helpers) -> list[tuple[_Section, Gallery]]:
    most = _MOST_THUMBNAILS
    if sum(len(section.rows) for section in sections) > 5 * _MOST_THUMBNAILS:
        most = _THUMBNAILS_OF_MANY
    galleries = []
    for section in sections:
        gravest_first = sorted(_looks(section), key=lambda look: look.verdict.concern)
        rows = [look.row for look in gravest_first]
        room = _ROOM_FOR_THUMBNAILS // len(sections)
        gallery = gallery_of(section.dataset, rows, most // len(sections), room, helpers)
        if gallery:
            galleries.append((section, gallery))
    return galleries


def _series_list(sections: list[_Section], order: dict[str, int], ratings: Ratings) -> SeriesList:
    pages = []
    for number, section in enumerate(sections):
        for _, row, verdict in _looks(section):
            if row.linked:
                pages.append(Page(row.prefix, number, verdict.concern != Concern.NONE))
    pages.sort(key=lambda page: order[page.series])
    methods = [section.method for section in sections]
    return SeriesList(methods=methods, pages=pages, ratings=list(ratings.rows.values()))


def _write(root: Path, top: Path, rows: dict[Dataset, list[Row]], covariates: Covariates, helpers: Helpers) -> None:
    """Write a folder's index.html and series.js. The `top` is that folder, or that of several methods above it."""
    remarks = Remarks()
    ratings = read_ratings(top, remarks)
    sections = []
    looks: list[_Look] = []
    for dataset, its_rows in rows.items():
        folder = ""
        if dataset.root != root:
            folder = dataset.root.name
        section = _section(dataset, folder, its_rows, ratings)
        sections.append(section)
        looks += _looks(section)
    everyone = [look.row for look in looks]
    prefixes = sorted(dict.fromkeys(row.prefix for row in everyone), key=by_number)
    order = {prefix: place for place, prefix in enumerate(prefixes)}
    needing_a_look = [look for look in looks if look.verdict.concern != Concern.NONE]
    needing_a_look.sort(key=lambda look: (look.verdict.concern, order[look.row.prefix]))
    if root == top:
        series_list = _series_list(sections, order, ratings)
    else:
        series_list = SeriesList(top="../", folder=root.name)
    series_list.write(root)

    table = _packed_table(sections, order, ratings)
    galleries = _galleries(sections, helpers)
    groupings = groupings_of(prefixes, covariates)
    gallery_bytes = sum(gallery.size for _, gallery in galleries)
    grouping_bytes = len(groupings) * len(prefixes)
    room = _ROOM - len(table) - gallery_bytes - grouping_bytes
    columns, columns_left_out = columns_of(list(rows.values()), max(room, _LEAST_ROOM_FOR_CHARTS))
    sessions = filter(None, map(session_in, prefixes))
    states = Counter(row.state for row in everyone)
    procedures = [row.procedure for row in everyone if row.procedure and not row.is_rated_fail]
    write_page(
        root / "index.html",
        "cohort.html",
        sections=sections,
        looks=needing_a_look,
        galleries=galleries,
        columns_left_out=columns_left_out,
        counts={state: states[state] for state in State},
        outliers=sum(bool(row.outlier_report.outlying) for row in everyone),
        unmasked=sum(not row.is_masked for row in everyone),
        rated_fail=sum(row.is_rated_fail for row in everyone),
        rating_warnings=remarks.warnings,
        has_pooled=any(section.run.pools_regions for section in sections),
        has_regions=(root / "regions.tsv").exists(),
        unit=counted_unit(prefixes),
        series=len(prefixes),
        participants=len(set(map(participant_of, prefixes))),
        methods_text=methods_paragraph(procedures),
        data={
            "top": series_list.top,
            "has_several_methods": any(dataset.root != top for dataset in rows),
            "methods": [asdict(section.method) for section in sections],
            "sessions": sorted(dict.fromkeys(sessions), key=by_number),
            "no_concern": Concern.NONE,
            "groupings": list(map(asdict, groupings)),
            "columns": list(map(asdict, columns)),
            "packed": table,
        },
    )


def write_cohort_page(dataset: Dataset, rows: list[Row], covariates: Covariates, helpers: Helpers) -> None:
    """Write one folder's index.html, from each series' `row_of`, the stored outlier reports and qc.tsv."""
    _write(dataset.root, top_of(dataset), {dataset: rows}, covariates, helpers)


def write_top_page(top: Path, rows: dict[Dataset, list[Row]], covariates: Covariates, helpers: Helpers) -> None:
    """Write the index.html of several methods, from the rows of each one's folder."""
    _write(top, top, rows, covariates, helpers)
