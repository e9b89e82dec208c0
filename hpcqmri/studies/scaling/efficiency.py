"""How busy the engine keeps a large cluster. It follows `runtime/placement.py` and `runtime/dealing.py`."""

from typing import NamedTuple

from hpcqmri.runtime.placement import SHORT


class Efficiency(NamedTuple):
    """A cohort's predicted run."""

    seconds: float  # for the cohort
    busy: float  # the share of the cores' time that goes to subjects
    limited_by: str


def runs_whole(subjects: int, subject_seconds: float, cores: int) -> bool:
    """Return whether each subject runs on one core, in a bundle of others."""
    return subjects > cores and subject_seconds < SHORT


def cohort_efficiency(
    subjects: int, subject_seconds: float, cores: int, driver_seconds: float, chain_seconds: float = 0.0
) -> Efficiency:
    """Predict a cohort's run, once its cores have started, on a file system that keeps up.

    `driver_seconds` is the CPU that the driver and its scheduler spend on a subject, one subject after another.
    `chain_seconds` is a subject's longest chain of tasks, which matters only if subjects are spread over the cores.
    """
    work = subjects * subject_seconds / cores
    if runs_whole(subjects, subject_seconds, cores):
        first_bundle = max(min(subjects // (2 * cores), int(SHORT / subject_seconds)), 1)
        start = cores * first_bundle * driver_seconds / 2  # the average core waits for half of the first round
        # Bundles shrink to one subject, so the cores end evenly within one subject's time.
        by_cores = max(start + work + subject_seconds / 2, 2 * subject_seconds)
        last_subject = subject_seconds
    else:
        by_cores = work + chain_seconds
        last_subject = chain_seconds
    by_driver = subjects * driver_seconds + last_subject
    if by_cores >= by_driver:
        return Efficiency(by_cores, work / by_cores, "the cores")
    return Efficiency(by_driver, work / by_driver, "the scheduler")
