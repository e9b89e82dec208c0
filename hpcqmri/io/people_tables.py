"""participants.tsv and sessions.tsv, as people save them: with any delimiter, a title row, or other spellings."""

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
    parts = line.split(delimiter) if line.count('"') % 2 else next(csv.reader([line], delimiter=delimiter), [])
    return [part.strip() for part in parts]


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def column_among(heading: Sequence[str], spellings: Sequence[str]) -> str | None:
    return next((name for spelling in spellings for name in heading if _plain(name) == spelling), None)


@dataclass(frozen=True)
class PeopleTable:
    path: Path
    key: str  # the column that names each row
    rows: list[Cells]


def read_people_table(path: Path, spellings: Sequence[str]) -> PeopleTable:
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), read_text(path))  # it may hold line breaks
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    try:
        for delimiters in ("\t;,", " "):  # a title's words must not pass for a heading
            for number, line in enumerate(lines[:_TITLE_LINES]):
                delimiter = max(delimiters, key=lambda mark, line=line: len(_cells(line, mark)))
                heading = _cells(line, delimiter)
                if key := column_among(heading, spellings):
                    rows = (zip(heading, _cells(row, delimiter), strict=False) for row in lines[number + 1 :])
                    return PeopleTable(path, key, [{name: cell for name, cell in row if name} for row in rows])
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
        return alike[0] if len(alike) == 1 and cell else None
