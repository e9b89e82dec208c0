"""Scans from a job's tables and the sidecars together. In BIDS the sidecars come first, and elsewhere the job."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.core.schema import as_list, seconds, word
from hpcqmri.discovery.reading import Reading
from hpcqmri.discovery.sidecar_scans import in_order, sequence_in_bids, with_stand_ins, without_timeless
from hpcqmri.discovery.volumes import Volume, VolumeList
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.images.sidecar import KEYS, sidecar_key
from hpcqmri.physics.sequences import SEQUENCES, LookLocker, Scan
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import has_lists, missing_keys, named_tables, parse_scans, require_spoiler
from hpcqmri.spec.validation import TomlTable


class _Group(NamedTuple):
    """The volumes of one `[[scans]]` table, in order."""

    kind: type[Scan]
    stated: TomlTable  # by the job
    volumes: list[Volume]


def completed(job: Job, reading: Reading, given: VolumeList, remarks: Remarks) -> tuple[VolumeList, list[TomlTable]]:
    """Return the volumes in order, and a whole table for each sequence among them."""
    if reading.kind:
        groups = [_Group(reading.kind, _first_table(job), given.volumes)]
    elif given.suffix:
        groups = _by_sidecars(job, given.volumes, given.suffix, remarks)
    else:
        groups = _by_tables(named_tables(job.tables.scans), given.volumes, remarks)
    ordered = []
    tables = []
    for group in groups:
        members = given.only(group.volumes)
        said = reading.said(job, members, group.kind, group.stated, remarks)
        said = _without_overruled(said, job.tables.input.overrule, group.stated, remarks)
        if given.suffix:
            table = _sidecars_first(group, said, remarks)
        else:
            table = _job_first(group, said, remarks)
        table = with_stand_ins(table, remarks)
        _require_complete(table, reading, members)
        ordered += group.volumes
        tables.append(table)
    _require_taken(job, tables)
    return given.only(ordered), tables


def _first_table(job: Job) -> TomlTable:
    if not job.tables.scans:
        return {}
    return job.tables.scans[0]


def _by_tables(tables: list[TomlTable], volumes: list[Volume], remarks: Remarks) -> list[_Group]:
    groups = []
    for table in tables:
        kind = SEQUENCES[table["sequence"]]
        members = [volume for volume in volumes if len(tables) == 1 or volume.file.sidecar.sequence is kind]
        groups.append(_Group(kind, table, members))
    sizes = [len(group.volumes) for group in groups]
    if 0 in sizes or sum(sizes) != len(volumes):
        incomplete = next(table for table in tables if missing_keys(table))
        raise InputError(
            f"`{missing_keys(incomplete)[0]}` is missing for sequence '{incomplete['sequence']}', and the sidecars"
            " don't say which images are its. Give it, or a PulseSequenceType in every sidecar"
        )
    return [_sorted_unless_listed(group, remarks) for group in groups]


def _sorted_unless_listed(group: _Group, remarks: Remarks) -> _Group:
    """A table with lists gives the order of its images itself."""
    if has_lists(group.stated):
        return group
    return group._replace(volumes=in_order(without_timeless(group.volumes, remarks), group.kind))


def _by_sidecars(job: Job, volumes: list[Volume], suffix: str, remarks: Remarks) -> list[_Group]:
    """Group a BIDS series by sequence. The job's one table serves each."""
    usual = SUFFIXES[suffix]
    stated = _first_table(job)
    if usual.field == "te":
        volumes = without_timeless(volumes, remarks)
    if usual.field != "mt" and not _is_overruled(usual.field, SEQUENCES[usual.sequence], job):
        _require_variation(volumes, usual.field)
    if usual.field == "flip":
        tr_keys = {volume.file.sidecar.key_for("tr") for volume in volumes}
        if "RepetitionTime" in tr_keys:
            remarks.note("The sidecars lack RepetitionTimeExcitation, so RepetitionTime is taken as the TR.")
    named = SEQUENCES.get(str(word(stated.get("sequence"))))
    # A job for many subjects names the usual sequence as a matter of course; only an inversion's is taken at its word.
    if named and named.sequence == usual.sequence and not named.may_null:
        named = None
    by_kind: dict[type[Scan], list[Volume]] = {}
    for volume in volumes:
        by_kind.setdefault(named or sequence_in_bids(volume, suffix, remarks), []).append(volume)
    groups = []
    for kind, members in by_kind.items():
        if len(by_kind) == 1:
            require_spoiler(stated, kind, "scans")
        if not _lists_the_order(job, stated, kind):
            members = _in_bids_order(job, members, kind)
        groups.append(_Group(kind, stated, members))
    return groups


def _in_bids_order(job: Job, volumes: list[Volume], kind: type[Scan]) -> list[Volume]:
    """Sort volumes by their settings. If the scans are registered, the first file's scan stays the first."""
    ordered = in_order(volumes, kind)
    if job.pipeline.aligns and kind is not LookLocker:  # so that a job made from these files has the same reference
        first_scan = volumes[0].timing._replace(te=None)
        ordered.sort(key=lambda volume: volume.timing._replace(te=None) != first_scan)
    return ordered


def _lists_the_order(job: Job, stated: TomlTable, kind: type[Scan]) -> bool:
    """Return whether a list overrules what the volumes would be sorted by. It then follows the files' names."""
    lists = [key for key in job.tables.input.overrule if len(as_list(stated.get(key))) > 1]
    return any(kind.field_of(key) in kind.sorted_by for key in lists)


