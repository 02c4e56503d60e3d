"""exp, log, powers, and the functions that follow from them."""

import math
from decimal import Decimal

import numpy as np

from jaxvq._compiler.graph.nodes import INT32
from jaxvq._compiler.maths.polynomials import (
    LN2,
    PRECISE,
    Approximation,
    exact_product,
    exact_sum,
    nearest_whole,
    pieces,
    series,
)
from jaxvq._compiler.maths.values import Value

# (eʳ − 1 − r)/r², for |r| ≤ ln 2 / 2.
_EXP = Approximation(series(lambda k: math.factorial(k + 2)), -0.3466, 0.3466, single=4, double=9)

# (atanh(s)/s − 1)/s², in s², for s = (m − 1)/(m + 1) and m within a factor √2 of 1.
_ATANH = Approximation(series(lambda k: 2 * k + 3), 0, 0.02944, single=2, double=6)


def exp(x: Value, tail: Value | None = None) -> Value:
    """e^(x + tail), where `tail` is what rounding took from x."""
    r, whole = _reduce(x)
    r = r if tail is None else r + tail
    lowest, highest = _exp_range(x.dtype)
    return _scaled(x, _EXP(r).fma(r, 1).fma(r, 1), whole, lowest, highest)


def exp_to_the_top(x: Value, tail: Value) -> Value:
    """The same, where the tail may decide whether the result overflows."""
    r, whole = _reduce(x)
    r, large = r + tail, x > 1
    lowest, highest = _exp_range(x.dtype)
    part = _scaled(
        x, _EXP(r).fma(r, 1).fma(r, 1), large.select(whole - 1, whole), lowest, highest + 0.5
    )
    return large.select(part + part, part)


def exp2(x: Value) -> Value:
    info = np.finfo(x.dtype)
    k, whole = nearest_whole(x, 1)
    r = (x - k) * math.log(2)
    highest = np.nextafter(x.dtype.type(info.maxexp), x.dtype.type(0))
    return _scaled(x, _EXP(r).fma(r, 1).fma(r, 1), whole, info.minexp, highest)


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    r, whole = _reduce(x.at_least(-50))
    # Half of 2ᵏ, since 2ᵏ itself may overflow where the result does not.
    half = ((whole + (info.maxexp - 2)) << info.nmant).bitcast(x.dtype)
    result = half.fma(_EXP(r).fma(r * r, r), half - 0.5) * 2
    result = (x <= _exp_range(x.dtype)[1]).select(result, x + np.inf)
    return (abs(x) < info.eps / 4).select(x, result)


def split_exponent(x: Value) -> tuple[Value, Value]:
    """k and m with x = 2ᵏ·m, and m within a factor √2 of 1."""
    if x.code.processor.flushes:
        return _split_normal(x)
    info = np.finfo(x.dtype)
    subnormal = x < info.tiny
    k, mantissa = _split_normal(subnormal.select(x * 2.0**info.nmant, x))
    return subnormal.select(k - info.nmant, k), mantissa


def log(x: Value, tail: Value | None = None) -> Value:
    """log x + tail."""
    k, mantissa = split_exponent(x)
    f = mantissa - 1
    s = f / (mantissa + 1)
    square = s * s
    high, low = ln2(x.dtype)
    small = k * low if tail is None else k.fma(low, tail)
    result = k.fma(high, f + s.fma((square + square).fma(_ATANH(square), -f), small))
    edge = x.eq(0).select(-np.inf, (x < 0).select(np.nan, x))
    return ((x > 0) & (x < np.inf)).select(result, edge)


def log2(x: Value) -> Value:
    k, mantissa = split_exponent(x)
    ordinary = (x > 0) & (x < np.inf)
    return log(ordinary.select(mantissa, x)).fma(1 / math.log(2), k)


def log1p(x: Value) -> Value:
    rounded = x + 1
    result = log(rounded, (x - (rounded - 1)) / rounded)
    return (abs(x) < np.finfo(x.dtype).eps / 4).select(x, result)


def cbrt(x: Value) -> Value:
    size = abs(x)
    rough = exp(log(size) * (1 / 3))
    root = (size / (rough * rough) - rough).fma(1 / 3, rough)
    return ((size > 0) & (size < np.inf)).select(root, rough).call("copysign", x)


