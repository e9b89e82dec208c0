"""The fit task."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.screening import fit_screened
from hpcqmri.workflows.mapping.workspace import Workspace


def fit_chunk(folder: Path, estimator: Estimator, number: int, prepared: Prepared, terms: Sequence[str] = ()) -> float:
    """Fit and store one chunk of a workspace, and return the seconds spent in the estimator.

    The `terms` are stored too, for the regions' own estimates.
    """
    workspace = Workspace(folder)
    fitted = workspace.table("fitted")
    if fitted.intact(number):  # dask runs a task again if its worker dies afterwards
        return 0.0
    span = fitted.span(number)
    context = workspace.context(span, estimator.traits.halo)
    batch = workspace.filtered_batch(estimator, context)
    plan = workspace.ingested.plan_of(estimator)
    started = time.perf_counter()
    results = fit_screened(estimator, batch, plan, prepared, workspace.ingested.conditions, np.float32, terms)
    seconds = time.perf_counter() - started
    results = results[:, span.start - context.start : span.stop - context.start]
    rows = len(results) - len(terms)
    if terms:
        workspace.table("terms").write(number, results[rows:])
    fitted.write(number, results[:rows])
    return seconds
