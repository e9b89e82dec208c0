"""The ranges of brightness and of the known maps that a model is trained for.

They move in coarse steps, and brightness is in units of the noise, so that a cohort's subjects ask for the same model.
"""

from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.regression import Regression, norms
from hpcqmri.estimators.status import Status
from hpcqmri.physics.priors import Prior, loguniform
from hpcqmri.physics.problem import Problem

BAND = 4.0  # a model is trained for norms this far either side of its band's centre, and further if the image needs it
_INSIDE = 1.3  # times a band's lower end
_BULK = (0.005, 0.995)  # the quantiles of a known map that stand for its range
_NOTABLE_SHARE = 0.05  # of the voxels, as for the warning on their status


def m0_band(m0: Prior, noise: float) -> Prior:
    """Return a prior of m0 in units of the noise."""
    return replace(m0, low=m0.low / noise, high=m0.high / noise, mean=m0.mean / noise, sd=m0.sd / noise)


def norm_band(sample: Batch) -> Prior:
    """Return the range of the tissue's signal norms, in units of the quietest volume's noise."""
    unit = sample.noise.min()
    lengths = np.linalg.norm(sample.signals, axis=1) / unit
    noise_floor = np.linalg.norm(sample.noise) / unit
    bright = lengths[lengths > 3 * noise_floor]
    if len(bright) > 0.02 * len(lengths) and np.median(bright) > BAND * 3 * noise_floor:
        lengths = bright  # the rest is air, and a model that served it too would be biased in the tissue
    lowest, median, highest = np.quantile(lengths, [0.02, 0.5, 0.995])
    centre = _nearest_power_of_two(median)
    low = centre / BAND
    high = centre * BAND
    while low > lowest and low / BAND > 3 * noise_floor:
        low /= BAND
    while high < highest and high < centre * BAND**4:
        high *= BAND
    return loguniform(low, high)


def quiet_band(sample: Batch) -> Prior | None:
    """Return the range of the signal norms, in units of the noise that denoising has left. None without denoising."""
    if sample.noise_left is None:
        return None
    median = np.median(norms(sample.signals.T) / sample.noise_left) / sample.noise.min()
    centre = _nearest_power_of_two(median)
    return loguniform(centre / BAND, centre * BAND)


def is_quiet(batch: Batch, band: Prior) -> Array:
    """Return the mask (n,) of the voxels that denoising has brought well into the quiet band."""
    brightness = norms(batch.signals.T) / (batch.noise.min() * batch.noise_shares)
    return brightness > _INSIDE * band.low


def _nearest_power_of_two(value: float) -> float:
    return 2.0 ** round(np.log2(value))


def covering(problem: Problem, name: str, values: Array) -> Prior:
    """Return the range for a known map: the job's own prior, or the usual one, widened until it holds the values."""
    stated = problem.stated.get(name)
    if isinstance(stated, Prior):
        return stated
    parameter = problem.model.parameters[name]
    prior = parameter.span
    lowest, highest = np.quantile(values, _BULK)
    while lowest < prior.low or highest > prior.high:
        low, high = prior.from_unit(np.array([-0.25, 1.25])).clip(*parameter.valid)
        prior = replace(prior, low=float(low), high=float(high))
    return prior


def uncovered_warnings(regression: Regression, sample: Batch, is_saved: bool) -> list[str]:
    """Name each known map that lies outside the model's range in a notable share of the voxels."""
    warnings = []
    for name, prior in regression.cover.items():
        values = sample.known[name]
        share = regression.is_uncovered(name, values).mean()
        if share < _NOTABLE_SHARE:
            continue
        remedy = f"Check the map's unit, or widen {name} in [model.priors]"
        if is_saved:
            remedy += " and train again"
        lowest, highest = np.quantile(values, _BULK)
        warnings.append(
            f"The {name.upper()} map lies outside PERK's prior of {prior.low:g} to {prior.high:g} in {share:.0%} of"
            f" the voxels, so they get status {Status.OUTSIDE_PRIOR:d}. It runs from {lowest:.3g} to {highest:.3g}."
            f" {remedy}."
        )
    return warnings
