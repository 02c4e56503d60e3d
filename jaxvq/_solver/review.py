"""What a lane does when it stops gaining: measure why, then end, go on or start afresh.

The curvature cannot be asked whether x is stationary, since a collapsed H makes every point look
so. A few probes around x measure instead how much each entry of the gradient responds to a small
relative move. x is stationary to rounding if a move of a few roundings accounts for every entry.
A kink, noise or a wrong gradient leaves entries far above that.

In a narrow valley, the rounding of the walls can hide the slope of the floor. Where there is room
for that, the lane first starts afresh. If the value then falls, the test has misled once, and is
not believed again while the gradient is steep.
"""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, max_norm, select
from jaxvq._solver.lane import ANCHORING, PROBING, STUCK, Lane, Machine, Review
from jaxvq._solver.result import Status
from jaxvq._solver.trip import value_eps

# Probe 0 is equally long in every coordinate, and finds a length for those where x is near zero.
# Probes 1 and 2 are relative to x, in two patterns in case one cancels. Probe 3 is shorter, for
# features that are narrow beside x.
_LAST_PROBE = 3

# A gradient within this many roundings of x ends the solve at once. One within eps^(-1/3) roundings
# does only when nothing else has helped.
_ROUNDINGS = 8

# Reviews without a gain before the curvature is dropped. Each doubles the steps until the next.
_RESTART_STRIKE = 3

# A fall by this share of the value shows that a point which looked stationary was not.
_MISLEADING_FALL = 0.01


def review(machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array) -> Lane:
    """Take in a probe, or begin with one. Lanes that are not in review stay as they are."""
    eps = jnp.maximum(machine.layout.eps(), value_eps(machine, value))
    probe = PROBING - lane.phase
    record = select(
        probe < 0,
        _begin(lane, eps),
        _measure(lane, probe, point - lane.x, value.astype(point.dtype), gradient, eps),
    )
    reach, response = record.reach, record.response
    assert reach is not None and response is not None
    nfev = lane.nfev + (probe >= 0).astype(jnp.int32)

    pull = jnp.abs(lane.region.feasible(lane.x, -lane.jac))
    # The inverse curvature along each coordinate, capped where Newton would move x by its size.
    softness = reach / jnp.maximum(response, jnp.cbrt(eps) * pull)
    underflows = (pull * softness) * pull <= 100 * jnp.finfo(point.dtype).tiny
    strict, loose = (
        jnp.all((pull <= share * response) | underflows)
        for share in (jnp.minimum(_ROUNDINGS * eps, eps ** (2 / 3)) / jnp.cbrt(eps), jnp.cbrt(eps))
    )
    last, restarted = probe == _LAST_PROBE, record.strikes > _RESTART_STRIKE
    no_valley, believed = _valley_tests(lane, record, pull, eps)
    no_valley, believed = no_valley | jnp.all(underflows), believed | jnp.all(underflows)
    settled = ((probe >= 1) & strict & no_valley) | (last & restarted & loose & believed)
    record = record._replace(
        strikes=jnp.maximum(record.strikes, jnp.where(last & strict, _RESTART_STRIKE, 0)),
        rest=jnp.where(last & loose, jnp.maximum(record.rest, lane.fun), record.rest),
    )
    outcomes = (
        (~lane.in_review, lane.phase),
        (_ran_away(lane, jnp.min(eps)), Status.UNBOUNDED.value),
        (settled, Status.PRECISION_LIMIT.value),
        (last & restarted, Status.LINE_SEARCH_FAILED.value),
        (nfev >= machine.maxfev, Status.MAX_STEPS.value),
        (last, ANCHORING),
    )
    following = jnp.maximum(probe + 1, 0)
    phase = first_that_holds(outcomes, PROBING - following)

    offset = reach * _pattern(following, point)
    offset *= jnp.where(following == _LAST_PROBE, eps ** (1 / 6), 1)
    offset = jnp.where(phase <= PROBING, lane.region.inward(lane.x, offset), 0)
    fresh = machine.storage.init(point.size, _fill_gaps(softness), machine.rule.uses_log_det)
    restart = last & (phase == ANCHORING) & (record.strikes == _RESTART_STRIKE)
    return lane._replace(
        curvature=select(restart, fresh, lane.curvature),
        direction=jnp.where(lane.in_review, offset, lane.direction),
        step=jnp.where(lane.in_review, 1, lane.step),
        phase=phase,
        nfev=nfev,
        review=select(lane.in_review, record, lane.review),
    )


