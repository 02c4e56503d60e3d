"""One trip: take in an evaluation, then accept the point or move the trial."""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, max_norm, norm, select
from jaxvq._line_searches import Trial
from jaxvq._solver.endings import Ending, Status
from jaxvq._solver.lane import ANCHORING, IDLE, SEARCHING, STUCK, Lane, Machine, Progress
from jaxvq._storages import Pair

# A first H that is too large costs less than one that is too small, as updates shrink it faster
# than they grow it. So a full step would be as long as x, and the first trial takes this share.
_FIRST_TRIAL = 0.1

# Accepted steps without a gain before a review, to which n/2 is added.
_PATIENCE = 8


def trip(
    machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array]:
    """The next lane, and whether `point` was accepted. An ended or reviewed lane stays as it is.

    The step is measured from `point`, which rounding, a bound or the caller may have moved.
    """
    eps = value_eps(machine, value)
    value = value.astype(point.dtype)
    searching, anchoring = lane.phase == SEARCHING, lane.phase == ANCHORING
    s = point - lane.x
    before, after = dot(lane.jac, s), dot(gradient, s)

    # Near rounding, slopes say more than values: these are the approximate Wolfe conditions.
    noise = eps ** (2 / 3) * jnp.abs(lane.fun) + lane.review.noise
    ceiling = lane.first_fun + 4 * eps * jnp.abs(lane.first_fun) + lane.review.noise
    blurred = (jnp.abs(value - lane.fun) <= noise) & (value <= ceiling)
    rise = jnp.where(blurred, (before + after) / 2, value - lane.fun)
    slope = dot(gradient, lane.region.feasible(point, s)) / lane.step
    trial = Trial(lane.step, rise, before / lane.step, slope, lane.nit)
    search, verdict = machine.line_search.judge(lane.search, trial)
    # A value that rose and a slope that did not flatten are no evidence of a gain.
    hollow = verdict.accept & blurred & (value > lane.fun) & (after <= before)
    stepped = searching & verdict.accept & ~hollow
    accepted = stepped | anchoring

    descent = lane.region.feasible(point, -gradient)
    grad_norm = norm(descent, machine.norm)
    sy = after - before
    pair = Pair(
        s=s,
        y=gradient - lane.jac,
        sy=sy,
        # sᵀBs = (gᵀs)²/gᵀHg when s lies along the direction, and is at least that otherwise.
        b=(before / sy) * (before / -lane.slope),
        learn=stepped & (sy > -4 * eps * before),
        rescale=jnp.where(anchoring & lane.unscaled, _first_scale(lane, max_norm(descent)), 1),
    )
    curvature, direction = lane.region.advance(
        machine.storage,
        lane.curvature,
        machine.rule,
        pair,
        point,
        gradient,
        lane.direction,
        accepted,
    )
    direction = jnp.where(accepted, direction, lane.direction)
    jac = jnp.where(accepted, gradient, lane.jac)
    first_step = machine.line_search.first_step * jnp.where(lane.unscaled, _FIRST_TRIAL, 1)

    lower = accepted & (value < lane.best.fun - noise)
    gained = lower | (accepted & (grad_norm < 0.9 * lane.best.grad_norm))
    moved = lane._replace(
        x=jnp.where(accepted, point, lane.x),
        fun=jnp.where(accepted, value, lane.fun),
        jac=jac,
        curvature=curvature,
        direction=direction,
        slope=dot(jac, direction),
        step=jnp.where(
            accepted, first_step.astype(s.dtype), jnp.where(searching, verdict.step, lane.step)
        ),
        search=select(accepted, machine.line_search.start(s.dtype), search),
        nit=lane.nit + stepped.astype(jnp.int32),
        nfev=lane.nfev + (searching | anchoring).astype(jnp.int32),
        first_fun=jnp.where(lane.nfev == 0, value, lane.first_fun),
        unscaled=lane.unscaled & ~anchoring,
        best=Progress(
            jnp.where(lower, value, lane.best.fun),
            jnp.where(gained, grad_norm, lane.best.grad_norm),
        ),
        idle=jnp.where(gained | anchoring, 0, lane.idle + stepped.astype(jnp.int32)),
    )

    finite = jnp.isfinite(value) & ~jnp.isnan(lane.length)
    outcomes = (
        (~(searching | anchoring), lane.phase),
        (anchoring & ~finite, Status.NOT_FINITE.value),
        (anchoring & ~jnp.isfinite(after), Ending.BAD_GRADIENT.value),
        (accepted & (grad_norm <= machine.gtol), Status.CONVERGED.value),
        (searching & verdict.unbounded, Status.UNBOUNDED.value),
        ((moved.nit >= machine.maxiter) | (moved.nfev >= machine.maxfev), Status.MAX_STEPS.value),
        ((searching & (verdict.fail | hollow)) | ~(moved.slope < 0), STUCK),
        (moved.idle > (_PATIENCE + s.size // 2) << lane.review.strikes, IDLE),
    )
    return moved._replace(phase=first_that_holds(outcomes, SEARCHING)), accepted


def value_eps(machine: Machine, value: Array) -> float:
    """The relative spacing of values, in the coarser of their own dtype and the working one."""
    return max(float(jnp.finfo(value.dtype).eps), float(jnp.finfo(machine.layout.dtype).eps))


def _first_scale(lane: Lane, grad_norm: Array) -> Array:
    """The factor on H₀ that suits any scale of f and of x: a full step is about as long as x."""
    info = jnp.finfo(grad_norm.dtype)
    scale = jnp.clip(lane.length / grad_norm, info.tiny / info.eps**0.5, info.max / 16)
    return jnp.where(grad_norm > 0, scale, 1)
