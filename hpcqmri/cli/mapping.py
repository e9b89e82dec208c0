"""The commands that make maps."""

import functools
import gc
import json
import shlex
import time
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcqmri.cli import options
from hpcqmri.cli.forecast import print_forecast
from hpcqmri.cli.options import (
    Assignments,
    ClusterFile,
    DryRun,
    JobFile,
    OtherOutFolder,
    OutputSpaces,
    Overwrite,
    Participants,
    Sessions,
    TemplateAtlases,
    TissueSmoothing,
    Workers,
    WorkFolder,
)
from hpcqmri.cli.several_methods import run_several
from hpcqmri.core.remarks import by_cause, listed

if TYPE_CHECKING:
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.derivatives.records import Results
    from hpcqmri.discovery.subjects import Cohort
    from hpcqmri.spec.cluster import Cluster
    from hpcqmri.spec.job import Job
    from hpcqmri.workflows.mapping.control.run import RunResult

_LISTED = 20  # subjects named in the terminal; summary.tsv has them all


class Level(StrEnum):
    """What a BIDS App is asked for: each subject's maps, or the cohort's summary."""

    participant = "participant"
    group = "group"


def _print_maps(results: "Results") -> None:
    rows = [
        {"map": summary.label, "unit": summary.unit, "p25": summary.p25, "median": summary.median, "p75": summary.p75}
        for summary in results.maps
    ]
    options.print_table(rows)
    shares = []
    for status, count in results.status.items():
        if count:
            shares.append(f"{count / results.voxels:.1%} {status.replace('_', ' ')}")
    print(f"{results.voxels:,} voxels: {', '.join(shares)}.")


def _warn_of_outlier_reports(dataset: "Dataset", heading: str = "") -> None:
    reports = list(dataset.outlier_reports().items())[:_LISTED]
    options.warn([f"{heading}{prefix}: {' '.join(report.remarks)}" for prefix, report in reports])


def _print_summary(result: "RunResult", seconds: float, report: bool) -> None:
    from hpcqmri.derivatives.layout import Dataset

    dataset = Dataset(result.folder)
    done = len(result.done)
    if done == 1:
        _print_maps(dataset.require_results(result.done[0]))
    options.warn(result.warnings[:_LISTED])
    _warn_of_outlier_reports(dataset)
    for cause in by_cause(result.failed)[:_LISTED]:
        typer.echo(f"Failed: {cause}", err=True)
    print(f"{done:,} done, {len(result.failed):,} failed, in {seconds:.1f} s. Maps and summary.tsv: {result.folder}")
    if (result.folder / "regions.tsv").exists():
        print(f"By region: {result.folder / 'regions.tsv'}")
    if report:
        page = dataset.cohort_page
        if done == 1 and not result.failed:
            page = dataset.page_path(result.done[0])
        print(f"Report: {page}")


def _run(
    job: "Job",
    out: Path,
    cluster: "Cluster",
    work_dir: Path | None,
    labels: list[str] | None,
    sessions: list[str] | None,
    dry_run: bool,
    overwrite: bool,
    check: Callable[["Cohort"], None] | None = None,
) -> None:
    from hpcqmri.io.presence import require_local

    require_local(out)
    if dry_run:
        from hpcqmri.workflows.mapping.control.dry_run import forecast

        print_forecast(forecast(job, out, cluster, labels or (), overwrite, work_dir, sessions or ()))
        return
    from hpcqmri.workflows.mapping.control.run import run_job

    gc.freeze()  # what the imports made will last, so Python needn't search it for cycles
    started = time.monotonic()
    result = run_job(job, out, cluster, work_dir, labels or (), overwrite, check, sessions or ())
    _print_summary(result, time.monotonic() - started, job.tables.output.report)
    if result.failed:
        raise typer.Exit(1)


