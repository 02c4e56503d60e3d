"""Where a search looks: a box in which it is a unit cube, and draws from that cube."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box

# A variable whose bounds differ by this factor may be a rate or a concentration of unknown size.
_MANY_DECADES = 100

# Without bounds, starts reach this many times a variable's size, on both sides of zero.
_REACH = 2


class SearchRegion(NamedTuple):
    lower: Array
    width: Array
    growth: Array
    """log(upper/lower) for a variable that spans many decades, and otherwise 0."""
    limits: Box
    """The user's bounds. Hops may leave the box of the starts, but not these."""

    @classmethod
    def of(cls, layout: Layout, x0: Array, box: Box | None) -> "SearchRegion":
        limits = box or Box.open(x0)
        parts = layout.split(limits.project(x0))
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


# Numbers in [0, 1), made from words of 32 bits.
#
# `jax.random` would take XLA longer to compile than all the rest of a search.

_BLOCK_BITS = 10


def at_random(seed: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _as_floats(derive(seed, places), dtype)


def evenly(seed: Array, numbers: Array, n: int, dtype: np.dtype) -> Array:
    """Points of the unit cube from Sobol's sequence. Each block of them has a shift of its own."""
    numbers = numbers.astype(jnp.uint32)[:, None]
    points = derive(derive(seed, numbers >> _BLOCK_BITS), jnp.arange(n, dtype=jnp.uint32)[None, :])
    for bit, direction in enumerate(_directions(n)):
        points ^= ((numbers >> bit) & 1) * direction[None, :]
    return _as_floats(points, dtype)


def derive(seed: Array, number: Array) -> Array:
    """A seed that is unrelated to those of other numbers."""
    return _mix(seed + _mix(number.astype(jnp.uint32) + 1))


def _mix(word: Array) -> Array:
    """The last step of Appleby's MurmurHash3, in which each bit changes all the others."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _as_floats(words: Array, dtype: np.dtype) -> Array:
    return (words >> 8).astype(jnp.int32).astype(dtype) / 2**24


@functools.cache
def _directions(n: int) -> np.ndarray:
    """SciPy gives the sequence in Gray's order, in which point 2ᵏ⁺¹ − 1 is direction k."""
    sobol = scipy.stats.qmc.Sobol
    points = sobol(min(n, sobol.MAXDIM), scramble=False).random_base2(_BLOCK_BITS)
    rows = points[2 ** np.arange(1, _BLOCK_BITS + 1) - 1]
    return (rows[:, np.arange(n) % sobol.MAXDIM] * 2**32).astype(np.uint32)
