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
    """A map's colour bar. Its `axis` is in the `unit` that the page shows."""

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
        """Its colours, as the stops of a CSS gradient."""
        return pictures.gradient(self.colours)

    def shown(self, value: float | None) -> float | None:
        """Return a value of the file in the page's unit."""
        if value is None:
            return None
        return value * self.factor


def _range(summary: MapSummary) -> tuple[float, float]:
    """Return the range to show. Far outliers, such as fluid in a map of T2, would leave no contrast for the tissue."""
    p01, p25, median, p75, p99 = summary.p01, summary.p25, summary.median, summary.p75, summary.p99
    if p01 is None or p25 is None or median is None or p75 is None or p99 is None:
        return 0.0, 1.0
    for top in _TOPS.get(summary.row, ()):
        if top >= _HEADROOM * median:
            return 0.0, top
    if summary.row == "b1":
        return 40.0, 140.0
    reach = 2.5 * (p75 - p25)
    if reach == 0:
        reach = p99 - p01
    low = max(p01, p25 - reach)
    high = min(p99, p75 + reach)
    if 0 <= low < 0.4 * high:
        return 0, high
    return low, high


def shown_unit(summary: MapSummary) -> tuple[float, str]:
    """Return the factor from a map's file to the page, and the unit there.

    People read T1 in seconds, and the shorter times in milliseconds.
    """
    if summary.unit == "s" and summary.row.removeprefix("sd_").startswith(("t2", "tau")):
        return 1000.0, "ms"
    return 1.0, _UNITS.get(summary.unit, summary.unit)


def scale_of(summary: MapSummary) -> Scale:
    """Choose a map's unit, range and colours from its name and its percentiles."""
    factor, unit = shown_unit(summary)
    low, high = _range(summary)
    axis = Axis.around(factor * low, factor * high)
    return Scale(factor, unit, axis, pictures.colour_map(pictures.colour_map_for(summary.row)))
