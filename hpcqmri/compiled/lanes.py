"""Formulas over vector lanes, callable from numba kernels.

`traced` turns a plain Python formula on the numbers of `numbers.py` into straight-line vector code. The kernel
keeps the loops, and moves data with `load` and `store`. Every lane runs the same instructions, so a result never
depends on where its voxel sits in a batch. Nothing here checks bounds: callers pad to a whole number of vectors.
"""

import importlib
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numpy.typing import DTypeLike

from hpcqmri.compiled.aliases import CodeGenerator, Context, Intrinsic, LlvmValues, NumbaType, Signature, TypedIntrinsic
from hpcqmri.compiled.numbers import Complex, Real, Traced, is_zero
from hpcqmri.compiled.sources import source_digest
from hpcqmri.core.arrays import Array

LANES = 8  # float64 numbers in what `load` returns; LLVM splits it up where registers are narrower
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Likewise for `load_wide` (twice as many in float32): four registers hide latency, and more would spill. It differs
# between the nodes of a cluster, so no result may depend on it.
WIDE = 32 if "+avx512f" in _FEATURES else 16

# How a traced value is made of vectors. "0" is the structural zero and has none, "r" is a `Real`, and "c" a `Complex`.
# An array is (its shape, its entries' layouts), and a tuple is (its class, its entries' layouts).
Layout: TypeAlias = str | tuple[Any, tuple["Layout", ...]]


def padded(count: int, multiple: int = LANES) -> int:
    """Round a count up to a whole number of vectors, or to another multiple."""
    return -(-count // multiple) * multiple


def staggered(count: int) -> int:
    """Pad to an odd number of vectors. Rows that lie a power of two apart would compete for the same cache lines."""
    if not count:
        return 0
    return padded(count) | LANES


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Return zeros that start on a cache line: a vector that straddles two costs two loads."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Bundle(types.Type):
    """The numba type of vectors that belong together: a number, a matrix or a tuple of these, as `layout` says."""

    def __init__(self, layout: Layout, vectors: int, bits: int, lanes: int) -> None:
        self.layout = layout
        self.vectors = vectors
        self.bits = bits
        self.lanes = lanes
        super().__init__(f"Bundle({layout}, {lanes} x float{bits})")

    @property
    def vector(self) -> ir.VectorType:
        """The LLVM type of each of its vectors."""
        element = ir.DoubleType() if self.bits == 64 else ir.FloatType()
        return ir.VectorType(element, self.lanes)


@register_model(Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: object, bundle: Bundle) -> None:
        super().__init__(manager, bundle, ir.ArrayType(bundle.vector, bundle.vectors))


class _FormulaType(types.Dummy):
    """The numba type of one formula. Its name is `module:function:digest`, so an edited formula is compiled anew."""

    @property
    def function(self) -> Callable[..., Traced]:
        module, name, _ = self.name.split(":")
        return getattr(importlib.import_module(module), name)


register_model(_FormulaType)(models.OpaqueModel)
unbox(_FormulaType)(lambda _type, _object, context: NativeValue(context.context.get_dummy_value()))


class Formula:
    """A module-level formula as a kernel's argument. The kernel is compiled once for each, and calls it by `call`."""

    def __init__(self, function: Callable[..., Traced]) -> None:
        self.function = function
        self._numba_type_ = _FormulaType(
            f"{function.__module__}:{function.__name__}:{source_digest(function.__code__.co_filename)}"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Formula, (self.function,)


def _flatten(value: Traced, leaves: list[Traced]) -> Layout:
    """Append the vectors of `value` to `leaves`, and return its layout."""
    if isinstance(value, np.ndarray):
        return value.shape, tuple(_flatten(element, leaves) for element in value.flat)
    if isinstance(value, tuple):
        return type(value), tuple(_flatten(element, leaves) for element in value)
    if is_zero(value):
        return "0"
    if isinstance(value, Complex):
        leaves.extend([value.real, value.imag])
        return "c"
    leaves.append(value)
    return "r"


def _rebuild(layout: Layout, leaves: Iterator[Real]) -> Traced:
    """Undo `_flatten`."""
    if layout == "0":
        return 0
    if layout == "r":
        return next(leaves)
    if isinstance(layout, str):
        return Complex(next(leaves), next(leaves))
    shape_or_class, element_layouts = layout
    elements = [_rebuild(element_layout, leaves) for element_layout in element_layouts]
    if isinstance(shape_or_class, tuple):
        return np.array(elements, object).reshape(shape_or_class)
    if shape_or_class is tuple:
        return tuple(elements)
    return shape_or_class(*elements)  # a named tuple


def splat(builder: ir.IRBuilder, scalar: ir.Value, vector: ir.VectorType) -> Real:
    """Return an LLVM integer or float in every lane of a vector, in that vector's precision."""
    if isinstance(scalar.type, ir.IntType):
        scalar = builder.sitofp(scalar, vector.element)
    elif scalar.type != vector.element:
        convert = builder.fpext if isinstance(vector.element, ir.DoubleType) else builder.fptrunc
        scalar = convert(scalar, vector.element)
    first = builder.insert_element(vector(ir.Undefined), scalar, cgutils.int32_t(0))
    return Real(builder, builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, vector.count)(None)))


