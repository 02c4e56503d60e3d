"""From the arguments of `minimize` and `minimize_batch` to a checked batch."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._engines import Batch
from jaxvq._front.minimization import Problem
from jaxvq._front.objective import Objective, is_data, trace
from jaxvq._solver.bounds import as_bounds
from jaxvq._solver.layout import Layout, as_point
from jaxvq._solver.solver import Solver, prepare

SINGLE = object()
"""The `in_axes` of a problem that is not a batch."""


def gather(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    in_axes: Any,
    has_aux: bool,
    bounds: Any,
    hess_inv0: Any,
    x_scale: Any,
    solver: Solver,
) -> tuple[Objective, Batch]:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(x, *args)`, but got {fun!r}.")
    given = (as_point(x0), *(args if isinstance(args, tuple) else (args,)))
    leaves, treedef = jax.tree.flatten(given)
    axes, count = [None] * len(leaves), None
    if in_axes is not SINGLE:
        axes = _axis_of_each_leaf(in_axes, given)
        count = _batch_size(given, axes)
        leaves = list(map(_to_front, leaves, axes))
    x0, *args = jax.tree.unflatten(treedef, leaves)
    x_like, *args_like = jax.tree.unflatten(treedef, map(_one_problem, leaves, axes))

    layout = Layout.of(x_like)
    hess_inv0, x_scale = prepare(solver, layout, hess_inv0, x_scale, count)
    bounds = None if bounds is None else as_bounds(bounds, layout)
    objective, consts = trace(fun, layout, args_like, bool(has_aux))

    varies = [axis is not None for leaf, axis in zip(leaves, axes, strict=True) if is_data(leaf)]
    varies[len(layout.shapes) : len(layout.shapes)] = [False] * len(consts)
    varies += [count is not None and is_key(leaf) for leaf in jax.tree.leaves(solver)]
    varies += [False] * len(jax.tree.leaves(bounds))
    varies += [leaf.ndim == 3 for leaf in jax.tree.leaves(hess_inv0)]
    varies += [False] * len(jax.tree.leaves(x_scale))
    if count is not None:
        solver = jax.tree.map(
            lambda leaf: _lane_keys(leaf, count) if is_key(leaf) else leaf, solver
        )
    data = list(filter(is_data, jax.tree.leaves(args)))
    problem = Problem(x0, consts + data, solver, bounds, hess_inv0, x_scale)
    shape = () if count is None else (count,)
    return objective, Batch(problem, shape, tuple((0,) * flag for flag in varies))


def _axis_of_each_leaf(in_axes: Any, given: tuple[Any, ...]) -> list[Any]:
    if in_axes is None:
        in_axes = (0, *[None] * (len(given) - 1))
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    if isinstance(in_axes, tuple) and len(in_axes) != len(given):
        raise ValueError(
            f"`in_axes` needs one entry for `x0` and one for each of `args`, {len(given)} in all, "
            f"but got {in_axes}."
        )
    treedef: Any
    prefix, treedef = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
    if not all(axis is None or isinstance(axis, numbers.Integral) for axis in prefix):
        raise TypeError(f"`in_axes` must hold integers and None, but got {in_axes!r}.")
    try:
        subtrees = treedef.flatten_up_to(given)
    except ValueError as error:
        raise ValueError(f"`in_axes` {in_axes} does not match `x0` and `args`: {error}") from None
    return [
        axis for axis, tree in zip(prefix, subtrees, strict=True) for _ in jax.tree.leaves(tree)
    ]


def _batch_size(given: tuple[Any, ...], axes: list[Any]) -> int:
    sizes = {}
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(given), axes, strict=True):
        if axis is None:
            continue
        name = f"args[{path[0].idx - 1}]" if path[0].idx else "x0"
        name += jax.tree_util.keystr(path[1:])
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"`in_axes` batches {name} along axis {axis}, but its shape is {np.shape(leaf)}. "
                "Give it a batch axis, or mark it None."
            )
        sizes[name] = leaf.shape[axis]
    if not sizes:
        raise ValueError("`in_axes` batches nothing. Give one entry an axis, or use `minimize`.")
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The batch axes disagree in size: {found}. Check `in_axes`.")
    return next(iter(sizes.values()))


def _to_front(leaf: Any, axis: int | None) -> Any:
    if not axis:
        return leaf
    return (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0)


def _one_problem(leaf: Any, axis: int | None) -> Any:
    if not is_data(leaf):
        return leaf
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(
        aval.shape[axis is not None :], aval.dtype, weak_type=aval.weak_type
    )


def _lane_keys(key: jax.Array, count: int) -> jax.Array:
    """A key for each problem, which depends on its place alone and not on the batch's size."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))
