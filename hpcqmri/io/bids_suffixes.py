"""The BIDS suffixes whose scans can be mapped."""

from typing import NamedTuple

from hpcqmri.physics.sequences import SEQUENCES, Scan


class Suffix(NamedTuple):
    entity: str  # that tells its images apart
    field: str  # of their `Timing`, likewise
    sequence: str  # unless the sidecars name another


SUFFIXES = {
    "MESE": Suffix("echo", "te", "mese"),
    "VFA": Suffix("flip", "flip", "spgr"),
    "MEGRE": Suffix("echo", "te", "spgr"),
    "MPM": Suffix("flip", "flip", "spgr"),
    "IRT1": Suffix("inv", "ti", "ir"),
}


def usual_suffix(kind: type[Scan]) -> str | None:
    """Return the first suffix for a sequence, if BIDS has any."""
    return next((name for name, suffix in SUFFIXES.items() if SEQUENCES[suffix.sequence] is kind), None)
