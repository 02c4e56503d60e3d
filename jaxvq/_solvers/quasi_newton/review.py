"""What a lane does at a stall or a doubtful end: measure, then end, go downhill or start afresh.

A survey says whether x is a minimum, and gives the units and the H with which the solve goes on.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matmul, max_norm, norm, select
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.lane import (
    ANCHORING,
    PROBING,
    STUCK,
    Lane,
    Machine,
    Progress,
    Record,
)
from jaxvq._solvers.quasi_newton.settle import probes
from jaxvq._solvers.quasi_newton.settle.findings import Findings, find
from jaxvq._solvers.quasi_newton.settle.limits import LOCAL
from jaxvq._solvers.quasi_newton.settle.settling import Settling
from jaxvq._solvers.quasi_newton.settle.survey import Site
from jaxvq._solvers.quasi_newton.units import Units
from jaxvq._updates.storages import LimitedMemory

# So many reviews in a row that follow no gain end a solve.
_STRIKES = 2

# Among kinks, or the steps that rounding makes, a solve can creep on for ever. So where a slope is
# left that no probe turns, or terms cancel, a fall is a gain only above this share of the value.
_CREEP = 1e-3

# A relative move over which a measured Hessian is trusted without a check.
_SAFE = 0.25


def review(machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array) -> Lane:
    """Take in a probe, or begin with one. Lanes that are not in review stay as they are."""
    eps = max(machine.eps(value), *(float(jnp.finfo(leaf).eps) for leaf in machine.layout.dtypes))
    probing = lane.phase == PROBING
    site, level = _site(lane, eps)
    rise, change = (value.astype(point.dtype) - lane.fun) / level, (gradient - lane.jac) / level
    survey, offset = select(
        probing,
        probes.take_in(lane.survey, site, point - lane.x, rise, change),
        probes.begin(lane.survey, site),
    )
    offset = lane.region.inward(lane.x, offset)
    nfev = lane.nfev + probing.astype(jnp.int32)
    outcomes = [
        (~lane.in_review, lane.phase),
        (_ran_away(lane, eps), Ending.UNBOUNDED.value),
        ((nfev >= machine.maxfev) & ~survey.finished, Ending.MAX_STEPS.value),
    ]
    lane = lane._replace(
        survey=select(lane.in_review, survey, lane.survey),
        direction=jnp.where(lane.in_review, offset, lane.direction),
        nfev=nfev,
        phase=first_that_holds(outcomes, PROBING),
    )
    finished = (lane.phase == PROBING) & survey.finished
    return lax.cond(finished, lambda: _conclude(machine, lane, site, level), lambda: lane)


def _site(lane: Lane, eps: float) -> tuple[Site, Array]:
    """x, and a level of the value by which to divide, so that no product leaves the range."""
    size, info = lane.size, jnp.finfo(lane.x.dtype)
    level = jnp.maximum(jnp.abs(lane.fun), dot(jnp.abs(lane.jac), jnp.abs(lane.x)))
    level = jnp.where(level > 0, level, dot(jnp.abs(lane.jac), size) + jnp.abs(lane.first_fun))
    level = jnp.clip(
        jnp.where(level > 0, level, 1), float(info.tiny / info.eps), float(info.max * info.eps)
    )
    symmetric = lane.point(lane.units.per_x, 1, 1, eps).kept_a_symmetry
    point = lane.point(1, 1 / level, 1 / level, eps)
    return Site(point, size, lane.settling.terms / level, symmetric), level


def _conclude(machine: Machine, lane: Lane, site: Site, level: Array) -> Lane:
    found = find(lane.survey, site)
    # Rounding lets a narrow valley pass one survey among many, so it is believed only further down.
    last, is_steep = lane.settling, site.point.is_steep
    narrow_above = jnp.where(
        found.swamped & is_steep, lane.fun - jnp.abs(lane.fun) / 2, last.narrow_above
    )
    found = found._replace(swamped=found.swamped | (is_steep & (lane.fun > narrow_above)))
    record = _next_record(lane, site, level, found)
    phase, settled = _verdict(machine, lane, site, level, found, record.strikes)
    # The measured units are those in which the Hessian's diagonal is one.
    units, curvature = Units.of(1 / found.stiffness, level), machine.curvature(1)
    if found.factor is None or isinstance(machine.storage, LimitedMemory):
        # A diagonal that is only guessed is no match for an H that still makes gains.
        fresh, learned = (units, curvature), (lane.units, lane.curvature)
        units, curvature = select((phase == ANCHORING) & (record.strikes > 0), fresh, learned)
    else:
        curvature = machine.curvature(matmul(found.factor.T, found.factor))
    settling = Settling.first(last.peak)
    return lane._replace(
        phase=phase,
        review=record,
        units=units,
        curvature=curvature,
        direction=jnp.where(phase == ANCHORING, lane.survey.downhill * units.per_x, 0),
        step=jnp.ones_like(lane.step),
        safe_step=_SAFE / max_norm(found.step / site.size),
        best=lane.best._replace(grad_norm=jnp.full_like(lane.fun, jnp.inf)),
        settling=settling._replace(terms=last.terms, settled=settled, narrow_above=narrow_above),
    )


def _next_record(lane: Lane, site: Site, level: Array, found: Findings) -> Record:
    """Whether anything was gained since the last review, and the value's measured rounding."""
    point, survey, last = site.point, lane.survey, lane.review.last
    stationary = ~jnp.any(found.unturned)
    margin = jnp.where(
        stationary & ~survey.shows_cancelling(point), 0, _CREEP * point.worth * level
    )
    lower = lane.best.fun < last.fun - margin
    slope = max_norm(point.gradient / found.stiffness) * jnp.sqrt(level)
    strikes = jnp.where(lower | (slope < last.grad_norm / 2), 0, lane.review.strikes + 1)
    noise = survey.noise(point, strikes > 0) * level
    return Record(
        noise=jnp.where(jnp.isfinite(noise), noise, lane.review.noise),
        last=Progress(lane.best.fun, jnp.where(lower, slope, jnp.minimum(slope, last.grad_norm))),
        strikes=strikes,
        rest=jnp.where(stationary | found.lost, lane.fun, lane.review.rest),
    )


