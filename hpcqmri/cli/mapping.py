"""The commands that make maps, and look at a run."""

import contextlib
import json
import time
from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcqmri.cli import options
from hpcqmri.cli.options import (
    AsJson,
    ClusterFile,
    DryRun,
    JobFile,
    OtherOutFolder,
    Overwrite,
    Participants,
    Workers,
    WorkFolder,
)

if TYPE_CHECKING:
    from hpcqmri.spec.cluster import Cluster
    from hpcqmri.spec.job import Job
    from hpcqmri.workflows.mapping.dry_run import Forecast
    from hpcqmri.workflows.mapping.run import RunResult

RunFolder = Annotated[Path, typer.Argument(metavar="OUT_DIR", help="The folder that a job writes to.")]
_LISTED = 20  # subjects named in the terminal; summary.tsv has them all


class Level(StrEnum):
    participant = "participant"
    group = "group"


def _print_forecast(forecast: "Forecast") -> None:
    print(f"Subjects: {forecast.subjects:,}" + (f", and {len(forecast.refused):,} refused" if forecast.refused else ""))
    print(f"Voxels: {forecast.voxels:,}" + (" in the first subject" if forecast.subjects > 1 else ""))
    print(
        f"Tasks: {sum(forecast.tasks.values()):,}"
        f" ({', '.join(f'{count:,} {stage}' for stage, count in forecast.tasks.items())})"
    )
    print(f"Fitting: roughly {forecast.core_seconds / 60:.2g} core-minutes")
    print(f"Predicted memory: {forecast.memory / 1e9:.2f} GB for each process")
    print(f"Files: {forecast.files:,} in the end, and up to {forecast.work_files:,} more while it runs")
    for remark in (*forecast.remarks, *(f"{prefix} is refused: {cause}" for prefix, cause in forecast.refused.items())):
        print(remark)
    if forecast.script:
        print(f"\nThe workers' sbatch script:\n{forecast.script}", end="")


def _print_summary(result: "RunResult", seconds: float) -> None:
    from hpcqmri.derivatives.layout import Dataset

    dataset, warnings = Dataset(result.folder), Counter[str]()
    for prefix in result.done:
        found = (dataset.record(prefix) or {})["results"]
        warnings.update(found["warnings"])
        if len(result.done) == 1:
            options.print_table(
                [
                    {"map": entry["label"], "unit": entry["unit"]}
                    | {key: entry.get(key) for key in ("p25", "median", "p75")}
                    for entry in found["maps"]
                ]
            )
            shares = (
                f"{count / found['voxels']:.1%} {label.replace('_', ' ')}"
                for label, count in found["status"].items()
                if count
            )
            print(f"{found['voxels']:,} voxels: {', '.join(shares)}.")
    options.warn(
        [
            text + (f" ({count} of {len(result.done)} subjects)" if len(result.done) > 1 else "")
            for text, count in warnings.most_common(5)
        ]
    )
    for prefix, cause in list(result.failed.items())[:_LISTED]:
        typer.echo(f"Failed: {prefix}: {cause}", err=True)
    print(
        f"{len(result.done):,} done, {len(result.failed):,} failed, in {seconds:.1f} s. Maps and summary.tsv:"
        f" {result.folder}"
    )
    page = (
        dataset.page_path(result.done[0])
        if len(result.done) == 1 and not result.failed
        else result.folder / "index.html"
    )
    if page.exists():
        print(f"Report: {page}")


def _run(
    job: "Job",
    out: Path,
    cluster: "Cluster",
    work_dir: Path | None,
    labels: list[str] | None,
    dry_run: bool,
    overwrite: bool,
) -> None:
    if dry_run:
        from hpcqmri.workflows.mapping.dry_run import forecast

        _print_forecast(forecast(job, out, cluster, labels or (), overwrite))
        return
    from hpcqmri.report import REPORTS
    from hpcqmri.workflows.mapping.run import run_job

    started = time.monotonic()
    result = run_job(
        job, out, cluster, REPORTS if job.tables.output.report else None, work_dir, labels or (), overwrite
    )
    _print_summary(result, time.monotonic() - started)
    if result.failed:
        raise typer.Exit(1)


