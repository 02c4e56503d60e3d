"""One trip of a constrained solve: take in the trial, plan if need be, and name the next trial.

The method is sequential quadratic programming, after Han (1977) and Powell (1978). A `plan` solves
the quadratic model at x, and a `search` tries its step. Once steps are short, a `survey` measures
the curvature, and `stopping` then believes the plan. What is rare waits for a `review`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matvec, select
from jaxvq._solvers.sqp import curvature, search, stopping, units
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp import survey as surveys
from jaxvq._solvers.sqp.endings import ConstrainedEnding as Ending
from jaxvq._solvers.sqp.lane import (
    PLANNING,
    PROBING,
    SEARCHING,
    SHAKING,
    STARTING,
    Change,
    Lane,
    Point,
    Settings,
)


def trip(settings: Settings, lane: Lane, seen: Point) -> tuple[Lane, Array]:
    """The lane after the evaluation at `lane.trial`, and whether x has moved there."""
    before = lane
    lane, has_moved = _take_in(settings, lane, seen)
    wants_plan = lane.phase == PLANNING
    plan = lax.cond(wants_plan, lambda: plans.plan(settings, lane), lambda: lane.plan)
    lane = _decide(settings, lane._replace(plan=plan), wants_plan & plans.is_ready(plan.pivoting))
    lane = _name_trial(settings, lane)
    return lane._replace(phase=_with_limits(settings, before, lane)), has_moved


def _take_in(settings: Settings, lane: Lane, seen: Point) -> tuple[Lane, Array]:
    """Learn from a trial or a probe, and move to a trial that is good."""
    starts, searches, probes = (lane.phase == each for each in (STARTING, SEARCHING, PROBING))
    change = surveys.change(lane, seen)
    judged = search.judge(settings, lane, seen, change)
    steps, fails = searches & judged.is_accepted, searches & judged.has_failed
    moves = steps | (starts & (seen.is_finite | ~lane.progress.was_shaken))
    here = select(moves, seen, lane.here)
    found = select(moves, units.at(settings, lane, here), lane.units)
    # A model is worth nothing for a variable whose size it did not know.
    is_anew = starts | jnp.any((lane.units.size == 0) & (found.size > 0))

    lane = _learn(settings, lane, change, steps, probes & ~lane.survey.is_at_base & seen.is_finite)
    model = lax.cond(
        is_anew, lambda: curvature.first(settings, found, lane.nfev == 0), lambda: lane.model
    )
    survey, has_surveyed = surveys.advance(lane, change, steps, fails)
    progress = stopping.note(lane.progress, change, judged, steps, fails, has_surveyed)
    replans = steps | fails | has_surveyed | (probes & (survey.bend > 0))
    phases = [(starts, _first_phase(settings, lane, seen)), (replans, PLANNING)]
    after = lane._replace(
        here=here,
        units=found,
        model=model,
        search=select(searches, judged.search, lane.search),
        survey=survey,
        progress=progress,
        nit=lane.nit + (moves & (lane.nfev > 0)).astype(jnp.int32),
        nfev=lane.nfev + (starts | searches | probes).astype(jnp.int32),
        phase=first_that_holds(phases, lane.phase),
    )
    return after, moves


def _learn(settings: Settings, lane: Lane, change: Change, steps: Array, measures: Array) -> Lane:
    """One update of the model serves a step, which is damped, and a probe, which is not."""
    p, (s, y, length, _) = lane.trial_p, change
    is_felt = (steps | measures) & curvature.is_felt(settings, length)
    model = lane.model
    model = model._replace(
        stiffness=jnp.where(is_felt, curvature.stiffness(model, change), model.stiffness)
    )
    q = matvec(model.factor.T, y)
    finding = surveys.read(settings, lane._replace(model=model), change, q)
    q, sy = select(steps, curvature.damped(model, p, q, dot(s, y)), (finding.q, finding.sy))
    # A rule rescales the other directions, which after a survey are right as they are.
    by_rule = steps & ~surveys.is_recent(lane.survey)
    updated, is_finite = curvature.update(settings, model, s, p, q, sy, by_rule)
    return lane._replace(
        model=select(is_felt & is_finite & (steps | finding.is_usable), updated, model),
        survey=select(measures, finding.survey, lane.survey),
    )


def _first_phase(settings: Settings, lane: Lane, seen: Point) -> Array:
    has_values = jnp.isfinite(0 * seen.value + jnp.sum(0 * seen.x) + jnp.sum(0 * seen.rows))
    outcomes = [
        (lane.progress.was_shaken & ~seen.is_finite, Ending.INFEASIBLE.value),
        (~(has_values & settings.valid), Ending.BAD_START.value),
        (~seen.is_finite, Ending.BAD_GRADIENT.value),
    ]
    return first_that_holds(outcomes, jnp.int32(PLANNING))


def _decide(settings: Settings, lane: Lane, has_plan: Array) -> Lane:
    """Act on a plan that has just been made."""
    lane = lane._replace(search=select(has_plan, search.begin(lane), lane.search))
    phase = jnp.where(has_plan, stopping.verdict(settings, lane), lane.phase)
    survey = select(has_plan & (phase == PROBING), surveys.begin(lane), lane.survey)
    return lane._replace(survey=survey, phase=phase)


def _name_trial(settings: Settings, lane: Lane) -> Lane:
    """The next point of the search or of the survey. Any other phase evaluates at x."""
    x, plan, survey, alpha = lane.here.x, lane.plan, lane.survey, lane.search.alpha
    probes = lane.phase == PROBING
    aside = jnp.where(probes, surveys.direction(lane), alpha**2 * lane.search.correction)
    move = jnp.where(plans.pinned(settings, plan.is_held), 0, matvec(lane.model.factor, aside))

    trial = x + (alpha * plan.step + move)
    trial = jnp.where(alpha == 1, plans.landed(settings, plan, trial), trial)
    probe_p, probe, base = surveys.probe(settings, lane, aside, move)
    is_at_base = probes & ~survey.is_at_base & jnp.any(base != x)
    trial = jnp.where(probes, jnp.where(is_at_base, base, probe), trial)
    is_wanted = (probes | (lane.phase == SEARCHING)) & jnp.isfinite(jnp.sum(0 * trial))
    return lane._replace(
        trial=settings.allowed(jnp.where(is_wanted, trial, x)),
        trial_p=jnp.where(probes, probe_p, alpha * plan.p + aside),
        survey=survey._replace(is_at_base=is_at_base, base=base),
    )


def _with_limits(settings: Settings, before: Lane, lane: Lane) -> Array:
    # A survey takes no step, so the last step allowed may still be found to have converged.
    would_step = (lane.phase == SEARCHING) | (lane.phase == SHAKING)
    is_over = (would_step & (lane.nit >= settings.maxiter)) | (lane.nfev >= settings.maxfev)
    outcomes = [
        (before.done, before.phase),
        (stopping.is_unbounded(settings, lane), Ending.UNBOUNDED.value),
        (is_over & ~lane.done, Ending.MAX_STEPS.value),
    ]
    return first_that_holds(outcomes, lane.phase)
