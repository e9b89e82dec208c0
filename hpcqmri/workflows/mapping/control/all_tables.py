"""The tables and pages of any output folder. Those of one of several methods are never rebuilt without the top's."""

from collections.abc import Collection, Mapping
from pathlib import Path

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.joined import join_tables
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, read_methods, top_of
from hpcqmri.report.cohort import Row, write_top_page
from hpcqmri.runtime.helpers import Helpers
from hpcqmri.workflows.mapping.control.tables import summarise_cohort, turn_to_summarise

Awaited = Mapping[Dataset, Collection[str]]  # the series that other hosts have just finished
_NONE: Awaited = {}


def summarise_methods(top: Path, page: bool, helpers: Helpers, awaited: Awaited = _NONE) -> dict[Dataset, list[Row]]:
    """Summarise each method, join their tables, and write the top page. Return no rows if another run has done it."""
    with turn_to_summarise(top, page, any(awaited.values())) as is_needed:
        if not is_needed:
            return {}
        rows = {}
        for dataset in datasets_in(top):
            of_method = None
            while of_method is None:  # another run has just written this method's tables, and kept the rows
                of_method = summarise_cohort(dataset, page, helpers, awaited.get(dataset, ()))
            rows[dataset] = of_method
        join_tables(top)
        if page:
            covariates = Covariates.of(raw_dataset(top), Remarks())  # each method has warned of their faults
            write_top_page(top, rows, covariates, helpers)
        return rows


def summarise_folder(root: Path, page: bool, helpers: Helpers, awaited: Awaited = _NONE) -> dict[Dataset, list[Row]]:
    """Write the tables and the page of one method's folder or of several's. Return the rows, if this call made them."""
    dataset = Dataset(root)
    top = top_of(dataset)
    if read_methods(top):
        return summarise_methods(top, page, helpers, awaited)
    rows = summarise_cohort(dataset, page, helpers, awaited.get(dataset, ()))
    return {} if rows is None else {dataset: rows}
