"""Probes around a fixed x, which measure the curvature there without asking H.

Up to `MEASURED_N` variables they measure the whole Hessian: one probe along each axis, made
conjugate to those before it. Where little is left of a probe after that, it points along a
valley's floor, and is made again, longer. So the floor's curvature comes from a probe of its own,
and not from a difference of large numbers. For larger n, two probes move every variable at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds, matmul, matvec, select
from jaxvq._solver.settling import MEASURED_N, ROUNDINGS, patterns, tolerance

# How often a probe may be made again, and by what factor it then shrinks or grows at most.
_TRIES, _SHRINK, _GROW = 5, 16.0, 100.0

# A probe is too long if the value rises over it by this share of its terms.
_LOCAL = 0.01

# The share of its rise that a probe along an axis must keep when it is made conjugate.
_DISTINCT = 0.03

# The rise over a probe, as a multiple of the rounding, that is clear along an axis and a floor.
_CLEAR_AXIS, _CLEAR_FLOOR = 1e5, 1e3


class Site(NamedTuple):
    """The point that is surveyed. Values and gradients are in units of a level of the value."""

    x: Array
    value: Array
    gradient: Array
    held: Array
    size: Array
    terms: Array
    eps: float


class Basis(NamedTuple):
    """Conjugate steps, one a row, each scaled to |sᵀy| = 1."""

    steps: Array
    changes: Array
    signs: Array
    """The sign of sᵀy, or 0 where it could not be measured."""
    slopes: Array
    """gᵀs, once the steps before have taken their share of g."""


class Survey(NamedTuple):
    turn: Array
    """Which axis or pattern is being probed."""
    tries: Array
    on_floor: Array
    reach: Array
    """How far a probe moves each variable."""
    response: Array
    """How much that variable's slope rises over it."""
    miss: Array
    """The most by which the trapezoid rule has missed a probe's value: the value's rounding."""
    bent: Array
    """Whether a floor's probe was far from a parabola. Its row overstates the curvature."""
    doubt_above: Array
    """Above this value, what an earlier survey found against a valley still holds."""
    basis: Basis | None

    @property
    def finished(self) -> Array:
        return self.turn >= (2 if self.basis is None else self.reach.size)

    def stiffness(self) -> Array:
        """The root of the Hessian's diagonal."""
        return jnp.sqrt(jnp.abs(self.response)) / jnp.sqrt(self.reach)

    def slope_rounding(self, site: Site) -> Array:
        """About the rounding of each entry of the gradient."""
        return site.eps * (
            jnp.sqrt(jnp.abs(site.value)) * self.stiffness() + jnp.abs(site.gradient)
        )

    def rounding(self, site: Site) -> Array:
        """The rise of the value that one rounding of x, or of the gradient, stands for."""
        return jnp.sum((site.eps * site.x * self.stiffness()) ** 2) + site.eps**2 * abs(site.value)


def blank_survey(like: Array) -> Survey:
    n, zeros, count = like.size, jnp.zeros_like(like), jnp.int32(0)
    square = jnp.zeros((n, n), like.dtype)
    basis = Basis(square, square, zeros, zeros) if n <= MEASURED_N else None
    no, zero = jnp.bool_(False), jnp.zeros((), like.dtype)
    return Survey(count, count, no, zeros, zeros, zero, no, zero + jnp.inf, basis)


def begin(last: Survey, site: Site) -> tuple[Survey, Array]:
    """A new survey, and its first probe's offset."""
    reach = min(32 * tolerance(site.eps), 0.2)
    basis = last.basis and last.basis._replace(signs=jnp.zeros_like(site.x))
    survey = blank_survey(site.x)._replace(
        reach=reach * site.size, doubt_above=last.doubt_above, basis=basis
    )
    return survey, _seed(survey, site)


def take_in(
    survey: Survey, site: Site, s: Array, value: Array, gradient: Array
) -> tuple[Survey, Array]:
    """The survey after a probe at x + s, and the next probe's offset."""
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    y, rise = jnp.where(finite, gradient - site.gradient, 0), value - site.value
    miss = jnp.abs(rise - dot(site.gradient + y / 2, s))
    noise = 100 * site.eps * jnp.abs(site.value) + _CLEAR_FLOOR * survey.rounding(site)
    rough = ~finite | (miss > jnp.maximum(jnp.abs(rise) / 4, noise))

    seeded, again = _read_seed(survey, site, s, y, rough)
    seeded = seeded._replace(
        miss=jnp.where(again | ~finite, survey.miss, jnp.fmax(survey.miss, miss))
    )
    survey, again = select(survey.on_floor, survey, seeded), again & ~survey.on_floor
    floor, on_floor = s, jnp.bool_(False)
    if survey.basis is not None:
        # Along a symmetry the probes grow without end, and would soon measure some other place.
        astray = survey.on_floor & rough & jnp.any(jnp.abs(s) > site.size)
        basis, floor, on_floor = _extend(survey, site, s, y, finite & ~again & ~astray)
        survey = survey._replace(basis=basis, bent=survey.bent | (survey.on_floor & rough))
    repeat = again | on_floor
    survey = survey._replace(
        turn=survey.turn + (~repeat).astype(jnp.int32),
        tries=jnp.where(repeat & (on_floor == survey.on_floor), survey.tries + 1, 0),
        on_floor=on_floor,
    )
    return survey, jnp.where(on_floor, floor, _seed(survey, site))


