"""The standard error of a function of the parameters, to first order."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._api.call import Pose, Solved, carry_out
from jaxvq._common.arrays import PyTree, matmul
from jaxvq._common.layout import Layout
from jaxvq._common.precision import is_widened
from jaxvq._inputs.points import as_floats
from jaxvq._tracing.calls import Arguments, Calls, Part
from jaxvq._tracing.choose import Callee, callee_for
from jaxvq._tracing.derivatives import Outputs
from jaxvq._tracing.host import Host
from jaxvq._tracing.objective import Objective, share


def propagate(f: Callable[..., Any], x: PyTree, covariance: Array) -> tuple[PyTree, PyTree]:
    """In float64 where it can be had, since correlated errors cancel."""
    if not callable(f):
        raise TypeError(f"`f` must be a function of the parameters, but got {f!r}.")
    eps, shape = float(jnp.finfo(covariance.dtype).eps), covariance.shape[:-2]

    def with_one_axis(array: Any) -> Any:
        array = np.asarray(array, np.result_type(array, float)) if is_widened() else array
        return array.reshape(math.prod(shape), *array.shape[len(shape) :])

    def read() -> tuple[Callee, Pose]:
        rows, matrices = jax.tree.map(with_one_axis, (x, covariance))
        layout = Layout.of(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows))
        part = Part("f", f, functools.partial(jax.tree.map, as_floats), call=_spread)
        calls = Calls(
            [part], layout, None, rows, None, [Arguments(jax.tree.structure(()), [], [], [])]
        )
        return callee_for(calls, len(matrices)), functools.partial(pose, rows, matrices)

    def pose(rows: PyTree, matrices: Array, callee: Callee) -> Callable[[], Solved]:
        host = callee.host
        derive = _with_jacobian if host is None else _with_differences
        objective, constants = share(callee.function, callee.captured, derive, "auto")
        if (key := (_of_one, eps)) not in objective.programs:
            axes = 0, 0, None if host is None else 0
            objective.programs[key] = jax.jit(
                jax.vmap(functools.partial(_of_one, objective, eps), axes)
            )

        def finish() -> Solved:
            inputs = (
                callee.inputs + constants if host is None else _told(host, objective.layout, rows)
            )
            found = objective.programs[key](rows, matrices, inputs)
            found = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), found)
            return Solved(found, rows, np.ones(len(matrices), bool))

        return finish

    return carry_out(read, True, (x, covariance))


def _spread(f: Callable[..., Any], p: PyTree, _: Any) -> Any:
    if isinstance(p, dict):
        return f(**p)
    return f(*p) if isinstance(p, tuple | list) or getattr(p, "ndim", 0) == 1 else f(p)


def _told(host: Host, layout: Layout, rows: PyTree) -> list[Any]:
    points = np.stack([layout.to_vector(row) for row in zip(*jax.tree.leaves(rows), strict=True)])
    far, zeros = np.full(points.shape, np.inf), np.zeros(len(points), np.int32)
    return [zeros, *host.teller(zeros, -far, far, np.zeros(points.shape))(points, zeros == 0)]


def _with_jacobian(function: Outputs, mode: str, x: Array, *_: Any) -> Any:
    """Forward mode suits a band of many points, so it takes the place of the first mode offered."""

    def flat(x: Array) -> tuple[Array, PyTree]:
        value = function(x)[0].value
        return Layout.of(value).flatten(value), value

    return (jax.jacfwd if mode == "reverse" else jax.jacrev)(flat, has_aux=True)(x)


def _with_differences(function: Outputs, mode: str, x: Array, *_: Any) -> Any:
    value, slopes, _ = function(x)[0]
    return jax.vmap(Layout.of(value).flatten, out_axes=1)(slopes), value


def _of_one(objective: Objective, eps: float, x: PyTree, covariance: Array, inputs: Any) -> Any:
    jacobian, value = objective.evaluate(objective.layout.flatten(x), inputs)
    is_unknown = jnp.isinf(jnp.diagonal(covariance))
    known = jnp.where(jnp.isinf(covariance), 0, covariance).astype(jacobian.dtype)
    variance = jnp.sum(matmul(jacobian, known) * jacobian, axis=1)
    # What the covariance's own rounding leaves open is not claimed as certain.
    floor = eps / 4 * jnp.sum(matmul(jnp.abs(jacobian), jnp.abs(known)) * jnp.abs(jacobian), axis=1)
    stderr = jnp.sqrt(jnp.maximum(variance, floor))
    stderr = jnp.where(jnp.any((jacobian != 0) & is_unknown[None, :], axis=1), jnp.inf, stderr)
    return value, Layout.of(value).unflatten(stderr)
