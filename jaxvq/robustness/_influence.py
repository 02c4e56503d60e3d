"""The influence function of one update, and its norm."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar, as_floats, cast_floats, dot, matmul
from jaxvq._common.checks import Flag, peek, require
from jaxvq._common.precision import follows_the_data
from jaxvq._updates.formulas import Update, hessian_update, inverse_update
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


# The norm of an influence in O(n), for a diagonal matrix.
#
# Rules commute with rotations and the Frobenius norm ignores them, so any matrix can be taken in
# its eigenbasis. There the influence is a multiple of the old diagonal plus a term of rank six.


def influence_norm(
    rule: Rule, inverse: bool, diagonal: Array, s: Array, y: Array, y_bar: Array, eps: Array | None
) -> Array:
    """‖`influence`(rule, diag(`diagonal`), s, y, y_bar, inverse, eps)‖_F."""
    rule = cast_floats(rule, s.dtype)
    hessian = 1 / diagonal if inverse else diagonal
    log_det = jnp.sum(jnp.log(hessian))

    def parts(e: Array) -> tuple[Array, Array, Array]:
        """M₊(e) = scale·M + Σₖ weightsₖ·rowsₖ·rowsₖᵀ."""
        u, v = (1 + e) * s, y + e * y_bar
        Bs, Hy, sy = hessian * u, v / hessian, dot(u, v)
        choice = rule.choose(dot(u, Bs) / sy, dot(v, Hy) / sy, log_det, s.size)
        update: Update = (
            inverse_update(choice, Hy, u, sy) if inverse else hessian_update(choice, Bs, v, sy)
        )
        return update.scale, *update.squares()

    _, weights, rows = parts(jnp.zeros((), s.dtype))
    d_scale, d_weights, d_rows = rate(parts, eps, s)
    # The quotient of a product is the product rule with one factor at its far end.
    far = 0 if eps is None else eps
    far_weights, far_rows = weights + far * d_weights, rows + far * d_rows
    left = jnp.concatenate(
        [d_weights[:, None] * rows + far_weights[:, None] * d_rows, far_weights[:, None] * far_rows]
    )
    right = jnp.concatenate([rows, d_rows])
    return _frobenius(d_scale * diagonal, left, right)


def _frobenius(diagonal: Array, left: Array, right: Array) -> Array:
    """‖diag(`diagonal`) + leftᵀ·right‖_F.

    The low-rank terms largely cancel. Orthogonalising `right` lets them cancel before anything is
    squared, where Gram matrices would lose twice the digits.
    """
    count = len(right)
    ours, theirs = list(right), list(left)
    for i in range(count):
        size = dot(ours[i], ours[i])
        for j in range(i + 1, count):
            share = dot(ours[i], ours[j]) / jnp.where(size > 0, size, 1)
            ours[j] -= share * ours[i]
            theirs[i] += share * theirs[j]
    left, right = jnp.stack(theirs), jnp.stack(ours)
    low_rank = jnp.sum(matmul(left, left.T) * matmul(right, right.T))
    cross = 2 * dot(diagonal, jnp.sum(left * right, axis=0))
    return jnp.sqrt(jnp.maximum(dot(diagonal, diagonal) + cross + low_rank, 0))
