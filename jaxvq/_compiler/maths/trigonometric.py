"""Circular functions and their inverses."""

import math
from collections.abc import Sequence

import numpy as np

from jaxvq._compiler.maths.polynomials import PI, PRECISE, Fit, nearest_whole, pieces, series
from jaxvq._compiler.maths.reduction import quarter_turns
from jaxvq._compiler.maths.values import Value

# (r − sin r)/r³ and (1 − cos r)/r², in r², for |r| ≤ π/4.
_SIN = Fit(series(lambda k: math.factorial(2 * k + 3), -1), 0, 0.617, single=2, double=5)
_COS = Fit(series(lambda k: math.factorial(2 * k + 2), -1), 0, 0.617, single=3, double=6)

# (t − atan t)/t³, in t², for |t| ≤ tan(π/8).
_ATAN = Fit(series(lambda k: 2 * k + 3, -1), 0, 0.1716, single=4, double=10)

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
        r, quadrant = _reduce(x)
        square = r * r
        sine, cosine = (-square * r).fma(_SIN(square), r), (-square).fma(_COS(square), 1)
        values[x, "octant"] = sine, cosine, quadrant
    return values[x, "octant"]


def _reduce(x: Value) -> Sequence[Value]:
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
