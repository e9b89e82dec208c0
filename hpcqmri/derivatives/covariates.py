"""What the raw dataset's participants.tsv and sessions.tsv say of each series."""

import os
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


def _table_at(stem: Path) -> Path | None:
    """Return a table's file, even if it isn't fetched: reading it then says so."""
    return next(filter(os.path.lexists, (stem.with_name(f"{stem.name}.{ending}") for ending in ("tsv", "csv"))), None)


def _read(path: Path | None, spellings: tuple[str, ...], remarks: Remarks) -> PeopleTable | None:
    try:
        return read_people_table(path, spellings) if path else None
    except InputError as error:
        remarks.warn(f"{error}. Its columns are left out of regions.tsv.")
        return None


def _by_label(table: PeopleTable, entity: str, labels: Collection[str], remarks: Remarks) -> dict[str, Cells]:
    found: dict[str, Cells] = {}
    strangers = []
    what = "subject" if entity == "sub" else "session"
    label_named = LabelFinder(entity, labels)
    for row in table.rows:
        cells = {name: cell for name, cell in row.items() if name != table.key}
        named = row.get(table.key, "")
        label = label_named(named)
        if label is None:
            strangers.append(repr(named[:40]))
        elif found.setdefault(label, cells) != cells:
            remarks.warn(f"{table.path} has different rows for {entity}-{label}; where they differ, neither is used.")
            found[label] = {name: cell for name, cell in found[label].items() if cells.get(name) == cell}
    if strangers:
        remarks.warn(f"{table.path} has rows that match no {what}: {listed(strangers)}. Check their spelling.")
    if missing := [f"{entity}-{label}" for label in labels if label not in found]:
        remarks.warn(f"{table.path} has no row for {listed(missing)}.")
    return found


class _SharedSessions:
    """A table of sessions at the top of the dataset: the same rows for all subjects, or some for each."""

    def __init__(self, table: PeopleTable) -> None:
        self._table = table
        self._column = column_among(list(table.rows[0]), PARTICIPANT)
        self._rows: dict[str, list[Cells]] = {}
        for row in table.rows:
            if subject := row.get(self._column or ""):
                cells = {name: cell for name, cell in row.items() if name != self._column}
                self._rows.setdefault(bare_label(subject, "sub"), []).append(cells)

    def of(self, label: str) -> PeopleTable:
        if not self._column:
            return self._table
        return replace(self._table, rows=self._rows.get(bare_label(label, "sub"), []))


@dataclass(frozen=True)
class Covariates:
    participants: dict[str, Cells] = field(default_factory=dict)  # by "sub-01"
    sessions: dict[tuple[str, str | None], Cells] = field(default_factory=dict)

    @classmethod
    def of(cls, raw: Path | None, remarks: Remarks) -> Self:
        found = cls()
        if raw is None:
            return found
        labels = bids.subject_labels(raw)
        if table := _read(_table_at(raw / "participants"), PARTICIPANT, remarks):
            rows = _by_label(table, "sub", dict.fromkeys(labels), remarks)
            found.participants.update({Name(label).prefix: cells for label, cells in rows.items()})
        top_level = _read(_table_at(raw / "sessions"), SESSION, remarks)
        shared = _SharedSessions(top_level) if top_level and top_level.rows else None
        for label in labels:
            own = _table_at(raw / f"sub-{label}" / f"sub-{label}_sessions")
            table = shared.of(label) if shared and not own else _read(own, SESSION, remarks)
            if table:
                sessions = [path.name[4:] for path in sorted(raw.glob(f"sub-{label}/ses-*"))]
                rows = _by_label(table, "ses", sessions, remarks)
                found.sessions.update({(Name(label).prefix, session): cells for session, cells in rows.items()})
        return found

    def of_participant(self, prefix: str) -> Cells:
        return self.participants.get(participant_of(prefix), {})

    def of_session(self, prefix: str) -> Cells:
        return self.sessions.get((participant_of(prefix), session_in(prefix)), {})
