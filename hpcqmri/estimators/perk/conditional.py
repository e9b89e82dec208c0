"""A trained model's bias and covariance at one tissue (Nataraj 2018, 5.4), for random Fourier features.

At high SNR the inputs are Gaussian, and a sinusoid of a Gaussian has moments in closed form. They describe the
estimates before these are clipped to the prior.
"""

from collections.abc import Mapping

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.perk.regression import Regression


def bias_and_covariance(
    regression: Regression, model: Arrays, tissue: Mapping[str, float], m0: float
) -> tuple[Array, Array]:
    """Return the bias and the covariance of the free parameters but m0, which is in units of the noise."""
    signal = m0 * regression.problem.signal(tissue)
    mean = signal
    if signal.min() >= 0:  # a magnitude, which the noise raises
        mean = np.sqrt(signal**2 + regression.noise[:, None] ** 2)
    # One standard deviation up and down each volume carries the noise through to the inputs.
    points = np.hstack([mean, mean + np.diag(regression.noise), mean - np.diag(regression.noise)])
    known = {name: np.full(points.shape[1], tissue[name]) for name in regression.cover}
    inputs = regression.scaled_inputs(model, points, known)
    centre = inputs[:, :1]
    up, down = np.split(inputs[:, 1:], 2, axis=1)
    frequencies = 2 * np.pi * model["frequencies"]
    phases = frequencies @ (centre[:, 0] + ((up + down) / 2 - centre).sum(axis=1))
    jitter = frequencies @ (up - down) / 2
    shared = jitter @ jitter.T

    priors = regression.problem.free
    weights = model["weights"][: len(priors)]
    terms = (weights[:, 0::2] - 1j * weights[:, 1::2]) * np.exp(1j * phases - np.diag(shared) / 2)
    position = terms.sum(axis=1).real + model["intercepts"][: len(priors)]
    spread = (terms @ np.expm1(-shared) @ terms.T + terms @ np.expm1(shared) @ terms.conj().T).real / 2

    bias = np.empty(len(priors))
    slopes = np.empty(len(priors))
    for i, (name, prior) in enumerate(priors.items()):
        lognormal_shift = 0.0
        if prior.logarithmic:
            lognormal_shift = np.log(prior.high / prior.low) * spread[i, i] / 2
        expected = prior.from_unit(position[i] + lognormal_shift)
        bias[i] = expected - tissue[name]
        slopes[i] = prior.slope(expected)
    return bias, spread * np.outer(slopes, slopes)
