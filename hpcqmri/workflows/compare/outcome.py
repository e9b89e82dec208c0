"""The folder that a comparison writes to, and what it tells its caller."""

from pathlib import Path
from typing import Any, NamedTuple

from hpcqmri.core.errors import InputError

Row = dict[str, Any]  # by column
PAGE = "index.html"
VOXEL_TABLE = "compare.tsv"
RETEST_TABLE = "retest.tsv"
MOST_ROWS = 2000  # on a page
_MARK = ".hpcqmri-compare"


class Outcome(NamedTuple):
    """What a comparison wrote, for its command to print."""

    table: str  # the file's name
    first_rows: list[Row]
    warnings: list[str]


def refuse_foreign_files(out: Path) -> None:
    """Refuse a folder in which a comparison would replace what it didn't write."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out")
    if (out / _MARK).exists():
        return
    for pattern in (PAGE, VOXEL_TABLE, RETEST_TABLE, "sub-*"):
        foreign = next(out.glob(pattern), None)
        if foreign:
            raise InputError(f"{foreign} exists, and `hpcqmri compare` didn't write it. Choose another folder")


def claim(out: Path) -> None:
    """Mark a folder as one whose results a later comparison may replace."""
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).touch()
