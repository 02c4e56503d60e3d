"""The Jacobian of a fit's prediction, by the cheapest means that JAX allows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._solvers.least_squares.losses import Points
from jaxvq._tracing.structure import equations

_OTHER_MODE = {"forward": "reverse", "reverse": "forward"}

# Up to this many scalar parameters, each has a derivative of its own in the trace.
_MOST_APART = 12

# A loop would then be compiled once for each parameter, and a reverse-only rule cannot be used.
_NOT_APART = "while", "scan", "custom_vjp_call"


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Gives the `Points` and their Jacobian, as blocks with a row for each variable in all."""

    is_auto: bool

    def real_mode(self, offered: str) -> str:
        """`diff="auto"` offers reverse mode first, but a tall Jacobian suits forward mode."""
        return _OTHER_MODE[offered] if self.is_auto else offered

    def __call__(
        self, function: Callable[..., Points], mode: str, x: Array, inputs: list[Any], _: Array
    ) -> tuple[Points, list[Array]]:
        """The last argument is an objective's lift, which a fit does not need."""

        def predict(x: Array) -> tuple[Array, Points]:
            points = function(x, inputs)
            return points.prediction, points

        is_forward = self.real_mode(mode) == "forward"
        if is_forward and x.size <= _MOST_APART and (apart := _of_scalars(predict, x)):
            return _by_parameter(apart, x)
        jacobian, points = (jax.jacfwd if is_forward else jax.jacrev)(predict, has_aux=True)(x)
        return points, [jacobian.T]


def _of_scalars(predict: Callable[..., Any], x: Array) -> Callable[..., Any] | None:
    """`predict` as a function of the entries of x, if it begins by splitting x into them."""
    closed, outputs = jax.make_jaxpr(predict, return_shape=True)(x)
    if not closed.eqns or any(e.primitive.name in _NOT_APART for e in equations(closed.eqns)):
        return None
    first, *rest = closed.eqns
    splits_x = first.primitive.name == "split" and first.invars[0] is closed.jaxpr.invars[0]
    if not splits_x or len(first.outvars) != x.size:
        return None
    invars = [*closed.jaxpr.constvars, *first.outvars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=invars, eqns=rest)

    def apart(parts: list[Array]) -> Any:
        flat = jax.core.eval_jaxpr(jaxpr, (), *closed.consts, *parts)
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return apart


def _by_parameter(predict: Callable[..., Any], x: Array) -> tuple[Points, list[Array]]:
    """Each row visits only the terms that its parameter reaches, where `jacfwd` multiplies by 0."""
    parts, zero = jnp.split(x, x.size), jnp.zeros_like(x, shape=1)
    _, linear, points = jax.linearize(predict, parts, has_aux=True)

    def row(j: int) -> Array:
        def along(tangent: Array) -> Array:
            return linear([tangent if k == j else zero for k in range(x.size)])

        return jax.jvp(along, (zero,), (zero + 1,))[1][None, :]

    return points, [row(j) for j in range(x.size)]
