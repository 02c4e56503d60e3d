"""xʸ = e^(y·log x). The exponential magnifies an error in its argument up to 700 times, so the
logarithm is taken in more than the working precision.
"""

from decimal import Decimal

import numpy as np

from jaxvq._compiler.maths.exponential import exp, exp_to_the_top, ln2, log, split_exponent
from jaxvq._compiler.maths.polynomials import PRECISE, Fit, exact_product, exact_sum, pieces, series
from jaxvq._compiler.maths.values import Value

# (atanh(s) − s − s³/3)/s⁵, in s².
_ATANH_TAIL = Fit(series(lambda k: 2 * k + 5), 0, 0.02944, single=2, double=7)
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
