"""The sequences that have a `Reading` of their own."""

from hpcqmri.core.schema import word
from hpcqmri.discovery.mp2rage.reading import Mp2rageReading
from hpcqmri.discovery.reading import Reading
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.spec.job import Job

READINGS: dict[str, Reading] = {"mp2rage": Mp2rageReading()}
_USUAL = Reading()


def reading_of(job: Job) -> Reading:
    """Return how a job's files are read: by its suffix, or by its one sequence."""
    if job.has_custom_series:
        return _USUAL
    suffix = SUFFIXES.get((job.tables.input.suffix or "").upper())
    if suffix and suffix.sequence in READINGS:
        return READINGS[suffix.sequence]
    if len(job.tables.scans) == 1:
        return READINGS.get(str(word(job.tables.scans[0].get("sequence"))), _USUAL)
    return _USUAL
