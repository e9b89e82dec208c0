"""How many jobs and processes some work can use, and where each of its flows runs. It decides for every back end."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

from hpcqmri.runtime.flows import Flow
from hpcqmri.spec.cluster import Cluster

SHORT = 60.0  # s: the most that a whole flow or a bundle should take, and the least work that is worth a core
PROCESS_BYTES = 220_000_000  # Python and the libraries
_SMALL_RUN = 10.0  # s of work, of which starting children would cost more than they save
_CORES_PER_PROCESS = 4  # where tasks mostly run kernels, which release the GIL
_WORTH_SPREADING = 20.0  # s, for a flow in an array while jobs would stand idle


class Cost(NamedTuple):
    """What a flow is expected to need."""

    seconds: float  # on one core
    is_known: bool = True  # else the seconds are only a lower bound
    shared_seconds: float = 0.0  # for state that is made once for many flows
    memory: int = 0  # bytes, for each core that works on it
    scratch: int = 0  # bytes


class Seat(NamedTuple):
    """Where a flow runs."""

    cores: int = 1  # its share of the run's
    in_one_job: bool = False  # else its tasks go to any worker
    is_whole: bool = False  # all its tasks run on one core
    scratch: Path | None = None  # an empty folder on its node
    may_hand_back: bool = False  # it may end with what it `lacks`, for all cores to make


class Costed(Protocol):
    @property
    def cost(self) -> Cost: ...


class SeatedFlow(Flow, Costed, Protocol):
    seat: Seat


Placed = TypeVar("Placed", bound=Costed)  # a flow, or in a dry run what stands for one


class Demand(NamedTuple):
    """What a run's tasks ask of a cluster."""

    seconds: float  # in all; infinite if there is no telling
    needs_interpreters: bool = False  # its tasks spend much of their time in Python
    memory: int = 0  # bytes, for each core


@dataclass(frozen=True)
class Placement(Generic[Placed]):
    """Which flows take which seat."""

    cluster: Cluster  # with the jobs and processes to use
    whole: list[Placed] = field(default_factory=list)
    in_one_job: list[Placed] = field(default_factory=list)  # on the cores of one element of an array
    spread: list[Placed] = field(default_factory=list)

    @property
    def description(self) -> str:
        cluster = self.cluster
        seats = f"{len(self.whole)} whole, {len(self.in_one_job)} in one job each, {len(self.spread)} spread"
        return f"Placed: {seats}; on {cluster.total_cores} cores, with processes = {cluster.processes}."


def machine_memory() -> int:
    """Return this machine's memory, in bytes."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def process_count(cluster: Cluster, demand: Demand) -> int:
    """Return the child processes for each job, or 1 for none."""
    if cluster.processes:
        return min(cluster.processes, cluster.cores)
    if cluster.backend == "local" and demand.seconds < _SMALL_RUN:
        return 1
    wanted = cluster.cores if demand.needs_interpreters else math.ceil(cluster.cores / _CORES_PER_PROCESS)
    memory = cluster.memory or machine_memory()
    for_children = memory - PROCESS_BYTES - cluster.cores * demand.memory
    return max(min(wanted, for_children // PROCESS_BYTES), 1)


def job_memory(cores: int, processes: int, per_core: int) -> int:
    """Return the bytes that a job's processes need together."""
    interpreters = 1 + processes if processes > 1 else 1
    return interpreters * PROCESS_BYTES + cores * per_core


def total_seconds(costs: Sequence[Cost]) -> float:
    """Return the work of some flows on one core, with the state that they share."""
    return sum(cost.seconds for cost in costs) + max(cost.shared_seconds for cost in costs)


def usable_jobs(cluster: Cluster, costs: Sequence[Cost]) -> int:
    """Return the jobs to ask for: no more than have a minute's work for each core."""
    if cluster.chunk_voxels or not all(cost.is_known for cost in costs):
        return cluster.jobs
    jobs = int(total_seconds(costs) / SHORT / cluster.cores)
    return min(max(jobs, 1), cluster.jobs)


def _is_short(cost: Cost, cluster: Cluster) -> bool:
    """Flows of unknown cost count as short. One that is cut off is tried again where it can resume."""
    limit = min(SHORT, cluster.walltime / 2) if cluster.submits_jobs else SHORT
    return not cost.is_known or cost.seconds < limit


def _suit_one_job(flows: Sequence[Costed], cluster: Cluster) -> bool:
    """Return whether an array's elements should each keep their flows, which then wait in the queue only once.

    They shouldn't if a flow is too long for a job, or if spreading it would put idle jobs to use.
    """
    longest = max(flow.cost.seconds for flow in flows) / cluster.cores
    is_long = longest > _WORTH_SPREADING or cluster.chunk_voxels is not None
    worth_spreading = len(flows) < cluster.jobs and is_long
    return longest < cluster.walltime / 2 and not worth_spreading


def place(flows: Sequence[Placed], cluster: Cluster) -> Placement[Placed]:
    """Decide where flows run. Short ones run whole, each on one core, if they outnumber the cores."""
    costs = [flow.cost for flow in flows]
    cluster = cluster.model_copy(update={"jobs": usable_jobs(cluster, costs)})
    whole = [flow for flow in flows if _is_short(flow.cost, cluster)]
    others = [flow for flow in flows if not _is_short(flow.cost, cluster)]
    if len(whole) <= cluster.total_cores:
        whole = []
        others = list(flows)
    seconds = total_seconds(costs)
    if not all(flow.cost.is_known for flow in whole):
        seconds = math.inf
    demand = Demand(seconds, bool(whole), max(cost.memory for cost in costs))
    cluster = cluster.model_copy(update={"processes": process_count(cluster, demand)})
    if others and cluster.backend == "slurm-array" and _suit_one_job(others, cluster):
        return Placement(cluster, whole, in_one_job=others)
    return Placement(cluster, whole, spread=others)
