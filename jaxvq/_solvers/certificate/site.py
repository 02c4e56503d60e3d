"""The point that a certificate examines, its tolerances, and what a solver does with a finding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import ArrayOrNone, PyTree, dot
from jaxvq._solvers.box import Region
from jaxvq._solvers.endings import Ending, first_ending

NEAR_ZERO = 1e-3
"""Zero has no digits to count, so a variable near it is measured by this share of its peak."""


class Precision(NamedTuple):
    """Relative errors: of x and the value, of the gradient, and of products with the Hessian."""

    eps: float
    slope_eps: float
    has_products: bool
    """Without them, products are differences of gradients."""

    @property
    def accuracy(self) -> float:
        """The relative error of x at a regular minimum: MINPACK's eps^⅔, up to 6½ digits."""
        return max(3e-7, self.eps ** (2 / 3))

    @property
    def short(self) -> float:
        """From a step this short, one of Newton's reaches the `accuracy`."""
        return max(1e-5, self.eps**0.5)

    @property
    def shortest(self) -> float:
        """Where Newton's steps do not help, the descent goes on to steps this short."""
        return max(self.short / 1000, 2 * self.eps)

    @property
    def spacing(self) -> float:
        """The relative step of a finite difference. Its error enters a pivot only squared."""
        return self.slope_eps ** (1 / 3)

    @property
    def rounding(self) -> float:
        """A share of the gradient's terms that is clear of their rounding."""
        return self.slope_eps**0.75

    @property
    def flat(self) -> float:
        """A curvature below this share of its terms may be rounding."""
        return self.slope_eps ** (0.75 if self.has_products else 0.5)


class Point(NamedTuple):
    """One evaluation."""

    x: Array
    value: Array
    gradient: Array
    aux: PyTree = None
    tries: Array | None = None
    """The evaluations that it took, if it may take several."""

    @property
    def cost(self) -> Array | int:
        return 1 if self.tries is None else self.tries


class Site(NamedTuple):
    """All that stays the same while one point is examined."""

    point: Point
    region: Region
    precision: Precision
    peak: Array
    """The size that each variable has had or was expected to have. It is never zero."""
    fall: Array
    """How far the value has come down."""
    may_fade: Array
    """The variables that are on a plateau if they have no effect. One that never had any is not."""
    is_final: Array
    """Whether the solver has gone on to the `shortest` steps."""
    spread: ArrayOrNone = None
    """The roots of the diagonal of the solver's H, for differences and conjugate gradients."""
    precondition: Callable[[Array], Array] | None = None
    """The product with that H."""
    slack: Array | None = None
    """The rounding of the gradient, if that is known. No smaller force holds a variable."""

    @property
    def held(self) -> Array:
        return self.holds(self.point)

    def holds(self, point: Point) -> Array:
        force = point.gradient
        force = force if self.slack is None else jnp.where(jnp.abs(force) > self.slack, force, 0)
        return self.region.holds(point.x, force)

    @property
    def gradient(self) -> Array:
        return jnp.where(self.held, 0, self.point.gradient)

    @property
    def pull(self) -> Array:
        """The fall that the gradient promises over a move as large as x."""
        return jnp.sum(jnp.abs(self.gradient) * self.peak)

    @property
    def energy(self) -> Array:
        """The scale of the value: its size, plus how far it has fallen."""
        energy = jnp.abs(self.point.value) + self.fall
        return jnp.where(energy > 0, energy, 1)

    def narrowed(self, diagonal: Array) -> "Site":
        """With `peak` cut to the width of each variable's well.

        One that has shrunk by many powers of ten could not be probed at its first size.
        """
        x, value, *_ = self.point
        width = jnp.sqrt((jnp.abs(value) + self.precision.eps**0.5 * self.fall) / jnp.abs(diagonal))
        widest = jnp.maximum(jnp.abs(x), width / NEAR_ZERO**0.5)
        # A variable that has stayed at 0, on a maximum, takes its size from its curvature.
        is_known = (widest > 0) & (
            (widest < self.peak) | ((x == 0) & (diagonal < 0) & (widest < jnp.inf))
        )
        return self._replace(peak=jnp.where(is_known, widest, self.peak))

    def sizes(self, diagonal: Array) -> Array:
        """The yardstick of each variable, given the Hessian's diagonal.

        One with a large offset, such as a timestamp, is measured by the width of its well.
        """
        size = jnp.maximum(jnp.abs(self.point.x), NEAR_ZERO * self.peak)
        width = jnp.sqrt(self.energy / jnp.abs(diagonal))
        return jnp.where(width < size, jnp.maximum(width, self.precision.eps**0.5 * size), size)

    def terms(self, diagonal: Array) -> Array:
        """√(Σ|Aᵢᵢ|xᵢ² + |f|), whose square is the size of the terms that cancel in the value."""
        x, value, *_ = self.point
        return jnp.sqrt(jnp.sum(x * jnp.abs(diagonal) * x) + jnp.abs(value))


