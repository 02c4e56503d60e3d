"""A whole solve: descend, examine the end, and descend again from the Hessian that was measured."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import (
    PyTree,
    dot,
    max_norm,
    norm,
    promoting,
    select,
    when,
)
from jaxvq._solvers import certificate
from jaxvq._solvers.certificate import Examination, Point, Precision, Site
from jaxvq._solvers.certificate.hessian import Krylov, Whole
from jaxvq._solvers.certificate.site import Record, first_due
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.quasi_newton import descent as descents
from jaxvq._solvers.quasi_newton.descent import EVALUATING_X, SEARCHING, Descent, Machine
from jaxvq._updates.storages import LIMITED_FROM, LimitedMemory

EXAMINING = -3
"""The phase in which the next evaluation is the certificate's."""

# The share of x over which a Hessian that was measured is trusted for a first trial.
_BOLDEST = 0.25


class Solve(NamedTuple):
    descent: Descent
    record: Record
    aux: PyTree = None
    examination: Examination | None = None
    """The one under way, if the solver is told its evaluations one by one."""

    @property
    def is_waiting(self) -> Array:
        return is_pending(self.descent.phase)

    @property
    def done(self) -> Array:
        return self.descent.done & ~self.is_waiting


def is_pending(phase: Array) -> Array:
    return phase == Ending.STALLED.value


def measures_whole(machine: Machine, precision: Precision) -> bool:
    """Where H is dense the whole Hessian is affordable, unless each product is an evaluation."""
    is_dense = precision.has_products and not isinstance(machine.storage, LimitedMemory)
    return machine.layout.size <= (LIMITED_FROM if is_dense else certificate.WHOLE_UP_TO)


def descend(
    machine: Machine, precision: Precision, descent: Descent, seen: Point, record: Record | None
) -> tuple[Descent, Array]:
    """Without a record it is the first descent, which Newton's steps will finish."""
    due = first_due(seen.x.size) if record is None else record.due
    short = precision.short if record is None else precision.shortest
    short = short if machine.gtol is None else precision.eps / 4
    machine = machine._replace(is_patient=record is not None or machine.gtol is not None)
    after, accepted = descents.step(machine, descent, *seen[:3], short, record and record.width)
    # With a `gtol`, the method is left to itself for as long as it gains.
    is_due = (after.phase == SEARCHING) & (after.nfev >= due) & (machine.gtol is None)
    return after.in_phase(Ending.STALLED, is_due), accepted


def step(machine: Machine, precision: Precision, solve: Solve, seen: Point) -> Solve:
    descent, accepted = descend(machine, precision, solve.descent, seen, solve.record)
    return solve._replace(descent=descent, aux=select(accepted, seen.aux, solve.aux))


@promoting
def certify(
    machine: Machine,
    precision: Precision,
    solve: Solve,
    here: Point,
    visit: Callable[[Array], Point],
    times: Callable[[Array], Array] | None,
    keeps_inverse: bool,
) -> Solve:
    """Examine x, which is `here`, and act on what is found."""
    site, most = _site(machine, precision, solve, here), machine.maxfev - solve.descent.nfev
    hessian = _hessian(machine, site, solve)
    is_stalled = functools.partial(solve.record.is_stalled, site)
    found = certificate.examine(site, hessian, visit, times, is_stalled, most * solve.is_waiting)
    counted = solve._replace(descent=solve.descent._replace(nfev=solve.descent.nfev + found.calls))
    return select(solve.is_waiting, _conclude(machine, site, counted, found, keeps_inverse), solve)


@promoting
def for_telling(machine: Machine, precision: Precision, solve: Solve) -> Solve:
    """A solve that is told each evaluation, by `ask` and `tell`."""
    site = _site(machine, precision, solve)
    blank = Examination.begin(site, _hessian(machine, site, solve))
    return solve._replace(examination=jax.tree.map(jnp.zeros_like, blank))


@promoting
def ask(machine: Machine, precision: Precision, solve: Solve) -> Array:
    assert solve.examination is not None
    descent = solve.descent

    def probe() -> Array:
        assert solve.examination is not None
        target = solve.examination.ask(_site(machine, precision, solve))
        return descent.region.project(machine.layout.snap(target))

    return lax.cond(descent.phase == EXAMINING, probe, lambda: descents.ask(machine, descent))


