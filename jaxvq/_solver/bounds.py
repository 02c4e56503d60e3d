"""From the `bounds` that users pass to two checked sides in the structure of `x0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import Flag, is_known, peek, require
from jaxvq._solver.layout import Layout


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