def pattern(n: int, like: Array) -> Array:
    """Fixed pseudo-random numbers in (−1, 1), which share no symmetry with an objective."""
    places = jnp.arange(1, n + 1, dtype=jnp.uint32)
    return (places * places * jnp.uint32(2654435769) >> 8).astype(like.dtype) * 2.0**-23 - 1


MINIMUM, ROUNDED, LOWER, UNSETTLED, PLATEAU, NARROW = range(6)
"""What is found. `ROUNDED` is a minimum that rounding blurs. `LOWER` is a better point, and
`UNSETTLED` a slope that is left. `NARROW` is a valley whose floor the dtype cannot follow."""

# Among kinks a solve can gain a little at each of any number of stalls.
_MOST_STALLS = 24


class Finding(NamedTuple):
    outcome: Array
    point: Point
    """The one that was examined, or a better one."""
    distance: Array
    """The length of Newton's step, in the units in which the curvature is 1."""
    is_short: Array
    """Whether that step is short beside the variables' peaks."""

    @property
    def is_minimum(self) -> Array:
        return self.outcome <= ROUNDED


def first_due(n: int) -> int:
    """The evaluations after which x is examined in any case, as a bad H may never recover."""
    return 100 + 40 * n


def runs_away(site: Site, unit: Array) -> Array:
    """Whether x has grown so far that its first size is lost in half its digits."""
    return jnp.any(jnp.abs(site.point.x) * site.precision.eps**0.5 > unit)


class Record(NamedTuple):
    """What one examination leaves for the next."""

    origin: Array
    """The start, or NaN where a variable that has not moved may be on a plateau."""
    width: Array
    """Each variable's yardstick, as last measured."""
    fun: Array
    distance: Array
    stalls: Array
    is_final: Array
    """Whether the descent goes on to the shortest steps."""
    due: Array
    """The count of evaluations at which x is examined in any case."""
    slack: Array | None = None
    """The `Site`'s."""

    @classmethod
    def first(cls, origin: Array, is_final: bool) -> "Record":
        inf, due = jnp.full((), jnp.inf, origin.dtype), jnp.int32(first_due(origin.size))
        width = jnp.full_like(origin, jnp.inf)
        return cls(origin, width, inf, inf, jnp.int32(0), jnp.bool_(is_final), due)

    def is_stalled(self, site: Site, distance: Array) -> Array:
        """Whether the last descent has neither lowered the value nor halved Newton's step."""
        value = site.point.value
        is_level = value >= self.fun - site.precision.eps ** (2 / 3) * jnp.abs(value)
        return (is_level & ~(distance < self.distance / 2)) | (self.stalls >= _MOST_STALLS)

    def verdict(
        self,
        site: Site,
        finding: Finding,
        unit: Array,
        meets_gtol: Array | None,
        lacks_evaluations: Array,
        lacks_steps: Array,
        otherwise: int,
    ) -> Array:
        """The `Ending`, or the phase in which the solver goes on."""
        (outcome, point, distance, is_short), eps = finding, site.precision.eps
        is_minimum, is_exact, success = finding.is_minimum, outcome == MINIMUM, Ending.SETTLED
        if meets_gtol is not None:
            # A minimum whose gradient is still above `gtol` gets one more descent.
            is_minimum &= meets_gtol | jnp.isfinite(self.fun)
            is_exact, success = meets_gtol, Ending.SMALL_GRADIENT
        # A descent that is far out and as steep as ever is unbounded: only rounding stopped it.
        tangent = dot(jnp.abs(site.gradient), jnp.abs(point.x))
        has_run_away = runs_away(site, unit) & ~(tangent < site.fall / 10)
        has_run_away &= site.fall > 2 * jnp.abs(site.point.value + site.fall)
        is_faint = (tangent > 0) & (tangent < float(jnp.finfo(tangent.dtype).tiny) / eps**3)
        is_stuck = self.is_stalled(site, distance) & self.is_final & (outcome != LOWER)
        outcomes = [
            (has_run_away, Ending.UNBOUNDED),
            (is_minimum & is_exact, success),
            (is_minimum, Ending.ROUNDING),
            (lacks_evaluations, Ending.MAX_STEPS),
            ((outcome == PLATEAU) | (is_faint & ~is_short), Ending.PLATEAU),
            (outcome == NARROW, Ending.BEYOND_THE_DTYPE),
            (lacks_steps, Ending.MAX_STEPS),
            (is_stuck | (self.stalls > _MOST_STALLS), Ending.NO_DESCENT),
        ]
        return first_ending(outcomes, otherwise)

    def after(
        self, site: Site, finding: Finding, sizes: Array, nfev: Array, spent: Array
    ) -> "Record":
        """The record after an examination that took `spent` of the `nfev` evaluations so far."""
        stalls = self.stalls + (nfev - spent < self.due)
        due = nfev + jnp.maximum(nfev // 2, first_due(sizes.size))
        seen = site.point.value, finding.distance
        return Record(self.origin, sizes, *seen, stalls, jnp.bool_(True), due, self.slack)
