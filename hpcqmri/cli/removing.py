"""The command `remove`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcqmri.cli import options

Subjects = Annotated[
    list[str],
    typer.Option(
        "--participant-label", "--participant_label", metavar="LABEL...", help="The subjects, with or without sub-."
    ),
]


def _confirm(paths: list[Path], yes: bool) -> None:
    for path in paths:
        print(path)
    if yes:
        return
    try:
        is_agreed = typer.confirm(f"Delete these {len(paths):,} files and folders, and the subjects' rows?")
    except typer.Abort:  # nobody is there to answer
        is_agreed = False
    if not is_agreed:
        typer.echo("Nothing was removed. To remove without being asked, add --yes.", err=True)
        raise typer.Exit(1)


def remove(
    out_dir: Annotated[Path, typer.Argument(metavar="OUT", help="An output folder.")],
    participants: Subjects,
    yes: Annotated[bool, typer.Option("--yes", help="Don't ask first.")] = False,
    work_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="The runs' --work-dir, if they had one.")] = None,
) -> None:
    """Delete all that hpcqmri wrote of some subjects, and rebuild the tables and pages."""
    from hpcqmri.workflows.mapping.control.removal import remove_subjects

    removal = remove_subjects(out_dir.absolute(), participants, work_dir, lambda paths: _confirm(paths, yes))
    options.warn(removal.warnings)
    print(f"Removed {', '.join(removal.subjects)}. A later run maps them again if its input still has them.")
