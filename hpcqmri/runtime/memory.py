"""The memory that a job may use, and the memory that its processes and tasks need together."""

import itertools
import os
from collections.abc import Iterable
from typing import NamedTuple

from hpcqmri.core import cgroup
from hpcqmri.spec.cluster import MOST_WORKERS, Cluster

PROCESS_BYTES = 220_000_000  # Python and the libraries
COMPILER_BYTES = 100_000_000  # on a first run, in one process at a time
ANY_NUMBER = MOST_WORKERS  # of tasks: as many as there are cores


class MemoryLimit(NamedTuple):
    """The bytes that all the processes of a job may hold."""

    size: int
    source: str  # the words before the size, in a message
    remedy: str  # the words before a larger size
    is_enforced: bool = True  # else it is only the user's wish

    def __str__(self) -> str:
        return f"{self.source} {gigabytes(self.size)}"


class StepMemory(NamedTuple):
    """What each task of one step holds, beside its process."""

    title: str  # as in "fitting needs 2 GB"
    size: int  # bytes
    tasks: int = 1  # of one flow, that may run at once
    remedy: str = ""  # what would make it smaller


class Footprint(NamedTuple):
    """The memory of a flow's steps. Those of one phase may run side by side, and the phases follow each other."""

    phases: tuple[tuple[StepMemory, ...], ...]
    libraries: int = 0  # bytes that it loads, and that stay in each process
    freed: int = 0  # bytes that each process may keep of its earlier tasks, for reuse

    @property
    def steps(self) -> list[StepMemory]:
        return list(itertools.chain.from_iterable(self.phases))

    @property
    def largest(self) -> StepMemory:
        return max(self.steps, key=lambda step: step.size)

    @property
    def least(self) -> int:
        """The bytes of one process with its largest task, and nothing to spare."""
        return PROCESS_BYTES + self.libraries + self.largest.size

    @property
    def on_one_core(self) -> int:
        """The peak of the smallest job that can run it."""
        return self.of_job(cores=1, processes=1, flows=1)

    def _of_tasks(self, cores: int, flows: int) -> int:
        """Return the most that the tasks of so many such flows hold at once."""
        each_flow = max(_largest_together(phase, cores, 1) for phase in self.phases)
        return min(flows * each_flow, _largest_together(self.steps, cores, flows))

    def of_job(self, cores: int, processes: int, flows: int) -> int:
        """Return the peak of a job's processes together. With `processes` = 1 it has no children."""
        interpreters = job_memory(cores, processes, 0) + processes * self.libraries
        left_over = max(processes * self.freed, COMPILER_BYTES)  # what the compiler frees is kept for reuse too
        return interpreters + left_over + self._of_tasks(cores, flows)


def one_step(title: str, size: int, remedy: str = "") -> Footprint:
    """Return the footprint of work whose tasks are all alike."""
    step = StepMemory(title, size, ANY_NUMBER, remedy)
    return Footprint(((step,),))


def largest_footprint(footprints: Iterable[Footprint]) -> Footprint:
    """Return the one that needs most. A cohort has few different ones."""
    return max(dict.fromkeys(footprints), key=lambda footprint: footprint.on_one_core)


def _largest_together(steps: Iterable[StepMemory], cores: int, flows: int) -> int:
    """Return the bytes of the largest tasks that these cores can run at once."""
    total = 0
    for step in sorted(steps, key=lambda step: -step.size):
        running = min(cores, flows * step.tasks)
        total += running * step.size
        cores -= running
    return total


def job_memory(cores: int, processes: int, per_core: int) -> int:
    """Return the bytes that a job's processes need together."""
    interpreters = 1
    if processes > 1:
        interpreters += processes
    return interpreters * PROCESS_BYTES + cores * per_core


def gigabytes(size: int) -> str:
    """Return a size for a message, such as "1.25 GB"."""
    return f"{size / 1e9:.3g} GB"


def own_limit() -> MemoryLimit:
    """Return the limit of this process and its children: its cgroup's, or else the machine's memory."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = cgroup.memory_limit()
    if limit and limit < machine:
        return MemoryLimit(limit, "this process's cgroup allows", "Raise the limit of its container, job or session to")
    return MemoryLimit(machine, "this machine has", "Use a machine or a --cluster with")


def limits_of(cluster: Cluster, is_submitted: bool = False) -> list[MemoryLimit]:
    """Return the limits of each job, the tightest first. A local run's job is this process, unless it is submitted."""
    limits = []
    if cluster.backend == "local" and not is_submitted:
        limits.append(own_limit())
    if cluster.memory:
        is_enforced = cluster.submits_jobs or is_submitted
        limits.append(MemoryLimit(cluster.memory, "memory =", "Raise the cluster file's `memory` to", is_enforced))
    return sorted(limits)


def shortfall(needed: int, limits: Iterable[MemoryLimit]) -> str | None:
    """Return a warning's text, if a job may need more than the system will give it."""
    for limit in limits:
        if limit.is_enforced and needed > limit.size:
            return (
                f"The run may need {gigabytes(needed)} of memory, and {limit}, so it may be killed."
                f" {limit.remedy} that much."
            )
    return None
