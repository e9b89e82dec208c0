"""Formulas over vector lanes, callable from numba kernels.

`traced` turns a plain Python formula on the numbers of `numbers.py` into straight-line vector code. The kernel
keeps the loops, and moves data with `load` and `store`. Every lane runs the same instructions, so a result never
depends on where its voxel sits in a batch. Nothing here checks bounds: callers pad to a whole number of vectors.
"""

import importlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from hpcqmri.compiled.numbers import Complex, Real, is_zero
from hpcqmri.compiled.sources import source_digest

LANES = 8  # float64 numbers in what `load` returns; LLVM splits it up where registers are narrower
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Likewise for `load_wide` (twice as many in float32): four registers hide latency, and more would spill. It differs
# between the nodes of a cluster, so no result may depend on it.
WIDE = 32 if "+avx512f" in _FEATURES else 16


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def staggered(count: int) -> int:
    """Pad to an odd number of vectors. Rows that lie a power of two apart would compete for the same cache lines."""
    return padded(count) | LANES if count else 0


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """Return zeros that start on a cache line: a vector that straddles two costs two loads."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Bundle(types.Type):
    """Vectors that belong together: a number, a matrix or a named tuple of these, as `layout` says."""

    def __init__(self, layout: Any, vectors: int, bits: int, lanes: int) -> None:
        self.layout = layout
        self.vectors = vectors
        self.bits = bits
        self.lanes = lanes
        super().__init__(f"Bundle({layout}, {lanes} x float{bits})")

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.lanes)


@register_model(Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: Bundle) -> None:
        super().__init__(manager, bundle, ir.ArrayType(bundle.vector, bundle.vectors))


class _FormulaType(types.Dummy):
    """The numba type of one formula. Its name is `module:function:digest`, so an edited formula is compiled anew."""

    @property
    def function(self) -> Callable[..., Any]:
        module, name, _ = self.name.split(":")
        return getattr(importlib.import_module(module), name)


register_model(_FormulaType)(models.OpaqueModel)
unbox(_FormulaType)(lambda _type, _object, context: NativeValue(context.context.get_dummy_value()))


class Formula:
    """A module-level formula as a kernel's argument. The kernel is compiled once for each, and calls it by `call`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._numba_type_ = _FormulaType(
            f"{function.__module__}:{function.__name__}:{source_digest(function.__code__.co_filename)}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.function,)


def _flatten(value: Any, leaves: list[Any]) -> Any:
    """Append the vectors of `value` to `leaves`, and return its layout."""
    if isinstance(value, np.ndarray):
        return value.shape, tuple(_flatten(entry, leaves) for entry in value.flat)
    if isinstance(value, tuple):
        return type(value), tuple(_flatten(entry, leaves) for entry in value)
    if is_zero(value):
        return "0"
    leaves.extend([value.real, value.imag] if isinstance(value, Complex) else [value])
    return "c" if isinstance(value, Complex) else "r"


def _rebuild(layout: Any, leaves: Iterator[Real]) -> Any:
    if isinstance(layout, str):
        return 0 if layout == "0" else next(leaves) if layout == "r" else Complex(next(leaves), next(leaves))
    kind = layout[0]
    entries = [_rebuild(entry, leaves) for entry in layout[1]]
    if isinstance(kind, tuple):
        return np.array(entries, object).reshape(kind)
    return tuple(entries) if kind is tuple else kind(*entries)


def splat(builder: ir.IRBuilder, scalar: ir.Value, vector: ir.VectorType) -> Real:
    if isinstance(scalar.type, ir.IntType):
        scalar = builder.sitofp(scalar, vector.element)
    elif scalar.type != vector.element:
        scalar = (builder.fpext if isinstance(vector.element, ir.DoubleType) else builder.fptrunc)(
            scalar, vector.element
        )
    first = builder.insert_element(vector(ir.Undefined), scalar, cgutils.int32_t(0))
    return Real(builder, builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, vector.count)(None)))


def _to_python(builder: ir.IRBuilder, kind: Any, value: ir.Value, vector: ir.VectorType) -> Any:
    if isinstance(kind, Bundle):
        return _rebuild(kind.layout, (Real(builder, builder.extract_value(value, i)) for i in range(kind.vectors)))
    if isinstance(kind, _FormulaType):
        return kind.function
    if isinstance(kind, types.Record):
        pointers = {
            name: cgutils.get_record_member(builder, value, kind.offset(name), ir.DoubleType()) for name in kind.fields
        }
        return SimpleNamespace(**{name: splat(builder, builder.load(at), vector) for name, at in pointers.items()})
    return splat(builder, value, vector)


