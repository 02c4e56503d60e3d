"""Covariances and standard errors, with infinity for what the data do not determine."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import Scalar, matmul
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.triangle import reciprocal


def uncertainty(
    here: Linearization, cutoff: float, is_absolute: bool, success: Array
) -> tuple[Array, Array, Array]:
    """The covariance, the standard errors, and the degrees of freedom.

    The covariance is s²·(AᵀA)⁻¹ over the variables that are not held, for the weighted Jacobian A.
    """
    n, independent = here.x.size, here.independent
    dof = here.used - jnp.sum(independent, dtype=jnp.int32)
    # With 1 in place of a missing pivot, that column of the inverse is a null vector of A.
    identity = jnp.eye(n, dtype=here.x.dtype)
    inverse = solve_triangular(jnp.where(independent[:, None], here.factor, identity), identity)
    root = jnp.where(independent[None, :], inverse, 0)
    correlated = jnp.sum(root[:, None, :] * root[None, :, :], axis=2)
    inflation = jnp.sqrt(jnp.sum(root**2, axis=1))
    null_share = jnp.sum(jnp.abs(inverse - root), axis=1)
    unknown = (null_share > _null_noise(cutoff, inflation)) | ~(inflation * cutoff < 1) | ~success

    unit = reciprocal(here.scale)
    if not is_absolute:
        unit *= here.misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(unit.dtype))
        unknown |= dof <= 0
    held = here.held & success
    covariance = marked(unit[:, None] * correlated * unit[None, :], unknown, held)
    stderr = jnp.where(held, 0, jnp.where(unknown, jnp.inf, unit * inflation))
    return covariance, stderr, dof


def spreads(covariance: Array, rows: Array, variance: Scalar) -> tuple[Array, Array]:
    """Both sides of C = C·AᵀA·C/s² for A = rowsᵀ, as correlations. These must agree.

    That checks C without factoring A. Both are zero where C is undetermined or out of range.
    """
    info, diagonal = jnp.finfo(covariance.dtype), jnp.diagonal(covariance)
    in_range = (diagonal > info.tiny / info.eps) & (diagonal < info.max * info.eps)
    is_held = jnp.all(covariance == 0, axis=1)
    counts = in_range & jnp.all(in_range | is_held)
    stderr = jnp.sqrt(diagonal)
    free = jnp.where(is_held[:, None], 0, rows)
    images = matmul(covariance / stderr[:, None], free) / jnp.sqrt(variance)
    # Adding 2 puts the correlations on one scale, so that a small one need not have many digits.
    sides = covariance / stderr[:, None] / stderr[None, :], matmul(images, images.T)
    claimed, found = (jnp.where(counts[:, None] & counts[None, :], side + 2, 0) for side in sides)
    return claimed, found


def marked(covariance: Array, unknown: Array, held: Array) -> Array:
    """With infinite rows and columns for `unknown` variables, and zeros for `held` ones."""
    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, covariance)
    return jnp.where(held[:, None] | held[None, :], 0, covariance)


def _null_noise(cutoff: float, inflation: Array) -> Array:
    """The entry that rounding may leave in a null vector, for a variable that has no part in it."""
    return jnp.minimum(4 * cutoff * inflation, 0.01)
