"""The user's functions as one jaxpr, with the values that they close over as inputs.

A function may read anything, so it is traced afresh at each call. Two kinds are spared: one whose
`snapshot` shows that nothing has changed, and a jitted one that `jax.jit` would not trace again.
"""

import contextlib
import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh

from jaxvq._common.arrays import PyTree, full_precision
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Layout
from jaxvq._tracing import limits
from jaxvq._tracing.calls import Arguments, Calls, Output, read_only
from jaxvq._tracing.snapshot import snapshot
from jaxvq._tracing.structure import Structure

_LAST_TRACE: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A pure function of a flat point and a list of `inputs`, with derivatives of every order."""

    layout: Layout
    jaxpr: Any
    """Takes the leaves of x, and then the inputs: first what was captured, then the arguments."""
    outputs: list[Output]
    slope_eps: float | None = None
    """For a function on the host, whose outputs are its inputs: their derivatives' precision."""
    shared: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What `share` has found for this trace."""

    def __call__(self, x: Array, inputs: list[Any]) -> list[Output]:
        """Inputs beyond the function's own are ignored."""
        values = [*jax.tree.leaves(self.layout.unflatten(x)), *inputs]
        moving = [place < len(self.layout.shapes) for place in range(len(self.jaxpr.invars))]
        flat = limits.evaluate_with_limits(self.jaxpr, values[: len(moving)], moving)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    @property
    def input_variables(self) -> list[Any]:
        return self.jaxpr.invars[len(self.layout.shapes) :]

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure(self.jaxpr)


def trace(
    calls: Calls, arguments: Arguments, change: Callable[[Any], Any]
) -> tuple[Function, list[Any]]:
    """With `change(f)` for each of the user's functions. It also gives what they captured."""
    pairs = map(arguments.only_traced, (arguments.leaves, arguments.batched))
    data, fun = list(map(one_problem, *pairs)), calls.parts[0].fun
    is_plain = isinstance(fun, types.FunctionType | functools.partial)
    key = _key(calls, arguments, data, change) if is_plain else None
    if key is not None and (last := _LAST_TRACE.get(fun)) and last[0] == key:
        return last[1]
    changed = dataclasses.replace(calls, parts=[part.through(change) for part in calls.parts])

    # `make_jaxpr` remembers a function that it has seen, so this one is new each time.
    def outputs(x: PyTree, data: list[Any]) -> list[Output]:
        given, pairs = iter(data), zip(arguments.leaves, arguments.traced, strict=True)
        leaves = [next(given) if flag else read_only(leaf) for leaf, flag in pairs]
        return changed.outputs(x, arguments.treedef.unflatten(leaves))

    function, captured = function_of(outputs, calls.layout, data)
    if calls.is_trusted:
        # The derivative rules inside a jitted function may take seconds to trace.
        key = Structure(function.jaxpr, is_shallow=True).key, calls.layout, function.outputs
        if _LAST_TRACE.get(fun, [None])[0] != key:
            _LAST_TRACE[fun] = key, function
        return _LAST_TRACE[fun][1], captured
    if key is not None and all(map(is_known, captured)):
        # The user may yet change these arrays, and then pass others that have their old numbers.
        captured = [a if isinstance(a, Array) else a.copy() for a in captured]
        _LAST_TRACE[fun] = key, (function, captured)
    return function, captured


def _key(calls: Calls, arguments: Arguments, data: list[Any], change: Any) -> Any:
    """While this stays equal, so does the trace. It is None if that cannot be known."""
    others = [
        leaf for leaf, flag in zip(arguments.leaves, arguments.traced, strict=True) if not flag
    ]
    theirs = [(p.fun, p.jac, p.matrix, getattr(p.call, "args", ())) for p in calls.parts]
    ours = [(p.name, p.has_aux, getattr(p.call, "func", p.call)) for p in calls.parts]
    if calls.restore is not None or (seen := snapshot(theirs, others)) is None:
        return None
    # JAX traces a jitted function again whenever a setting has changed that a trace depends on.
    settings = tracing(lambda: _nothing.trace().jaxpr.jaxpr)
    return seen, ours, data, arguments.treedef, arguments.traced, calls.layout, change, settings


@jax.jit
def _nothing() -> None:
    pass


def function_of(
    outputs: Callable[[PyTree, list[Any]], list[Output]], layout: Layout, data: list[Any]
) -> tuple[Function, list[Any]]:
    x = layout.treedef.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    closed, shapes = tracing(lambda: jax.make_jaxpr(outputs, return_shape=True)(x, data))
    # Constants become inputs. In recent JAX the jaxpr would hold their values, tracers included.
    jaxpr, count = closed.jaxpr, len(layout.shapes)
    invars = [*jaxpr.invars[:count], *jaxpr.constvars, *jaxpr.invars[count:]]
    captured = list(map(_as_traced, closed.consts, jaxpr.constvars))
    return Function(layout, jaxpr.replace(constvars=[], invars=invars), shapes), captured


def one_problem(leaf: Any, is_batched: bool) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape[is_batched:], aval.dtype, weak_type=aval.weak_type)


def _as_traced(const: Any, variable: Any) -> Any:
    """A plain array. While JAX's own wrapper of a NumPy array lives, later traces reuse it, in the
    dtype that it had."""
    return const if isinstance(const, Array) else np.asarray(const, variable.aval.dtype)


def tracing(make_trace: Callable[[], Any]) -> Any:
    """A trace whose products have full precision, and that a `shard_map` can run.

    So it is not tied to the mesh of `jax.set_mesh`, unless the function names the mesh's axes.
    """
    mesh = get_abstract_mesh()
    with full_precision():
        if not (mesh.empty or mesh.manual_axes):
            with contextlib.suppress(Exception), use_abstract_mesh(AbstractMesh((), ())):
                return make_trace()
        return make_trace()
