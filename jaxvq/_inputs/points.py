"""Starts and values as arrays of floats, and which calls are in float64."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jaxvq._common.arrays import PyTree, array_module, in_native_order, is_key
from jaxvq._common.layout import inexact
from jaxvq._common.precision import asks_for_float32, is_narrow
from jaxvq._inputs.data import is_data, is_list, is_plain_list, unmasked
from jaxvq._tracing.calls import Part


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
    _refuse_integer_fields(name, tree, with_paths)

    def restore(point: PyTree) -> PyTree:
        given = iter(jax.tree.leaves(point))
        return treedef.unflatten(held[i] if i in held else next(given) for i in range(len(arrays)))

    return treedef.unflatten(arrays), restore if held else None


def in_float64(point: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(np.promote_types(leaf.dtype, float)), point)


def as_objective(fun: Any, jac: Any = None, has_aux: bool = False) -> Part:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(x, *args)`, but got {fun!r}.")
    # JAX's own derivative is exact, so it stands in for each of SciPy's differences.
    if isinstance(jac, str | bool | None) and jac in (None, False, "2-point", "3-point", "cs"):
        jac = None
    elif not (jac is True or callable(jac)):
        raise TypeError(f"`jac` must be None, True or `jac(x, *args)`, but got {jac!r}.")
    return Part("fun", fun, as_value, jac, bool(has_aux))


def as_floats(output: Any) -> Any:
    """What a function returned as one array of floats, JAX's or NumPy's. None if it is none."""
    if type(output) is not np.ndarray:
        try:
            output = (np if isinstance(output, float) else array_module(output)).asarray(output)
        except (TypeError, ValueError):
            return None
    if output.dtype.kind in "fc":
        return output
    is_number = output.dtype.kind in "biu" or jnp.issubdtype(output.dtype, jnp.floating)
    return output.astype(inexact(output.dtype)) if is_number else None


def as_value(value: Any) -> Any:
    """The objective's value as a scalar, in its own dtype, which says how exact it is."""
    if isinstance(value, tuple | dict) or (array := as_floats(value)) is None:
        hint = " For `(value, aux)`, pass `has_aux=True`." if isinstance(value, tuple) else ""
        raise TypeError(f"The objective must return a scalar, but returned {value!r}.{hint}")
    if array.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {array.shape}. "
            "Sum it, or use `minimize_batch` for separate problems."
        )
    if array.dtype.kind == "c":
        raise TypeError(f"The objective must return a real scalar, but returned {array.dtype}.")
    return array.reshape(()) if array.ndim else array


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


def _refuse_integer_fields(name: str, tree: PyTree, with_paths: list[Any]) -> None:
    """An integer in a model is more likely a setting than a start. A named tuple is no model."""

    def is_integer(leaf: Any) -> bool:
        return type(leaf) is int or str(getattr(leaf, "dtype", "")).startswith(("int", "uint"))

    if not any(_is_field(path) and is_integer(leaf) for path, leaf in with_paths):
        return
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: hasattr(node, "_fields"))
    fields = [keystr(path) for path, leaf in nodes if _is_field(path) and is_integer(leaf)]
    if fields:
        raise TypeError(
            f"`{name}` has the integer fields {', '.join(fields)}, which may be settings. "
            "To hold a field, make it static, as with `equinox.field(static=True)`, or move it to "
            "`args`. To optimise it, give it a float."
        )


def as_residuals(output: Any) -> PyTree:
    leaves = [output] if hasattr(output, "shape") else jax.tree.leaves(output)
    arrays = list(map(as_floats, leaves))
    if any(array is None for array in arrays) or not any(array.size for array in arrays):
        raise ValueError(f"The function must return at least one number, but gave {output!r:.200}.")
    return arrays[0] if len(arrays) == 1 else arrays


# An axis is far from zero if float32 keeps fewer than this many steps across it.
_FEWEST_STEPS = 2**17


def is_wide_call(start: PyTree, args: Any) -> bool:
    """Unless the start, or the largest array of floats in `args`, is in float32."""
    leaves = jax.tree.leaves(args, is_leaf=is_list)
    floats = [a for a in leaves if getattr(getattr(a, "dtype", None), "kind", None) in ("f", "c")]
    return not (asks_for_float32(start) or is_narrow(max(floats, key=np.size, default=None)))


def is_a_wide_curve(p0: Any, xdata: Any, y: Any) -> bool:
    """Unless the start is in float32, or float32 holds the data."""
    axes = map(unmasked, jax.tree.leaves(xdata, is_leaf=is_list))
    return not asks_for_float32(p0) and (not is_narrow(y) or any(map(_is_far_from_zero, axes)))


def _is_far_from_zero(axis: Any) -> bool:
    """Timestamps, say. Each row of a table of variables is an axis of its own."""
    if not (is_data(axis) and np.ndim(axis) and np.size(axis)) or is_narrow(axis):
        return False
    rows = np.asarray(axis).real
    top, bottom = np.fmax.reduce(rows, axis=-1), np.fmin.reduce(rows, axis=-1)
    step = np.finfo(np.float32).eps * np.abs(top)
    return bool(np.any((top > bottom) & (top - bottom < _FEWEST_STEPS * step)))
