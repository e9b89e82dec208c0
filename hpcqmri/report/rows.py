"""What the cohort's page takes from one series."""

import json
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.ratings import Rated, Rating
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.derivatives.state import State, SubjectState
from hpcqmri.report.procedure import Procedure, procedure_of
from hpcqmri.report.scales import shown_unit

USUAL = OutlierReport()
UNREGIONAL = ("m0", "rmse")  # in arbitrary units, so no region of theirs is worth a chart


class ShownMap(NamedTuple):
    """A map as the page names it, with the unit that it is shown in."""

    row: str
    title: str
    unit: str


class Region(NamedTuple):
    """A set of voxels that a median is taken over."""

    atlas: str  # empty for the whole mask, and for white and grey matter from whichever atlas names them
    name: str


WHOLE = Region("", "")


def _region_names(results: Results, summary: MapSummary, atlas: str) -> dict[int, str]:
    """Return a different name for each label."""
    given = results.region_names.get(atlas, {})
    counts = Counter(given.values())
    names = {}
    for label in summary.by_atlas[atlas]:
        name = given.get(label) or f"region {label}"
        if counts[name] > 1:
            name = f"{name} {label}"
        names[label] = name
    return names


def _by_region(results: Results, summary: MapSummary) -> dict[Region, float | None]:
    values = {WHOLE: summary.median}
    if summary.row in UNREGIONAL:
        return values
    for tissue, statistics in results.by_tissue(summary).items():
        values[Region("", f"{tissue} matter")] = statistics.median
    for atlas, regions in summary.by_atlas.items():
        pooled = results.pooled_in(summary, atlas)
        for label, name in _region_names(results, summary, atlas).items():
            values[Region(atlas, name)] = regions[label].median
            if label in pooled:
                values[Region(atlas, f"{name}, pooled")] = pooled[label].pooled
    return values


def _is_charted(summary: MapSummary, results: Results) -> bool:
    if summary.row == "rmse":
        return (summary.median or 0) >= results.rounding_misfit
    return summary.is_estimate


class Medians(NamedTuple):
    """A series' medians. They are packed, as the driver holds hundreds for each of a cohort's series."""

    maps: tuple[ShownMap, ...]
    regions: str  # a JSON list of each `Region`
    values: Array  # (maps, regions), in the units that are shown; NaN where there is none

    @classmethod
    def of(cls, results: Results) -> Self:
        """Return the median of each charted map in each region, and over the whole mask."""
        charted = [summary for summary in results.maps if _is_charted(summary, results)]
        by_map = [_by_region(results, summary) for summary in charted]
        regions: dict[Region, float | None] = {}
        for by_region in by_map:
            regions |= by_region
        maps = []
        values = np.empty((len(charted), len(regions)), np.float32)
        for place, summary in enumerate(charted):
            factor, unit = shown_unit(summary)
            maps.append(ShownMap(summary.row, summary.title, unit))
            medians = [by_map[place].get(region) for region in regions]
            values[place] = factor * np.array(medians, float)
        return cls(tuple(maps), json.dumps(list(regions)), values)


@dataclass
class Row:
    """One series in the cohort's page."""

    prefix: str
    label: str
    state: State
    linked: bool  # it has a page of its own
    error: str | None
    warnings: list[str] = field(default_factory=list)
    medians: Medians | None = None
    doubted: float | None = None  # the share of its voxels whose status is not "fitted"
    first_map: MapSummary | None = None
    is_masked: bool = True
    outlier_report: OutlierReport = USUAL
    method: str = ""
    rated: Rated | None = None
    flags: list[str] = field(default_factory=list)  # short codes for what was warned of
    procedure: Procedure | None = None

    @property
    def is_rated_fail(self) -> bool:
        return self.rated is not None and self.rated.rating == Rating.FAIL

    @property
    def remarks(self) -> list[str]:
        """Why the series needs a look, the gravest first."""
        remarks = [*self.outlier_report.remarks, *self.warnings]
        if self.error:
            remarks.insert(0, self.error)
        return remarks


def row_of(subject: SubjectState) -> Row:
    """Return what the page shows of one series, but for how it stands among the others."""
    row = Row(subject.prefix, subject.label, subject.state, subject.has_page, subject.error)
    results = subject.results
    if results:
        row.warnings = results.all_warnings
        row.medians = Medians.of(results)
        row.doubted = 1 - results.status["fitted"] / results.voxels
        row.procedure = procedure_of(results)
        row.is_masked = results.is_masked
        row.first_map = results.maps[0].replace(regions={}, atlases={})
    return row
