"""What a subject has in the output folder, and what it lacks."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple, Self

from hpcqmri.core.arrays import digest
from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import Results, SubjectRecord
from hpcqmri.discovery import bids
from hpcqmri.discovery.subjects import Name, participant_of
from hpcqmri.io.paths import by_number
from hpcqmri.io.storage.files import look_again


class State(StrEnum):
    """How far a series has come, as summary.tsv and `status` show it."""

    DONE = "done"
    PENDING = "pending"
    FAILED = "failed"
    ABSENT = "absent"  # in a run of several methods, the session lacks this one's scans


class Listed(NamedTuple):
    """A series as the folder lists it, before its record is read."""

    prefix: str
    label: str
    error: str | None = None  # of its check, or of its last try
    is_absent: bool = False


@dataclass(frozen=True)
class SubjectState:
    """One series in the output folder. An error doesn't hide the results that it had before."""

    prefix: str
    label: str
    error: str | None
    record: SubjectRecord | None
    is_intact: bool  # every file that the record vouches for is as it was written
    has_page: bool
    is_absent: bool = False

    @classmethod
    def read(cls, dataset: Dataset, listed: Listed) -> Self:
        """Read a series' record, and check its files against it."""
        if listed.is_absent:
            return cls(listed.prefix, listed.label, None, None, is_intact=False, has_page=False, is_absent=True)
        record = dataset.record(listed.prefix)
        has_page = dataset.page_path(listed.prefix).exists()
        return cls(listed.prefix, listed.label, listed.error, record, dataset.is_done(record), has_page)

    @classmethod
    def awaited(cls, dataset: Dataset, listed: Listed, deadline: float) -> Self:
        """Read a series that another host has finished. NFS may show its files late, until `deadline` in Unix time."""
        state = cls.read(dataset, listed)
        pause = 0.0
        while state.results is None and time.time() < deadline:
            time.sleep(pause)
            pause = 0.5
            record = dataset.current_record(listed.prefix)
            files = record.files if record else []
            folders: set[Path] = set()
            for file in files:
                folders.update(Path(file).parents)
            for folder in folders:
                look_again(dataset.root / folder)
            state = cls.read(dataset, listed)
        return state

    @property
    def results(self) -> Results | None:
        """Its results, if all their files are as they were written."""
        if self.record and self.is_intact:
            return self.record.results
        return None

    @property
    def state(self) -> State:
        """It is done once it has intact results, in all the spaces that its run asked for."""
        if self.is_absent:
            return State.ABSENT
        if self.error:
            return State.FAILED
        if self.results and self.record and not self.record.lacks_spaces:
            return State.DONE
        return State.PENDING


def list_subjects(dataset: Dataset) -> list[Listed]:
    """Return the series that runs have met, and the input's subjects that none has, in order."""
    run = dataset.require_run()
    everyone = run.everyone
    raw = raw_dataset(dataset.root)
    if raw:
        everyone = {Name(label).prefix: label for label in bids.subject_labels(raw)}
    labels = run.subjects | run.absent
    met = set(map(participant_of, labels))
    removed = set(run.removed)
    for prefix, label in everyone.items():
        if prefix not in met and digest(prefix) not in removed:
            labels[prefix] = label
    errors = {prefix: dataset.failure(prefix) for prefix in dataset.failed()} | run.errors
    in_order = sorted(labels, key=by_number)
    return [Listed(prefix, labels[prefix], errors.get(prefix), prefix in run.absent) for prefix in in_order]


def subject_states(dataset: Dataset) -> Iterator[SubjectState]:
    """Yield the subjects' states one at a time, as a cohort's records are large together."""
    for listed in list_subjects(dataset):
        yield SubjectState.read(dataset, listed)
