"""The certificate at the end of a constrained descent, and the descent that may follow it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, matmul, matvec, norm, select, when
from jaxvq._solvers import certificate
from jaxvq._solvers.certificate import Examination, Precision, Site
from jaxvq._solvers.certificate.hessian import Regular, Whole
from jaxvq._solvers.certificate.record import Record
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.sqp import curvature, units
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp.lane import EXAMINING, PLANNING, Lane, Point, Settings
from jaxvq._solvers.sqp.reduced import RESTORATIONS, Reduction

Evaluate = Callable[[Array], tuple[Point, PyTree]]


class Telling(NamedTuple):
    """An examination that is told its evaluations one by one."""

    reduction: Reduction
    here: certificate.Point
    examination: Examination
    u: Array
    tries: Array
    stage: Array
    """0 before the reduction is made, 1 while x itself is restored, and then 2."""


class Solve(NamedTuple):
    lane: Lane
    record: Record | None
    aux: PyTree
    telling: Telling | None = None


def landing(settings: Settings, lane: Lane) -> Array:
    """Where to examine: after the plan's step if that is short, and on the bounds that hold."""
    x, step = lane.here.x, lane.plan.step
    is_short = units.length(lane, step) <= units.short(settings)
    return jnp.where(is_short, settings.allowed(plans.landed(settings, lane.plan, x + step)), x)


def test(settings: Settings, precision: Precision, evaluate: Evaluate, solve: Solve) -> Solve:
    """Newton's test alone."""
    lane, is_wanted = solve.lane, solve.lane.phase == Ending.STALLED.value
    reduction, site, visit, times = _prepared(settings, precision, evaluate, solve, lane.here.x)
    most = _most(settings, lane) * (is_wanted & jnp.isfinite(site.point.value))
    holds, hessian, point, count = certificate.examine_quickly(
        site, Regular.begin(site), visit, times, most
    )
    phase = jnp.where(
        holds & (most > 0) & reduction.serves(settings, point),
        jnp.int32(Ending.SETTLED),
        Ending.STOPPED.value,
    )
    return select(
        is_wanted,
        _moved(settings, solve, reduction, site, hessian, point, count + site.point.cost, phase),
        solve,
    )


def review(settings: Settings, precision: Precision, evaluate: Evaluate, solve: Solve) -> Solve:
    assert solve.record is not None
    reduction, site, visit, times = _prepared(
        settings, precision, evaluate, solve, landing(settings, solve.lane)
    )
    is_stalled, most = functools.partial(solve.record.is_stalled, site), _most(settings, solve.lane)
    examination = certificate.examine(site, Whole.begin(site), visit, times, is_stalled, most)
    return _concluded(
        settings,
        solve,
        reduction,
        site,
        examination,
        examination.calls + site.point.cost,
        examination.calls >= most,
    )


def for_telling(settings: Settings, precision: Precision, solve: Solve) -> Solve:
    lane, zero = solve.lane, jnp.int32(0)
    reduction = _reduction(settings, lane, lane.here)
    here = reduction.reduced(settings, lane.here.x, lane.here, solve.aux)
    site = _site(precision, solve, reduction, here)
    telling = Telling(
        reduction, here, Examination.begin(site, Whole.begin(site)), here.x, zero, zero
    )
    return solve._replace(telling=jax.tree.map(jnp.zeros_like, telling))


