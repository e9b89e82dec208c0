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
        contradictions = []
        for sidecar in sidecars:
            key = sidecar.first_match(assumption.contradicted_by)
            if key:
                contradictions.append((sidecar, key))
        if not contradictions:
            continue
        first, key = contradictions[0]
        names = listed([sidecar.image.name for sidecar, _ in contradictions], 3)
        remarks.warn(
            f"{method} assumes {assumption.claim}, but the sidecar of {names} gives {key} = {first.get(key)!r}."
            f" {assumption.remedy}."
        )
