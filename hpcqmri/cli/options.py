"""What several commands share."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Annotated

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
Row = Mapping[str, object]  # of a table: each cell by its column's title


def example(*commands: str) -> str:
    """Return the end of a command's help. The `\\b` keeps the parser from wrapping its lines."""
    return "\b\nExample:\n" + "\n".join(f"  hpcqmri {command}" for command in commands)


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, Real) and not isinstance(value, int):
        return f"{value:.4g}"
    return str(value)


def _columns(rows: Sequence[Row]) -> list[str]:
    """Return the titles that any row has, in the order in which they first appear."""
    titles: dict[str, None] = {}
    for row in rows:
        titles |= dict.fromkeys(row)
    return list(titles)


def _table_lines(rows: Sequence[Row]) -> list[str]:
    columns = _columns(rows)
    table = [columns]
    for row in rows:
        table.append([_cell(row.get(column)) for column in columns])
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    lines = []
    for cells in table:
        padded = map(str.ljust, cells, widths)
        lines.append("  ".join(padded).rstrip())
    return lines


def _turned(rows: Sequence[Row]) -> list[Row]:
    """Return a table on its side, with the cells of its first column as the titles."""
    columns = _columns(rows)
    turned: list[Row] = []
    for column in columns[1:]:
        cells: dict[str, object] = {columns[0]: column}
        for index, row in enumerate(rows):
            title = _cell(row.get(columns[0])) + " " * index  # the spaces keep equal titles apart
            cells[title] = row.get(column)
        turned.append(cells)
    return turned


def print_table(rows: Sequence[Row]) -> None:
    """Print rows in aligned columns, with four digits of each float and "-" for a missing value."""
    print("\n".join(_table_lines(rows)))


def print_narrow_table(rows: Sequence[Row]) -> None:
    """Print a table that is also on a page: turned on its side if it is too wide, or else only its size."""
    for table in (rows, _turned(rows)):
        lines = _table_lines(table)
        if max(map(len, lines)) <= WIDEST:
            print("\n".join(lines))
            return
    print(f"{len(rows)} rows of {len(_columns(rows))} columns, in the report and its TSV file.")


def warn(warnings: Sequence[str]) -> None:
    """Print each warning on the standard error."""
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
