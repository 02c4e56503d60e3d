"""From the starts, data and bounds of a call to a checked batch."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.data import is_data, is_list, readings
from jaxvq._inputs.options import for_size, prepare
from jaxvq._inputs.points import split_point
from jaxvq._solvers.program import Problem
from jaxvq._solvers.quasi_newton.descent import Options
from jaxvq._tracing.calls import Arguments, Calls, Part
from jaxvq._tracing.choose import Callee, callee_for
from jaxvq._tracing.function import one_problem
from jaxvq._tracing.objective import Derive, Objective, share

SINGLE = object()
"""The `in_axes` of a problem that is not a batch."""


@dataclasses.dataclass(frozen=True)
class Problems:
    calls: Calls
    count: int | None
    """None for a problem that is not a batch."""
    x0_varies: list[bool]
    solver: Options
    hess_inv0: Any
    x_scale: Any

    @classmethod
    def read(
        cls,
        parts: list[Part],
        x0: PyTree,
        args: Any,
        in_axes: Any,
        solver: Options,
        *,
        bounds: Any = None,
        hess_inv0: Any = None,
        x_scale: Any = None,
        may_limit: bool = False,
        check: Callable[[Layout], None] = lambda layout: None,
    ) -> "Problems":
        """`check` sees one problem's layout first. `may_limit` lets that decide the storage."""
        x0, restore = split_point(x0)
        given = x0, *(args if isinstance(args, tuple) else (args,))
        leaves, treedef = jax.tree.flatten(given, is_leaf=is_list)
        batched = [axis is not None for axis in _axis_of_each_leaf(in_axes, given)]
        forms, split = [], len(jax.tree.leaves(x0))
        for reading in readings(leaves, batched):
            axes = _axis_of_each_leaf(in_axes, form := jax.tree.unflatten(treedef, reading))
            count = None if in_axes is SINGLE else _batch_size(form, axes)
            moved = list(map(_to_front, jax.tree.leaves(form, is_leaf=is_list), axes))
            varies = [axis is not None for axis in axes]
            structure = jax.tree_util.treedef_tuple(
                jax.tree.structure(a, is_list) for a in form[1:]
            )
            data = moved[split:]
            forms.append(Arguments(structure, data, varies[split:], list(map(is_data, data))))
        x0, x0_varies = jax.tree.unflatten(jax.tree.structure(x0), moved[:split]), varies[:split]
        layout = Layout.of(
            jax.tree.unflatten(jax.tree.structure(x0), map(one_problem, moved, x0_varies))
        )
        check(layout)
        solver = for_size(solver, layout.size, hess_inv0) if may_limit else solver
        hess_inv0, x_scale = prepare(solver, layout, hess_inv0, x_scale, count)
        bounds = None if bounds is None else as_bounds(bounds, layout, _shape(count))
        calls = Calls(parts, layout, restore, x0, bounds, forms)
        return cls(calls, count, x0_varies, solver, hess_inv0, x_scale)

    def callee(self) -> Callee:
        return callee_for(self.calls, self.count)

    def pose(
        self, callee: Callee, derive: Derive, diff: str, data: PyTree = None, varies: PyTree = None
    ) -> tuple[Objective, Batch]:
        """`data` are for `derive`, and `varies` says which of them have the batch's axis."""
        shapes = jax.tree.map(one_problem, data, varies)
        objective, constants = share(callee.function, callee.captured, derive, diff, shapes)
        calls, solver, count = self.calls, self.solver, self.count
        flags = [*self.x0_varies, *callee.varies, *[False] * len(constants)]
        flags += jax.tree.leaves(varies)
        flags += [count is not None and is_key(leaf) for leaf in jax.tree.leaves(solver)]
        sides = zip(jax.tree.leaves(calls.bounds), 2 * calls.layout.shapes, strict=False)
        flags += [leaf.ndim > len(one) for leaf, one in sides]
        flags += [leaf.ndim == 3 for leaf in jax.tree.leaves(self.hess_inv0)]
        flags += [False] * len(jax.tree.leaves(self.x_scale))
        if count is not None:
            solver = jax.tree.map(lambda a: _lane_keys(a, count) if is_key(a) else a, solver)
        inputs = [*callee.inputs, *constants, data]
        problem = Problem(calls.x0, inputs, solver, calls.bounds, self.hess_inv0, self.x_scale)
        return objective, Batch(problem, _shape(count), tuple((0,) * flag for flag in flags))


def _shape(count: int | None) -> tuple[int, ...]:
    return () if count is None else (count,)


def _axis_of_each_leaf(in_axes: Any, given: tuple[Any, ...]) -> list[Any]:
    """A list of numbers is one leaf."""
    structure: Any
    leaves, structure = jax.tree.flatten(given, is_leaf=is_list)
    if in_axes is SINGLE:
        return [None] * len(leaves)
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
    pairs = zip(prefix, subtrees, strict=True)
    axes = treedef.unflatten(jax.tree.map(lambda _, a=axis: a, tree) for axis, tree in pairs)
    return [next(iter(jax.tree.leaves(each)), None) for each in structure.flatten_up_to(axes)]


def _batch_size(given: tuple[Any, ...], axes: list[Any]) -> int:
    sizes = {}
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(given, is_list), axes, strict=True):
        if axis is None:
            continue
        name = f"args[{path[0].idx - 1}]" if path[0].idx else "x0"
        name += jax.tree_util.keystr(path[1:])
        if not is_data(leaf) and not isinstance(leaf, numbers.Number):
            raise TypeError(
                f"`in_axes` batches {name}, which must then be an array of numbers, but is "
                f"{leaf!r:.200}. Convert it, or mark it None."
            )
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"`in_axes` batches {name} along axis {axis}, but its shape is {np.shape(leaf)}. "
                "Give it a batch axis, or mark it None."
            )
        sizes[name] = np.shape(leaf)[axis]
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


def _lane_keys(key: jax.Array, count: int) -> jax.Array:
    """A key for each problem, which depends on its place alone and not on the batch's size."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))
