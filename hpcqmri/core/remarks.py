"""What a user should hear of, short of an error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

_FILE = re.compile(r"\S*(/\S*[A-Za-z]|\.nii|sub-)\S*")


@dataclass
class Remarks:
    """The notes and warnings that a piece of work collects, each once and in order."""

    notes: list[str] = field(default_factory=list)  # what was done
    warnings: list[str] = field(default_factory=list)  # why the maps may be wrong
    stand_ins: list[str] = field(default_factory=list)  # scans' keys whose values are unknown, and change no map

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def listed(names: Sequence[str], most: int = 10) -> str:
    """Join names for a message, as in "a, b and 3 more"."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def by_cause(causes: Mapping[str, str], verb: str = "") -> list[str]:
    """Return each cause once, with the subjects that have it. Causes that differ only in their files are one."""
    groups: dict[str, list[str]] = {}
    for name, cause in causes.items():
        groups.setdefault(_FILE.sub("", cause), []).append(name)
    lines = []
    for first, *others in groups.values():
        line = f"{first}{verb}: {causes[first]}"
        if others:
            line += f"\n  The same goes for {listed(others)}."
        lines.append(line)
    return lines
