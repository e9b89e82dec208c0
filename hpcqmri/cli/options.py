"""What several commands share."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import typer

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="What to compute; `hpcqmri init` prints examples.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Threads here, or jobs on a cluster. Default: every core, or the cluster file's."),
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
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check everything, print what would be done, and write nothing.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results. Only files that hpcqmri wrote are removed.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  hpcqmri {command}" for command in commands)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    def text(value: Any) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "-"
        return f"{value:.4g}" if isinstance(value, Real) and not isinstance(value, int) else str(value)

    columns = list({column: None for row in rows for column in row})
    lines = [columns, *([text(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
