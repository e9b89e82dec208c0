"""A design file's `[[scans]]` tables: their counts and ranges, and whether a limit on RF power leaves any of them."""

import itertools
import math
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import as_list, lower_keys
from hpcqmri.design.slot import Slot, exceeds, gathered
from hpcqmri.design.space import Space
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.spec.scans import pulse_files, sequence_of
from hpcqmri.spec.validation import TomlTable, validate

MOST_SCANS = 200


def _by_entry(table: TomlTable, kind: type[Scan]) -> TomlTable:
    """Give each entry of a scan's own lists a key, such as "ti.1". One range serves both entries of a pair."""
    spread: TomlTable = {}
    for key, value in table.items():
        if isinstance(value, dict):
            entries = [value, value]
        else:
            entries = as_list(value)
        if key in kind.listed_keys and len(entries) > 1:
            spread |= {f"{key}.{place}": entry for place, entry in enumerate(entries)}
        else:
            spread[key] = value
    return spread


def _setting(scan: Scan, key: str) -> Any:
    """Return a scan's parsed value for a key such as "flip" or "ti.1"."""
    name, _, place = key.partition(".")
    if place:
        return getattr(scan, name)[int(place)]
    return getattr(scan, name)


def _counts(table: TomlTable, where: str) -> range:
    """Return the numbers of scans that a table's `count` allows."""
    ends = as_list(table.get("count", 1))
    are_counts = all(type(end) is int and 0 <= end <= MOST_SCANS for end in ends)
    if len(ends) not in (1, 2) or not are_counts or ends[0] > ends[-1]:
        raise InputError(
            f"{where}.count = {table['count']!r} must be a number of scans up to {MOST_SCANS}, or [fewest, most]"
        )
    return range(ends[0], ends[-1] + 1)


def _is_of_kind(kind: type[Scan], key: str, setting_kind: Kind) -> bool:
    return key in kind.model_fields and kind.kind_of(key) is setting_kind


def _range_ends(kind: type[Scan], key: str, stated: TomlTable, where: str) -> list[object]:
    """Return the two ends of `{ range = [low, high] }`, as they were typed."""
    ends = lower_keys(stated).get("range")
    if len(stated) > 1 or not isinstance(ends, list) or len(ends) != 2:
        raise InputError(f"{where}.{key} = {stated!r} must be a number or {{ range = [low, high] }}")
    if _is_of_kind(kind, key.partition(".")[0], Kind.COUNT):
        raise InputError(f"{where}.{key} is a count, so it must be a number, not a range")
    return ends


def _slot(kind: type[Scan], fixed: TomlTable, ranges: dict[str, list[object]], place: int) -> Slot:
    """Return one scan to design. Every corner must be a valid scan, so that the search can go anywhere between them."""
    where = f"scans[{place + 1}]"
    where_in_ranges = where
    if ranges:
        where_in_ranges = f"{where} (at a corner of its ranges)"
    corners = []
    for ends in itertools.product(*ranges.values()):
        settings = fixed | dict(zip(ranges, ends, strict=True))
        corners.append(validate(kind, gathered(settings), where_in_ranges))
    lowest = corners[0]
    highest = corners[-1]
    parsed_ranges = {key: (_setting(lowest, key), _setting(highest, key)) for key in ranges}
    for key, (low, high) in parsed_ranges.items():
        if not low < high < math.inf:
            raise InputError(f"{where}.{key}: the range must rise from low to a finite high")
    parsed_fixed = {key: _setting(lowest, key) for key in fixed}
    return Slot(kind, parsed_fixed, parsed_ranges, place)


def slots_of(table: TomlTable, place: int) -> list[tuple[Slot, ...]]:
    """Return the alternatives that one [[scans]] table offers: one for each `count`. `place` counts from 0."""
    where = f"scans[{place + 1}]"
    kind = sequence_of(table, where)
    counts = _counts(table, where)
    ranges = {}
    columns = {}
    for key, value in _by_entry(table, kind).items():
        if isinstance(value, dict) and not _is_of_kind(kind, key, Kind.SHAPE):
            ranges[key] = _range_ends(kind, key, value, where)
        elif key not in ("sequence", "count"):
            columns[key] = as_list(value)
    lengths = {len(values) for values in columns.values()} - {1}
    rows = max(lengths, default=1)
    if len(lengths) > 1 or 0 in lengths or rows > MOST_SCANS:
        raise InputError(f"{where}: lists in one table must have equal lengths, from 1 to {MOST_SCANS}")
    slots = []
    for row in range(rows):
        fixed = {key: values[row % len(values)] for key, values in columns.items()}
        slots.append(_slot(kind, fixed, ranges, place))
    return [tuple(slots) * count for count in counts]


def _why_over_limit(slot: Slot, limit: float) -> str | None:
    """Say why a scan can't be held to the limit on RF power, however it is set."""
    scan = slot.gentlest
    where = f"scans[{slot.table + 1}]"
    if math.isinf(scan.duration):
        raise InputError(f"design.max_rf_power needs each scan's repetition time. Give {where} a finite `tr`")
    if math.isnan(scan.rf_power):
        raise InputError(
            f"design.max_rf_power can't count the MT pulse of {where}, which has no stated angle. Remove the limit or"
            " that scan"
        )
    if not exceeds(scan, limit):
        return None
    return (
        f"design.max_rf_power is {limit:.6g} degrees² a second, and {where} needs {scan.rf_power:.6g} even at its"
        f" smallest angles and its longest repetition, {scan.duration:g} s. Allow it smaller angles or a repetition of"
        f" {slot.shortest_within(limit):.4g} s, or raise the limit"
    )


def _first_cause(space: Space, limit: float) -> str | None:
    causes = [_why_over_limit(slot, limit) for slot in space.slots]
    return next(filter(None, causes), None)


def within_rf_limit(spaces: list[Space], limit: float) -> list[Space]:
    """Return the profiles that can keep the limit on RF power within their time."""
    causes = [_first_cause(space, limit) for space in spaces]
    possible = [space for space, cause in zip(spaces, causes, strict=True) if not cause]
    if not possible:
        raise InputError(causes[0])
    if not any(space.fits_budget for space in possible):
        raise InputError(
            f"design.max_rf_power is {limit:.6g} degrees² a second, and to keep that the scans take at least"
            f" {min(space.least_time for space in possible):.4g} s, but design.total_time = {spaces[0].total_time:g} s."
            " Raise either, or allow smaller angles or fewer scans"
        )
    return [space for space in possible if space.fits_budget]


def as_written(table: TomlTable, base: Path) -> TomlTable:
    """Return a [[scans]] table for writing, with its files as paths.

    The order of its ranges matters, and a writer moves a list of ranges and numbers ahead of the others. So such a list
    is written entry by entry.
    """
    kind = sequence_of(table, "scans")
    written: TomlTable = {"sequence": kind.sequence, "count": 1}
    for key, value in table.items():
        is_mixed = len({isinstance(entry, dict) for entry in as_list(value)}) > 1
        if is_mixed:
            written |= _by_entry({key: value}, kind)
        else:
            written[key] = value
    profile = lower_keys(table.get("slice_profile"))
    if isinstance(profile, dict):
        written["slice_profile"] = profile | pulse_files(profile, base)
    return written
