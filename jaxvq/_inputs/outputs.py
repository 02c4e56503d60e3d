"""What an objective returns: a value, perhaps aux, and with SciPy's `jac` its own gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.layout import Layout
from jaxvq._inputs.points import as_point, as_value
from jaxvq._tracing.function import Read
from jaxvq._tracing.snapshot import made_of

# JAX's own derivative is exact, so it stands in for each of SciPy's differences.
_AUTOMATIC = None, False, "2-point", "3-point", "cs"


@functools.cache
def reader(has_aux: bool, has_jac: bool) -> Read:
    """Reads an output as (value, aux), or with `has_jac` as (value, gradient, aux)."""

    def read(output: Any) -> tuple[Any, ...]:
        output, *gradient = output if has_jac else (output,)
        value, aux = _pair(output, "`has_aux=True`", "aux") if has_aux else (output, None)
        return as_value(value), *gradient, aux

    return read


def with_gradient(fun: Callable[..., Any], jac: Any) -> tuple[Callable[..., Any], bool]:
    """`fun`, and whether it now returns (its output, the user's gradient in the form of x)."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(x, *args)`, but got {fun!r}.")
    if not (jac is True or callable(jac)):
        if not (isinstance(jac, str | bool | None) and jac in _AUTOMATIC):
            raise TypeError(f"`jac` must be None, True or `jac(x, *args)`, but got {jac!r}.")
        return fun, False

    def both(x: PyTree, *args: Any) -> tuple[Any, PyTree]:
        output = fun(x, *args)
        output = _pair(output, "`jac=True`", "gradient") if jac is True else (output, jac(x, *args))
        return output[0], _like(as_point(x), output[1])

    return made_of(both, fun, jac), True


def given_gradient(
    function: Any, mode: str, x: Array, inputs: list[Any], lift: Any = 1.0
) -> tuple[Any, ...]:
    """Stands for `value_and_gradient` where the function gives the gradient itself."""
    value, gradient, aux = function(x, inputs)
    flat = Layout.of(gradient).flatten_gradient(gradient).astype(x.dtype)
    return value * jnp.asarray(lift).astype(value.dtype), flat * lift, aux


def _pair(output: Any, option: str, second: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            f"With {option}, `fun` must return (value, {second}), but returned {output!r}."
        )
    return output


def _like(x: PyTree, gradient: Any) -> PyTree:
    try:
        return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype).reshape(a.shape), x, gradient)
    except (TypeError, ValueError):
        shapes = jax.tree.map(jnp.shape, x)
        raise ValueError(f"`jac` must give the shapes {shapes}, but gave {gradient!r}.") from None
