"""`hpcqmri bids` with several methods: running them, and what is printed."""

import gc
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from hpcqmri.cli import options
from hpcqmri.cli.forecast import print_methods_forecast
from hpcqmri.core.remarks import by_cause

if TYPE_CHECKING:
    from hpcqmri.discovery.bids_methods import Method
    from hpcqmri.spec.cluster import Cluster
    from hpcqmri.workflows.mapping.control.several import MethodsResult

_LISTED = 10  # remarks of each kind for a method; summary.tsv has them all


def _print_summary(top: Path, outcome: "MethodsResult", seconds: float) -> None:
    from hpcqmri.derivatives.layout import Dataset

    for result in outcome.results:
        method = result.folder.name
        remarks = result.warnings[:_LISTED]
        outlier_reports = list(Dataset(result.folder).outlier_reports().items())
        for prefix, report in outlier_reports[:_LISTED]:
            if report.remarks:
                remarks.append(f"{prefix}: {' '.join(report.remarks)}")
        options.warn([f"{method}: {remark}" for remark in remarks])
        for cause in by_cause(result.failed)[:_LISTED]:
            typer.echo(f"Failed: {method}: {cause}", err=True)
    for method, cause in outcome.left_out.items():
        typer.echo(f"Failed: {method} is left out, as {cause}", err=True)
    rows = []
    for result in outcome.results:
        counts = {"done": len(result.done), "failed": len(result.failed), "absent": len(result.absent)}
        rows.append({"method": result.folder.name, **counts})
    options.print_table(rows)
    done = sum(len(result.done) for result in outcome.results)
    failed = sum(len(result.failed) for result in outcome.results)
    print(f"{done:,} done, {failed:,} failed, in {seconds:.1f} s. Maps and summary.tsv: {top}")
    if (top / "regions.tsv").exists():
        print(f"By region: {top / 'regions.tsv'}")
    if Dataset(top).cohort_page.exists():
        print(f"Report: {Dataset(top).cohort_page}")


def run_several(
    methods: Sequence["Method"],
    out: Path,
    cluster: "Cluster",
    work_dir: Path | None,
    labels: Sequence[str],
    sessions: Sequence[str],
    dry_run: bool,
    overwrite: bool,
) -> None:
    """Run the methods into one folder, or with `dry_run` print what that would do. Exit with 1 if any work fails."""
    if dry_run:
        from hpcqmri.workflows.mapping.control.dry_run import forecast_methods

        print_methods_forecast(forecast_methods(methods, out, cluster, labels, overwrite, work_dir, sessions))
        return
    from hpcqmri.workflows.mapping.control.several import run_methods

    gc.freeze()  # what the imports made will last, so Python needn't search it for cycles
    started = time.monotonic()
    outcome = run_methods(methods, out, cluster, work_dir, labels, overwrite, sessions)
    _print_summary(out.absolute(), outcome, time.monotonic() - started)
    if outcome.left_out or any(result.failed for result in outcome.results):
        raise typer.Exit(1)
