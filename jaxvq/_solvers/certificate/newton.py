"""Newton's test. Where the gradient is linear over twice the Newton step, a minimum lies within it.

That is Kantorovich's theorem (Dennis and Schnabel, section 5.3). Newton's steps polish x, and each
must be far shorter than the last. They may leave a direction untried, so linearity is then checked
at an offset along every firm one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import first_that_holds, max_norm, select
from jaxvq._solvers.box import Box
from jaxvq._solvers.certificate.hessian import Krylov, Whole
from jaxvq._solvers.certificate.site import Point, Site

# The theorem allows an error of half the offset, and an inflection, a flat bottom and a tail all
# make that much or more. This leaves a margin.
_LINEAR = 1 / 8

_MOST_STEPS = 6

# The share of their sizes by which held variables are tried off their bounds.
_INWARD = 1e-3

# What the next evaluation is for, and then the outcome.
_POLISH, _OFFSET, _RELEASE, _HOLDS, _FAILS, _FALLS = range(6)


class Newton(NamedTuple):
    phase: Array
    target: Array
    best: Point
    """The polished point."""
    left: Array
    """The whitened gradient there."""
    allowed: Array
    """Its largest error at `target`."""
    calls: Array
    is_exact: Array
    """Whether x has its `accuracy`, and not only what rounding allows."""
    gains_a_slope: Array
    """The variables that have a slope once the held ones leave their bounds."""

    @classmethod
    def begin(cls, site: Site, hessian: Whole | Krylov) -> "Newton":
        x, left = site.point.x, hessian.whiten(site, site.gradient)
        target = site.region.project(x + hessian.newton_step(site, left))
        allowed, count = 2 * _LINEAR * max_norm(left), jnp.int32(0)
        first = cls(
            jnp.int32(_POLISH), target, site.point, left, allowed, count, count == 0, x != x
        )
        return select(jnp.all(target == x), first._polished(site, hessian), first)

    @property
    def goes_on(self) -> Array:
        return self.phase < _HOLDS

    @property
    def holds(self) -> Array:
        return self.phase == _HOLDS

    @property
    def falls(self) -> Array:
        """Whether `best` lies lower, off bounds that seemed to hold."""
        return self.phase == _FALLS

    def take(self, site: Site, hessian: Whole | Krylov, seen: Point) -> "Newton":
        diagonal, left = hessian.diagonal_at(site), hessian.whiten(site, seen.gradient)
        error, terms = max_norm(left), site.terms(diagonal)
        counted = self._replace(calls=self.calls + seen.cost)

        def polish() -> Newton:
            is_rounding = error <= site.precision.rounding * terms
            # A wrong `jac` also has zeros, so the value must not rise either.
            is_good = seen.value <= site.point.value + site.precision.eps**0.5 * terms**2
            is_good &= (error <= self.allowed) | is_rounding
            is_good &= jnp.all(site.holds(seen) | ~site.held)
            target = site.region.project(seen.x + hessian.newton_step(site, left))
            negligible = site.precision.accuracy * site.narrowed(diagonal).sizes(diagonal)
            step = jnp.abs(target - seen.x)
            # A variable near zero cannot have digits of its own, and is measured by its effect.
            least = site.precision.accuracy * jnp.minimum(terms, jnp.sqrt(site.energy))
            is_slight = step * jnp.sqrt(jnp.abs(diagonal)) <= least
            is_exact = jnp.all((step <= negligible) | (is_slight & is_rounding))
            has_stalled = (error > self.allowed) | (self.calls > 2 * seen.cost)
            is_done = is_exact | (is_rounding & has_stalled)
            after = counted._replace(
                target=target, best=seen, left=left, allowed=error / 2, is_exact=is_exact
            )
            after = lax.cond(is_done, lambda: after._polished(site, hessian), lambda: after)
            is_good &= is_done | (self.calls < _MOST_STEPS * seen.cost)
            return select(is_good, after, counted._replace(phase=jnp.int32(_FAILS)))

        def compare() -> Newton:
            predicted = self.left + hessian.predicted(site, seen.x - self.best.x)
            is_linear = (max_norm(left - predicted) <= self.allowed) & ~jnp.isnan(seen.value)
            return select(
                is_linear, counted._checked(site), counted._replace(phase=jnp.int32(_FAILS))
            )

        after = lax.cond(self.phase == _POLISH, polish, compare)
        if isinstance(site.region, Box):
            return select(self.phase == _RELEASE, self._released(site, seen), after)
        return after

    def _polished(self, site: Site, hessian: Whole | Krylov) -> "Newton":
        """Name the offset for the test of linearity.

        It is at least a quarter of the first Newton step, so that it is clear of any noise.
        """
        x, diagonal = self.best.x, hessian.diagonal_at(site)
        rounding = site.precision.rounding * site.terms(diagonal)
        length = jnp.maximum(2 * max_norm(self.left), hessian.distance(site) / 4)
        length = jnp.maximum(length, rounding / _LINEAR)
        if not site.precision.has_products:
            # Differences can show a curvature that is only their own truncation error.
            size = max_norm(jnp.sqrt(jnp.abs(diagonal)) * site.sizes(diagonal))
            length = jnp.where(length > 0, length, site.precision.rounding * size)
        target = x + site.region.inward(x, length * hessian.offset(site))
        after = self._replace(phase=jnp.int32(_OFFSET), target=target, allowed=_LINEAR * length)
        # Where x, the value and the gradient are all 0, there is no length to try.
        return select(length == 0, self._checked(site), after)

    def _checked(self, site: Site) -> "Newton":
        """Name a last trial, inside the bounds that hold.

        At a corner the gradient can be zero though the value falls inward, as that of −xy does at
        0.
        """
        if not isinstance(site.region, Box):
            return self._replace(phase=jnp.int32(_HOLDS))
        x, step = self.best.x, _INWARD * site.sizes(0 * site.peak)
        target = site.region.project(x + site.held * jnp.where(x > site.region.lower, -step, step))
        phase = jnp.where(jnp.any(target != x), jnp.int32(_RELEASE), _HOLDS)
        return self._replace(phase=phase, target=target)

    def _released(self, site: Site, seen: Point) -> "Newton":
        falls = seen.value < self.best.value - 8 * site.precision.eps * jnp.abs(self.best.value)
        return self._replace(
            phase=first_that_holds([(falls, _FALLS)], jnp.int32(_HOLDS)),
            best=select(falls, seen, self.best),
            calls=self.calls + seen.cost,
            gains_a_slope=seen.gradient != self.best.gradient,
        )
