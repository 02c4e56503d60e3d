"""Where Newton's test cannot tell, walks along each direction do, both ways and ever further.

A walk ends once the value has risen or fallen by more than its noise. A fall shows a saddle or an
inflection. A rise on both sides shows a minimum without curvature, and on one side a tail. A
direction that is level on both is a symmetry, unless it is that of a variable without effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import dot, first_that_holds, matvec, max_norm, select
from jaxvq._solvers.certificate.hessian import Whole
from jaxvq._solvers.certificate.newton import Newton
from jaxvq._solvers.certificate.site import Point, Site, pattern

# The first probe is this many short steps away, and each next one this many times as far.
_FIRST, _GROWTH = 3, 32

# The noise is measured at so many points, and a change must be this many times their largest.
_SAMPLES, _MARGIN = 2, 8

# In a curved valley a straight probe climbs the wall. So many Newton steps take it to the floor.
_CORRECTIONS = 2

# The first directions mix all the soft ones. Each after the first is turned by the last gradient
# toward the lowest curvature, as in the power method.
_MIXED = 3

# A mixed direction that is level this far both ways stands for all the soft ones.
_LEVEL_PROBES = 2


# How a walk has ended. A NaN or a wall says nothing either way.
_LEVEL, _UNDEFINED, _RISEN = -1, 0, 1


class Walk(NamedTuple):
    """Along one direction, in one sense."""

    direction: Array
    length: Array
    low: Array
    """The longest length so far that was level."""
    high: Array
    """The longest that will be tried."""
    probes: Array
    """Those so far that were level."""
    corrections: Array

    @classmethod
    def begin(cls, site: Site, x: Array, direction: Array, size: Array) -> "Walk":
        """A walk as long as x is large. It stops short of zero, where a symmetry of scale ends."""
        share, zero = jnp.abs(direction) / site.peak, jnp.int32(0)
        nears_zero = (share == jnp.max(share)) & (x * direction < 0) & (4 * jnp.abs(x) > site.peak)
        high = jnp.min(jnp.where(nears_zero, -x / direction, 1 / jnp.max(share)))
        # Near zero a small error of the direction would leave the valley. So variables that shrink
        # nearly in proportion are made to do so exactly.
        error = jnp.abs(direction + x / high)
        is_alike = (error < jnp.abs(direction)) & (error < site.peak * jnp.max(share) / 100)
        direction = jnp.where(jnp.any(nears_zero) & is_alike, -x / high, direction)
        length = _FIRST * site.precision.short / max_norm(direction / size)
        return cls(direction, length, jnp.zeros_like(length), 0.999 * high, zero, zero)

    def further(self) -> "Walk":
        length = jnp.where(2 * _GROWTH * self.length < self.high, _GROWTH * self.length, self.high)
        return Walk(
            self.direction, length, self.length, self.high, self.probes + 1, 0 * self.probes
        )

    def halved(self, is_level: Array) -> "Walk":
        """Toward the place where the value begins to rise."""
        low, high = select(is_level, (self.length, self.high), (self.low, self.length))
        return Walk(self.direction, (low + high) / 2, low, high, self.probes, 1 + self.corrections)


class Probes(NamedTuple):
    number: Array
    """Of the direction. It is negative for a sample of the noise."""
    walk: Walk
    target: Array
    noise: Array
    ahead: Array
    """How the last walk ended."""
    depth: Array
    """Its level probes."""
    lower: Point
    """The base of the walks, until one falls."""
    calls: Array
    goes_on: Array
    is_back: Array
    falls: Array
    rises: Array
    is_sloped: Array
    """Whether a first probe has left a slope unturned: at a kink, short of the end, or of a
    wrong gradient."""
    is_open: Array
    """Whether x is on a tail or a plateau."""
    is_symmetry: Array

    @classmethod
    def begin(cls, site: Site, basis: Whole, newton: Newton, is_wanted: Array) -> "Probes":
        site = site.narrowed(basis.diagonal)
        base, zero, number = newton.best, jnp.int32(0), jnp.int32(-_SAMPLES)
        length = jnp.zeros_like(base.value)
        walk = Walk(0 * site.peak, length, length, length, zero, zero)
        noise, flags = _MARGIN * site.precision.eps * jnp.abs(base.value), [jnp.bool_(False)] * 6
        target = _sample(site, base, number)
        return cls(number, walk, target, noise, zero, zero, base, zero, is_wanted, *flags)

    def take(self, site: Site, basis: Whole, newton: Newton, seen: Point) -> "Probes":
        site = site.narrowed(basis.diagonal)
        base, walk, walks = newton.best, self.walk, self.number >= 0
        rise = seen.value - base.value
        miss = _MARGIN * jnp.abs(rise - dot(base.gradient, seen.x - base.x))
        sampled = jnp.where(~walks & (miss > self.noise) & (miss < jnp.inf), miss, self.noise)
        others = jnp.arange(len(basis.rows), dtype=jnp.int32) != self.number - _MIXED
        pull, left = (jnp.where(others, basis.whiten(site, a.gradient), 0) for a in (seen, base))
        noise = sampled + dot(left, left) * newton.holds
        noise += (site.precision.eps * site.terms(basis.diagonal)) ** 2

        wall = dot(pull, pull) / 2
        is_level = (rise <= noise) | (jnp.abs(rise - wall) <= noise)
        is_level &= jnp.any(site.region.feasible(base.x, walk.direction) != 0)
        corrects = walks & ~is_level & (wall < 4 * rise) & (rise < 4 * wall)
        corrects &= walk.corrections < _CORRECTIONS
        nears_a_bottom = (walk.probes == 0) & (seen.value == 0) & (base.value > 0)
        falls = walks & ((rise < -noise) | nears_a_bottom)
        by_slopes = dot(base.gradient + seen.gradient, seen.x - base.x) / 2
        is_wrong = falls & (walk.probes == 0) & (by_slopes > noise - rise / 2)
        falls &= ~is_wrong

        # Where a value of exactly 0 begins to rise, a hinge is convex, and a tail has underflowed.
        bisects = walks & is_bottom(base) & (rise < jnp.inf) & (walk.probes > 0)
        bisects &= (rise > 0) | (walk.corrections > 0)
        jump = rise - 2 * jnp.where(rise > float(jnp.finfo(rise.dtype).tiny) ** 0.5, noise, 0)
        tangent = dot(seen.gradient, walk.direction) * (walk.length - walk.low)
        is_tail = bisects & (2 * tangent < jump)
        bracket = (walk.length - walk.low) * max_norm(walk.direction / site.peak)
        is_level &= ~bisects
        corrected = walk._replace(corrections=walk.corrections + 1)
        goes_on = jnp.where(bisects, bracket > site.precision.short, corrects)
        goes_on |= (self.number < -1) | (walks & is_level & (walk.length < walk.high))
        walk = select(bisects, walk.halved(rise <= 0), select(corrects, corrected, walk.further()))

        now = self._replace(noise=sampled, calls=self.calls + seen.cost)
        after = lax.cond(
            goes_on,
            lambda: now._replace(walk=walk, number=self.number + ~walks),
            lambda: now._ended(site, basis, newton, seen, is_level, noise),
        )
        target = base.x + after.walk.length * after.walk.direction
        target = jnp.where(after.number < 0, _sample(site, base, after.number), target)
        target = lax.cond(
            corrects & ~bisects, lambda: seen.x + basis.newton_step(site, pull), lambda: target
        )
        return after._replace(
            target=jnp.where(jnp.isfinite(target), target, base.x),
            lower=select(falls, seen, base),
            goes_on=after.goes_on & ~(falls | is_tail | is_wrong),
            falls=falls,
            is_sloped=after.is_sloped | is_wrong | ~(noise < jnp.inf),
            is_open=after.is_open | is_tail,
        )

    def _ended(
        self, site: Site, basis: Whole, newton: Newton, seen: Point, is_level: Array, noise: Array
    ) -> "Probes":
        """What a walk that has ended shows, and the next walk."""
        base, walk, walks = newton.best, self.walk, self.number >= 0
        rise = seen.value - base.value
        outcome = first_that_holds(
            [(is_level, _LEVEL), (jnp.isfinite(rise), _RISEN)], jnp.int32(_UNDEFINED)
        )
        # A probe that a bound has deflected says nothing about its direction.
        straight = base.x + walk.length * walk.direction
        aside = max_norm((site.region.project(straight) - straight) / site.peak)
        is_cut = aside > site.precision.short
        slope = jnp.abs(dot(site.region.feasible(base.x, -base.gradient), walk.direction))
        is_sloped = slope * walk.length > jnp.where(outcome == _RISEN, rise, 0) / 8 + noise
        is_sloped &= (walk.probes == 0) & ~is_level & (self.number >= _MIXED)

        is_faint = faint_variables(site, basis, newton, noise)
        share = jnp.abs(walk.direction) / site.peak
        has_no_effect = jnp.any(is_faint & (2 * share >= jnp.max(share)))
        rises = walks & (outcome == _RISEN)
        outcome = jnp.where(is_cut & ~is_level, _UNDEFINED, outcome)
        is_open = (outcome * self.ahead < 0) | ((outcome + self.ahead < 0) & has_no_effect)
        is_open &= self.is_back & ~is_bottom(base)
        depth = jnp.where(is_level, _LEVEL_PROBES, walk.probes)
        is_symmetry = (self.number == 0) & (jnp.minimum(depth, self.depth) >= _LEVEL_PROBES)
        is_symmetry = self.is_symmetry | (self.is_back & is_symmetry & newton.holds)

        turns = walks & ~self.is_back
        number = jnp.where(turns, self.number, self._next(basis, newton, is_symmetry, is_faint))
        goes_on = (number < _MIXED + len(basis.rows)) & ~is_open
        direction = lax.cond(
            turns | ~goes_on,
            lambda: -walk.direction,
            lambda: self._direction(site, basis, number, seen),
        )
        size = jnp.where(number < _MIXED, site.peak, site.sizes(basis.diagonal))
        return self._replace(
            number=number,
            walk=Walk.begin(site, base.x, direction, size),
            ahead=outcome,
            depth=depth,
            goes_on=goes_on,
            is_back=turns,
            rises=self.rises | rises,
            is_sloped=self.is_sloped | is_sloped,
            is_open=is_open,
            is_symmetry=is_symmetry,
        )

    def _next(self, basis: Whole, newton: Newton, is_symmetry: Array, is_faint: Array) -> Array:
        """The number of the next direction.

        The firm ones are walked too if Newton's test has failed. A symmetry spares all but those
        of variables without effect.
        """
        alone = jnp.where(newton.holds, basis.is_soft, jnp.any(basis.rows != 0, axis=1))
        alone &= ~is_symmetry | (is_faint if is_faint.size == alone.size else jnp.any(is_faint))
        soft = jnp.sum(basis.is_soft & ~is_symmetry, dtype=jnp.int32)
        wanted = jnp.append(soft > np.minimum(np.arange(_MIXED, dtype=np.int32), 1), alone)
        numbers = jnp.arange(wanted.size, dtype=jnp.int32)
        return jnp.min(jnp.where(wanted & (numbers > self.number), numbers, wanted.size))

    def _direction(self, site: Site, basis: Whole, number: Array, seen: Point) -> Array:
        """Conjugate to the firm directions, unless it is one of them."""
        rows, is_own = basis.rows, jnp.arange(len(basis.rows), dtype=jnp.int32) == number - _MIXED
        per_reach = jnp.where(basis.is_soft, 1 / basis.reaches(site), 0)
        inward = site.region.inward(site.point.x, site.peak * site.precision.short)
        signs = jnp.where(matvec(rows, inward / site.peak**2) < 0, -1, 1)
        mixed = per_reach * (1 + pattern(len(rows), inward) / 2) * signs
        downhill = -per_reach * (per_reach * matvec(rows, seen.gradient))
        weights = first_that_holds([(number == 0, mixed), (number < _MIXED, downhill)], is_own)
        new, old = (
            a / max_norm(a / site.peak) for a in (matvec(rows.T, weights), self.walk.direction)
        )
        direction = jnp.where((number > 0) & (number < _MIXED), jnp.nan_to_num(new) + old, new)
        return direction - matvec(rows.T, jnp.where(is_own, 0, matvec(basis.images, direction)))


def faint_variables(site: Site, basis: Whole, newton: Newton, noise: Array) -> Array:
    """The variables with too little effect on the value for a first probe to show."""
    effect = (jnp.abs(basis.diagonal) * site.peak + jnp.abs(newton.best.gradient)) * site.peak
    is_hidden = _FIRST * site.precision.short * effect <= noise
    return is_hidden & site.may_fade & ~site.held & ~newton.gains_a_slope


def is_bottom(base: Point) -> Array:
    return (base.value == 0) & jnp.all(base.gradient == 0)


def _sample(site: Site, base: Point, number: Array) -> Array:
    """A point a few roundings from `base`, for measuring the noise of the value."""
    step = (11 * number + 18) * site.precision.eps * site.peak * (2 + pattern(base.x.size, base.x))
    return base.x + jnp.where(site.held, 0, step)
