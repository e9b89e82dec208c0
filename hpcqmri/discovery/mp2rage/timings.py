"""An MP2RAGE scan's settings, from the sidecars of its images."""

import contextlib
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list
from hpcqmri.discovery.mp2rage.shots import Slab
from hpcqmri.discovery.sidecar_scans import Table
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.io.images.mp2rage import Role
from hpcqmri.io.images.sidecar import KEYS, Sidecar, sidecar_key
from hpcqmri.physics.sequences import Mp2rage

SHORTEST_TR = 0.5  # s; a RepetitionTime below this is that between pulses
_READOUTS = (Role.FIRST, Role.SECOND, Role.BOTH, Role.ECHO)


def _readouts(found: VolumeList) -> list[Sidecar]:
    """Return the sidecars of the read-outs, in order, whether or not their images are used."""
    by_role = zip(found.files, found.roles, strict=True)
    return [*found.unread, *(file.sidecar for file, role in by_role if role in _READOUTS)]


def _sidecars(found: VolumeList) -> list[Sidecar]:
    return [*_readouts(found), *(file.sidecar for file in found.files)]


def _pair(found: VolumeList, key: str, one_serves_both: bool) -> list[Any] | None:
    """Return a key's values for the two read-outs: from their own sidecars, or from a list in any."""
    by_readout = [sidecar.get(key) for sidecar in _readouts(found)[:2]]
    single_values = [value for value in by_readout if value is not None and not isinstance(value, list)]
    if len(single_values) == 2:
        return single_values
    for sidecar in _sidecars(found):
        if sidecar.get(key) is None:
            continue
        values = as_list(sidecar.get(key))
        if len(values) == 2 or one_serves_both:
            return values
    return None


def slab_of(found: VolumeList) -> Slab:
    """Return what the sidecars and the image say of the slices."""
    return Slab(_sidecars(found), found.files[0].image.grid.shape)


def _times(found: VolumeList, key: str) -> list[float]:
    return slab_of(found).numbers(key)


def time_between_inversions(found: VolumeList) -> float | None:
    """Return it in seconds, if a sidecar gives it."""
    for key in KEYS["tr_preparation"]:
        for time in _times(found, key):
            if time > SHORTEST_TR and key != "RepetitionTimeExcitation":
                return time
    return None


def _spacing(found: VolumeList) -> list[Any] | None:
    """Return the time between pulses. Converters put it in either key, and the time between inversions too."""
    for key in KEYS["tr"]:
        times = _pair(found, key, True)
        if times and max(_times(found, key), default=0) <= SHORTEST_TR:
            return times
    return None


def from_sidecars(found: VolumeList, with_shots: bool, remarks: Remarks) -> Table:
    """Return the keys that the sidecars give. Without `with_shots` the job has its own, so theirs needn't be clear."""
    for sidecar in _sidecars(found):
        if sidecar.fault:
            raise InputError(sidecar.fault)
    table: Table = {key: _pair(found, sidecar_key(Mp2rage, key) or "", False) for key in ("ti", "flip")}
    table |= {"spacing": _spacing(found), "tr": time_between_inversions(found)}
    if with_shots:
        table["shots"] = slab_of(found).shots(table["tr"], remarks)
    else:
        with contextlib.suppress(InputError):
            table["shots"] = slab_of(found).shots(table["tr"], Remarks())
    if found.signals > 2:
        echoes = [time for sidecar in _readouts(found)[1:] for time in as_list(sidecar.get("EchoTime"))]
        table["te"] = None if None in echoes else echoes
        table["first_te"] = _readouts(found)[0].get("EchoTime") if len(_readouts(found)) > 1 else None
    return {key: value for key, value in table.items() if value not in (None, [])}
