"""The derivatives that each solver needs of the user's functions. Each is a `Derive`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.jaxprs import equations
from jaxvq._tracing.calls import Output

Outputs = Callable[[Array], list[Output]]


def value_and_gradient(
    function: Outputs, mode: str, x: Array, _: PyTree = None
) -> tuple[Array, Array, PyTree]:
    """The first function's value, flat gradient and aux."""

    def with_aux(x: Array) -> tuple[Array, PyTree]:
        value, _, aux = function(x)[0]
        return value, (value, aux)

    gradient, (value, aux) = (jax.grad if mode == "reverse" else jax.jacfwd)(
        with_aux, has_aux=True
    )(x)
    return value, gradient.astype(x.dtype), aux


def given_gradient(
    function: Outputs, mode: str, x: Array, _: PyTree = None
) -> tuple[Array, Array, PyTree]:
    """Stands for `value_and_gradient` where the function gives the gradient itself."""
    value, gradient, aux = function(x)[0]
    return value, gradient.astype(x.dtype), aux


def with_constraints(
    function: Outputs, mode: str, x: Array, *_: Any
) -> tuple[Array, Array, Array, Array, PyTree]:
    """The value, its gradient, the other functions' rows, their Jacobian, and aux."""
    objective, *constraints = function(x)
    derive = value_and_gradient if objective.derivative is None else given_gradient
    value, gradient, aux = derive(function, mode, x)

    def without_jac(x: Array) -> list[Array]:
        return [a.value.ravel().astype(x.dtype) for a in function(x)[1:] if a.derivative is None]

    found = iter(_jacobians(without_jac, mode, x))
    blocks = [
        next(found)
        if each.derivative is None
        else each.derivative.reshape(x.size, each.value.size).T
        for each in constraints
    ]
    rows = jnp.concatenate([each.value.ravel().astype(x.dtype) for each in constraints])
    jacobian = jnp.concatenate([block.astype(x.dtype) for block in blocks])
    if rows.size == 0:
        rows, jacobian = jnp.zeros_like(x, shape=1), jnp.zeros_like(x)[None]
    return value.astype(x.dtype), gradient, rows, jacobian, aux


def _jacobians(function: Callable[[Array], list[Array]], mode: str, x: Array) -> list[Array]:
    """Reverse mode takes a pass for each row, and forward mode one for each variable."""
    m = sum(part.size for part in jax.eval_shape(function, x))
    if m == 0:
        return [jnp.zeros_like(x, shape=(0, x.size)) for _ in function(x)]
    if mode == "forward":
        return jax.jacfwd(function)(x)
    if m > x.size:
        # A `custom_vjp` refuses forward mode.
        traced = jax.make_jaxpr(function)(x)
        if not any(each.primitive.name == "custom_vjp_call" for each in equations(traced.eqns)):
            return jax.jacfwd(function)(x)
    return jax.jacrev(function)(x)
