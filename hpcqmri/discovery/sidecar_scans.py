"""`[[scans]]` tables from what the volumes' sidecars say."""

from collections.abc import Sequence

import numpy as np

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list, seconds
from hpcqmri.discovery.volumes import Volume
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.physics.sequences import SEQUENCES, Bssfp, LookLocker, Mese, Scan, Spgr, SpinEcho
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS
from hpcqmri.spec.validation import TomlTable

_LONGEST_SPOILED_TR = 1.5  # s


def all_timings(scans: Sequence[Scan]) -> list[Timing]:
    """Return the settings that these scans expect of each of their volumes, in order."""
    timings: list[Timing] = []
    for scan in scans:
        timings += scan.timings()
    return timings


def timings_of(volumes: Sequence[Volume], kind: type[Scan]) -> list[Timing]:
    """Return the settings that each volume's sidecar gives, read as this sequence's."""
    return [volume.file.sidecar.for_sequence(volume.timing, kind) for volume in volumes]


def said_by(volumes: Sequence[Volume], kind: type[Scan]) -> TomlTable:
    """Return the keys that these volumes' sidecars give. It raises ValueError if they can't be this sequence's."""
    table = kind.table_from(timings_of(volumes, kind))
    for key, sidecar_key in kind.sidecar_keys.items():
        values = [volume.setting(sidecar_key) for volume in volumes]
        if None in values:
            continue
        table[key] = values
        if values.count(values[0]) == len(values):  # which also serves a scan of several volumes
            table[key] = values[0]
    return table


def in_order(volumes: Sequence[Volume], kind: type[Scan]) -> list[Volume]:
    """Return the volumes sorted as this sequence sorts them, by the settings that all their sidecars give."""
    fields = [name for name in kind.sorted_by if Timing.column([volume.timing for volume in volumes], name)]
    return sorted(volumes, key=lambda volume: [getattr(volume.timing, name) for name in fields])


def without_timeless(volumes: Sequence[Volume], remarks: Remarks) -> list[Volume]:
    """Leave out an image without an echo time. Among echoes, an image at time 0 is the scanner's own map."""
    timeless = [volume for volume in volumes if volume.timing.te == 0]
    if len(timeless) != 1 or len({volume.timing.te for volume in volumes}) < 4:
        return list(volumes)
    remarks.note(f"{timeless[0].name} has an EchoTime of 0, so it is taken for the scanner's own map and left out.")
    return [volume for volume in volumes if volume is not timeless[0]]


def _warn_of_gaps(times: Sequence[float], remarks: Remarks) -> None:
    """Warn of a train that lacks echoes. Single echoes are rarely so many, and so nearly even."""
    step = min(np.diff(sorted(times)))
    numbers = np.array(times) / step
    missing = sorted(set(range(round(numbers.min()), round(numbers.max()))) - set(numbers.round()))
    if np.allclose(numbers, numbers.round(), rtol=0.01) and 0 < len(missing) <= len(times) / 4:
        remarks.warn(
            f"The echo train lacks its echo at {1000 * step * missing[0]:.4g} ms, so it is fitted as single spin"
            " echoes: T2 reads high, and B1 means nothing. Add that echo, or `drop` those before or after it."
        )


def table_from(volumes: Sequence[Volume], kind: type[Scan], basis: str | None, remarks: Remarks) -> TomlTable:
    """Return the table of volumes that are in order.

    An uneven echo train becomes single echoes, unless NNLS's `basis` needs a train.
    """
    timings = timings_of(volumes, kind)
    try:
        return {"sequence": kind.sequence} | said_by(volumes, kind)
    except ValueError as error:
        if kind is Mese and basis != "epg" and len({timing.te for timing in timings}) == len(timings):
            if not basis:
                _warn_of_gaps(Timing.column(timings, "te") or [], remarks)
            return {"sequence": SpinEcho.sequence} | SpinEcho.table_from(timings)
        raise InputError(
            f"for {volumes[0].name} and its series, {error}. Look for a missing or repeated echo, and take out what"
            " is no echo with `drop`; truly uneven echoes can use basis = 'exponential'"
        ) from None


def _count_of_values(table: TomlTable, key: str) -> int:
    return len({str(value) for value in as_list(table.get(key, []))})


def with_stand_ins(table: TomlTable, remarks: Remarks) -> TomlTable:
    """Fill in a flip and a TR.

    The echoes of one gradient-echo scan give T2*, and a pair gives MTR, whatever their flip and TR. So these may be
    unknown, or long.
    """
    has_one_excitation = _count_of_values(table, "flip") <= 1 and _count_of_values(table, "tr") <= 1
    has_contrast = _count_of_values(table, "te") > 1 or "mt" in table
    if table["sequence"] != Spgr.sequence or not has_one_excitation or not has_contrast:
        return table
    table = {key: value for key, value in table.items() if key not in SPOILING_KEYS}  # nor does the spoiling matter
    stand_ins = {}
    if "flip" not in table:
        stand_ins["flip"] = 90.0
    if "tr" not in table or seconds(as_list(table["tr"])[0]) > _LONGEST_SPOILED_TR:
        stand_ins["tr"] = _LONGEST_SPOILED_TR
    if stand_ins:
        taken = " and ".join(f"{key} = {value:g}" for key, value in stand_ins.items())
        if "mt" in table:
            remarks.note(f"The fit takes {taken}, which change no map.")
        else:
            remarks.note(f"The fit takes {taken}, which changes M0 but not T2*.")
        remarks.stand_ins += stand_ins
    return table | stand_ins


def sequence_in_bids(volume: Volume, suffix: str, remarks: Remarks) -> type[Scan]:
    """Return a volume's sequence. A suffix covers several sequences."""
    usual = SEQUENCES[SUFFIXES[suffix].sequence]
    sidecar = volume.file.sidecar
    named = sidecar.sequence
    if usual.may_null:
        if named is LookLocker:
            return LookLocker
        if not sidecar.has_pulse_train:
            return usual
        remarks.warn(
            "The sidecars give small pulses between the inversions, so the images are fitted as one Look-Locker"
            " train. If each had an inversion of its own, give sequence = 'ir' in the job's [[scans]]."
        )
        return LookLocker
    if usual is not Spgr or named is Spgr:
        return usual
    if named is Bssfp:
        return Bssfp
    remedy = "so it is fitted as SPGR. If it is balanced, give sequence = 'bssfp' in the job's [[scans]]"
    stated = sidecar.get("PulseSequenceType")
    if stated:
        remarks.warn(
            f"PulseSequenceType {stated!r} is neither a known spoiled nor a known balanced sequence, {remedy}."
        )
    elif (volume.timing.flip or 0) > 35 and (volume.timing.tr or 1) < 0.01:
        remarks.warn(f"The sidecars name no PulseSequenceType, and a large flip at a short TR suits bSSFP, {remedy}.")
    return usual
