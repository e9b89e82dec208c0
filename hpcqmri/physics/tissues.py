"""The tissues: each declares its parameters once, and a formula that makes pools of them.

A formula's arguments are its tissue's parameters. Times are in seconds, `b0` and `b0_myelin` in hertz, and fractions
are shares of m0. "ie" is the intra/extracellular water, which takes the share that the other pools leave.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import Number
from hpcqmri.physics import semisolid
from hpcqmri.physics.parameters import B0, B1, M0, DerivedMap, Parameter, fraction, relaxation_time, residence_time
from hpcqmri.physics.pools import ExchangeRates, Pool, Pools, connect
from hpcqmri.physics.priors import Constraint, Prior, loguniform, uniform
from hpcqmri.physics.sources import HENKELMAN, WHITAKER

DIFFUSIVITY = 0.8e-3  # mm²/s, as in the brain
# Over half of a brain is grey matter, with little myelin, so the default leans that way.
_MWF = fraction("mwf", "Myelin water fraction", Prior("normal", 0.0, 0.35, mean=0.0, sd=0.11))
_PARAMETERS = {
    parameter.name: parameter
    for parameter in (
        B1,
        B0,
        _MWF,
        relaxation_time("t1", "T1", loguniform(0.1, 6.0)),
        # An unseen T2 is infinite, so that M0 is the apparent one and rests on no guess.
        relaxation_time("t2", "T2", loguniform(0.01, 2.5), unseen=math.inf),
        relaxation_time("t1_myelin", "T1 of myelin water", uniform(0.32, 0.55)),
        relaxation_time("t2_myelin", "T2 of myelin water", uniform(0.016, 0.024)),
        relaxation_time("t1_ie", "T1 of intra/extracellular water", uniform(0.7, 1.6)),
        relaxation_time("t2_ie", "T2 of intra/extracellular water", uniform(0.064, 0.12)),
        Parameter("b0_myelin", "Hz", "Extra shift of myelin water", uniform(0.0, 35.0), (-1000.0, 1000.0)),
        residence_time("tau", "Residence time of myelin water", loguniform(0.015, 0.2)),
        fraction("f_macro", "Macromolecular fraction", uniform(0.02, 0.2)),
        relaxation_time("t1_macro", "T1 of the macromolecular pool", uniform(0.8, 3.0)),
        relaxation_time("t2_macro", "T2 of the macromolecular pool", uniform(1e-5, 1e-4)),
        residence_time("tau_macro", "Residence time, to macromolecules", loguniform(0.008, 0.1)),
        fraction("f_csf", "Free water fraction", uniform(0.0, 0.6)),
        relaxation_time("t1_csf", "T1 of free water", uniform(3.0, 5.0)),
        relaxation_time("t2_csf", "T2 of free water", loguniform(0.2, 2.5)),
    )
}


def single(b1: Number, b0: Number, t1: Number, t2: Number) -> Pools:
    """Make one pool, which follows the plain Bloch equations."""
    return connect([Pool(1, t1, t2, b0)], b1)


# fmt: off
def two_pool(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number, t2_ie: Number,
             b0_myelin: Number) -> Pools:
    """Make myelin water, which precesses at b0 + b0_myelin, and intra/extracellular water. They don't exchange."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf, t1_ie, t2_ie, b0)
    return connect([myelin, ie], b1)


def two_pool_exchange(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number,
                      t2_ie: Number, b0_myelin: Number, tau: Number) -> Pools:
    """Make the two waters, with exchange: myelin water leaves at the rate 1 / tau, and as much returns."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf, t1_ie, t2_ie, b0)
    return connect([myelin, ie], b1, _balanced(myelin, ie, tau))


def three_pool_macro(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number,
                     t2_ie: Number, b0_myelin: Number, tau: Number, f_macro: Number, t1_macro: Number, t2_macro: Number,
                     tau_macro: Number) -> Pools:
    """Make the pools of Whitaker et al. (2020): myelin water passes one way into macromolecules, at 1 / tau_macro."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf - f_macro, t1_ie, t2_ie, b0)
    macro = Pool(f_macro, t1_macro, t2_macro, b0)
    rates = _balanced(myelin, ie, tau) | {(0, 2): 1 / tau_macro}
    return connect([myelin, ie, macro], b1, rates)


