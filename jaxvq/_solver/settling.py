"""The default stopping test: whether x has settled, in any units, at no cost in evaluations.

The next step −Hg estimates the distance to the minimum, as in Minuit. That is believed only on
evidence that does not come from H: the last step was short, it changed every entry of the
gradient, that gradient is too slight to hide a valley's floor, and the steps so far have explored
every direction. Any other end goes to the review.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import dot, matvec, max_norm
from jaxvq._solver.units import Units
from jaxvq._storages import Pair

MEASURED_N = 24
"""Up to this n a doubtful end is worth n evaluations and two matrices, to measure the Hessian."""

ROUNDINGS = 256
"""A move of this many roundings of x may be all noise."""

# A relative distance that leaves six digits right.
_TOLERANCE = 3e-7

# A variable that ends near zero is measured against this share of the largest size that it had.
_SHARE_OF_PEAK = 0.1

# A relative step up to this length sees the curvature at x, and not that of a slope far away.
_LOCAL = 1e-2

# The share of each entry of the gradient that the last step must have changed.
_STIRRED = 0.01

# How many shadows there are at most. An unexplored direction leaves their squares a sum of 1 up
# to that n. Beyond, the sum is random, and lies below the second limit once in 500 times.
_SHADOWS = 4
_EXPLORED, _EXPLORED_BY_CHANCE = 0.5, 0.03


class Settling(NamedTuple):
    peak: Array
    """The largest size that each variable has had."""
    shadows: Array | None
    """Made-up errors of x, in its units. Each step takes from them what it would have mended,
    so what is left lies along directions that H has never seen."""
    terms: Array
    """About Σ Bᵢᵢxᵢ², the size of the terms that make up the value, in the user's units."""
    distance: Array
    """The relative length of the next step."""
    calm: Array
    """For how many trips in a row that has been within the tolerance."""
    explored: Array
    settled: Array


def first_settling(size: Array) -> Settling:
    inf = jnp.full((), jnp.inf, size.dtype)
    return Settling(
        size,
        first_shadows(size),
        jnp.zeros_like(inf),
        inf,
        jnp.int32(0),
        jnp.bool_(False),
        jnp.bool_(False),
    )


def first_shadows(like: Array) -> Array | None:
    """Along any one direction their squares sum to 1: exactly at small n, else on average."""
    n = like.size
    rows = np.eye(n) if n <= _SHADOWS else patterns(_SHADOWS, n) / np.sqrt(_SHADOWS * 7 / 12)
    return jnp.asarray(rows, like.dtype) if n <= MEASURED_N else None


def patterns(count: int, n: int) -> np.ndarray:
    """Irregular rows with entries of either sign and of size 1/2 to 1, by a multiplicative hash."""
    index = np.arange(1, count * n + 1, dtype=np.uint32).reshape(n, count).T
    bits = index * index * np.uint32(2654435761)
    uniform = (bits ^ (bits >> 15)) * np.uint32(2654435761) / 2**32 - 0.5
    return uniform + np.copysign(0.5, uniform)


def tolerance(eps: float, n: int = 1) -> float:
    """Without shadows, only going on to the last digits can expose a valley's floor."""
    return max(_TOLERANCE, min((ROUNDINGS if n <= MEASURED_N else 8) * eps, eps**0.5))


def last_digits(eps: float) -> float:
    """The distance that is not worth another step. Half precision has no digit to spare."""
    return 32 * eps if eps < 1e-6 else eps / 2


def typical(x: Array, peak: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _SHARE_OF_PEAK * peak)


def sizes(x: Array, peak: Array, fall: Array, level: Array, tolerance: float) -> Array:
    """What a move of each variable is measured against.

    A variable's past stands in for its size only if the `fall` that is left is negligible beside
    the `level` of the value and its terms. Otherwise a start far off would loosen the test.
    """
    floor = jnp.where(fall <= tolerance**2 * level, _SHARE_OF_PEAK, tolerance) * peak
    return jnp.maximum(jnp.maximum(jnp.abs(x), floor), jnp.finfo(x.dtype).tiny)


def is_rounding(value: Array, terms: Array, eps: float) -> Array:
    """Whether the value is zero, as far as the size of its terms lets one tell."""
    return jnp.abs(value) <= max(100 * eps, _TOLERANCE) ** 2 * terms


def is_slight(steepness: Array, value: Array, eps: float) -> Array:
    """Whether Σ|gᵢxᵢ|, the most that a floor hidden in the gradient could fall, is negligible."""
    return steepness <= max(eps**0.25, 1e-3) * jnp.abs(value)


def is_faint(steepness: Array, value: Array, eps: float) -> Array:
    """Whether that fall is near the value's rounding, so that more digits would expose no floor."""
    return steepness <= 1000 * eps * jnp.abs(value)


def observe(
    last: Settling,
    units: Units,
    pair: Pair,
    x: Array,
    value: Array,
    descent: Array,
    held: Array,
    direction: Array,
    eps: float,
) -> Settling:
    """After an accepted step to `x`. All but `x` and `value` is in the solver's units."""
    limit, value, scaled_x = tolerance(eps, x.size), value * units.per_value, x * units.per_x
    terms = jnp.sum((pair.y * scaled_x) ** 2) / pair.sy
    terms = jnp.where(pair.learn, terms, last.terms * units.per_value)
    level = jnp.maximum(jnp.abs(value), terms)
    size = sizes(x, last.peak, dot(descent, direction), level, limit) * units.per_x
    scale = 1 / jnp.maximum(size, jnp.finfo(x.dtype).tiny)
    distance = max_norm(direction * scale)

    def is_believed() -> Array:
        pull, change, last_step = jnp.abs(descent), jnp.abs(pair.y), max_norm(pair.s * scale)
        nothing_left = is_rounding(value, terms, eps)
        believed = (last_step <= _LOCAL) | (nothing_left & (jnp.abs(pair.b - 1) <= _LOCAL))
        # The last step's secant gives the distance too, and does not depend on H.
        believed &= last_step * max_norm(pull) <= 4 * limit * max_norm(change)
        believed &= jnp.all((_STIRRED * pull < change) | held)
        return believed & (nothing_left | is_slight(dot(pull, jnp.abs(scaled_x)), value, eps))

    believed = lax.cond(distance <= limit, is_believed, lambda: jnp.bool_(False))
    shadows, explored = last.shadows, jnp.bool_(True)
    if shadows is not None:
        shadows = _fade(shadows, pair, held)
        left = jnp.sum(jnp.where(held[None, :], 0, shadows) ** 2)
        explored = left <= (_EXPLORED if x.size <= _SHADOWS else _EXPLORED_BY_CHANCE)
    settled = (distance <= limit) & ((believed & explored) | last.settled)
    return Settling(
        last.peak, shadows, terms / units.per_value, distance, last.calm, explored, settled
    )


def _fade(shadows: Array, pair: Pair, held: Array) -> Array:
    """A step whose curvature surprises H outdates what earlier ones saw, and brings them back."""
    surprise = jnp.maximum(pair.b, 1 / pair.b)
    outdated = jnp.where(pair.learn, jnp.clip((surprise - 3) / 16, 0, 1), 0)
    shadows += outdated * (jnp.asarray(first_shadows(pair.s)) - shadows)
    share = jnp.where(pair.learn, matvec(shadows, jnp.where(held, 0, pair.y)) / pair.sy, 0)
    return shadows - share[:, None] * pair.s[None, :]
