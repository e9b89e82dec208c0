"""PERK's estimate for a whole region: a second set of weights, on the same features.

An estimate is linear in the features, so a region's is the mean of its voxels' unclipped outputs. These weights let
more noise through than a voxel could bear, and lean less on the prior in return.
"""

import math

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.pooling import Pooled, RegionMeans
from hpcqmri.physics.priors import Prior

TERMS = ("pooled_estimate", "pooled_square", "pooled_log_sd", "pooled_slope")
REGION_WEIGHTS = "region_weights"  # (3, features): of the estimate, the log of its error, and its slope
REGION_INTERCEPTS = "region_intercepts"
_BEYOND = 3.0  # standard deviations past the prior's end


def voxel_terms(outputs: Array) -> Arrays:
    """Return the terms (n,), from the outputs (3, n) of the weights for regions."""
    estimate, log_sd, slope = outputs
    return dict(zip(TERMS, (estimate, estimate**2, log_sd, slope), strict=True))


def estimate_of(region: RegionMeans, prior: Prior) -> Pooled:
    """Return a region's estimate. Its uncertainty is what any number of voxels would leave, and the noise of these."""
    estimate, square, log_sd, slope = (region.terms[name] for name in TERMS)
    voxel_variance = max(square - estimate**2, 0.0)
    lasting_sd = math.exp(min(log_sd, 0.0))
    sd = math.sqrt(lasting_sd**2 + voxel_variance / max(region.voxels - 1, 1))
    if not np.isfinite([estimate, sd, slope]).all():
        return Pooled(reason="its signals give no finite estimate")
    if not prior.low - _BEYOND * sd <= estimate <= prior.high + _BEYOND * sd:
        return Pooled(
            reason=f"its estimate of {estimate:.2g} lies outside PERK's prior of {prior.low:g} to {prior.high:g}"
        )
    if sd > prior.high - prior.low:
        return Pooled(reason="its uncertainty exceeds the whole width of PERK's prior")
    return Pooled(pooled=estimate, pooled_sd=sd, slope=slope)
