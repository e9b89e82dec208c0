"""An MP2RAGE scan's settings, from the sidecars of its images."""

import contextlib

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list
from hpcqmri.discovery.mp2rage.shots import Slab
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.io.images.mp2rage import Role
from hpcqmri.io.images.sidecar import KEYS, Sidecar, sidecar_key
from hpcqmri.physics.sequences import Mp2rage
from hpcqmri.spec.validation import TomlTable

SHORTEST_TR = 0.5  # s; a RepetitionTime below this is that between pulses
_READOUTS = (Role.FIRST, Role.SECOND, Role.BOTH, Role.ECHO)


def _readouts(scan: VolumeList) -> list[Sidecar]:
    """Return the sidecars of the read-outs, in order, whether or not their images are used."""
    by_role = zip(scan.files, scan.roles, strict=True)
    return [*scan.unread, *(file.sidecar for file, role in by_role if role in _READOUTS)]


def _sidecars(scan: VolumeList) -> list[Sidecar]:
    return [*_readouts(scan), *(file.sidecar for file in scan.files)]


def _pair(scan: VolumeList, key: str, one_serves_both: bool) -> list[object] | None:
    """Return a key's values for the two read-outs: from their own sidecars, or from a list in any."""
    by_readout = [sidecar.get(key) for sidecar in _readouts(scan)[:2]]
    single_values = [value for value in by_readout if value is not None and not isinstance(value, list)]
    if len(single_values) == 2:
        return single_values
    for sidecar in _sidecars(scan):
        if sidecar.get(key) is None:
            continue
        values = as_list(sidecar.get(key))
        if len(values) == 2 or one_serves_both:
            return values
    return None


def slab_of(scan: VolumeList) -> Slab:
    """Return what the sidecars and the image say of the slices."""
    return Slab(_sidecars(scan), scan.files[0].image.grid.shape)


def _times(scan: VolumeList, key: str) -> list[float]:
    return slab_of(scan).numbers(key)


def time_between_inversions(scan: VolumeList) -> float | None:
    """Return it in seconds, if a sidecar gives it."""
    for key in KEYS["tr_preparation"]:
        for time in _times(scan, key):
            if time > SHORTEST_TR and key != "RepetitionTimeExcitation":
                return time
    return None


def _spacing(scan: VolumeList) -> list[object] | None:
    """Return the time between pulses. Converters put it in either key, and the time between inversions too."""
    for key in KEYS["tr"]:
        times = _pair(scan, key, one_serves_both=True)
        if times and max(_times(scan, key), default=0) <= SHORTEST_TR:
            return times
    return None


def from_sidecars(scan: VolumeList, with_shots: bool, remarks: Remarks) -> TomlTable:
    """Return the keys that the sidecars give. Without `with_shots` the job has its own, so theirs needn't be clear."""
    for sidecar in _sidecars(scan):
        if sidecar.fault:
            raise InputError(sidecar.fault)
    table: TomlTable = {}
    for key in ("ti", "flip"):
        table[key] = _pair(scan, sidecar_key(Mp2rage, key) or "", one_serves_both=False)
    table["spacing"] = _spacing(scan)
    table["tr"] = time_between_inversions(scan)
    if with_shots:
        table["shots"] = slab_of(scan).shots(table["tr"], remarks)
    else:
        with contextlib.suppress(InputError):
            table["shots"] = slab_of(scan).shots(table["tr"], Remarks())
    if scan.signals > 2:
        readouts = _readouts(scan)
        echo_times = []
        for sidecar in readouts[1:]:
            echo_times += as_list(sidecar.get("EchoTime"))
        if None not in echo_times:
            table["te"] = echo_times
        if len(readouts) > 1:
            table["first_te"] = readouts[0].get("EchoTime")
    return {key: value for key, value in table.items() if value not in (None, [])}
