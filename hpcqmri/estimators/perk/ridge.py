"""Ridge regression from the sums of products of its features and targets."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from hpcqmri.core.arrays import Array, Arrays

_NEAR_TIE = 1.002  # of the least holdout error; within it, the largest ridge is taken
_RAISED_BY = 8.0


class Normal(NamedTuple):
    """The targets' side of the normal equations."""

    cross: Array  # (targets, features): their covariance with the features
    target_means: Array


class Centred(NamedTuple):
    """The sums of the training samples, with the means of the features and of the targets taken out."""

    covariance: Array  # (features, features); only its lower triangle holds
    feature_means: Array
    fit: Normal

    @classmethod
    def of(cls, triangle: Array, offsets: Array) -> Self:
        """Centre the sums of products of the features less their `offsets`, the targets and 1: a lower triangle."""
        size = math.isqrt(2 * len(triangle))
        count = len(offsets)
        products = np.zeros((size, size))
        products[np.tri(size, dtype=bool)] = triangle
        products /= triangle[-1]
        means = products[-1, :-1]
        covariance = products[:-1, :-1]
        covariance -= np.outer(means, means)
        fit = Normal(covariance[count:, :count], means[count:])
        return cls(covariance[:count, :count], means[:count] + offsets, fit)


def _penalty(ridge: Array | float, features: int) -> Array | float:
    """The papers' ridge is for features scaled to unit norm; ours have a squared norm of half their number."""
    return ridge * features / 2


def eigen_basis(centred: Centred) -> Arrays:
    """Return the covariance's eigendecomposition, and the features' means."""
    eigenvalues, eigenvectors = np.linalg.eigh(centred.covariance)
    # Eigenvalues below rounding may be negative; lifting them lets even the papers' ridge of 2^-60 solve.
    eigenvalues = np.maximum(eigenvalues, -4 * eigenvalues[0])
    return {"eigenvalues": eigenvalues, "eigenvectors": eigenvectors, "feature_means": centred.feature_means}


def by_eigenvectors(eigenvalues: Array, eigenvectors: Array, cross: Array, ridges: Array) -> Array:
    """Return the weights (ridges, targets, features), from the covariance's eigendecomposition."""
    filters = 1 / (eigenvalues + _penalty(ridges[:, None], len(eigenvalues)))
    return ((cross @ eigenvectors)[None] * filters[:, None]) @ eigenvectors.T


def by_cholesky(covariance: Array, cross: Array, ridge: float, must_solve: bool) -> Array | None:
    """Return the weights (targets, features), or None if the ridge is lost in the covariance's rounding.

    If it `must_solve`, such a ridge is raised until it isn't.
    """
    while True:
        penalised = covariance.copy()
        penalised[np.diag_indices(len(penalised))] += _penalty(ridge, len(penalised))
        try:
            factor = scipy.linalg.cho_factor(penalised.T, overwrite_a=True)  # LAPACK's order, without a copy
            return scipy.linalg.cho_solve(factor, cross.T).T
        except np.linalg.LinAlgError:
            if not must_solve:
                return None
            ridge *= _RAISED_BY


def best_ridges(weights: Array, intercepts: Array, errors: Array, ridges: Array) -> Arrays:
    """Return each target's solution at the ridge that suits it. The first axis of each array is the falling ridges."""
    chosen = (errors <= _NEAR_TIE * errors.min(axis=0)).argmax(axis=0)
    best = chosen, np.arange(len(chosen))
    solution = {"weights": weights[best], "intercepts": intercepts[best], "errors": errors[best]}
    return solution | {"ridges": ridges[chosen], "tried_ridges": ridges, "tried_errors": errors}