@promoting
def tell(machine: Machine, precision: Precision, solve: Solve, seen: Point) -> Solve:
    def examine(solve: Solve) -> Solve:
        site, descent, so_far = _site(machine, precision, solve), solve.descent, solve.examination
        assert so_far is not None
        is_new, blank = descent.phase != EXAMINING, _hessian(machine, site, solve)
        examination = lax.cond(
            is_new,
            lambda: Examination.begin(site, blank),
            lambda: so_far.tell(site, seen),
        ).advanced(site, functools.partial(solve.record.is_stalled, site))
        descent = descent._replace(nfev=descent.nfev + ~is_new, phase=jnp.int32(EXAMINING))
        solve = solve._replace(descent=descent, examination=examination)
        is_over = ~examination.goes_on | (descent.nfev >= machine.maxfev)
        return when(
            is_over, lambda solve: _conclude(machine, site, solve, examination, True), solve
        )

    solve = step(machine, precision, solve, seen._replace(value=seen.value.astype(seen.x.dtype)))
    return when(solve.is_waiting | (solve.descent.phase == EXAMINING), examine, solve)


def site_of(
    descent: Descent, precision: Precision, here: Point, origin: Array, is_final: Any
) -> Site:
    peak, fall = jnp.maximum(jnp.abs(here.x), descent.unit), descent.first_fun - here.value
    may_fade = (here.x != origin) | (here.gradient != 0)
    return Site(here, descent.region, precision, peak, jnp.abs(fall), may_fade, is_final)


def _site(machine: Machine, precision: Precision, solve: Solve, here: Point | None = None) -> Site:
    descent, record = solve.descent, solve.record
    here = here or Point(descent.x, descent.fun, descent.jac, solve.aux)
    return site_of(descent, precision, here, record.origin, record.is_final)._replace(
        spread=jnp.sqrt(jnp.abs(machine.storage.diagonal(descent.curvature))),
        slack=record.slack,
        precondition=machine.storage.operator(descent.curvature),
    )


def _hessian(machine: Machine, site: Site, solve: Solve) -> Whole | Krylov:
    """Conjugate gradients may take as long as the descent did."""
    if measures_whole(machine, site.precision):
        return Whole.begin(site)
    return Krylov.begin(site, jnp.minimum(solve.descent.nfev, 4 * machine.layout.size))


def _conclude(
    machine: Machine, site: Site, solve: Solve, examination: Examination, keeps_inverse: bool
) -> Solve:
    descent, record, hessian = solve.descent, solve.record, examination.hessian
    finding = examination.finding(site)
    point, is_minimum = finding.point, finding.is_minimum
    is_stalled = record.is_stalled(site, finding.distance)
    is_small = None
    if machine.gtol is not None:
        slope = norm(descent.region.feasible(point.x, -point.gradient), machine.norm)
        is_small = slope <= machine.gtol
    nit = descent.nit + jnp.any(point.x != descent.x)
    limits = descent.nfev >= machine.maxfev, nit >= machine.maxiter
    phase = record.verdict(site, finding, descent.unit, is_small, *limits, SEARCHING)
    site = site.narrowed(diagonal := hessian.diagonal_at(site))
    sizes = site.sizes(diagonal)
    moved = descent._replace(
        x=point.x,
        fun=point.value,
        jac=point.gradient,
        phase=phase,
        nit=nit,
        unit=jnp.minimum(descent.unit, site.peak),
        idle=0 * descent.idle,
    )

    def with_curvature(descent: Descent) -> Descent:
        if isinstance(hessian, Whole):
            inverse = select(is_minimum, hessian, hessian.with_least_curvature(site)).inverse(site)
        if isinstance(hessian, Whole) and not isinstance(machine.storage, LimitedMemory):
            curvature = machine.curvature(inverse)
            curvature = curvature._replace(log_det=jax.tree.map(jnp.zeros_like, curvature.log_det))
        else:
            # A diagonal is no match for an H that still gains.
            fall = dot(jnp.abs(point.gradient), sizes) + site.precision.eps * site.energy
            fresh = jnp.diagonal(inverse) if isinstance(hessian, Whole) else sizes / fall * sizes
            is_spent = ~is_minimum & (is_stalled | (descent.nit <= record.stalls + 1))
            curvature = machine.storage.restart(descent.curvature, fresh, is_spent)
        return _restarted(machine, descent._replace(curvature=curvature), site.peak)

    moved = when((phase == SEARCHING) | keeps_inverse, with_curvature, moved)
    record = record.after(site, finding, sizes, descent.nfev, examination.calls)
    return solve._replace(descent=moved, record=record, aux=point.aux)


def _restarted(machine: Machine, descent: Descent, peak: Array) -> Descent:
    """With a new search from x. If there is no way down, x is evaluated and then examined again."""
    held = descent.region.holds(descent.x, descent.jac)
    times_h = machine.storage.operator(descent.curvature)
    direction = jnp.where(held, 0, -times_h(jnp.where(held, 0, descent.jac)))
    slope = dot(descent.jac, direction)
    return descent._replace(
        direction=jnp.where(slope < 0, direction, 0),
        slope=slope,
        step=jnp.fmin(1, _BOLDEST / max_norm(direction / peak)),
        search=machine.line_search.start(slope.dtype),
    ).in_phase(EVALUATING_X, (descent.phase == SEARCHING) & ~(slope < 0))
