"""How much of a real change in a tissue its estimates show, by simulation. A prior pulls this below 1."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.estimators.batch import Batch
from hpcqmri.physics.problem import Problem

_DRAWS = 1000
_CHANGE = 0.1  # of the prior's range, each way


def _inside_priors(problem: Problem, tissue: Mapping[str, float]) -> dict[str, float]:
    """Return the tissue's free parameters, with the prior's centre for each that is missing or outside it."""
    values = {}
    for name, prior in problem.free.items():
        value = tissue.get(name, np.nan)
        if not prior.low < value < prior.high:
            value = prior.centre
        values[name] = value
    return values


def simulate_responses(
    problem: Problem, fit: Callable[[Batch], Arrays], names: Collection[str], like: Batch, tissue: Mapping[str, float]
) -> dict[str, float]:
    """Return the slope of the mean estimate by the true value, for these free parameters.

    The simulated voxels take their brightness, their noise and their known maps from those of `like`.
    """
    random = np.random.default_rng(0)
    like = like[random.integers(len(like), size=_DRAWS)]
    usual = _inside_priors(problem, tissue)
    m0 = np.linalg.norm(like.signals, axis=1) / np.linalg.norm(problem.signal(usual | like.known), axis=0)
    noise = like.noise * like.noise_shares[:, None] * random.standard_normal(like.signals.shape)

    def mean_estimate(name: str, value: float) -> float:
        clean = (problem.signal(usual | {name: value} | like.known) * m0).T
        noisy = clean + noise
        is_signed = clean.min() < 0
        if not is_signed:
            noisy = np.abs(noisy)
        return float(fit(replace(like, signals=noisy))[name].mean())

    slopes = {}
    for name in names:
        prior = problem.free[name]
        positions = prior.to_unit(usual[name]) + np.array([-_CHANGE, _CHANGE])
        low, high = prior.from_unit(positions.clip(0, 1)).tolist()
        slopes[name] = (mean_estimate(name, high) - mean_estimate(name, low)) / (high - low)
    return slopes
