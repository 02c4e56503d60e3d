"""What a solver does with a finding: it ends, with the reason, or descends again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import dot, first_that_holds
from jaxvq._solvers.certificate.site import Point, Site
from jaxvq._solvers.endings import Ending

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
    """Some times the evaluations that a hard problem takes. A bad H may never recover."""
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
        return cls(
            origin, jnp.full_like(origin, jnp.inf), inf, inf, jnp.int32(0), jnp.bool_(is_final), due
        )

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
            # The gradient gets one more descent in which to meet it.
            is_minimum &= meets_gtol | jnp.isfinite(self.fun)
            is_exact, success = meets_gtol, Ending.SMALL_GRADIENT
        # Rounding alone has stopped a descent that is far out, and as steep as ever.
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
        return first_that_holds([(a, int(ending)) for a, ending in outcomes], jnp.int32(otherwise))

    def after(
        self, site: Site, finding: Finding, sizes: Array, nfev: Array, spent: Array
    ) -> "Record":
        """The examination has `spent` so many of `nfev` evaluations."""
        stalls = self.stalls + (nfev - spent < self.due)
        due = nfev + jnp.maximum(nfev // 2, first_due(sizes.size))
        return Record(
            self.origin,
            sizes,
            site.point.value,
            finding.distance,
            stalls,
            jnp.bool_(True),
            due,
            self.slack,
        )
