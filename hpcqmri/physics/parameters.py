"""What a map is called, and what a model's parameter may be."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.physics.priors import Prior, loguniform, uniform

_BIDS_SUFFIXES = {"t1": "T1map", "t2": "T2map", "m0": "M0map", "mwf": "MWFmap", "b1": "TB1map"}
_STORED_IN_PERCENT = ("mwf", "b1")


@dataclass(frozen=True)
class Quantity:
    """Something that can be written as a map."""

    name: str
    unit: str  # in job files and in Python: s, 1/s, Hz, fraction, ratio or arbitrary
    title: str
    suffix: str | None = field(default=None, kw_only=True)  # in BIDS, unless its name is a usual one
    in_percent: bool = field(default=False, kw_only=True)  # in its file, likewise

    @property
    def file_label(self) -> str:
        """The end of its file name: a BIDS suffix where there is one."""
        return self.suffix or _BIDS_SUFFIXES.get(self.name) or f"param-{self.name.replace('_', '')}_map"

    @property
    def file_scale(self) -> float:
        """The factor from its values in Python to those in its file."""
        return 100.0 if self.file_unit == "percent" else 1.0

    @property
    def file_unit(self) -> str:
        """The unit of the values in its file."""
        if self.in_percent or self.name in _STORED_IN_PERCENT:
            return "percent"
        return self.unit


@dataclass(frozen=True)
class DerivedMap(Quantity):
    """A map that is computed from estimates. Without a formula it is another name for one, and both are written."""

    sources: tuple[str, ...]
    formula: Callable[..., Array] | None = None  # it takes the sources in order

    @property
    def is_alias(self) -> bool:
        """Whether it is only another name for an estimate, as T2* is for `t2`."""
        return self.formula is None

    def is_asked_for(self, names: Collection[str]) -> bool:
        """Return whether these names include it, or the estimate that it is an alias of."""
        return self.name in names or (self.is_alias and self.sources[0] in names)

    def of(self, estimates: Arrays) -> Array:
        """Return its values, in the shape of the estimates that it is computed from."""
        values = [estimates[name] for name in self.sources]
        if self.formula is None:
            return values[0]
        return self.formula(*values)


@dataclass(frozen=True)
class Parameter(Quantity):
    """An input of a signal model, with its default prior and the values that make physical sense, in its `unit`."""

    default: Prior | float = math.nan  # a number fixes it
    valid: tuple[float, float] = (-math.inf, math.inf)
    typical: Prior | None = None  # what a map of it usually spans, where `default` is a number
    unseen: float | None = None  # its value when the scans can't see it; else the centre of its prior
    widest: Prior | None = None  # its default range in a local fit, which needs no prior knowledge of it
    may_be_infinite: bool = False  # as a residence time is without exchange

    @property
    def span(self) -> Prior:
        """The range of its usual values, which it has even if it is fixed by default."""
        if self.typical:
            return self.typical
        if isinstance(self.default, Prior):
            return self.default
        return uniform(0.0, 1.0)


def relaxation_time(name: str, title: str, default: Prior | float, unseen: float | None = None) -> Parameter:
    """Declare a T1 or a T2, in seconds."""
    # Free water relaxes within 5 s; the limit catches milliseconds given as seconds.
    return Parameter(name, "s", title, default, (1e-7, 15.0), unseen=unseen)


def residence_time(name: str, title: str, default: Prior) -> Parameter:
    """Declare the mean time in seconds that a spin stays in a pool: 1 / the rate of exchange out of it."""
    return Parameter(name, "s", title, default, (1e-5, 15.0), may_be_infinite=True)


def fraction(name: str, title: str, default: Prior) -> Parameter:
    """Declare a pool's share of m0, from 0 to 1."""
    return Parameter(name, "fraction", title, default, (0.0, 1.0))


M0 = Parameter("m0", "arbitrary", "Equilibrium magnetisation", valid=(0.0, math.inf))
B1 = Parameter("b1", "ratio", "Transmit field", 1.0, (0.05, 3.0), typical=loguniform(0.72, 1.3))
PLAUSIBLE_B1 = (0.4, 1.7)  # for a measured map
B0 = Parameter("b0", "Hz", "Off-resonance", 0.0, (-5000.0, 5000.0), typical=uniform(-50.0, 50.0))
# The standard fit of a + b exp(-TI / T1) leaves b free (Barral 2010), as it also takes up magnetisation transfer.
INVERSION = Parameter(
    "inversion", "ratio", "Inversion efficiency", uniform(0.5, 1.05), (-1.0, 100.0), widest=uniform(-1.0, 20.0)
)
WIDEST_T2_STAR = loguniform(0.001, 2.5)  # iron and air shorten it far below any T2
# What `t2` is, where the echoes aren't refocused.
T2_STAR = DerivedMap("t2star", "s", "T2*", ("t2",), suffix="T2starmap")
MISFIT = Quantity("rmse", "arbitrary", "Misfit (root mean square)")
