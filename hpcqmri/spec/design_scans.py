"""A design file's `[[scans]]` tables: their counts and ranges, and whether a limit on RF power leaves any of them."""

import itertools
import math
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import (
    as_list,
    lower_keys,
)
from hpcqmri.design.slot import Slot, exceeds, gathered
from hpcqmri.design.space import Space
from hpcqmri.io.paths import resolve
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.physics.slice_profile import PULSE_KEYS
from hpcqmri.spec.scans import sequence_of
from hpcqmri.spec.validation import validate

MOST_SCANS = 200


def _by_entry(table: dict[str, Any], kind: type[Scan]) -> dict[str, Any]:
    """Give each entry of a scan's own lists a key, such as "ti.1". One range serves both entries of a pair."""
    spread: dict[str, Any] = {}
    for key, value in table.items():
        entries = [value] * 2 if isinstance(value, dict) else as_list(value)
        if key in kind.listed_keys and len(entries) > 1:
            spread |= {f"{key}.{place}": entry for place, entry in enumerate(entries)}
        else:
            spread[key] = value
    return spread


def _setting(scan: Scan, key: str) -> Any:
    name, _, place = key.partition(".")
    return getattr(scan, name)[int(place)] if place else getattr(scan, name)


def slots_of(table: dict[str, Any], place: int) -> list[tuple[Slot, ...]]:
    """Return the alternatives that one [[scans]] table offers: one for each `count`."""
    where = f"scans[{place + 1}]"
    kind = sequence_of(table, where)
    counts = as_list(table.get("count", 1))
    if (
        not 1 <= len(counts) <= 2
        or any(type(count) is not int or not 0 <= count <= MOST_SCANS for count in counts)
        or counts[0] > counts[-1]
    ):
        raise InputError(
            f"{where}.count = {table['count']!r} must be a number of scans up to {MOST_SCANS}, or [fewest, most]"
        )
    ranges = {}
    lists = {}
    for key, value in _by_entry(table, kind).items():
        if isinstance(value, dict) and not (key in kind.model_fields and kind.kind_of(key) is Kind.SHAPE):
            ends = lower_keys(value).get("range")
            if len(value) > 1 or not isinstance(ends, list) or len(ends) != 2:
                raise InputError(f"{where}.{key} = {value!r} must be a number or {{ range = [low, high] }}")
            name = key.partition(".")[0]
            if name in kind.model_fields and kind.kind_of(name) is Kind.COUNT:
                raise InputError(f"{where}.{key} is a count, so it must be a number, not a range")
            ranges[key] = ends
        elif key not in ("sequence", "count"):
            lists[key] = as_list(value)
    lengths = {len(values) for values in lists.values()} - {1}
    if len(lengths) > 1 or 0 in lengths or max(lengths, default=1) > MOST_SCANS:
        raise InputError(f"{where}: lists in one table must have equal lengths, from 1 to {MOST_SCANS}")
    slots = []
    for i in range(max(lengths, default=1)):
        fixed = {key: values[i % len(values)] for key, values in lists.items()}
        # Every corner must be a valid scan, so that the search can go anywhere between them.
        corners = [
            validate(
                kind,
                gathered(fixed | dict(zip(ranges, corner, strict=True))),
                f"{where} (at a corner of its ranges)" if ranges else where,
            )
            for corner in itertools.product(*ranges.values())
        ]
        parsed = {key: (_setting(corners[0], key), _setting(corners[-1], key)) for key in ranges}
        wrong = [key for key, (low, high) in parsed.items() if not low < high < math.inf]
        if wrong:
            raise InputError(f"{where}.{wrong[0]}: the range must rise from low to a finite high")
        slots.append(Slot(kind, {key: _setting(corners[0], key) for key in fixed}, parsed, place))
    return [tuple(slots) * count for count in range(counts[0], counts[-1] + 1)]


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


def as_written(table: dict[str, Any], base: Path) -> dict[str, Any]:
    """Return a [[scans]] table for writing, with its files as paths.

    The order of its ranges matters, and a writer moves a list of ranges and numbers ahead of the others. So such a list
    is written entry by entry.
    """
    kind = sequence_of(table, "scans")
    written: dict[str, Any] = {"sequence": kind.sequence, "count": 1}
    for key, value in table.items():
        is_mixed = len({isinstance(entry, dict) for entry in as_list(value)}) > 1
        written |= _by_entry({key: value}, kind) if is_mixed else {key: value}
    profile = lower_keys(table.get("slice_profile"))
    if isinstance(profile, dict):
        files = [key for key in PULSE_KEYS if isinstance(profile.get(key), str | Path)]
        written["slice_profile"] = profile | {key: resolve(base, str(profile[key])) for key in files}
    return written
