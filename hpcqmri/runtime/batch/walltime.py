"""The failure of work that no job lasts long enough for."""

import math

from hpcqmri.runtime.batch.scripts import clock_time
from hpcqmri.runtime.tasks import Outcome
from hpcqmri.spec.cluster import Cluster

_MARGIN = 3  # as in the dry run's advice


def outlasts_its_job(cluster: Cluster, seconds: float) -> Outcome:
    """Return the failure of a task that was cut off again and again, the last time after `seconds`."""
    enough = clock_time(60 * math.ceil(_MARGIN * cluster.walltime / 60))
    cause = (
        f"one task outlasted its job on each try: it takes more than {seconds:.0f} s, and walltime ="
        f' "{clock_time(cluster.walltime)}". Ask for walltime = "{enough}" or more, or set a smaller `chunk_voxels` if'
        " the task is a fit"
    )
    return Outcome(error=cause, kind="system")
