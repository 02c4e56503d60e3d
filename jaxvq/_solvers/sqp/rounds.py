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
from jaxvq._solvers.certificate.site import Record
from jaxvq._solvers.endings import Ending, first_ending
from jaxvq._solvers.sqp import descent, state
from jaxvq._solvers.sqp.reduced import RESTORATIONS, Reduction
from jaxvq._solvers.sqp.state import EXAMINING, SOLVING_QP, Evaluation, SqpSettings, SqpState

Evaluate = Callable[[Array], tuple[Evaluation, PyTree]]


class Telling(NamedTuple):
    """An examination that is told its evaluations one by one."""

    reduction: Reduction
    here: certificate.Point
    examination: Examination
    u: Array
    tries: Array
    stage: Array
    """0 before the reduction is made, 1 while x itself is restored, and then 2."""


class SqpSolve(NamedTuple):
    lane: SqpState
    record: Record | None
    aux: PyTree
    telling: Telling | None = None


def landing(settings: SqpSettings, lane: SqpState) -> Array:
    """Where to examine: after the next step if that is short, and on the bounds that hold."""
    x, step = lane.here.x, lane.plan.step
    is_short = state.relative_length(lane, step) <= state.short_length(settings)
    return jnp.where(is_short, settings.allowed(descent.landed(settings, lane.plan, x + step)), x)


def newton_test(
    settings: SqpSettings, precision: Precision, evaluate: Evaluate, solve: SqpSolve
) -> SqpSolve:
    """Newton's test alone."""
    lane, is_wanted = solve.lane, solve.lane.phase == Ending.STALLED.value
    reduction, site, visit, times = _prepared(settings, precision, evaluate, solve, lane.here.x)
    most = _most(settings, lane) * (is_wanted & jnp.isfinite(site.point.value))
    found = certificate.examine_quickly(site, Regular.begin(site), visit, times, most)
    holds, hessian, point, count = found
    holds &= (most > 0) & reduction.serves(settings, point)
    phase = first_ending([(holds, Ending.SETTLED)], Ending.STOPPED.value)
    moved = _moved(settings, solve, reduction, site, hessian, point, count + site.point.cost, phase)
    return select(is_wanted, moved, solve)


def certify(
    settings: SqpSettings, precision: Precision, evaluate: Evaluate, solve: SqpSolve
) -> SqpSolve:
    assert solve.record is not None
    x, most = landing(settings, solve.lane), _most(settings, solve.lane)
    reduction, site, visit, times = _prepared(settings, precision, evaluate, solve, x)
    is_stalled = functools.partial(solve.record.is_stalled, site)
    examination = certificate.examine(site, Whole.begin(site), visit, times, is_stalled, most)
    count, is_spent = examination.calls + site.point.cost, examination.calls >= most
    return _concluded(settings, solve, reduction, site, examination, count, is_spent)


def for_telling(settings: SqpSettings, precision: Precision, solve: SqpSolve) -> SqpSolve:
    lane, zero = solve.lane, jnp.int32(0)
    reduction = _reduction(settings, lane, lane.here)
    here = reduction.reduced(settings, lane.here.x, lane.here, solve.aux)
    site = _site(precision, solve, reduction, here)
    telling = Telling(
        reduction, here, Examination.begin(site, Whole.begin(site)), here.x, zero, zero
    )
    return solve._replace(telling=jax.tree.map(jnp.zeros_like, telling))


def tell(
    settings: SqpSettings, precision: Precision, solve: SqpSolve, seen: Evaluation, aux: PyTree
) -> SqpSolve:
    """What `slow_step` does, for a solve that is `EXAMINING` and has just been told `seen`."""

    def take_in(solve: SqpSolve) -> SqpSolve:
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
        return when(
            (~restores & ~after.goes_on) | is_spent,
            lambda solve: _concluded(settings, solve, reduction, site, after, 0 * tries, is_spent),
            solve,
        )

    solve = when(solve.lane.phase == EXAMINING, take_in, solve)
    lane, telling, begins = solve.lane, solve.telling, solve.lane.phase == Ending.STALLED.value
    assert telling is not None
    lane = lane._replace(trial=jnp.where(begins, landing(settings, lane), lane.trial))
    telling = telling._replace(stage=telling.stage * ~begins, tries=telling.tries * ~begins)
    return solve._replace(lane=lane.in_phase(EXAMINING, begins), telling=telling)


def _most(settings: SqpSettings, lane: SqpState) -> Array:
    """The first visit and the last may each take several evaluations."""
    return settings.maxfev - lane.nfev - 2 * RESTORATIONS - 1


