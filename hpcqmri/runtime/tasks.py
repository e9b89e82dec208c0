"""The unit of work. A task reads and writes files, returns a few JSON values, and may be killed and repeated."""

import contextlib
import errno
import os
import resource
import socket
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import Damaged

USUAL_SECONDS = 2.0  # to ingest or export a brain at 1 mm
DISPATCH_SECONDS = 0.005  # what a dask scheduler on a slow core takes for a task; `hpcqmri study scaling` measures it
MOST_REPAIRS = 8  # further tries after damaged files, each of which finds those that the last one's hid
_REPEATED_STAGES = ("identify", "locate", "read", "ingest")  # by every try


@dataclass(frozen=True, eq=False)
class Task:
    """The call `function(*arguments)`, with what the runtime must know to schedule and repeat it."""

    key: str  # the same work has the same key, and no other work has
    stage: str  # such as "fit"; progress is counted by it
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    needs: tuple[str, ...] = ()  # tasks that must succeed first; keys outside the graph count as done
    seconds: float = USUAL_SECONDS  # a rough cost, for packing tasks together
    group: str = ""  # if one of a group's tasks keeps killing its worker, they all fail
    flow: str = ""  # that yielded it
    is_obsolete: Callable[[], bool] | None = None  # whether its work is no longer needed
    is_on_scratch: bool = False  # so what it writes is lost with its job
    version: str = CODE  # the driver's, which the outputs will name


@dataclass(frozen=True)
class Outcome:
    """How a task or a flow ended: with a value, or with an error's message."""

    value: Any = None
    error: str | None = None
    kind: str | None = None  # of error: input, damaged, system, death or bug
    trace: str | None = None
    seconds: float = 0.0
    cpu_seconds: float = 0.0  # of its own thread
    host: str = ""
    memory: int = 0  # the peak so far of the process that ran it, in bytes
    notes: tuple[str, ...] = ()  # for the driver to say, each once in a run
    lacks: tuple[Task, ...] = ()  # what a whole flow wants to be run for it, before it is tried again


Outcomes = dict[str, Outcome]


@dataclass
class Tally:
    """What some tasks of one stage took, on one host."""

    stage: str
    host: str
    is_on_scratch: bool = False
    tasks: int = 0
    failures: int = 0
    seconds: float = 0.0
    longest: float = 0.0  # s
    cpu_seconds: float = 0.0
    memory: int = 0  # the largest peak of their processes, in bytes
    traces: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, task: Task, outcome: Outcome) -> "Tally":
        """Return the tally of one task."""
        tally = cls(task.stage, outcome.host, task.is_on_scratch)
        tally.add(task, outcome)
        return tally

    @property
    def stores_work(self) -> bool:
        """Whether its tasks left something that a later try needn't repeat."""
        return self.tasks > self.failures and self.stage not in _REPEATED_STAGES and not self.is_on_scratch

    def add(self, task: Task, outcome: Outcome) -> None:
        """Count a task that has ended."""
        self.tasks += 1
        self.failures += bool(outcome.error)
        self.seconds += outcome.seconds
        self.longest = max(self.longest, outcome.seconds)
        self.cpu_seconds += outcome.cpu_seconds
        self.memory = max(self.memory, outcome.memory)
        if outcome.trace:
            self.traces.append(f"{task.key} failed on {outcome.host}:\n{outcome.trace}")


def host_name() -> str:
    """Return the node's name as the batch system knows it."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def version_mismatch(driver: str) -> Outcome | None:
    """Return a failure if this process doesn't run the very code that the driver does."""
    if driver == CODE:
        return None
    cause = f"{host_name()} runs hpcqmri {CODE}, and the driver {driver}. Install the same version for both"
    return Outcome(error=cause, kind="system", host=host_name())


def attempt(task: Task, *needed: Outcome) -> Outcome:
    """Run a task, and return its failure instead of raising it. A failed need is passed on.

    Dask may run a task again at any time, even after another has removed the files that it reads.
    """
    for outcome in needed:
        if outcome.error:
            return Outcome(error=outcome.error, kind=outcome.kind)
    if _is_obsolete(task):
        return Outcome(host=host_name())
    outcome = version_mismatch(task.version) or _call(task)
    if outcome.error and _is_obsolete(task):
        return Outcome(host=host_name())
    return outcome


def _is_obsolete(task: Task) -> bool:
    with contextlib.suppress(OSError, InputError):  # the task will meet the fault too, and report it
        return task.is_obsolete is not None and task.is_obsolete()
    return False


def _call(task: Task) -> Outcome:
    started = time.perf_counter()
    cpu_started = time.thread_time()
    host = host_name()
    try:
        value = task.function(*task.arguments)
        seconds = time.perf_counter() - started
        cpu_seconds = time.thread_time() - cpu_started
        return Outcome(value, seconds=seconds, cpu_seconds=cpu_seconds, host=host, memory=peak_memory())
    except InputError as error:
        return Outcome(error=str(error), kind="input", host=host)
    except RunError as error:
        return Outcome(error=str(error), kind="system", host=host)
    except Damaged as error:
        return Outcome(error=str(error), kind="damaged", host=host)
    except (OSError, MemoryError) as error:
        return Outcome(error=system_message(error), kind="system", trace=traceback.format_exc(), host=host)
    except Exception as error:
        return Outcome(error=f"{task.stage} failed with {error!r}", kind="bug", trace=traceback.format_exc(), host=host)


def peak_memory() -> int:
    """Return the peak memory of this process, in bytes.

    On Linux `ru_maxrss` would include the peak of the process that started it.
    """
    with contextlib.suppress(OSError, IndexError):
        status = Path("/proc/self/status").read_bytes()
        kilobytes = status.split(b"VmHWM:")[1].split()[0]
        return 1024 * int(kilobytes)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def system_message(error: OSError | MemoryError) -> str:
    """Return the message for a fault of the system, with the remedy where memory or the disk is full."""
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer workers, or ask for more memory, and run the same command again"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk or the quota is full ({error}). Free some space, and run the same command again"
    return str(error)
