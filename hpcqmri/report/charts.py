"""The geometry of the pages' small SVG charts. Coordinates run from 0 to 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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

    def place(self, values: Any) -> Any:
        return np.round((np.asarray(values, float) - self.low) / (self.high - self.low), 4).tolist()

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = self.low + self.step * np.arange(round((self.high - self.low) / self.step) + 1)
        ticks = [(self.place(value), f"{0 if abs(value) < 1e-6 * self.step else value:.6g}") for value in values]
        return ticks[:: 1 + sum(len(text) for _, text in ticks) // 36]  # long labels would touch


def histogram(values: Array, limits: tuple[float, float], colours: Array, bins: int = 64) -> list[tuple[float, str]]:
    """Return the height and colour of each bar."""
    counts = np.histogram(values.astype(float), bins, limits)[0]
    shades = colours[((np.arange(bins) + 0.5) / bins * len(colours)).astype(int)]
    heights = (counts / max(counts.max(), 1)).round(3).tolist()
    return [(height, f"#{shade.tobytes().hex()}") for height, shade in zip(heights, shades, strict=True)]


def _log_place(t2: float, spectrum: list[tuple[float, float]]) -> float:
    return round(math.log(t2 / spectrum[0][0]) / math.log(spectrum[-1][0] / spectrum[0][0]), 4)


@dataclass(frozen=True)
class VolumeAxis:
    title: str
    places: list[float]
    joined: bool  # the volumes lie on one curve


def volume_axis(scans: Sequence[Scan]) -> VolumeAxis | None:
    """Return the setting that varies most among the volumes of one sequence."""
    timings = [timing for scan in scans for timing in scan.timings()]
    columns = {name: column for name in _SETTINGS if (column := Timing.column(timings, name))}
    name = max(columns, key=lambda name: len(set(np.round(columns[name], 4))), default="")
    if len({scan.sequence for scan in scans}) != 1 or not name or 3 * len(set(columns[name])) < len(timings) + 2:
        return None
    title, factor = _SETTINGS[name]
    places = [factor * value for value in columns[name]]
    return VolumeAxis(title, places, joined=len(places) > 3 and places == sorted(set(places)))


def fit_chart(example: ExampleFit, axis: VolumeAxis | None) -> dict[str, Any]:
    measured = np.nan_to_num(np.array(example.measured, float))
    fitted = np.nan_to_num(np.array(example.fitted, float))
    axis = axis if axis and len(axis.places) == len(measured) else None
    places = np.array(axis.places) if axis else np.arange(1, len(measured) + 1)
    x = Axis.around(0, places.max()) if axis or len(places) > 12 else Axis(0, len(places) + 1, 1)
    y = Axis.around(min(0, measured.min(), fitted.min()), max(measured.max(), fitted.max()))
    top = max((share for _, share in example.spectrum), default=0) or 1
    return dict(example) | {
        "x": x,
        "y": y,
        "points": list(zip(x.place(places), y.place(measured), y.place(fitted), strict=True)),
        "x_title": axis.title if axis else "Volume",
        "joined": bool(axis and axis.joined),
        "lines": [(_log_place(t2, example.spectrum), share / top) for t2, share in example.spectrum],
        "line_ticks": [
            (place, f"{1000 * t2:g}")
            for t2 in _T2_TICKS
            if example.spectrum and 0 <= (place := _log_place(t2, example.spectrum)) <= 1
        ],
        "rmse": float(np.sqrt(np.mean((measured - fitted) ** 2))),
    }
