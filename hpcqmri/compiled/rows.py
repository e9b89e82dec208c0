"""Rows of several vectors, for linear algebra on one voxel's small matrices. Formulas of `lanes.py` take them too.

A loop over a short row would spend more time on its branches than on its sums. Callers pad to whole rows.
"""

import functools
import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcqmri.compiled.aliases import Context, LlvmValues, NumbaType, Signature, TypedIntrinsic
from hpcqmri.compiled.lanes import LANES, Bundle, splat, vector_pointer
from hpcqmri.compiled.numbers import Real, maximum

_VECTORS = 5  # as a T2 spectrum usually has 40 lines; that leaves registers to spare even with AVX2
ROW = _VECTORS * LANES
_ROW_TYPE = Bundle(((_VECTORS,), ("r",) * _VECTORS), _VECTORS, 64, LANES)


def _pointers(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: LlvmValues) -> list[ir.Value]:
    first = vector_pointer(context, builder, signature, arguments, _ROW_TYPE.vector, 0)
    return [builder.gep(first, [cgutils.int32_t(number)]) for number in range(_VECTORS)]


def _vectors(builder: ir.IRBuilder, row: ir.Value) -> list[Real]:
    return [Real(builder, vector) for vector in cgutils.unpack_tuple(builder, row, _VECTORS)]


def _require_doubles(array: NumbaType) -> None:
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError("rows need a C-contiguous array of float64")


def _load_row(_context: Context, array: NumbaType, index: NumbaType) -> TypedIntrinsic:
    """Load `ROW` numbers along the last axis."""
    _require_doubles(array)

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: LlvmValues) -> ir.Value:
        pointers = _pointers(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(pointer, align=8) for pointer in pointers])

    return _ROW_TYPE(array, index), generate


def _store_row(_context: Context, array: NumbaType, index: NumbaType, row: Bundle) -> TypedIntrinsic:
    """Write `ROW` numbers along the last axis, from array[index] on."""
    _require_doubles(array)

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: LlvmValues) -> None:
        pointers = _pointers(context, builder, signature, arguments)
        for vector, pointer in zip(_vectors(builder, arguments[2]), pointers, strict=True):
            builder.store(vector.value, pointer, align=8)

    return types.void(array, index, row), generate


def _fold(builder: ir.IRBuilder, row: ir.Value, join: Callable[[Real, Real], Real]) -> ir.Value:
    """Join a row's numbers into one, in an order that is the same on every processor."""
    total = functools.reduce(join, _vectors(builder, row))
    while total.value.type.count > 1:
        half = total.value.type.count // 2
        lane_numbers = ir.VectorType(cgutils.int32_t, half)
        lower = builder.shuffle_vector(total.value, total.value, lane_numbers(list(range(half))))
        upper = builder.shuffle_vector(total.value, total.value, lane_numbers(list(range(half, 2 * half))))
        total = join(Real(builder, lower), Real(builder, upper))
    return builder.extract_element(total.value, cgutils.int32_t(0))


def _row_sum(_context: Context, row: Bundle) -> TypedIntrinsic:
    """Return the sum of a row's numbers."""

    def generate(_context: Context, builder: ir.IRBuilder, _signature: Signature, arguments: LlvmValues) -> ir.Value:
        return _fold(builder, arguments[0], operator.add)

    return types.float64(row), generate


def _row_largest(_context: Context, row: Bundle) -> TypedIntrinsic:
    """Return the first place that holds the largest value, and that value."""

    def generate(_context: Context, builder: ir.IRBuilder, _signature: Signature, arguments: LlvmValues) -> ir.Value:
        largest = _fold(builder, arguments[0], maximum)
        everywhere = splat(builder, largest, _ROW_TYPE.vector)
        word = ir.IntType(64)
        holders = word(0)  # a bit for each place that holds the largest value
        for number, vector in enumerate(_vectors(builder, arguments[0])):
            flags = builder.bitcast(builder.fcmp_unordered("==", vector.value, everywhere.value), ir.IntType(LANES))
            holders = builder.or_(holders, builder.shl(builder.zext(flags, word), word(number * LANES)))
        return cgutils.pack_struct(builder, [builder.cttz(holders, cgutils.true_bit), largest])

    return types.Tuple((types.int64, types.float64))(row), generate


load_row = intrinsic(_load_row)
store_row = intrinsic(_store_row)
row_sum = intrinsic(_row_sum)
row_largest = intrinsic(_row_largest)
