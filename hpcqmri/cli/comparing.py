"""The command that compares runs, or sessions."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcqmri.cli import options
from hpcqmri.core.errors import InputError

_MOST_ROWS = 40  # in the terminal
_MOST_WARNINGS = 20
_OF_TWO = ("series", "map", "name", "unit", "voxels", "bias", "rmse", "concordance")
_OF_SEVERAL = ("series", "map", "name", "method", "unit", "voxels", "voxels_left_out", "bias", "rmse")
_OF_SESSIONS = ("method", "atlas", "region", "name", "map", "subjects", "bias", "cov", "icc")


class Voxels(StrEnum):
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
    shown: tuple[str, ...]
    if sessions:
        from hpcqmri.workflows.compare.retest import compare_sessions

        if truth or voxels or len(folders) > 1:
            raise InputError(
                "--sessions compares the regional means in one folder; give one, and no --truth or --voxels"
            )
        found = compare_sessions(folders[0], sessions, out.absolute())
        shown = _OF_SESSIONS
    elif truth:
        from hpcqmri.workflows.compare.voxels import compare_with_truth

        found = compare_with_truth(folders, truth.absolute(), out.absolute(), trusted)
        shown = _OF_SEVERAL
    elif len(folders) == 2:
        from hpcqmri.workflows.compare.voxels import compare_folders

        found = compare_folders(folders[0], folders[1], out.absolute(), trusted)
        shown = _OF_TWO
    else:
        raise InputError("give two folders, or any number with --truth SIMULATION, or one with --sessions FIRST SECOND")
    rows = found.first_rows[:_MOST_ROWS]
    options.print_table([{key: row[key] for key in shown} for row in rows])
    options.warn(found.warnings[:_MOST_WARNINGS])
    print(f"The whole table is {out / found.table}. Report: {out / 'index.html'}")
