"""A fit's points, and their Jacobian by the cheapest means that JAX allows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import PyTree
from jaxvq._common.jaxprs import equations
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._tracing.derivatives import Outputs

_OTHER_MODE = {"forward": "reverse", "reverse": "forward"}

# Up to this many scalar parameters, each has a derivative of its own in the trace.
_MOST_APART = 12

# A loop would then be compiled once for each parameter, and a reverse-only rule cannot be used.
_NOT_APART = "while", "scan", "custom_vjp_call"


class Observed(NamedTuple):
    """One problem's data. A gap is a NaN, in `y` or in `deviation`."""

    y: Any = None
    """None where the function gives residuals."""
    deviation: Any = None
    """Broadcasts against `y`."""
    factor: Any = None
    """The Cholesky factor of the covariance of `y`."""
    f_scale: Any = None

    def points(self, prediction: PyTree, dtype: Any) -> Points:
        """A scale that was traced and is not positive gives NaN."""
        y, scale = self.y, self.f_scale
        scale = None if scale is None else jnp.where(scale > 0, scale.astype(dtype), jnp.nan)
        if y is None:
            return Points(_real_vector(prediction, dtype), f_scale=scale)
        prediction = jnp.broadcast_to(prediction, y.shape)
        if jnp.iscomplexobj(prediction) != jnp.iscomplexobj(y):
            if not jnp.iscomplexobj(y):
                raise TypeError(
                    "`model` returns complex numbers, but `ydata` is real. Return the real part or "
                    "the modulus, or make `ydata` complex."
                )
            prediction = prediction.astype(y.dtype)
        used, weight = ~jnp.isnan(y), jnp.ones(y.shape, dtype)
        if self.deviation is not None:
            deviation = jnp.broadcast_to(self.deviation, y.shape).astype(dtype)
            used &= ~jnp.isnan(deviation)
            deviation = jnp.where(used, deviation, 1)
            weight = jnp.where(deviation > 0, 1 / deviation, jnp.nan)
        y, weight = (
            jnp.where(used, y, 0),
            used if self.deviation is None else jnp.where(used, weight, 0),
        )
        if self.factor is not None:
            prediction, y = (
                solve_triangular(self.factor.astype(a.dtype), jnp.where(used, a, 0), lower=True)
                for a in (prediction, y)
            )
        weights = [weight] * (1 + jnp.iscomplexobj(y))
        prediction, y = (_real_vector(values, dtype) for values in (prediction, y))
        kind = bool if self.deviation is None else dtype
        return Points(prediction, y, _real_vector(weights, kind), scale)


def _real_vector(values: PyTree, dtype: Any) -> Array:
    """The entries of every leaf in one vector. A complex entry gives two."""
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(values)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Gives the `Points` and their Jacobian, as blocks with a row for each variable in all."""

    is_auto: bool
    is_told: bool
    """Whether the function gives its derivative, as one on the host does."""

    def real_mode(self, offered: str) -> str:
        """`diff="auto"` offers reverse mode first, but a tall Jacobian suits forward mode."""
        return _OTHER_MODE[offered] if self.is_auto else offered

    def __call__(
        self, function: Outputs, mode: str, x: Array, observed: Observed
    ) -> tuple[Points, list[Array]]:
        def seen(value: PyTree) -> tuple[Array, Points]:
            points = observed.points(value, x.dtype)
            return points.prediction, points

        def predict(x: Array) -> tuple[Array, Points]:
            return seen(function(x)[0].value)

        if self.is_told:
            value, slopes, _ = function(x)[0]
            _, linear, points = jax.linearize(seen, value, has_aux=True)
            return points, [
                jax.vmap(linear)(jax.tree.map(lambda a, b: a.astype(b.dtype), slopes, value))
            ]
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
