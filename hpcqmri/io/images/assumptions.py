"""Checking what a method assumes against the sidecars."""

from collections.abc import Iterable, Sequence

from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.assumptions import Assumption


def check_assumptions(
    method: str, assumptions: Iterable[Assumption], sidecars: Sequence[Sidecar], remarks: Remarks
) -> None:
    """Warn once for each assumption that a sidecar contradicts."""
    for assumption in assumptions:
        found = [(sidecar, key) for sidecar in sidecars if (key := sidecar.first_match(assumption.contradicted_by))]
        if found:
            sidecar, key = found[0]
            names = listed([sidecar.image.name for sidecar, _ in found], 3)
            remarks.warn(
                f"{method} assumes {assumption.claim}, but the sidecar of {names} gives {key} = {sidecar.get(key)!r}."
                f" {assumption.remedy}."
            )
