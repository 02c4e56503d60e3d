"""A user's function as a jaxpr, with the values that it closes over as inputs.

A function may read anything, so it is traced afresh at each call. Two kinds are spared: one whose
`snapshot` shows that nothing has changed, and a jitted one that `jax.jit` would not trace again.
"""

import contextlib
import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh

from jaxvq._common.arrays import PyTree, full_precision
from jaxvq._common.layout import Layout
from jaxvq._tracing import limits
from jaxvq._tracing.copies import JITTED
from jaxvq._tracing.from_numpy import as_written_or_dispatched
from jaxvq._tracing.snapshot import innermost, snapshot

T = TypeVar("T")

Read = Callable[[Any], PyTree]
"""Checks what a user's function returned, and gives it as a pytree of arrays."""

_LAST_TRACE: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A pure function of a flat point and a list of `inputs`, with derivatives of every order."""

    layout: Layout
    jaxpr: Any
    """Takes the leaves of x, and then the inputs: first what was captured, then the arguments."""
    outputs: PyTree
    captured: list[Any]
    shared: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What `share` has found for this trace."""

    def __call__(self, x: Array, inputs: list[Any]) -> PyTree:
        """Inputs beyond the function's own are ignored."""
        values = [*jax.tree.leaves(self.layout.unflatten(x)), *inputs]
        moving = [place < len(self.layout.shapes) for place in range(len(self.jaxpr.invars))]
        flat = limits.evaluate(self.jaxpr, values[: len(moving)], moving)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    @property
    def input_variables(self) -> list[Any]:
        return self.jaxpr.invars[len(self.layout.shapes) :]


def trace(
    fun: Callable[..., Any], layout: Layout, args: PyTree, read: Read, may_dispatch: bool = True
) -> Function:
    """`read(fun(x, *args))`, traced.

    `args` is one problem's arguments, with a `jax.ShapeDtypeStruct` for each leaf of data.
    `may_dispatch` lets a function that JAX cannot trace have its calls of NumPy sent to JAX.
    """
    x = layout.treedef.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))

    def attempt(fun: Callable[..., Any]) -> Function:
        make = functools.partial(_trace, fun, layout, x, args, read)
        return kept(fun, "trace", _key_of_jitted(fun, x, args, read), make)

    key = (seen := key_of(fun, x, args)) and (seen, read, may_dispatch)

    def make() -> Function:
        found = as_written_or_dispatched(attempt, fun, may_dispatch)
        # While anything holds what JAX made of a NumPy array, JAX reuses it, even in float64.
        copies = (a if isinstance(a, Array) else np.array(a) for a in found.captured)
        return found if key is None else dataclasses.replace(found, captured=list(copies))

    return kept(fun, "trace", key, make)


def key_of(*values: Any) -> Any:
    """While this stays equal, so does a trace of a function among `values`. It may be None."""
    # JAX traces a jitted function again whenever a setting has changed that a trace depends on.
    return (seen := snapshot(*values)) and (seen, _jaxpr_of(_nothing))


def kept(fun: Any, what: str, key: Any, make: Callable[[], T]) -> T:
    """`make()`, or `what` it last made of `fun`, if that had this key. None is no key."""
    fun = innermost(fun)
    if key is None or not isinstance(fun, JITTED | types.FunctionType | functools.partial):
        return make()
    last, found, held = _LAST_TRACE.get(fun, {}).get(what, (None, None, ()))
    if key != last or any(array.tobytes() != then for array, then in held):
        found = make()
        if not any(isinstance(a, jax.core.Tracer) for a in getattr(found, "captured", ())):
            held = [(array, array.tobytes()) for array in _held(getattr(found, "jaxpr", None))]
            _LAST_TRACE.setdefault(fun, {})[what] = key, found, held
    return found


def _held(jaxpr: Any) -> Iterator[np.ndarray]:
    """NumPy's arrays inside a trace, where recent JAX leaves them. The user may yet change them."""
    yield from (a for a in getattr(jaxpr, "consts", ()) if isinstance(a, np.ndarray) and a.ndim)
    for equation in getattr(jaxpr, "eqns", ()):
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                yield from _held(inner)


def _key_of_jitted(fun: Any, x: PyTree, args: PyTree, read: Read) -> Any:
    if not isinstance(fun, JITTED):
        return None
    # The jaxpr stands for the shapes and settings, but not for the values of plain arguments.
    plain = [(type(leaf), leaf) for leaf in jax.tree.leaves(args) if not _is_shape(leaf)]
    is_static = all(isinstance(leaf, int | str) for _, leaf in plain)
    return (_jaxpr_of(fun, x, *args), plain, read) if is_static else None


def _jaxpr_of(jitted: Any, *args: Any) -> Any:
    return off_the_mesh(lambda: jitted.trace(*args).jaxpr.jaxpr)


@jax.jit
def _nothing() -> None:
    pass


def _trace(
    fun: Callable[..., Any], layout: Layout, x: PyTree, args: PyTree, read: Read
) -> Function:
    leaves, treedef = jax.tree.flatten(args)

    # `make_jaxpr` remembers a function that it has seen, so this one is new each time.
    def objective(x: PyTree, data: list[Any]) -> PyTree:
        given = iter(data)
        args = [next(given) if _is_shape(leaf) else leaf for leaf in leaves]
        return read(fun(x, *jax.tree.unflatten(treedef, args)))

    data = list(filter(_is_shape, leaves))
    closed, outputs = off_the_mesh(lambda: jax.make_jaxpr(objective, return_shape=True)(x, data))
    # Constants become inputs. In recent JAX the jaxpr would hold their values, tracers included.
    jaxpr, count = closed.jaxpr, len(layout.shapes)
    invars = [*jaxpr.invars[:count], *jaxpr.constvars, *jaxpr.invars[count:]]
    captured = list(map(_as_traced, closed.consts, jaxpr.constvars))
    return Function(layout, jaxpr.replace(constvars=[], invars=invars), outputs, captured)


def _as_traced(const: Any, variable: Any) -> Any:
    """JAX may still hold a NumPy array in the dtype of another setting of `jax_enable_x64`."""
    dtype = getattr(variable.aval, "dtype", None)
    is_stale = isinstance(dtype, np.dtype) and getattr(const, "dtype", dtype) != dtype
    return np.array(const, dtype) if is_stale else const


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def off_the_mesh(make_trace: Callable[[], Any]) -> Any:
    """A trace that is not tied to the mesh of `jax.set_mesh`, so that a `shard_map` can run it.

    An objective that names the mesh's axes cannot do without it, and is traced again with it.
    """
    mesh = get_abstract_mesh()
    with full_precision():
        if not (mesh.empty or mesh.manual_axes):
            with contextlib.suppress(Exception), use_abstract_mesh(AbstractMesh((), ())):
                return make_trace()
        return make_trace()
