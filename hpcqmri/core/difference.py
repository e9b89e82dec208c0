"""Naming how two descriptions of a computation differ."""

import json
from typing import Any, NamedTuple

Json = Any  # what `json.loads` returns


class _Pair(NamedTuple):
    old: Json
    new: Json
    where: str  # such as "scans[2].flip"


def _shown(value: Json) -> str:
    if value is None:
        return "not set"
    return str(value)[:80]


def first_difference(old: object, new: object, old_name: str, new_name: str) -> str | None:
    """Describe the first difference between two JSON-like values; tuples and lists are alike."""

    def search(before: Json, after: Json, where: str) -> str | None:
        pairs = []
        if isinstance(before, dict) and isinstance(after, dict):
            for key in before | after:
                pairs.append(_Pair(before.get(key), after.get(key), f"{where}.{key}".lstrip(".")))
        elif where.endswith("scans") and before and after:
            if len(before) != len(after):
                return f"the number of scans is {len(before)} {old_name} and {len(after)} {new_name}"
            for number, (old_scan, new_scan) in enumerate(zip(before, after, strict=True), 1):
                pairs.append(_Pair(old_scan, new_scan, f"{where}[{number}]"))
        elif before != after:
            return f"{where} is {_shown(before)} {old_name} and {_shown(after)} {new_name}"
        for pair in pairs:
            difference = search(*pair)
            if difference:
                return difference
        return None

    return search(json.loads(json.dumps(old)), json.loads(json.dumps(new)), "")