def _trace(formula: Callable[..., Any], builder: ir.IRBuilder, kinds: Any, values: Any) -> tuple[Any, ir.Value]:
    """Run a formula, and return the numba type and the LLVM value of its result."""
    first = next(kind for kind in kinds if isinstance(kind, Bundle))
    result = formula(*(_to_python(builder, *pair, first.vector) for pair in zip(kinds, values, strict=True)))

    def bundle(part: Any) -> tuple[Bundle, ir.Value]:
        leaves: list[Any] = []
        layout = _flatten(part, leaves)
        vectors = [Real(builder, first.vector(None)).like(leaf).value for leaf in leaves]
        return Bundle(layout, len(leaves), first.bits, first.lanes), cgutils.pack_array(builder, vectors, first.vector)

    if type(result) is not tuple:
        return bundle(result)
    bundles, packed = zip(*map(bundle, result), strict=True)
    kind = types.BaseTuple.from_types(bundles)
    return kind, (cgutils.pack_array if isinstance(kind, types.UniTuple) else cgutils.pack_struct)(builder, packed)


def _stand_in(kind: Any) -> ir.Value:
    if isinstance(kind, Bundle):
        return ir.ArrayType(kind.vector, kind.vectors)(ir.Undefined)
    return ir.ArrayType(ir.IntType(8), 8).as_pointer()(None) if isinstance(kind, types.Record) else ir.DoubleType()(0.0)


def traced(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call `formula`. Scalars and float64 records fill all lanes; a plain tuple result can be unpacked."""

    def typer(_context: Any, *kinds: Any) -> Any:
        # A rehearsal on a scrap module finds the type of the result.
        scrap = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "rehearsal").append_basic_block()
        result, _ = _trace(formula, ir.IRBuilder(scrap), kinds, [_stand_in(kind) for kind in kinds])

        def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
            return _trace(formula, builder, kinds, cgutils.unpack_tuple(builder, arguments[0], len(kinds)))[1]

        return result(types.StarArgTuple.from_types(kinds)), generate

    typer.__name__ = formula.__name__
    return intrinsic(typer)


@traced
def call(formula: Callable[..., Any], *arguments: Any) -> Any:
    return formula(*arguments)


def vector_pointer(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, vector: ir.VectorType, row: int
) -> Any:
    """Return a pointer to the vector at array[index], moved `row` places along the last axis but one."""
    kind, index_kind = signature.args[:2]
    index = [
        context.cast(builder, value, part, types.intp)
        for value, part in zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True)
    ]
    if row:
        index[-2] = builder.add(index[-2], index[-2].type(row))
    element = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, arguments[0]), index
    )
    return builder.bitcast(element, vector.as_pointer())


def _load(array: Any, bundle: Bundle) -> Callable[..., ir.Value]:
    if array.layout != "C":
        raise TypeError("vector loads need a C-contiguous array")

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        rows = [
            vector_pointer(context, builder, signature, arguments, bundle.vector, row) for row in range(bundle.vectors)
        ]
        return cgutils.pack_array(builder, [builder.load(row, align=4) for row in rows])

    return generate


def loader(lanes: int) -> Callable[..., Any]:
    """Make `load(array, index)`: `lanes` float64, or twice as many float32, along the last axis."""

    def load(_context: Any, array: Any, index: Any) -> Any:
        bundle = Bundle("r", 1, array.dtype.bitwidth, lanes * 64 // array.dtype.bitwidth)
        return bundle(array, index), _load(array, bundle)

    return intrinsic(load)


load = loader(LANES)
load_wide = loader(WIDE)


def _load_like(_context: Any, array: Any, index: Any, model: Any) -> Any:
    """Read back what `store` wrote, given a value of the same layout."""
    return model(array, index, model), _load(array, model)


def _load_parameters(_context: Any, array: Any, index: Any, formula: Any) -> Any:
    """Load a tuple of consecutive rows, one for each argument of `formula`."""
    count = formula.function.__code__.co_argcount
    bundle = Bundle((tuple, ("r",) * count), count, 64, LANES)
    return bundle(array, index, formula), _load(array, bundle)


def _store(_context: Any, array: Any, index: Any, bundle: Any) -> Any:
    """Write a value at array[index]; its further vectors go to the following rows."""
    if array.layout != "C" or array.dtype.bitwidth != bundle.bits:
        raise TypeError("vector stores need a C-contiguous array of the same precision")

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        for row in range(bundle.vectors):
            pointer = vector_pointer(context, builder, signature, arguments, bundle.vector, row)
            builder.store(builder.extract_value(arguments[2], row), pointer, align=4)

    return types.void(array, index, bundle), generate


def _lanes_within(_context: Any, values: Any, limits: Any) -> Any:
    """Return an integer with a bit for each lane in which the value is no more than the limit."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        flags = builder.fcmp_ordered("<=", *(builder.extract_value(bundle, 0) for bundle in arguments))
        return builder.zext(builder.bitcast(flags, ir.IntType(values.lanes)), ir.IntType(64))

    return types.int64(values, limits), generate


def _lowest_bit(_context: Any, mask: Any) -> Any:
    """Return the place of the lowest bit that is set in an integer, which must not be 0."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


lanes_within = intrinsic(_lanes_within)
lowest_bit = intrinsic(_lowest_bit)
load_like = intrinsic(_load_like)
load_parameters = intrinsic(_load_parameters)
store = intrinsic(_store)
