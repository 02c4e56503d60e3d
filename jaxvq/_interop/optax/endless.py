"""A solve that never ends, on an objective that may change between any two evaluations.

A training loop cannot spare evaluations for a certificate, nor trust a stored value. So a descent
that stalls goes back to its last accepted point and evaluates it again. If it stalls again it
drops its curvature, and after that it rests until the gradient or the parameters change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, max_norm, promoting, when
from jaxvq._solvers.endings import Ending, Status
from jaxvq._solvers.quasi_newton.descent import (
    EVALUATING_X,
    FIRST_TRIAL,
    SEARCHING,
    Descent,
    Machine,
    advance,
)

_STALLS_TO_RESTART, _STALLS_TO_REST = 2, 3
_RESTING = Status.STOPPED.value

# A search that needs more trials than this is probably comparing two objectives. The number
# doubles with each stall, so a search that is merely hard still ends.
_TRIALS = 6

# What an earlier release did not pickle.
_NONE: Any = None


class Watch(NamedTuple):
    """What is kept beside the descent to notice stalls."""

    trials: Array
    """Rejected trials in this search."""
    travel: Array
    """How far x has gone since it last made a move that was clearly more than rounding."""
    failures: Array
    first_length: Array
    first_norm: Array
    length: Array = _NONE
    """How long a full first step is."""
    unscaled: Array = _NONE
    """Whether H waits for a gradient to give it that scale."""
    stalls: Array = _NONE
    """Stalls in a row."""


def first_watch(machine: Machine, x: Array) -> Watch:
    """The sizes of random weights say nothing about their units, so all share one."""
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), x.dtype)
    length, unscaled = jnp.where(max_norm(x) > 0, max_norm(x), 1), machine.line_search.scale_free
    return Watch(count, zero, count, length, zero, length, jnp.bool_(unscaled), count)


def wake(descent: Descent, watch: Watch, changed: Array) -> tuple[Descent, Watch]:
    """Take the next evaluation as a new start if `changed`, keeping the curvature."""
    stalls = jnp.where(changed & descent.done, 0, watch.stalls)
    return descent.in_phase(EVALUATING_X, changed), watch._replace(stalls=stalls)


@promoting
def endless_step(
    machine: Machine, descent: Descent, watch: Watch, point: Array, value: Array, gradient: Array
) -> tuple[Descent, Watch]:
    def inspect() -> tuple[Array, Array, Array]:
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(point))
        changed = descent.done & jnp.any((point != descent.x) | (gradient != descent.jac))
        info, size = jnp.finfo(point.dtype), max_norm(gradient)
        scale = jnp.clip(watch.length / size, info.tiny / info.eps**0.5, info.max / 16)
        return finite, changed, jnp.where(size > 0, scale, 1)

    # Within a search `advance` sees to all three, and at large n these passes would show.
    within = True, False, jnp.ones_like(descent.step)
    finite, changed, scale = lax.cond(descent.phase == SEARCHING, lambda: within, inspect)
    descent, watch = wake(descent, watch, changed)
    at_x, searching = descent.phase == EVALUATING_X, descent.phase == SEARCHING
    refused, is_first = at_x & ~finite, at_x & finite & watch.unscaled

    # A later link of the chain may have shortened the step.
    taken = dot(descent.jac, point - descent.x) / descent.slope
    altered = searching & (taken > 0) & (jnp.abs(taken - descent.step) > 1e-3 * descent.step)
    given = descent.in_phase(_RESTING, refused)._replace(
        step=jnp.where(altered, taken, descent.step)
    )
    first_share = jnp.where(is_first, FIRST_TRIAL, jnp.ones_like(scale))
    training = jnp.where(is_first, scale, 1), 1 << watch.stalls
    after, accepted = advance(machine, given, point, value, gradient, first_share, training)

    travel = watch.travel + jnp.where(searching & accepted, max_norm(point - descent.x), 0)
    moved = travel > jnp.sqrt(jnp.min(machine.layout.eps())) * max_norm(after.x)
    trials = jnp.where(searching & ~accepted, watch.trials + 1, 0)
    stalls, pauses = jnp.where(moved, 0, watch.stalls), after.phase == Ending.STALLED.value
    stalled = (pauses & (~moved | ~(after.slope < 0))) | (trials >= _TRIALS << stalls)
    rests = at_x & finite & (stalls >= _STALLS_TO_REST)
    stalls = jnp.minimum(stalls + stalled, _STALLS_TO_REST)
    failed = (stalled & ~accepted) | refused | (searching & (after.phase == Status.UNBOUNDED.value))

    outcomes = (rests, _RESTING), (stalled | refused, EVALUATING_X), (pauses, SEARCHING)
    after = after._replace(
        phase=first_that_holds(outcomes, after.phase), idle=jnp.where(moved, 0, after.idle)
    )
    first_norm = jnp.where(watch.first_norm == 0, max_norm(after.jac), watch.first_norm)
    watch = watch._replace(
        trials=trials,
        travel=jnp.where(moved | stalled, 0, travel),
        failures=watch.failures + failed,
        first_norm=first_norm,
        unscaled=watch.unscaled & ~is_first,
        stalls=stalls,
    )

    def restart(carry: tuple[Descent, Watch]) -> tuple[Descent, Watch]:
        # H gets the scale it first had, so that a small gradient makes a small first step.
        share = jnp.minimum(1, max_norm(after.jac) / first_norm)
        return carry[0]._replace(curvature=machine.identity()), carry[1]._replace(
            length=jnp.where(share > 0, share, 1) * watch.first_length,
            unscaled=jnp.bool_(machine.line_search.scale_free),
        )

    return when(stalled & (stalls == _STALLS_TO_RESTART), restart, (after, watch))


def target(descent: Descent) -> Array:
    """Where the parameters go next: the trial, or back to the accepted point."""
    trial = descent.x + descent.step * descent.direction
    return jnp.where(descent.phase == SEARCHING, trial, descent.x)
