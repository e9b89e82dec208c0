"""What every batch system can do: submit, list and cancel jobs."""

import os
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import RunError

_NO_TEXT = "$^"  # a pattern that no line of text matches
_PASSING = re.compile(
    r"timed? ?out|unable to (contact|send)|connect(ion)? (failure|refused|reset)|temporarily|try again|standby"
    r"|zero bytes|communication|not responding|unexpected message|munge|authentication error|commlib"
    r"|(cannot|failed to|can't) connect|is down",
    re.I,
)


class Unavailable(RunError):
    """The batch system didn't answer, which usually passes."""


class TooManyJobs(RunError):
    """The site's limit on submitted jobs is reached."""


class State(Enum):
    """A job's state, in the few kinds that all batch systems have."""

    WAITING = auto()
    HELD = auto()  # by the system itself, as after a failed launch; a job that a person holds is waiting
    RUNNING = auto()
    SUSPENDED = auto()
    ENDING = auto()  # it may still be requeued
    ENDED = auto()


class Queued(NamedTuple):
    """A job as the batch system lists it."""

    job: str  # 12, or 12_3 for an element of an array
    name: str
    state: State
    state_name: str  # in the system's own words
    time_left: str = ""
    reason: str = ""

    @property
    def under_way(self) -> bool:
        return self.state is not State.ENDED


def job_name(folder: Path) -> str:
    """Name jobs by their run's folder, so that a later run finds the jobs of one that was killed."""
    return f"hpcqmri-{digest(str(folder.resolve()))[:10]}"


@dataclass(frozen=True)
class BatchSystem(ABC):
    """The commands of one batch system, as run on this host."""

    where: tuple[str, ...] = ()  # options that name another cluster

    backend: ClassVar[str]
    title: ClassVar[str]
    submit_command: ClassVar[str]
    job_id_lines: ClassVar[tuple[str, ...]]  # shell lines that set $job, as listed, and $log_id
    submit_limit: ClassVar[str]  # how it words the refusal of one job too many
    ignored_variables: ClassVar[str] = _NO_TEXT  # a pattern of those that its commands must not see
    set_variables: ClassVar[Mapping[str, str]] = {}  # for its commands

    @classmethod
    def for_script(cls, script: str) -> Self:
        """Return the system at the cluster or server that a script's directives name."""
        return cls()

    def _not_found(self, command: str) -> RunError:
        return RunError(f"{command} was not found. Run this on a {self.title} login node, or leave out --cluster")

    def require_usable(self, script: str) -> None:
        """Refuse a system that isn't installed, or that would misread the script."""
        if not shutil.which(self.submit_command):
            raise self._not_found(self.submit_command)

    @abstractmethod
    def submit(self, script: str, logs: Path, *options: str) -> str:
        """Submit a script, and return the job's id."""

    @abstractmethod
    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        """Return this user's jobs that have any of these names."""

    @abstractmethod
    def cancel(self, *jobs: str) -> None:
        """End the jobs with these ids, whether they wait or run."""

    @abstractmethod
    def release(self, job: str) -> None:
        """Let a held job wait again."""

    def whole_id(self, job: str) -> str:
        """Return a job's id as the system's commands take it."""
        return job

    def why_waiting(self, job: str) -> str:
        """Return why a job waits, where the list of jobs doesn't say. It may be slow, so ask seldom."""
        return ""

    def cancel_named(self, name: str) -> None:
        """End all of this user's jobs that have this name."""
        jobs = [queued.job for queued in self.list_jobs([name]) if queued.under_way]
        if jobs:
            self.cancel(*jobs)

    def command(self, *words: str, script: str | None = None, harmless: str = _NO_TEXT) -> str:
        """Run one of the system's commands, and return its output. A failure that matches `harmless` is none."""
        environment = {key: value for key, value in os.environ.items() if not re.fullmatch(self.ignored_variables, key)}
        environment |= self.set_variables
        try:
            result = subprocess.run(
                words, input=script or "", env=environment, capture_output=True, errors="replace", timeout=120
            )
        except FileNotFoundError:
            raise self._not_found(words[0]) from None
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{words[0]} didn't answer within two minutes; is {self.title} up?") from None
        if result.returncode == 0:
            return result.stdout
        output = result.stderr.strip() or result.stdout
        said = " ".join(output.split())[-600:]
        if said and re.search(harmless, said, re.I):
            return result.stdout
        if re.search(self.submit_limit, said, re.I):
            raise TooManyJobs(f"{words[0]} refused: {said}")
        if _PASSING.search(said):
            raise Unavailable(f"{words[0]} failed: {said}")
        raise RunError(f"{words[0]} refused: {said}. Check the cluster file against the site's rules")


def job_id_in(printed: str, pattern: str) -> str:
    """Find the id in a submission's output, which may start with a site's banner."""
    ids = re.findall(pattern, printed, re.M)
    if not ids:
        raise Unavailable(f"the submission printed no job id: {printed.strip()[-200:]!r}")
    return ids[-1]