def _axis(survey: Survey) -> Array:
    return jnp.arange(survey.reach.size, dtype=jnp.int32) == survey.turn


def _seed(survey: Survey, site: Site) -> Array:
    """An axis is probed downhill, so that only a minimum can turn its slope around."""
    if survey.basis is None:
        first, second = jnp.asarray(patterns(2, site.x.size), site.x.dtype)
        return survey.reach * jnp.where(survey.turn == 0, first, second)
    return jnp.where(_axis(survey), jnp.where(site.gradient > 0, -survey.reach, survey.reach), 0)


def _read_seed(
    survey: Survey, site: Site, s: Array, y: Array, rough: Array
) -> tuple[Survey, Array]:
    """Record the response, and say whether the probe must be made again at another length."""
    shrink = _SHRINK * (1 + survey.tries.astype(s.dtype)) ** 4
    if survey.basis is None:
        probed, taken = jnp.ones(s.shape, bool), survey.reach
        response = jnp.maximum(jnp.abs(y), jnp.where(survey.turn == 0, 0, survey.response))
        factor = jnp.where(rough & (survey.turn == 0), 1 / shrink, 1)
    else:
        probed = _axis(survey)
        # A bound may have cut the probe short.
        taken = jnp.where(s == 0, survey.reach, jnp.abs(s))
        response = jnp.where(probed, y * jnp.sign(s), survey.response)
        factor = _better_length(survey, site, s, y)
        factor = jnp.where(rough, jnp.minimum(factor, 1 / shrink), factor)
    shortest = jnp.minimum(ROUNDINGS * site.eps * jnp.abs(site.x), survey.reach)
    reach = jnp.maximum(factor * survey.reach, shortest)
    again = jnp.any(probed & (reach != survey.reach)) & (survey.tries < _TRIES)
    return survey._replace(
        reach=jnp.where(probed, jnp.where(again, reach, taken), survey.reach),
        response=jnp.where(again & probed, 0, response),
    ), again


def _better_length(survey: Survey, site: Site, s: Array, y: Array) -> Array:
    """The factor that makes a probe along an axis both local and clear of rounding, or else 1."""
    rise, rounding, free = jnp.abs(dot(s, y)), survey.rounding(site), _axis(survey) & ~site.held
    # A variable that has shrunk by many orders of magnitude may still matter at its own size.
    share = rise / jnp.maximum(jnp.maximum(site.terms, 1), rounding / site.eps**2)
    too_long = (share > _LOCAL) & (share < jnp.inf) & (site.value != 0)
    unchanged = jnp.any(free & (jnp.abs(y) < _CLEAR_FLOOR * site.eps * jnp.abs(site.gradient)))
    faint = (rise < _CLEAR_AXIS * rounding) & jnp.any(free & (survey.reach < site.size / 100))
    outcomes = [
        (too_long, _LOCAL / jnp.sqrt(share)),
        (unchanged & (survey.tries < _TRIES - 2), _GROW),
        (faint, jnp.fmin(2 * jnp.sqrt(_CLEAR_AXIS * rounding / rise), _GROW)),
    ]
    return first_that_holds(outcomes, jnp.ones_like(rise))


def _extend(
    survey: Survey, site: Site, s: Array, y: Array, usable: Array
) -> tuple[Basis, Array, Array]:
    """Store what is new in a probe as a row. Also the next probe along it, and if one is needed."""
    assert survey.basis is not None
    steps, changes, signs, slopes = survey.basis
    row = _axis(survey)
    earlier = jnp.where(row, 0, signs)
    shares = earlier * matvec(steps, y)
    new_s, new_y = s - matmul(shares, steps), y - matmul(shares, changes)
    gradient = jnp.where(site.held, 0, site.gradient) - matmul(earlier * slopes, changes)
    whole, left = dot(s, y), dot(new_s, new_y)

    noise = 10 * dot(jnp.abs(new_s), survey.slope_rounding(site)) + 30 * survey.rounding(site)
    # A probe that has left a curved floor climbs the wall. Made conjugate, it lands on the floor.
    clean = jnp.abs(whole - left) <= jnp.abs(left) / 10 + noise
    distinct = jnp.abs(left) >= _DISTINCT * jnp.abs(whole)
    resolved = jnp.where(survey.on_floor, clean & (jnp.abs(left) >= noise), distinct)
    clear = resolved & (~survey.on_floor | (jnp.abs(left) >= _CLEAR_FLOOR / 30 * noise))

    scale = 1 / jnp.sqrt(jnp.where(resolved, jnp.abs(left), noise))
    usable &= jnp.isfinite(scale) & jnp.any(row & ~site.held & (survey.response != 0))
    # A probe of a floor that fails leaves the row of the one before.
    written = row & (usable | ~survey.on_floor)
    step, change = (jnp.where(usable, scale * vector, 0) for vector in (new_s, new_y))
    basis = Basis(
        jnp.where(written[:, None], step[None, :], steps),
        jnp.where(written[:, None], change[None, :], changes),
        jnp.where(written, jnp.where(usable & resolved, jnp.sign(left), 0), signs),
        jnp.where(written, dot(gradient, step), slopes),
    )
    growth = jnp.clip(jnp.sqrt(_CLEAR_FLOOR * noise / jnp.abs(left)), 1, _GROW)
    return basis, growth * new_s, usable & ~clear & ~(survey.on_floor & (survey.tries >= _TRIES))
