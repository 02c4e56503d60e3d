"""Exact remainders without the C library: of a huge angle by π/2, and of one float by another."""

import functools

import numpy as np

from jaxvq._compiler.graph.nodes import INT64
from jaxvq._compiler.maths.polynomials import PI, PRECISE, pieces
from jaxvq._compiler.maths.values import Value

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
