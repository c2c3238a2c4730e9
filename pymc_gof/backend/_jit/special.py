"""Special functions as plain arithmetic on a tape, so that they compile to SIMD instructions.

The C library's functions take one value at a time, and are five to ten times slower. These agree
with them to a relative error of about 1e-15; the log gamma function to 1e-14, and the digamma to
1e-13.

Every function is elementwise. It takes `TapeNode` arguments and returns a `TapeNode`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pymc_gof.aliases import Array
from pymc_gof.backend._jit.tape import SpecialFunction, TapeNode
from pymc_gof.backend.interpreter import compute_log1mexp
from pymc_gof.backend.rewriting import BERNOULLI_NUMBERS

type UnaryTapeFunction = Callable[[TapeNode], TapeNode]

# log 2 as a sum of two terms. The first has so few digits that its integer multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Beyond this, the exponential is zero or infinite.
_MAX_EXP_ARGUMENT = 760
# A float below the threshold may be subnormal, so it is first multiplied by 2 ** shift.
_SUBNORMAL_THRESHOLD, _SUBNORMAL_EXPONENT_SHIFT = 1e-300, 100
# These Taylor series reach full precision on the ranges to which their arguments are reduced.
_EXPM1_SERIES = [1 / math.factorial(k) for k in range(1, 14)]
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(11)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
# Stirling's series is used from this value on. A smaller argument is increased by this value.
_STIRLING_THRESHOLD = 10
# An integer power of up to this magnitude is computed by repeated multiplication.
_MAX_UNROLLED_POWER = 8


def _define_special_function(
    numpy_function: Callable[[Array], Array], derivative: Callable[[TapeNode, TapeNode], TapeNode]
) -> Callable[[UnaryTapeFunction], UnaryTapeFunction]:
    """Return a decorator that wraps a function's steps in one node with a `SpecialFunction`."""
    definition = SpecialFunction(numpy_function, derivative)

    def decorate_function(function: UnaryTapeFunction) -> UnaryTapeFunction:
        @functools.wraps(function)
        def trace_function(x: TapeNode) -> TapeNode:
            value = x.tape.broadcast_to(function(x), x.length)
            return x.tape.add_node("function", x.length, value, x, attribute=definition)

        return trace_function

    return decorate_function


def evaluate_polynomial(coefficients: Sequence[float], x: TapeNode) -> TapeNode:
    """Return the sum of coefficients[k] xᵏ. Its even and odd terms can be computed in parallel."""
    if len(coefficients) == 1:
        return x.tape.to_node(coefficients[0])
    square = x * x
    return evaluate_polynomial(coefficients[::2], square) + x * evaluate_polynomial(
        coefficients[1::2], square
    )


def floor(x: TapeNode) -> TapeNode:
    return x.apply_unary("floor")


def is_nan(x: TapeNode) -> TapeNode:
    return ~x.equals(x)


def sign(x: TapeNode) -> TapeNode:
    """Return -1, 0 or 1, or NaN for NaN."""
    return is_nan(x).where(np.nan, (x > 0) - (x < 0))


def maximum(a: TapeNode, b: TapeNode) -> TapeNode:
    """Return the larger of `a` and `b`, or NaN if either is NaN."""
    return ((a >= b) | is_nan(a)).where(a, b)


def minimum(a: TapeNode, b: TapeNode) -> TapeNode:
    """Return the smaller of `a` and `b`, or NaN if either is NaN."""
    return ((a <= b) | is_nan(a)).where(a, b)


def clip(x: TapeNode, lower: TapeNode | float, upper: TapeNode | float) -> TapeNode:
    """Limit `x` to the interval from `lower` to `upper`. NaN is unchanged."""
    return (x < lower).where(lower, (x > upper).where(upper, x))


