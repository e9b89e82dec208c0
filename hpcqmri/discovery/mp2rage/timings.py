"""An MP2RAGE scan's settings, from the sidecars of its images."""

from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list, number
from hpcqmri.discovery.sidecar_scans import Table
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.io.images.mp2rage import Role
from hpcqmri.io.images.sidecar import Sidecar, sidecar_key
from hpcqmri.physics.sequences import Mp2rage

_SHORTEST_TR = 0.5  # s; a RepetitionTime below this is that between pulses
_READOUTS = (Role.FIRST, Role.SECOND, Role.BOTH, Role.ECHO)


def _readouts(found: VolumeList) -> list[Sidecar]:
    """Return the sidecars of the read-outs, in order, whether or not their images are used."""
    by_role = zip(found.files, found.roles, strict=True)
    return [*found.unread, *(file.sidecar for file, role in by_role if role in _READOUTS)]


def _sidecars(found: VolumeList) -> list[Sidecar]:
    return [*_readouts(found), *(file.sidecar for file in found.files)]


def _pair(found: VolumeList, key: str, one_serves_both: bool) -> list[Any] | None:
    """Return a key's values for the two read-outs: from their own sidecars, or from a list in any."""
    own = [sidecar.get(key) for sidecar in _readouts(found)[:2]]
    if len(own) == 2 and None not in own and not any(isinstance(value, list) for value in own):
        return own
    stated = [as_list(sidecar.get(key)) for sidecar in _sidecars(found) if sidecar.get(key) is not None]
    return next((values for values in stated if len(values) == 2 or one_serves_both), None)


def _shots(found: VolumeList, remarks: Remarks) -> Any:
    """Return the pulses before the centre and from it on. Partial Fourier leaves out some of the first."""

    def first(key: str) -> Any:
        return next((sidecar.get(key) for sidecar in _sidecars(found) if sidecar.get(key) is not None), None)

    shots = first("NumberShots")
    try:
        fourier = number(first("SlicePartialFourier"))
        stated = None if shots is None else number(shots)
    except ValueError:
        return shots
    shape = found.files[0].image.grid.shape
    slices = next(filter(None, (sidecar.number("SlicesPerSlab") for sidecar in _sidecars(found))), None)
    if stated:  # which counts either the slices or the pulses
        slices = stated if stated == slices or (not slices and stated in shape) else stated / fourier
    elif not slices:
        slices = min(shape)
        remarks.warn(
            f"The sidecars give neither NumberShots nor SlicesPerSlab, so each read-out is taken to cover {slices}"
            " slices, the image's shortest side. If that is wrong, give `shots` in [[scans]]."
        )
    return [slices * (fourier - 0.5), slices / 2]


def from_sidecars(found: VolumeList, with_shots: bool, remarks: Remarks) -> Table:
    for sidecar in _sidecars(found):
        if sidecar.fault:
            raise InputError(sidecar.fault)
    table = {key: _pair(found, sidecar_key(Mp2rage, key) or "", key == "spacing") for key in ("ti", "flip", "spacing")}
    times = [
        sidecar.number(key) for key in ("RepetitionTimePreparation", "RepetitionTime") for sidecar in _sidecars(found)
    ]
    table["tr"] = next((time for time in times if time and time > _SHORTEST_TR), None)  # type: ignore[assignment]
    table["shots"] = _shots(found, remarks if with_shots else Remarks())
    if found.signals > 2:
        echoes = [time for sidecar in _readouts(found)[1:] for time in as_list(sidecar.get("EchoTime"))]
        table["te"] = None if None in echoes else echoes
        table["first_te"] = _readouts(found)[0].get("EchoTime") if len(_readouts(found)) > 1 else None
    return {key: value for key, value in table.items() if value not in (None, [])}
