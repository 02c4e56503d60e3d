"""What a lane does with a new plan, or at a stall: search, survey, try again, or end."""

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, matvec, norm
from jaxvq._solvers.quasi_newton.settle.limits import Limits
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp import rounding, search, units
from jaxvq._solvers.sqp.endings import ConstrainedEnding as Ending
from jaxvq._solvers.sqp.lane import (
    PROBING,
    REPRICING,
    RESTARTING,
    SEARCHING,
    SHAKING,
    Change,
    Lane,
    Progress,
    Settings,
)
from jaxvq._solvers.sqp.survey import CALL, is_recent, probe_length

# A solve has stalled after this many idle steps.
_PATIENCE = 3

# Times that a stalled solve forgets its model, before it gives up.
_MOST_RESTARTS = 3

# Next to 0, a move below this share of what a variable has been is negligible.
_AS_GOOD_AS_ZERO = 1e-11

# Rows that touch their sides with no force come and go. They are worth so many surveys.
_MOST_REPEATS = 3


def note(
    old: Progress,
    change: Change,
    judged: search.Judgement,
    steps: Array,
    fails: Array,
    has_surveyed: Array,
) -> Progress:
    """A search that fails is a stall at once, and a survey earns the model a new chance."""
    has_fallen = judged.fall - old.debt > judged.blur
    is_record = steps & (has_fallen | (change.length < old.shortest / 2))
    idle = jnp.where(is_record | has_surveyed, 0, old.idle + steps.astype(jnp.int32))
    return old._replace(
        shortest=jnp.where(is_record, change.length, old.shortest),
        debt=jnp.where(steps, jnp.maximum(old.debt - judged.fall, 0), old.debt),
        idle=jnp.where(fails, _PATIENCE, idle),
    )


def verdict(settings: Settings, lane: Lane) -> Array:
    """The next phase, or the ending."""
    plan, survey, eps = lane.plan, lane.survey, settings.eps
    length, is_stalled = units.length(lane, plan.step), lane.progress.idle >= _PATIENCE
    keeps_rows = jnp.all(plan.is_held | ~survey.was_held) | (survey.repeats >= _MOST_REPEATS)
    is_trusted = (is_recent(survey) & keeps_rows) | ~jnp.any(plan.pivoting.is_free)

    violations, terms = settings.violations(lane.here.rows), _row_sizes(lane)
    holds_closely, holds = (jnp.all(violations <= eps**power * terms) for power in (0.75, 0.5))
    is_balanced, is_still = _is_balanced(settings, lane), _has_settled(settings, lane)
    is_settled = is_balanced & is_still
    is_blurred = is_balanced & is_stalled & _is_blurred(settings, lane, length)
    # Rounding has broken the model if its pivots cycle, or its step ignores a clear slope.
    is_stalled |= ~plan.pivoting.is_solved | (is_trusted & is_still & ~is_balanced)
    is_spent = lane.progress.restarts >= _MOST_RESTARTS
    is_stuck = plan.is_elastic & ~holds & (is_settled | is_stalled)
    is_infeasible = is_stuck & (is_settled | is_blurred | is_spent)

    if settings.gtol is None:
        converged, success = is_trusted & is_settled, Ending.SETTLED
    else:
        converged, success = _is_within(settings, lane, settings.gtol), Ending.SMALL_GRADIENT
    outcomes = [
        (~plan.pivoting.is_solved & ~is_spent, RESTARTING),
        (survey.bend > 0, SEARCHING),
        (converged & holds_closely, success.value),
        (~is_trusted & (is_stalled | is_still | (length <= CALL)), PROBING),
        (is_stuck & (lane.units.price < units.highest_price(settings)), REPRICING),
        (is_infeasible & ~lane.progress.was_shaken, SHAKING),
        (is_infeasible, Ending.INFEASIBLE.value),
        (~is_stalled, SEARCHING),
        (holds & (is_settled | is_blurred), Ending.ROUNDING.value),
        (is_spent, Ending.NO_DESCENT.value),
    ]
    return first_that_holds(outcomes, jnp.int32(RESTARTING))


