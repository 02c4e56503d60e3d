"""From the arguments of `minimize` and `minimize_batch` to a checked batch."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.solver import Solver, for_size, prepare
from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.data import is_data, is_list, readings
from jaxvq._inputs.points import as_point
from jaxvq._solvers.program import Problem
from jaxvq._tracing.function import Function, Read, trace
from jaxvq._tracing.objective import Derive, Objective, share

SINGLE = object()
"""The `in_axes` of a problem that is not a batch."""

_UNTRACEABLE = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


class _Traced(NamedTuple):
    function: Function
    arrays: list[Any]
    """The leaves of `x0` and the data in `args`, with any batch axis in front."""
    batched: list[bool]
    size: int | None
    """The number of problems, if they are a batch."""


def gather(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    in_axes: Any,
    *,
    read: Read,
    derive: Derive,
    diff: str,
    solver: Solver,
    bounds: Any = None,
    hess_inv0: Any = None,
    x_scale: Any = None,
    check: Callable[[Layout], None] = lambda layout: None,
    may_limit: bool = False,
) -> tuple[Function, Objective, Batch]:
    """`fun` traced and shared, and its problems, whose `inputs` serve both.

    `check` sees one problem's layout before anything else does. `may_limit` lets that layout
    decide the solver's storage.
    """
    given = (as_point(x0), *(args if isinstance(args, tuple) else (args,)))

    @functools.cache
    def checked(layout: Layout, count: int | None) -> tuple[Any, ...]:
        check(layout)
        sized = for_size(solver, layout.size, hess_inv0) if may_limit else solver
        start = prepare(sized, layout, hess_inv0, x_scale, count)
        return sized, None if bounds is None else as_bounds(bounds, layout, _shape(count)), *start

    def check_and_trace(
        may_dispatch: bool, layout: Layout, count: int | None, args: PyTree
    ) -> Function:
        checked(layout, count)
        return trace(fun, layout, args, read, may_dispatch)

    function, arrays, batched, count = _trace_some_reading(check_and_trace, given, in_axes)
    layout = function.layout
    solver, bounds, hess_inv0, x_scale = checked(layout, count)
    objective, constants = share(function, derive, diff)

    split = len(layout.shapes)
    varies = [*batched[:split], *[False] * len(function.captured), *batched[split:]]
    varies += [False] * len(constants)
    varies += [count is not None and is_key(leaf) for leaf in jax.tree.leaves(solver)]
    sides = zip(jax.tree.leaves(bounds), 2 * layout.shapes, strict=False)
    varies += [leaf.ndim > len(one) for leaf, one in sides]
    varies += [leaf.ndim == 3 for leaf in jax.tree.leaves(hess_inv0)]
    varies += [False] * len(jax.tree.leaves(x_scale))
    if count is not None:
        solver = jax.tree.map(lambda a: _lane_keys(a, count) if is_key(a) else a, solver)
    x0, inputs = layout.treedef.unflatten(arrays[:split]), function.captured + arrays[split:]
    problem = Problem(x0, inputs + constants, solver, bounds, hess_inv0, x_scale)
    # A derivative rule keeps the function, and must not keep tracers alive with it.
    function = dataclasses.replace(function, captured=[])
    return function, objective, Batch(problem, _shape(count), tuple((0,) * flag for flag in varies))


def _shape(count: int | None) -> tuple[int, ...]:
    return () if count is None else (count,)


def _trace_some_reading(
    trace: Callable[..., Function], given: tuple[Any, ...], in_axes: Any
) -> _Traced:
    """The trace with the first reading of lists and tables that `fun` takes."""
    leaves, treedef = jax.tree.flatten(given, is_leaf=is_list)
    batched = [axis is not None for axis in _axis_of_each_leaf(in_axes, given)]
    # NumPy's calls are sent to JAX only if no reading works without that.
    has_readings = any(is_list(a) or (hasattr(a, "__array__") and not is_data(a)) for a in leaves)
    for may_dispatch in (False, True) if has_readings else (True,):
        errors: list[Exception] = []
        for reading in readings(leaves, batched):
            form = jax.tree.unflatten(treedef, reading)
            try:
                return _trace_reading(functools.partial(trace, may_dispatch), form, in_axes)
            except Exception as error:
                errors.append(error)
    last = errors[-1]
    for other in sorted({repr(error) for error in errors} - {repr(last)}):
        last.add_note(f"With the lists or tables in `args` read in another way: {other:.200}")
    if isinstance(last, _UNTRACEABLE):
        last.add_note(
            "For an objective that JAX cannot trace, use `jaxvq.scipy_method` or `jaxvq.Solver`."
        )
    raise last


def _trace_reading(trace: Callable[..., Function], given: tuple[Any, ...], in_axes: Any) -> _Traced:
    leaves, treedef = jax.tree.flatten(given, is_leaf=is_list)
    axes = _axis_of_each_leaf(in_axes, given)
    count = None if in_axes is SINGLE else _batch_size(given, axes)
    leaves = list(map(_to_front, leaves, axes))
    x_like, *args_like = jax.tree.unflatten(treedef, map(_one_problem, leaves, axes))
    function = trace(Layout.of(x_like), count, args_like)
    batched = [axis is not None for leaf, axis in zip(leaves, axes, strict=True) if is_data(leaf)]
    return _Traced(function, list(filter(is_data, leaves)), batched, count)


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
