"""Running flows where they were placed."""

import math
from typing import TYPE_CHECKING, cast

from hpcqmri.runtime.dealing import BundleBackend, Dealer
from hpcqmri.runtime.flows import Ended, stream
from hpcqmri.runtime.memory import job_memory
from hpcqmri.runtime.placement import Placement, Seat, SeatedFlow
from hpcqmri.runtime.scratch import Scratch
from hpcqmri.runtime.session import Session
from hpcqmri.runtime.tasks import DISPATCH_SECONDS

if TYPE_CHECKING:
    from hpcqmri.runtime.backends.array import JobArrayBackend

SMALLEST_WINDOW = 8


def window(cores: int) -> int:
    """Return how many spread flows are under way at once: enough for every core while some wait on the scheduler."""
    for_each_core = 1 + math.ceil(cores * DISPATCH_SECONDS / 2)
    return max(SMALLEST_WINDOW, cores * for_each_core)


def _scratch(session: Session, placement: Placement[SeatedFlow]) -> Scratch | None:
    """Describe the jobs' scratch folder, or return None if the run is to use none."""
    cluster = placement.cluster
    if session.work_dir or cluster.scratch is False or not placement.whole:
        return None
    folder = None
    if isinstance(cluster.scratch, str):
        folder = cluster.scratch
    spare_memory = None
    if cluster.memory:
        per_core = max(flow.cost.memory for flow in placement.whole)
        spare_memory = cluster.memory - job_memory(cluster.cores, cluster.processes or 1, per_core)
    return Scratch(folder, cluster.cores, spare_memory)


def run_placed(session: Session, placement: Placement[SeatedFlow], ended: Ended) -> None:
    """Run flows on the session's back end: first those that stay in one job, and then those that are spread."""
    backend = session.backend
    cluster = placement.cluster
    scratch = _scratch(session, placement)
    for flow in placement.in_one_job:
        share = max(backend.cores // len(placement.in_one_job), 1)
        flow.seat = Seat(min(share, cluster.cores), in_one_job=True)
    for flow in placement.spread:
        flow.seat = Seat(max(backend.cores // len(placement.spread), 1))
    if cluster.backend == "slurm-array" and (placement.whole or placement.in_one_job):
        for flow in placement.whole:
            flow.seat = Seat(cluster.cores, in_one_job=True)  # for its trial, if it becomes a suspect
        arrays = cast("JobArrayBackend", backend)
        arrays.run_in_elements(placement.whole, placement.in_one_job, scratch, session.progress.add, ended)
    elif placement.whole:
        Dealer(cast(BundleBackend, backend), placement.whole, scratch, session.progress, ended).run()
    stream(backend, placement.spread, window(backend.cores), session.progress, ended)
