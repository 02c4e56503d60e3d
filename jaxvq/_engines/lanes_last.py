"""A `vmap` that keeps the lane axis last in every intermediate array.

With the lanes adjacent in memory, an operation on a tiny problem becomes SIMD instructions across
problems. `jax.vmap(in_axes=-1)` does not get there: it moves the lanes to the front at the first
broadcast. So the function is traced, and mapped one equation at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxvq._common.arrays import PyTree

# The elementwise operations that often mix scalars, vectors and shared values.
_BROADCASTING = {"add", "add_any", "sub", "mul", "div", "max", "min", "pow", "select_n"}
_BROADCASTING |= {"and", "or", "eq", "ne", "lt", "le", "gt", "ge"}


def vmap_last(function: Callable[..., Any], mapped: PyTree, width: int, *args: Any) -> Any:
    """`function(*args)` for `width` lanes. `mapped` says of each leaf whether it has lanes."""
    leaves, treedef = jax.tree.flatten(args)
    one_lane = [
        jax.ShapeDtypeStruct(a.shape[:-1] if has_lanes else a.shape, a.dtype, weak_type=a.weak_type)
        for a, has_lanes in zip(map(jax.typeof, leaves), jax.tree.leaves(mapped), strict=True)
    ]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(treedef, one_lane)
    )
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), _run(closed, leaves, width))
    return jax.tree.map(lambda a, one: _spread(a, one.ndim, (*one.shape, width)), outputs, shapes)


def _run(closed: Any, values: Sequence[Any], width: int) -> list[Any]:
    """Evaluate a jaxpr. A value has lanes if it has one more axis than its variable."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    known.update(zip(jaxpr.invars, values, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            outputs = _apply(equation, list(map(read, equation.invars)), width)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, values: list[Any], width: int) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    ranks = [variable.aval.ndim for variable in equation.invars]
    axes = tuple(-1 if jnp.ndim(a) > rank else None for a, rank in zip(values, ranks, strict=True))

    def bind(*values: Any) -> list[Any]:
        bound = primitive.get_bind_params(params)
        # Older versions of JAX give a primitive's functions apart from its other parameters.
        functions, bound = bound if isinstance(bound, tuple) else ((), bound)
        outputs = primitive.bind(*functions, *values, **bound)
        return outputs if primitive.multiple_results else [outputs]

    if not any(axes):
        return bind(*values)
    if primitive.name == "jit":
        return _run(params["jaxpr"], values, width)
    shape = (*equation.outvars[0].aval.shape, width) if equation.outvars else ()
    if primitive.name == "broadcast_in_dim":
        places = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(values[0], shape, places)]
    if primitive.name == "squeeze" or (primitive.name == "reshape" and not params["dimensions"]):
        return [lax.reshape(values[0], shape)]
    if primitive.name in _BROADCASTING:
        return bind(*(_spread(a, rank, shape) for a, rank in zip(values, ranks, strict=True)))
    return jax.vmap(bind, axes, -1)(*values)


def _spread(value: Any, rank: int, shape: tuple[int, ...]) -> Array:
    """Broadcast a value whose lanes, if it has any, follow `rank` axes of its own."""
    lanes = (len(shape) - 1,) if jnp.ndim(value) > rank else ()
    return lax.broadcast_in_dim(value, shape, (*range(rank), *lanes))
