"""An accepted point, and the facts about it that do not depend on H."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL, Limits

# Zero has no digits to count. These shares of its largest size stand in for a variable that ends
# near zero, and for one that has vanished.
_NEAR_ZERO, _VANISHED = 0.1, 1e-3

# Each variable's move is compared with those of so many others at most, to keep the cost linear.
_WITNESSES = 32


class Point(NamedTuple):
    """In any one set of units."""

    x: Array
    value: Array
    gradient: Array
    """Zero where a bound holds x."""
    held: Array
    peak: Array
    """The largest size that each variable has had."""
    travel: Array
    """x less the start."""
    first_value: Array
    limits: Limits

    @property
    def steepness(self) -> Array:
        """Σ|gᵢxᵢ|. No convex function falls by more, within x's own size of x."""
        return dot(jnp.abs(self.gradient), jnp.abs(self.x))

    @property
    def worth(self) -> Array:
        """The size of the value, or its fall if that is less, as when a constant is added."""
        return jnp.minimum(jnp.abs(self.value), self.first_value - self.value)

    @property
    def is_slight(self) -> Array:
        """Whether the gradient is too slight to hide the floor of a valley."""
        return self.steepness <= self.limits.slight * self.worth

    @property
    def is_steep(self) -> Array:
        """Whether it could hide a fall of the whole value."""
        return self.steepness > jnp.abs(self.value)

    @property
    def cancelled(self) -> Array:
        """The rounding of terms that cancel at x, if they are about as large as the first value."""
        return 16 * self.limits.eps * jnp.abs(self.first_value)

    @property
    def extent(self) -> Array:
        """|x|, but near the origin, which has no scale, a share of the sizes that x had."""
        at_the_origin = jnp.all((jnp.abs(self.x) <= _VANISHED * self.peak) | self.held)
        share = max(_VANISHED, self.limits.distance / LOCAL)
        return jnp.where(at_the_origin, share * self.peak, jnp.abs(self.x))

    def is_zero(self, terms: Array) -> Array:
        """Whether the value is nothing beside its `terms`, Σ Bᵢᵢ·extentᵢ².

        Terms that dwarf even the first value cancel each other, and do not count.
        """
        terms = jnp.minimum(terms, jnp.abs(self.first_value) / LOCAL)
        return jnp.abs(self.value) <= self.limits.zero * terms

    def yardstick(self, fall: Array, terms: Array) -> Array:
        """What a move of each variable is measured against, if it promises this `fall`.

        A variable's past stands in for its size only once that fall is negligible, or nothing is
        left of the variable. Otherwise a start far off would loosen the test.
        """
        distance, least = self.limits.distance, _VANISHED * self.peak
        size = jnp.where(jnp.abs(self.x) > distance * least, jnp.abs(self.x), least)
        negligible = fall <= distance**2 * jnp.maximum(jnp.abs(self.value), terms)
        size = jnp.where(negligible, typical(self.x, self.peak), size)
        return jnp.maximum(size, jnp.finfo(size.dtype).tiny)

    @property
    def kept_a_symmetry(self) -> Array:
        """Whether a free variable has not moved, or two have moved alike.

        Steps that begin on a mirror line never leave it, and so see no curvature across it.
        """
        moved, distance = jnp.where(self.held, jnp.nan, jnp.abs(self.travel)), self.limits.distance
        stride, index = -(-moved.size // _WITNESSES), jnp.arange(moved.size, dtype=jnp.int32)
        alike = jnp.abs(moved[:, None] - moved[None, ::stride]) <= distance * moved[:, None]
        alike &= index[:, None] != index[None, ::stride]
        return jnp.any(alike) | jnp.any(moved <= distance * self.peak)


def typical(x: Array, peak: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _NEAR_ZERO * peak)