@_define_special_function(np.exp, lambda x, value: value)
def exp(x: TapeNode) -> TapeNode:
    """Return exp(x), as 2ᵏ exp(r) with abs(r) at most half of log 2."""
    x = clip(x, -_MAX_EXP_ARGUMENT, _MAX_EXP_ARGUMENT)
    k = floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    half = floor(k * 0.5)  # 2ᵏ itself may be out of range
    exp_r = 1 + r * evaluate_polynomial(_EXPM1_SERIES, r)
    return exp_r * half.apply_unary("power of two") * (k - half).apply_unary("power of two")


@_define_special_function(np.expm1, lambda x, value: exp(x))
def expm1(x: TapeNode) -> TapeNode:
    """Return exp(x) - 1, accurately near zero."""
    return (abs(x) < math.log(2) / 2).where(x * evaluate_polynomial(_EXPM1_SERIES, x), exp(x) - 1)


@_define_special_function(np.log, lambda x, value: 1 / x)
def log(x: TapeNode) -> TapeNode:
    """Return log(2ᵏ m) = k log 2 + 2 atanh((m - 1) / (m + 1)), with m within a factor √2 of 1."""
    is_tiny = x < _SUBNORMAL_THRESHOLD
    scaled = is_tiny.where(x * 2.0**_SUBNORMAL_EXPONENT_SHIFT, x)
    m = scaled.apply_unary("mantissa")
    k = scaled.apply_unary("exponent") - is_tiny.where(_SUBNORMAL_EXPONENT_SHIFT, 0)
    is_high = m > math.sqrt(2)
    m, k = is_high.where(m * 0.5, m), is_high.where(k + 1, k)
    s = (m - 1) / (m + 1)
    value = k * math.log(2) + s * evaluate_polynomial(_ATANH_SERIES, s * s)
    return (x > 0).where((x < np.inf).where(value, x), x.equals(0).where(-np.inf, np.nan))


@_define_special_function(np.log1p, lambda x, value: 1 / (1 + x))
def log1p(x: TapeNode) -> TapeNode:
    """Return log(1 + x). The second term corrects for the rounding of 1 + x."""
    rounded = 1 + x
    return log(rounded) + (abs(x) < 1).where((x - (rounded - 1)) / rounded, 0)


@_define_special_function(compute_log1mexp, lambda x, value: 1 / expm1(-x) * -1)
def log1mexp(x: TapeNode) -> TapeNode:
    """Return log(1 - exp(x)). Each form avoids cancellation on one side of -log 2."""
    x = (x > 0).where(0, x)
    return (x < -math.log(2)).where(log1p(-exp(x)), log(-expm1(x)))


@_define_special_function(special.expit, lambda x, value: value * sigmoid(-x))
def sigmoid(x: TapeNode) -> TapeNode:
    exp_neg_abs = exp(-abs(x))
    return (x < 0).where(exp_neg_abs, 1) / (1 + exp_neg_abs)


@_define_special_function(functools.partial(np.logaddexp, 0), lambda x, value: sigmoid(x))
def softplus(x: TapeNode) -> TapeNode:
    return (x > 0).where(x, 0) + log1p(exp(-abs(x)))


@_define_special_function(np.tanh, lambda x, value: 1 - value * value)
def tanh(x: TapeNode) -> TapeNode:
    expm1_value = expm1(-2 * abs(x))
    return (x < 0).where(expm1_value, -expm1_value) / (2 + expm1_value)


@_define_special_function(np.sqrt, lambda x, value: 0.5 / value)
def sqrt(x: TapeNode) -> TapeNode:
    return x.apply_unary("sqrt")


@_define_special_function(np.sin, lambda x, value: cos(x))
def sin(x: TapeNode) -> TapeNode:
    return x.apply_unary("sin")


@_define_special_function(np.cos, lambda x, value: -sin(x))
def cos(x: TapeNode) -> TapeNode:
    return x.apply_unary("cos")


