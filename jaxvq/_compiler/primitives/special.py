"""Bessel functions, the inverse error function and the gamma function's kin, in simpler JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxvq._compiler.graph.nodes import Node
from jaxvq._compiler.primitives.table import Call, in_jax, inline, rule

# Interpolation at so many points has converged to float64's rounding for each function here.
_POINTS = 40

# Bessel functions are fitted in x up to here, and in 1/x beyond.
_BESSEL_SEAM = 8

# erfinv(x)/x is fitted in w = −log(1 − x²) up to here, and in √w beyond, as Giles (2010) does.
_ERF_SEAM, _LAST_ERF_ROOT = 6.25, 6.1

# The terms of Hurwitz's zeta function that are summed before Euler and Maclaurin's formula.
_ZETA_TERMS = 10

# The incomplete gamma function's series and fraction take about 10√a terms.
_MOST_TERMS = 10_000


@in_jax("bessel_i0e")
def _i0e(x: Array) -> Array:
    size = jnp.abs(x)
    far = _fitted(_far_i0e, 0, 1 / _BESSEL_SEAM, 1 / size) * lax.rsqrt(size)
    return jnp.where(size <= _BESSEL_SEAM, _fitted(scipy.special.i0e, 0, _BESSEL_SEAM, size), far)


@in_jax("bessel_i1e")
def _i1e(x: Array) -> Array:
    size = jnp.abs(x)
    far = _fitted(_far_i1e, 0, 1 / _BESSEL_SEAM, 1 / size) * lax.rsqrt(size) * jnp.sign(x)
    return jnp.where(size <= _BESSEL_SEAM, x * _fitted(_near_i1e, 0, _BESSEL_SEAM, size), far)


def _far_i0e(inverse: np.ndarray) -> np.ndarray:
    return scipy.special.i0e(1 / inverse) / np.sqrt(inverse)


def _far_i1e(inverse: np.ndarray) -> np.ndarray:
    return scipy.special.i1e(1 / inverse) / np.sqrt(inverse)


def _near_i1e(x: np.ndarray) -> np.ndarray:
    return scipy.special.i1e(x) / x


@in_jax("erf_inv")
def _erf_inv(x: Array) -> Array:
    w = -lax.log((1 - x) * (1 + x))
    far = _fitted(_far_erf_inv, _ERF_SEAM**0.5, _LAST_ERF_ROOT, lax.sqrt(w))
    ratio = jnp.where(w < _ERF_SEAM, _fitted(_near_erf_inv, 0, _ERF_SEAM, w), far)
    return x * jnp.where(w == np.inf, np.inf, ratio)


def _near_erf_inv(w: np.ndarray) -> np.ndarray:
    x = np.sqrt(-np.expm1(-w))
    return (
        np.where(x < 0.5, scipy.special.erfinv(x), scipy.special.erfcinv(np.exp(-w) / (1 + x))) / x
    )


def _far_erf_inv(root: np.ndarray) -> np.ndarray:
    return _near_erf_inv(root**2)


def _fitted(function: Callable[..., np.ndarray], low: float, high: float, x: Array) -> Array:
    """The function's Chebyshev series, summed as Clenshaw does."""
    first, *others = _series(function, low, high, float(jnp.finfo(x.dtype).eps))
    twice = x * (4 / (high - low)) - 2 * (high + low) / (high - low)
    total = later = jnp.zeros_like(x)
    for coefficient in reversed(others):
        total, later = twice * total + (coefficient - later), total
    return twice / 2 * total + (first - later)


@functools.cache
def _series(
    function: Callable[..., np.ndarray], low: float, high: float, eps: float
) -> list[float]:
    angles = np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
    terms = scipy.fft.dct(function(low + (high - low) * np.cos(angles / 2) ** 2)) / _POINTS
    terms[0] /= 2
    return terms[: np.flatnonzero(np.abs(terms) > eps / 2 * abs(terms[0]))[-1] + 1].tolist()


@in_jax("zeta")
def _zeta(s: Array, q: Array) -> Array:
    whole = q == jnp.floor(q)
    pole = jnp.where((s % 2 == 0) & whole, np.inf, np.nan)
    sums = _hurwitz(s, q, lambda base: base**-s)
    sums = jnp.where((q <= 0) & (whole | (s != jnp.floor(s))), pole, sums)
    return jnp.where(s == 1, np.inf, jnp.where(s < 1, np.nan, sums))


