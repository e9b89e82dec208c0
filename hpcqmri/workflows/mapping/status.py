"""How far a run has come."""

from collections import Counter
from dataclasses import dataclass

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.summary import State, subject_states
from hpcqmri.runtime.lock import living_claims
from hpcqmri.runtime.session import runs_folder


@dataclass(frozen=True)
class SubjectStatus:
    label: str
    state: State
    error: str | None


@dataclass(frozen=True)
class RunStatus:
    """As `status --json` prints it."""

    done: int
    pending: int
    failed: int
    running: bool
    subjects: dict[str, SubjectStatus]


def run_status(dataset: Dataset) -> RunStatus:
    subjects = {entry.prefix: SubjectStatus(entry.label, entry.state, entry.error) for entry in subject_states(dataset)}
    counts = Counter(subject.state for subject in subjects.values())
    running = bool(living_claims(runs_folder(dataset.root)))
    return RunStatus(counts[State.DONE], counts[State.PENDING], counts[State.FAILED], running, subjects)
