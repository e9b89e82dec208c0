"""Refusing, before any work, an estimator whose single tasks can't fit a job."""

import logging
import math

from hpcqmri.core.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.runtime.batch.scripts import clock_time
from hpcqmri.runtime.placement import PROCESS_BYTES, machine_memory
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
_SMALLER = "lower `features` or `samples` in [estimator], or `points` in [model.priors]"
_TIME_MARGIN = 3  # for a slower core


def require_room(estimator: Estimator, cluster: Cluster) -> None:
    """Raise `InputError`, with the size that is needed, if one task needs more memory or time than a job has."""
    memory = cluster.memory
    if memory is None and cluster.backend == "local":
        memory = machine_memory()
    if memory and estimator.working_bytes > memory:
        needed = (PROCESS_BYTES + estimator.working_bytes) / 1e9
        limit = "memory =" if cluster.memory else "this machine has"
        raise InputError(
            f"one task of this estimator needs about {needed:.3g} GB of memory, and {limit} {memory / 1e9:.3g} GB. Ask"
            f" for that much for each core in the cluster file's `memory`, or {_SMALLER}"
        )
    if memory and cluster.cores * estimator.working_bytes > memory:
        log.warning(
            "Warning: %d tasks of this estimator at once may need %.3g GB of memory, and there are %.3g GB."
            " Use fewer cores, or more memory.",
            cluster.cores,
            cluster.cores * estimator.working_bytes / 1e9,
            memory / 1e9,
        )
    seconds = estimator.longest_step_seconds
    if cluster.submits_jobs and seconds > cluster.walltime:
        enough = clock_time(60 * math.ceil(_TIME_MARGIN * seconds / 60))
        raise InputError(
            f"one task of this estimator takes at least {seconds:.0f} s, and can't be divided, but walltime ="
            f' "{clock_time(cluster.walltime)}". Ask for walltime = "{enough}", or {_SMALLER}'
        )
