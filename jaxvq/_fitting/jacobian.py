"""The Jacobian of a fit's prediction, by the cheapest means that JAX allows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._fitting.losses import Points
from jaxvq._front.structure import equations

_OTHER_MODE = {"forward": "reverse", "reverse": "forward"}

# Up to this many scalar parameters, each has a derivative of its own in the trace.
_MOST_APART = 12


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Gives the `Points` and their Jacobian, as blocks with a row for each variable in all."""

    is_auto: bool
    of_scalars: bool
    """Whether every leaf of the parameters is one real number."""

    def real_mode(self, offered: str) -> str:
        """`diff="auto"` offers reverse mode first, but a tall Jacobian suits forward mode."""
        return _OTHER_MODE[offered] if self.is_auto else offered

    def __call__(
        self, function: Callable[..., Points], mode: str, x: Array, inputs: list[Any]
    ) -> tuple[Points, list[Array]]:
        def predict(x: Any) -> tuple[Array, Points]:
            points = function(x, inputs)
            return points.prediction, points

        is_forward = self.real_mode(mode) == "forward"
        if is_forward and self.of_scalars and x.size <= _MOST_APART and _is_plain(predict, x):
            return _by_parameter(predict, x)
        jacobian, points = (jax.jacfwd if is_forward else jax.jacrev)(predict, has_aux=True)(x)
        return points, [jacobian.T]


def _by_parameter(predict: Callable[..., Any], x: Array) -> tuple[Points, list[Array]]:
    """Each row visits only the terms that its parameter reaches, where `jacfwd` multiplies by 0."""
    parts, zero = jnp.split(x, x.size), jnp.zeros_like(x, shape=1)
    _, linear, points = jax.linearize(predict, parts, has_aux=True)

    def row(j: int) -> Array:
        def along(tangent: Array) -> Array:
            return linear([tangent if k == j else zero for k in range(x.size)])

        return jax.jvp(along, (zero,), (zero + 1,))[1][None, :]

    return points, [row(j) for j in range(x.size)]


def _is_plain(predict: Callable[..., Any], x: Array) -> bool:
    """A loop would be compiled once for each parameter, and the rest cannot be linearised."""
    names = {equation.primitive.name for equation in equations(jax.make_jaxpr(predict)(x).eqns)}
    return names.isdisjoint({"while", "scan", "custom_vjp_call", "pure_callback", "ffi_call"})
