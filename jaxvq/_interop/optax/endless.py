"""A solve that never ends, on an objective that may change between any two evaluations.

A training loop cannot spare evaluations for a review's probes, nor trust a stored value. So a lane
that stalls goes back to its last accepted point and evaluates it again. If it stalls again it
drops its curvature, and after that it rests until the gradient or the parameters change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, max_norm, when
from jaxvq._solvers.quasi_newton.lane import ANCHORING, SEARCHING, Lane, Machine, Progress
from jaxvq._solvers.quasi_newton.trip import trip
from jaxvq._solvers.result import Status

_RESTART_STRIKE, _REST_STRIKE = 2, 3
_RESTING = Status.STOPPED.value

# A search that needs more trials than this is probably comparing two objectives. The number
# doubles with each strike, so a search that is merely hard still ends.
_TRIALS = 6


class Watch(NamedTuple):
    """What is kept beside the lane to notice stalls."""

    trials: Array
    """Rejected trials in this search."""
    travel: Array
    """How far x has gone since it last made a move that was clearly more than rounding."""
    failures: Array
    first_length: Array
    first_norm: Array


def first_watch(lane: Lane) -> Watch:
    counts = (jnp.zeros((), jnp.int32) for _ in range(2))
    travel, first_norm = (jnp.zeros((), lane.x.dtype) for _ in range(2))
    return Watch(next(counts), travel, next(counts), jnp.array(lane.length), first_norm)


def wake(lane: Lane, changed: Array) -> Lane:
    """Take the next evaluation as a new anchor if `changed`, keeping the curvature."""
    strikes = jnp.where(changed & lane.done, 0, lane.review.strikes)
    return lane.in_phase(ANCHORING, changed)._replace(review=lane.review._replace(strikes=strikes))


def endless_trip(
    machine: Machine, lane: Lane, watch: Watch, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Watch]:

    def inspect() -> tuple[Array, Array]:
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(point))
        return finite, lane.done & jnp.any((point != lane.x) | (gradient != lane.jac))

    # Within a search `trip` sees to both, and at large n these passes would show.
    finite, changed = lax.cond(lane.phase == SEARCHING, lambda: (True, False), inspect)
    lane = wake(lane, changed)
    anchoring, searching = lane.phase == ANCHORING, lane.phase == SEARCHING
    refused = anchoring & ~finite

    # A later link of the chain may have shortened the step.
    taken = dot(lane.jac, point - lane.x) / lane.slope
    altered = searching & (taken > 0) & (jnp.abs(taken - lane.step) > 1e-3 * lane.step)
    given = lane.in_phase(_RESTING, refused)._replace(
        step=jnp.where(altered, taken, lane.step),
        first_fun=jnp.where(anchoring & finite, value.astype(point.dtype), lane.first_fun),
        best=Progress(*(jnp.where(anchoring, jnp.inf, best) for best in lane.best)),
    )
    after, accepted = trip(machine, given, point, value, gradient)

    travel = watch.travel + jnp.where(searching & accepted, max_norm(point - lane.x), 0)
    moved = travel > jnp.sqrt(jnp.min(machine.layout.eps())) * max_norm(after.x)
    trials = jnp.where(searching & ~accepted, watch.trials + 1, 0)
    strikes = jnp.where(moved, 0, lane.review.strikes)
    stalled = after.in_review & ~moved | (trials >= _TRIALS << strikes)
    stalled |= ~after.done & ~(after.slope < 0)
    rests = anchoring & finite & (strikes >= _REST_STRIKE)
    strikes = jnp.minimum(strikes + stalled.astype(jnp.int32), _REST_STRIKE)
    failed = (stalled & ~accepted) | refused | (searching & (after.phase == Status.UNBOUNDED.value))

    outcomes = (rests, _RESTING), (stalled | refused, ANCHORING), (after.in_review, SEARCHING)
    after = after._replace(
        phase=first_that_holds(outcomes, after.phase),
        idle=jnp.where(moved, 0, after.idle),
        review=after.review._replace(strikes=strikes),
    )
    watch = watch._replace(
        trials=trials,
        travel=jnp.where(moved | stalled, 0, travel),
        failures=watch.failures + failed.astype(jnp.int32),
        first_norm=jnp.where(watch.first_norm == 0, max_norm(after.jac), watch.first_norm),
    )

    def restart(lane: Lane) -> Lane:
        # H gets the scale it first had, so that a small gradient makes a small first step.
        share = jnp.minimum(1, max_norm(lane.jac) / watch.first_norm)
        return lane._replace(
            curvature=machine.identity(),
            length=jnp.where(share > 0, share, 1) * watch.first_length,
            unscaled=jnp.bool_(machine.line_search.scale_free),
        )

    return when(stalled & (strikes == _RESTART_STRIKE), restart, after), watch


def target(lane: Lane) -> Array:
    """Where the parameters go next: the trial, or back to the accepted point."""
    return jnp.where(lane.phase == SEARCHING, lane.x + lane.step * lane.direction, lane.x)
