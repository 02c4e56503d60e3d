"""One trip: take in an evaluation, then accept the point or move the trial."""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, max_norm, norm, select
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.judgement import Judgement, judge
from jaxvq._solvers.quasi_newton.lane import (
    ANCHORING,
    IDLE,
    SEARCHING,
    STUCK,
    Lane,
    Machine,
    Progress,
)
from jaxvq._solvers.quasi_newton.rescaling import rescale
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL, ROUNDINGS
from jaxvq._solvers.quasi_newton.stopping import check_for_the_end
from jaxvq._updates.storages import Pair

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
    eps, value = machine.eps(value), value.astype(point.dtype)
    judged, doubtful = judge(machine, lane, point, value, gradient, eps), jnp.bool_(False)
    if lane.units is not None:
        lane, judged, doubtful = rescale(machine, lane, judged, point, value, gradient)
    descent = lane.region.feasible(point, -gradient)
    pair = _pair(lane, judged, point, gradient, descent, eps)
    moved = _move(machine, lane, judged, pair, point, value, gradient)
    moved = _record_gains(moved, judged, max_norm(descent * lane.scales.per_gradient))
    moved, stop = check_for_the_end(machine, moved, judged, pair, norm(descent, machine.norm), eps)
    phase = _next_phase(machine, moved, judged, stop.ends, doubtful | stop.doubtful)
    return moved._replace(phase=phase), judged.accepted


def _pair(
    lane: Lane, judged: Judgement, point: Array, gradient: Array, descent: Array, eps: float
) -> Pair:
    """What the step says about the curvature, and whether that is more than noise."""
    scales, sy = lane.scales, judged.after - judged.before
    learn = judged.stepped & (sy > -4 * eps * judged.before)
    if lane.settling is not None:
        learn &= jnp.any(jnp.abs(point - lane.x) > 8 * eps * jnp.abs(point))
        learn &= ~(lane.settling.settled & (lane.settling.distance <= ROUNDINGS * eps))
    first = (lane.phase == ANCHORING) & lane.unscaled
    return Pair(
        s=(point - lane.x) * scales.per_x,
        y=(gradient - lane.jac) * scales.per_gradient,
        sy=sy,
        # sᵀBs = (gᵀs)²/gᵀHg when s lies along the direction, and is at least that otherwise.
        b=(judged.before / sy) * (judged.before / -lane.slope),
        learn=learn,
        rescale=jnp.where(first, _first_scale(lane, max_norm(descent * scales.per_gradient)), 1),
    )


def _first_scale(lane: Lane, grad_norm: Array) -> Array:
    """The factor on H₀ that makes a full step one `length` long."""
    info = jnp.finfo(grad_norm.dtype)
    scale = jnp.clip(lane.length / grad_norm, info.tiny / info.eps**0.5, info.max / 16)
    return jnp.where(grad_norm > 0, scale, 1)


def _move(
    machine: Machine,
    lane: Lane,
    judged: Judgement,
    pair: Pair,
    point: Array,
    value: Array,
    gradient: Array,
) -> Lane:
    """Update H and begin a new search from an accepted point, or else go on with this search."""
    accepted, per_gradient = judged.accepted, lane.scales.per_gradient
    searching, anchoring = lane.phase == SEARCHING, lane.phase == ANCHORING
    curvature, direction = lane.region.advance(
        machine.storage,
        lane.curvature,
        machine.rule,
        pair,
        point,
        gradient * per_gradient,
        lane.direction,
        accepted,
    )
    direction = jnp.where(accepted, direction, lane.direction)
    jac = jnp.where(accepted, gradient, lane.jac)
    first_step = machine.line_search.first_step * jnp.where(lane.unscaled, _FIRST_TRIAL, 1)
    next_step = jnp.where(searching, judged.verdict.step, lane.step)
    return lane._replace(
        x=jnp.where(accepted, point, lane.x),
        fun=jnp.where(accepted, value, lane.fun),
        jac=jac,
        curvature=curvature,
        direction=direction,
        slope=dot(jac * per_gradient, direction),
        step=jnp.where(accepted, first_step.astype(point.dtype), next_step),
        search=select(accepted, machine.line_search.start(point.dtype), judged.search),
        nit=lane.nit + judged.stepped.astype(jnp.int32),
        nfev=lane.nfev + (searching | anchoring).astype(jnp.int32),
        first_fun=jnp.where(lane.nfev == 0, value, lane.first_fun),
        unscaled=lane.unscaled & ~anchoring,
    )


def _record_gains(lane: Lane, judged: Judgement, grad_norm: Array) -> Lane:
    """Count the steps since the value or the gradient last fell by more than noise."""
    lower = judged.accepted & (lane.fun < lane.best.fun - judged.noise)
    gained = lower | (judged.accepted & (grad_norm < 0.9 * lane.best.grad_norm))
    review = lane.review
    if lane.settling is not None:
        # Noise that was measured at a far higher value says nothing of this one.
        is_stale = review.noise < LOCAL * (review.last.fun - lane.fun)
        review = review._replace(noise=jnp.where(is_stale, 0, review.noise))
    return lane._replace(
        review=review,
        best=Progress(
            jnp.where(lower, lane.fun, lane.best.fun),
            jnp.where(gained, grad_norm, lane.best.grad_norm),
        ),
        idle=jnp.where(
            gained | (lane.phase == ANCHORING), 0, lane.idle + judged.stepped.astype(jnp.int32)
        ),
    )


def _next_phase(
    machine: Machine, lane: Lane, judged: Judgement, ends: list[tuple[Array, int]], doubtful: Array
) -> Array:
    searching, anchoring = lane.phase == SEARCHING, lane.phase == ANCHORING
    patience = (_PATIENCE + lane.x.size // 2) << lane.review.strikes
    outcomes = [
        (~(searching | anchoring), lane.phase),
        (anchoring & ~(jnp.isfinite(lane.fun) & (lane.length > 0)), Ending.BAD_START.value),
        (anchoring & ~jnp.isfinite(judged.after), Ending.BAD_GRADIENT.value),
        *ends,
        (searching & judged.verdict.unbounded, Ending.UNBOUNDED.value),
        ((lane.nit >= machine.maxiter) | (lane.nfev >= machine.maxfev), Ending.MAX_STEPS.value),
        (judged.failed | ~(lane.slope < 0), STUCK),
        (doubtful | (lane.idle > patience), IDLE),
    ]
    return first_that_holds(outcomes, SEARCHING)