def three_pool_csf(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number,
                   t2_ie: Number, b0_myelin: Number, tau: Number, f_csf: Number, t1_csf: Number,
                   t2_csf: Number) -> Pools:
    """Make the pools of Deoni and Kolind (2015): two exchanging waters, and free water that exchanges with nothing."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf - f_csf, t1_ie, t2_ie, b0)
    csf = Pool(f_csf, t1_csf, t2_csf, b0)
    return connect([myelin, ie, csf], b1, _balanced(myelin, ie, tau))


def single_csf(b1: Number, b0: Number, t1: Number, t2: Number, f_csf: Number, t1_csf: Number, t2_csf: Number) -> Pools:
    """Make one pool of tissue and one of free water, without exchange."""
    tissue = Pool(1 - f_csf, t1, t2, b0)
    csf = Pool(f_csf, t1_csf, t2_csf, b0)
    return connect([tissue, csf], b1)


def two_pool_csf(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number,
                 t2_ie: Number, b0_myelin: Number, f_csf: Number, t1_csf: Number, t2_csf: Number) -> Pools:
    """Make the pools of `two_pool`, and free water. None of them exchange."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf - f_csf, t1_ie, t2_ie, b0)
    csf = Pool(f_csf, t1_csf, t2_csf, b0)
    return connect([myelin, ie, csf], b1)


def three_pool_macro_csf(b1: Number, b0: Number, mwf: Number, t1_myelin: Number, t2_myelin: Number, t1_ie: Number,
                         t2_ie: Number, b0_myelin: Number, tau: Number, f_macro: Number, t1_macro: Number,
                         t2_macro: Number, tau_macro: Number, f_csf: Number, t1_csf: Number, t2_csf: Number) -> Pools:
    """Make the pools of `three_pool_macro`, and free water that exchanges with nothing."""
    myelin = Pool(mwf, t1_myelin, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf - f_macro - f_csf, t1_ie, t2_ie, b0)
    macro = Pool(f_macro, t1_macro, t2_macro, b0)
    csf = Pool(f_csf, t1_csf, t2_csf, b0)
    rates = _balanced(myelin, ie, tau) | {(0, 2): 1 / tau_macro}
    return connect([myelin, ie, macro, csf], b1, rates)
# fmt: on


def _balanced(myelin: Pool, ie: Pool, tau: Number) -> ExchangeRates:
    """Return the rates between the two waters, at which as much flows each way at equilibrium."""
    return {(0, 1): 1 / tau, (1, 0): myelin.fraction / (ie.fraction * tau)}


@dataclass(frozen=True)
class Tissue:
    """A tissue model: its formula, and all that the rest of the package may know of it."""

    name: str  # in a job file
    title: str  # in a methods paragraph
    formula: Callable[..., Pools]  # its first argument is b1
    pools: int
    exchanges: bool = False
    fractions: tuple[str, ...] = ()  # of all pools but the intra/extracellular one, which takes what they leave
    rising: tuple[tuple[str, ...], ...] = ()  # parameters that tell the pools apart by their order
    spectral: bool = False  # each line of a T2 spectrum is this tissue, and the estimator chooses the T2s
    reference: str | None = None
    own_parameters: tuple[Parameter, ...] = ()  # where it departs from the shared declarations, or adds to them
    scale: Parameter | None = M0  # the factor of the whole signal; None if the signal is a ratio
    derived: tuple[DerivedMap, ...] = ()
    diffusivity: float = DIFFUSIVITY  # of every pool; it acts only through a spoiler's twist
    has_semisolid: bool = False  # a pool with Mz alone, which pulses saturate, and which exchanges both ways
    constraints: tuple[Constraint, ...] = ()
    never_redrawn: tuple[str, ...] = ()  # when a random tissue breaks a constraint

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters, in the order of the formula's arguments."""
        declared = _PARAMETERS | {parameter.name: parameter for parameter in self.own_parameters}
        return {name: declared[name] for name in inspect.signature(self.formula).parameters}

    @functools.cached_property
    def traced(self) -> Formula:
        """The formula as a kernel's argument."""
        return Formula(self.formula)


