"""`[[scans]]` tables from what the volumes' sidecars say."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list, seconds
from hpcqmri.discovery.volumes import Volume
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.images.sidecar import KEYS
from hpcqmri.physics.sequences import SEQUENCES, Bssfp, LookLocker, Mese, Scan, Spgr, SpinEcho
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS
from hpcqmri.spec.scans import require_spoiler

Table = dict[str, Any]
_FIELD_OF_KEY = {"echo_spacing": "te", "spacing": "tr", "readouts": "ti"}
_LONGEST_SPOILED_TR = 1.5  # s


def timings_of(volumes: Sequence[Volume], kind: type[Scan]) -> list[Timing]:
    return [volume.file.sidecar.for_sequence(volume.timing, kind) for volume in volumes]


def in_order(volumes: Sequence[Volume], kind: type[Scan]) -> list[Volume]:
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


def table_from(volumes: Sequence[Volume], kind: type[Scan], basis: str | None, remarks: Remarks) -> Table:
    """Return the table of volumes that are in order.

    An uneven echo train becomes single echoes, unless NNLS's `basis` needs a train.
    """
    timings = timings_of(volumes, kind)
    try:
        return {"sequence": kind.sequence} | kind.table_from(timings)
    except ValueError as error:
        if kind is Mese and basis != "epg" and len({timing.te for timing in timings}) == len(timings):
            if not basis:
                _warn_of_gaps(Timing.column(timings, "te") or [], remarks)
            return {"sequence": SpinEcho.sequence} | SpinEcho.table_from(timings)
        raise InputError(
            f"for {volumes[0].name} and its series, {error}. Look for a missing or repeated echo, and take out what"
            " is no echo with `drop`; truly uneven echoes can use basis = 'exponential'"
        ) from None


def missing_keys(table: Table) -> list[str]:
    fields = SEQUENCES[table["sequence"]].model_fields
    return [key for key, field in fields.items() if field.is_required() and key not in table]


def with_stand_ins(table: Table, remarks: Remarks) -> Table:
    """Fill in a flip and a TR.

    The echoes of one gradient-echo scan give T2*, and a pair gives MTR, whatever their flip and TR. So these may be
    unknown, or long.
    """
    values = {key: set(map(str, as_list(table.get(key, [])))) for key in ("flip", "tr", "te")}
    varies = len(values["te"]) > 1 or "mt" in table
    if table["sequence"] != Spgr.sequence or len(values["flip"]) > 1 or len(values["tr"]) > 1 or not varies:
        return table
    table = {key: value for key, value in table.items() if key not in SPOILING_KEYS}  # nor does the spoiling matter
    stand_ins: Table = {} if "flip" in table else {"flip": 90.0}
    if "tr" not in table or seconds(as_list(table["tr"])[0]) > _LONGEST_SPOILED_TR:
        stand_ins["tr"] = _LONGEST_SPOILED_TR
    if stand_ins:
        taken = " and ".join(f"{key} = {value:g}" for key, value in stand_ins.items())
        remarks.note(f"The fit takes {taken}, which {'change no map' if 'mt' in table else 'changes M0 but not T2*'}.")
        remarks.stand_ins += stand_ins
    return table | stand_ins


def require_complete(table: Table, volumes: Sequence[Volume]) -> None:
    for key in missing_keys(table):
        field = _FIELD_OF_KEY.get(key, key)
        if field not in KEYS:
            raise InputError(f"no sidecar holds `{key}`; give it in the job's [[scans]]")
        lacking = next((volume for volume in volumes if getattr(volume.timing, field) is None), volumes[0])
        raise InputError(
            f"no sidecar of {lacking.file.image.path} gives {KEYS[field][0]} for each volume. Add it there, or give"
            f" `{key}` in the job's [[scans]]"
        )


def sequence_in_bids(volume: Volume, suffix: str, remarks: Remarks) -> type[Scan]:
    """Return a volume's sequence. A suffix covers several sequences."""
    usual = SEQUENCES[SUFFIXES[suffix].sequence]
    sidecar = volume.file.sidecar
    named = sidecar.sequence
    if usual.may_null:
        if named is not LookLocker and sidecar.has_pulse_train:
            remarks.warn(
                "The sidecars give small pulses between the inversions, so the images are fitted as one Look-Locker"
                " train. If each had an inversion of its own, give sequence = 'ir' in the job's [[scans]]."
            )
        return LookLocker if named is LookLocker or sidecar.has_pulse_train else usual
    if usual is not Spgr or named is Spgr:
        return usual
    if named is Bssfp:
        return Bssfp
    remedy = "so it is fitted as SPGR. If it is balanced, give sequence = 'bssfp' in the job's [[scans]]"
    if stated := sidecar.get("PulseSequenceType"):
        remarks.warn(
            f"PulseSequenceType {stated!r} is neither a known spoiled nor a known balanced sequence, {remedy}."
        )
    elif (volume.timing.flip or 0) > 35 and (volume.timing.tr or 1) < 0.01:
        remarks.warn(f"The sidecars name no PulseSequenceType, and a large flip at a short TR suits bSSFP, {remedy}.")
    return usual


