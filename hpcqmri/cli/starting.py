"""The commands that need no data of one's own."""

import shlex
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from hpcqmri.cli.options import WIDEST, ClusterFile, JobFile, OutFolder, Workers, print_narrow_table, print_table, warn
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.presets import KINDS, preset, presets


def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path("hpcqmri-demo"),
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Simulate a head, map its myelin water by three methods, and print their errors."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.studies.demo import CAVEAT, conclusion, run_demo

    rows, page = run_demo(folder, load_cluster(cluster, workers))
    print_table(rows)
    print(conclusion(rows))
    print(CAVEAT)
    print(f"Report: {page}")


def _init_from(name: str | None, folder: Path, convert_to: Path, series: str) -> None:
    from hpcqmri.core.remarks import Remarks
    from hpcqmri.workflows.init import job_for_folder

    if name is None:
        raise InputError("--from needs a preset, as in `hpcqmri init mese-nnls --from dicom`")
    numbers = series.replace(",", " ").split()
    if not all(number.isdecimal() for number in numbers):
        raise InputError(f"--series {series} must be series numbers, separated by commas")
    remarks = Remarks()
    job = job_for_folder(name, folder, convert_to, list(map(int, numbers)), remarks)
    for note in remarks.notes:
        typer.echo(note, err=True)
    warn(remarks.warnings)
    print(job, end="")


def init(
    name: Annotated[str | None, typer.Argument(metavar="PRESET")] = None,
    folder: Annotated[
        Path | None,
        typer.Option("--from", metavar="DIR", help="Print a job for the series in it: DICOM, or NIfTI with sidecars."),
    ] = None,
    convert_to: Annotated[Path, typer.Option(metavar="DIR", help="Where DICOM is converted to.")] = Path("nifti"),
    series: Annotated[str, typer.Option(metavar="N,N...", help="Choose only among these series.")] = "",
) -> None:
    """Print a commented job, design or cluster file; with no name, list them."""
    if folder:
        _init_from(name, folder, convert_to, series)
        return
    if name:
        print(preset(name).read_text(encoding="utf-8"), end="")
        return
    rows = []
    for stem, path in presets().items():
        first_line = path.read_text(encoding="utf-8").partition("\n")[0]
        rows.append({"preset": stem, "kind": KINDS[path.parent.name], "what": first_line.removeprefix("# ")})
    print_table(rows)


def simulate(
    job_file: JobFile,
    out: OutFolder,
    voxel_size: Annotated[float | None, typer.Option(metavar="MM", help="Of the built-in head. Default: 2.")] = None,
    subjects: Annotated[int | None, typer.Option(metavar="N", help="Write a cohort.")] = None,
    sessions: Annotated[
        int | None, typer.Option(metavar="N", help="Write a study: sessions between which the head moves, and a T1w.")
    ] = None,
    also: Annotated[
        list[str] | None, typer.Option(metavar="PRESET", help="In a study, scan each head by this preset too.")
    ] = None,
    sites: Annotated[
        int | None, typer.Option(metavar="N", help="In a study, sites whose repetition times differ.")
    ] = None,
    lesions: Annotated[
        bool, typer.Option("--lesions", help="In a study, give lesions and their masks to group B alone.")
    ] = False,
    noise: Annotated[
        float | None, typer.Option(metavar="SIGMA", help="For an m0 near 1. Default: the job's, or a peak SNR of 100.")
    ] = None,
    labels: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A label map in place of the head: 1 CSF, 2 grey, 3 white, 4 lesion."),
    ] = None,
    coils: Annotated[
        int | None, typer.Option(metavar="N", help="Also write coil images and calibration scans.")
    ] = None,
    motion: Annotated[
        float | None, typer.Option(metavar="SIZE", help="Move each scan by up to this many mm and degrees.")
    ] = None,
    partial_volume: Annotated[bool, typer.Option("--partial-volume", help="Mix the tissues at their borders.")] = False,
    variation: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Vary each tissue's parameters smoothly, such as by 0.06.")
    ] = None,
    afi: Annotated[bool, typer.Option("--afi", help="Also write an AFI scan, and take B1 from it.")] = False,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the noise, and of the head's folds.")] = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Write a noisy phantom, or a cohort of them, with its truth and a job that maps it."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.spec.job import load_job
    from hpcqmri.workflows.simulate import run as simulation

    flags = {
        "voxel_size": voxel_size,
        "subjects": subjects,
        "sessions": sessions,
        "also": also or None,
        "sites": sites,
        "lesions": lesions or None,
        "noise": noise,
        "labels": labels.absolute() if labels else None,
        "coils": coils,
        "motion": motion,
        "partial_volume": partial_volume or None,
        "variation": variation,
        "afi": afi or None,
        "seed": seed,
    }
    overrides = {key: value for key, value in flags.items() if value is not None}
    written = simulation.simulate(load_job(job_file), out, load_cluster(cluster, workers), overrides)
    print(f"Map it with: hpcqmri map {shlex.quote(str(written))}")


def compile_ahead(jobs: Annotated[list[Path] | None, typer.Argument(metavar="[JOB]...")] = None) -> None:
    """Compile the kernels of these jobs, or of every preset, so that a first run starts at once."""
    from hpcqmri.workflows.compile import compile_kernels

    folder = compile_kernels(jobs or [])
    if not folder:
        raise InputError("no folder can hold the kernels; set HPCQMRI_CACHE to one of your own")
    print(f"Kernels: {folder}")


def study(
    name: Annotated[str | None, typer.Argument(metavar="NAME")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write to.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A small version, to see that it runs.")] = False,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A study's code/study.toml, or what `hpcqmri init scaling` prints."),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A job: `scaling` studies its protocol, and `kernels` times its scan."),
    ] = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Reproduce a published table, or run a benchmark; with no name, list them."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.studies.catalogue import STUDIES, run_study

    if name is None:
        print_table([{"study": key, "what": title} for key, (_, title) in STUDIES.items()])
        return
    if out is None:
        raise InputError("give --out DIR, the folder to write the study's tables to")
    results, page = run_study(name, out, load_cluster(cluster, workers), quick, config, data)
    for title, rows in results.tables.items():
        if rows:
            print(f"\n{title}")
            print_narrow_table(rows)
    for sentence in results.findings:
        print(f"\n{textwrap.fill(sentence, WIDEST)}")
    print(f"\nReport: {page}")
    failures = results.failures
    if failures:
        message = f"{failures[0].rstrip('.')}."
        if len(failures) > 1:
            message += f" {len(failures) - 1} more failed, which the report lists."
        raise RunError(f"{message} Run the same command to try again")
