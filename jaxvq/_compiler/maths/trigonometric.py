"""Circular functions, their inverses, and exact remainders without the C library."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxvq._compiler.graph.nodes import INT64
from jaxvq._compiler.maths.polynomials import (
    PI,
    PRECISE,
    Approximation,
    nearest_whole,
    pieces,
    series,
)
from jaxvq._compiler.maths.values import Value

# (r − sin r)/r³ and (1 − cos r)/r², in r², for |r| ≤ π/4.
_SIN = Approximation(series(lambda k: math.factorial(2 * k + 3), -1), 0, 0.617, single=2, double=5)
_COS = Approximation(series(lambda k: math.factorial(2 * k + 2), -1), 0, 0.617, single=3, double=6)

# (t − atan t)/t³, in t², for |t| ≤ tan(π/8).
_ATAN = Approximation(series(lambda k: 2 * k + 3, -1), 0, 0.1716, single=4, double=10)

# Up to these angles, taking off multiples of π/2 in pieces loses nothing, in float64 and in
# float32. The C library takes the rest, or `quarter_turns` where there is none.
_LARGEST_ANGLE, _LARGEST_SINGLE_ANGLE = 2.0**20, 2.0**15


def sin(x: Value) -> Value:
    sine, cosine, quadrant = _octant(x)
    usual = (abs(x) < 1e-9).select(x, _in_quadrant(sine, cosine, quadrant))
    return _unless_huge("sin", x, usual)


def cos(x: Value) -> Value:
    sine, cosine, quadrant = _octant(x)
    return _unless_huge("cos", x, _in_quadrant(sine, cosine, quadrant + 1))


def tan(x: Value) -> Value:
    sine, cosine, quadrant = _octant(x)
    odd = (quadrant & 1).ne(0)
    return _unless_huge("tan", x, odd.select(-cosine, sine) / odd.select(sine, cosine))


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    # Above tan(π/8), the angle is measured from the diagonal. Scaling keeps the sum finite.
    turned = small > large * math.tan(math.pi / 8)
    scale = (large > 1).select(x.like(0.25), 4)
    top = turned.select(small * scale - large * scale, small)
    t = top / turned.select(small * scale + large * scale, large)
    t = small.eq(large).select(0, t)
    turned |= small.eq(np.inf)
    rest = (t * t * t).fma(-_ATAN(t * t), t)

    eighths = turned.select(x.like(1), 0)
    for flipped, whole in (steep, 2), (x.bits() < 0, 4):
        eighths, rest = flipped.select(whole - eighths, eighths), flipped.select(-rest, rest)
    high, low = pieces(PRECISE.divide(PI, 4), np.finfo(x.dtype).nmant - 2, 2)
    return eighths.fma(high, eighths.fma(low, rest)).call("copysign", y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def asin(x: Value) -> Value:
    return atan2(x, ((1 - x) * (1 + x)).call("sqrt"))


def acos(x: Value) -> Value:
    return atan2(((1 - x) * (1 + x)).call("sqrt"), x)


def _octant(x: Value) -> tuple[Value, Value, Value]:
    """sin r, cos r and the bits of k, with x = k·π/2 + r. The sine and cosine of x share them."""
    values = x.code.values
    if (x, "octant") not in values:
        r, quadrant = _reduce_angle(x)
        square = r * r
        sine, cosine = (-square * r).fma(_SIN(square), r), (-square).fma(_COS(square), 1)
        values[x, "octant"] = sine, cosine, quadrant
    return values[x, "octant"]


def _reduce_angle(x: Value) -> Sequence[Value]:
    code, half_pi = x.code, PRECISE.divide(PI, 2)
    if x.dtype.itemsize == 8 or code.processor.has_fast_doubles:
        r, parts = x.to("float64"), pieces(half_pi, 33, x.dtype.itemsize // 2)
    else:
        # Each part is whole, since a processor without fast doubles has fused multiply-adds.
        r, parts = x, pieces(half_pi, 24, 3)
    largest = _LARGEST_ANGLE if r.dtype.itemsize == 8 else _LARGEST_SINGLE_ANGLE
    k, quadrant = nearest_whole(r, 2 / math.pi)
    for part in parts:
        r = k.fma(-part, r)
    usual = r.to(x.dtype), quadrant.to(f"int{8 * x.dtype.itemsize}")
    if code.processor.has_c_library:
        return usual
    return code.branch(abs(x) > largest, lambda: quarter_turns(x), usual, False)


def _in_quadrant(sine: Value, cosine: Value, quadrant: Value) -> Value:
    size = (quadrant & 1).ne(0).select(cosine, sine)
    sign = (quadrant & 2) << (8 * size.dtype.itemsize - 2)
    return (size.bits() ^ sign).bitcast(size.dtype)


def _unless_huge(name: str, x: Value, usual: Value) -> Value:
    code = x.code
    if not code.processor.has_c_library:
        return usual
    return code.patch(abs(x) > _LARGEST_ANGLE, usual, lambda: code.call_library(name, x))


# The largest float64 has an exponent of 1023, and three words of 2/π follow from there.
_BITS_OF_TWO_OVER_PI = 1280


def quarter_turns(x: Value) -> tuple[Value, Value]:
    """r and k modulo 4, with x = k·π/2 + r and |r| ≤ π/4, for |x| ≥ 1 (Payne and Hanek).

    x is a whole number times a power of two. So the early bits of 2/π add only whole turns, the
    late ones add nothing that a float holds, and three words between them are enough.
    """
    info, width = np.finfo(x.dtype), 8 * x.dtype.itemsize
    word = np.dtype(f"uint{width}")
    bits = abs(x).bitcast(word)
    whole = (bits & (2**info.nmant - 1)) | 2**info.nmant
    # The table begins with a word of zeros, and the product must keep two bits before the point.
    skipped = (bits >> info.nmant) + (width - 2 - info.nmant - (info.maxexp - 1)) % 2**width
    first, shift = (skipped / width).to(INT64), skipped % width
    table = [x.code.look_up(_two_over_pi(word, info.maxexp), first + k) for k in range(4)]
    top, middle, bottom = (a.call("fshl", b, shift) for a, b in zip(table, table[1:], strict=False))
    low = whole * middle + (carried := whole.high_product(bottom))
    high = whole * top + whole.high_product(middle) + (low < carried).to(word)

    quadrant = (high + 2 ** (width - 3)) >> (width - 2)
    high, low = high.call("fshl", low, 2), low << 2
    # Beyond a half, the angle is measured back from the next quarter turn.
    backwards = (high >> (width - 1)).ne(0)
    high, low = backwards.select(~high, high), backwards.select(~low, low)
    rough = high.to(x.dtype)
    lost = (high - rough.cast("fptoui", word)).to(f"int{width}").to(x.dtype)
    unit, unit_low = pieces(PRECISE.divide(PI, 2 ** (width + 1)), info.nmant + 1, 2)
    size = rough.fma(unit, low.to(x.dtype).fma(2.0**-width, lost).fma(unit, rough * unit_low))
    r = (backwards ^ (x < 0)).select(-size, size) + (x - x)
    return r, (x < 0).select(-quadrant, quadrant).to(f"int{width}")


def float_remainder(a: Value, b: Value) -> Value:
    """C's `fmod`, by long division in base two. Every step is exact."""
    code, size, divisor = a.code, abs(a), abs(b)
    defined = (size < np.inf) & (divisor > 0)

    def double(multiple: Value) -> list[Value]:
        fits = multiple + multiple <= size
        return [fits, fits.select(multiple + multiple, multiple)]

    def subtract(rest: Value, multiple: Value) -> list[Value]:
        return [
            multiple > divisor,
            (rest >= multiple).select(rest - multiple, rest),
            multiple * 0.5,
        ]

    def divide() -> Value:
        return code.repeat(subtract, [size, *code.repeat(double, [divisor])])[0]

    rest = code.patch(defined & (size >= divisor), size, divide)
    return defined.select(rest.call("copysign", a), np.nan)


@functools.cache
def _two_over_pi(word: np.dtype, largest_exponent: int) -> np.ndarray:
    """Its first words, the one before the point among them. π is 16·atan(1/5) − 4·atan(1/239)."""
    one = 2 ** (_BITS_OF_TWO_OVER_PI + 64)

    def atan_of_inverse(n: int) -> int:
        return sum((-1) ** k * (one // (n ** (2 * k + 1) * (2 * k + 1))) for k in range(300))

    width = 8 * word.itemsize
    fraction = 2 * one * one // (16 * atan_of_inverse(5) - 4 * atan_of_inverse(239))
    count = largest_exponent // width + 4
    return np.array([(fraction << width * k) // one % 2**width for k in range(count)], word)
