"""Covariances and standard errors, with infinity for what the data do not determine."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import Scalar, matmul
from jaxvq._solvers.covariance import marked
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.losses import ROBUST, Points
from jaxvq._solvers.least_squares.triangle import reciprocal, solve_upper

# In units of `f_scale`: a residual that is as good as 0, and the most noise that a loss which
# ignores outliers can bear.
_FAINT, _WIDEST = 0.01, 3


def uncertainty(
    here: Linearization, cutoff: float, deviation: Array | None, success: Array
) -> tuple[Array, Array, Array]:
    """The covariance, the standard errors, and the degrees of freedom.

    The covariance is s²·(AᵀA)⁻¹ over the variables that are not held, for the weighted Jacobian A.
    s is `deviation`, or without that it is found from the misfit.
    """
    n, independent = here.x.size, here.independent
    dof = here.used - jnp.sum(independent, dtype=jnp.int32)
    # With 1 in place of a missing pivot, that column of the inverse is a null vector of A.
    identity = jnp.eye(n, dtype=here.x.dtype)
    inverse = solve_upper(jnp.where(independent[:, None], here.factor, identity), identity)
    root = jnp.where(independent[None, :], inverse, 0)
    correlated = jnp.sum(root[:, None, :] * root[None, :, :], axis=2)
    inflation = jnp.sqrt(jnp.sum(root**2, axis=1))
    null_share = jnp.sum(jnp.abs(inverse - root), axis=1)
    unknown = (null_share > _null_noise(cutoff, inflation)) | ~(inflation * cutoff < 1) | ~success

    if deviation is None:
        deviation = here.misfit * lax.rsqrt(jnp.maximum(dof, 1).astype(here.x.dtype))
        unknown |= dof <= 0
    unit = deviation * reciprocal(here.scale)
    unknown |= ~(deviation < jnp.inf)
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


def robust_deviation(loss: str, points: Points, count: Array) -> tuple[Array, Array]:
    """The s of Huber's formula, for `count` parameters, and whether `f_scale` is far too small.

    s² = K²·(Σψ²/(m − count))/mean(ψ′)² for ψ, the slope of the loss (Robust Statistics, equation
    7.78). If `f_scale` is below the noise, few residuals show ψ′, so it is taken over a secant as
    long as half the noise, as in Powell's (1991) kernel estimate.
    """
    assert points.f_scale is not None
    rho, is_used, r = ROBUST[loss], points.is_used, points.residuals / points.f_scale
    used = jnp.sum(is_used, dtype=r.dtype)

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.where(is_used, values, 0)) / used

    def slope(r: Array) -> Array:
        return r * rho.slope(r**2)

    # The geometric mean, which outliers hardly move, is 0.53 standard deviations.
    noise = jnp.exp(mean(jnp.log(jnp.abs(r) + _FAINT))) / 0.53
    reach = noise * used**-0.2 * jnp.clip(noise - 0.5, _FAINT, 1)
    bends = (slope(r + reach) - slope(r - reach)) / (2 * reach)
    spread = mean(bends**2) / mean(bends) ** 2 - 1
    correction = 1 + count / used * spread * jnp.minimum(1 / noise, 1)
    deviation = correction * jnp.sqrt(mean(slope(r) ** 2) * used / (used - count)) / mean(bends)
    ignores_most = (noise > _WIDEST) & (loss in ("cauchy", "arctan"))
    return jnp.where(deviation >= 0, deviation * points.f_scale, jnp.inf), ignores_most


def _null_noise(cutoff: float, inflation: Array) -> Array:
    """The entry that rounding may leave in a null vector, for a variable that has no part in it."""
    return jnp.minimum(4 * cutoff * inflation, 0.01)
