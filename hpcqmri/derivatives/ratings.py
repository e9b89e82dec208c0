"""A user's ratings of series, as qc.tsv gives them."""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.derivatives.methods import datasets_in
from hpcqmri.derivatives.series_names import SeriesFinder
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.people_tables import PARTICIPANT, SESSION, PeopleTable, column_among, read_people_table

_FILE_NAMES = ("qc.tsv", "qc.csv", "qc.txt", "qc.tsv.txt", "qc.tsv.csv")  # spreadsheets add their own endings
_WORKBOOKS = ("qc.xlsx", "qc.xls", "qc.ods")
_SERIES = ("series", *PARTICIPANT)
_RATING = ("rating", "ratings", "qc")
_METHOD = ("method", "methods", "preset")
_NOTE = ("note", "notes", "comment", "comments")
_EMPTY = ("", "n/a", "na")


class Rating(StrEnum):
    """A user's verdict on a series, from the best to the worst."""

    PASS = "pass"
    DOUBT = "doubt"
    FAIL = "fail"


_SPELLINGS = {rating.value: rating for rating in Rating}
_SPELLINGS |= {"passed": Rating.PASS, "doubtful": Rating.DOUBT, "failed": Rating.FAIL}


class Rated(NamedTuple):
    """One row of qc.tsv."""

    series: str  # its prefix, such as "sub-01_ses-2"
    rating: Rating
    method: str | None = None  # None stands for every method
    note: str = ""


class Review(NamedTuple):
    """What the tables say of a series' quality."""

    rated: Rated | None
    flags: list[str]

    @property
    def rating(self) -> Rating | None:
        return self.rated.rating if self.rated else None

    @property
    def note(self) -> str | None:
        return self.rated.note if self.rated else None

    @property
    def codes(self) -> str:
        """The flags as one cell of a table."""
        return ",".join(self.flags)


@dataclass(frozen=True)
class Ratings:
    """The rows of qc.tsv that hold."""

    rows: dict[tuple[str, str | None], Rated] = field(default_factory=dict)  # by series and method

    def of(self, series: str, method: str) -> Rated | None:
        """Return a series' rating under a method. A row for that method comes before one for all."""
        return self.rows.get((series, method)) or self.rows.get((series, None))

    def has_failed(self, series: str, method: str) -> bool:
        """Return whether a series is rated `fail` under a method, and so is left out of the cohort's figures."""
        rated = self.of(series, method)
        return rated is not None and rated.rating is Rating.FAIL


def _files(top: Path, names: Collection[str]) -> list[Path]:
    """Return the files of these names, also with QC in capitals. The folder is too large to list."""
    by_inode: dict[int, Path] = {}
    for name in names:
        for path in (top / name, top / name.replace("qc", "QC"), top / name.upper()):
            if os.path.lexists(path):
                by_inode.setdefault(path.lstat().st_ino, path)  # some file systems ignore case
    return list(by_inode.values())


def _typed_rows(table: PeopleTable, remarks: Remarks) -> Iterator[Rated]:
    """Yield the rows that have a rating, with their series and methods as they were typed."""
    columns = [column_among(table.heading, spellings) for spellings in (_RATING, _METHOD, _NOTE, SESSION)]
    if columns[0] is None:
        remarks.warn(f"{table.path.name} has no column rating, so it is not used. Name its columns series and rating.")
        return
    unknown = []
    for row in table.rows:
        rating, method, note, session = (row.get(column or "", "") for column in columns)
        name = row.get(table.key, "")
        if session.lower() not in _EMPTY and not re.search(r"(?i)[\W_]ses", name):
            name += "_ses-" + re.sub(r"(?i)^ses[-_]", "", session)
        if rating.lower() in _EMPTY:
            continue
        if rating.lower() not in _SPELLINGS:
            unknown.append(f"{rating[:40]!r} for {name[:60]}")
            continue
        if method.lower() in (*_EMPTY, "all"):
            method = ""
        if note == "n/a":
            note = ""
        note = re.sub(r"[\x00-\x1f\x7f]", " ", note).strip()
        note = re.sub(r"^'(?=[-=+@])", "", note)  # which kept a spreadsheet from running it
        yield Rated(name, _SPELLINGS[rating.lower()], method or None, note)
    if unknown:
        remarks.warn(f"{table.path.name} has ratings that are not used: {listed(unknown)}. Write pass, doubt or fail.")