@_define_special_function(special.erf, lambda x, value: 2 / math.sqrt(math.pi) * exp(-x * x))
def erf(x: TapeNode) -> TapeNode:
    return x.apply_unary("erf")


@_define_special_function(special.erfc, lambda x, value: -2 / math.sqrt(math.pi) * exp(-x * x))
def erfc(x: TapeNode) -> TapeNode:
    return x.apply_unary("erfc")


@_define_special_function(special.erfcx, lambda x, value: 2 * x * value - 2 / math.sqrt(math.pi))
def erfcx(x: TapeNode) -> TapeNode:
    return x.apply_unary("erfcx")


def power(x: TapeNode, y: TapeNode) -> TapeNode:
    """Return ``x ** y``, with NaN for a negative `x` and a fractional `y`."""
    if y.scalar_value == 0.5:
        return sqrt(x)
    if y.scalar_value is not None and y.scalar_value in range(
        -_MAX_UNROLLED_POWER, _MAX_UNROLLED_POWER + 1
    ):
        product = math.prod([x] * abs(int(y.scalar_value)), start=x.tape.to_node(1))
        return product if y.scalar_value >= 0 else 1 / product
    # At x = 0 the logarithm would make the gradient NaN. It is zero there, or one if y = 1.
    at_zero = y.equals(0).where(1, y.equals(1).where(x, (y > 0).where(0, y * -np.inf)))
    magnitude = x.equals(0).where(at_zero, exp(y * log(abs(x))))
    is_integer, is_even = floor(y).equals(y), floor(y * 0.5).equals(y * 0.5)
    return (x < 0).where(is_integer.where(is_even.where(magnitude, -magnitude), np.nan), magnitude)


def sinpi(x: TapeNode) -> TapeNode:
    """Return sin(πx), for x from -1/2 to 1/2."""
    angle = math.pi * x
    return angle * evaluate_polynomial(_SINE_SERIES, angle * angle)


def _shift_to_stirling_range(x: TapeNode) -> tuple[TapeNode, TapeNode, TapeNode]:
    """Return z = x + m, large enough for Stirling's series; Γ(z) / Γ(x); and its x derivative."""
    product, derivative = x, x.tape.to_node(1)
    for k in range(1, _STIRLING_THRESHOLD):
        product, derivative = product * (x + k), derivative * (x + k) + product
    is_small = x < _STIRLING_THRESHOLD
    z = is_small.where(x + _STIRLING_THRESHOLD, x)
    return z, is_small.where(product, 1), is_small.where(derivative, 0)


def digamma(x: TapeNode) -> TapeNode:
    """Return the digamma function. It has no derivative rule: graphs use `build_digamma`."""
    z, product, derivative = _shift_to_stirling_range((x < 0).where(1 - x, x))
    inverse, fraction = 1 / z, x - floor(x + 0.5)
    series = evaluate_polynomial(
        [b / (2 * k) for k, b in enumerate(BERNOULLI_NUMBERS, 1)], inverse * inverse
    )
    value = log(z) - inverse * (0.5 + inverse * series) - derivative / product
    cotangent = sinpi(0.5 - abs(fraction)) / sinpi(fraction)
    return (x < 0).where(value - math.pi * cotangent, value)


@_define_special_function(special.gammaln, lambda x, value: digamma(x))
def gammaln(x: TapeNode) -> TapeNode:
    """Return log abs(Γ(x)). A negative argument is reflected: Γ(x) Γ(1 - x) = π / sin(πx)."""
    z, product, _ = _shift_to_stirling_range((x < 0).where(1 - x, x))
    inverse, fraction = 1 / z, x - floor(x + 0.5)
    coefficients = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(BERNOULLI_NUMBERS, 1)]
    series = inverse * evaluate_polynomial(coefficients, inverse * inverse)
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    reflection = (x < 0).where(math.pi / abs(sinpi(fraction)), 1)
    value = stirling - log(product * reflection)
    return (x < 0).where(-value, value)
