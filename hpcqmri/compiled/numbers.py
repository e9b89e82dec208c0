"""Numbers that stand for a vector register: arithmetic on them emits LLVM instructions.

A formula written with them runs once, while a kernel compiles. The Python number 0 stays a structural zero, so
sparse matrices, held in NumPy object arrays, cost only their nonzero entries.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba.core import cgutils


class Number(Protocol):
    """What a formula computes with: a `Real` or a `Complex` while it is traced, or a plain Python number."""

    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __neg__(self) -> Any: ...
    def __abs__(self) -> Any: ...


ScanValues = SimpleNamespace  # a scan's settings, each as a `Real`


def is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


class Real:
    """One real number in each lane."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def like(self, other: Any) -> Real:
        if isinstance(other, Real):
            return other
        return Real(self.builder, ir.Constant(self.value.type, [float(other)] * self.value.type.count))

    def call(self, name: str, *others: Any) -> Real:
        """Apply one of LLVM's floating-point intrinsics."""
        vector = self.value.type
        bits = 64 if isinstance(vector.element, ir.DoubleType) else 32
        arguments = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(vector, [vector] * len(arguments))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{vector.count}f{bits}")
        return Real(self.builder, self.builder.call(function, arguments))

    def _emit(self, operation: str, other: Any) -> Any:
        if isinstance(other, Complex | np.ndarray):
            return NotImplemented
        emit = getattr(self.builder, operation)
        return Real(self.builder, emit(self.value, self.like(other).value, flags=["contract"]))

    def __add__(self, other: Any) -> Any:
        return self if is_zero(other) else self._emit("fadd", other)

    def __sub__(self, other: Any) -> Any:
        return self if is_zero(other) else self._emit("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return 0 if is_zero(other) else self._emit("fmul", other)

    def __truediv__(self, other: Any) -> Any:
        return self._emit("fdiv", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __rtruediv__(self, other: Any) -> Any:
        return 0 if is_zero(other) else self.like(other) / self

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Real:
        return self.call("fabs")

    def __lt__(self, other: Any) -> Real:
        return Real(self.builder, self.builder.fcmp_ordered("<", self.value, self.like(other).value))

    def __gt__(self, other: Any) -> Real:
        return self.like(other) < self

    def conjugate(self) -> Real:
        return self


class Complex:
    """One complex number in each lane."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Complex(self.real + real(other), self.imag + imag(other))

    def __mul__(self, other: Any) -> Any:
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

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.conjugate() * (1 / squared(self)) * other

    def __abs__(self) -> Real:
        return squared(self).call("sqrt")

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)


def real(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.frompyfunc(real, 1, 1)(value)
    return value.real if isinstance(value, Complex) else value


def imag(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.frompyfunc(imag, 1, 1)(value)
    return value.imag if isinstance(value, Complex) else 0


def squared(value: Any) -> Real:
    """Return the squared magnitude."""
    return real(value) * real(value) + imag(value) * imag(value)


def where(condition: Real, yes: Any, no: Any) -> Any:
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(where(condition, real(yes), real(no)), where(condition, imag(yes), imag(no)))
    model = yes if isinstance(yes, Real) else no
    return Real(model.builder, model.builder.select(condition.value, model.like(yes).value, model.like(no).value))


def maximum(first: Real, second: Any) -> Real:
    return where(first > second, first, second)


def minimum(first: Real, second: Any) -> Real:
    return where(first < second, first, second)
