"""The codes of the status map. They are stored data: add to them, never renumber."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a voxel was fitted, and why its estimates may not be trusted."""

    OUTSIDE_MASK = 0
    FITTED = 1
    BAD_SIGNAL = 2
    BAD_KNOWN_MAP = 3
    AT_BOUND = 4
    NOT_CONVERGED = 5
    OUTSIDE_PRIOR = 6
    SUSPECT_SIGNAL = 7
    POOR_FIT = 8
    CLIPPED = 9
    DECAYED = 10
    UNDETERMINED = 11

    @property
    def label(self) -> str:
        """Its name in tables and sidecars."""
        return self.name.lower()

    @property
    def meaning(self) -> str:
        """A clause that explains it to the user."""
        return _MEANINGS[self]


_MEANINGS = (
    "outside the mask",
    "fitted",
    "not fitted: the signal is NaN, infinite, zero or negative, or moved out of view",
    "not fitted: a known map has no usable value here, or doesn't cover it",
    "an estimate is at the end of its range, so the truth may lie beyond it",
    "the fit found no solution, or didn't converge",
    "the training prior doesn't explain this signal, so the estimate can't be trusted",
    "fitted, but a volume is negative or unexpectedly zero",
    "the misfit is far above the noise, so the model doesn't describe this voxel",
    "a volume is clipped; the fit used the others, or gave no value if they weren't enough",
    "T2 is shorter than the first echo time, so the echoes come too late to measure it",
    "the scans don't determine a parameter here, so other values would fit as well",
)
