"""The cohort's tables and page, from one pass over the subjects' records."""

import contextlib
import functools
import logging
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.flags import cohort_flags, warning_flags
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, top_of
from hpcqmri.derivatives.outliers import OutlierReport, Standing, outlier_reports
from hpcqmri.derivatives.ratings import Ratings, Review, read_ratings
from hpcqmri.derivatives.regions import RegionLine, region_lines, writing_regions
from hpcqmri.derivatives.state import Listed, SubjectState, list_subjects
from hpcqmri.derivatives.summary import SummaryRow, summary_row, write_summary
from hpcqmri.io.storage.files import NFS_DELAY, Damaged
from hpcqmri.report.cohort import Row, row_of, write_cohort_page
from hpcqmri.report.subject import write_subject_page
from hpcqmri.runtime.helpers import Helpers
from hpcqmri.runtime.session import STATE, exclusive_access

log = logging.getLogger("hpcqmri")
_MOST_WARNINGS = 10


class _Wanted(NamedTuple):
    listed: Listed
    deadline: float  # Unix time until which its results are waited for


class _Extract(NamedTuple):
    """All that the tables and the page take from one series' record."""

    summary: SummaryRow
    regions: list[RegionLine]
    standing: Standing | None
    row: Row


def _extract(dataset: Dataset, wanted: _Wanted) -> _Extract:
    series = SubjectState.awaited(dataset, wanted.listed, wanted.deadline)
    results = series.results
    row = row_of(series)
    if results is None or series.record is None:
        return _Extract(summary_row(series), [], None, row)
    row.flags = warning_flags(results)
    standing = Standing.of(series.record, results)
    return _Extract(summary_row(series), region_lines(series.prefix, results), standing, row)


def _redraw(dataset: Dataset, prefix: str) -> None:
    with contextlib.suppress(Damaged, FileNotFoundError):  # another run may be replacing it
        write_subject_page(dataset, prefix, dataset.page_path(prefix), dataset.outlier_report(prefix))


def _covariates(dataset: Dataset) -> Covariates:
    remarks = Remarks()
    covariates = Covariates.of(raw_dataset(dataset.root), remarks)
    for warning in remarks.warnings[:_MOST_WARNINGS]:
        log.warning("Warning: %s", warning)
    return covariates


def _ratings(dataset: Dataset) -> Ratings:
    remarks = Remarks()
    top = top_of(dataset)
    ratings = read_ratings(top, remarks)
    if dataset == datasets_in(top)[0]:  # the methods share the file, so one of them speaks
        for warning in remarks.warnings[:_MOST_WARNINGS]:
            log.warning("Warning: %s", warning)
    return ratings


def _write_tables(dataset: Dataset, page: bool, helpers: Helpers, awaited: Collection[str]) -> list[Row]:
    deadline = time.time() + NFS_DELAY
    wanted = []
    for listed in list_subjects(dataset):
        wanted.append(_Wanted(listed, deadline if listed.prefix in awaited else 0))
    covariates = _covariates(dataset)
    run = dataset.require_run()
    summaries = []
    standings = {}
    rows = []
    ratings = _ratings(dataset)
    reviews: dict[str, Review] = {}
    with writing_regions(dataset, covariates, run, reviews) as add_regions:
        for extract in helpers.map(functools.partial(_extract, dataset), wanted):
            add_regions(extract.row.prefix, extract.regions)
            summaries.append(extract.summary)
            rows.append(extract.row)
            if extract.standing and not ratings.has_failed(extract.row.prefix, run.method_name):
                standings[extract.row.prefix] = extract.standing
        now: dict[str, OutlierReport] = outlier_reports(standings)
        for row in rows:
            row.method = run.method_name
            row.rated = ratings.of(row.prefix, row.method)
            if row.prefix in now:
                row.flags += cohort_flags(now[row.prefix])
            reviews[row.prefix] = Review(row.rated, row.flags)
    before = dataset.outlier_reports()
    dataset.write_outlier_reports(now)
    write_summary(dataset, summaries, now, reviews, run.method_name)
    outdated = [row.prefix for row in rows if row.linked and before.get(row.prefix) != now.get(row.prefix)]
    helpers.for_each(functools.partial(_redraw, dataset), outdated)
    if page:
        write_cohort_page(dataset, rows, covariates, helpers)
    return rows


def summarise_cohort(
    dataset: Dataset, page: bool, helpers: Helpers, awaited: Collection[str] = frozenset()
) -> list[Row] | None:
    """Write the cohort's tables and page, and return the page's rows. Other hosts have just finished the `awaited`.

    Of many runs that end together, one does this for all that were waiting when it began. Those get None.
    """
    with turn_to_summarise(dataset.root, page, bool(awaited)) as is_needed:
        if not is_needed:
            return None
        return _write_tables(dataset, page, helpers, awaited)


@contextlib.contextmanager
def turn_to_summarise(folder: Path, page: bool, awaits: bool) -> Iterator[bool]:
    """Wait for the folder's tables, and yield False if another run has begun to write them since this one asked."""
    asked = folder / STATE / ("page-asked" if page else "summary-asked")
    asked.touch()
    with exclusive_access(folder, "summary"):
        try:
            asked.unlink()
            is_needed = True
        except FileNotFoundError:
            is_needed = awaits  # the other run may not have seen what other hosts have just finished
        yield is_needed
