"""The commands that look at a run, end it, or rebuild its reports."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcqmri.cli.options import AsJson, ClusterFile, Workers, print_table
from hpcqmri.core.remarks import listed

if TYPE_CHECKING:
    from hpcqmri.workflows.mapping.control.status import RunStatus

RunFolder = Annotated[Path, typer.Argument(metavar="OUT_DIR", help="The folder that a job writes to.")]


def _print_status(run: "RunStatus") -> None:
    rows = []
    for prefix, subject in run.subjects.items():
        cause = subject.error or " ".join(subject.remarks)
        rows.append({"subject": prefix, "state": subject.state, "cause": cause})
    print_table(rows)
    if run.jobs:
        print()
        print_table([asdict(job) for job in run.jobs])
    if run.stage:
        print(f"Now: {run.stage}")
    if run.driver_error:
        print(f"The driver: {run.driver_error}")
    counts = f"{run.done} done, {run.pending} pending, {run.failed} failed"
    if run.absent:
        counts += f", {run.absent} absent"
    if run.running:
        print(f"{counts}; a run is active.")
    else:
        print(f"{counts}; no run is active.")


def status(out_dir: RunFolder, as_json: AsJson = False) -> None:
    """Show done, pending and failed work by subject. The exit status is 0 once all is done."""
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.workflows.mapping.control.status import run_status

    run = run_status(Dataset(out_dir.absolute()))
    if as_json:
        print(json.dumps(asdict(run), indent=2))
    else:
        _print_status(run)
    if run.pending or run.failed:
        raise typer.Exit(1)


def cancel(out_dir: RunFolder) -> None:
    """End the run in a folder, and all its batch jobs. Finished work is kept."""
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.workflows.mapping.control.status import cancel as cancel_run

    ended = cancel_run(Dataset(out_dir.absolute()))
    if ended:
        print(f"Cancelled {listed(ended)}. The same command resumes the run.")
    else:
        print("No run is active.")


def report(out_dir: RunFolder, workers: Workers = None, cluster: ClusterFile = None) -> None:
    """Rebuild the reports and summary.tsv from stored results."""
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.workflows.mapping.control.rebuild import rebuild_reports

    dataset = Dataset(out_dir.absolute())
    rebuild_reports(dataset.root, load_cluster(cluster, workers))
    print(f"Report: {dataset.cohort_page}")
