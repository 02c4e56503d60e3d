"""The error function and the gamma function."""

import functools
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from jaxvq._compiler.maths.exponential import exp, log
from jaxvq._compiler.maths.polynomials import PI, Approximation, exact_product, horner, series
from jaxvq._compiler.maths.trigonometric import sin, tan
from jaxvq._compiler.maths.values import Value

# t = (x − 4)/(x + 4) maps x ≥ 0 to [−1, 1). erfc is zero in float64 beyond x = 27.
_CENTRE, _LAST_ERFC = 4, 28

# From here, nine terms of Stirling's series give all digits.
_STIRLING_FROM = 8


def _erf_over_x(square: Decimal) -> Decimal:
    return 2 / PI.sqrt() * series(lambda k: math.factorial(k) * (2 * k + 1), -1)(square)


def _scaled_erfc(t: Decimal) -> Decimal:
    """(1 + 2x)·exp(x²)·erfc(x) − 1, which stays between 0 and 0.3."""
    x = _CENTRE * (1 + t) / (1 - t)
    if x < 2:
        return (1 + 2 * x) * (x * x).exp() * (1 - x * _erf_over_x(x * x)) - 1
    fraction = x
    for k in range(200, 0, -1):
        fraction = x + k / (2 * fraction)
    return (1 + 2 * x) / (PI.sqrt() * fraction) - 1


def _lgamma_over_t(t: Decimal) -> Decimal:
    """log Γ(2 + t)/t, by Stirling's series at 40 + t."""
    x = 40 + t
    terms = (b / (2 * k * (2 * k - 1)) for k, b in enumerate(_bernoulli(), 1))
    tail = sum(c.numerator / (c.denominator * x ** (2 * k + 1)) for k, c in enumerate(terms))
    far = (x - Decimal("0.5")) * x.ln() - x + (2 * PI).ln() / 2 + tail
    return (far - math.prod((t + k for k in range(2, 40)), start=Decimal(1)).ln()) / t


def _digamma_near_two(t: Decimal) -> Decimal:
    """ψ(2 + t). With sixty digits, a difference quotient gives all that a float holds."""
    step = Decimal("1e-20")
    return ((t + step) * _lgamma_over_t(t + step) - t * _lgamma_over_t(t)) / step


_ERF = Approximation(_erf_over_x, 0, 1, single=6, double=12)
_ERFC = Approximation(_scaled_erfc, -1, 0.75, single=10, double=23)
_LGAMMA = Approximation(_lgamma_over_t, -0.5, 0.5, single=9, double=19)
_DIGAMMA = Approximation(_digamma_near_two, -0.5, 0.5, single=9, double=19)


def erf(x: Value) -> Value:
    far = (1 - _erfc_of_size(abs(x))).call("copysign", x)
    return (abs(x) < 1).select(x * _ERF(x * x), far)


def erfc(x: Value) -> Value:
    tail = _erfc_of_size(abs(x))
    return (x < 0).select(2 - tail, tail)


def lgamma(x: Value) -> Value:
    size = abs(x)
    usual = _lgamma_of_size(size)

    def reflected() -> Value:
        """Γ(x)·Γ(−x) = −π/(x·sin πx)."""
        sine = abs(sin(_fraction(size) * math.pi))
        result = -log(sine * size.at_least(1) * (1 / math.pi)) - log(size.at_most(1)) - usual
        return size.eq(np.inf).select(np.inf, sine.eq(0).select(np.inf, result))

    return x.code.patch(x < 0, usual, reflected)


def digamma(x: Value) -> Value:
    y = (x < 0).select(1 - x, x)
    t, product, slope = _shift_to_two(y)
    near = y < _STIRLING_FROM
    inverse = near.select(slope, 1) / near.select(product, y)
    tail = horner(inverse * inverse, [float(b / (2 * k)) for k, b in enumerate(_bernoulli(), 1)])
    shifted = _DIGAMMA(t) + (y < 1.5).select(-inverse, inverse)
    usual = near.select(shifted, log(y) - inverse * inverse.fma(tail, 0.5))

    def reflected() -> Value:
        fraction = _fraction(x)
        # The tangent is taken of whichever angle is small, and so exact.
        steep = abs(fraction) > 0.25
        ratio = tan(
            steep.select(x.like(0.5).call("copysign", fraction) - fraction, fraction) * math.pi
        )
        return fraction.eq(0).select(np.nan, usual - steep.select(ratio * math.pi, math.pi / ratio))

    return x.code.patch(x <= 0, usual, reflected)


def _erfc_of_size(x: Value) -> Value:
    x = x.at_most(_LAST_ERFC)
    square, lost = exact_product(x, x)
    decay = exp(-square, -lost)
    excess, inverse = _ERFC((x / (x + _CENTRE)).fma(2, -1)), 1 / x.fma(2, 1)
    # (1 + excess)/(1 + 2x), corrected for the rounding of both sums.
    ratio = excess.fma(inverse, inverse)
    return (ratio.fma(x * -2, 1) - ratio + excess).fma(inverse, ratio) * decay


def _lgamma_of_size(x: Value) -> Value:
    t, product, _ = _shift_to_two(x)
    near = x < _STIRLING_FROM
    logarithm = log(near.select(product, x))
    shifted = t.fma(_LGAMMA(t), (x < 1.5).select(-logarithm, logarithm))

    inverse = 1 / x
    terms = [float(b / (2 * k * (2 * k - 1))) for k, b in enumerate(_bernoulli(), 1)]
    tail = inverse.fma(horner(inverse * inverse, terms), (math.log(2 * math.pi) - 1) / 2)
    return near.select(shifted, (x - 0.5).fma(logarithm - 1, tail))


def _shift_to_two(x: Value) -> tuple[Value, Value, Value]:
    """For x below 8, Γ(x) is Γ(2 + t) times a product, or below 1.5 over it. Also its slope."""
    t = _fraction(x)
    product = (x < 0.5).select(x.fma(x, x), (x < 1.5).select(x, 1))
    slope = (x < 0.5).select(x.fma(2, 1), (x < 1.5).select(x.like(1), 0))
    for k in range(1, _STIRLING_FROM - 1):
        counts = x >= k + 1.5
        slope = counts.select(slope.fma(x - k, product), slope)
        product = counts.select(product * (x - k), product)
    return t, product, slope


def _fraction(x: Value) -> Value:
    """x less the nearest whole number. A half goes to the whole number above."""
    rest = x - x.call("floor")
    return (abs(x) < 0.5).select(x, (rest < 0.5).select(rest, rest - 1))


@functools.cache
def _bernoulli() -> list[Fraction]:
    """B₂, B₄, …, B₁₈."""
    numbers = [Fraction(1)]
    for m in range(1, 19):
        numbers.append(
            -sum(math.comb(m + 1, k) * b for k, b in enumerate(numbers)) / Fraction(m + 1)
        )
    return numbers[2::2]
