"""How many jobs and processes some work can use, and where each of its flows runs. It decides for every back end."""

import bisect
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

from hpcqmri.runtime.flows import Flow
from hpcqmri.runtime.memory import Footprint, gigabytes, largest_footprint, limits_of, one_step
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
SHORT = 60.0  # s: the most that a whole flow or a bundle should take, and the least work that is worth a core
_SMALL_RUN = 10.0  # s of work, of which starting children would cost more than they save
_CORES_PER_PROCESS = 4  # where tasks mostly run kernels, which release the GIL
_WORTH_SPREADING = 20.0  # s, for a flow in an array while jobs would stand idle
_UNDECLARED = one_step("a task", 0)


class Cost(NamedTuple):
    """What a flow is expected to need."""

    seconds: float  # on one core
    is_known: bool = True  # else the seconds are only a lower bound
    shared_seconds: float = 0.0  # for state that is made once for many flows
    footprint: Footprint = _UNDECLARED
    scratch: int = 0  # bytes

    @property
    def memory(self) -> int:
        """The bytes of its largest task."""
        return self.footprint.largest.size


class Seat(NamedTuple):
    """Where a flow runs."""

    cores: int = 1  # its share of the run's
    in_one_job: bool = False  # else its tasks go to any worker
    is_whole: bool = False  # all its tasks run on one core
    scratch: Path | None = None  # an empty folder on its node
    may_hand_back: bool = False  # it may end with what it `lacks`, for all cores to make


class Costed(Protocol):
    """Anything that can be placed: it says what it is expected to need."""

    @property
    def cost(self) -> Cost: ...


class SeatedFlow(Flow, Costed, Protocol):
    """A flow that has a cost, and is given a seat before it starts."""

    seat: Seat


Placed = TypeVar("Placed", bound=Costed)  # a flow, or in a dry run what stands for one


class Demand(NamedTuple):
    """What a run's tasks ask of a cluster."""

    seconds: float  # in all; infinite if there is no telling
    needs_interpreters: bool = False  # its tasks spend much of their time in Python
    footprint: Footprint = _UNDECLARED  # of the largest flow
    flows: int = 1

    def memory(self, cores: int, processes: int) -> int:
        """Return the peak of a job, in bytes."""
        return self.footprint.of_job(cores, processes, self.flows)


@dataclass(frozen=True)
class Placement(Generic[Placed]):
    """Which flows take which seat."""

    cluster: Cluster  # with the jobs, cores and processes to use
    whole: list[Placed] = field(default_factory=list)  # on one core each
    in_one_job: list[Placed] = field(default_factory=list)  # on the cores of one element of an array
    spread: list[Placed] = field(default_factory=list)  # over all cores of all jobs

    @property
    def description(self) -> str:
        cluster = self.cluster
        seats = f"{len(self.whole)} whole, {len(self.in_one_job)} in one job each, {len(self.spread)} spread"
        return f"Placed: {seats}; on {cluster.total_cores} cores, with processes = {cluster.processes}."


def _most_that_fit(wanted: int, memory_of: Callable[[int], int], limit: int) -> int:
    """Return the largest count, up to `wanted`, whose memory is within the limit; or else 1."""
    return max(bisect.bisect_right(range(1, wanted + 1), limit, key=memory_of), 1)


def core_count(cluster: Cluster, demand: Demand) -> int:
    """Return the cores for each job: no more than have memory for their tasks. Say so if that is fewer than it has."""
    limits = limits_of(cluster)
    if not limits or cluster.backend == "scheduler":  # whose workers are running already
        return cluster.cores
    limit = limits[0]
    cores = _most_that_fit(cluster.cores, lambda count: demand.memory(count, 1), limit.size)
    if cores < cluster.cores:
        wanted = gigabytes(demand.memory(cluster.cores, 1))
        log.info("Using %d of %d cores, as all may need %s of memory, and %s.", cores, cluster.cores, wanted, limit)
    return cores


def process_count(cluster: Cluster, demand: Demand) -> int:
    """Return the child processes for each job, or 1 for none."""
    if cluster.processes:
        wanted = min(cluster.processes, cluster.cores)
    elif cluster.backend == "local" and demand.seconds < _SMALL_RUN:
        wanted = 1
    elif demand.needs_interpreters:
        wanted = cluster.cores
    else:
        wanted = math.ceil(cluster.cores / _CORES_PER_PROCESS)
    for limit in limits_of(cluster):
        wanted = _most_that_fit(wanted, lambda count: demand.memory(cluster.cores, count), limit.size)
    return wanted


def within_memory(cluster: Cluster, demand: Demand) -> Cluster:
    """Return the cluster with the cores and the processes that suit some work, and that its memory holds."""
    cluster = cluster.model_copy(update={"cores": core_count(cluster, demand)})
    return cluster.model_copy(update={"processes": process_count(cluster, demand)})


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
    limit = SHORT
    if cluster.submits_jobs:
        limit = min(SHORT, cluster.walltime / 2)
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
    footprint = largest_footprint(cost.footprint for cost in costs)
    demand = Demand(total_seconds(costs), footprint=footprint, flows=len(flows))
    cluster = cluster.model_copy(update={"cores": core_count(cluster, demand)})
    cluster = cluster.model_copy(update={"jobs": usable_jobs(cluster, costs)})
    whole = [flow for flow in flows if _is_short(flow.cost, cluster)]
    not_whole = [flow for flow in flows if not _is_short(flow.cost, cluster)]
    if len(whole) <= cluster.total_cores:
        whole = []
        not_whole = list(flows)
    if not all(flow.cost.is_known for flow in whole):
        demand = demand._replace(seconds=math.inf)
    demand = demand._replace(needs_interpreters=bool(whole))
    cluster = cluster.model_copy(update={"processes": process_count(cluster, demand)})
    if not_whole and cluster.backend == "slurm-array" and _suit_one_job(not_whole, cluster):
        return Placement(cluster, whole, in_one_job=not_whole)
    return Placement(cluster, whole, spread=not_whole)
