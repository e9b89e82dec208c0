"""One declaration that serves as PERK's prior, VPM's grid and a fit's bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from hpcqmri.core.arrays import Array

_TABULATED = 100_000
NORMAL_REACH = 3.0  # a normal prior ends this many standard deviations from its mean, unless given a range


@dataclass(frozen=True)
class Prior:
    """The distribution of one parameter, cut off at `low` and `high`. All values are in the parameter's unit."""

    kind: Literal["uniform", "loguniform", "normal"]
    low: float
    high: float
    points: int | None = None  # of a grid over it, if the user chose them
    mean: float = 0.0  # these two describe a normal prior only
    sd: float = 0.0

    @property
    def logarithmic(self) -> bool:
        """Whether its own scale is the logarithm of the parameter."""
        return self.kind == "loguniform"

    @property
    def centre(self) -> float:
        """Its median."""
        return float(self.quantile(0.5))

    @property
    def width(self) -> float:
        """Its width on the prior's own scale: ln(high / low), or high - low."""
        if self.logarithmic:
            return float(np.log(self.high / self.low))
        return self.high - self.low

    def from_unit(self, position: Array | float) -> Array:
        """Return the value at a position from 0 (low) to 1 (high), on the prior's own scale."""
        if self.logarithmic:
            return self.low * np.exp(self.width * position)
        return self.low + self.width * np.asarray(position)

    def to_unit(self, value: Array | float) -> Array:
        """Return the position of a value, from 0 (low) to 1 (high): the inverse of `from_unit`."""
        if self.logarithmic:
            return np.log(np.asarray(value) / self.low) / self.width
        return (np.asarray(value) - self.low) / self.width

    def slope(self, value: Array | float) -> Array:
        """Return the derivative of `from_unit` where it gives `value`."""
        if self.logarithmic:
            return np.asarray(value) * self.width
        return np.full(np.shape(value), self.width)

    def quantile(self, probability: Array | float) -> Array:
        """Return the value below which this share of the prior lies. Uniform random shares give draws from it."""
        if self.kind != "normal":
            return self.from_unit(probability)
        first = scipy.special.ndtr((self.low - self.mean) / self.sd)
        last = scipy.special.ndtr((self.high - self.mean) / self.sd)
        return self.mean + self.sd * scipy.special.ndtri(first + (last - first) * probability)

    def grid(self, points: int) -> Array:
        """Return even steps that include both ends; a single point is the centre."""
        if points == 1:
            return np.array([self.centre])
        if self.logarithmic:
            return np.geomspace(self.low, self.high, points)
        return np.linspace(self.low, self.high, points)

    def on_grid(self, places: Array, points: int) -> Array:
        """Return `grid(points)[places]`, without making a grid that is larger than the answer."""
        if points <= _TABULATED:
            return self.grid(points)[places]
        return self.from_unit(places / (points - 1))

    def quadrature(self, points: int) -> tuple[Array, Array]:
        """Return nodes, and weights that sum to 1. A normal prior's nodes are at most one standard deviation apart."""
        if self.kind != "normal":
            return self.grid(points), np.full(points, 1 / points)
        reach = self.sd * (points - 1) / 2
        nodes = np.linspace(max(self.low, self.mean - reach), min(self.high, self.mean + reach), points)
        weights = np.exp(-0.5 * ((nodes - self.mean) / self.sd) ** 2)
        return nodes, weights / weights.sum()

    @property
    def standard_deviation(self) -> float:
        """That of draws from it. For a normal prior it is less than `sd`, as the tails are cut off."""
        return float(self.quantile(np.linspace(0.0005, 0.9995, 1000)).std())

    def as_table(self) -> dict[str, Any]:
        """Return the prior as a job file writes it."""
        table: dict[str, Any] = {self.kind: [self.low, self.high]}
        if self.kind == "normal":
            table = {"normal": [self.mean, self.sd], "range": [self.low, self.high]}
        if self.points:
            table["points"] = self.points
        return table


@dataclass(frozen=True)
class Constraint:
    """A condition that joins a tissue's priors. Random tissues that break it are drawn again."""

    holds: Callable[[Mapping[str, Array]], Array]
    lifted_by: tuple[str, ...] = ()  # it is a part of these parameters' default priors, and goes with any of them


def uniform(low: float, high: float) -> Prior:
    """Return a prior with a constant density from `low` to `high`."""
    return Prior("uniform", low, high)


def loguniform(low: float, high: float) -> Prior:
    """Return a prior with a density proportional to 1 / value, from `low` to `high`. Both must be positive."""
    return Prior("loguniform", low, high)
