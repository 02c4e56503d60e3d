"""Where a search looks: a box to draw starts from, and coordinates in which it is a unit cube."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box

# A variable whose bounds differ by this factor may be a rate or a concentration of unknown size.
_MANY_DECADES = 100

# Without bounds, starts reach this many times a variable's size, on both sides of zero.
_REACH = 2


class Region(NamedTuple):
    lower: Array
    width: Array
    growth: Array
    """log(upper/lower) for a variable that spans many decades, and otherwise 0."""
    limits: Box
    """The user's bounds. Hops may leave the box of the starts, but not these."""

    @classmethod
    def of(cls, layout: Layout, x0: Array, box: Box | None) -> "Region":
        far = jnp.full_like(x0, jnp.inf)
        limits = Box(-far, far) if box is None else box
        parts = jnp.split(limits.project(x0), np.cumsum(layout.sizes)[:-1].tolist())
        reach = _REACH * jnp.concatenate([_sizes(part) for part in parts if part.size])
        closed = jnp.isfinite(limits.lower) & jnp.isfinite(limits.upper)
        lower = jnp.where(closed, limits.lower, jnp.maximum(limits.lower, -reach))
        upper = jnp.where(closed, limits.upper, jnp.minimum(limits.upper, reach))
        growth = jnp.log(upper / lower)
        spans = closed & jnp.isfinite(growth) & (jnp.abs(growth) >= math.log(_MANY_DECADES))
        width = jnp.where(upper > lower, upper - lower, 1)
        return cls(lower, width, jnp.where(spans, growth, 0), limits)

    def moved(self, x: Array, step: Array, by_decades: Array) -> Array:
        """x after a step in the cube. If a bound is in the way, the step goes the other way."""

        def after(step: Array) -> Array:
            in_decades = by_decades & (self.growth != 0)
            return jnp.where(in_decades, x * jnp.exp(step * self.growth), x + step * self.width)

        ahead = after(step)
        return self.limits.project(
            jnp.where(self.limits.project(ahead) == ahead, ahead, after(-step))
        )

    def side(self, x: Array, by_decades: Array | bool = True) -> Array:
        """The length of a side of the cube, in the user's units at x."""
        return jnp.where(by_decades & (self.growth != 0), jnp.abs(x * self.growth), self.width)


def _sizes(entries: Array) -> Array:
    """Entries of one array share a size, unless chance cannot explain how far one is from it."""
    sizes = jnp.abs(entries)
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan)), nan=1)
    by_chance = (sizes == 0) | (sizes * 30 * entries.size > typical)
    return jnp.where(by_chance & (sizes <= _REACH * typical), typical, sizes)
