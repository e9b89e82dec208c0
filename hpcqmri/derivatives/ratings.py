"""A user's ratings of series, as qc.tsv gives them."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.remarks import Remarks
from hpcqmri.io.people_tables import read_people_table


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


def read_ratings(top: Path, remarks: Remarks) -> Ratings:
    """Read the qc.tsv of an output folder, if it has one."""
    ratings = Ratings()
    if not (top / "qc.tsv").exists():
        return ratings
    table = read_people_table(top / "qc.tsv", ("series",))
    for row in table.rows:
        if row.get("rating") not in list(Rating):
            remarks.warn(f"qc.tsv has no rating for {row[table.key]}.")
            continue
        rated = Rated(row[table.key], Rating(row["rating"]), row.get("method") or None, row.get("note", ""))
        ratings.rows[rated.series, rated.method] = rated
    return ratings
