"""The influence function of one update."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar, as_floats
from jaxvq._common.checks import Flag, peek, require
from jaxvq._common.precision import follows_the_data
from jaxvq._updates.rules import Rule, as_rule

T = TypeVar("T")


@follows_the_data
def influence(
    rule: str | Rule,
    matrix: ArrayLike,
    s: ArrayLike,
    y: ArrayLike,
    y_bar: ArrayLike,
    *,
    inverse: bool = False,
    eps: Scalar = None,
) -> Array:
    """dB₊/dε at ε = 0, where the secant condition is perturbed to B₊(1 + ε)s = y + εȳ.

    Args:
        rule: A rule or its name.
        matrix: B, or H if `inverse`. Symmetric and positive definite.
        s: The step.
        y: The change of gradient, with sᵀy > 0.
        y_bar: ȳ, the rate at which y changes with the step. On a quadratic it is y.
        inverse: Whether `matrix` and the result are about H.
        eps: If given, the difference quotient (B₊(ε) − B₊(0))/ε instead of the derivative.

    Returns:
        An n × n matrix. It is NaN if a traced argument is invalid.
    """
    rule = as_rule(rule, "rule")
    matrix, s, y, y_bar = as_floats(matrix, s, y, y_bar)
    n = checks.square("matrix", matrix, s=s, y=y, y_bar=y_bar)
    valid = rule.check(n) & checks.positive_definite("matrix", matrix) & check_curvature(s, y)
    valid &= require(abs(peek(y_bar)) < np.inf, "`y_bar` must be finite, but got {}.", y_bar)
    if eps is not None:
        eps = checks.number("eps", eps)
        message = (
            "`eps` must be a scalar other than 0, but got {}. Leave it out for the derivative."
        )
        valid &= require(np.ndim(eps) == 0 and eps != 0, message, eps)
        valid &= check_curvature((1 + eps) * peek(s), peek(y) + eps * peek(y_bar), f" at eps={eps}")
    return jnp.where(valid, _influence(rule, bool(inverse), matrix, s, y, y_bar, eps), jnp.nan)


def check_curvature(s: Array, y: Array, where: str = "") -> Flag:
    sy = (peek(s) * peek(y)).sum()
    message = "The update needs a finite s.y > 0, but `s` and `y` give {}{}."
    return require((sy > 0) & (sy < np.inf), message, sy, where)


def rate(at: Callable[[Array], T], eps: Scalar, like: Array) -> T:
    """The derivative of `at` at 0, or its difference quotient at `eps`."""
    zero = jnp.zeros((), like.dtype)
    if eps is None:
        return jax.jvp(at, (zero,), (jnp.ones_like(zero),))[1]
    eps = jnp.asarray(eps, like.dtype)
    return jax.tree.map(lambda moved, still: (moved - still) / eps, at(eps), at(zero))


@functools.partial(jax.jit, static_argnames="inverse")
def _influence(
    rule: Rule, inverse: bool, matrix: Array, s: Array, y: Array, y_bar: Array, eps: Scalar
) -> Array:
    update = rule.update_inverse if inverse else rule.update_hessian
    return rate(lambda e: update(matrix, (1 + e) * s, y + e * y_bar), eps, s)
