"""The runtime's waits, which tests shorten together so that their order stays the same."""

import os


def scaled(seconds: float) -> float:
    return seconds * float(os.environ.get("HPCQMRI_WAIT_SCALE", 1))