def _with_space_flags(
    assignments: list[str] | None, spaces: list[str] | None, smoothing: str | None, atlases: list[Path] | None
) -> list[str]:
    """Return the assignments of --set, and those that the flags of common spaces stand for."""
    values = {
        "output.spaces": spaces,
        "output.tissue_smoothing": smoothing,
        "anatomy.atlases": [str(path) for path in atlases or ()],
    }
    from_flags = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items() if value]
    return [*(assignments or ()), *from_flags]


def map_job(
    job_file: JobFile,
    out: OtherOutFolder = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    session_label: Sessions = None,
    assignments: Assignments = None,
    output_spaces: OutputSpaces = None,
    tissue_smoothing: TissueSmoothing = None,
    atlases: TemplateAtlases = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
    # Only a submitted driver is given the last three: see `Submission.script`.
    resubmit: Annotated[bool, typer.Option(hidden=True)] = False,
    base: Annotated[Path | None, typer.Option(hidden=True)] = None,
    method_name: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run a job, or resume it."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.spec.overrides import parse_overrides, with_overrides

    assignments = _with_space_flags(assignments, output_spaces, tissue_smoothing, atlases)
    job = with_overrides(load_job(job_file, base), parse_overrides(assignments))
    if method_name:
        job = job.named(method_name)
    out = out or job.path(job.tables.output.dir)
    loaded_cluster = load_cluster(cluster, workers)
    if not resubmit:
        _run(job, out, loaded_cluster, work_dir, participant_label, session_label, dry_run, overwrite)
        return
    from hpcqmri.workflows.mapping.control.submit import require_submitted_recipe, resubmitting

    with resubmitting(out, loaded_cluster):
        check = functools.partial(require_submitted_recipe, job, out)
        _run(job, out, loaded_cluster, work_dir, participant_label, session_label, dry_run, overwrite, check)


def bids(
    bids_dir: Annotated[Path, typer.Argument(metavar="BIDS_DIR")],
    out_dir: Annotated[Path, typer.Argument(metavar="OUT_DIR")],
    level: Annotated[
        Level,
        typer.Argument(
            metavar="participant|group", case_sensitive=False, help="`group` rebuilds the cohort's table and page."
        ),
    ],
    job_files: Annotated[
        list[Path] | None, typer.Option("--job", metavar="FILE", help="The model and estimator. May be repeated.")
    ] = None,
    presets: Annotated[
        list[str] | None,
        typer.Option(
            "--preset",
            metavar="NAME",
            help="Or a preset's, such as vfa-t1 or mtsat. May be repeated; `auto` takes one for each kind of scan.",
        ),
    ] = None,
    derivatives: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="DIR", help="Where masks, labels and field maps are. Default: the dataset's derivatives/*."
        ),
    ] = None,
    brain: Annotated[bool, typer.Option("--brain", help="Find the brain, where there is no mask.")] = False,
    tissues: Annotated[bool, typer.Option("--tissues", help="Add grey matter, white matter and fluid.")] = False,
    workers: Workers = None,
    cluster: ClusterFile = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    session_label: Sessions = None,
    assignments: Assignments = None,
    output_spaces: OutputSpaces = None,
    tissue_smoothing: TissueSmoothing = None,
    atlases: TemplateAtlases = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
) -> None:
    """Map a BIDS dataset, as a BIDS App. Commands for different subjects may run at once in one folder."""
    from hpcqmri.derivatives.methods import read_methods
    from hpcqmri.discovery.bids_app import bids_job
    from hpcqmri.discovery.bids_methods import asks_for_several, bids_methods
    from hpcqmri.io.presence import require_local
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.runtime.helpers import helpers_for
    from hpcqmri.spec.overrides import parse_overrides

    def with_flags(job: "Job") -> "Job":
        anatomy = job.tables.anatomy
        return job.with_anatomy(brain=brain or anatomy.brain, tissues=tissues or anatomy.tissues)

    loaded_cluster = load_cluster(cluster, workers)
    if level == Level.group:
        _summarise_group(bids_dir, out_dir, loaded_cluster)
        return
    assignments = _with_space_flags(assignments, output_spaces, tissue_smoothing, atlases)
    job_files = job_files or []
    presets = presets or []
    require_local(out_dir)
    adds_method = bool(job_files or presets) and read_methods(out_dir) is not None
    if adds_method or asks_for_several(job_files, presets):
        with helpers_for(loaded_cluster) as helpers:
            methods = bids_methods(bids_dir, job_files, presets, derivatives or (), assignments, helpers.map)
        methods = [method._replace(job=with_flags(method.job)) for method in methods]
        run_several(
            methods, out_dir, loaded_cluster, work_dir, participant_label or (), session_label or (), dry_run, overwrite
        )
        return
    job_file = next(iter(job_files), None)
    preset = next(iter(presets), None)
    job = with_flags(bids_job(bids_dir, job_file, preset, derivatives or (), parse_overrides(assignments)))
    _run(job, out_dir, loaded_cluster, work_dir, participant_label, session_label, dry_run, overwrite)


