"""The geometry of the pages' small SVG charts. Coordinates run from 0 to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives.records import ExampleFit
from hpcqmri.physics.sequences.base import Scan, Timing

_SETTINGS = {
    "ti": ("Inversion time (ms)", 1000),
    "flip": ("Flip angle (°)", 1),
    "te": ("Echo time (ms)", 1000),
    "tr_preparation": ("Repetition time (ms)", 1000),
}
_T2_TICKS = (0.002, 0.005, 0.01, 0.02, 0.04, 0.1, 0.2, 0.5, 1, 2, 5)  # s


@dataclass(frozen=True)
class Axis:
    """A chart's linear axis, with a tick every `step`."""

    low: float
    high: float
    step: float

    @classmethod
    def around(cls, low: float, high: float) -> "Axis":
        """Return an axis that is widened to round numbers."""
        if not high - low > 1e-6 * abs(high):
            low = low - (0.05 * abs(low) or 1)
            high = high + (0.05 * abs(high) or 1)
        power = 10 ** math.floor(math.log10((high - low) / 5))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power * 5.5 >= high - low)
        return cls(math.floor(low / step + 1e-6) * step, math.ceil(high / step - 1e-6) * step, step)

    def place(self, values: ArrayLike) -> Any:
        """Return where values lie, from 0 at `low` to 1 at `high`: a number for a number, and else a list."""
        return np.round((np.asarray(values, float) - self.low) / (self.high - self.low), 4).tolist()

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """The place and label of each tick."""
        count = round((self.high - self.low) / self.step) + 1
        ticks = []
        for value in self.low + self.step * np.arange(count):
            label = f"{value:.6g}"
            if abs(value) < 1e-6 * self.step:  # only rounding keeps it from zero
                label = "0"
            ticks.append((self.place(value), label))
        characters = sum(len(label) for _, label in ticks)
        return ticks[:: 1 + characters // 36]  # long labels would touch


def histogram(values: Array, limits: tuple[float, float], colours: Array, bins: int = 64) -> list[tuple[float, str]]:
    """Return the height and colour of each bar."""
    counts = np.histogram(values.astype(float), bins, limits)[0]
    centres = (np.arange(bins) + 0.5) / bins
    shades = colours[(centres * len(colours)).astype(int)]
    heights = (counts / max(counts.max(), 1)).round(3).tolist()
    return [(height, f"#{shade.tobytes().hex()}") for height, shade in zip(heights, shades, strict=True)]


def _log_place(t2: float, spectrum: list[tuple[float, float]]) -> float:
    """Return where a T2 lies on a logarithmic axis from the spectrum's first line to its last."""
    shortest, _ = spectrum[0]
    longest, _ = spectrum[-1]
    return round(math.log(t2 / shortest) / math.log(longest / shortest), 4)


@dataclass(frozen=True)
class VolumeAxis:
    """The setting that a voxel's signals are plotted against, with its value for each volume."""

    title: str
    places: list[float]
    joined: bool  # the volumes lie on one curve


def volume_axis(scans: Sequence[Scan]) -> VolumeAxis | None:
    """Return the setting that varies most among the volumes of one sequence."""
    timings = []
    for scan in scans:
        timings += scan.timings()
    columns = {}
    for name in _SETTINGS:
        column = Timing.column(timings, name)
        if column:
            columns[name] = column
    if not columns or len({scan.sequence for scan in scans}) != 1:
        return None
    name = max(columns, key=lambda name: len(set(np.round(columns[name], 4))))
    if 3 * len(set(columns[name])) < len(timings) + 2:  # too many volumes would share a place
        return None
    title, factor = _SETTINGS[name]
    places = [factor * value for value in columns[name]]
    return VolumeAxis(title, places, joined=len(places) > 3 and places == sorted(set(places)))


@dataclass(frozen=True)
class FitChart:
    """One voxel's measured and fitted signals, and its T2 spectrum if it has one."""

    title: str
    voxel: list[int]
    x: Axis
    y: Axis
    x_title: str
    points: list[tuple[float, float, float]]  # each volume's place, and the heights of its signal and of its fit
    joined: bool  # the fit is drawn as a curve
    lines: list[tuple[float, float]]  # the place and height of each line of the spectrum
    line_ticks: list[tuple[float, str]]
    rmse: float


def _t2_ticks(spectrum: list[tuple[float, float]]) -> list[tuple[float, str]]:
    if not spectrum:
        return []
    ticks = []
    for t2 in _T2_TICKS:
        place = _log_place(t2, spectrum)
        if 0 <= place <= 1:
            ticks.append((place, f"{1000 * t2:g}"))
    return ticks


def fit_chart(example: ExampleFit, axis: VolumeAxis | None) -> FitChart:
    """Lay out an example fit. Without an `axis` that has a place for each volume, the volumes are numbered."""
    measured = np.nan_to_num(np.array(example.measured, float))
    fitted = np.nan_to_num(np.array(example.fitted, float))
    count = len(measured)
    if axis and len(axis.places) == count:
        x = Axis.around(0, max(axis.places))
    else:
        axis = VolumeAxis("Volume", list(range(1, count + 1)), joined=False)
        x = Axis.around(0, count) if count > 12 else Axis(0, count + 1, 1)
    y = Axis.around(min(0, measured.min(), fitted.min()), max(measured.max(), fitted.max()))
    tallest = max((share for _, share in example.spectrum), default=0) or 1
    return FitChart(
        title=example.title,
        voxel=example.voxel,
        x=x,
        y=y,
        x_title=axis.title,
        points=list(zip(x.place(axis.places), y.place(measured), y.place(fitted), strict=True)),
        joined=axis.joined,
        lines=[(_log_place(t2, example.spectrum), share / tallest) for t2, share in example.spectrum],
        line_ticks=_t2_ticks(example.spectrum),
        rmse=float(np.sqrt(np.mean((measured - fitted) ** 2))),
    )