def tell(settings: Settings, precision: Precision, solve: Solve, seen: Point, aux: PyTree) -> Solve:
    """What `review` does, for a solve that is `EXAMINING` and has just been told `seen`."""

    def take_in(solve: Solve) -> Solve:
        assert solve.telling is not None and solve.record is not None
        lane, (reduction, here, examination, u, tries, stage) = solve.lane, solve.telling
        reduction = lax.cond(
            stage == 0, lambda: _reduction(settings, lane, seen), lambda: reduction
        )
        u = jnp.where(stage == 0, seen.x, u)
        nearer, restores = reduction.restored(settings, u, seen, tries)
        point = reduction.reduced(settings, u, seen, aux)
        here = select(stage < 2, point, here)
        site = _site(precision, solve, reduction, here)
        stages = [
            lambda: examination,
            lambda: Examination.begin(site, Whole.begin(site)),
            lambda: examination.tell(site, point),
        ]
        after = lax.switch(jnp.where(restores, 0, jnp.maximum(stage, 1)), stages)
        after = select(
            restores, after, after.advanced(site, functools.partial(solve.record.is_stalled, site))
        )
        u = jnp.where(restores, u, reduction.region.project(after.ask(site)))
        stage = jnp.where(restores, jnp.maximum(stage, 1), 2)
        lane = lane._replace(
            trial=jnp.where(restores, nearer, reduction.guess(settings, u)), nfev=lane.nfev + 1
        )
        solve = solve._replace(
            lane=lane, telling=Telling(reduction, here, after, u, (tries + 1) * restores, stage)
        )
        is_spent = lane.nfev >= settings.maxfev
        conclude = functools.partial(
            _concluded,
            settings,
            reduction=reduction,
            site=site,
            examination=after,
            count=0 * tries,
            is_spent=is_spent,
        )
        return when((~restores & ~after.goes_on) | is_spent, conclude, solve)

    solve = when(solve.lane.phase == EXAMINING, take_in, solve)
    lane, telling, begins = solve.lane, solve.telling, solve.lane.phase == Ending.STALLED.value
    assert telling is not None
    lane = lane._replace(trial=jnp.where(begins, landing(settings, lane), lane.trial))
    telling = telling._replace(stage=telling.stage * ~begins, tries=telling.tries * ~begins)
    return solve._replace(lane=lane.in_phase(EXAMINING, begins), telling=telling)


def _most(settings: Settings, lane: Lane) -> Array:
    """The first visit and the last may each take several evaluations."""
    return settings.maxfev - lane.nfev - 2 * RESTORATIONS - 1


def _reduction(settings: Settings, lane: Lane, here: Point) -> Reduction:
    is_held, size = lane.plan.is_held, jnp.maximum(units.sizes(lane.units), jnp.abs(here.x))
    return Reduction.at(
        settings, here, is_held[: here.rows.size], plans.pinned(settings, is_held), size
    )


def _prepared(
    settings: Settings, precision: Precision, evaluate: Evaluate, solve: Solve, x: Array
) -> tuple[Reduction, Site, Callable[[Array], certificate.Point], Any]:
    assert solve.record is not None

    def derivatives(x: Array) -> Any:
        seen, _ = evaluate(x)
        return (seen.gradient, seen.jacobian), seen

    if precision.has_products:
        _, linear, seen = jax.linearize(derivatives, x, has_aux=True)
    else:
        _, seen = derivatives(x)
    reduction = _reduction(settings, solve.lane, seen)

    def times(v: Array) -> Array:
        gradient, jacobian = linear(matvec(reduction.basis, v))
        return matvec(reduction.basis.T, gradient - matvec(jacobian.T, reduction.multipliers))

    def visit(u: Array) -> certificate.Point:
        u = reduction.region.project(u)

        def restore(carry: Any) -> Any:
            found = evaluate(carry[0])
            return *reduction.restored(settings, u, found[0], carry[2]), carry[2] + 1, found

        first = reduction.guess(settings, u), jnp.bool_(True), jnp.int32(0), (seen, solve.aux)
        *_, tries, found = lax.while_loop(lambda carry: carry[1], restore, first)
        return reduction.reduced(settings, u, *found)._replace(tries=tries)

    here = visit(x)
    if precision.has_products:
        # A row that turns over a few roundings of x cannot be told to be active.
        turned = seen._replace(jacobian=seen.jacobian + linear(precision.eps / 16 * x)[1])
        is_sharp = reduction.serves(settings, here._replace(aux=(turned, None)))
        if precision.eps > 1e-10:
            # Nor can one whose rounding has outgrown all that it could vary by at the start.
            first = jnp.maximum(jnp.abs(solve.record.origin), 1)
            reach = matvec(jnp.abs(seen.jacobian), first)[jnp.maximum(reduction.owner, 0)]
            is_sharp &= jnp.all(jnp.abs(reduction.misses(here.x, here.aux[0])) <= reach / 8)
        here = here._replace(value=jnp.where(is_sharp, here.value, jnp.inf))
    site = _site(precision, solve, reduction, here)
    return reduction, site, visit, times if precision.has_products else None