def _to_python(builder: ir.IRBuilder, kind: NumbaType, value: ir.Value, vector: ir.VectorType) -> Traced:
    """Return one of a kernel's values as a formula takes it."""
    if isinstance(kind, Bundle):
        leaves = (Real(builder, builder.extract_value(value, i)) for i in range(kind.vectors))
        return _rebuild(kind.layout, leaves)
    if isinstance(kind, _FormulaType):
        return kind.function
    if isinstance(kind, types.Record):
        pointers = {
            name: cgutils.get_record_member(builder, value, kind.offset(name), ir.DoubleType()) for name in kind.fields
        }
        fields = {name: splat(builder, builder.load(pointer), vector) for name, pointer in pointers.items()}
        return SimpleNamespace(**fields)
    return splat(builder, value, vector)


def _trace(
    formula: Callable[..., Traced], builder: ir.IRBuilder, kinds: Sequence[NumbaType], values: LlvmValues
) -> tuple[NumbaType, ir.Value]:
    """Run a formula, and return the numba type and the LLVM value of its result."""
    first = next(kind for kind in kinds if isinstance(kind, Bundle))  # it sets the width and the precision
    arguments = [_to_python(builder, kind, value, first.vector) for kind, value in zip(kinds, values, strict=True)]
    result = formula(*arguments)

    def bundle(value: Traced) -> tuple[Bundle, ir.Value]:
        leaves: list[Traced] = []
        layout = _flatten(value, leaves)
        vectors = [Real(builder, first.vector(None)).like(leaf).value for leaf in leaves]
        return Bundle(layout, len(leaves), first.bits, first.lanes), cgutils.pack_array(builder, vectors, first.vector)

    if type(result) is not tuple:
        return bundle(result)
    bundles, packed = zip(*map(bundle, result), strict=True)
    tuple_kind = types.BaseTuple.from_types(bundles)
    if isinstance(tuple_kind, types.UniTuple):
        return tuple_kind, cgutils.pack_array(builder, packed)
    return tuple_kind, cgutils.pack_struct(builder, packed)


def _stand_in(kind: NumbaType) -> ir.Value:
    """Return an LLVM value that can play an argument of this type in a rehearsal."""
    if isinstance(kind, Bundle):
        return ir.ArrayType(kind.vector, kind.vectors)(ir.Undefined)
    if isinstance(kind, types.Record):
        return ir.ArrayType(ir.IntType(8), 8).as_pointer()(None)
    return ir.DoubleType()(0.0)


def traced(formula: Callable[..., Traced]) -> Intrinsic:
    """Let kernels call `formula`. Scalars and float64 records fill all lanes; a plain tuple result can be unpacked.

    At least one argument must hold vectors, from `load` or from another formula.
    """

    def typer(_context: Context, *kinds: NumbaType) -> TypedIntrinsic:
        # A rehearsal on a scrap module finds the type of the result.
        scrap = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "rehearsal").append_basic_block()
        result_kind, _ = _trace(formula, ir.IRBuilder(scrap), kinds, [_stand_in(kind) for kind in kinds])

        def generate(
            _context: Context, builder: ir.IRBuilder, _signature: Signature, arguments: LlvmValues
        ) -> ir.Value:
            values = cgutils.unpack_tuple(builder, arguments[0], len(kinds))
            _, result = _trace(formula, builder, kinds, values)
            return result

        return result_kind(types.StarArgTuple.from_types(kinds)), generate

    typer.__name__ = formula.__name__
    return intrinsic(typer)


