"""participants.tsv, sessions.tsv and qc.tsv, as people save them: with any delimiter, title or spellings."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.io.text import read_text

PARTICIPANT = ("participantid", "participant", "subjectid", "subject", "subid", "sub", "id")
SESSION = ("sessionid", "session", "sesid", "ses", "visitid", "visit")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[\t,;]))"(?:[^"\t]|"")*"(?=[\t,;]|$)', re.M)
_TITLE_LINES = 10
Cells = dict[str, str]


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line of a table. A quote that isn't closed is text."""
    if delimiter == " ":
        return line.split()
    if line.count('"') % 2:
        cells = line.split(delimiter)
    else:
        cells = next(csv.reader([line], delimiter=delimiter), [])
    return [cell.strip() for cell in cells]


def _likeliest_delimiter(line: str, delimiters: str) -> str:
    return max(delimiters, key=lambda mark: len(_cells(line, mark)))


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def column_among(heading: Sequence[str], spellings: Sequence[str]) -> str | None:
    """Return the column with the earliest of these spellings, whatever its case and punctuation."""
    for spelling in spellings:
        for name in heading:
            if _plain(name) == spelling:
                return name
    return None


@dataclass(frozen=True)
class PeopleTable:
    """A table with a row for each participant, session or rating. Its cells are text."""

    path: Path
    key: str  # the column that names each row
    heading: list[str]
    rows: list[Cells]


def _row(heading: list[str], line: str, delimiter: str, ends_in_text: bool) -> Cells:
    cells = _cells(line, delimiter)
    if ends_in_text and len(cells) > len(heading):
        last = len(heading) - 1
        cells[last] = f"{delimiter.strip()} ".join(filter(None, cells[last:]))
    return {name: cell for name, cell in zip(heading, cells, strict=False) if name}


def read_people_table(path: Path, spellings: Sequence[str], free_text: Sequence[str] = ()) -> PeopleTable:
    """Read a table whose rows are named by a column of one of these `spellings`.

    A last column that is spelled as in `free_text` may hold the delimiter without quotes.
    """
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), read_text(path))  # it may hold line breaks
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    try:
        for delimiters in ("\t;,", " "):  # a title's words must not pass for a heading
            for number, line in enumerate(lines[:_TITLE_LINES]):
                delimiter = _likeliest_delimiter(line, delimiters)
                heading = _cells(line, delimiter)
                key = column_among(heading, spellings)
                if key:
                    ends_in_text = _plain(heading[-1]) in free_text
                    rows = [_row(heading, row, delimiter, ends_in_text) for row in lines[number + 1 :]]
                    return PeopleTable(path, key, heading, rows)
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}") from None
    raise InputError(f"{path} has no column {spellings[0].replace('id', '_id')}")


def bare_label(cell: str, entity: str) -> str:
    """Return what is left of a label once a spreadsheet has dropped its leading zeros, or changed its case."""
    return re.sub(rf"(?i)^{entity}[-_]|\.0$", "", cell).lower().lstrip("0")


class LabelFinder:
    """Finds the label that a cell means, among those of one entity, such as "sub"."""

    def __init__(self, entity: str, labels: Collection[str]) -> None:
        self._entity = entity
        self._labels = set(labels)
        self._by_bare_form: dict[str, list[str]] = {}
        for label in labels:
            self._by_bare_form.setdefault(label.lower().lstrip("0"), []).append(label)

    def __call__(self, cell: str) -> str | None:
        exact = cell.removeprefix(f"{self._entity}-")
        if exact in self._labels:
            return exact
        alike = self._by_bare_form.get(bare_label(cell, self._entity), [])
        if len(alike) == 1 and cell:
            return alike[0]
        return None
