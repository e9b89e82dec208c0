"""Jacobians and Cramér-Rao bounds under Gaussian noise."""

from collections.abc import Sequence

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, load, staggered, store, traced
from hpcqmri.compiled.numbers import maximum
from hpcqmri.core.arrays import Array
from hpcqmri.physics.model import Model, Values

STEP = 1e-5  # central differences are then good to about 1e-10
_ROUNDING = 1e-12  # of the signal
SINGULAR = 1e-8  # of a unit column, left after projecting out the others; less is lost in those differences


def scale(model: Model, name: str, value: Array | float) -> Array:
    """Return the size of a parameter for the purpose of differencing; one that may be zero borrows its range's."""
    parameter = model.parameters[name]
    if parameter.unit == "s":
        return np.abs(value)
    span = parameter.span
    return np.abs(value) + (span.high - span.low)


def jacobian(model: Model, values: Values, names: Sequence[str]) -> Array:
    """Return (names, volumes, n): the derivatives of the magnitudes, by central differences.

    `values` may hold m0, and `names` may ask for it.
    """
    count = max(np.size(value) for value in values.values())
    table = model.table(values, count)
    result = np.empty((len(names), model.volumes, table.shape[1]))
    below = np.empty(result.shape[1:])
    m0 = np.resize(model.scale_in(values), table.shape[1])
    for column, name in zip(result, names, strict=True):
        if model.is_scale(name):
            model.evaluate(table, column)
            continue
        row = table[list(model.parameters).index(name)]
        centre = row.copy()
        step = STEP * scale(model, name, centre)
        row += step
        model.evaluate(table, column)
        row[:] = centre - step
        model.evaluate(table, below)
        row[:] = centre
        column -= below
        is_flat = np.abs(column).max(axis=0) < _ROUNDING * np.abs(below).max(axis=0)
        if is_flat.any():
            # The signal is symmetric here, as spin echoes are about b1 = 1, and the difference is only rounding.
            # One side alone gives the direction that the derivative has nearby.
            at_centre = np.empty_like(below)
            model.evaluate(table, at_centre)
            column[:, is_flat] = 2 * (at_centre - below)[:, is_flat]
        column *= m0 / (2 * step)
    return result[..., :count]


def covariance_factor(weighted: Array) -> Array:
    """Return T (names, names, n) with covariance T Tᵀ, which is infinite where the information is singular.

    `weighted` is the Jacobian J (names, volumes, n) divided by the noise, so the covariance is (JᵀJ)⁻¹. With J = QR,
    T is R⁻¹: inverting JᵀJ would lose the digits that an ill-posed protocol needs.
    """
    names, volumes, count = weighted.shape
    work = np.ones((names, volumes, staggered(count)))
    work[..., :count] = weighted
    factor = np.zeros((names, names, work.shape[2]))
    independence = np.empty((names, work.shape[2]))
    _invert_by_gram_schmidt(work, factor, independence)
    factor[..., ~(independence.min(axis=0) > SINGULAR)] = np.inf
    return factor[..., :count]


def standard_deviations(model: Model, values: Values, names: Sequence[str], noise: Array) -> Array:
    """Return (names, n): the Cramér-Rao bound on each parameter's standard deviation, sqrt(diag((JᵀJ)⁻¹)).

    J is the Jacobian divided by `noise` (volumes,), the standard deviation in each volume.
    """
    factor = covariance_factor(jacobian(model, values, names) / noise[:, None])
    return np.sqrt(np.einsum("ijn,ijn->in", factor, factor))


_add_product = traced(lambda total, first, second: total + first * second)
_subtract_product = traced(lambda total, first, second: total - first * second)
_product = traced(lambda first, second: first * second)
_inverse_root = traced(lambda square: 1 / maximum(square, 1e-200).call("sqrt"))
_root_of_ratio = traced(lambda part, whole: (part / maximum(whole, 1e-200)).call("sqrt"))


@kernel
def _invert_by_gram_schmidt(columns: Array, factor: Array, independence: Array) -> None:
    """Orthonormalise the columns in place; the same operations turn the identity into R⁻¹.

    `independence` (names, n) is the share of each column's length that the earlier columns leave.
    """
    names, volumes, count = columns.shape
    for at in range(0, count, LANES):
        zero = load(factor, (0, 0, at))
        for j in range(names):
            factor[j, j, at : at + LANES] = 1.0
            whole = zero
            for v in range(volumes):
                whole = _add_product(whole, load(columns, (j, v, at)), load(columns, (j, v, at)))
            for i in range(j + 1):
                dot = zero
                for v in range(volumes):
                    dot = _add_product(dot, load(columns, (i, v, at)), load(columns, (j, v, at)))
                if i == j:
                    break
                for v in range(volumes):
                    store(
                        columns,
                        (j, v, at),
                        _subtract_product(load(columns, (j, v, at)), dot, load(columns, (i, v, at))),
                    )
                for k in range(i + 1):
                    store(
                        factor, (k, j, at), _subtract_product(load(factor, (k, j, at)), dot, load(factor, (k, i, at)))
                    )
            store(independence, (j, at), _root_of_ratio(dot, whole))
            unit = _inverse_root(dot)
            for v in range(volumes):
                store(columns, (j, v, at), _product(load(columns, (j, v, at)), unit))
            for k in range(j + 1):
                store(factor, (k, j, at), _product(load(factor, (k, j, at)), unit))
