"""SciPy's distributions that people fit: those that `jax.scipy.stats` lacks, and their domains."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr


class Standard(NamedTuple):
    """A distribution at `loc=0` and `scale=1`. Its functions take x and then the shapes."""

    shapes: tuple[str, ...]
    is_positive: bool
    logpdf: Callable[..., Array]
    cdf: Callable[..., Array] | None = None
    sf: Callable[..., Array] | None = None


def _log_normal(x: Array) -> Array:
    return -(x**2 + math.log(2 * math.pi)) / 2


def _log_tail(x: Array, k: Array) -> Array:
    return (0.5 / k - x) / k + log_ndtr(x - 1 / k)


_STANDARD = {
    "lognorm": Standard(
        ("s",),
        True,
        lambda x, s: _log_normal(jnp.log(x) / s) - jnp.log(s * x),
        lambda x, s: ndtr(jnp.log(x) / s),
        lambda x, s: ndtr(-jnp.log(x) / s),
    ),
    "weibull_min": Standard(
        ("c",),
        True,
        lambda x, c: jnp.log(c) + (c - 1) * jnp.log(x) - x**c,
        lambda x, c: -jnp.expm1(-(x**c)),
        lambda x, c: jnp.exp(-(x**c)),
    ),
    "rayleigh": Standard(
        (),
        True,
        lambda x: jnp.log(x) - x**2 / 2,
        lambda x: -jnp.expm1(-(x**2) / 2),
        lambda x: jnp.exp(-(x**2) / 2),
    ),
    "exponnorm": Standard(
        ("K",),
        False,
        lambda x, k: _log_tail(x, k) - jnp.log(k),
        lambda x, k: ndtr(x) - jnp.exp(_log_tail(x, k)),
        lambda x, k: ndtr(-x) + jnp.exp(_log_tail(x, k)),
    ),
    "skewnorm": Standard(
        ("a",), False, lambda x, a: math.log(2) + _log_normal(x) + log_ndtr(a * x)
    ),
}

# What each method gives at and below the `loc` of a positive distribution.
_BELOW = {"pdf": 0.0, "logpdf": -math.inf, "cdf": 0.0, "sf": 1.0}


def method_of(distribution: str, method: str) -> Callable[..., Array] | None:
    """It takes what SciPy's takes: x, the shapes, `loc` and `scale`."""
    standard = _STANDARD.get(distribution)
    if standard is None or method not in _BELOW:
        return None
    if (formula := getattr(standard, method, standard.logpdf)) is None:
        return None

    def evaluate(x: Any, *args: Any, **kwargs: Any) -> Array:
        given = dict(zip((*standard.shapes, "loc", "scale"), args, strict=False), **kwargs)
        loc, scale = given.pop("loc", 0.0), given.pop("scale", 1.0)
        if given.keys() != set(standard.shapes):
            raise TypeError(f"`{distribution}` takes {standard.shapes}, but got {tuple(given)}.")
        x = jnp.asarray((x - loc) / scale, float)
        is_below = standard.is_positive & (x <= 0)
        found = formula(jnp.where(is_below, 1, x), *given.values())
        found = found - jnp.log(scale) if method.endswith("pdf") else found
        return jnp.where(is_below, _BELOW[method], jnp.exp(found) if method == "pdf" else found)

    return evaluate


def within_its_domain(distribution: Any, method: Callable[..., Array]) -> Callable[..., Array]:
    """SciPy gives NaN for a scale or a shape that is out of range, where JAX gives some number."""
    if not hasattr(distribution, "_shape_info"):
        return method
    shapes = distribution._shape_info()
    names = *(shape.name for shape in shapes), "loc", "scale"

    def evaluate(x: Any, *args: Any, **kwargs: Any) -> Array:
        given = dict(zip(names, args, strict=False), **kwargs)
        is_valid = jnp.greater(given.get("scale", 1), 0)
        for shape in (shape for shape in shapes if shape.name in given):
            (low, high), value = shape.endpoints, given[shape.name]
            is_valid &= (value >= low if shape.inclusive[0] else value > low) & (value <= high)
        return jnp.where(is_valid, method(x, *args, **kwargs), jnp.nan)

    return evaluate
