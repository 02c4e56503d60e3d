"""From the `bounds` that users pass to two checked sides in the structure of `x0`."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known, peek
from jaxvq._common.layout import Layout
from jaxvq._common.warn import warn
from jaxvq._solvers.box import check_bounds

_NO_BOUND = {"lower": -np.inf, "upper": np.inf}
_BE_CLEAR = "To be clear, pass two arrays (lower, upper), or `scipy.optimize.Bounds`."


def as_bounds(bounds: Any, layout: Layout, batch: tuple[int, ...] = ()) -> tuple[PyTree, PyTree]:
    """(lower, upper) in the structure of `x0`, rounded inward to the dtype of each leaf.

    Each leaf is a scalar, has the shape of its leaf of `x0`, or has `batch` in front of that shape.
    """
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("`bounds` need a real `x0`. Optimise real and imaginary parts instead.")
    sides = _as_sides(bounds, layout)
    lower, upper = _side("lower", sides[0], layout, batch), _side("upper", sides[1], layout, batch)
    with jax.numpy_rank_promotion("allow"):
        check_bounds((lower, upper))
        return _rounded_inward(lower, upper, layout)


def _rounded_inward(lower: list[Any], upper: list[Any], layout: Layout) -> tuple[PyTree, PyTree]:
    inner_lower, inner_upper = [], []
    for low, high, dtype in zip(lower, upper, layout.dtypes, strict=True):
        xp: Any = np if is_known(low) and is_known(high) else jnp
        up, down = _round(low, dtype, np.inf), _round(high, dtype, -np.inf)
        # No number of this dtype lies in a box like [0.1, 0.1]; the nearest one then stands for it.
        empty = (up > down) & (xp.asarray(low) <= xp.asarray(high, xp.asarray(low).dtype))
        inner_lower.append(xp.where(empty, _round(low, dtype), up))
        inner_upper.append(xp.where(empty, _round(low, dtype), down))
    return layout.treedef.unflatten(inner_lower), layout.treedef.unflatten(inner_upper)


def _as_sides(bounds: Any, layout: Layout) -> Sequence[Any]:
    """(lower, upper), from that or from one of SciPy's forms."""
    shape = layout.shapes[0] if jax.tree_util.treedef_is_leaf(layout.treedef) else None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [
            a.reshape(()) if a.size == 1 else a for a in map(np.asarray, (bounds.lb, bounds.ub))
        ]
    rows = _rows(bounds)
    paired = shape is not None and _are_pairs(rows, layout.size)
    if paired and (shape != (2,) or _two_rows_are_pairs(bounds, rows)):
        columns = zip(_NO_BOUND, *rows, strict=True)
        return [_as_array(name, entries).reshape(shape) for name, *entries in columns]
    if len(rows) != 2:
        pairs = f", {layout.size} pairs (min, max)" * (shape is not None)
        raise TypeError(
            f"`bounds` must be (lower, upper), each a scalar or shaped like `x0`{pairs}, or "
            f"SciPy's `Bounds`, but got {bounds!r}."
        )
    return rows


def _rows(bounds: Any) -> list[Any]:
    if hasattr(bounds, "__array__") and np.ndim(bounds) > 0:
        return np.asarray(bounds).tolist() if is_known(bounds) else list(bounds)
    return list(bounds) if isinstance(bounds, list | tuple | Iterator) else []


def _are_pairs(rows: list[Any], n: int) -> bool:
    def is_pair(row: Any) -> bool:
        sized = isinstance(row, Sequence) or np.ndim(row) == 1
        return sized and len(row) == 2 and all(np.ndim(entry) == 0 for entry in row)

    return len(rows) == n and all(map(is_pair, rows))


