"""The search along a planned step, on the merit function f + Σ weightᵢ·violationᵢ.

Curved constraints can make the merit refuse a good step (the Maratos effect). So a trial that
fails only for its violations is bent back onto the held rows, by a second-order correction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, max_norm
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp import rounding, units
from jaxvq._solvers.sqp.lane import Change, Lane, Point, Search, Settings

# The share of the promised fall that a step must bring.
_SUFFICIENT = 1e-4

# A weight above the multiplier makes the merit's minimum a sharp one.
_MARGIN = 1.1

# No trial changes a variable by more than this multiple of its size.
_LONGEST = 10

# Nor does it add more than this multiple of a row's span to its violation.
_WILDEST = 10

_MOST_TRIALS = 30


class Judgement(NamedTuple):
    is_accepted: Array
    fall: Array
    blur: Array
    """What rounding may have added to that fall of the merit."""
    has_failed: Array
    search: Search
    """For the next trial, if there is to be one."""


def begin(lane: Lane) -> Search:
    """Powell's weights follow the multipliers up at once, and down by halves."""
    plan, old = lane.plan, lane.search.weights
    needed = jnp.abs(plan.multipliers)
    is_given_up = plan.pivoting.pull[: needed.size] != 0
    margin = jnp.where(plan.is_elastic, 1, jnp.full_like(needed, _MARGIN))
    weights = jnp.maximum(margin * needed, (old + needed) / 2)
    # Rows that pull against each other must keep their balance.
    weights = jnp.where(is_given_up, needed, weights)
    share = max_norm(plan.step / jnp.maximum(units.sizes(lane.units), lane.units.visited))
    weights = jnp.maximum(weights, lane.haven.weights)
    return Search(weights, jnp.minimum(1, _LONGEST / share), jnp.zeros_like(plan.p), jnp.int32(0))


def promise(settings: Settings, lane: Lane) -> Array:
    """The merit's fall over the whole step, were everything linear."""
    here, plan = lane.here, lane.plan
    cured = settings.violations(here.rows) - settings.violations(plan.rows)
    return dot(lane.search.weights, cured) - dot(here.gradient, plan.step)


def judge(settings: Settings, lane: Lane, seen: Point, change: Change) -> Judgement:
    here, plan, search = lane.here, lane.plan, lane.search
    alpha, s, noise = search.alpha, change.s, rounding.of_merit(settings, lane)
    violations = settings.violations(here.rows)

    def fall_to(value: Array, rows: Array) -> Array:
        return here.value - value + dot(search.weights, violations - settings.violations(rows))

    promised = alpha * promise(settings, lane)
    fall = fall_to(seen.value, seen.rows)
    enough = _SUFFICIENT * jnp.maximum(promised, 0)
    # Where the values cannot show a fall, the gradients still tell whether the step overshot.
    blur = noise + rounding.hidden_in_merit(settings, lane)
    is_faint = (promised <= 4 * blur) & (fall >= -4 * blur)
    # They do for a short step too, whose values may hold more noise than can be foreseen.
    is_faint |= (change.length <= units.short(settings)) & (fall >= -blur / settings.eps**0.5)
    is_sound = dot(s, change.y) * alpha < 2 * dot(lane.trial_p, lane.trial_p)
    # A row without a weight yet could otherwise be violated beyond repair.
    growth = settings.violations(seen.rows) - violations
    is_wild = jnp.any((growth > _WILDEST * lane.units.spans) & (lane.units.spans > 0))
    is_accepted = seen.is_finite & ~is_wild & ((fall > enough) | (is_faint & is_sound))

    def retry() -> Search:
        linear = here.rows + alpha * (plan.rows - here.rows)
        is_held = plan.is_held[: linear.size]
        misses = jnp.where(is_held, seen.rows - linear, 0)
        cure = plans.restoring(plan, misses)
        hoped = fall_to(seen.value - dot(plan.multipliers, misses), seen.rows - misses)
        is_small = dot(cure, cure) < alpha**2 * dot(plan.p, plan.p)
        is_small &= seen.is_finite
        is_new = jnp.all(search.correction == 0) & jnp.any(cure != 0)
        corrects = is_small & is_new & (hoped > jnp.maximum(enough, promised / 10))
        best = jnp.where(is_small, jnp.maximum(hoped, fall), fall)
        shorter = jnp.where(corrects, 1, _shrinkage(lane, seen, promised, best))
        correction = search.correction + jnp.where(is_small, cure / alpha**2, 0)
        return Search(search.weights, alpha * shorter, correction, search.trials + 1)

    following = lax.cond(is_accepted, lambda: search, retry)
    is_spent = jnp.all(s == 0)
    has_failed = ~is_accepted & (is_spent | (following.trials >= _MOST_TRIALS))
    return Judgement(is_accepted, fall, blur, has_failed, following)


def _shrinkage(lane: Lane, seen: Point, promised: Array, fall: Array) -> Array:
    """Toward the minimum of a parabola. Trials that keep failing allow ever bolder cuts."""
    trials = lane.search.trials.astype(fall.dtype)
    least = 0.1 ** jnp.clip(trials, 1, 4)
    parabola = promised / (2 * (promised - fall))
    # A function is often undefined on a bound alone, like p·log p, so stop just short of it.
    was_whole = (lane.search.alpha == 1) & jnp.any(lane.plan.is_held[seen.rows.size :])
    return first_that_holds(
        [
            (~seen.is_finite, jnp.where(was_whole, 0.9, jnp.minimum(2 * least, 0.5))),
            (fall > 0, jnp.clip(2.5 * least, 0.03, 0.25)),
            (parabola > least, jnp.minimum(parabola, 0.5)),
        ],
        least,
    )
