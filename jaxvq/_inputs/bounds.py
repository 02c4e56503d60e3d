"""`bounds`, in each form that users pass them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known, peek
from jaxvq._common.layout import Layout
from jaxvq._inputs.data import as_array, is_plain_list
from jaxvq._solvers.box import check_bounds

_NO_BOUND = {"lower": -np.inf, "upper": np.inf}
_BE_CLEAR = "A list of tuples is (min, max) pairs. A tuple of lists or arrays is (lower, upper)."


def as_bounds(bounds: Any, layout: Layout, batch: tuple[int, ...] = ()) -> tuple[PyTree, PyTree]:
    """(lower, upper) in the structure of `x0`, rounded inward to the dtype of each leaf.

    Each leaf is a scalar, has the shape of its leaf of `x0`, or has `batch` in front of that shape.
    """
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("`bounds` need a real `x0`. Optimise real and imaginary parts instead.")
    sides = _as_sides(bounds, layout)
    lower, upper = _side("lower", sides[0], layout, batch), _side("upper", sides[1], layout, batch)
    with jax.numpy_rank_promotion("allow"):
        try:
            check_bounds((lower, upper))
        except ValueError as error:
            raise ValueError(str(error) + f" {_BE_CLEAR}" * (layout.shapes == ((2,),))) from None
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
        return list(map(np.asarray, two_sides(bounds) or ()))
    rows = _rows(bounds)
    paired = shape is not None and _are_pairs(rows, layout.size)
    if paired and (shape != (2,) or _two_rows_are_pairs(bounds, rows)):
        return [side.reshape(shape) for side in _unzipped(rows)]
    if len(rows) != 2:
        pairs = f", {layout.size} pairs (min, max)" * (shape is not None)
        raise TypeError(
            f"`bounds` must be (lower, upper), each a scalar or shaped like `x0`{pairs}, or "
            f"SciPy's `Bounds`, but got {bounds!r}."
        )
    return rows


def _unzipped(pairs: Any) -> list[Any]:
    """Each entry of a pair may be an array of one number."""
    rows = ([a.reshape(()) if np.ndim(a) else a for a in pair] for pair in pairs)
    return [_as_array(name, entries) for name, *entries in zip(_NO_BOUND, *rows, strict=True)]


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
    if isinstance(bounds, list) and all(isinstance(row, tuple) for row in bounds):
        return True
    if isinstance(bounds, tuple) and not any(isinstance(row, tuple) for row in bounds):
        return False
    if not all(map(is_known, jax.tree.leaves(rows))):
        if any(isinstance(row, Sequence) for row in rows):
            raise ValueError(f"These traced `bounds` can be read in two ways. {_BE_CLEAR}")
        return False
    pairs = np.array(_unzipped(rows))
    sides = np.array([_as_array(name, row) for name, row in zip(_NO_BOUND, rows, strict=True)])
    if _merit(*pairs) != _merit(*sides) or not _merit(*pairs):
        return _merit(*pairs) > _merit(*sides)
    if list(rows[0]) == list(rows[1]) or np.array_equal(pairs, sides):
        return True
    raise ValueError(
        f"`bounds` can be read in two ways: as pairs, with lower = {pairs[0]} and upper = "
        f"{pairs[1]}, or with lower = {sides[0]} and upper = {sides[1]}. {_BE_CLEAR}"
    )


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
        return list(
            map(fit, layout.treedef.flatten_up_to(_completed(name, side, layout)), layout.shapes)
        )
    except (TypeError, ValueError):
        each = f", with {batch} in front if each problem has its own" * bool(batch)
        raise ValueError(
            f"The {name} side of `bounds` must be a scalar or match `x0`, {layout.treedef} with "
            f"shapes {layout.shapes}{each}, but got {side!r}."
        ) from None


def _completed(name: str, side: PyTree, layout: Layout) -> PyTree:
    """A dict may leave names out, and a side that is a model has the model's functions too."""

    def fill(given: Any, like: Any) -> Any:
        if given is None:
            return jax.tree.map(lambda _: _NO_BOUND[name], like)
        if type(like) is dict and isinstance(given, Mapping) and given.keys() <= like.keys():
            return {key: fill(given.get(key), entry) for key, entry in like.items()}
        return jax.tree.map(lambda leaf: None if callable(leaf) else leaf, given)

    return fill(side, layout.treedef.unflatten(layout.sizes))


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


def two_sides(bounds: Any) -> tuple[Any, Any] | None:
    """(lower, upper). As in SciPy's fitting functions, it is never a list of (min, max) pairs."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = [np.squeeze(a) if np.size(a) == 1 else a for a in (bounds.lb, bounds.ub)]
    if bounds is None:
        return None
    if not (hasattr(bounds, "__len__") and len(bounds) == 2) or isinstance(bounds, dict | str):
        raise TypeError(
            f"`bounds` must be (lower, upper), or SciPy's `Bounds`, but got {bounds!r}. For a list "
            "of (min, max) pairs, pass `tuple(zip(*pairs))`."
        )
    return bounds[0], bounds[1]


def of_a_fit(bounds: Any) -> tuple[Any, Any] | None:
    """`two_sides` with lists as arrays, or None if nothing is bounded."""
    if (bounds := two_sides(bounds)) is None:
        return None
    lower, upper = _as_side(bounds[0], -np.inf), _as_side(bounds[1], np.inf)
    is_open = [
        np.isscalar(side) and side == end for side, end in [(lower, -np.inf), (upper, np.inf)]
    ]
    return None if all(is_open) else (lower, upper)


def _as_side(side: Any, end: float) -> Any:
    if isinstance(side, list | tuple):
        side = type(side)(end if entry is None else entry for entry in side)
        if all(np.ndim(entry) == 0 and not isinstance(entry, dict) for entry in side):
            return np.asarray(side, float) if all(map(is_known, side)) else jnp.asarray(side)
    return end if side is None else as_array(side)


def of_scipy(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two flat sides. `scipy.optimize.minimize` knows only `Bounds` and (min, max) pairs."""
    try:
        is_paired = bounds is not None and not hasattr(bounds, "lb")
        sides = _unzipped(bounds) if is_paired else two_sides(bounds) or _NO_BOUND.values()
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a `Bounds` or {n} pairs (min, max), but got {bounds!r}."
        ) from None
    return lower, upper


def point_like(bounds: Any) -> PyTree:
    """A point of the form that the bounds have."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = two_sides(bounds)
    if not hasattr(bounds, "__len__"):
        raise ValueError(f"`find_minima` needs `x0` or finite `bounds`, but got {bounds!r}.")
    if len(bounds) != 2:
        return np.zeros(len(bounds))
    sides = [np.zeros(np.shape(side)) if _is_row(side) else side for side in bounds]
    fuller = max(sides, key=lambda side: _size(side) + (not jax.tree_util.all_leaves([side])))
    return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), _float_of(leaf)), fuller)


def _is_row(side: Any) -> bool:
    """Whether it is numbers or None, as SciPy's pairs are, and not a pytree of arrays."""
    return is_plain_list(side) or (type(side) in (list, tuple) and any(a is None for a in side))


def _size(side: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(side))


def _float_of(leaf: Any) -> Any:
    return leaf.dtype if jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating) else float
