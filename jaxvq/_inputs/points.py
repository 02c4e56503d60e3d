"""From the starts and values that users pass to arrays of floats."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jaxvq._common.arrays import PyTree, in_native_order, is_key
from jaxvq._common.layout import inexact
from jaxvq._common.warn import warn


def as_point(tree: PyTree, name: str = "x0") -> PyTree:
    """A pytree of floating arrays, with None for each leaf that is no number."""
    return split_point(tree, name)[0]


def split_point(tree: PyTree, name: str = "x0") -> tuple[PyTree, Callable[[PyTree], PyTree] | None]:
    """`as_point(tree)`, and if it lacks some leaves, a function that puts them into its like.

    Nested lists of plain numbers are one array, as in SciPy.
    """
    if is_plain_list(tree):
        try:
            tree = np.asarray(tree)
        except ValueError:
            raise ValueError(f"`{name}` is a ragged list of numbers: {tree!r}.") from None
    treedef: Any
    with_paths, treedef = jax.tree.flatten_with_path(tree)
    arrays = [_as_inexact(name, path, leaf) for path, leaf in with_paths]
    held = {i: leaf for i, (_, leaf) in enumerate(with_paths) if arrays[i] is None}
    if held and len(held) == len(arrays):
        raise TypeError(f"`{name}` must hold numbers or arrays, but got {tree!r}.")
    _warn_of_integer_fields(name, tree, with_paths)

    def restore(point: PyTree) -> PyTree:
        given = iter(jax.tree.leaves(point))
        return treedef.unflatten(held[i] if i in held else next(given) for i in range(len(arrays)))

    return treedef.unflatten(arrays), restore if held else None


def is_plain_list(tree: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, or of such lists."""
    return type(tree) in (list, tuple) and all(
        isinstance(item, numbers.Number) or is_plain_list(item) for item in tree
    )


def as_value(value: Any) -> Array:
    """The objective's value as a scalar, in its own dtype, which says how exact it is."""
    if not isinstance(value, numbers.Number | np.ndarray | np.generic | Array):
        hint = " For `(value, aux)`, pass `has_aux=True`." if isinstance(value, tuple) else ""
        raise TypeError(f"The objective must return a scalar, but returned {value!r}.{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {value.shape}. "
            "Sum it, or use `minimize_batch` for separate problems."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"The objective must return a real scalar, but returned {value.dtype}.")
    return value.reshape(()).astype(inexact(value.dtype))


def _as_inexact(name: str, path: Any, leaf: Any) -> Any:
    numeric = isinstance(leaf, numbers.Number | Sequence) or hasattr(leaf, "__array__")
    switch = isinstance(leaf, bool) and _is_field(path)
    if not numeric or switch or isinstance(leaf, str | bytes | type) or is_key(leaf):
        return None
    if hasattr(leaf, "valuesdict") and any(map(_is_restricted, leaf.values())):
        raise TypeError(
            f"`{name}` is lmfit's `Parameters`, whose `vary`, `min`, `max` and `expr` only "
            "`curve_fit` reads. Pass `valuesdict()` with `bounds`: equal bounds fix a parameter."
        )
    array = leaf if isinstance(leaf, Array) else in_native_order(np.asarray(leaf))
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"`{name}` must hold only numbers and arrays, but has the leaf {leaf!r}.")
    dtype = inexact(array.dtype)
    return array if array.dtype == dtype else array.astype(dtype)


def _is_restricted(parameter: Any) -> bool:
    return not parameter.vary or bool(np.isfinite([parameter.min, parameter.max]).any())


def _is_field(path: Any) -> bool:
    return any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)


def _warn_of_integer_fields(name: str, tree: PyTree, with_paths: list[Any]) -> None:
    """An integer in a model is more likely a setting than a start. A named tuple is no model."""

    def is_integer(leaf: Any) -> bool:
        return type(leaf) is int or str(getattr(leaf, "dtype", "")).startswith(("int", "uint"))

    if not any(_is_field(path) and is_integer(leaf) for path, leaf in with_paths):
        return
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: hasattr(node, "_fields"))
    fields = [keystr(path) for path, leaf in nodes if _is_field(path) and is_integer(leaf)]
    if fields:
        warn(
            f"Integers in `{name}` become floats and are optimised: {', '.join(fields)}. To hold "
            "a field, make it static, as with `equinox.field(static=True)`, or move it to `args`. "
            "To optimise it without this warning, give it a float."
        )
