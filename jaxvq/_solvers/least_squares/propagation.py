"""The standard error of a function of the parameters, to first order."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, matmul
from jaxvq._common.layout import Layout, inexact
from jaxvq._tracing.function import trace
from jaxvq._tracing.objective import Objective, share
from jaxvq._tracing.widening import can_widen, widened


def propagate(f: Callable[..., Any], x: PyTree, covariance: Array) -> tuple[PyTree, PyTree]:
    """In float64 where it can be had, since correlated errors cancel."""
    if not callable(f):
        raise TypeError(f"`f` must be a function of the parameters, but got {f!r}.")
    eps = float(jnp.finfo(covariance.dtype).eps)
    if can_widen((x, covariance)):
        # A function that cannot do without float32, or that closes over a tracer, is tried again.
        with contextlib.suppress(Exception), widened():
            wide = jax.tree.map(lambda a: np.asarray(a, np.result_type(a, float)), (x, covariance))
            return jax.tree.map(np.asarray, _propagate(f, wide[0], wide[1], eps))
    return _propagate(f, x, covariance, eps)


def _propagate(f: Callable[..., Any], x: PyTree, covariance: Array, eps: float) -> Any:
    rank = covariance.ndim - 2
    layout = Layout.of(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype), x))

    def spread(p: PyTree) -> Any:
        if isinstance(p, dict):
            return f(**p)
        return f(*p) if isinstance(p, tuple | list) or getattr(p, "ndim", 0) == 1 else f(p)

    function = trace(spread, layout, [], _as_floats)
    objective, constants = share(function, _with_jacobian, "auto")
    if (key := (_of_one, rank, eps)) not in objective.programs:
        each = functools.partial(_of_one, objective, eps)
        for _ in range(rank):
            each = jax.vmap(each, (0, 0, None))
        objective.programs[key] = jax.jit(each)
    return objective.programs[key](x, covariance, function.captured + constants)


def _as_floats(output: Any) -> PyTree:
    arrays = jax.tree.map(jnp.asarray, output)
    return jax.tree.map(lambda array: array.astype(inexact(array.dtype)), arrays)


def _with_jacobian(function: Any, mode: str, x: Array, inputs: list[Any], _: Array) -> Any:
    """Forward mode suits a band of many points, so it takes the place of the first mode offered."""

    def flat(x: Array) -> tuple[Array, PyTree]:
        value = function(x, inputs)
        return Layout.of(value).flatten(value), value

    return (jax.jacfwd if mode == "reverse" else jax.jacrev)(flat, has_aux=True)(x)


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
