"""Probes that measure the Lagrangian's curvature along the constraints, before x is trusted.

A short step proves nothing, since the model may be too stiff. So each free slot of the plan gets
one evaluation, and a BFGS update from it. That leaves the other slots free, and makes them
conjugate to this one. After the last, the model has the true curvature along the constraints: its
step is Newton's, and a saddle has shown itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, matvec, max_norm
from jaxvq._solvers.sqp import rounding, units
from jaxvq._solvers.sqp.lane import PROBING, Change, Lane, Point, Settings, Survey
from jaxvq._solvers.sqp.picking import at
from jaxvq._solvers.sqp.plan import lagrangian_gradient

CALL = 4e-3
"""A step of this `length` calls for a survey, whose Newton steps then repay most of its probes."""

# A survey holds for so many such steps. Shorter ones count as much: Newton's would have ended.
_LIFE = 10

# A bound may take this share off a probe without spoiling it.
_NO_CUT = 1e-3

# A way down from a saddle is tried forward, and then backward.
_ESCAPES = 2

# The first try goes this share of the variables' sizes.
_ESCAPE_SHARE = 0.3


class Finding(NamedTuple):
    """What one probe teaches the model."""

    q: Array
    sy: Array
    is_usable: Array
    survey: Survey


def probe_length(settings: Settings) -> float:
    """Well above rounding, even where the curvatures differ by a large factor."""
    return settings.slope_eps ** (1 / 3)


def is_recent(survey: Survey) -> Array:
    return survey.age <= _LIFE


def begin(lane: Lane) -> Survey:
    return lane.survey._replace(
        slot=_next_slot(lane, jnp.int32(-1)),
        was_held=lane.plan.is_held,
        age=jnp.full_like(lane.survey.age, jnp.inf),
    )


def direction(lane: Lane) -> Array:
    return at(lane.plan.pivoting.basis, lane.survey.slot)


def change(lane: Lane, seen: Point) -> Change:
    survey, gradient = lane.survey, lagrangian_gradient(seen, lane.plan.multipliers)
    from_base = (lane.phase == PROBING) & jnp.any(survey.base != lane.here.x)
    s = seen.x - jnp.where(from_base, survey.base, lane.here.x)
    y = gradient - jnp.where(from_base, survey.base_gradient, lane.plan.gradient)
    return Change(s, y, units.length(lane, s), gradient)


def advance(lane: Lane, change: Change, steps: Array, fails: Array) -> tuple[Survey, Array]:
    """The survey after any trip, and whether its last probe is just in."""
    old, probes = lane.survey, lane.phase == PROBING
    slot = jnp.where(probes & ~old.is_at_base, _next_slot(lane, old.slot), old.slot)
    has_ended = probes & (slot == change.s.size) & (old.bend == 0)
    has_left = steps & (change.length > _LIFE * CALL)
    survey = old._replace(
        slot=slot,
        base_gradient=jnp.where(old.is_at_base, change.gradient, old.base_gradient),
        age=jnp.where(
            has_ended, 0, old.age + jnp.where(steps, jnp.maximum(change.length / CALL, 1), 0)
        ),
        repeats=jnp.where(has_left, 0, old.repeats + has_ended.astype(jnp.int32)),
        push=jnp.where(steps | fails, 0, old.push),
        bend=jnp.where(steps | fails, 0, old.bend),
        escapes=jnp.where(has_left, 0, old.escapes + (fails & (old.bend > 0)).astype(jnp.int32)),
    )
    return survey, has_ended


def _next_slot(lane: Lane, after: Array) -> Array:
    """The first free slot beyond `after`, or n if there is none."""
    slots = jnp.arange(lane.here.x.size, dtype=jnp.int32)
    return jnp.min(jnp.where(lane.plan.pivoting.is_free & (slots > after), slots, slots.size))


def probe(settings: Settings, lane: Lane, p: Array, move: Array) -> tuple[Array, Array, Array]:
    """For the direction `move` = J·p: the probe's p, its point, and the point to measure it from.

    That is x, unless bounds that x merely touches are in the way on both sides.
    """
    x, share = lane.here.x, probe_length(settings)
    scale = share / units.length(lane, move)
    scale = jnp.where(dot(lane.plan.gradient, move) > 0, -scale, scale)
    if settings.box is None:
        return scale * p, x + scale * move, x
    ahead, behind = (x + way * scale * move for way in (1, -1))
    cuts = [units.length(lane, settings.project(end) - end) for end in (ahead, behind)]
    turns = cuts[1] + _NO_CUT * share < cuts[0]
    end = jnp.where(turns, behind, ahead)
    is_cut = jnp.where(turns, cuts[1], cuts[0]) > _NO_CUT * share
    base = jnp.where(is_cut, settings.project(x + (settings.project(end) - end)), x)
    return jnp.where(turns, -scale, scale) * p, end, base


def _escape_length(settings: Settings, lane: Lane, s: Array, sy: Array) -> Array:
    """In probes. A variable that has been 0 all along has no size, but the merit has one."""
    size, merit = lane.units.size, lane.units.worth + dot(lane.search.weights, lane.units.spans)
    by_size = _ESCAPE_SHARE / max_norm(jnp.where(size > 0, s / size, 0))
    by_merit = _ESCAPE_SHARE * jnp.sqrt(merit) * lax.rsqrt(-sy)
    felt = jnp.sqrt(1e3 * rounding.of_merit(settings, lane)) * lax.rsqrt(-sy)
    return jnp.maximum(jnp.minimum(by_size, by_merit), felt)


def read(settings: Settings, lane: Lane, change: Change, q: Array) -> Finding:
    """Take in a probe. q is Jᵀy."""
    survey, plan, p, (s, y, length, _) = lane.survey, lane.plan, lane.trial_p, change
    errors = rounding.of_gradient(settings, lane.here, plan.multipliers)
    noise = dot(jnp.abs(s), errors + 2 * settings.slope_eps * lane.model.stiffness)
    sy, square = dot(s, y), dot(p, p)
    is_flat = jnp.abs(sy) <= noise
    # A flat direction may be coupled to another, as in x₁x₂. With this much curvature along the
    # first, the saddle shows along the second.
    parts = jnp.where(plan.pivoting.is_free, matvec(plan.pivoting.basis, q), 0)
    coupling = jnp.sqrt(square) * max_norm(parts)
    is_coupled = is_flat & (dot(jnp.abs(y), units.reach(lane)) * length > 100 * noise)
    taught = jnp.where(is_flat, jnp.maximum(noise, jnp.where(is_coupled, coupling, 0)), jnp.abs(sy))
    is_level = is_flat & ~is_coupled & (jnp.abs(dot(plan.gradient, s)) <= noise)

    escapes = (sy < -4 * noise) & (survey.escapes < _ESCAPES)
    stretch = _escape_length(settings, lane, s, sy)
    push = jnp.where(survey.escapes == 0, stretch, -stretch) * p
    survey = survey._replace(
        push=jnp.where(escapes, push, 0), bend=jnp.where(escapes, -sy * stretch * stretch / 2, 0)
    )
    return Finding(q + (taught - sy) / square * p, taught, ~is_level & ~escapes, survey)
