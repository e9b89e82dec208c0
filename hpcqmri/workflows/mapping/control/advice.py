"""What to ask a batch system for, and what a run will ask of the shared file system."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hpcqmri.runtime.placement import SHORT, Placement, total_seconds
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.control.costs import SubjectSize

_USUAL_CORES = 16  # of a job, where no cluster file says
_MOST_CORES = 1024  # that are advised, unless the cluster file has more
_TIME_MARGIN, _MEMORY_MARGIN = 3.0, 1.25
_WALLTIME_STEP = 600  # s


@dataclass(frozen=True)
class Advice:
    """What a dry run advises to ask a cluster for."""

    jobs: int
    cores: int  # of each
    gigabytes: int  # of memory, for each
    walltime: int | None  # s; None if the model's cost is unknown


@dataclass(frozen=True)
class Traffic:
    """Bytes to and from the shared file system."""

    per_subject: int
    total: int
    per_second: float | None  # to keep the cores busy; None if the model's cost is unknown
    cores: int
    on_scratch: bool


def advised_cluster(cluster: Cluster, sizes: Sequence[SubjectSize]) -> Cluster:
    """Return a batch system's cluster with the jobs and cores that each have a minute's work."""
    costs = [size.cost for size in sizes]
    if cluster.submits_jobs:
        advised = cluster.model_copy(update={"memory": None})
    else:
        advised = Cluster(cores=_USUAL_CORES).model_copy(update={"backend": "slurm"})
    if not all(cost.is_known for cost in costs):
        return advised
    usable = max(int(total_seconds(costs) / SHORT), 1)
    usable = min(usable, max(_MOST_CORES, advised.total_cores))
    cores = min(advised.cores, usable)
    return advised.model_copy(update={"cores": cores, "jobs": usable // cores})


def advise(placement: Placement[SubjectSize], seconds: float | None, memory: int) -> Advice:
    """Return what to ask for, given the work's `seconds` on one core and a job's predicted bytes of `memory`."""
    cluster = placement.cluster
    gigabytes = math.ceil(_MEMORY_MARGIN * memory / 1e9)
    if seconds is None:
        return Advice(cluster.jobs, cluster.cores, gigabytes, None)
    busy = seconds / cluster.total_cores + SHORT  # the last subject may start when the others end
    walltime = math.ceil(_TIME_MARGIN * busy / _WALLTIME_STEP) * _WALLTIME_STEP
    return Advice(cluster.jobs, cluster.cores, gigabytes, walltime)


def expected_traffic(first: SubjectSize, count: int, placement: Placement[SubjectSize], has_work_dir: bool) -> Traffic:
    """Return the traffic of so many subjects like the first."""
    cluster = placement.cluster
    on_scratch = bool(placement.whole) and cluster.scratch is not False and not has_work_dir
    per_subject = first.traffic(on_scratch)
    per_second = None
    if first.cost.is_known:
        per_second = per_subject * cluster.total_cores / first.seconds
    return Traffic(per_subject, count * per_subject, per_second, cluster.total_cores, on_scratch)
