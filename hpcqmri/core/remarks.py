"""What a user should hear of, short of an error."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Remarks:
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
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