def _free_water(most: float) -> tuple[Parameter, ...]:
    """Return free water's parameters.

    Most voxels hold little. Its relaxation is fixed, as few protocols can tell it from its share.
    """
    return (
        fraction("f_csf", "Free water fraction", Prior("normal", 0.0, most, mean=0.0, sd=0.25)),
        replace(_PARAMETERS["t1_csf"], default=4.0, typical=uniform(3.0, 5.0)),
        replace(_PARAMETERS["t2_csf"], default=2.0, typical=loguniform(0.2, 2.5)),
    )


_THREE_WATERS = (("t1_myelin", "t1_ie", "t1_csf"), ("t2_myelin", "t2_ie", "t2_csf"))
_TWO_WATERS = (("t1_myelin", "t1_ie"), ("t2_myelin", "t2_ie"))
TISSUES = {
    tissue.name: tissue
    for tissue in (
        Tissue("single", "a single-pool model", single, pools=1),
        Tissue(
            "two-pool",
            "a model of two water pools without exchange",
            two_pool,
            pools=2,
            fractions=("mwf",),
            rising=_TWO_WATERS,
            # Linear in the fraction, so a prior may reach below zero to stay unbiased there (Nataraj 2018, 6.4.1).
            own_parameters=(replace(_MWF, valid=(-1.0, 1.0)),),
        ),
        Tissue(
            "two-pool-exchange",
            "a Bloch-McConnell model of two exchanging water pools",
            two_pool_exchange,
            pools=2,
            exchanges=True,
            fractions=("mwf",),
            rising=_TWO_WATERS,
        ),
        Tissue(
            "three-pool-macro",
            "a Bloch-McConnell model of two exchanging water pools and a macromolecular pool",
            three_pool_macro,
            pools=3,
            exchanges=True,
            fractions=("mwf", "f_macro"),
            rising=_TWO_WATERS,
            reference=WHITAKER,
        ),
        Tissue(
            "three-pool-mt",
            "a Bloch-McConnell model of two water pools and a semisolid, which all exchange with each other",
            semisolid.three_pool_mt,
            pools=3,
            exchanges=True,
            fractions=("mwf",),
            rising=(("t2_myelin", "t2_ie"),),
            reference=HENKELMAN,
            own_parameters=semisolid.PARAMETERS,
            has_semisolid=True,
            constraints=semisolid.CONSTRAINTS,
            never_redrawn=semisolid.NEVER_REDRAWN,
        ),
        Tissue(
            "three-pool-csf",
            "a Bloch-McConnell model of two exchanging water pools and free water",
            three_pool_csf,
            pools=3,
            exchanges=True,
            fractions=("mwf", "f_csf"),
            rising=_THREE_WATERS,
        ),
        Tissue(
            "single-csf",
            "a model of one tissue pool and free water",
            single_csf,
            pools=2,
            fractions=("f_csf",),
            rising=(("t1", "t1_csf"), ("t2", "t2_csf")),
            own_parameters=(
                *_free_water(0.9),
                relaxation_time("t1", "T1", loguniform(0.3, 2.5)),
                relaxation_time("t2", "T2", loguniform(0.02, 0.25), unseen=math.inf),
            ),
        ),
        Tissue(
            "two-pool-csf",
            "a model of two water pools without exchange, and free water",
            two_pool_csf,
            pools=3,
            fractions=("mwf", "f_csf"),
            rising=_THREE_WATERS,
            own_parameters=_free_water(0.64),
        ),
        Tissue(
            "three-pool-macro-csf",
            "a Bloch-McConnell model of two exchanging water pools, a macromolecular pool and free water",
            three_pool_macro_csf,
            pools=4,
            exchanges=True,
            fractions=("mwf", "f_macro", "f_csf"),
            rising=_THREE_WATERS,
            reference=WHITAKER,
            own_parameters=_free_water(0.44),
        ),
        Tissue(
            "spectrum",
            "a spectrum of T2 values",
            single,
            pools=1,
            spectral=True,
            own_parameters=(relaxation_time("t1", "T1", 1.0), relaxation_time("t2", "T2", 1.0)),
        ),
    )
}
RESOLVED_SPECTRUM = TISSUES["two-pool"]  # what stands for a spectrum where its peaks need values
