"""A user's ratings of series, as qc.tsv gives them."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple


class Rating(StrEnum):
    PASS = "pass"
    DOUBT = "doubt"
    FAIL = "fail"


class Rated(NamedTuple):
    """One row of qc.tsv."""

    series: str  # its prefix, such as "sub-01_ses-2"
    rating: Rating
    method: str | None = None  # None stands for every method
    note: str = ""


@dataclass(frozen=True)
class Ratings:
    rows: dict[tuple[str, str | None], Rated] = field(default_factory=dict)  # by series and method

    def of(self, series: str, method: str) -> Rated | None:
        """Return a series' rating under a method. A row for that method comes before one for all."""
        return self.rows.get((series, method)) or self.rows.get((series, None))
