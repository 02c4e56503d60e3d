"""One trip of a constrained descent: take in the trial, plan if need be, and name the next trial.

The method is sequential quadratic programming, after Han (1977) and Powell (1978). A `plan` solves
the quadratic model at x, and a `search` tries its step, until that is short or the descent stalls.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matvec, select
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.sqp import curvature, search, stopping, units
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp.lane import (
    PLANNING,
    SEARCHING,
    SHAKING,
    STARTING,
    Change,
    Lane,
    Point,
    Settings,
)


def trip(
    settings: Settings, lane: Lane, seen: Point, short: float, width: Array | None
) -> tuple[Lane, Array]:
    """The state after the evaluation at `lane.trial`, and whether x has moved there.

    It is `STALLED` once a step is `short` beside each variable, or beside its `width` if less.
    """
    before = lane
    lane, has_moved = _take_in(settings, lane, seen)
    wants_plan = lane.phase == PLANNING
    plan = lax.cond(wants_plan, lambda: plans.plan(settings, lane), lambda: lane.plan)
    lane, has_plan = lane._replace(plan=plan), wants_plan & plans.is_ready(plan.pivoting)
    lane = lane._replace(search=select(has_plan, search.begin(lane), lane.search))
    size = units.reach(lane) if width is None else jnp.minimum(units.reach(lane), width)
    phase = jnp.where(has_plan, stopping.verdict(settings, lane, short * size), lane.phase)

    would_step = (phase == SEARCHING) | (phase == SHAKING)
    is_over = (would_step & (lane.nit >= settings.maxiter)) | (lane.nfev >= settings.maxfev)
    outcomes = [
        (before.done, before.phase),
        (stopping.is_unbounded(settings, lane), Ending.UNBOUNDED.value),
        (is_over & (phase < 0), Ending.MAX_STEPS.value),
    ]
    lane = lane._replace(phase=first_that_holds(outcomes, phase))
    return _name_trial(settings, lane), has_moved


def _take_in(settings: Settings, lane: Lane, seen: Point) -> tuple[Lane, Array]:
    """Move to a trial that is good, and learn from it."""
    starts, searches, s = lane.phase == STARTING, lane.phase == SEARCHING, seen.x - lane.here.x
    y = plans.lagrangian_gradient(seen, lane.plan.multipliers) - lane.plan.gradient
    change = Change(s, y, units.length(lane, s))
    judged = search.judge(settings, lane, seen, change)
    steps, fails = searches & judged.is_accepted, searches & judged.has_failed
    moves = steps | (starts & (seen.is_finite | ~lane.progress.was_shaken))
    here = select(moves, seen, lane.here)
    found = select(moves, units.at(settings, lane, here), lane.units)
    # A model is worth nothing for a variable whose size it did not know.
    is_anew = starts | jnp.any((lane.units.size == 0) & (found.size > 0))

    learned = _learned(settings, lane, change, steps)
    model = lax.cond(
        is_anew, lambda: curvature.first(settings, found, lane.nfev == 0), lambda: learned
    )
    progress = stopping.note(lane.progress, change, judged, steps, fails)
    phases = [(starts, _first_phase(settings, lane, seen)), (steps | fails, PLANNING)]
    after = lane._replace(
        here=here,
        units=found,
        model=model,
        search=select(searches, judged.search, lane.search),
        progress=progress._replace(
            first_value=jnp.where(lane.nfev == 0, seen.value, progress.first_value),
            had_slope=progress.had_slope | (here.gradient != 0),
        ),
        nit=lane.nit + (moves & (lane.nfev > 0)),
        nfev=lane.nfev + (starts | searches),
        phase=first_that_holds(phases, lane.phase),
    )
    haven = lane.haven._replace(x=here.x, value=here.value)
    is_safe = moves & stopping.is_feasible(settings, after)
    return after._replace(haven=select(is_safe, haven, lane.haven)), moves


def _learned(settings: Settings, lane: Lane, change: Change, steps: Array) -> curvature.Model:
    p, (s, y, length), model = lane.trial_p, change, lane.model
    is_felt = steps & curvature.is_felt(settings, length)
    model = model._replace(
        stiffness=jnp.where(is_felt, curvature.stiffness(model, change), model.stiffness)
    )
    q, sy = curvature.damped(model, p, matvec(model.factor.T, y), dot(s, y))
    updated, is_finite = curvature.update(settings, model, s, p, q, sy)
    return select(is_felt & is_finite, updated, model)


def _first_phase(settings: Settings, lane: Lane, seen: Point) -> Array:
    has_values = jnp.isfinite(0 * seen.value + jnp.sum(0 * seen.x) + jnp.sum(0 * seen.rows))
    outcomes = [
        (
            lane.progress.was_shaken & ~seen.is_finite & (lane.haven.value == jnp.inf),
            Ending.INFEASIBLE.value,
        ),
        (~(has_values & settings.valid), Ending.BAD_START.value),
        (~seen.is_finite, Ending.BAD_GRADIENT.value),
    ]
    return first_that_holds(outcomes, jnp.int32(PLANNING))


def _name_trial(settings: Settings, lane: Lane) -> Lane:
    """The next point of the search. Any other phase evaluates at x."""
    x, plan, alpha = lane.here.x, lane.plan, lane.search.alpha
    aside = alpha**2 * lane.search.correction
    move = jnp.where(plans.pinned(settings, plan.is_held), 0, matvec(lane.model.factor, aside))
    trial = x + (alpha * plan.step + move)
    trial = jnp.where(alpha == 1, plans.landed(settings, plan, trial), trial)
    is_wanted = (lane.phase == SEARCHING) & jnp.isfinite(jnp.sum(0 * trial))
    return lane._replace(
        trial=settings.allowed(jnp.where(is_wanted, trial, x)), trial_p=alpha * plan.p + aside
    )
