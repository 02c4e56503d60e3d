"""The objective and its constraints as one function, and the derivatives that the machine needs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.jaxprs import equations
from jaxvq._common.layout import Layout, inexact
from jaxvq._inputs.constraints import Demand, check_rows
from jaxvq._inputs.outputs import given_gradient, reader
from jaxvq._inputs.points import as_point
from jaxvq._tracing.function import Read
from jaxvq._tracing.objective import value_and_gradient
from jaxvq._tracing.snapshot import made_of


class Outputs(NamedTuple):
    objective: Any
    """As `reader` gives it: the value, perhaps the user's gradient, and aux."""
    constraints: list[Any]
    jacobians: list[Any]
    """The user's own for each constraint, or None."""


def with_constraints(fun: Callable[..., Any], demands: list[Demand]) -> Callable[..., Outputs]:
    # In tuples, a private copy of `together` can reach them.
    functions = tuple((each.fun, each.jac) for each in demands)

    def together(x: PyTree, *args: Any) -> Outputs:
        output, n = fun(x, *args), Layout.of(as_point(x)).size
        values, jacobians = [], []
        for demand, (rows, jac) in zip(demands, functions, strict=True):
            values.append(value := _call(demand.name, rows, x, args))
            matrix = jac and _call(demand.name, jac, x, args)
            jacobians.append(jac and as_jacobian(demand, matrix, value.size, n))
        check_rows(tuple(value.shape for value in values))
        return Outputs(output, values, jacobians)

    return made_of(together, fun, functions)


@functools.cache
def constrained_reader(has_aux: bool, has_jac: bool) -> Read:
    return lambda outputs: outputs._replace(objective=reader(has_aux, has_jac)(outputs.objective))


def as_jacobian(demand: Demand, matrix: Any, m: int, n: int) -> Any:
    if matrix.size != m * n or (matrix.ndim == 2 and min(m, n) > 1 and matrix.shape != (m, n)):
        raise ValueError(
            f"The `jac` of `{demand.name}` must have shape {(m, n)}, but has {matrix.shape}."
        )
    return matrix.reshape(m, n)


def linearize(
    function: Callable[..., Outputs], mode: str, x: Array, inputs: list[Any], lift: Any = 1.0
) -> tuple[Any, ...]:
    """The value, its gradient, the rows, their Jacobian, and aux."""
    outputs = function(x, inputs)
    derive = given_gradient if len(outputs.objective) == 3 else value_and_gradient
    value, gradient, aux = derive(lambda *given: function(*given).objective, mode, x, inputs)

    def without_jac(x: Array) -> list[Array]:
        _, values, given = function(x, inputs)
        return [a.ravel().astype(x.dtype) for a, b in zip(values, given, strict=True) if b is None]

    found = iter(_jacobians(without_jac, mode, x))
    blocks = [next(found) if block is None else block for block in outputs.jacobians]
    rows = jnp.concatenate([each.ravel().astype(x.dtype) for each in outputs.constraints])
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


def _call(name: str, function: Callable[..., Any], x: PyTree, args: Any) -> Array:
    try:
        output = function(x, *args)
    except Exception as error:
        error.add_note(f"This was raised in `{name}`.")
        raise
    try:
        array = jnp.asarray(output.toarray() if hasattr(output, "toarray") else output)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind in "bc":
        raise TypeError(
            f"`{name}` must return a real scalar or array, but returned {output!r}. Return the "
            "quantity itself, and give its limit as a side."
        )
    return array.astype(inexact(array.dtype))
