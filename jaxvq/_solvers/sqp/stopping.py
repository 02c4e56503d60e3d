"""What a constrained solve does with a new plan, or at a stall: search, try again, or end."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, matvec, norm, select
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.sqp import curvature, rounding, search, units
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp.lane import (
    PLANNING,
    REPRICING,
    RESTARTING,
    RETURNING,
    SEARCHING,
    SHAKING,
    STARTING,
    Change,
    Lane,
    Progress,
    Settings,
)

# A solve has stalled after this many idle steps.
_PATIENCE = 3

# Times that a solve forgets its model, or goes back to a feasible point, before it gives up.
_MOST_RESTARTS = 3

# The least share of their sizes by which variables are moved off a point that seems infeasible.
_SHAKE = 0.05


def note(
    old: Progress, change: Change, judged: search.Judgement, steps: Array, fails: Array
) -> Progress:
    """A search that fails is a stall at once."""
    has_fallen = judged.fall - old.debt > judged.blur
    is_record = steps & (has_fallen | (change.length < old.shortest / 2))
    return old._replace(
        shortest=jnp.where(is_record, change.length, old.shortest),
        debt=jnp.where(steps, jnp.maximum(old.debt - judged.fall, 0), old.debt),
        idle=jnp.where(fails, _PATIENCE, jnp.where(is_record, 0, old.idle + steps)),
    )


def is_feasible(settings: Settings, lane: Lane) -> Array:
    return jnp.all(
        settings.violations(lane.here.rows) <= settings.allowance(lane.here, lane.units.size)
    )


def verdict(settings: Settings, lane: Lane, resolution: Array) -> Array:
    """The next phase, or the ending. A step within `resolution` is short."""
    plan, holds = lane.plan, is_feasible(settings, lane)
    is_short = jnp.all(jnp.abs(plan.step) <= resolution)
    is_stalled = (lane.progress.idle >= _PATIENCE) | ~plan.pivoting.is_solved
    is_spent = lane.progress.restarts >= _MOST_RESTARTS
    # Where the linearised rows cannot be met, the violations may be at their least.
    is_elastic = plan.is_elastic & ~holds
    is_least = is_elastic & (is_short | is_stalled) & (_is_balanced(settings, lane) | is_spent)
    has_haven = lane.haven.value < jnp.inf
    outcomes = [
        (~plan.pivoting.is_solved & ~is_spent, RESTARTING),
        (is_least & has_haven & (lane.haven.returns >= _MOST_RESTARTS), Ending.NO_DESCENT.value),
        (is_least & (lane.units.price < units.highest_price(settings)), REPRICING),
        (is_least & has_haven, RETURNING),
        (is_least & ~lane.progress.was_shaken, SHAKING),
        (is_least, Ending.INFEASIBLE.value),
        (is_elastic & is_stalled, RESTARTING),
        (~is_elastic & (is_short | is_stalled), Ending.STALLED.value),
    ]
    if settings.gtol is not None:
        outcomes.insert(
            1, (holds & _is_within(settings, lane, settings.gtol), Ending.SMALL_GRADIENT.value)
        )
    return first_that_holds(outcomes, jnp.int32(SEARCHING))


def try_again(settings: Settings, lane: Lane) -> Lane:
    """Make violations dearer, forget the model, or begin again elsewhere, as the phase asks."""
    reprices, restarts, shakes, returns = (
        lane.phase == each for each in (REPRICING, RESTARTING, SHAKING, RETURNING)
    )
    haven, progress, begins = lane.haven, lane.progress, shakes | returns
    dearer = jnp.minimum(lane.units.price**2, units.highest_price(settings))
    price = first_that_holds([(reprices, dearer), (begins, units.FIRST_PRICE)], lane.units.price)
    # At these weights the trap is far worse than the haven.
    violations = settings.violations(lane.here.rows)
    gain = jnp.maximum(haven.value - lane.here.value, lane.units.worth / units.FIRST_PRICE)
    weights = jnp.where(violations > 0, 10 * (haven.weights + gain / violations), haven.weights)
    return lane._replace(
        trial=first_that_holds([(shakes, _shaken(settings, lane)), (returns, haven.x)], lane.trial),
        units=lane.units._replace(price=price),
        model=select(restarts, curvature.plain(lane.units), lane.model),
        search=lane.search._replace(weights=jnp.where(restarts | begins, 0, lane.search.weights)),
        haven=select(returns, haven._replace(weights=weights, returns=haven.returns + 1), haven),
        progress=progress._replace(
            idle=jnp.where(lane.in_review, 0, progress.idle),
            restarts=progress.restarts + restarts,
            was_shaken=progress.was_shaken | shakes,
        ),
        phase=first_that_holds([(begins, STARTING), (lane.in_review, PLANNING)], lane.phase),
    )


def _shaken(settings: Settings, lane: Lane) -> Array:
    """A point near x in no special place. No derivative shows that x₁x₂x₃ rises from 0."""
    x = lane.here.x
    uneven = 1 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    move = _SHAKE * uneven.astype(x.dtype) * units.sizes(lane.units)
    if settings.box is not None:
        width = settings.box.upper - settings.box.lower
        move = settings.box.inward(x, jnp.minimum(move, width / 3))
    return settings.allowed(x + move)


def is_unbounded(settings: Settings, lane: Lane) -> Array:
    here = lane.here
    has_run_away = jnp.any((jnp.abs(here.x) > lane.units.horizon) & (lane.units.size > 0))
    is_bottomless = here.value < -(float(jnp.finfo(here.value.dtype).max) ** 0.9)
    holds = jnp.all(settings.violations(here.rows) <= settings.eps**0.25 * _row_sizes(lane))
    return (has_run_away | is_bottomless) & holds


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


def _is_within(settings: Settings, lane: Lane, gtol: Array) -> Array:
    """The multipliers count only if their rows and bounds are met at x, and not after the step."""
    here, plan = lane.here, lane.plan
    is_pinned = plans.pinned(settings, plan.is_held)
    moves = jnp.where(plan.multipliers == 0, 0, jnp.abs(plan.rows - here.rows))
    is_there = jnp.all(moves <= settings.eps**0.5 * _row_sizes(lane))
    is_there &= jnp.all(~is_pinned | (jnp.abs(plan.step) <= settings.eps**0.5 * units.reach(lane)))
    slopes = plans.free_gradient(settings, plan)
    return is_there & plan.pivoting.is_solved & (norm(slopes, settings.norm) <= gtol)
