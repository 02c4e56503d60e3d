"""Ends of solves: which are the same minimum, and the lowest so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._search.region import SearchRegion
from jaxvq._solvers.certificate.site import NEAR_ZERO, Precision
from jaxvq._solvers.result import Result

# A minimum without curvature lies several of Newton's steps away: p − 1 of them for xᵖ.
_STEPS = 20

# Values that agree to the digits that people quote are the same.
_SAME_VALUE = 1e-8


class Ends(NamedTuple):
    """Each field has a row for each end. A row that holds none has an infinite value."""

    x: Array
    value: Array
    error: Array
    """How far the value may be from that of the minimum."""
    hits: Array
    blur: Array
    """How far each variable may be from the minimum."""

    @classmethod
    def none(cls, count: int, like: Array) -> "Ends":
        x, zeros = jnp.full((count, like.size), jnp.nan, like.dtype), jnp.zeros(count, like.dtype)
        return cls(x, zeros + jnp.inf, zeros, zeros.astype(jnp.int32), x)

    @classmethod
    def of(cls, region: SearchRegion, x: Array, result: Result, gradient: Array) -> "Ends":
        """A minimum is known to within what rounding hides of its own well, wherever it lies."""
        eps, value = float(jnp.finfo(x.dtype).eps), result.fun.astype(x.dtype)
        precision, side = Precision(eps, eps, True), region.side(x)
        pull = region.limits.feasible(x, -gradient)
        blur = 4 * eps * jnp.abs(x) + precision.accuracy * jnp.clip(
            jnp.abs(x), NEAR_ZERO * side, side
        )
        if result.hess_inv is None or result.maxcv is not None:
            # Constraints hold the gradient up, so that it says nothing of what is left to gain.
            blur, pull = blur + precision.short * side, pull * float(result.maxcv is None)
        else:
            inverse = result.hess_inv
            hidden = jnp.sqrt(16 * eps * jnp.abs(value)[:, None] * jnp.diagonal(inverse, 0, 1, 2))
            blur += hidden + _STEPS * jnp.abs(jnp.sum(inverse * pull[:, None, :], axis=2))
        error = max(_SAME_VALUE, 8 * eps) * jnp.abs(value) + jnp.sum(jnp.abs(pull) * blur, axis=1)
        error = jnp.where(jnp.isfinite(error), error, 0)
        return cls(x, value, error, jnp.isfinite(value).astype(jnp.int32), blur)

    def only(self, wanted: Array) -> "Ends":
        value = jnp.where(wanted, self.value, jnp.inf)
        x = jnp.where(wanted[:, None], self.x, jnp.nan)
        error, hits = (jnp.where(wanted, field, 0) for field in (self.error, self.hits))
        return Ends(x, value, error, hits, self.blur)

    def rows(self, which: Array | slice) -> "Ends":
        return jax.tree.map(lambda field: field[which], self)


def same_x(ends: Ends, others: Ends) -> Array:
    """A wide well does not swallow a narrow one of another depth."""
    wide, narrow = jnp.maximum(ends.blur, others.blur), jnp.minimum(ends.blur, others.blur)
    slack = 2 * jnp.where(same_value(ends, others)[..., None], wide, narrow)
    return jnp.all(jnp.abs(ends.x - others.x) <= slack, -1)


def agree(ends: Ends, others: Ends) -> Array:
    """Whether they are one minimum, or as good as each other."""
    return same_x(ends, others) | same_value(ends, others)


def same_value(ends: Ends, others: Ends) -> Array:
    return jnp.abs(ends.value - others.value) <= ends.error + others.error


def merged(kept: Ends, new: Ends, by_value: bool) -> Ends:
    """As many of the lowest minima as are kept now, each with the hits of all its ends."""
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, new)
    every = every.rows(jnp.argsort(every.value))
    across, down = (jax.tree.map(lambda a, k=k: jnp.expand_dims(a, k), every) for k in (0, 1))
    same = (agree if by_value else same_x)(down, across)
    # Each end joins the lowest that it agrees with, and so whichever that one has joined.
    places = jnp.arange(len(every.value), dtype=jnp.int32)
    owner = jnp.min(jnp.where(same, places[None, :], places[:, None]), axis=1)
    for _ in range(len(places).bit_length()):
        owner = owner[owner]
    every = every._replace(hits=jax.ops.segment_sum(every.hits, owner, len(places)))
    every = every.only((owner == places) & jnp.isfinite(every.value))
    return every.rows(jnp.argsort(every.value)[: len(kept.value)])
