"""Elementary functions across vector lanes. The C library's take one number at a time."""

import math
from collections.abc import Sequence

from llvmlite import ir

from hpcqmri.compiled.numbers import Complex, Real, Traced, maximum, where

# ln 2 in two parts, the first of which is short enough for its multiples to be exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(x: Traced, coefficients: Sequence[float]) -> Traced:
    """Evaluate a polynomial by Horner's rule; the constant comes first."""
    total: Traced = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def sqrt(x: Traced) -> Traced:
    """Return the square root. That of a `Complex` is the principal one, whose real part isn't negative."""
    if isinstance(x, Real):
        return x.call("sqrt")
    if not isinstance(x, Complex):  # a formula that also serves plain arrays
        return x**0.5
    larger = sqrt((abs(x) + abs(x.real)) * 0.5)
    smaller = x.imag * 0.5 / maximum(larger, 1e-300)
    return where(x.real < 0, Complex(abs(smaller), larger.call("copysign", x.imag)), Complex(larger, smaller))


def exp(x: Traced) -> Traced:
    """Return the exponential to rounding, in float64.

    Below exp(-200) it stays there, which keeps products clear of slow subnormals.
    """
    if isinstance(x, Complex):
        return Complex(*cos_sin(x.imag)) * exp(x.real)
    x = where(x < -200.0, -200.0, x)
    exponent = (x * (1 / math.log(2))).call("rint")
    rest = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    integers = ir.VectorType(ir.IntType(64), x.value.type.count)
    bits = x.builder.bitcast((exponent + (2.0**52 + 1023)).value, integers)
    power = x.builder.bitcast(x.builder.shl(bits, ir.Constant(integers, [52] * integers.count)), x.value.type)
    square = rest * rest
    even = polynomial(square, [1 / math.factorial(n) for n in range(0, 13, 2)])
    odd = polynomial(square, [1 / math.factorial(n) for n in range(1, 13, 2)])
    return (even + odd * rest) * Real(x.builder, power)


def log(x: Real) -> Real:
    """Return the logarithm of a positive float64, to 1e-9."""
    integers = ir.VectorType(ir.IntType(64), x.value.type.count)
    builder = x.builder

    def constant(value: int) -> ir.Constant:
        return ir.Constant(integers, [value] * integers.count)

    # x = mantissa × 2^exponent, with a mantissa from sqrt(1/2) to sqrt(2).
    bits = builder.bitcast(x.value, integers)
    exponent = builder.ashr(builder.sub(bits, constant(_SQRT_HALF_BITS)), constant(52))
    mantissa = Real(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, constant(52))), x.value.type))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(ratio * ratio, [2 / n for n in range(1, 10, 2)])
    return ratio * series + Real(builder, builder.sitofp(exponent, x.value.type)) * math.log(2)


def cos_sin(angle: Traced) -> tuple[Real, Real]:
    """Return the cosine and the sine of an angle in radians, to rounding, in float64.

    The series are summed at half of the reduced angle, which is then doubled.
    """
    half = (angle - (angle * (1 / math.tau)).call("rint") * math.tau) * 0.5
    square = half * half
    cosine = polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(10)])
    sine = half * polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(10)])
    twice = sine + sine
    return 1 - twice * sine, twice * cosine
