"""The limit on how often this process looks at the queue, for all its runs together."""

import time
from collections import deque

from hpcqmri.runtime.batch.system import BatchSystem, Queued
from hpcqmri.runtime.waits import scaled

LOOKS_A_MINUTE = 6  # sites ban those who ask more often
_latest: deque[float] = deque(maxlen=LOOKS_A_MINUTE)  # their times, the oldest first


def seconds_to_next() -> float:
    """Return how long the next look must wait; 0 if it may happen now."""
    if len(_latest) < LOOKS_A_MINUTE:
        return 0
    allowed_at = _latest[0] + scaled(60) + 0.5
    return max(allowed_at - time.monotonic(), 0)


def list_jobs(system: BatchSystem, names: list[str]) -> list[Queued]:
    """Return the jobs with these names, after waiting until a look is allowed."""
    time.sleep(seconds_to_next())
    _latest.append(time.monotonic())
    return system.list_jobs(names)
