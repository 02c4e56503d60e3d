"""Whether x has settled, by what the steps show at no cost in evaluations.

The next step −Hg estimates the distance to the minimum, as in Minuit. But a collapsed H makes every
point look like a minimum, so the estimate is believed only on evidence that does not come from H.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, max_norm, select
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL
from jaxvq._solvers.quasi_newton.settle.point import Point, typical
from jaxvq._updates.storages import Pair

# Some local step must have changed each slope by this many times what is left of it.
_STIRRED = 4


class Settling(NamedTuple):
    peak: Array
    """The largest size that each variable has had."""
    terms: Array
    """About Σ Bᵢᵢxᵢ², the size of the terms that make up the value, in the user's units."""
    distance: Array
    """The relative length of the next step, or ∞ if that is far too long to end a solve."""
    settled: Array
    swing: Any = None
    """The most that each slope has changed in one step, since the steps became local."""
    narrow_above: Any = None
    """Down to this value, a valley that a survey found too narrow is taken to be so still."""

    @classmethod
    def first(cls, peak: Array) -> "Settling":
        zero = jnp.zeros((), peak.dtype)
        inf = zero + jnp.inf
        return cls(peak, zero, inf, jnp.bool_(False), jnp.zeros_like(peak), inf)


def observe(
    last: Settling,
    point: Point,
    pair: Pair,
    direction: Array,
    per_value: Array,
    stepped: Array,
    trusted: Array,
) -> tuple[Settling, Array]:
    """If x has `stepped` by `pair`. Also whether it looks so final that a survey should judge.

    Unless the steps are `trusted`, only a survey can find that x has settled.
    """
    size, limit, no = typical(point.x, point.peak), point.limits.distance, jnp.bool_(False)
    terms = jnp.where(pair.learn, _terms(pair, point.x), last.terms * per_value)
    swing = jnp.maximum(last.swing, jnp.abs(pair.y))

    def look() -> tuple[Array, Array, Array]:
        fall = -dot(point.gradient, direction)
        per_size = 1 / point.yardstick(fall, terms)
        distance = max_norm(direction * per_size)
        zero = point.is_zero(jnp.where(pair.learn, _terms(pair, point.extent), terms))
        final = (distance <= limit) & (max_norm(pair.s * per_size) <= LOCAL)
        # One long step lands on a valley's floor, and only the next finds whether that slopes.
        final &= zero | (point.is_slight & (last.distance <= limit))
        is_news = final & trusted & ~last.settled
        return distance, final, lax.cond(is_news, is_plain, lambda *_: no, zero, fall)

    def is_plain(zero: Array, fall: Array) -> Array:
        # On a plateau no step changes a slope, or none by enough to matter to the value.
        least = _STIRRED * jnp.abs(point.gradient) + point.limits.eps * point.worth / size
        stirred = jnp.all((least < swing) | point.held)
        # The true inverse has (Σ|gᵢxᵢ|)² ≤ n·gᵀHg·Σ Bᵢᵢxᵢ², and a collapsed H falls far short.
        sound = LOCAL * point.steepness**2 <= size.size * fall * jnp.maximum(terms, point.worth)
        # At an inflection, as that of x³, the curvature vanishes with the distance.
        curved = LOCAL * _terms(pair, point.peak) >= limit * (point.first_value - point.value)
        return (zero | (stirred & sound)) & curved & ~point.kept_a_symmetry

    # No yardstick is longer than `size`, so most trips need look no further.
    near, far = jnp.all(jnp.abs(direction) <= limit * size), jnp.full_like(terms, jnp.inf)
    distance, final, plain = lax.cond(near & stepped, look, lambda: (far, no, no))
    settled = plain | (last.settled & (distance <= limit))
    local = jnp.all(jnp.abs(pair.s) <= jnp.maximum(LOCAL * jnp.abs(point.x), limit * size))
    swing = jnp.where(local, swing, 0)
    now = last._replace(terms=terms / per_value, distance=distance, settled=settled, swing=swing)
    return select(stepped, now, last), final


def _terms(pair: Pair, x: Array) -> Array:
    """A lower bound on Σ Bᵢᵢxᵢ², since yᵢ² ≤ Bᵢᵢ·sᵀy."""
    return jnp.sum((pair.y * x) ** 2) / pair.sy
