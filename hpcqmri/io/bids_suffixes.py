"""The BIDS suffixes whose scans can be mapped."""

from collections.abc import Sequence
from typing import NamedTuple

from hpcqmri.physics.sequences import SEQUENCES, Scan


class Suffix(NamedTuple):
    """How the images of one BIDS suffix are told apart, and which sequence made them."""

    entity: str  # that tells its images apart
    field: str  # of their `Timing`, likewise
    sequence: str  # unless the sidecars name another


SUFFIXES = {
    "MESE": Suffix("echo", "te", "mese"),
    "VFA": Suffix("flip", "flip", "spgr"),
    "MEGRE": Suffix("echo", "te", "spgr"),
    "MPM": Suffix("flip", "flip", "spgr"),
    "IRT1": Suffix("inv", "ti", "ir"),
    "MP2RAGE": Suffix("inv", "ti", "mp2rage"),
    "MTR": Suffix("mt", "mt", "spgr"),
    "MTS": Suffix("flip", "flip", "spgr"),
}
# Where a subject has no scans of a suffix, those that hold the same and more.
STAND_INS = {"VFA": ("MPM",), "MTR": ("MTS", "MPM"), "MTS": ("MPM",)}


def suffix_with_mt(scans: Sequence[Scan]) -> str:
    """Return the suffix for SPGR scans of which some have an MT pulse."""
    timings = []
    for scan in scans:
        timings += scan.timings()
    if len({timing.te for timing in timings}) > 1:
        return "MPM"
    if len({timing.flip for timing in timings}) > 1:
        return "MTS"
    return "MTR"


def usual_suffix(kind: type[Scan]) -> str | None:
    """Return the first suffix for a sequence, if BIDS has any."""
    for name, suffix in SUFFIXES.items():
        if SEQUENCES[suffix.sequence] is kind:
            return name
    return None