def _summarise_group(bids_dir: Path, out_dir: Path, cluster: "Cluster") -> None:
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.derivatives.methods import datasets_in
    from hpcqmri.workflows.mapping.control.rebuild import summarise_group

    root = out_dir.absolute()
    summarise_group(root, bids_dir, cluster)
    for dataset in datasets_in(root):
        heading = ""
        if dataset.root != root:
            heading = f"{dataset.root.name}: "
        _print_states(dataset, heading)
    print(f"Report: {Dataset(root).cohort_page}")


def _print_states(dataset: "Dataset", heading: str) -> None:
    from hpcqmri.derivatives.state import State, subject_states

    by_state: dict[State, list[str]] = {state: [] for state in State}
    for subject in subject_states(dataset):
        by_state[subject.state].append(subject.prefix)
    for state, title in ((State.PENDING, "Not mapped yet"), (State.FAILED, "Failed")):
        if by_state[state]:
            options.warn([f"{heading}{title}: {listed(by_state[state], _LISTED)}."])
    _warn_of_outlier_reports(dataset, heading)
    if not by_state[State.ABSENT]:
        del by_state[State.ABSENT]
    counts = [f"{len(prefixes):,} {state}" for state, prefixes in by_state.items()]
    print(f"{heading}{', '.join(counts)}.")


def submit(
    job_file: JobFile,
    cluster: Annotated[Path, typer.Option(metavar="FILE", help="The cluster file.")],
    out: OtherOutFolder = None,
    workers: Workers = None,
    work_dir: WorkFolder = None,
    participant_label: Participants = None,
    session_label: Sessions = None,
    assignments: Assignments = None,
    output_spaces: OutputSpaces = None,
    tissue_smoothing: TissueSmoothing = None,
    atlases: TemplateAtlases = None,
    dry_run: DryRun = False,
    overwrite: Overwrite = False,
) -> None:
    """Check a job, hand the whole run to SLURM, and return."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.spec.overrides import parse_overrides, with_overrides
    from hpcqmri.workflows.mapping.control.dry_run import forecast
    from hpcqmri.workflows.mapping.control.submit import Submission

    assignments = _with_space_flags(assignments, output_spaces, tissue_smoothing, atlases)
    overrides = parse_overrides(assignments)
    job = with_overrides(load_job(job_file), overrides)
    loaded_cluster = load_cluster(cluster, workers)
    labels = participant_label or []
    sessions = session_label or []
    out = (out or job.path(job.tables.output.dir)).absolute()
    submission = Submission(job_file, job, cluster, loaded_cluster, out, workers, work_dir, labels, sessions, overrides)
    if dry_run:
        print_forecast(forecast(job, out, loaded_cluster, labels, overwrite, work_dir, sessions))
        print(f"\nThe driver's sbatch script:\n{submission.script}", end="")
        return
    number, refused = submission.submit(overwrite)
    options.warn(by_cause(refused, " will be skipped")[:_LISTED])
    print(f"Submitted job {number}. Follow it with: hpcqmri status {shlex.quote(str(out))}")
