"""The next trial of a fit: a damped step of a quadratic model, and that model's secant update.

The model's matrix is B = FᵀF, in the units of a `Linearization`. Only the factor F is ever formed.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import dot, matvec
from jaxvq._solvers.least_squares.lane import MANY, Settings
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.triangle import reciprocal, triangle
from jaxvq._updates.rules import Rule


def damped_trial(
    settings: Settings, origin: Linearization, factor: Array, damping: Array, metric: Array
) -> tuple[Array, Array]:
    """Levenberg and Marquardt's trial, and the extra damping that would halve its step.

    The step u minimises the model plus ½·damping·‖metric∘u‖².
    """
    unit, box = origin.misfit * reciprocal(origin.scale), settings.box
    diagonal, movable = jnp.sqrt(damping) * metric, origin.independent
    if metric.size > MANY:
        # Otherwise the first variables that span the residuals would have to do all the work.
        diagonal = jnp.where(movable, diagonal, jnp.maximum(diagonal, settings.eps**0.25))
        movable = ~origin.held & (origin.scale > 0)

    def solve(gradient: Array, still: Array) -> tuple[Array, Array]:
        upper = _damped_factor(factor, diagonal, still, settings.in_kernel)
        half = solve_triangular(upper, jnp.where(still, 0, gradient), trans="T")
        step = -solve_triangular(upper, half)
        # From the derivative of the step's length by the damping (Moré 1978).
        weighted = metric * step
        change = solve_triangular(upper, metric * weighted, trans="T")
        return origin.x + unit * step, dot(weighted, weighted) * reciprocal(dot(change, change))

    if box is None:
        return solve(origin.gradient, ~movable)

    # Merely cutting a step off at the box spoils it wherever variables are correlated. So those
    # that cross a bound are pinned there, and the others are found again.
    def pin_and_solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, stiffness, pinned = carry
        moved = (trial - origin.x) * origin.scale * reciprocal(origin.misfit)
        pull = matvec(factor.T, matvec(factor, jnp.where(pinned, moved, 0)))
        wanted, found = solve(origin.gradient + pull, pinned)
        trial = box.project(jnp.where(pinned, trial, wanted))
        return trial, jnp.where(stiffness > 0, stiffness, found), pinned | (trial != wanted)

    def unless_inside(turn: Array, carry: Any) -> Any:
        is_due = (turn == 0) | jnp.any(carry[2] & movable)
        return lax.cond(is_due, pin_and_solve, lambda carry: carry, carry)

    start = origin.x, jnp.zeros_like(damping), ~movable
    return lax.fori_loop(0, 2, unless_inside, start)[:2]


def secant_update(rule: Rule, factor: Array, s: Array, y: Array) -> Array:
    """F₊, with F₊ᵀF₊ = τ·(B − BssᵀB/sᵀBs) + yyᵀ/sᵀy for the τ of `rule`. It needs sᵀy > 0."""
    image, sy = matvec(factor, s), dot(s, y)
    b = dot(image, image) / sy
    # The units change with x, so a determinant is measured from that of the old matrix.
    root = jnp.sqrt(rule.choose(b, 1 / b, None, s.size).tau)
    along = image * lax.rsqrt(dot(image, image))
    change = y * lax.rsqrt(sy) - root * matvec(factor.T, along)
    return root * factor + along[:, None] * change[None, :]


def _damped_factor(factor: Array, diagonal: Array, still: Array, in_kernel: bool) -> Array:
    """The triangular factor of FᵀF + diag(diagonal)², with the identity for what is `still`."""
    n = diagonal.size
    below = jnp.where(jnp.eye(n, dtype=bool), jnp.where(still, 1, diagonal)[:, None], 0)
    columns = jnp.concatenate([jnp.where(still[:, None], 0, factor.T), below], axis=1)
    if n > MANY and not in_kernel:
        return jnp.linalg.qr(columns.T, mode="r")
    return triangle(columns, jnp.zeros_like(diagonal))