def _is_overruled(field: str, kind: type[Scan], job: Job) -> bool:
    return field in map(kind.field_of, job.tables.input.overrule)


def _require_variation(volumes: Sequence[Volume], field: str) -> None:
    values = Timing.column([volume.timing for volume in volumes], field)
    if values and len(set(values)) < 2 and volumes[0].file.image.volumes == 1:
        raise InputError(
            f"the sidecars of {volumes[0].name} and its series give {KEYS[field][0]} as {values}; they must differ"
        )


def _without_overruled(said: TomlTable, overrule: Sequence[str], stated: TomlTable, remarks: Remarks) -> TomlTable:
    kind = SEQUENCES[said["sequence"]]
    overruled = {key: stated[key] for key in overrule if key in stated and key != "sequence"}
    for key in _conflicts(kind, overruled, said):
        remarks.note(f"The job sets {key} = {stated[key]}, in place of the sidecars' {_shown(said[key])}.")
    return {key: value for key, value in said.items() if key not in overruled}


def _job_first(group: _Group, said: TomlTable, remarks: Remarks) -> TomlTable:
    if group.volumes[0].role:  # other volumes are compared one by one, once they are in the job's order
        for key in _conflicts(group.kind, group.stated, said):
            remarks.warn(
                f"The job gives {key} = {group.stated[key]}, and the sidecars of {group.volumes[0].name} give"
                f" {sidecar_key(group.kind, key)} = {_shown(said[key])}. The job comes first."
            )
    return said | group.stated | {"sequence": said["sequence"]}


def _sidecars_first(group: _Group, said: TomlTable, remarks: Remarks) -> TomlTable:
    """The job supplies what the sidecars lack, and replaces timings of theirs that can't be right."""
    kind = SEQUENCES[said["sequence"]]
    usable = {key: value for key, value in group.stated.items() if key in kind.model_fields}
    compared = dict(said)
    echo_times = Timing.column([volume.timing for volume in group.volumes], "te")
    if echo_times and "te" not in kind.model_fields:
        compared["te"] = echo_times
    conflicts = _conflicts(kind, group.stated, compared)
    if not conflicts:
        return usable | said
    fault = _fault(usable | said)
    if fault and not _fault(said | usable):
        remarks.warn(
            f"The job's timings are used for {group.volumes[0].name}, as its sidecars' can't be right: {fault}."
        )
        return said | usable
    for key in conflicts:
        remarks.warn(
            f"The job gives {key} = {group.stated[key]}, but the sidecars come first, and say {_shown(compared[key])}."
        )
    return usable | said


def _fault(table: TomlTable) -> InputError | None:
    try:
        parse_scans([with_stand_ins(table, Remarks())])
    except InputError as error:
        return error
    return None


def _conflicts(kind: type[Scan], stated: TomlTable, said: TomlTable) -> list[str]:
    """Return the keys in which a job and the sidecars differ by over 1%."""
    shared = [key for key in stated if key in said and key not in ("sequence", "mt")]
    return [key for key in shared if not _agree(kind, key, stated[key], said[key])]


def _agree(kind: type[Scan], key: str, stated: object, said: object) -> bool:
    if key in kind.listed_keys:  # a place in the list has a meaning
        try:
            pairs = list(zip(kind.parsed(key, stated), kind.parsed(key, said), strict=True))
        except ValueError:
            return False
        return all(math.isclose(first, second, rel_tol=0.01) for first, second in pairs)
    try:
        choices = [seconds(value) for value in as_list(stated)]
    except ValueError as error:
        raise InputError(f"`{key}` in the job's [[scans]] {error}") from None
    for value in as_list(said):
        if not any(math.isclose(seconds(value), choice, rel_tol=0.01) for choice in choices):
            return False
    return True


def _shown(said: object) -> str:
    texts = []
    for value in as_list(said):
        if isinstance(value, float):
            value = f"{value:g}"
        texts.append(str(value))
    return ", ".join(dict.fromkeys(texts))


def _require_complete(table: TomlTable, reading: Reading, members: VolumeList) -> None:
    kind = SEQUENCES[table["sequence"]]
    missing = missing_keys(table)
    if not missing:
        return
    flags = "".join(f"\n  {line}" for line in reading.advice(members, table, missing))
    if not sidecar_key(kind, missing[0]):
        raise InputError(f"no sidecar holds `{missing[0]}`; give it in the job's [[scans]], or as a flag:{flags}")
    field = kind.field_of(missing[0])
    volumes = members.volumes
    lacking = next((volume for volume in volumes if getattr(volume.timing, field, None) is None), volumes[0])
    named = [f"{sidecar_key(kind, key)} (`{key}`)" for key in missing if sidecar_key(kind, key)]
    raise InputError(
        f"no sidecar of {lacking.file.image.path} gives {listed(named)} for each volume. Look that up in the protocol."
        f" Add it there, or in the job's [[scans]], or for every subject as a flag:{flags}"
    )


def _require_taken(job: Job, tables: Sequence[TomlTable]) -> None:
    """Refuse a key that should win over the sidecars, and that none of their sequences has."""
    offered = ["sequence"]
    for table in tables:
        offered += SEQUENCES[table["sequence"]].model_fields
    for key in job.tables.input.overrule:
        if key not in offered and any(key in stated for stated in job.tables.scans):
            sequences = listed([repr(table["sequence"]) for table in tables])
            raise InputError(f"scans.{key} is set, but sequence {sequences} has no such key. {suggest(key, offered)}")
