"""Refusing, before any work, a problem whose single tasks can't fit a job."""

import logging
import math
from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.runtime.batch.scripts import clock_time
from hpcqmri.runtime.memory import PROCESS_BYTES, Footprint, MemoryLimit, gigabytes, limits_of, one_step, shortfall
from hpcqmri.runtime.placement import Demand, within_memory
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.control.costs import SubjectSize
from hpcqmri.workflows.mapping.control.memory import SMALLER_ESTIMATOR, Extent, footprint_of

log = logging.getLogger("hpcqmri")
_TIME_MARGIN = 3  # for a slower core


def require_room(
    estimator: Estimator, cluster: Cluster, subjects: Sequence[Subject] = (), is_submitted: bool = False
) -> str | None:
    """Raise `InputError`, with the size that is needed, if one task needs more memory or time than a job has.

    Warn if even one core may not fit, and return that warning. A run that `is_submitted` will start on another
    machine, so the limits of this one don't count.
    """
    certain = likely = _footprint_alone(estimator)
    if subjects:
        largest = max(subjects, key=lambda subject: _certain_footprint(subject).least)
        certain = _certain_footprint(largest)
        likely = SubjectSize.guessed(largest).footprint
    limits = limits_of(cluster, is_submitted)
    for limit in limits:
        _require_memory(certain, likely, limit)
    _require_time(estimator, cluster)
    warning = shortfall(likely.on_one_core, limits)
    if warning:
        log.warning("Warning: %s", warning)
    return warning


def _require_time(estimator: Estimator, cluster: Cluster) -> None:
    seconds = estimator.preparing_cost(None).longest_step
    if cluster.submits_jobs and seconds > cluster.walltime:
        walltime = clock_time(60 * math.ceil(_TIME_MARGIN * seconds / 60))
        raise InputError(
            f"one task of this estimator takes at least {seconds:.0f} s, and can't be divided, but walltime ="
            f' "{clock_time(cluster.walltime)}". Ask for walltime = "{walltime}", or {SMALLER_ESTIMATOR}'
        )


def sized_to_train(estimator: Estimator, cluster: Cluster) -> Cluster:
    """Return the cluster with no more cores and processes than its memory holds while it prepares an estimator."""
    return within_memory(cluster, Demand(estimator.preparing_cost(None).total, footprint=_footprint_alone(estimator)))


def _footprint_alone(estimator: Estimator) -> Footprint:
    return one_step("preparing the estimator", estimator.working_bytes, SMALLER_ESTIMATOR)


def _certain_footprint(subject: Subject) -> Footprint:
    """Return what a subject needs however small its mask is, so that no guess refuses it."""
    return footprint_of(Extent.of(subject, voxels=1)._replace(may_have_moved=False))


def _require_memory(certain: Footprint, likely: Footprint, limit: MemoryLimit) -> None:
    step = certain.largest
    needed = certain.least
    must_fit = needed if limit.is_enforced else step.size
    if must_fit <= limit.size:
        return
    advised = math.ceil(likely.on_one_core / 1e8) * 10**8
    otherwise = ""
    if step.remedy and step.size > PROCESS_BYTES and limit.size > PROCESS_BYTES:
        otherwise = f", or {step.remedy}"
    raise InputError(
        f"{step.title} needs about {gigabytes(needed)} of memory, and {limit}."
        f" {limit.remedy} {gigabytes(advised)} or more{otherwise}"
    )
