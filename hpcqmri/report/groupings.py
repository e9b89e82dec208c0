"""The covariates that a page may colour by: those with a few repeated values, and numbers in bins.

A value that only one person has never reaches the page.
"""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.paths import by_number
from hpcqmri.report.charts import Axis
from hpcqmri.report.privacy import names_a_person, without_paths

_MOST_GROUPINGS = 30
_MOST_LEVELS = 24
_MOST_EXACT_NUMBERS = 6  # more are put in bins
_FEWEST_PEOPLE = 2  # in a level or a bin
_MOST = 0.7  # of the people, for a column to count as repeated, or as numbers
_MISSING = {"", "n/a", "na", "nan", "-"}
_RARE = "other"
_CODE = re.compile(r"0\d{2,}|\d{5,}|.*\d+[-/.]\d+[-/.]\d+.*|.*@.*")  # a record's number, a date or an address


@dataclass(frozen=True)
class Grouping:
    """One covariate, as a page holds it."""

    name: str
    levels: list[str]
    is_ordered: bool
    codes: str  # for each series "A" for the first level, "B" for the next, or "-" for none


class _Held(NamedTuple):
    """A value that one person has, in any number of sessions."""

    person: int
    cell: str


class _Levels(NamedTuple):
    names: list[str]
    places: dict[str, int]  # the level of each cell


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return None
    if not math.isfinite(value):
        return None
    return value


def _edges(values: Array, people: Array) -> list[float]:
    """Return round edges between bins that each hold several people. The outer bins are open, to hide the extremes."""
    axis = Axis.around(*np.quantile(values, [0.05, 0.95]).tolist())
    edges: list[float] = []
    low = -math.inf
    for edge in np.arange(axis.low, axis.high + axis.step / 2, axis.step).round(12).tolist():
        inside = people[(values >= low) & (values < edge)]
        above = people[values >= edge]
        if min(len(np.unique(inside)), len(np.unique(above))) >= _FEWEST_PEOPLE:
            edges.append(edge + 0.0)  # no minus zero
            low = edge
    return edges


def _binned(held: list[_Held], numbers: dict[str, float]) -> _Levels:
    """Return bins for the cells that are `numbers`; none, if too few people would fill two."""
    numeric = [value for value in held if value.cell in numbers]
    values = np.array([numbers[value.cell] for value in numeric])
    people = np.array([value.person for value in numeric])
    edges = _edges(values, people)
    if not edges:
        return _Levels([], {})
    between = [f"{low:g} to under {high:g}" for low, high in itertools.pairwise(edges)]
    names = [f"under {edges[0]:g}", *between, f"{edges[-1]:g} or more"]
    places = np.searchsorted(edges, list(numbers.values()), side="right").tolist()
    return _Levels(names, dict(zip(numbers, places, strict=True)))


def _repeated(counts: Counter[str]) -> _Levels:
    """Return a level for each cell that several people share, and one for all others; none, if most are rare."""
    shared = [cell for cell, count in counts.items() if count >= _FEWEST_PEOPLE]
    levels = sorted(shared, key=by_number)
    covered = sum(counts[level] for level in levels)
    if len(levels) > _MOST_LEVELS or covered < _MOST * counts.total():
        return _Levels([], {})
    places = dict.fromkeys(counts, len(levels))
    for place, level in enumerate(levels):
        places[level] = place
    if len(levels) < len(counts):
        levels.append(_RARE)
    return _Levels(levels, places)


def _grouping(name: str, cells: list[str], people: list[int]) -> Grouping | None:
    """Return a column as a page may hold it, if at all. `cells` and `people` have an entry for each series."""
    distinct = dict.fromkeys(zip(people, cells, strict=True))
    held = [_Held(person, cell) for person, cell in distinct if cell.lower() not in _MISSING]
    counts = Counter(value.cell for value in held)  # of people, as one person's sessions repeat any value
    with_codes = sum(counts[cell] for cell in counts if _CODE.fullmatch(cell))
    if len(counts) < 2 or with_codes > len(held) / 2:
        return None
    numbers = {}
    for cell in counts:
        number = _number(cell)
        if number is not None:
            numbers[cell] = number
    is_ordered = sum(counts[cell] for cell in numbers) >= _MOST * len(held)
    if not is_ordered:
        levels, places = _repeated(counts)
    elif len(numbers) <= _MOST_EXACT_NUMBERS and min(counts.values()) >= _FEWEST_PEOPLE:
        levels = sorted(counts, key=lambda cell: numbers.get(cell, math.inf))
        places = {level: place for place, level in enumerate(levels)}
    else:
        levels, places = _binned(held, numbers)
    if not 2 <= len(levels) <= _MOST_LEVELS + 1:
        return None
    letters = {cell: chr(ord("A") + place) for cell, place in places.items()}
    codes = "".join(letters.get(cell, "-") for cell in cells)
    return Grouping(name, list(map(without_paths, levels)), is_ordered, codes)


def groupings_of(prefixes: list[str], covariates: Covariates) -> list[Grouping]:
    """Return the columns of participants.tsv and sessions.tsv that tell groups apart, but not people."""
    tables = [covariates.of_participant(prefix) | covariates.of_session(prefix) for prefix in prefixes]
    numbered: dict[str, int] = {}
    people = [numbered.setdefault(participant_of(prefix), len(numbered)) for prefix in prefixes]
    groupings: list[Grouping] = []
    for name in dict.fromkeys(itertools.chain.from_iterable(tables)):
        if names_a_person(name) or len(groupings) == _MOST_GROUPINGS:
            continue
        grouping = _grouping(name, [cells.get(name, "") for cells in tables], people)
        if grouping:
            groupings.append(grouping)
    return groupings
