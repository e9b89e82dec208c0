"""Numbers that stand for a vector register: arithmetic on them emits LLVM instructions.

A formula written with them runs once, while a kernel compiles. The Python number 0 stays a structural zero, so
sparse matrices, held in NumPy object arrays, cost only their nonzero entries.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Protocol, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils

# What a traced formula takes or gives: a `Real`, a `Complex`, a Python number, or an object array of these. Which one
# is known only during the trace, as a product with the structural zero is a plain 0.
Traced: TypeAlias = Any


class Number(Protocol):
    """One number of a formula: a `Real` or a `Complex` while it is traced, or a plain Python number."""

    def __add__(self, other: Traced, /) -> Traced: ...
    def __radd__(self, other: Traced, /) -> Traced: ...
    def __sub__(self, other: Traced, /) -> Traced: ...
    def __rsub__(self, other: Traced, /) -> Traced: ...
    def __mul__(self, other: Traced, /) -> Traced: ...
    def __rmul__(self, other: Traced, /) -> Traced: ...
    def __truediv__(self, other: Traced, /) -> Traced: ...
    def __rtruediv__(self, other: Traced, /) -> Traced: ...
    def __neg__(self) -> Traced: ...
    def __abs__(self) -> Traced: ...


ScanValues = SimpleNamespace  # a scan's settings, each as a `Real`


def is_zero(value: object) -> bool:
    """Return whether a value is the structural zero: a Python 0, for which no instruction is emitted."""
    return isinstance(value, int | float) and value == 0


class Real:
    """One real number in each lane. `value` is the LLVM vector, and `builder` takes the instructions on it."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def like(self, number: Traced) -> Real:
        """Return a Python number in every lane of a vector of this width and precision. A `Real` stays as it is."""
        if isinstance(number, Real):
            return number
        return Real(self.builder, ir.Constant(self.value.type, [float(number)] * self.value.type.count))

    def call(self, name: str, *operands: Traced) -> Real:
        """Apply one of LLVM's floating-point intrinsics, such as "sqrt", to this and any further operands."""
        vector = self.value.type
        bits = 64 if isinstance(vector.element, ir.DoubleType) else 32
        arguments = [self.value, *(self.like(operand).value for operand in operands)]
        signature = ir.FunctionType(vector, [vector] * len(arguments))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{vector.count}f{bits}")
        return Real(self.builder, self.builder.call(function, arguments))

    def _emit(self, operation: str, other: Traced) -> Traced:
        if isinstance(other, Complex | np.ndarray):
            return NotImplemented
        emit = getattr(self.builder, operation)
        return Real(self.builder, emit(self.value, self.like(other).value, flags=["contract"]))

    def __add__(self, other: Traced) -> Traced:
        if is_zero(other):
            return self
        return self._emit("fadd", other)

    def __sub__(self, other: Traced) -> Traced:
        if is_zero(other):
            return self
        return self._emit("fsub", other)

    def __mul__(self, other: Traced) -> Traced:
        if is_zero(other):
            return 0
        return self._emit("fmul", other)

    def __truediv__(self, other: Traced) -> Traced:
        return self._emit("fdiv", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Traced) -> Traced:
        return -self + other

    def __rtruediv__(self, other: Traced) -> Traced:
        if is_zero(other):
            return 0
        return self.like(other) / self

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Real:
        return self.call("fabs")

    def __lt__(self, other: Traced) -> Real:
        """Return a flag for each lane. Only `where` can read it: in an `if` it would always count as true."""
        return Real(self.builder, self.builder.fcmp_ordered("<", self.value, self.like(other).value))

    def __gt__(self, other: Traced) -> Real:
        return self.like(other) < self

    def conjugate(self) -> Real:
        """Return itself. An object array's `conj` calls this on each of its entries."""
        return self


class Complex:
    """One complex number in each lane. Each of its parts is a `Real` or a Python number."""

    def __init__(self, real: Traced, imag: Traced) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Traced) -> Traced:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Complex(self.real + real(other), self.imag + imag(other))

    def __mul__(self, other: Traced) -> Traced:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if is_zero(other):
            return 0
        a = self.real
        b = self.imag
        c = real(other)
        d = imag(other)
        return Complex(a * c - b * d, a * d + b * c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Traced) -> Traced:
        return self + -other

    def __rsub__(self, other: Traced) -> Traced:
        return -self + other

    def __truediv__(self, other: Traced) -> Traced:
        return self * (1 / other)

    def __rtruediv__(self, other: Traced) -> Traced:
        return self.conjugate() * (1 / squared(self)) * other

    def __abs__(self) -> Real:
        return squared(self).call("sqrt")

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)


def real(value: Traced) -> Traced:
    """Return the real part of a number, or of each number in an object array."""
    if isinstance(value, np.ndarray):
        return np.frompyfunc(real, 1, 1)(value)
    if isinstance(value, Complex):
        return value.real
    return value


def imag(value: Traced) -> Traced:
    """Return the imaginary part of a number, or of each in an object array. A real number's is the structural zero."""
    if isinstance(value, np.ndarray):
        return np.frompyfunc(imag, 1, 1)(value)
    if isinstance(value, Complex):
        return value.imag
    return 0


def squared(value: Traced) -> Real:
    """Return the squared magnitude."""
    return real(value) * real(value) + imag(value) * imag(value)


def where(condition: Real, yes: Traced, no: Traced) -> Traced:
    """Choose lane by lane, as `np.where` does. This is a formula's `if`: both sides are always computed.

    At most one of the two may be a Python number.
    """
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(where(condition, real(yes), real(no)), where(condition, imag(yes), imag(no)))
    vector = yes if isinstance(yes, Real) else no
    return Real(vector.builder, vector.builder.select(condition.value, vector.like(yes).value, vector.like(no).value))


def maximum(first: Real, second: Traced) -> Real:
    """Return the larger in each lane, or the second if either is NaN."""
    return where(first > second, first, second)


def minimum(first: Real, second: Traced) -> Real:
    """Return the smaller in each lane, or the second if either is NaN."""
    return where(first < second, first, second)
