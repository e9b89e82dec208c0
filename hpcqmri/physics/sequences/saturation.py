"""The effect of an MT pulse before each excitation of an SPGR scan, for one pool.

MTsat, δ, is defined by S = A a R1 TR / (a² / 2 + δ + R1 TR) (Helms et al. 2008). So the pulse adds δ / (a R1 TR) to the
reciprocal of the signal. What it really saturates follows B1 as b1² (1 - 0.4 b1) / 0.6 at 3 T (Weiskopf et al. 2013).
"""

from hpcqmri.core.arrays import Array
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.priors import uniform

MTSAT = Parameter("mtsat", "fraction", "MT saturation", uniform(0.0, 0.1), (0.0, 0.5), suffix="MTsat", in_percent=True)
_B1_SLOPE = 0.4


def apparent_share(b1: Array | float) -> Array | float:
    """Return MTsat as it is computed with nominal angles, over its value at the nominal B1: (1 - 0.4 b1) / 0.6."""
    return (1 - _B1_SLOPE * b1) / (1 - _B1_SLOPE)


def saturated(signal: Array, mtsat: Array, b1: Array, nominal_angle: float, rate_times_tr: Array) -> Array:
    """Return an SPGR signal under the pulse, from that without it, at m0 = 1 and an echo time of 0.

    `mtsat` is a fraction, `nominal_angle` is in radians, and `rate_times_tr` is R1 TR.
    """
    return signal / (1 + signal * mtsat * b1 * abs(apparent_share(b1)) / (nominal_angle * rate_times_tr))
