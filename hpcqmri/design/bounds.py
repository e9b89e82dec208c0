"""The Cramér-Rao bound at one tissue."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.physics.fisher import covariance_factor, jacobian, scale
from hpcqmri.physics.model import Model


@dataclass(frozen=True)
class Bounds:
    """The Cramér-Rao bounds at one tissue.

    For unbiased estimates under Gaussian noise. If `singular`, the numbers are infinite or NaN.
    """

    at: dict[str, float]  # every parameter's value
    sd: dict[str, float]  # of each free parameter
    cv: dict[str, float]  # sd over the value
    correlation: dict[str, dict[str, float]]
    condition: float  # of the Jacobian, with each column scaled by its parameter's value
    singular: bool


def weighted_jacobian(model: Model, at: Mapping[str, float], names: Sequence[str], noise: Array) -> Array:
    """Return the Jacobian (volumes, names), in units of the noise."""
    return jacobian(model, at, names)[..., 0].T / noise[:, None]


def _size(model: Model, name: str, value: float) -> float:
    """Return a parameter's magnitude, or a usual one where it is zero."""
    if value:
        return abs(value)
    if name == "m0":
        return 1.0
    return float(scale(model, name, 0.0))


def cramer_rao(model: Model, at: Mapping[str, float], names: Sequence[str], noise: Array) -> Bounds:
    """Return the bounds on the parameters `names`, at the tissue `at`. `noise` (volumes,) is each volume's sd.

    The covariance is (JᵀJ)⁻¹, for the Jacobian J in units of the noise.
    """
    weighted = weighted_jacobian(model, at, names, noise)
    factor = covariance_factor(weighted.T[..., None])[..., 0]
    singular = not np.isfinite(factor).all()
    sizes = [_size(model, name, at[name]) for name in names]
    with np.errstate(all="ignore"):
        covariance = factor @ factor.T
        sd = np.sqrt(np.diag(covariance))
        cv = sd / np.abs([at[name] for name in names])
        correlation = covariance / np.outer(sd, sd)

    def named(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    condition = np.inf if singular else float(np.linalg.cond(weighted * sizes))
    return Bounds(
        at=dict(at),
        sd=named(sd),
        cv=named(cv),
        correlation={name: named(row) for name, row in zip(names, correlation, strict=True)},
        condition=condition,
        singular=singular,
    )


def information_axes(weighted: Array) -> Array:
    """Return (axes, volumes): orthonormal directions in which the parameters move the whitened signal.

    Along them the Fisher information is the identity, so Lankford and Does's equation 8 for a biased estimator is the
    sum of its mean's squared slopes. That needs no inverse of an ill-conditioned matrix.
    """
    unit_columns = weighted / np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
    directions, strengths, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return directions[:, strengths > 1e-8 * strengths[0]].T