@rule("polygamma")
def _polygamma(call: Call, order: Node, x: Node) -> list[Node]:
    """The derivatives of `digamma` and `lgamma` have a known order, and need no powers."""

    def of_any_order(m: Array, x: Array) -> Array:
        factor = jnp.where(m % 2 == 0, -1, 1) * lax.exp(lax.lgamma(m + 1))
        found = jnp.where(m == 0, lax.digamma(x), factor * _zeta(m + 1, x))
        return jnp.where((m < 0) | (m != jnp.floor(m)), np.nan, found)

    def of_known_order(m: int, x: Array) -> Array:
        sums = _hurwitz(m + 1, x, lambda base: (1 / base) ** (m + 1))
        is_pole = (x <= 0) & (x == jnp.floor(x))
        sums = jnp.where(is_pole, np.inf if m % 2 else np.nan, sums)
        return (-1) ** (m + 1) * math.factorial(m) * sums

    x = call.graph.broadcast(x, call.shape)
    if order.known in range(1, 9):
        return inline(call.graph, functools.partial(of_known_order, int(order.known)), [x])
    return inline(call.graph, of_any_order, [order, x])


def _hurwitz(s: Any, q: Array, power: Callable[[Array], Array]) -> Array:
    """Σₖ (q + k)⁻ˢ, given `power(base)` = base⁻ˢ."""
    end, count = q + _ZETA_TERMS, 4 if q.dtype == np.float32 else 9
    bernoulli, tail = scipy.special.bernoulli(2 * count).tolist(), 0.0
    inverse = 1 / end
    for j in range(count, 0, -1):
        rise = (s + 2 * j - 1) * (s + 2 * j) * inverse**2
        tail = bernoulli[2 * j] / math.factorial(2 * j) + rise * tail
    rest = power(end) * (end / (s - 1) + 0.5 + s * inverse * tail)
    rest = jnp.where(q == np.inf, 0, rest)
    return sum((power(q + k) for k in reversed(range(_ZETA_TERMS))), rest)


@in_jax("igamma")
def _igamma(a: Array, x: Array) -> Array:
    part, is_upper = _smaller_gamma(a, x)
    return jnp.where(is_upper, 1 - part, part)


@in_jax("igammac")
def _igammac(a: Array, x: Array) -> Array:
    part, is_upper = _smaller_gamma(a, x)
    return jnp.where(is_upper, part, 1 - part)


@in_jax("igamma_grad_a")
def _igamma_by_a(a: Array, x: Array) -> Array:
    return jax.jvp(lambda a: _igamma(a, x), (a,), (jnp.ones_like(a),))[1]


def _smaller_gamma(a: Array, x: Array) -> tuple[Array, Array]:
    """P(a, x) by its series, or where that is near 1, Q(a, x) by Legendre's continued fraction."""
    a, x = jnp.broadcast_arrays(a, x)
    is_upper, eps = (x > a + 1) | ((a == 0) & (x > 0)), jnp.finfo(x.dtype).eps
    is_valid = (a >= 0) & (x >= 0) & (a + x > 0)
    is_edge = ~is_valid | (x == 0) | (a == 0) | (x == np.inf) | (a == np.inf)
    a, x = jnp.where(is_edge, 1, a), jnp.where(is_edge, jnp.where(is_upper, 1e6, 1e-9), x)

    # Both are sums whose terms shrink by a ratio: the fraction is taken as Steed does.
    def add_term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, total, term, inverse, bound = carry
        linear, weight = x + 2 * k + 1 - a, k * (a - k)
        following = 1 / jnp.where(is_upper, linear + weight * inverse, a + k)
        term *= following * jnp.where(is_upper, -weight * inverse, x)
        # At a whole a the fraction ends, though its derivative does not. This bounds both.
        bound *= following * jnp.where(is_upper, k * jnp.maximum(jnp.abs(a - k), 1) * inverse, x)
        return k + 1, total + term, term, following, bound

    def goes_on(carry: tuple[Array, ...]) -> Array:
        k, total, _, _, bound = carry
        return jnp.any(jnp.abs(bound) > eps * total) & (k < _MOST_TERMS)

    first = 1 / jnp.where(is_upper, x + 1 - a, a)
    total = lax.while_loop(goes_on, add_term, (jnp.ones((), x.dtype), *[first] * 4))[1]
    part = total * lax.exp(a * lax.log(x) - x - lax.lgamma(a))
    return jnp.where(is_edge, jnp.where(is_valid, 0, np.nan), part), is_upper
