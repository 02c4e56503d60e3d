"""A user's function, traced once, with the values that it closes over made explicit."""

import contextlib
import dataclasses
import functools
import math
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh

from jaxvq._common.arrays import PyTree
from jaxvq._solver.layout import Layout, as_value

# Objectives whose traces and compiled programs are kept, the least recently used going first.
_CACHE_SIZE = 64
_CACHE: dict[Hashable, tuple["Objective", list[Any], Any]] = {}

# JAX's settings that a trace depends on.
_SETTINGS = "jax_enable_x64", "jax_default_matmul_precision"


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A pure function of a flat point and a list of `inputs`."""

    layout: Layout
    jaxpr: Any
    outputs: PyTree
    """The shapes of (value, aux)."""
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What engines have compiled. It lives here so that it is freed with the objective."""

    def __call__(self, x: Array, inputs: list[Any]) -> tuple[Array, PyTree]:
        leaves = jax.tree.leaves(self.layout.unflatten(x))
        flat = jax.core.eval_jaxpr(self.jaxpr, (), *leaves, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def evaluate(self, x: Array, inputs: list[Any]) -> tuple[Array, Array, PyTree]:
        """The value, the flat gradient and aux."""
        (value, aux), gradient = jax.value_and_grad(self, has_aux=True)(x, inputs)
        return value, gradient, aux

    @functools.cached_property
    def largest_array(self) -> int:
        """The bytes of the largest array that one evaluation derives from x."""
        return _largest_derived(self.jaxpr, len(self.layout.shapes))


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced. Other arguments may set shapes or branches, and are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array | float | complex)


def trace(
    fun: Callable[..., Any], layout: Layout, args: PyTree, has_aux: bool
) -> tuple[Objective, list[Any]]:
    """The objective, and its first inputs: the values that `fun` closes over.

    `args` is one problem's arguments, with a `jax.ShapeDtypeStruct` for each leaf of data.
    """
    leaves, treedef = jax.tree.flatten(args)
    pinned = [fun, *leaves, *_captured(fun)]
    settings = *(getattr(jax.config, name) for name in _SETTINGS), get_abstract_mesh()
    key = (layout, has_aux, treedef, settings, *map(_identity, pinned))
    if (entry := _CACHE.pop(key, None)) is None:
        entry = *_trace(fun, layout, leaves, treedef, has_aux), pinned
    objective, consts, _ = entry
    if not any(isinstance(const, jax.core.Tracer) for const in consts + pinned):
        _CACHE[key] = entry
        if len(_CACHE) > _CACHE_SIZE:
            _CACHE.pop(next(iter(_CACHE)), None)
    return objective, consts


def _trace(
    fun: Callable[..., Any], layout: Layout, leaves: list[Any], treedef: Any, has_aux: bool
) -> tuple[Objective, list[Any]]:
    def traced(x: PyTree, data: list[Any]) -> tuple[Array, PyTree]:
        given = iter(data)
        args = [next(given) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in leaves]
        output = fun(x, *jax.tree.unflatten(treedef, args))
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With `has_aux=True`, `fun` must return (value, aux), but returned {output!r}."
            )
        return (as_value(output[0]), output[1]) if has_aux else (as_value(output), None)

    x = layout.treedef.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    data = [leaf for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
    try:
        closed, outputs = _off_the_mesh(lambda: jax.make_jaxpr(traced, return_shape=True)(x, data))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        error.add_note(
            "JAX must be able to trace `fun`: write it with `jax.numpy`. For a NumPy objective, "
            "use `jaxvq.scipy_method` or `jaxvq.Solver`."
        )
        raise
    # Constants become inputs. In recent JAX the jaxpr would hold their values, tracers included.
    jaxpr, count = closed.jaxpr, len(layout.shapes)
    invars = [*jaxpr.invars[:count], *jaxpr.constvars, *jaxpr.invars[count:]]
    return Objective(layout, jaxpr.replace(constvars=[], invars=invars), outputs), [*closed.consts]


def _off_the_mesh(make_trace: Callable[[], Any]) -> Any:
    """A trace that is not tied to the mesh of `jax.set_mesh`, so that a `shard_map` can run it.

    An objective that names the mesh's axes cannot do without it, and is traced again with it.
    """
    mesh = get_abstract_mesh()
    if not (mesh.empty or mesh.manual_axes):
        with contextlib.suppress(Exception), use_abstract_mesh(AbstractMesh((), ())):
            return make_trace()
    return make_trace()


def _captured(fun: Any) -> list[Any]:
    """The arrays and floats that `fun` names directly, as globals, closure or attributes.

    `jax.jit` would go on using their old values after a notebook cell rebinds them, and a solve
    would then succeed on the wrong problem. As part of the key, they cause a new trace instead.
    """
    if isinstance(fun, functools.partial):
        return _captured(fun.func)
    owner = getattr(fun, "__self__", fun)
    values = list(getattr(owner, "__dict__", {}).values())
    if isinstance(fun := getattr(fun, "__func__", fun), types.FunctionType):
        values += [fun.__globals__.get(name) for name in fun.__code__.co_names]
        values += [cell.cell_contents for cell in fun.__closure__ or () if cell != types.CellType()]
    return [value for value in values if is_data(value)]


def _identity(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


def _largest_derived(jaxpr: Any, count: int) -> int:
    derived = set(map(id, jaxpr.invars[:count]))
    largest = 0
    for equation in jaxpr.eqns:
        if any(id(variable) in derived for variable in equation.invars):
            derived.update(map(id, equation.outvars))
            sizes = [_bytes(variable.aval) for variable in equation.outvars]
            inner = [getattr(value, "jaxpr", None) for value in equation.params.values()]
            sizes += [_largest_derived(sub, len(sub.invars)) for sub in inner if sub is not None]
            largest = max([largest, *sizes])
    return largest


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
