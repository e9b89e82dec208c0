"""The runtime's waits, which tests shorten together so that their order stays the same."""

from hpcqmri.core.environment import positive_variable


def scaled(seconds: float) -> float:
    return seconds * (positive_variable("HPCQMRI_WAIT_SCALE", float) or 1)