def _begin(lane: Lane, eps: Array) -> Review:
    last = lane.review.last
    gained = (lane.best.fun < last.fun) | (lane.best.grad_norm < last.grad_norm / 2)
    strikes = jnp.where(gained, 0, lane.review.strikes + 1)
    return lane.review._replace(
        reach=jnp.cbrt(eps) * jnp.maximum(max_norm(lane.x), lane.length),
        response=jnp.zeros_like(lane.x),
        last=lane.best,
        strikes=jnp.where(lane.phase == STUCK, jnp.maximum(strikes, _RESTART_STRIKE), strikes),
    )


def _measure(
    lane: Lane, probe: Array, offset: Array, value: Array, gradient: Array, eps: Array
) -> Review:
    reach, response = lane.review.reach, lane.review.response
    assert reach is not None and response is not None
    share, finest = jnp.cbrt(eps), jnp.min(eps)
    change = jnp.abs(gradient - lane.jac)
    change = jnp.where(jnp.isfinite(change), change, 0)

    # Where x is near zero, its scale is the distance over which the value doubles. Where the
    # value has vanished too, only the start is left to give one.
    softness = jnp.where(jnp.isfinite(gradient), reach / change, 0)
    scale = jnp.fmax(jnp.sqrt(jnp.abs(lane.fun)) * jnp.sqrt(softness), jnp.abs(lane.jac) * softness)
    relative = jnp.fmin(reach, share * jnp.maximum(jnp.abs(lane.x), scale))

    # Over the shortest probe the trapezoid rule is exact, so what it misses is rounding, unless
    # it is more than the size of the terms could explain.
    miss = jnp.abs(value - lane.fun - dot(lane.jac + gradient, offset) / 2)
    terms = jnp.maximum(dot(reach / share, response / share), jnp.abs(lane.first_fun))
    noise = jnp.minimum(4 * miss, 16 * finest * terms)
    return lane.review._replace(
        reach=jnp.where((probe == 0) & ~_vanished(lane, finest), relative, reach),
        response=jnp.where(probe == 0, 0, jnp.maximum(response, change)),
        noise=jnp.where((probe == _LAST_PROBE) & jnp.isfinite(noise), noise, lane.review.noise),
    )


def _vanished(lane: Lane, eps: Array) -> Array:
    """Whether x and the value are both zero, to the rounding of the start."""
    small = max_norm(lane.x) <= 100 * eps * lane.length
    return small & (jnp.abs(lane.fun) < eps * jnp.abs(lane.first_fun))


def _valley_tests(lane: Lane, record: Review, pull: Array, eps: Array) -> tuple[Array, Array]:
    """Whether no valley could hide much, and whether none has shown that it does."""
    assert record.reach is not None and record.response is not None
    size, value = jnp.abs(lane.x), jnp.abs(lane.fun)
    stiffness = jnp.where(record.reach > 0, record.response * (size / record.reach), 0)
    rounding = dot(100 * eps * size, 100 * eps * stiffness)
    nothing_left = (value <= rounding) | _vanished(lane, jnp.min(eps))
    misled = record.rest - lane.fun > _MISLEADING_FALL * value + rounding + record.noise
    slight, gentle = dot(pull / eps ** (1 / 4), size) <= value, dot(pull, size) <= value
    return nothing_left | slight, nothing_left | gentle | ~misled


def _ran_away(lane: Lane, eps: Array) -> Array:
    """Whether rounding alone stopped a descent that is far out and as steep as ever."""
    far = max_norm(lane.x) * jnp.sqrt(eps) > lane.length
    tangent = dot(jnp.abs(lane.region.feasible(lane.x, -lane.jac)), jnp.abs(lane.x))
    fall = lane.first_fun - lane.fun
    return far & (fall > 2 * jnp.abs(lane.first_fun)) & ~(tangent < 0.1 * fall)


def _pattern(probe: Array, like: Array) -> Array:
    """Irregular numbers of either sign and of size 1/2 to 1, by a multiplicative hash."""
    index = jnp.arange(like.size, dtype=jnp.uint32) + 1
    bits = (index * index + 4099 * probe.astype(jnp.uint32)) * jnp.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)


def _fill_gaps(softness: Array) -> Array:
    """Coordinates that the probes said nothing about get the stiffest value of the others."""
    known = (softness > 0) & (softness < jnp.inf)
    stiffest = jnp.where(jnp.any(known), jnp.min(jnp.where(known, softness, jnp.inf)), 1)
    return jnp.where(known, softness, stiffest)