def map_job(
    job_file: JobFile,
    out: OtherOutFolder = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
    resubmit: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Run a job, or resume it."""
    from hpcqmri.spec.cluster import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.workflows.mapping.submit import resubmitting

    job = load_job(job_file)
    out = out or job.path(job.tables.output.dir)
    with resubmitting(out) if resubmit else contextlib.nullcontext():
        _run(job, out, load_cluster(cluster, workers), work_dir, participant_label, dry_run, overwrite)


def bids(
    bids_dir: Annotated[Path, typer.Argument(metavar="BIDS_DIR")],
    out_dir: Annotated[Path, typer.Argument(metavar="OUT_DIR")],
    level: Annotated[
        Level,
        typer.Argument(
            metavar="participant|group", case_sensitive=False, help="`group` rebuilds the cohort's table and page."
        ),
    ],
    job_file: Annotated[Path | None, typer.Option("--job", metavar="FILE", help="The model and estimator.")] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="Or a preset's: mese-nnls, mese-perk, vfa-t1, irt1.")
    ] = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
) -> None:
    """Map a BIDS dataset, as a BIDS App."""
    from hpcqmri.report import REPORTS
    from hpcqmri.spec.bids_app import bids_job
    from hpcqmri.spec.cluster import load_cluster
    from hpcqmri.workflows.mapping.rebuild import rebuild_reports

    if level == Level.group:
        print(f"Report: {rebuild_reports(out_dir, load_cluster(cluster, workers), REPORTS, subjects=False)}")
    else:
        _run(
            bids_job(bids_dir, job_file, preset),
            out_dir,
            load_cluster(cluster, workers),
            work_dir,
            participant_label,
            dry_run,
            overwrite,
        )


def submit(
    job_file: JobFile,
    cluster: Annotated[Path, typer.Option(metavar="FILE", help="The cluster file.")],
    out: OtherOutFolder = None,
    workers: Workers = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
) -> None:
    """Check a job, hand the whole run to SLURM, and return."""
    from hpcqmri.spec.cluster import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.workflows.mapping import submit as driver
    from hpcqmri.workflows.mapping.dry_run import forecast

    job, site, labels = load_job(job_file), load_cluster(cluster, workers), participant_label or []
    out = (out or job.path(job.tables.output.dir)).absolute()
    flags = {
        "--out": out,
        "--cluster": cluster.absolute(),
        "--workers": workers,
        "--work-dir": work_dir and work_dir.absolute(),
    }
    arguments = [
        str(job_file.absolute()),
        *(f"{flag}={value}" for flag, value in flags.items() if value),
        *(f"--participant-label={label}" for label in labels),
    ]
    script = driver.driver_script(site, out, arguments)
    if dry_run:
        _print_forecast(forecast(job, out, site, labels, overwrite))
        print(f"\nThe driver's sbatch script:\n{script}", end="")
        return
    number, refused = driver.submit(job, out, script, labels, overwrite)
    options.warn([f"{prefix} will be skipped: {cause}" for prefix, cause in refused.items()][:_LISTED])
    print(f"Submitted job {number}. Follow it with: hpcqmri status {out}")


def status(out_dir: RunFolder, as_json: AsJson = False) -> None:
    """Show done, pending and failed work by subject. The exit status is 0 once all is done."""
    from hpcqmri.derivatives import summary
    from hpcqmri.derivatives.layout import Dataset

    state = summary.status(Dataset(out_dir))
    if as_json:
        print(json.dumps(state, indent=2))
    else:
        options.print_table(
            [
                {"subject": prefix, "state": entry["state"], "cause": entry["error"] or ""}
                for prefix, entry in state["subjects"].items()
            ]
        )
        print(
            f"{state['done']} done, {state['pending']} pending, {state['failed']} failed;"
            f" {'a' if state['running'] else 'no'} run is active."
        )
    if state["pending"] or state["failed"]:
        raise typer.Exit(1)


def report(out_dir: RunFolder, workers: Workers = None, cluster: ClusterFile = None) -> None:
    """Rebuild the reports and summary.tsv from stored results."""
    from hpcqmri.report import REPORTS
    from hpcqmri.spec.cluster import load_cluster
    from hpcqmri.workflows.mapping.rebuild import rebuild_reports

    print(f"Report: {rebuild_reports(out_dir, load_cluster(cluster, workers), REPORTS)}")
