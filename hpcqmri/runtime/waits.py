"""The runtime's waits, which tests shorten together so that their order stays the same."""

import os


def scaled(seconds: float) -> float:
    """Return a wait in seconds, times `HPCQMRI_WAIT_SCALE` where that is set."""
    return seconds * float(os.environ.get("HPCQMRI_WAIT_SCALE", 1))
