"""Two waters and a semisolid that exchanges with both in detailed balance (Henkelman et al. 1993).

The semisolid has only Mz. Fractions are shares of the water, as the semisolid's size trades exactly against m0. The
tissue is described by the T1 that an inversion recovery shows, and the waters' own R1 follows from that.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcqmri.compiled.elementary import sqrt
from hpcqmri.compiled.numbers import Number, maximum
from hpcqmri.core.arrays import Array
from hpcqmri.physics.parameters import Parameter, relaxation_time, residence_time
from hpcqmri.physics.pools import ExchangeRates, Pool, Pools, connect, exchange_matrix
from hpcqmri.physics.priors import Constraint, loguniform, uniform

_LEAST_WATER_R1 = 0.25  # 1/s, that of free water
_FORWARD_RATES = (0.5, 5.0)  # 1/s, from all the water into the semisolid

# They hold the white and grey matter of Stanisz et al. (2005), and the white matter of Wang et al. (2020), at 3 T.
PARAMETERS = (
    Parameter("t1_observed", "s", "Observed (slowest) T1", loguniform(0.6, 2.2), (0.1, 15.0)),
    Parameter("r1_myelin_extra", "1/s", "Extra R1 of myelin water", uniform(0.0, 1.5), (-10.0, 100.0)),
    relaxation_time("t2_myelin", "T2 of myelin water", uniform(0.012, 0.025)),
    relaxation_time("t2_ie", "T2 of intra/extracellular water", loguniform(0.055, 0.15)),
    Parameter("b0_myelin", "Hz", "Extra shift of myelin water", uniform(0.0, 20.0), (-1000.0, 1000.0)),
    residence_time("tau", "Residence time of myelin water", loguniform(0.03, 0.5)),
    Parameter("semisolid_ratio", "ratio", "Semisolid over water", uniform(0.02, 0.35), (0.0, 1.0)),
    Parameter("k_semisolid", "1/s", "Rate from the semisolid into water", loguniform(4.0, 50.0), (0.1, 1000.0)),
    relaxation_time("t1_semisolid", "T1 of the semisolid", loguniform(0.2, 1.2)),
    Parameter("myelin_affinity", "ratio", "Myelin water's affinity to the semisolid", loguniform(2, 50), (0.01, 1e4)),
    Parameter("lineshape", "s", "Semisolid's lineshape on resonance", uniform(11.9e-6, 16.1e-6), (0.0, 1e-3)),
)


class _Longitudinal(NamedTuple):
    """The parameters that Mz depends on."""

    mwf: Number
    t1_observed: Number
    r1_myelin_extra: Number
    tau: Number
    semisolid_ratio: Number
    k_semisolid: Number
    t1_semisolid: Number
    myelin_affinity: Number

    @property
    def between_waters(self) -> ExchangeRates:
        """The exchange between myelin water (0) and intra/extracellular water (1)."""
        return {(0, 1): 1 / self.tau, (1, 0): self.mwf / ((1 - self.mwf) * self.tau)}

    @property
    def with_semisolid(self) -> ExchangeRates:
        """The exchange of both with the semisolid (2). Myelin water takes `myelin_affinity` times its share."""
        rate = self.k_semisolid / (self.myelin_affinity * self.mwf + (1 - self.mwf))
        myelin_rate = rate * self.myelin_affinity
        return {
            (0, 2): myelin_rate * self.semisolid_ratio,
            (1, 2): rate * self.semisolid_ratio,
            (2, 0): myelin_rate * self.mwf,
            (2, 1): rate * (1 - self.mwf),
        }

    @property
    def water_r1(self) -> Number:
        """The R1 of intra/extracellular water, in 1/s, at which the slowest recovery has the observed T1.

        At that eigenvalue the semisolid can be eliminated, which leaves the larger root of a 2×2 matrix.
        """
        rates = self.between_waters | self.with_semisolid
        observed = 1 / self.t1_observed
        stay = 1 / (self.k_semisolid + 1 / self.t1_semisolid - observed)
        myelin = rates[0, 2] * (stay * rates[2, 0] - 1) - rates[0, 1] - self.r1_myelin_extra
        ie = rates[1, 2] * (stay * rates[2, 1] - 1) - rates[1, 0]
        from_myelin = rates[0, 1] + rates[0, 2] * stay * rates[2, 1]
        from_ie = rates[1, 0] + rates[1, 2] * stay * rates[2, 0]
        offset = (myelin - ie) * 0.5
        return observed + (myelin + ie) * 0.5 + sqrt(offset * offset + from_myelin * from_ie)


def _eigenvalues(matrix: Array, slowest: Number) -> Array:
    """Return a 3×3 matrix's real eigenvalues in falling order, given the first."""
    pairs = ((0, 1), (0, 2), (1, 2))
    minors = sum(matrix[i, i] * matrix[j, j] - matrix[i, j] * matrix[j, i] for i, j in pairs)
    mean = (matrix.trace() - slowest) * 0.5
    product = minors - slowest * mean * 2
    spread = sqrt(maximum(mean * mean - product, 0.0))
    return np.array([slowest, mean + spread, mean - spread], object)


def three_pool_mt(
    b1: Number,
    b0: Number,
    mwf: Number,
    t1_observed: Number,
    r1_myelin_extra: Number,
    t2_myelin: Number,
    t2_ie: Number,
    b0_myelin: Number,
    tau: Number,
    semisolid_ratio: Number,
    k_semisolid: Number,
    t1_semisolid: Number,
    myelin_affinity: Number,
    lineshape: Number,
) -> Pools:
    """Make myelin water, intra/extracellular water and the semisolid, in that order."""
    tissue = _Longitudinal(
        mwf, t1_observed, r1_myelin_extra, tau, semisolid_ratio, k_semisolid, t1_semisolid, myelin_affinity
    )
    water_r1 = tissue.water_r1
    longitudinal = exchange_matrix(3, tissue.between_waters | tissue.with_semisolid)
    for i, r1 in enumerate([water_r1 + r1_myelin_extra, water_r1, 1 / t1_semisolid]):
        longitudinal[i, i] -= r1
    myelin = Pool(mwf, t1_observed, t2_myelin, b0 + b0_myelin)
    ie = Pool(1 - mwf, t1_observed, t2_ie, b0)
    waters = connect([myelin, ie], b1, tissue.between_waters)  # for their transverse part alone
    return Pools(
        np.array([mwf, 1 - mwf, semisolid_ratio], object),
        longitudinal,
        waters.transverse,
        b1,
        lineshape,
        _eigenvalues(longitudinal, -1 / t1_observed),
    )


def _has_room_for_myelin(values: Mapping[str, Array]) -> Array:
    return values["semisolid_ratio"] >= values["mwf"] / 2


def _has_usual_exchange(values: Mapping[str, Array]) -> Array:
    forward = values["k_semisolid"] * values["semisolid_ratio"]
    return (forward >= _FORWARD_RATES[0]) & (forward <= _FORWARD_RATES[1])


def _has_real_water(values: Mapping[str, Array]) -> Array:
    tissues = _Longitudinal._make(values[name] for name in _Longitudinal._fields)
    return np.asarray(tissues.water_r1) >= _LEAST_WATER_R1


CONSTRAINTS = (
    Constraint(_has_room_for_myelin, lifted_by=("semisolid_ratio",)),
    Constraint(_has_usual_exchange, lifted_by=("semisolid_ratio", "k_semisolid")),
    Constraint(_has_real_water),
)
NEVER_REDRAWN = ("mwf", "t1_observed")  # or they would lose their priors, and come to be told from each other