def _verdict(
    machine: Machine, lane: Lane, site: Site, level: Array, found: Findings, strikes: Array
) -> tuple[Array, Array]:
    """The lane's next phase, and whether x has settled."""
    point, limits, survey = site.point, site.point.limits, lane.survey
    value, terms, rounding = jnp.abs(point.value), survey.terms(point.x), survey.rounding(point)
    zero = survey.shows_zero(point)
    saddle = jnp.any(survey.downhill != 0) & (strikes < _STRIKES)
    # A narrow valley hides no fall below zero, but a measured floor may still lead far away.
    at_bottom = zero & (found.lost | (max_norm(found.step / site.size) <= LOCAL))
    minimum = ~jnp.any(found.unturned) & ~saddle & (at_bottom | jnp.logical_not(found.swamped))

    distance = max_norm(found.step / point.yardstick(found.fall, terms))
    settled = minimum & (distance <= limits.distance) & (zero | point.is_slight | found.whole)
    hidden = rounding / LOCAL + lane.review.noise / level + 4 * limits.eps * value
    # Where the value is all rounding, so is a gradient by differences, which no probe then turns.
    minimum |= ~saddle & survey.shows_cancelling(point) & (LOCAL * value <= survey.miss)
    spent = (strikes > 0) & (settled | (minimum & (zero | (found.fall <= hidden))))

    slope = norm(lane.region.feasible(lane.x, -lane.jac), machine.norm)
    last_digits = distance <= (limits.last_digits if machine.settles else limits.eps / 2)
    outcomes = [
        ((settled | spent) & (slope <= machine.gtol), Ending.SETTLED.value),
        (spent | (settled & last_digits), Ending.ROUNDING.value),
        (strikes >= _STRIKES, _cause_of_failure(site, found, rounding)),
        (lane.nfev >= machine.maxfev, Ending.MAX_STEPS.value),
    ]
    return first_that_holds(outcomes, ANCHORING), settled


def _cause_of_failure(site: Site, found: Findings, rounding: Array) -> Array:
    point, pull = site.point, jnp.abs(site.point.gradient)
    slight = pull * site.size <= point.limits.eps**0.5 * jnp.abs(point.value)
    outcomes = [
        (~jnp.any(found.unturned), Ending.BEYOND_THE_DTYPE.value),
        (jnp.all(slight | ~found.unturned), Ending.PLATEAU.value),
        (LOCAL * jnp.sum((pull / found.stiffness) ** 2) <= rounding, Ending.BEYOND_THE_DTYPE.value),
    ]
    return first_that_holds(outcomes, jnp.int32(Ending.NO_DESCENT.value))


def _ran_away(lane: Lane, eps: float) -> Array:
    """Whether rounding alone stopped a descent that is far out and as steep as ever."""
    far = jnp.any(jnp.abs(lane.x) * eps**0.5 > lane.origin.size)
    tangent = dot(jnp.abs(lane.region.feasible(lane.x, -lane.jac)), jnp.abs(lane.x))
    fall = lane.first_fun - lane.fun
    stopped = (lane.phase == STUCK) | (lane.idle > 0)
    return stopped & far & (fall > 2 * jnp.abs(lane.first_fun)) & ~(tangent < 0.1 * fall)
