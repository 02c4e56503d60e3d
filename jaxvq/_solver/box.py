"""Box bounds: a projected search along a direction from the reduced curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._arrays import PyTree, dot, max_norm
from jaxvq._checks import Flag, is_known, peek, require
from jaxvq._rules import Rule
from jaxvq._solver.layout import Layout
from jaxvq._storages import Curvature, Pair, Storage


class Box(NamedTuple):
    """Flat bounds, with the methods of `Everywhere`."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: tuple[PyTree, PyTree], layout: Layout) -> "Box":
        """The box for bounds that `as_bounds` returned."""
        lower, upper = (
            layout.flatten(
                jax.tree.unflatten(
                    layout.treedef,
                    map(jnp.broadcast_to, jax.tree.leaves(side), layout.shapes),
                )
            )
            for side in bounds
        )
        return cls(lower, upper)

    def project(self, x: Array) -> Array:
        # Not `clip`, whose derivative on a bound is a half.
        return jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x))

    def inward(self, x: Array, step: Array) -> Array:
        roomier = jnp.where(self.upper - x >= x - self.lower, jnp.abs(step), -jnp.abs(step))
        return jnp.where(self.project(x + step) == x + step, step, roomier)

    def feasible(self, x: Array, direction: Array) -> Array:
        # A derivative that is not finite stays so, even where it points out of the box.
        return jnp.where(self.blocks(x, direction), 0 * direction, direction)

    def blocks(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def advance(
        self,
        storage: Storage,
        curvature: Curvature,
        rule: Rule,
        pair: Pair,
        x: Array,
        gradient: Array,
        direction: Array,
        accepted: Array,
    ) -> tuple[Curvature, Array]:
        # The free block of B₊ does not depend on y where a bound held x, and the rest of H would
        # grow ill-conditioned on it.
        held = (pair.s == 0) & ((x <= self.lower) | (x >= self.upper))
        curvature = storage.update(curvature, rule, pair._replace(y=jnp.where(held, 0, pair.y)))
        times_h = storage.operator(curvature)
        fixed = self.blocks(x, -gradient)
        gradient = jnp.where(accepted & ~fixed, gradient, 0)
        return curvature, _reduced_direction(times_h, gradient, fixed)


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


def as_bounds(bounds: Any, layout: Layout) -> tuple[PyTree, PyTree]:
    """(lower, upper) in the structure of `x0`, rounded inward to the dtype of each leaf."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"`bounds` must be a pair (lower, upper), each a scalar or shaped like `x0`, "
            f"but got {bounds!r}."
        )
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("`bounds` need a real `x0`. Optimise real and imaginary parts instead.")
    lower, upper = _side("lower", bounds[0], layout), _side("upper", bounds[1], layout)
    check_bounds((lower, upper))
    inner_lower, inner_upper = [], []
    for low, high, dtype in zip(lower, upper, layout.dtypes, strict=True):
        xp: Any = np if is_known(low) and is_known(high) else jnp
        up, down = _round(xp, low, dtype, np.inf), _round(xp, high, dtype, -np.inf)
        # No number of this dtype lies in a box like [0.1, 0.1]; the nearest one then stands for it.
        empty = (up > down) & (xp.asarray(low) <= xp.asarray(high, xp.asarray(low).dtype))
        inner_lower.append(xp.where(empty, _round(xp, low, dtype), up))
        inner_upper.append(xp.where(empty, _round(xp, low, dtype), down))
    return layout.treedef.unflatten(inner_lower), layout.treedef.unflatten(inner_upper)


def check_bounds(bounds: tuple[PyTree, PyTree]) -> Flag:
    valid = True
    message = "`bounds` need lower <= upper, a finite point between, and no NaN, but got {} and {}."
    for lower, upper in zip(*map(jax.tree.leaves, bounds), strict=True):
        with jax.numpy_dtype_promotion("standard"):
            ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        valid &= require(ordered, message, lower, upper)
    return valid


def _side(name: str, side: Any, layout: Layout) -> list[Any]:
    """One array for each leaf of `x0`, a scalar or of the leaf's shape."""

    def as_array(leaf: Any) -> Any:
        absent = -np.inf if name == "lower" else np.inf
        leaf = jax.tree.map(lambda a: absent if a is None else a, leaf, is_leaf=lambda a: a is None)
        if not all(map(is_known, jax.tree.leaves(leaf))):
            return jnp.asarray(leaf)
        # Plain numbers stay in float64 until they are rounded inward.
        return peek(leaf) if isinstance(leaf, Array) else np.asarray(leaf, float)

    try:
        scalar = side is None or (jax.tree_util.all_leaves([side]) and np.ndim(side) == 0)
        given = [side] * len(layout.shapes) if scalar else layout.treedef.flatten_up_to(side)
        leaves = list(map(as_array, given))
        if all(a.shape in ((), shape) for a, shape in zip(leaves, layout.shapes, strict=True)):
            return leaves
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The {name} side of `bounds` must be a scalar or match `x0`, {layout.treedef} with "
        f"shapes {layout.shapes}, but got {side!r}."
    )


def _round(xp: Any, bound: Any, dtype: np.dtype, toward: float | None = None) -> Any:
    """`bound` in `dtype`: the nearest number, or the nearest on the side of `toward`."""
    with np.errstate(over="ignore"):
        nearest = xp.asarray(bound).astype(dtype)
    if toward is None or bound.dtype.itemsize <= dtype.itemsize:
        return nearest
    error = nearest.astype(bound.dtype) - xp.where(xp.isfinite(bound), bound, 0)
    outside = xp.isfinite(bound) & (error < 0 if toward > 0 else error > 0)
    fixed = nearest if xp is np else lax.stop_gradient(nearest)
    beyond = xp.nextafter(fixed, xp.asarray(toward, dtype))
    return xp.where(outside, beyond if xp is np else beyond + (nearest - fixed), nearest)
