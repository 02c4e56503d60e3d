"""The norm of an influence in O(n), for a diagonal matrix.

Rules commute with rotations and the Frobenius norm ignores them, so any matrix can be taken in
its eigenbasis. There the influence is a multiple of the old diagonal plus a term of rank six.
"""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import cast_floats, dot, matmul
from jaxvq._updates.formulas import Update, hessian_update, inverse_update
from jaxvq._updates.rules import Rule
from jaxvq.robustness._influence import rate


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