def _reduction(settings: SqpSettings, lane: SqpState, here: Evaluation) -> Reduction:
    is_held, size = lane.plan.is_held, jnp.maximum(state.typical_sizes(lane.units), jnp.abs(here.x))
    return Reduction.at(
        settings, here, is_held[: here.rows.size], descent.on_a_bound(settings, is_held), size
    )


def _prepared(
    settings: SqpSettings, precision: Precision, evaluate: Evaluate, solve: SqpSolve, x: Array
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
    precision: Precision, solve: SqpSolve, reduction: Reduction, here: certificate.Point
) -> Site:
    """A slope that the rows cancel, as along an edge of a linear program, has not faded."""
    assert solve.record is not None
    lane, seen, size = solve.lane, here.aux[0], reduction.size
    effect = matvec(jnp.abs(reduction.basis).T, jnp.abs(seen.gradient)) * size
    may_fade = lane.progress.had_slope & (reduction.owner < 0)
    may_fade &= effect <= precision.rounding * (jnp.abs(seen.value) + lane.units.value_scale)
    fall = jnp.abs(lane.progress.first_value - seen.value)
    spread = size * lax.rsqrt(lane.units.value_scale)
    peak, is_final = jnp.maximum(size, jnp.abs(solve.record.origin)), solve.record.is_final
    return Site(here, reduction.region, precision, peak, fall, may_fade, is_final, spread)


def _concluded(
    settings: SqpSettings,
    solve: SqpSolve,
    reduction: Reduction,
    site: Site,
    examination: Examination,
    count: Array,
    is_spent: Array,
) -> SqpSolve:
    record, lane, hessian = solve.record, solve.lane, examination.hessian
    assert record is not None and isinstance(hessian, Whole)
    is_feasible = jnp.isfinite(site.point.value)
    # With nothing to lower, any feasible point will do.
    is_constant = ~jnp.any(lane.progress.had_slope) & settings.is_linear
    finding = examination.finding(
        site, is_constant | jnp.any(lane.progress.had_slope & ~site.may_fade)
    )
    is_sound = is_feasible & (reduction.serves(settings, finding.point) | ~finding.is_minimum)
    finding = finding._replace(outcome=jnp.where(is_sound, finding.outcome, certificate.UNSETTLED))
    point, meets_gtol = finding.point, None
    if settings.gtol is not None:
        slopes = reduction.region.feasible(point.x, -point.gradient)
        meets_gtol = norm(slopes, settings.norm) <= settings.gtol
    unit = jnp.where(record.origin != 0, jnp.abs(record.origin), 1)
    lacks_steps = lane.nit + 1 >= settings.maxiter
    phase = record.verdict(site, finding, unit, meets_gtol, is_spent, lacks_steps, SOLVING_QP)
    hessian = select(finding.is_minimum, hessian, hessian.with_least_curvature(site))
    moved = _moved(settings, solve, reduction, site, hessian, point, count, phase)
    is_usable = is_feasible & jnp.isfinite(jnp.sum(moved.lane.model.factor))
    model = select(is_usable, moved.lane.model, descent.diagonal_model(moved.lane.units))
    # The rows' own variables have not been measured.
    sizes = jnp.where(
        reduction.owner < 0, site.narrowed(hessian.diagonal).sizes(hessian.diagonal), jnp.inf
    )
    record = record.after(site, finding, sizes, moved.lane.nfev, count)
    return moved._replace(lane=moved.lane._replace(model=model), record=record)


def _moved(
    settings: SqpSettings,
    solve: SqpSolve,
    reduction: Reduction,
    site: Site,
    hessian: Whole,
    point: certificate.Point,
    count: Array,
    phase: Array,
) -> SqpSolve:
    """To `point`, with the model of the Hessian that was measured."""
    lane, (here, aux), multipliers = solve.lane, point.aux, reduction.multipliers_at(point)
    held = jnp.where(site.held, site.peak * lax.rsqrt(site.energy), 0)
    factor = matmul(reduction.basis, hessian.rows.T + jnp.diag(held))
    gradient = descent.lagrangian_gradient(here, multipliers)
    plan = lane.plan._replace(multipliers=multipliers, gradient=gradient, step=0 * here.x)
    lane = lane._replace(
        here=here,
        trial=here.x,
        units=state.units_at(settings, lane, here),
        model=lane.model._replace(factor=factor, is_fresh=jnp.bool_(False), stiffness=0 * here.x),
        plan=plan,
        progress=lane.progress._replace(
            idle=0 * lane.progress.idle, excess=0 * lane.progress.excess
        ),
        nit=lane.nit + (jnp.any(here.x != lane.here.x) & (lane.nit < settings.maxiter)),
        nfev=lane.nfev + count,
        phase=phase,
    )
    return solve._replace(lane=lane, aux=aux)
