"""Random Fourier features. Each frequency gives a cosine and a sine, which halves the cost of projecting."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from hpcqmri.compiled.elementary import polynomial
from hpcqmri.compiled.jit import helper, int64, kernel
from hpcqmri.compiled.lanes import WIDE, aligned_zeros, load_wide, padded, store, traced
from hpcqmri.compiled.numbers import Real
from hpcqmri.core.arrays import Array

_TILE = 32  # frequencies at a time: their features stay in the first-level cache


def _series(function: Callable[[Array], Array], degree: int) -> list[float]:
    """Return the coefficients of a polynomial in x² that matches an even function, for x from 0 to 1/2."""
    fitted = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), degree, domain=[0, 0.25])
    coefficients: Array = fitted.convert(kind=np.polynomial.Polynomial).coef
    return coefficients.tolist()


# Good to 1e-6 over one turn. Training and applying use the same polynomials, so even that causes no error.
_COSINE = _series(lambda turns: np.cos(2 * np.pi * turns), 6)
_SINE = _series(lambda turns: np.sin(2 * np.pi * turns) / turns, 5)

_multiple = traced(lambda lanes, factor: lanes * factor)
_add_multiple = traced(lambda total, lanes, factor: total + lanes * factor)
_sum = traced(lambda first, second: first + second)


@traced
def _cosine_and_sine(turns: Real) -> Array:
    turns = turns - turns.call("rint")
    square = turns * turns
    return np.array([polynomial(square, _COSINE), turns * polynomial(square, _SINE)], object)


@helper
def _fill(frequencies: Array, inputs: Array, unrolled: tuple[int, ...], out: Array, at: int) -> None:
    """Fill in the features. Two frequencies at a time share each load of the inputs."""
    for pair in range(len(frequencies) // 2):
        row = load_wide(inputs, (0, 0))
        first = _multiple(row, frequencies[2 * pair, 0])
        second = _multiple(row, frequencies[2 * pair + 1, 0])
        for i in range(1, len(unrolled)):
            row = load_wide(inputs, (i, 0))
            first = _add_multiple(first, row, frequencies[2 * pair, i])
            second = _add_multiple(second, row, frequencies[2 * pair + 1, i])
        store(out, (4 * pair, at), _cosine_and_sine(first))
        store(out, (4 * pair + 2, at), _cosine_and_sine(second))


@kernel
def _features(frequencies: Array, blocks: Array, unrolled: tuple[int, ...], out: Array) -> None:
    for start in range(0, len(frequencies), _TILE):
        for block in range(len(blocks)):
            _fill(
                frequencies[start : start + _TILE], blocks[block], unrolled, out[2 * start :], block * blocks.shape[2]
            )


@kernel
def _regress(
    frequencies: Array, weights: Array, blocks: Array, unrolled: tuple[int, ...], tile: Array, out: Array
) -> None:
    for block in range(len(blocks)):
        at = block * blocks.shape[2]
        for start in range(0, len(frequencies), _TILE):
            some = frequencies[start : start + _TILE]
            _fill(some, blocks[block], unrolled, tile, int64(0))
            for output in range(0, len(weights), 2):  # two outputs share each load of a feature
                factors = weights[output : output + 2, 2 * start :]
                first = second = _multiple(load_wide(tile, (0, 0)), 0.0)
                for feature in range(2 * len(some)):
                    values = load_wide(tile, (feature, 0))
                    first = _add_multiple(first, values, factors[0, feature])
                    second = _add_multiple(second, values, factors[1, feature])
                store(out, (output, at), _sum(load_wide(out, (output, at)), first))
                store(out, (output + 1, at), _sum(load_wide(out, (output + 1, at)), second))


def _in_blocks(inputs: Array, dtype: DTypeLike) -> Array:
    """Return (inputs, n) as (blocks, inputs, lanes), padded with zeros."""
    lanes = WIDE * 8 // np.dtype(dtype).itemsize
    flat = np.zeros((len(inputs), padded(inputs.shape[1], lanes)), dtype)
    flat[:, : inputs.shape[1]] = inputs
    blocks = aligned_zeros((flat.shape[1] // lanes, len(inputs), lanes), dtype)
    blocks[:] = flat.reshape(len(inputs), -1, lanes).transpose(1, 0, 2)
    return blocks


def features(frequencies: Array, inputs: Array) -> Array:
    """Return random Fourier features, (2 × frequencies, n).

    Frequencies are in turns, (an even count, inputs); `inputs` is (inputs, n).
    """
    blocks = _in_blocks(inputs, np.float64)
    # One more cache line in each row keeps the rows of a tile out of each other's cache sets.
    out = np.empty((2 * len(frequencies), len(blocks) * WIDE + 8))
    _features(frequencies, blocks, (0,) * len(inputs), out)
    return out[:, : inputs.shape[1]]


def regress(frequencies: Array, weights: Array, inputs: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return `weights @ features(frequencies, inputs)`, without storing the features."""
    blocks = _in_blocks(inputs, dtype)
    outputs = len(weights)
    weights = np.pad(weights, ((0, outputs % 2), (0, 0)))
    out = aligned_zeros((len(weights), blocks.shape[0] * blocks.shape[2]), dtype)
    tile = aligned_zeros((2 * _TILE, blocks.shape[2]), dtype)
    frequencies = np.ascontiguousarray(frequencies, dtype)
    weights = np.ascontiguousarray(weights, dtype)
    _regress(frequencies, weights, blocks, (0,) * len(inputs), tile, out)
    return out[:outputs, : inputs.shape[1]]
