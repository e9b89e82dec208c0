"""The unit of work. A task reads and writes files, returns a few JSON values, and may be killed and repeated."""

import contextlib
import errno
import os
import resource
import socket
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import Damaged, is_listed

USUAL_SECONDS = 2.0  # to ingest or export a brain at 1 mm
DISPATCH_SECONDS = 0.005  # what a dask scheduler on a slow core takes for a task; `hpcqmri study scaling` measures it


@dataclass(frozen=True, eq=False)
class Task:
    key: str
    stage: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    needs: tuple[str, ...] = ()  # tasks that must succeed first; keys outside the graph count as done
    seconds: float = USUAL_SECONDS  # a rough cost, for packing tasks together
    group: str = ""  # if one of a group's tasks keeps killing its worker, they all fail
    flow: str = ""  # that yielded it
    obsolete_mark: Path | None = None  # once this file exists, the task's work is no longer needed
    version: str = CODE  # the driver's, which the outputs will name


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    error: str | None = None
    kind: str | None = None  # of error: input, damaged, system or bug
    trace: str | None = None
    seconds: float = 0.0
    cpu_seconds: float = 0.0  # of its own thread
    host: str = ""
    memory: int = 0  # the peak so far of the process that ran it, in bytes


Outcomes = dict[str, Outcome]


def _host() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def version_mismatch(driver: str) -> Outcome | None:
    if driver == CODE:
        return None
    cause = f"{_host()} runs hpcqmri {CODE}, and the driver {driver}. Install the same version for both"
    return Outcome(error=cause, kind="system", host=_host())


def attempt(task: Task, *needed: Outcome) -> Outcome:
    """Run a task, and return its failure instead of raising it. A failed need is passed on.

    Dask may run a task again at any time, even after another has removed the files that it reads.
    """
    for outcome in needed:
        if outcome.error:
            return Outcome(error=outcome.error, kind=outcome.kind)
    if task.obsolete_mark and task.obsolete_mark.exists():
        return Outcome(host=_host())
    outcome = version_mismatch(task.version) or _call(task)
    if outcome.error and task.obsolete_mark and is_listed(task.obsolete_mark):
        return Outcome(host=_host())
    return outcome


def _call(task: Task) -> Outcome:
    started = time.perf_counter()
    cpu_started = time.thread_time()
    host = _host()
    try:
        value = task.function(*task.arguments)
        seconds = time.perf_counter() - started
        return Outcome(
            value, seconds=seconds, cpu_seconds=time.thread_time() - cpu_started, host=host, memory=peak_memory()
        )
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
        return 1024 * int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def system_message(error: OSError | MemoryError) -> str:
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer workers, or ask for more memory, and run the same command again"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk or the quota is full ({error}). Free some space, and run the same command again"
    return str(error)