def is_unbounded(settings: Settings, lane: Lane) -> Array:
    here = lane.here
    has_run_away = jnp.any((jnp.abs(here.x) > lane.units.horizon) & (lane.units.size > 0))
    is_bottomless = here.value < -(float(jnp.finfo(here.value.dtype).max) ** 0.9)
    holds = jnp.all(settings.violations(here.rows) <= settings.eps**0.25 * _row_sizes(lane))
    return (has_run_away | is_bottomless) & holds


def _negligible(settings: Settings, lane: Lane) -> Array:
    """A variable that tends to 0 has no size of its own, so it is held to what it has been.

    One that has moved little beside its size may hold an offset, so it is held to that move.
    """
    x, found = jnp.abs(lane.here.x), lane.units
    size = jnp.clip(jnp.abs(lane.here.x - found.origin), x / 100, x)
    former = jnp.minimum(found.size, found.visited)
    zero = jnp.where(x <= 100 * _AS_GOOD_AS_ZERO * former, _AS_GOOD_AS_ZERO * former, 0)
    share = min(settings.eps**0.5, Limits(settings.eps).distance)
    return share * size + jnp.maximum(zero, 4 * settings.eps * former)


def _has_settled(settings: Settings, lane: Lane) -> Array:
    return jnp.all(jnp.abs(lane.plan.step) <= _negligible(settings, lane))


def _is_balanced(settings: Settings, lane: Lane) -> Array:
    """Whether the Lagrangian's gradient is small beside its terms. This trusts no model."""
    here, plan, reach = lane.here, lane.plan, units.reach(lane)
    slopes = plan.gradient
    if settings.box is not None:
        end = plans.landed(settings, plan, here.x + plan.step)
        slopes = settings.box.feasible(end, -slopes)
    # Multipliers of 0 serve too, unless they stand for violations.
    alone = jnp.where(plan.is_elastic, jnp.inf, dot(jnp.abs(here.gradient), reach))
    terms = rounding.gradient_terms(here, plan.multipliers) + lane.model.stiffness
    left = jnp.minimum(dot(jnp.abs(slopes), reach), alone)
    return plan.pivoting.is_solved & (left <= settings.eps**0.25 * dot(terms, reach))


def _row_sizes(lane: Lane) -> Array:
    return jnp.abs(lane.here.rows) + matvec(jnp.abs(lane.here.jacobian), units.reach(lane))


def _is_blurred(settings: Settings, lane: Lane, length: Array) -> Array:
    """Whether rounding hides the fall that the plan promises.

    Noise that no estimate foresees is excused for a step far shorter than a probe. At a kink, the
    step is about as long as the probe that crossed it.
    """
    hidden = jnp.where(length <= units.short(settings), rounding.hidden_in_merit(settings, lane), 0)
    is_hidden = search.promise(settings, lane) <= 4 * (rounding.of_merit(settings, lane) + hidden)
    return is_hidden | (length <= probe_length(settings) / 30)


def _is_within(settings: Settings, lane: Lane, gtol: Array) -> Array:
    """The multipliers count only if their rows and bounds are met at x, and not after the step."""
    here, plan = lane.here, lane.plan
    is_pinned = plans.pinned(settings, plan.is_held)
    moves = jnp.where(plan.multipliers == 0, 0, jnp.abs(plan.rows - here.rows))
    is_there = jnp.all(moves <= settings.eps**0.5 * _row_sizes(lane))
    is_there &= jnp.all(~is_pinned | (jnp.abs(plan.step) <= _negligible(settings, lane)))
    slopes = plans.free_gradient(settings, plan)
    return is_there & plan.pivoting.is_solved & (norm(slopes, settings.norm) <= gtol)