@traced
def call(formula: Callable[..., Traced], *arguments: Traced) -> Traced:
    """In a kernel, apply a `Formula` that the kernel was given as an argument."""
    return formula(*arguments)


def vector_pointer(
    context: Context,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: LlvmValues,
    vector: ir.VectorType,
    row: int,
) -> ir.Value:
    """Return a pointer to the vector at array[index], moved `row` places along the last axis but one.

    The array and the index are the first two of an intrinsic's `arguments`.
    """
    array_kind, index_kinds = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    ]
    if row:
        index[-2] = builder.add(index[-2], index[-2].type(row))
    array = context.make_array(array_kind)(context, builder, arguments[0])
    element = cgutils.get_item_pointer(context, builder, array_kind, array, index)
    return builder.bitcast(element, vector.as_pointer())


def _load(array: NumbaType, bundle: Bundle) -> CodeGenerator:
    if array.layout != "C":
        raise TypeError("vector loads need a C-contiguous array")

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: LlvmValues) -> ir.Value:
        pointers = [
            vector_pointer(context, builder, signature, arguments, bundle.vector, row) for row in range(bundle.vectors)
        ]
        return cgutils.pack_array(builder, [builder.load(pointer, align=4) for pointer in pointers])

    return generate


def loader(lanes: int) -> Intrinsic:
    """Make `load(array, index)`: `lanes` float64, or twice as many float32, along the last axis."""

    def load(_context: Context, array: NumbaType, index: NumbaType) -> TypedIntrinsic:
        bundle = Bundle("r", 1, array.dtype.bitwidth, lanes * 64 // array.dtype.bitwidth)
        return bundle(array, index), _load(array, bundle)

    return intrinsic(load)


load = loader(LANES)
load_wide = loader(WIDE)


def _load_like(_context: Context, array: NumbaType, index: NumbaType, example: Bundle) -> TypedIntrinsic:
    """Read back what `store` wrote, given a value of the same layout."""
    return example(array, index, example), _load(array, example)


def _load_parameters(_context: Context, array: NumbaType, index: NumbaType, formula: _FormulaType) -> TypedIntrinsic:
    """Load a tuple of consecutive rows, one for each argument of `formula`."""
    count = formula.function.__code__.co_argcount
    bundle = Bundle((tuple, ("r",) * count), count, 64, LANES)
    return bundle(array, index, formula), _load(array, bundle)


def _store(_context: Context, array: NumbaType, index: NumbaType, bundle: Bundle) -> TypedIntrinsic:
    """Write a value at array[index]; its further vectors go to the following rows."""
    if array.layout != "C" or array.dtype.bitwidth != bundle.bits:
        raise TypeError("vector stores need a C-contiguous array of the same precision")

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, arguments: LlvmValues) -> None:
        for row in range(bundle.vectors):
            pointer = vector_pointer(context, builder, signature, arguments, bundle.vector, row)
            builder.store(builder.extract_value(arguments[2], row), pointer, align=4)

    return types.void(array, index, bundle), generate


def _lanes_within(_context: Context, values: Bundle, limits: Bundle) -> TypedIntrinsic:
    """Return an integer with a bit for each lane in which the value is no more than the limit."""

    def generate(_context: Context, builder: ir.IRBuilder, _signature: Signature, arguments: LlvmValues) -> ir.Value:
        value = builder.extract_value(arguments[0], 0)
        limit = builder.extract_value(arguments[1], 0)
        flags = builder.fcmp_ordered("<=", value, limit)
        return builder.zext(builder.bitcast(flags, ir.IntType(values.lanes)), ir.IntType(64))

    return types.int64(values, limits), generate


def _lowest_bit(_context: Context, mask: NumbaType) -> TypedIntrinsic:
    """Return the place of the lowest bit that is set in an integer, which must not be 0."""

    def generate(_context: Context, builder: ir.IRBuilder, _signature: Signature, arguments: LlvmValues) -> ir.Value:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


lanes_within = intrinsic(_lanes_within)
lowest_bit = intrinsic(_lowest_bit)
load_like = intrinsic(_load_like)
load_parameters = intrinsic(_load_parameters)
store = intrinsic(_store)
