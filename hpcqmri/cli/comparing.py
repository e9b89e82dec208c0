"""The command that compares runs, or sessions."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcqmri.cli import options
from hpcqmri.core.errors import InputError

_MOST_ROWS = 40  # in the terminal
_MOST_WARNINGS = 20
# The columns that the terminal shows, for each kind of comparison.
_OF_TWO = ("series", "map", "name", "unit", "voxels", "bias", "rmse", "concordance")
_OF_SEVERAL = ("series", "map", "name", "method", "unit", "voxels", "voxels_left_out", "bias", "rmse")
_OF_SESSIONS = ("method", "atlas", "region", "name", "map", "subjects", "bias", "cov", "icc")


class Voxels(StrEnum):
    """Which voxels are compared: those that no run doubts, or every fitted one."""

    trusted = "trusted"
    all = "all"


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="FOLDER", help="Output folders. Of two, one may be a simulation's.")
    ],
    out: options.OutFolder,
    truth: Annotated[
        Path | None, typer.Option(metavar="SIMULATION", help="Compare any number of runs with its truth.")
    ] = None,
    voxels: Annotated[
        Voxels | None,
        typer.Option(case_sensitive=False, help="Those that no run doubts, which is the default, or every fitted one."),
    ] = None,
    sessions: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="FIRST SECOND", help="Compare the regional means of two sessions in one folder."),
    ] = None,
) -> None:
    """Bias and agreement: of two runs, of any number with a simulation's truth, or of two sessions."""
    folders = [folder.absolute() for folder in folders]
    trusted = voxels != Voxels.all
    columns: tuple[str, ...]
    if sessions:
        from hpcqmri.workflows.compare.retest import compare_sessions

        if truth or voxels or len(folders) > 1:
            raise InputError(
                "--sessions compares the regional means in one folder; give one, and no --truth or --voxels"
            )
        comparison = compare_sessions(folders[0], sessions, out.absolute())
        columns = _OF_SESSIONS
    elif truth:
        from hpcqmri.workflows.compare.voxels import compare_with_truth

        comparison = compare_with_truth(folders, truth.absolute(), out.absolute(), trusted)
        columns = _OF_SEVERAL
    elif len(folders) == 2:
        from hpcqmri.workflows.compare.voxels import compare_folders

        comparison = compare_folders(folders[0], folders[1], out.absolute(), trusted)
        columns = _OF_TWO
    else:
        raise InputError("give two folders, or any number with --truth SIMULATION, or one with --sessions FIRST SECOND")
    rows = []
    for row in comparison.first_rows[:_MOST_ROWS]:
        rows.append({column: row[column] for column in columns})
    options.print_table(rows)
    options.warn(comparison.warnings[:_MOST_WARNINGS])
    print(f"The whole table is {out / comparison.table}. Report: {out / 'index.html'}")
