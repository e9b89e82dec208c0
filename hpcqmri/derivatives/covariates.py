"""What the raw dataset's participants.tsv and sessions.tsv say of each series."""

from collections.abc import Collection
from dataclasses import dataclass, field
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
    PeopleTable,
    column_among,
    label_named,
    read_people_table,
)


def _read(stem: Path, spellings: tuple[str, ...], remarks: Remarks) -> PeopleTable | None:
    path = next(filter(Path.exists, (stem.with_name(f"{stem.name}.{ending}") for ending in ("tsv", "csv"))), None)
    try:
        return read_people_table(path, spellings) if path else None
    except InputError as error:
        remarks.warn(f"{error}, so its columns are left out of regions.tsv.")
        return None


def _by_label(table: PeopleTable, entity: str, labels: Collection[str], remarks: Remarks) -> dict[str, Cells]:
    found: dict[str, Cells] = {}
    strangers = []
    what = "subject" if entity == "sub" else "session"
    for row in table.rows:
        cells = {name: cell for name, cell in row.items() if name != table.key}
        if (label := label_named(row.get(table.key, ""), entity, labels)) is None:
            strangers.append(repr(row.get(table.key, "")[:40]))
        elif found.setdefault(label, cells) != cells:
            remarks.warn(f"{table.path} has different rows for {entity}-{label}; where they differ, neither is used.")
            found[label] = {name: cell for name, cell in found[label].items() if cells.get(name) == cell}
    if strangers:
        remarks.warn(f"{table.path} has rows that match no {what}: {listed(strangers)}. Check their spelling.")
    if missing := [f"{entity}-{label}" for label in labels if label not in found]:
        remarks.warn(f"{table.path} has no row for {listed(missing)}.")
    return found


def _sessions_table(raw: Path, label: str, shared: PeopleTable | None, remarks: Remarks) -> PeopleTable | None:
    """Return a subject's own table, or its rows of one that all subjects share."""
    own = _read(raw / f"sub-{label}" / f"sub-{label}_sessions", SESSION, remarks)
    if own or not shared or not shared.rows:
        return own
    subject = column_among(list(shared.rows[0]), PARTICIPANT)
    rows = [row for row in shared.rows if not subject or label_named(row.get(subject, ""), "sub", [label])]
    return PeopleTable(shared.path, shared.key, [{name: row[name] for name in row if name != subject} for row in rows])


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
        if table := _read(raw / "participants", PARTICIPANT, remarks):
            rows = _by_label(table, "sub", dict.fromkeys(labels), remarks)
            found.participants.update({Name(label).prefix: cells for label, cells in rows.items()})
        shared = _read(raw / "sessions", SESSION, remarks)
        for label in labels:
            if table := _sessions_table(raw, label, shared, remarks):
                sessions = [path.name[4:] for path in sorted(raw.glob(f"sub-{label}/ses-*"))]
                rows = _by_label(table, "ses", sessions, remarks)
                found.sessions.update({(Name(label).prefix, session): cells for session, cells in rows.items()})
        return found

    def of_participant(self, prefix: str) -> Cells:
        return self.participants.get(participant_of(prefix), {})

    def of_session(self, prefix: str) -> Cells:
        return self.sessions.get((participant_of(prefix), session_in(prefix)), {})
