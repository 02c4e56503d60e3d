"""What a lane does when it stalls, or ends in doubt: measure, then end, go on or start afresh.

H cannot be asked whether x is a minimum, since a collapsed H makes every point look like one. A
survey of the curvature around x answers instead. It also gives the units and the H with which the
solve goes on. A kink, noise, a wrong gradient or a plateau leaves some slope that no probe turns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matmul, max_norm, norm, select
from jaxvq._solver import settling, survey, valleys
from jaxvq._solver.endings import Ending
from jaxvq._solver.lane import ANCHORING, PROBING, STUCK, Lane, Machine, Record
from jaxvq._solver.survey import Site
from jaxvq._solver.units import Units
from jaxvq._storages import LimitedMemory

# A slope is accounted for if a probe changes it by this many times its size.
_TURNED = 16

# Without a measured Hessian, so many reviews must find no gain before H is dropped. Each doubles
# the steps until the next.
_RESTART_STRIKE = 3

# A relative move over which a measured Hessian is trusted without a check.
_SAFE = 0.25

# A fall by this share of the value shows that a point which looked stationary was not.
_MISLEADING_FALL = 0.01


class Findings(NamedTuple):
    """What a finished survey says about x."""

    pull: Array
    """The size of each slope that the bounds let x follow."""
    stiffness: Array
    unsettled: Array
    """The variables that are not at a minimum along their own axes."""
    distance: Array
    """The relative length of the Newton step."""
    fall: Array
    """What that step promises."""
    rounding: Array
    factor: Any
    """R with H = RᵀR in the new units, held to the conditioning that the dtype can carry."""
    singular: Array
    """Whether some direction is flatter than that."""
    swamped: Array
    """Whether there is a valley so narrow that the rounding of its walls may hide a lower value."""
    doubt_above: Array
    safe_step: Array


def review(machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array) -> Lane:
    """Take in a probe, or begin with one. Lanes that are not in review stay as they are."""
    eps = max(machine.eps(value), *(float(jnp.finfo(leaf).eps) for leaf in machine.layout.dtypes))
    probing = lane.phase == PROBING
    site, level = _site(lane, eps)
    record, offset = select(
        probing,
        survey.take_in(
            lane.survey, site, point - lane.x, value.astype(point.dtype) / level, gradient / level
        ),
        survey.begin(lane.survey, site),
    )
    offset = jnp.where(record.on_floor, offset, lane.region.inward(lane.x, offset))
    nfev = lane.nfev + probing.astype(jnp.int32)
    outcomes = [
        (~lane.in_review, lane.phase),
        (_ran_away(lane, eps), Ending.UNBOUNDED.value),
        ((nfev >= machine.maxfev) & ~record.finished, Ending.MAX_STEPS.value),
    ]
    lane = lane._replace(
        survey=select(lane.in_review, record, lane.survey),
        review=select(lane.in_review & ~probing, _count_strike(lane), lane.review),
        direction=jnp.where(lane.in_review, offset, lane.direction),
        nfev=nfev,
        phase=first_that_holds(outcomes, PROBING),
    )
    finished = (lane.phase == PROBING) & record.finished
    return lax.cond(finished, lambda: _conclude(machine, lane, site, level), lambda: lane)


def _site(lane: Lane, eps: float) -> tuple[Site, Array]:
    """x, and a level of the value by which to divide, so that no product leaves the range."""
    size, info = lane.size, jnp.finfo(lane.x.dtype)
    level = jnp.maximum(jnp.abs(lane.fun), dot(jnp.abs(lane.jac), jnp.abs(lane.x)))
    level = jnp.where(level > 0, level, dot(jnp.abs(lane.jac), size))
    level = jnp.clip(level, float(info.tiny / info.eps), float(info.max * info.eps))
    held = lane.region.holds(lane.x, lane.jac)
    return Site(
        lane.x, lane.fun / level, lane.jac / level, held, size, lane.settling.terms / level, eps
    ), level


def _restart_strike(lane: Lane) -> int:
    return 0 if lane.x.size <= settling.MEASURED_N else _RESTART_STRIKE


def _count_strike(lane: Lane) -> Record:
    last = lane.review.last
    gained = (lane.best.fun < last.fun) | (lane.best.grad_norm < last.grad_norm / 2)
    strikes = jnp.where(gained, 0, lane.review.strikes + 1)
    strikes = jnp.maximum(strikes, jnp.where(lane.phase == STUCK, _restart_strike(lane), 0))
    return lane.review._replace(last=lane.best, strikes=strikes)


def _conclude(machine: Machine, lane: Lane, site: Site, level: Array) -> Lane:
    found = _find(lane, site, level)
    stationary = ~jnp.any(found.unsettled)
    terms = jnp.maximum(found.rounding / site.eps**2 * level, jnp.abs(lane.first_fun))
    noise = jnp.minimum(4 * lane.survey.miss * level, 16 * site.eps * terms)
    record = lane.review._replace(
        noise=jnp.where(jnp.isfinite(noise), noise, lane.review.noise),
        strikes=jnp.maximum(lane.review.strikes, jnp.where(stationary, _restart_strike(lane), 0)),
        rest=jnp.where(stationary, jnp.maximum(lane.review.rest, lane.fun), lane.review.rest),
    )
    lane = lane._replace(review=record, survey=lane.survey._replace(doubt_above=found.doubt_above))
    phase, settled = _verdict(machine, lane, site, level, found)

    shadows = settling.first_shadows(lane.x)
    if shadows is not None:
        shadows = jnp.where(found.singular | found.swamped | site.held[None, :], shadows, 0)
    state = settling.first_settling(lane.settling.peak)._replace(
        shadows=shadows, terms=lane.settling.terms, settled=settled
    )
    lane = lane._replace(
        phase=phase,
        direction=jnp.zeros_like(lane.x),
        step=jnp.ones_like(lane.step),
        safe_step=found.safe_step,
        settling=state,
    )
    fresh = _start_afresh(machine, lane, site, level, found)
    if found.factor is not None:
        return fresh
    return select((phase == ANCHORING) & (record.strikes == _RESTART_STRIKE), fresh, lane)


def _find(lane: Lane, site: Site, level: Array) -> Findings:
    record = lane.survey
    gradient = jnp.where(site.held, 0, site.gradient)
    pull, rounding = jnp.abs(gradient), record.rounding(site)
    # A slope that no probe changed gets the most curvature that its rounding could hide.
    stiffness = jnp.maximum(record.stiffness(), jnp.sqrt(site.eps * pull) / jnp.sqrt(record.reach))
    stiffness = jnp.where((stiffness > 0) & (stiffness < jnp.inf), stiffness, 1 / site.size)
    unsettled = ~site.held & (_TURNED * pull > record.response)

    # A variable that never had an effect is no fault, but one that moved and lost it is.
    dead = ~site.held & (record.response == 0) & (site.value != 0)
    if record.basis is None:
        step, factor, singular = gradient / stiffness / stiffness, None, jnp.bool_(True)
        fall = dot(step, gradient)
        unsettled &= pull * site.size > site.eps * jnp.abs(site.value)
    else:
        is_level = valleys.level_floors(record, site)
        slopes = jnp.where(is_level, 0, record.basis.slopes)
        step, fall = matmul(slopes, record.basis.steps), dot(slopes, slopes)
        factor = record.basis.steps * stiffness[None, :]
        softness = jnp.max(jnp.abs(factor), axis=1) * (site.eps**0.5 / 0.3)
        # H must not send the steps along a level floor, where they would wander without end.
        shrink = jnp.where(is_level, jnp.max(jnp.abs(factor), axis=1), softness)
        factor = factor / jnp.maximum(shrink, 1)[:, None]
        # Away from a minimum, a Hessian that is not convex says little but for its diagonal.
        concave = jnp.any(record.basis.signs < 0) & jnp.any(unsettled)
        step = jnp.where(concave, gradient / stiffness / stiffness, step)
        factor = jnp.where(concave, 0, factor)
        factor += jnp.diag(jnp.where(jnp.diagonal(factor) == 0, 1, 0).astype(factor.dtype))
        singular = jnp.any((softness > 1) | ((record.basis.signs <= 0) & ~site.held))
        unsettled |= dead & (lane.x != lane.origin.x)
    unsettled |= jnp.all(dead)

    tolerance = settling.tolerance(site.eps, lane.x.size)
    sizes = settling.sizes(lane.x, lane.settling.peak, fall, rounding / site.eps**2, tolerance)
    distance = max_norm(step / sizes)
    swamped, doubt_above = jnp.bool_(False), record.doubt_above
    if record.basis is not None:
        swamped, doubt_above = valleys.judge(lane, site, level, dead, distance)
    return Findings(
        pull,
        stiffness,
        unsettled,
        distance,
        fall,
        rounding,
        factor,
        singular,
        swamped,
        doubt_above,
        _SAFE / max_norm(step / site.size),
    )


def _verdict(
    machine: Machine, lane: Lane, site: Site, level: Array, found: Findings
) -> tuple[Array, Array]:
    """The lane's next phase, and whether x has settled."""
    eps, value, record = site.eps, jnp.abs(site.value), lane.review
    stationary, retried = ~jnp.any(found.unsettled), record.strikes > _restart_strike(lane)
    hidden = 100 * found.rounding + record.noise / level
    vanished = jnp.all(jnp.abs(lane.x) <= eps**0.5 * lane.settling.peak)
    vanished &= jnp.abs(lane.fun) <= eps * jnp.abs(lane.first_fun)
    nothing_left = vanished | settling.is_rounding(value, found.rounding / eps**2, eps)

    # In a narrow valley the rounding of the walls hides the slope of the floor. Once that has
    # happened, a floor that cannot be measured is not taken to be level.
    misled = (record.rest - lane.fun) / level > _MISLEADING_FALL * value + hidden
    steepness = dot(found.pull, jnp.abs(lane.x))
    sure, doubt = settling.is_slight(steepness, value, eps), misled & (steepness > value)
    if found.factor is not None:
        # Up the wall of a curved valley, its floor looks more curved than it is.
        sure |= jnp.sum((found.pull / found.stiffness) ** 2) <= hidden
        doubt = misled & found.singular
    trusted = stationary & (nothing_left | ~doubt) & ~found.swamped
    close = found.distance <= settling.tolerance(eps, lane.x.size)
    close |= (found.distance <= settling.tolerance(eps)) & settling.is_faint(steepness, value, eps)
    settled = trusted & close & (sure | nothing_left)
    spent = (
        trusted
        & retried
        & ((close & sure) | nothing_left | (found.fall <= hidden + 4 * eps * value))
    )

    slope = norm(lane.region.feasible(lane.x, -lane.jac), machine.norm)
    last_digits = found.distance <= (settling.last_digits(eps) if machine.settles else eps / 2)
    last_digits |= (found.fall <= 100 * found.rounding) & (machine.settles and eps < 1e-6)
    given_up = record.strikes > max(_restart_strike(lane), 1)
    outcomes = [
        ((settled | spent) & (slope <= machine.gtol), Ending.SETTLED.value),
        (spent | (settled & last_digits), Ending.ROUNDING.value),
        (given_up, _cause_of_failure(site, found)),
        (lane.nfev >= machine.maxfev, Ending.MAX_STEPS.value),
    ]
    return first_that_holds(outcomes, ANCHORING), settled


