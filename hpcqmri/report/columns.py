"""The values that the cohort's page can chart: a column for each method, map and region."""

import base64
import json
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.report.rows import UNREGIONAL, WHOLE, Region, Row, ShownMap

_MOST_COLUMNS = 3000  # more would swamp the chooser
_LEADING = 6  # charts that are shown at first
_BYTES_PER_VALUE = 4
_BYTES_PER_HEADING = 200
_TISSUES = (Region("", "white matter"), Region("", "grey matter"))
_LESIONS = "lesions"


class Heading(NamedTuple):
    """What one column holds: a map of one method, in one region."""

    method: int  # its place among the page's methods
    shown: ShownMap
    region: Region


@dataclass(frozen=True)
class Column:
    """One chart's values, as cohort.js reads them."""

    method: int
    map: str
    title: str
    unit: str
    atlas: str
    region: str
    is_leading: bool
    values: str  # `_packed`, for each of the method's rows


def _packed(values: Array) -> str:
    """Return base64 of the three high bytes of each float32, which hold over four digits."""
    high_first = values.astype(">f4").view(np.uint8).reshape(-1, 4)
    return base64.b64encode(high_first[:, :3].tobytes()).decode()


class _Block(NamedTuple):
    """The series of one method that have the same maps and regions."""

    maps: Array  # their numbers in the table
    regions: Array  # likewise
    medians: dict[int, Array]  # (maps, regions), by the series' place among the rows


class _Table:
    """One method's medians. Its series may differ in their maps, atlases and regions."""

    def __init__(self, rows: list[Row]) -> None:
        self.length = len(rows)
        self.maps: dict[ShownMap, int] = {}  # numbered as they are met
        self.regions: dict[Region, int] = {}  # likewise
        alike: dict[tuple[tuple[ShownMap, ...], str], dict[int, Array]] = {}
        for place, row in enumerate(rows):
            if row.medians:
                layout = row.medians.maps, row.medians.regions
                alike.setdefault(layout, {})[place] = row.medians.values
        self._blocks = []
        for (maps, regions), by_place in alike.items():
            map_numbers = [self.maps.setdefault(shown, len(self.maps)) for shown in maps]
            region_numbers = [self._number(atlas, name) for atlas, name in json.loads(regions)]
            self._blocks.append(_Block(np.array(map_numbers, int), np.array(region_numbers, int), by_place))
        self._is_filled = np.zeros((len(self.maps), len(self.regions)), bool)
        for block in self._blocks:
            has_any_value = np.isfinite(list(block.medians.values())).any(axis=0)
            self._is_filled[block.maps[:, None], block.regions] |= has_any_value

    def _number(self, atlas: str, name: str) -> int:
        return self.regions.setdefault(Region(atlas, name), len(self.regions))

    def has(self, shown: ShownMap, region: Region) -> bool:
        """Return whether any series has a value of this map in this region."""
        return region in self.regions and bool(self._is_filled[self.maps[shown], self.regions[region]])

    def values(self, headings: list[Heading]) -> Array:
        """Return an array of (headings, rows), with NaN where a series has no value."""
        spare = len(headings)  # takes what isn't wanted
        targets = np.full(self._is_filled.shape, spare)
        for number, heading in enumerate(headings):
            targets[self.maps[heading.shown], self.regions[heading.region]] = number
        values = np.full((self.length, spare + 1), np.nan, np.float32)
        for block in self._blocks:
            places = np.array(list(block.medians))[:, None, None]
            columns = targets[block.maps[:, None], block.regions]
            values[places, columns] = list(block.medians.values())
        return values[:, :spare].T


def _leading(method: int, table: _Table) -> list[Heading]:
    """Return the headings that say most: the tissues and lesions of the first map, and then of the others."""
    lesions = [region for region in table.regions if region.atlas == _LESIONS][:1]
    headings = []
    for shown in table.maps:
        if shown.row in UNREGIONAL:
            continue
        tissues = [region for region in _TISSUES if table.has(shown, region)] or [WHOLE]
        regions = [tissues[0], *lesions, *tissues[1:]]
        headings += [Heading(method, shown, region) for region in regions if table.has(shown, region)]
    return headings


def _headings(method: int, table: _Table) -> list[Heading]:
    headings = []
    for shown in table.maps:
        headings += [Heading(method, shown, region) for region in table.regions if table.has(shown, region)]
    return headings


def _in_turns(headings: list[Heading]) -> list[Heading]:
    """Let the methods and atlases take turns, so that each has its share of a page that can't hold everything."""
    taken: Counter[tuple[int, str]] = Counter()
    turns = {}
    for heading in headings:
        source = heading.method, heading.region.atlas
        taken[source] += 1
        turns[heading] = taken[source]
    return sorted(headings, key=turns.__getitem__)


def _column(heading: Heading, values: Array, is_leading: bool) -> Column:
    method, shown, region = heading
    title = ", ".join(filter(None, [shown.title, region.name]))
    return Column(method, shown.row, title, shown.unit, region.atlas, region.name, is_leading, _packed(values))


def columns_of(rows_by_method: list[list[Row]], room: int) -> tuple[list[Column], int]:
    """Return the columns that fit into `room` bytes, each with all its series, and the number that don't fit."""
    tables = [_Table(rows) for rows in rows_by_method]
    headings = []
    leading = []
    for method, table in enumerate(tables):
        headings += _headings(method, table)
        leading += _leading(method, table)[: max(1, _LEADING // len(tables))]
    kept: set[Heading] = set()
    for heading in dict.fromkeys([*leading, *_in_turns(headings)]):
        room -= _BYTES_PER_VALUE * tables[heading.method].length + _BYTES_PER_HEADING
        if room < 0 or len(kept) == _MOST_COLUMNS:
            break
        kept.add(heading)
    columns = []
    for method, table in enumerate(tables):
        wanted = [heading for heading in headings if heading.method == method and heading in kept]
        for heading, values in zip(wanted, table.values(wanted), strict=True):
            columns.append(_column(heading, values, is_leading=heading in leading))
    return columns, len(headings) - len(kept)
