"""What follows when a process, a worker or a job dies under some work. It is the same on every back end.

Whatever was under way becomes a suspect, and is tried again with its job to itself. Only what dies in such a trial
fails. A death that the site caused, as by preemption or a lost node, makes no suspect and fails nothing.
"""

import signal
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcqmri.runtime.tasks import Outcome


class Death(NamedTuple):
    """The end of a process or a job with work under way. An excused one counts against no subject."""

    description: str  # whole sentences, which name the job and the signal
    is_excused: bool = False
    is_silence: bool = False  # of a job that the queue still lists: its node is lost, or its work hangs


class Trial(NamedTuple):
    """Asks that some work has its job to itself."""

    mark: Path | None = None  # a file to make once it is alone, for a driver that can't otherwise tell


@dataclass
class Suspects:
    """The work that was under way at a death, and so is next tried alone."""

    keys: set[str] = field(default_factory=set)
    _silenced: set[str] = field(default_factory=set)  # once, which is put down to the node

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def judge(self, key: str, death: Death, ran_alone: bool) -> Outcome | None:
        """Return the failure of work that was under way at a death, or None if it is to be tried again."""
        if death.is_excused:
            return None
        if death.is_silence and key not in self._silenced:
            self._silenced.add(key)
            return None
        self.keys.add(key)
        if not ran_alone:
            return None
        cause = f"it died again when it ran alone: {death.description} It may need more memory or walltime"
        return Outcome(error=cause, kind="death")


def describe_exit(status: int) -> str:
    """Say how a process ended. A signal's number is negative as Python gives it, and above 128 as a shell does."""
    if status < 0:
        number = -status
    else:
        number = status - 128
    if number not in set(signal.Signals):
        return f"exit status {status}"
    if number == signal.SIGKILL:
        return "killed by SIGKILL, as for lack of memory"
    return f"killed by {signal.Signals(number).name}"
