"""What several commands share."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import typer

WIDEST = 120  # columns of a study's output

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="What to compute; `hpcqmri init` prints examples.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cores here, or jobs on a cluster. Default: every core, or the cluster file's."),
]
ClusterFile = Annotated[
    Path | None, typer.Option("--cluster", metavar="FILE", help="Where to compute. Default: this machine.")
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
OtherOutFolder = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Replaces the job's output.dir.")]
WorkFolder = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="For intermediate files; every worker must see it, unless jobs take whole subjects."
    ),
]
Participants = Annotated[
    list[str] | None,
    typer.Option(
        "--participant-label",
        "--participant_label",
        metavar="LABEL...",
        help="Only these subjects, with or without sub-.",
    ),
]
Sessions = Annotated[
    list[str] | None,
    typer.Option(
        "--session-label", "--session_label", metavar="LABEL...", help="Only these sessions, with or without ses-."
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replaces a key of the job, such as scans.spacing=7.1ms. May be repeated."
    ),
]
OutputSpaces = Annotated[
    list[str] | None,
    typer.Option(
        "--output-spaces",
        "--output_spaces",
        metavar="SPACE...",
        help="Also write the maps in these spaces, such as T1w MNI152NLin2009cAsym:res-2.",
    ),
]
TissueSmoothing = Annotated[
    str | None,
    typer.Option(metavar="WIDTH", help="In a template's space, also smooth within grey and white matter, as by 6mm."),
]
TemplateAtlases = Annotated[
    list[Path] | None,
    typer.Option("--atlas", metavar="FILE", help="A label map in a template's space, to report on. May be repeated."),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check everything, print what would be done, and write nothing.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results. Only files that hpcqmri wrote are removed.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  hpcqmri {command}" for command in commands)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, Real) and not isinstance(value, int) else str(value)


def _table_lines(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    columns = list({column: None for row in rows for column in row})
    lines = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    print("\n".join(_table_lines(rows)))


def print_narrow_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Print a table that is also on a page: turned on its side if it is too wide, or else only its size."""
    columns = list({column: None for row in rows for column in row})
    turned = [
        {columns[0]: column} | {f"{_cell(row.get(columns[0]))}{' ' * n}": row.get(column) for n, row in enumerate(rows)}
        for column in columns[1:]
    ]
    fitting = (lines for lines in map(_table_lines, (rows, turned)) if max(map(len, lines)) <= WIDEST)
    print("\n".join(next(fitting, [f"{len(rows)} rows of {len(columns)} columns, in the report and its TSV file."])))


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
