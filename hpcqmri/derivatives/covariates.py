"""What the raw dataset's participants.tsv and sessions.tsv say of each series."""

import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.subjects import Name, participant_of, session_in
from hpcqmri.io.people_tables import (
    PARTICIPANT,
    SESSION,
    Cells,
    LabelFinder,
    PeopleTable,
    bare_label,
    column_among,
    read_people_table,
)

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = ("", "n/a")


def _table_at(stem: Path) -> Path | None:
    """Return a table's file, even if it isn't fetched: reading it then says so."""
    for ending in ("tsv", "csv"):
        path = stem.with_name(f"{stem.name}.{ending}")
        if os.path.lexists(path):
            return path
    return None


def _read(path: Path | None, spellings: tuple[str, ...], remarks: Remarks) -> PeopleTable | None:
    if path is None:
        return None
    try:
        return read_people_table(path, spellings)
    except InputError as error:
        remarks.warn(f"{error}. Its columns are left out of regions.tsv.")
        return None


def _by_label(table: PeopleTable, entity: str, labels: Collection[str], remarks: Remarks) -> dict[str, Cells]:
    """Return a table's rows by the label of their subject or session, with warnings for what doesn't match."""
    rows: dict[str, Cells] = {}
    strangers = []
    what = "subject" if entity == "sub" else "session"
    label_named = LabelFinder(entity, labels)
    for row in table.rows:
        cells = {name: cell for name, cell in row.items() if name != table.key}
        named = row.get(table.key, "")
        label = label_named(named)
        if label is None:
            strangers.append(repr(named[:40]))
        elif rows.setdefault(label, cells) != cells:
            remarks.warn(f"{table.path} has different rows for {entity}-{label}; where they differ, neither is used.")
            rows[label] = {name: cell for name, cell in rows[label].items() if cells.get(name) == cell}
    if strangers:
        remarks.warn(f"{table.path} has rows that match no {what}: {listed(strangers)}. Check their spelling.")
    missing = [f"{entity}-{label}" for label in labels if label not in rows]
    if missing:
        remarks.warn(f"{table.path} has no row for {listed(missing)}.")
    return rows


def _join_spellings(rows: Collection[Cells], remarks: Remarks) -> None:
    """Make one column of those whose names differ only in case, under the commonest spelling."""
    counts = Counter(name for cells in rows for name in cells)
    usual: dict[str, str] = {}
    for name, _ in counts.most_common():
        usual.setdefault(name.casefold(), name)
    if len(usual) == len(counts):
        return
    values: dict[tuple[int, str], set[str]] = {}
    for number, cells in enumerate(rows):
        for name, cell in cells.items():
            if cell not in _MISSING:
                values.setdefault((number, name.casefold()), set()).add(cell)
    disputed = {name for (_, name), versions in values.items() if len(versions) > 1}
    for name in sorted(disputed):
        remarks.warn(f"A row has different values under two spellings of {usual[name]}, so they stay two columns.")
    for cells in rows:
        typed = dict(cells)
        cells.clear()
        for name, cell in typed.items():
            column = name if name.casefold() in disputed else usual[name.casefold()]
            if cells.get(column, "") in _MISSING:
                cells[column] = cell


def _use_decimal_points(rows: Collection[Cells], remarks: Remarks) -> None:
    """Turn 34,5 into 34.5, in the columns whose every comma can be a decimal one."""
    with_commas: dict[str, list[Cells]] = {}
    for cells in rows:
        for name, cell in cells.items():
            if "," in cell:
                with_commas.setdefault(name, []).append(cells)
    for name, comma_rows in with_commas.items():
        if not all(_DECIMAL_COMMA.fullmatch(cells[name]) for cells in comma_rows):
            continue
        if all(_THOUSANDS.fullmatch(cells[name]) for cells in comma_rows):
            remarks.warn(
                f"The comma of {comma_rows[0][name]} in the column {name} may mark decimals or thousands, so it stays"
                " text. Write it with a decimal point, or without the comma."
            )
            continue
        for cells in comma_rows:
            cells[name] = cells[name].replace(",", ".")


class _SharedSessions:
    """A table of sessions at the top of the dataset: the same rows for all subjects, or some for each."""

    def __init__(self, table: PeopleTable) -> None:
        self._table = table
        self._column = column_among(list(table.rows[0]), PARTICIPANT)
        self._rows: dict[str, list[Cells]] = {}
        for row in table.rows:
            subject = row.get(self._column or "")
            if subject:
                cells = {name: cell for name, cell in row.items() if name != self._column}
                self._rows.setdefault(bare_label(subject, "sub"), []).append(cells)

    def of(self, label: str) -> PeopleTable:
        """Return the rows that hold for one subject."""
        if not self._column:
            return self._table
        return replace(self._table, rows=self._rows.get(bare_label(label, "sub"), []))


def _participant_rows(raw: Path, labels: Collection[str], remarks: Remarks) -> dict[str, Cells]:
    table = _read(_table_at(raw / "participants"), PARTICIPANT, remarks)
    if not table:
        return {}
    rows = _by_label(table, "sub", dict.fromkeys(labels), remarks)
    return {Name(label).prefix: cells for label, cells in rows.items()}


def _session_rows(raw: Path, labels: Collection[str], remarks: Remarks) -> dict[tuple[str, str | None], Cells]:
    """Return the rows by subject and session. A subject's own table comes before the one at the top."""
    top_level = _read(_table_at(raw / "sessions"), SESSION, remarks)
    shared = None
    if top_level and top_level.rows:
        shared = _SharedSessions(top_level)
    rows: dict[tuple[str, str | None], Cells] = {}
    for label in labels:
        path = _table_at(raw / f"sub-{label}" / f"sub-{label}_sessions")
        table = _read(path, SESSION, remarks)
        if shared and not path:
            table = shared.of(label)
        if not table:
            continue
        sessions = [folder.name.removeprefix("ses-") for folder in sorted(raw.glob(f"sub-{label}/ses-*"))]
        for session, cells in _by_label(table, "ses", sessions, remarks).items():
            rows[Name(label).prefix, session] = cells
    return rows


@dataclass(frozen=True)
class Covariates:
    """The cells of the raw dataset's tables, such as age and group, which regions.tsv repeats."""

    participants: dict[str, Cells] = field(default_factory=dict)  # by "sub-01"
    sessions: dict[tuple[str, str | None], Cells] = field(default_factory=dict)

    @classmethod
    def of(cls, raw: Path | None, remarks: Remarks) -> Self:
        """Read the tables of a BIDS dataset. Whatever can't be used gets a warning."""
        if raw is None:
            return cls()
        labels = bids.subject_labels(raw)
        participants = _participant_rows(raw, labels, remarks)
        sessions = _session_rows(raw, labels, remarks)
        for rows in (participants.values(), sessions.values()):
            _join_spellings(rows, remarks)
            _use_decimal_points(rows, remarks)
        return cls(participants, sessions)

    def of_participant(self, prefix: str) -> Cells:
        """Return what participants.tsv says of a series' subject, by column."""
        return self.participants.get(participant_of(prefix), {})

    def of_session(self, prefix: str) -> Cells:
        """Return what sessions.tsv says of a series' session, by column."""
        return self.sessions.get((participant_of(prefix), session_in(prefix)), {})
