"""Whether a point is a minimum, judged by the true Hessian and by nothing that the solver learned.

It has three stages: the `hessian` is measured, `newton`'s test is made, and where that cannot tell
there are `probes`. Each stage names a point and is told what is there, like a solver. `examine`
runs them through, and an `Examination` one evaluation at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import first_that_holds, matvec, max_norm, when
from jaxvq._solvers.certificate.hessian import Krylov, Regular, Shifted, Whole
from jaxvq._solvers.certificate.newton import Newton
from jaxvq._solvers.certificate.probes import Probes, faint_variables
from jaxvq._solvers.certificate.site import (
    LOWER,
    MINIMUM,
    NARROW,
    PLATEAU,
    ROUNDED,
    UNSETTLED,
    Finding,
    Point,
    Precision,
    Site,
)

__all__ = ["Examination", "Finding", "Point", "Precision", "Site", "examine", "examine_quickly"]

WHOLE_UP_TO = 48
"""The largest n whose whole Hessian is measured. That costs about a fifth of a descent."""

# Up to this n the loop over the Hessian's rows is written out.
_UNROLLED = 4

_MOST_FOR_A_SYMMETRY = 20

# A level floor is a symmetry if the curvature that rounding hides could hide no fall above this
# share of the value.
_HIDDEN_FALL = 1e-4

Visit = Callable[[Array], Point]
"""The evaluation at the nearest allowed point."""


class Examination(NamedTuple):
    stage: Array
    hessian: Whole | Krylov
    newton: Newton
    probes: Probes
    calls: Array

    @classmethod
    def begin(cls, site: Site, hessian: Whole | Krylov) -> "Examination":
        newton, zero = Newton.begin(site, hessian), jnp.int32(0)
        return cls(
            zero, hessian, newton, Probes.begin(site, hessian.basis(site), newton, zero > 0), zero
        )

    @property
    def goes_on(self) -> Array:
        return self.stage < 3

    def ask(self, site: Site) -> Array:
        targets = [(self.stage == 0, _beside(site, self.hessian.direction(site)))]
        return first_that_holds(
            [*targets, (self.stage == 1, self.newton.target)], self.probes.target
        )

    def tell(self, site: Site, seen: Point) -> "Examination":
        hessian, v = self.hessian, self.hessian.direction(site)
        stages = [
            lambda: self._replace(hessian=hessian.take(site, v, difference(site, v, seen))),
            lambda: self._replace(newton=self.newton.take(site, hessian, seen)),
            lambda: self._replace(
                probes=self.probes.take(site, hessian.basis(site), self.newton, seen)
            ),
            lambda: self,
        ]
        return lax.switch(self.stage, stages)._replace(calls=self.calls + self.goes_on)

    def advanced(self, site: Site, is_stalled: Callable[[Array], Array]) -> "Examination":
        """On to the next stage that wants an evaluation."""

        def test(exam: Examination) -> Examination:
            return exam._replace(stage=exam.stage + 1, newton=Newton.begin(site, exam.hessian))

        def probe(exam: Examination) -> Examination:
            probes = _first_probes(site, exam.hessian, exam.newton, is_stalled)
            return exam._replace(stage=exam.stage + 1, probes=probes)

        exam = when((self.stage == 0) & ~self.hessian.goes_on, test, self)
        exam = when((exam.stage == 1) & ~exam.newton.goes_on, probe, exam)
        return exam._replace(stage=exam.stage + ((exam.stage == 2) & ~exam.probes.goes_on))

    def finding(self, site: Site, may_be_level: Array | bool = False) -> Finding:
        """The outcome so far.

        A value that is the same all around is a plateau, unless `may_be_level`.
        """
        basis, newton, probes = self.hessian.basis(site), self.newton, self.probes
        site = site.narrowed(basis.diagonal)
        base, is_soft = newton.best, jnp.any(basis.is_soft)
        is_level_all_around = ~probes.rises & ~jnp.any(basis.diagonal != 0) & ~jnp.any(site.held)
        is_level_all_around &= jnp.logical_not(may_be_level)
        outcomes = [
            (newton.falls | probes.falls, LOWER),
            (site.energy < float(jnp.finfo(base.value.dtype).tiny) / site.precision.eps, NARROW),
            (newton.holds & ~is_soft, jnp.where(newton.is_exact, jnp.int32(MINIMUM), ROUNDED)),
            (probes.goes_on | (probes.calls == 0), UNSETTLED),
            (probes.is_open | is_level_all_around, PLATEAU),
            (probes.is_sloped, UNSETTLED),
            (is_soft & _hides_a_fall(site, basis, base, site.precision.eps**1.5), NARROW),
            (probes.is_symmetry & _has_a_slope(site, basis, base), NARROW),
            # Newton's step leaves out the soft directions, so the descent must first finish along
            # them.
            (~site.is_final & ~probes.is_symmetry, UNSETTLED),
        ]
        is_exact = jnp.where(newton.holds, newton.is_exact, _is_near(site, basis))
        if site.precision.eps > 1e-10:
            # In float32, a variable without effect or a value of 0 may be an underflow. So of the
            # singular minima, only those with a symmetry are spared the pass in float64.
            zero = (8 * site.precision.eps) ** 2
            is_sure = probes.is_symmetry & ~_hides_a_fall(site, basis, base, zero)
            is_exact &= is_sure & ~jnp.any((basis.diagonal == 0) & ~site.held)
        outcome = first_that_holds(outcomes, jnp.where(is_exact, jnp.int32(MINIMUM), ROUNDED))
        is_short = _reach(site, basis, site.peak) <= site.precision.short
        return Finding(outcome, probes.lower, self.hessian.distance(site), is_short)


def examine(
    site: Site,
    hessian: Whole | Krylov,
    visit: Visit,
    times: Callable[[Array], Array] | None,
    is_stalled: Callable[[Array], Array],
    most: Array,
) -> Examination:
    """Run all three stages, in at most `most` evaluations. `times` is v ↦ Av, or None.

    `is_stalled(distance)` says whether the solver has stopped gaining on Newton's point.
    """
    if times is not None:
        hessian = measured(site, hessian, times)
    exam = Examination.begin(site, hessian)
    if times is None:
        return lax.while_loop(
            lambda exam: exam.goes_on & (exam.calls < most),
            lambda exam: exam.tell(site, visit(exam.ask(site))).advanced(site, is_stalled),
            exam.advanced(site, is_stalled),
        )
    newton = _through(exam.newton, lambda a: a.take(site, hessian, visit(a.target)), most)
    probes, basis = _first_probes(site, hessian, newton, is_stalled), hessian.basis(site)
    left = most - newton.calls
    probes = _through(probes, lambda a: a.take(site, basis, newton, visit(a.target)), left)
    return Examination(jnp.int32(3), hessian, newton, probes, newton.calls + probes.calls)


def examine_quickly(
    site: Site,
    hessian: Whole | Krylov,
    visit: Visit,
    times: Callable[[Array], Array],
    most: Array,
) -> tuple[Array, Any, Point, Array]:
    """A short test. It gives whether x passed, the Hessian, the polished x, and the evaluations.

    That is Newton's test alone, or for a `Shifted` Hessian with a walk along its symmetries.
    """
    hessian = measured(site, hessian, times)
    basis = hessian.basis(site)
    is_firm = ~jnp.any((hessian if isinstance(hessian, Shifted) else basis).is_soft)
    newton = Newton.begin(site, hessian)
    newton = _through(newton, lambda a: a.take(site, hessian, visit(a.target)), most * is_firm)
    holds = is_firm & newton.holds & newton.is_exact
    if not isinstance(hessian, Shifted):
        return holds, hessian, newton.best, newton.calls
    probes = Probes.begin(site, basis, newton, holds & jnp.any(basis.is_soft))
    most = jnp.minimum(most - newton.calls, _MOST_FOR_A_SYMMETRY)
    probes = _through(probes, lambda a: a.take(site, basis, newton, visit(a.target)), most)
    outcome = Examination(jnp.int32(3), basis, newton, probes, most).finding(site).outcome
    holds &= (outcome == MINIMUM) & ~jnp.any(faint_variables(site, basis, newton, probes.noise))
    return holds, hessian, newton.best, newton.calls + probes.calls


def _through(stage: Any, step: Callable[[Any], Any], most: Array) -> Any:
    return lax.while_loop(lambda stage: stage.goes_on & (stage.calls < most), step, stage)


def measured(site: Site, hessian: Any, times: Callable[[Array], Array]) -> Any:
    def take(hessian: Any, *place: Any) -> Any:
        v = hessian.direction(site, *place)
        return hessian.take(site, v, times(v), *place)

    n = site.peak.size
    if isinstance(hessian, Regular) and n <= _UNROLLED:
        return functools.reduce(take, range(n), hessian)
    if isinstance(hessian, Whole):
        # In the first sweep all lanes are at one variable, so no row is gathered.
        hessian = lax.fori_loop(jnp.int32(0), jnp.int32(n), lambda j, a: take(a, j), hessian)
    if isinstance(hessian, Regular):
        return hessian
    return lax.while_loop(lambda hessian: hessian.goes_on, take, hessian)


def _first_probes(
    site: Site, hessian: Whole | Krylov, newton: Newton, is_stalled: Callable[[Array], Array]
) -> Probes:
    """No probes are made while Newton's test fails with a long step: descending is cheaper."""
    basis = hessian.basis(site)
    has_ended = site.is_final & (_is_near(site, basis) | is_stalled(hessian.distance(site)))
    is_wanted = jnp.where(newton.holds, jnp.any(basis.is_soft), has_ended & ~newton.falls)
    return Probes.begin(site, basis, newton, is_wanted & ~newton.goes_on)