def _two_rows_are_pairs(bounds: Any, rows: list[Any]) -> bool:
    """At n = 2, whether two rows are a (min, max) for each variable, and not (lower, upper)."""
    if not all(isinstance(row, Sequence) for row in rows):
        return False
    as_scipy = isinstance(bounds, list) and all(isinstance(row, tuple) for row in rows)
    if not all(map(is_known, jax.tree.leaves(rows))):
        if as_scipy:
            warn(f"These traced `bounds` are read as two pairs (min, max). {_BE_CLEAR}")
        return as_scipy
    pairs, sides = (
        np.array([_as_array(side, entries) for side, entries in zip(_NO_BOUND, each, strict=True)])
        for each in (zip(*rows, strict=True), rows)
    )
    if _merit(*pairs) != _merit(*sides) or not _merit(*pairs):
        return _merit(*pairs) > _merit(*sides)
    if list(rows[0]) == list(rows[1]) or np.array_equal(pairs, sides):
        return True
    taken, other = (pairs, sides) if as_scipy else (sides, pairs)
    warn(
        f"`bounds` can be read in two ways. It is taken as lower = {taken[0]}, upper = {taken[1]}, "
        f"and not as lower = {other[0]}, upper = {other[1]}. {_BE_CLEAR}"
    )
    return as_scipy


def _merit(lower: np.ndarray, upper: np.ndarray) -> int:
    """0 for an invalid box, 1 for one that fixes every variable, and otherwise 2."""
    valid = np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    return int(valid) + int(valid and np.any(lower < upper))


def _side(name: str, side: Any, layout: Layout, batch: tuple[int, ...]) -> list[Any]:
    """One array for each leaf of `x0`."""

    def fit(leaf: Any, shape: tuple[int, ...]) -> Any:
        array = _as_array(name, leaf)
        if array.shape in ((), shape, batch + shape):
            return array
        if array.shape != batch:
            raise ValueError
        column = array.reshape(batch + (1,) * len(shape))
        return (np if is_known(array) else jnp).broadcast_to(column, batch + shape)

    try:
        whole = side is None or (jax.tree_util.all_leaves([side]) and np.shape(side) in ((), batch))
        if whole:
            return [fit(side, shape) for shape in layout.shapes]
        return list(map(fit, layout.treedef.flatten_up_to(_numbers_of(side)), layout.shapes))
    except (TypeError, ValueError):
        each = f", with {batch} in front if each problem has its own" * bool(batch)
        raise ValueError(
            f"The {name} side of `bounds` must be a scalar or match `x0`, {layout.treedef} with "
            f"shapes {layout.shapes}{each}, but got {side!r}."
        ) from None


def _numbers_of(side: PyTree) -> PyTree:
    """A side that is a model has the model's functions too."""
    return jax.tree.map(lambda leaf: None if callable(leaf) else leaf, side)


def _as_array(name: str, leaf: Any) -> Any:
    leaf = jax.tree.map(lambda a: _NO_BOUND[name] if a is None else a, leaf, is_leaf=_is_none)
    if not all(map(is_known, jax.tree.leaves(leaf))):
        return jnp.asarray(leaf)
    # Plain numbers stay in float64 until they are rounded inward.
    return peek(leaf) if isinstance(leaf, Array) else np.asarray(leaf, float)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _round(bound: Any, dtype: np.dtype, toward: float | None = None) -> Any:
    """`bound` in `dtype`: the nearest number, or the nearest on the side of `toward`."""
    xp: Any = np if is_known(bound) else jnp
    with np.errstate(over="ignore"):
        nearest = xp.asarray(bound).astype(dtype)
    if toward is None or bound.dtype.itemsize <= dtype.itemsize:
        return nearest
    error = nearest.astype(bound.dtype) - xp.where(xp.isfinite(bound), bound, 0)
    outside = xp.isfinite(bound) & (error < 0 if toward > 0 else error > 0)
    fixed = nearest if xp is np else lax.stop_gradient(nearest)
    beyond = xp.nextafter(fixed, xp.asarray(toward, dtype))
    return xp.where(outside, beyond if xp is np else beyond + (nearest - fixed), nearest)
