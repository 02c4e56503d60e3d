"""Where a solve may go. In a box, the search is projected and the curvature reduced (Bertsekas)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree, dot, max_norm
from jaxvq._common.checks import Flag, require
from jaxvq._common.layout import Layout
from jaxvq._updates.rules import Rule
from jaxvq._updates.storages import Curvature, Pair, Storage


class Everywhere(NamedTuple):
    def project(self, x: Array) -> Array:
        """The nearest allowed point."""
        return x

    def inward(self, x: Array, step: Array) -> Array:
        """`step`, turned around to fit: as a whole if that will do, and else by coordinates."""
        return step

    def feasible(self, x: Array, direction: Array) -> Array:
        """The part of `direction` that can be followed from `x`."""
        return direction

    def holds(self, x: Array, gradient: Array) -> Array:
        """The variables that a bound keeps from going downhill."""
        return jnp.zeros(x.shape, bool)


class Box(NamedTuple):
    """Flat bounds, with the methods of `Everywhere`."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: tuple[PyTree, PyTree], layout: Layout) -> "Box":
        """The box for bounds that `as_bounds` returned."""
        sides = (map(jnp.broadcast_to, jax.tree.leaves(side), layout.shapes) for side in bounds)
        return cls(*(layout.flatten(layout.treedef.unflatten(side)) for side in sides))

    @classmethod
    def open(cls, like: Array) -> "Box":
        return cls(jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf))

    def only_fixed(self, x: Array) -> "Box":
        """Without the bounds of the variables that can move."""
        return Box(*(jnp.where(self.lower == self.upper, x, far) for far in (-jnp.inf, jnp.inf)))

    def project(self, x: Array) -> Array:
        # Not `clip`, whose derivative on a bound is a half.
        return jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x))

    def inward(self, x: Array, step: Array) -> Array:
        roomier = jnp.where(self.upper - x >= x - self.lower, jnp.abs(step), -jnp.abs(step))
        fits, back_fits = (self.project(x + way) == x + way for way in (step, -step))
        return jnp.where(jnp.all(back_fits) & ~jnp.all(fits), -step, jnp.where(fits, step, roomier))

    def feasible(self, x: Array, direction: Array) -> Array:
        # A derivative that is not finite stays so, even where it points out of the box.
        return jnp.where(self.blocks(x, direction), 0 * direction, direction)

    def blocks(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def holds(self, x: Array, gradient: Array) -> Array:
        return self.blocks(x, -gradient) & ((gradient != 0) | (self.lower == self.upper))

    def advance(
        self, storage: Storage, curvature: Curvature, rule: Rule, pair: Pair, x: Array, g: Array
    ) -> tuple[Curvature, Array]:
        """The update for a step that ends at `x` with the gradient g, and the next direction."""
        # The free block of B₊ does not depend on y where a bound held x, and the rest of H would
        # grow ill-conditioned on it.
        held = (pair.s == 0) & ((x <= self.lower) | (x >= self.upper))
        curvature = storage.update(curvature, rule, pair._replace(y=jnp.where(held, 0, pair.y)))
        times_h = storage.operator(curvature)
        fixed = self.blocks(x, -g)
        return curvature, _reduced_direction(times_h, jnp.where(pair.moves & ~fixed, g, 0), fixed)


Region = Everywhere | Box


def _reduced_direction(times_h: Callable[[Array], Array], gradient: Array, fixed: Array) -> Array:
    """−(B_FF)⁻¹g_F on the free variables F, from products with H alone.

    That is −H(g − λ), where the multipliers λ on the fixed variables cancel its entries there.
    Conjugate gradients find λ, and every iterate on the way gives a descent direction.
    """
    # In units of the largest entry, so that the squares below stay in range.
    step = -times_h(gradient)
    unit = jnp.maximum(max_norm(step), jnp.finfo(step.dtype).tiny)
    step /= unit
    error = jnp.where(fixed, step, 0)
    enough = jnp.finfo(step.dtype).eps ** 1.5 * dot(error, error)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, size, count = carry
        return (size > enough) & (count < 2 * jnp.sum(fixed, dtype=jnp.int32))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, search, size, count = carry
        image = times_h(search)
        along = dot(search, image)
        step -= jnp.where(along > 0, size / along, 0) * image
        error = jnp.where(fixed, step, 0)
        return step, error + dot(error, error) / size * search, dot(error, error), count + 1

    start: tuple[Array, ...] = step, error, dot(error, error), jnp.zeros((), jnp.int32)
    return jnp.where(fixed, 0, unit * lax.while_loop(unfinished, improve, start)[0])


def check_bounds(bounds: tuple[PyTree, PyTree]) -> Flag:
    valid = True
    message = "`bounds` need lower <= upper, a finite point between, and no NaN, but got {} and {}."
    for lower, upper in zip(*map(jax.tree.leaves, bounds), strict=True):
        with jax.numpy_dtype_promotion("standard"):
            ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        valid &= require(ordered, message, lower, upper)
    return valid