def bids_scans(
    volumes: Sequence[Volume], suffix: str, supplied: Table, basis: str | None, registers: bool, remarks: Remarks
) -> tuple[list[Volume], list[Table]]:
    """Return the volumes in order, and their scans. `supplied` is the job's table, for what the sidecars lack."""
    usual = SUFFIXES[suffix]
    if usual.field == "te":
        volumes = without_timeless(volumes, remarks)
    if usual.field != "mt":
        _require_variation(volumes, usual.field)
    stated = SEQUENCES.get(str(supplied.get("sequence", "")).strip().lower())
    # A job for many subjects names the usual sequence as a matter of course; only an inversion's is taken at its word.
    forced = stated if stated and (stated.sequence != usual.sequence or stated.may_null) else None
    by_kind: dict[type[Scan], list[Volume]] = {}
    for volume in volumes:
        by_kind.setdefault(forced or sequence_in_bids(volume, suffix, remarks), []).append(volume)
    ordered: list[Volume] = []
    tables = []
    for kind, members in by_kind.items():
        first = members[0].timing._replace(te=None)
        members = in_order(members, kind)
        if registers and kind is not LookLocker:  # so that a job made from these files has the same reference
            members.sort(key=lambda volume: volume.timing._replace(te=None) != first)
        ordered += members
        table = table_from(members, kind, basis, remarks)
        _warn_of_overruled(supplied, table, members, remarks)
        if len(by_kind) == 1:
            require_spoiler(supplied, kind, "scans")
        own_keys = SEQUENCES[table["sequence"]].model_fields
        table = with_stand_ins({key: value for key, value in supplied.items() if key in own_keys} | table, remarks)
        require_complete(table, members)
        tables.append(table)
    if usual.field == "flip" and any(volume.file.sidecar.key_for("tr") == "RepetitionTime" for volume in volumes):
        remarks.note("The sidecars lack RepetitionTimeExcitation, so RepetitionTime is taken as the TR.")
    return ordered, tables


def _require_variation(volumes: Sequence[Volume], field: str) -> None:
    values = Timing.column([volume.timing for volume in volumes], field)
    if values and len(set(values)) < 2 and volumes[0].file.image.volumes == 1:
        raise InputError(
            f"the sidecars of {volumes[0].name} and its series give {KEYS[field][0]} as {values}; they must differ"
        )


def _warn_of_overruled(supplied: Table, table: Table, volumes: Sequence[Volume], remarks: Remarks) -> None:
    echo_times = Timing.column([volume.timing for volume in volumes], "te")
    said = ({"te": echo_times} if echo_times else {}) | table
    for key in (supplied.keys() & said.keys()) - {"sequence", "mt"}:
        try:
            stated = [seconds(value) for value in as_list(supplied[key])]
        except ValueError as error:
            raise InputError(f"`{key}` in the job's [[scans]] {error}") from None
        values = as_list(said[key])
        if not all(np.isclose(stated, value, rtol=0.01, atol=0).any() for value in values):
            used = ", ".join(f"{value:g}" for value in sorted(set(values)))
            remarks.warn(f"The job gives {key} = {supplied[key]}, but the sidecars come first, and say {used}.")