def _site(
    precision: Precision, solve: Solve, reduction: Reduction, here: certificate.Point
) -> Site:
    """A slope that the rows cancel, as along an edge of a linear program, has not faded."""
    assert solve.record is not None
    lane, seen, size = solve.lane, here.aux[0], reduction.size
    effect = matvec(jnp.abs(reduction.basis).T, jnp.abs(seen.gradient)) * size
    may_fade = lane.progress.had_slope & (reduction.owner < 0)
    may_fade &= effect <= precision.rounding * (jnp.abs(seen.value) + lane.units.worth)
    fall, spread = (
        jnp.abs(lane.progress.first_value - seen.value),
        size * lax.rsqrt(lane.units.worth),
    )
    return Site(
        here,
        reduction.region,
        precision,
        jnp.maximum(size, jnp.abs(solve.record.origin)),
        fall,
        may_fade,
        solve.record.is_final,
        spread,
    )


def _concluded(
    settings: Settings,
    solve: Solve,
    reduction: Reduction,
    site: Site,
    examination: Examination,
    count: Array,
    is_spent: Array,
) -> Solve:
    record, lane, hessian = solve.record, solve.lane, examination.hessian
    assert record is not None and isinstance(hessian, Whole)
    is_feasible = jnp.isfinite(site.point.value)
    # With nothing to lower, any feasible point will do.
    is_aimless = ~jnp.any(lane.progress.had_slope) & settings.is_linear
    finding = examination.finding(
        site, is_aimless | jnp.any(lane.progress.had_slope & ~site.may_fade)
    )
    is_sound = is_feasible & (reduction.serves(settings, finding.point) | ~finding.is_minimum)
    finding = finding._replace(outcome=jnp.where(is_sound, finding.outcome, certificate.UNSETTLED))
    point, meets_gtol = finding.point, None
    if settings.gtol is not None:
        meets_gtol = (
            norm(reduction.region.feasible(point.x, -point.gradient), settings.norm)
            <= settings.gtol
        )
    unit = jnp.where(record.origin != 0, jnp.abs(record.origin), 1)
    phase = record.verdict(
        site, finding, unit, meets_gtol, is_spent, lane.nit + 1 >= settings.maxiter, PLANNING
    )
    hessian = select(finding.is_minimum, hessian, hessian.tamed(site))
    moved = _moved(settings, solve, reduction, site, hessian, point, count, phase)
    model = select(
        is_feasible & jnp.isfinite(jnp.sum(moved.lane.model.factor)),
        moved.lane.model,
        curvature.plain(moved.lane.units),
    )
    # The rows' own variables have not been measured.
    sizes = jnp.where(
        reduction.owner < 0, site.narrowed(hessian.diagonal).sizes(hessian.diagonal), jnp.inf
    )
    record = record.after(site, finding, sizes, moved.lane.nfev, count)
    return moved._replace(lane=moved.lane._replace(model=model), record=record)


def _moved(
    settings: Settings,
    solve: Solve,
    reduction: Reduction,
    site: Site,
    hessian: Whole,
    point: certificate.Point,
    count: Array,
    phase: Array,
) -> Solve:
    """To `point`, with the model of the Hessian that was measured."""
    lane, (here, aux), multipliers = solve.lane, point.aux, reduction.multipliers_at(point)
    held = jnp.where(site.held, site.peak * lax.rsqrt(site.energy), 0)
    factor = matmul(reduction.basis, hessian.rows.T + jnp.diag(held))
    plan = lane.plan._replace(
        multipliers=multipliers,
        gradient=plans.lagrangian_gradient(here, multipliers),
        step=0 * here.x,
    )
    lane = lane._replace(
        here=here,
        trial=here.x,
        units=units.at(settings, lane, here),
        model=lane.model._replace(factor=factor, is_fresh=jnp.bool_(False), stiffness=0 * here.x),
        plan=plan,
        progress=lane.progress._replace(idle=0 * lane.progress.idle, debt=0 * lane.progress.debt),
        nit=lane.nit + (jnp.any(here.x != lane.here.x) & (lane.nit < settings.maxiter)),
        nfev=lane.nfev + count,
        phase=phase,
    )
    return solve._replace(lane=lane, aux=aux)