def _cause_of_failure(site: Site, found: Findings) -> Array:
    slight = found.pull * site.size <= site.eps**0.5 * jnp.abs(site.value)
    along_axes = jnp.sum((found.pull / found.stiffness) ** 2)
    outcomes = [
        (~jnp.any(found.unsettled), Ending.BEYOND_THE_DTYPE.value),
        (jnp.all(slight | ~found.unsettled), Ending.PLATEAU.value),
        (along_axes <= 100 * found.rounding, Ending.BEYOND_THE_DTYPE.value),
    ]
    return first_that_holds(outcomes, jnp.int32(Ending.NO_DESCENT.value))


def _start_afresh(machine: Machine, lane: Lane, site: Site, level: Array, found: Findings) -> Lane:
    """Take the measured units, in which the Hessian's diagonal is one, and the measured H."""
    whole = found.factor is not None and not isinstance(machine.storage, LimitedMemory)
    curvature = machine.curvature(matmul(found.factor.T, found.factor) if whole else 1)
    units = Units.of(1 / found.stiffness, level)
    best = lane.best._replace(grad_norm=max_norm(found.pull / found.stiffness))
    last = best._replace(grad_norm=best.grad_norm * _handicap(lane, site, found))
    return lane._replace(
        units=units, curvature=curvature, best=best, review=lane.review._replace(last=last)
    )


def _handicap(lane: Lane, site: Site, found: Findings) -> Array:
    """A gradient that is all noise soon halves by chance, so it must halve its lowest so far."""
    noisy = ~jnp.any(found.unsettled) & (found.fall <= 4 * site.eps * jnp.abs(site.value))
    descent = lane.region.feasible(lane.x, -lane.jac) * lane.scales.per_gradient
    return jnp.where(noisy, jnp.fmin(lane.best.grad_norm / max_norm(descent), 1), 1)


def _ran_away(lane: Lane, eps: float) -> Array:
    """Whether rounding alone stopped a descent that is far out and as steep as ever."""
    far = jnp.any(jnp.abs(lane.x) * eps**0.5 > lane.origin.size)
    tangent = dot(jnp.abs(lane.region.feasible(lane.x, -lane.jac)), jnp.abs(lane.x))
    fall = lane.first_fun - lane.fun
    stopped = (lane.phase == STUCK) | (lane.idle > 0)
    return stopped & far & (fall > 2 * jnp.abs(lane.first_fun)) & ~(tangent < 0.1 * fall)
