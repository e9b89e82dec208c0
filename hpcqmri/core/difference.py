"""Naming how two descriptions of a computation differ."""

import json
from typing import Any


def first_difference(old: Any, new: Any, old_name: str, new_name: str) -> str | None:
    """Describe the first difference between two JSON-like values; tuples and lists are alike."""

    def search(before: Any, after: Any, where: str) -> str | None:
        if isinstance(before, dict) and isinstance(after, dict):
            pairs = [(before.get(key), after.get(key), f"{where}.{key}".lstrip(".")) for key in before | after]
        elif where.endswith("scans") and before and after:
            if len(before) != len(after):
                return f"the number of scans is {len(before)} {old_name} and {len(after)} {new_name}"
            pairs = [(*pair, f"{where}[{i}]") for i, pair in enumerate(zip(before, after, strict=True), 1)]
        else:
            shown = ["not set" if value is None else str(value)[:80] for value in (before, after)]
            return None if before == after else f"{where} is {shown[0]} {old_name} and {shown[1]} {new_name}"
        return next((found for pair in pairs if (found := search(*pair))), None)

    return search(json.loads(json.dumps(old)), json.loads(json.dumps(new)), "")
