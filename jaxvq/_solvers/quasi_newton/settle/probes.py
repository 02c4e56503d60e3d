"""Which probes a survey makes, one for each evaluation.

1. Seeds find how each slope responds: the axes up to `MEASURED_N` variables, and beyond that two
   patterns that move every variable at once.
2. Each axis is made conjugate to those before it, which gives the whole Hessian. Where little is
   left of it then, that points along a valley's floor, and is probed in turn. So a floor's
   curvature does not come from a difference of large numbers.
3. If a saddle or a narrow valley is suspected and not yet ruled out, conjugate gradients hunt for
   the lowest curvature.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, matmul, matvec, max_norm, select
from jaxvq._solvers.quasi_newton.settle.limits import BEND, CLEAR, LOCAL, ROUNDINGS
from jaxvq._solvers.quasi_newton.settle.point import Point
from jaxvq._solvers.quasi_newton.settle.survey import Basis, Site, Survey

# How often a probe may be made again, and by what factor it then shrinks, or grows at most.
_TRIES, _SHRINK, _GROW = 5, 16.0, 100.0

# The share of its curvature that an axis must keep when it is made conjugate.
_DISTINCT = 0.03

# The most probes of a hunt. They find a negative curvature down to about 1/50² of the largest.
_HUNT = 50


def begin(last: Survey, site: Site) -> tuple[Survey, Array]:
    """A new survey, and its first probe's offset."""
    reach = site.point.limits.reach * site.size
    basis = last.basis and last.basis._replace(signs=jnp.zeros_like(reach))
    survey = Survey.blank(reach)._replace(reach=reach, basis=basis)
    return survey, _seed(survey, site.point)


def take_in(survey: Survey, site: Site, s: Array, rise: Array, y: Array) -> tuple[Survey, Array]:
    """The survey after a probe at x + s, and the next probe's offset."""
    point, seeds = site.point, 2 if survey.basis is None else s.size
    finite, hunting = jnp.isfinite(rise) & jnp.all(jnp.isfinite(y)), survey.turn >= seeds
    y, blur = jnp.where(finite & ~point.held, y, 0), survey.value_rounding(point)
    miss = jnp.where(finite, jnp.abs(rise - dot(point.gradient + y / 2, s)), jnp.inf)
    rough = ~(miss <= jnp.fmax(jnp.abs(rise) / 4, blur)) | ~finite

    is_seed = ~survey.on_floor & ~hunting
    seeded, again = _read_seed(survey, site, s, y, miss, rough)
    survey, again = select(is_seed, seeded, survey), again & is_seed

    bend = BEND * point.steepness * max_norm(s / site.size) ** 2
    concave = ~again & (dot(s, y) < -bend - survey.curvature_rounding(point, s)) & (rise <= blur)
    survey = survey._replace(downhill=jnp.where(concave, s, survey.downhill))

    floor, on_floor, suspect = s, jnp.bool_(False), site.symmetric
    if survey.basis is not None:
        # A probe that has left a bent floor says nothing of it. A shorter one gets a last chance.
        astray = survey.on_floor & rough & (miss > survey.shown_rounding(point))
        basis, floor, unclear = _extend(survey, point, s, y, finite & ~again & ~astray)
        floor = jnp.where(astray, s / _SHRINK, floor)
        tries = jnp.maximum(survey.tries, jnp.where(astray, _TRIES - 2, 0))
        on_floor = (unclear | astray) & ~(survey.on_floor & (tries >= _TRIES))
        survey = survey._replace(basis=basis, tries=tries)
        suspect &= jnp.any((basis.signs <= 0) & ~point.held)
    else:
        suspect |= point.is_steep & ~survey.shows_zero(point)
        softness = jnp.sqrt(survey.terms(s) / jnp.abs(dot(s, y)))
        survey = survey._replace(softest=jnp.fmax(survey.softest, jnp.where(hunting, softness, 0)))
    residual, onward, exhausted = _hunt(survey, site, s, y, hunting)

    repeat = again | on_floor
    turn = survey.turn + (~repeat).astype(jnp.int32)
    over = ~suspect | exhausted | jnp.any(survey.downhill != 0) | (turn >= seeds + _HUNT)
    survey = survey._replace(
        turn=jnp.where((turn >= seeds) & over, -1, turn),
        tries=jnp.where(repeat & (on_floor == survey.on_floor), survey.tries + 1, 0),
        on_floor=on_floor,
        residual=residual,
    )
    offset = jnp.where(on_floor, floor, onward)
    offset = jnp.where(dot(point.gradient, offset) > 0, -offset, offset)
    return survey, jnp.where(on_floor | (turn >= seeds), offset, _seed(survey, point))


def _seed(survey: Survey, point: Point) -> Array:
    """An axis is probed downhill, so that only a minimum can turn its slope around."""
    offset = jnp.where(point.gradient > 0, -survey.reach, survey.reach)
    if survey.basis is None:
        first, second = _patterns(offset)
        offset = survey.reach * jnp.where(survey.turn == 0, first, second)
    return jnp.where(survey.probed & ~point.held, offset, 0)


def _patterns(like: Array) -> Array:
    """Two irregular rows with entries of either sign and of size 1/2 to 1, by a hash."""
    index = jnp.arange(1, 2 * like.size + 1, dtype=jnp.uint32).reshape(-1, 2).T
    bits = index * index * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(like.dtype)


