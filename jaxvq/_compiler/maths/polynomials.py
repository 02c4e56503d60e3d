"""Polynomials that are fitted on first use, in decimal arithmetic, and exact products."""

import decimal
import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxvq._compiler.maths.values import Value

PRECISE = decimal.Context(prec=60)
PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494")
LN2 = PRECISE.ln(Decimal(2))


_LONGEST_CHAIN = 7


class Approximation(NamedTuple):
    """The polynomial that meets `function` at Chebyshev's nodes, which is nearly the best one."""

    function: Callable[[Decimal], Decimal]
    low: float
    high: float
    single: int
    """The degree for float32."""
    double: int

    def __call__(self, x: Value) -> Value:
        degree = self.double if x.dtype.itemsize == 8 else self.single
        return horner(x, _coefficients(self.function, self.low, self.high, degree))


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant term comes first. A long one runs as two independent chains."""
    if len(coefficients) > _LONGEST_CHAIN:
        square = x * x
        even, odd = _chain(square, coefficients[2::2]), _chain(square, coefficients[1::2])
        return even.fma(x, odd).fma(x, coefficients[0])
    return _chain(x, coefficients)


def series(ratio: Callable[[int], int], sign: int = 1) -> Callable[[Decimal], Decimal]:
    """x ↦ Σₖ (sign·x)ᵏ / ratio(k), for small x."""

    def total(x: Decimal) -> Decimal:
        return sum(((sign * x) ** k / ratio(k) for k in range(1, 40)), Decimal(1) / ratio(0))

    return total


def pieces(number: Decimal, bits: int, count: int) -> list[float]:
    """Floats that add up to `number`. All but the last have so few bits that products are exact."""
    found = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(number)
        found.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
        number = PRECISE.subtract(number, Decimal(found[-1]))
    return [*found, float(number)]


def nearest_whole(x: Value, factor: float) -> tuple[Value, Value]:
    """The whole number nearest x·factor, and an integer whose low bits are that number's."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x.fma(factor, shift)
    return shifted - shift, shifted.bits()


def exact_product(a: Value, b: Value) -> tuple[Value, Value]:
    """a·b rounded, and what the rounding lost."""
    product = a * b
    if a.code.processor.has_fma:
        return product, a.call("fma", b, -product)
    dropped = (np.finfo(a.dtype).nmant + 2) // 2
    a_high, b_high = (
        ((x.bits() + 2 ** (dropped - 1)) & -(2**dropped)).bitcast(x.dtype) for x in (a, b)
    )
    a_low, b_low = a - a_high, b - b_high
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def exact_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """The rounded sum and what it lost, if `large` is zero or the larger in size."""
    total = large + small
    return total, small - (total - large)


def _chain(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.fma(x, coefficient)
    return total


@functools.cache
def _coefficients(
    function: Callable[[Decimal], Decimal], low: float, high: float, degree: int
) -> list[float]:
    angles = (math.pi * (k + 0.5) / (degree + 1) for k in range(degree + 1))
    # The nodes are rounded, so that no platform's cosine changes the result.
    nodes = [
        Decimal(f"{(high + low + (high - low) * math.cos(a)) / 2 + 1e-9:.10f}") for a in angles
    ]
    with decimal.localcontext(PRECISE):
        differences = [function(node) for node in nodes]
        for gap in range(1, degree + 1):
            for k in range(degree, gap - 1, -1):
                differences[k] = (differences[k] - differences[k - 1]) / (nodes[k] - nodes[k - gap])
        powers: list[Decimal] = []
        for node, difference in zip(reversed(nodes), reversed(differences), strict=True):
            pairs = zip([difference, *powers], [*powers, Decimal(0)], strict=True)
            powers = [shifted - node * kept for shifted, kept in pairs]
    return [float(power) for power in powers]