def logistic(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


def tanh(x: Value) -> Value:
    grown = expm1(abs(x).at_most(20) * 2)
    return (grown / (grown + 2)).call("copysign", x)


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    usual = (grown / (grown + 1)).fma(0.5, grown * 0.5)
    usual = (abs(x) < np.finfo(x.dtype).eps).select(x, usual)
    return _unless_huge(abs(x), usual).call("copysign", x)


def cosh(x: Value) -> Value:
    grown = exp(abs(x))
    return _unless_huge(abs(x), grown.fma(0.5, 0.5 / grown))


def asinh(x: Value) -> Value:
    size = abs(x)
    excess = size + size * size / (size.fma(size, 1).call("sqrt") + 1)
    return _log_of_about_twice(size, excess).call("copysign", x)


def acosh(x: Value) -> Value:
    above = x - 1
    result = _log_of_about_twice(x, above + (above * (x + 1)).call("sqrt"))
    return (x < 1).select(np.nan, result)


def atanh(x: Value) -> Value:
    size = abs(x)
    return (log1p((size + size) / (1 - size)) * 0.5).call("copysign", x)


def ln2(dtype: np.dtype) -> list[float]:
    """ln 2 in two parts. Any exponent times the first is exact."""
    info = np.finfo(dtype)
    return pieces(LN2, info.nmant - info.nexp, 2)


def _split_normal(x: Value) -> tuple[Value, Value]:
    places = np.finfo(x.dtype).nmant
    above = x.bits() - x.like(math.sqrt(0.5)).bits()
    mantissa = (x.bits() - (above & -(2**places))).bitcast(x.dtype)
    # Only the newest CPUs shift or convert signed 64-bit lanes.
    top = above.binary(8 * x.dtype.itemsize - 32, "", "lshr").to(INT32)
    return (top >> (places % 32)).to(x.dtype), mantissa


def _reduce(x: Value) -> tuple[Value, Value]:
    """r and the bits of k, with x = k·ln 2 + r."""
    k, whole = nearest_whole(x, 1 / math.log(2))
    high, low = ln2(x.dtype)
    return k.fma(-low, k.fma(-high, x)), whole


def _scaled(x: Value, near_one: Value, whole: Value, lowest: float, highest: float) -> Value:
    """`near_one`·2ᵏ, or 0 or ∞ if x is out of range, or NaN if it is NaN."""
    result = (near_one.bits() + (whole << np.finfo(x.dtype).nmant)).bitcast(x.dtype)
    return (x < lowest).select(0, (x <= highest).select(result, x + np.inf))


def _exp_range(dtype: np.dtype) -> list[float]:
    """The least and the greatest float whose exponential is a normal number."""
    info, ends = np.finfo(dtype), []
    for exponent in info.minexp, info.maxexp:
        end = dtype.type(float(exponent * LN2))
        ends.append(end if abs(float(end)) < abs(exponent * LN2) else np.nextafter(end, end * 0))
    return ends


def _unless_huge(size: Value, usual: Value) -> Value:
    """e^size / 2 is finite a little further than e^size."""

    def from_root() -> Value:
        root = exp(size * 0.5)
        return root * 0.5 * root

    return size.code.patch(size > _exp_range(size.dtype)[1], usual, from_root)


def _log_of_about_twice(x: Value, excess: Value) -> Value:
    """log(1 + excess), where the excess tends to 2x and overflows before x does."""
    huge = x > 2.0**30
    return log1p(huge.select(x, excess)) + huge.select(x.like(math.log(2)) - 1 / x, 0)


# xʸ = e^(y·log x). The exponential magnifies an error in its argument up to 700 times, so the
# logarithm is taken in more than the working precision.

# (atanh(s) − s − s³/3)/s⁵, in s².
_ATANH_TAIL = Approximation(series(lambda k: 2 * k + 5), 0, 0.02944, single=2, double=7)
_THIRD = PRECISE.divide(Decimal(1), 3)


def power(x: Value, y: Value) -> Value:
    x, y = x.code.alike(x, y)
    size = abs(x)
    if x.dtype.itemsize == 4 and x.code.processor.has_fast_doubles:
        usual = exp(y.to("float64") * log(size.to("float64"))).to(x.dtype)
    else:
        logarithm, tail = _long_log(size)
        product, lost = exact_product(y, logarithm)
        usual = exp_to_the_top(product, y.fma(tail, lost))
    ordinary = (x > 0) & (x < np.inf) & (abs(y) < 2.0**100)
    return x.code.patch(~ordinary, usual, lambda: _edge_cases(x, y, usual))


def _long_log(x: Value) -> tuple[Value, Value]:
    """log x as the sum of two floats: k·ln 2 + 2·atanh(s), with s = (m − 1)/(m + 1)."""
    k, mantissa = split_exponent(x)
    f = mantissa - 1
    divisor, divisor_low = exact_sum(f.like(2), f)
    inverse = 1 / divisor
    s = f * inverse
    back, back_low = exact_product(s, divisor)
    s_low = (f - back - back_low - s * divisor_low) * inverse

    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    third, third_low = pieces(_THIRD, np.finfo(x.dtype).nmant + 1, 2)
    factor, factor_low = exact_sum(s.like(third), square.fma(_ATANH_TAIL(square), third_low))
    rest, rest_low = exact_product(cube, factor)
    rest_low = square_low.fma(s, cube_low).fma(factor, cube.fma(factor_low, rest_low))
    half, half_low = exact_sum(s, rest)
    # The derivative of atanh carries the low part of s.
    half_low = half_low + s_low.fma(square.fma(square, square) + 1, rest_low)

    high, low = ln2(x.dtype)
    total, total_low = exact_sum(k * high, half + half)
    return exact_sum(total, k.fma(low, half_low.fma(2, total_low)))


def _edge_cases(x: Value, y: Value, usual: Value) -> Value:
    """C's rules for signs, zeros, infinities and NaN, given `usual` = |x|ʸ away from them."""
    size = abs(x)
    extreme = size.eq(0) | size.eq(np.inf) | (abs(y) >= 2.0**100)
    result = extreme.select(((size > 1) ^ (y < 0)).select(x.like(np.inf), 0), usual)
    result = size.eq(1).select(1, result)
    whole = y.call("floor").eq(y)
    odd = whole & (y * 0.5).call("floor").ne(y * 0.5)
    result = odd.select(result.call("copysign", x), result)
    undefined = ((x < 0) & (x > -np.inf) & ~whole) | x.ne(x) | y.ne(y)
    return (x.eq(1) | y.eq(0)).select(1, undefined.select(np.nan, result))