def _is_near(site: Site, basis: Whole) -> Array:
    sizes = site.narrowed(basis.diagonal).sizes(basis.diagonal)
    return _reach(site, basis, sizes) <= site.precision.short


def _reach(site: Site, basis: Whole, sizes: Array) -> Array:
    """The length of Newton's step, the soft directions' included, beside these sizes."""
    weights = jnp.where(basis.is_firm | basis.is_soft, matvec(basis.rows, site.gradient), 1)
    return max_norm(matvec(basis.rows.T, weights) / sizes)


def _hides_a_fall(site: Site, basis: Whole, base: Point, zero: float) -> Array:
    """Whether float32's rounding could hide a fall that matters along a valley.

    It cannot if the value is already below the share `zero` of its terms.
    """
    eps, diagonal, value = site.precision.eps, jnp.abs(basis.diagonal), jnp.abs(base.value)
    terms = jnp.sum(diagonal * site.peak**2)
    is_zero = value <= zero * terms
    hidden = eps * jnp.sum(diagonal * base.x**2)
    matters = _HIDDEN_FALL * jnp.clip(site.fall, value / 100, value)
    return (eps > 1e-10) & ~is_zero & (hidden > matters)


def _has_a_slope(site: Site, basis: Whole, base: Point) -> Array:
    """Whether, in float32, the gradient along a soft direction is clear of its rounding."""
    slopes = jnp.abs(matvec(basis.rows, jnp.where(site.held, 0, base.gradient)))
    terms = site.terms(basis.diagonal) * matvec(jnp.abs(basis.rows), jnp.abs(basis.diagonal) ** 0.5)
    eps = site.precision.slope_eps
    return (site.precision.eps > 1e-10) & jnp.any(basis.is_soft & (slopes > 4 * eps * terms))


def _beside(site: Site, v: Array) -> Array:
    """Where a difference along v is taken."""
    size = site.narrowed(site.spread**-2).sizes(site.spread**-2)
    step = v * (site.precision.spacing / max_norm(v / size))
    return site.point.x + site.region.inward(site.point.x, jnp.where(jnp.isfinite(step), step, 0))


def difference(site: Site, v: Array, seen: Point) -> Array:
    move, scaled = (seen.x - site.point.x) / site.peak, v / site.peak
    return (seen.gradient - site.point.gradient) * (jnp.sum(scaled**2) / jnp.sum(move * scaled))