class _Candidate(NamedTuple):
    """A row as it applies to one series. Of several, the greatest holds."""

    detail: int  # how many entities it names
    severity: int
    rated: Rated


class _Matcher:
    """Gives typed rows to the series of an output folder."""

    def __init__(self, top: Path, remarks: Remarks) -> None:
        self._remarks = remarks
        self._methods: dict[str, str] = {}  # their names in the tables, by what a user may call them
        self._series: dict[str, set[str]] = {}  # by method
        self._chosen: dict[tuple[str, str | None], _Candidate] = {}
        labels: dict[str, str] = {}
        waiting: dict[str, str] = {}
        for dataset in datasets_in(top):
            run = dataset.require_run()
            self._methods |= dict.fromkeys([dataset.root.name.lower(), run.method_name.lower()], run.method_name)
            met = run.subjects | run.absent
            self._series.setdefault(run.method_name, set()).update(met)
            labels |= met
            waiting |= run.everyone
        started = set(map(participant_of, labels))
        labels |= {prefix: label for prefix, label in waiting.items() if prefix not in started}
        self._finder = SeriesFinder(labels)

    def add(self, table: PeopleTable) -> None:
        """Take in a table's rows, and warn of those that match no series."""
        strangers = []
        for typed in _typed_rows(table, self._remarks):
            prefixes, detail = self._finder(typed.series)
            method = None
            name = repr(typed.series[:60])
            if typed.method:
                method = self._methods.get(typed.method.lower())
                prefixes = [prefix for prefix in prefixes if method and prefix in self._series[method]]
                name += f" with the method {typed.method[:40]!r}"
            if not prefixes:
                strangers.append(name)
            for prefix in prefixes:
                rated = typed._replace(series=prefix, method=method)
                self._choose(_Candidate(detail, list(Rating).index(rated.rating), rated), table.path.name)
        if strangers:
            self._remarks.warn(
                f"{table.path.name} has ratings that match no series: {listed(strangers, 100)}. Spell the series and"
                f" the method ({listed(list(self._series))}) as summary.tsv does."
            )

    def _choose(self, new: _Candidate, file: str) -> None:
        key = new.rated.series, new.rated.method
        old = self._chosen.setdefault(key, new)
        if old.detail == new.detail and old.severity != new.severity:
            self._remarks.warn(f"{file} has different ratings for {new.rated.series}; the worst is used.")
        if (new.detail, new.severity) > (old.detail, old.severity):
            self._chosen[key] = new

    def ratings(self) -> Ratings:
        """Return the rows that hold. One for a session comes before one for its subject, whatever their methods."""
        rows = {}
        for (series, method), candidate in self._chosen.items():
            if candidate.detail >= self._chosen.get((series, None), candidate).detail:
                rows[series, method] = candidate.rated
        return Ratings(rows)


def read_ratings(top: Path, remarks: Remarks) -> Ratings:
    """Read the qc.tsv of an output folder, if it has one. Whatever can't be used gets a warning."""
    files = _files(top, _FILE_NAMES)
    if not files:
        for workbook in _files(top, _WORKBOOKS):
            remarks.warn(f"{workbook.name} is not read. Save it as text, named qc.tsv or qc.csv.")
        return Ratings()
    matcher = _Matcher(top, remarks)
    for path in files:
        try:
            matcher.add(read_people_table(path, _SERIES, free_text=_NOTE))
        except InputError as error:
            remarks.warn(f"{str(error).replace(str(path), path.name)}. Its ratings are not used.")
    return matcher.ratings()