def _read_seed(
    survey: Survey, site: Site, s: Array, y: Array, miss: Array, rough: Array
) -> tuple[Survey, Array]:
    """Record the response, and say whether the seed must be probed again at another length."""
    point, probed = site.point, survey.probed
    # Where a shorter probe is no smoother, the bottom is flat like that of x⁴, or it is all noise.
    hopeless = (survey.tries > 0) & (miss <= point.cancelled)
    shorter = jnp.where(
        rough & ~hopeless, 1 / (_SHRINK * (1 + survey.tries.astype(s.dtype)) ** 4), 1
    )
    if survey.basis is None:
        taken, factor = survey.reach, jnp.where(survey.turn == 0, shorter, 1)
        response = jnp.maximum(jnp.abs(y), survey.response)
    else:
        # A bound may have cut the probe short.
        taken = jnp.where(s == 0, survey.reach, jnp.abs(s))
        response = jnp.where(probed, y * jnp.sign(s), survey.response)
        factor = _better_length(survey, site, s, y)
        factor = jnp.where(shorter < 1, jnp.minimum(factor, shorter), factor)
    # A variable that has shrunk by many orders of magnitude may overflow at the size that it had.
    own = point.limits.reach * jnp.abs(point.x) / survey.reach
    factor = jnp.where((miss == jnp.inf) & (own > 0), jnp.minimum(factor, own), factor)
    # In half precision, a probe could otherwise round to no move at all.
    shortest = jnp.minimum(ROUNDINGS * point.limits.eps * jnp.abs(point.x), survey.reach)
    reach = jnp.maximum(factor * survey.reach, shortest)
    again = jnp.any(probed & ~point.held & (reach != survey.reach)) & (survey.tries < _TRIES)
    return survey._replace(
        reach=jnp.where(probed, jnp.where(again, reach, taken), survey.reach),
        response=jnp.where(again & probed, 0, response),
        miss=jnp.where(again | (miss == jnp.inf), survey.miss, jnp.maximum(survey.miss, miss)),
    ), again


def _better_length(survey: Survey, site: Site, s: Array, y: Array) -> Array:
    """The factor that makes a probe along an axis both local and clear of rounding, or else 1."""
    point, rise = site.point, jnp.abs(dot(s, y))
    # A variable that has shrunk by many orders of magnitude may still matter at its own size.
    most = LOCAL * jnp.maximum(jnp.maximum(site.terms, survey.terms(point.x)), 1) + point.cancelled
    unchanged = rise < CLEAR * point.limits.eps * jnp.abs(dot(s, point.gradient))
    least = CLEAR / LOCAL * survey.rounding(point)
    faint = (rise < least) & jnp.all(jnp.abs(s) < LOCAL * site.size)
    outcomes = [
        ((rise > most) & (point.value != 0), jnp.sqrt(LOCAL * most / rise)),
        (unchanged & (survey.tries < _TRIES - 2), _GROW),
        (faint, jnp.fmin(2 * jnp.sqrt(least / rise), _GROW)),
    ]
    return first_that_holds(outcomes, jnp.ones_like(rise))


def _extend(
    survey: Survey, point: Point, s: Array, y: Array, usable: Array
) -> tuple[Basis, Array, Array]:
    """Store what is new in a probe as a row. Also the next probe along it, and if one is needed."""
    assert survey.basis is not None
    (steps, changes, signs, slopes), row = survey.basis, survey.probed
    earlier = jnp.where(row, 0, signs)
    shares = earlier * matvec(steps, y)
    new_s, new_y = s - matmul(shares, steps), y - matmul(shares, changes)
    gradient = point.gradient - matmul(earlier * slopes, changes)
    whole, left, noise = dot(s, y), dot(new_s, new_y), survey.curvature_rounding(point, new_s)

    # A probe that has left a bent floor climbs the wall. Made conjugate, it lands on the floor.
    clean = (jnp.abs(whole - left) <= jnp.abs(left) / 10 + noise) & (jnp.abs(left) >= noise)
    # A change of sign is probed too, since negative curvature must be seen to be followed.
    distinct = left * jnp.sign(whole) >= _DISTINCT * jnp.abs(whole)
    resolved = jnp.where(survey.on_floor, clean, distinct)
    clear = resolved & (~survey.on_floor | (jnp.abs(left) >= CLEAR**0.5 * noise))

    scale = 1 / jnp.sqrt(jnp.where(resolved, jnp.abs(left), noise))
    usable &= jnp.isfinite(scale) & jnp.any(row & (survey.response != 0))
    # A probe of a floor that fails leaves the row of the one before.
    written = row & (usable | ~survey.on_floor)
    step, change = (jnp.where(usable, scale * vector, 0) for vector in (new_s, new_y))
    basis = Basis(
        jnp.where(written[:, None], step[None, :], steps),
        jnp.where(written[:, None], change[None, :], changes),
        jnp.where(written, jnp.where(usable & resolved, jnp.sign(left), 0), signs),
        jnp.where(written, dot(gradient, step), slopes),
    )
    growth = jnp.clip(jnp.sqrt(CLEAR * noise / jnp.abs(left)), 1, _GROW)
    return basis, growth * new_s, usable & ~clear


def _hunt(
    survey: Survey, site: Site, s: Array, y: Array, begun: Array
) -> tuple[Array, Array, Array]:
    """A step of conjugate gradients on Bu = a pattern: the residual, the next probe, and if done.

    No step along positive curvature shortens the residual's part along negative curvature. So the
    steps either meet that, or prove that there is none.
    """
    unit, curvature = jnp.minimum(survey.reach, site.point.limits.reach * site.size), dot(s, y)
    s, y = s / unit, y * unit / curvature
    first = jnp.where(site.point.held, 0, _patterns(s)[0])
    residual = jnp.where(begun, survey.residual - dot(survey.residual, s) * y, first)
    onward = residual - jnp.where(begun, dot(residual, y) * s, 0)
    exhausted = begun & ~((curvature > 0) & (dot(residual, residual) > LOCAL**2))
    return residual, unit * onward / max_norm(onward), exhausted
