"""How a map is shown: in which unit, over which range, and in which colours."""

from dataclasses import dataclass

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives.records import MapSummary
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis

_UNITS = {"percent": "%", "arbitrary": "a.u."}
# Few and far apart, so that the subjects of a cohort fall on the same one.
_TOPS = {
    "mwf": (25.0, 60.0, 100.0),
    "t1": (0.6, 2.5, 6.0),
    "t2": (0.015, 0.05, 0.2, 0.8, 3.0),
    "r1": (2.0, 8.0),
    "r2star": (60.0, 200.0),
    "mtr": (70.0,),
    "mtsat": (3.0, 8.0),
    "t2star": (0.025, 0.1, 0.4),
    "t2_ie": (0.05, 0.15, 0.4),
    "t2_myelin": (0.015, 0.05),
}
_HEADROOM = 1.5  # over the median


@dataclass(frozen=True)
class Scale:
    factor: float  # from the file's unit
    unit: str
    axis: Axis
    colours: Array

    @property
    def limits(self) -> tuple[float, float]:
        """Its ends in the file's unit."""
        return self.axis.low / self.factor, self.axis.high / self.factor

    @property
    def gradient(self) -> str:
        return pictures.gradient(self.colours)

    def shown(self, value: float | None) -> float | None:
        return None if value is None else value * self.factor


def _range(entry: MapSummary) -> tuple[float, float]:
    """Return the range to show. Far outliers, such as fluid in a map of T2, would leave no contrast for the tissue."""
    if entry.p01 is None or entry.p25 is None or entry.median is None or entry.p75 is None or entry.p99 is None:
        return 0.0, 1.0
    if top := next((top for top in _TOPS.get(entry.row, ()) if top >= _HEADROOM * entry.median), None):
        return 0.0, top
    if entry.row == "b1":
        return 40.0, 140.0
    reach = 2.5 * (entry.p75 - entry.p25) or entry.p99 - entry.p01
    low = max(entry.p01, entry.p25 - reach)
    high = min(entry.p99, entry.p75 + reach)
    return 0 if 0 <= low < 0.4 * high else low, high


def shown_unit(entry: MapSummary) -> tuple[float, str]:
    """Return the factor from a map's file to the page, and the unit there.

    People read T1 in seconds, and the shorter times in milliseconds.
    """
    if entry.unit == "s" and entry.row.removeprefix("sd_").startswith(("t2", "tau")):
        return 1000.0, "ms"
    return 1.0, _UNITS.get(entry.unit, entry.unit)


def scale_of(entry: MapSummary) -> Scale:
    factor, unit = shown_unit(entry)
    axis = Axis.around(*(factor * end for end in _range(entry)))
    return Scale(factor, unit, axis, pictures.colour_map(pictures.colour_map_for(entry.row)))
