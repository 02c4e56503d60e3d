"""A fit as `Program`s: its descent, and the certificate of the ends that this cannot vouch for."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import (
    PyTree,
    Scalar,
    cast_floats,
    first_that_holds,
    matvec,
    max_norm,
    promoting,
    select,
    zeros_like,
)
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.endings import Ending, Status, is_any, is_success, status_of
from jaxvq._solvers.least_squares import descent, losses
from jaxvq._solvers.least_squares.descent import MANY, RUNNING, FitSettings, FitState, step
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.linearization import (
    Linearization,
    linearize,
    rank_cutoff,
    sizes_of,
)
from jaxvq._solvers.least_squares.losses import ROBUST, Points, cost_of, loss_terms
from jaxvq._solvers.least_squares.triangle import reciprocal, solve_upper
from jaxvq._solvers.least_squares.uncertainty import robust_deviation, spreads, uncertainty
from jaxvq._solvers.program import (
    Footprint,
    Handover,
    InFloat64,
    Placement,
    Problem,
    Program,
    Wrapper,
)
from jaxvq._solvers.quasi_newton.program import Minimization, NewtonTest, Notes, Refinement
from jaxvq._solvers.result import Result
from jaxvq._updates.rules import as_rule

# Rounding has spoiled a fit if it raises the cost as a move of this many standard errors does.
_SPOILED = 3

# It has not if the data are met to this share of their range, which is half the digits of float32.
_MET = 3e-4


class InKernel(Problem):
    """A problem in a native kernel."""


class FitNotes(NamedTuple):
    """What a later pass needs beside the fit so far."""

    scale: Array
    """The length of each column."""
    first_misfit: Array
    first_rank: Array


@dataclasses.dataclass(frozen=True)
class Fitting(Program):
    """The descent of a fit. An end that it cannot vouch for goes to the later passes."""

    objective: Any
    """Gives the `Points` and their Jacobian."""
    loss: str
    is_absolute: bool
    needs_enough_points: bool

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        is_quick = self.objective.has_products and problem.solver.gtol is None and not is_traced
        kinds = [NewtonTest, Minimization] if is_quick else [Minimization]
        passes = [self, *(Certified(self, kind) for kind in kinds)]
        if self.eps > 1e-10 and not self.is_on_the_host:
            wide = dataclasses.replace(self, objective=self.objective.widened)
            passes += [InFloat64(self, Certified(wide, Refinement))]
        return passes

    def start(self, problem: Problem) -> FitState:
        x, box = self.layout.flatten(problem.x0), self.box(problem)
        return descent.first_state(x if box is None else box.project(x))

    def ask(self, problem: Problem, lane: FitState) -> Array:
        return self.layout.snap(lane.trial.x)

    def step(self, problem: Problem, lane: FitState) -> FitState:
        settings, x = self._settings(problem), self.ask(problem, lane)
        points, jacobian = self.objective.evaluate(x, problem.inputs)

        def first_sizes() -> tuple[Array, Array]:
            return sizes_of(self.objective.evaluate(x, problem.inputs)[0])

        sizes = lax.cond(lane.nfev == 0, first_sizes, lambda: lane.first[2:])
        seen = linearize(
            x, points, jacobian, self.loss, settings.box, settings.eps, settings.in_kernel, sizes
        )
        after = step(settings, lane._replace(first=descent.First(*lane.first[:2], *sizes)), seen)
        # The other fields of a fit that has ended are never read.
        kept = {name: getattr(lane, name) for name in ("here", "nit", "nfev", "ending")}
        return select(lane.ending == RUNNING, after, after._replace(**kept))

    def result(self, problem: Problem, lane: FitState) -> Handover:
        here, deviation = lane.here, jnp.ones_like(lane.first.misfit) if self.is_absolute else None
        fit = self.fit_at(problem, here, deviation, here.held, lane.nit, lane.nfev, lane.ending)
        return Handover(fit, FitNotes(here.scale, lane.first.misfit, lane.first.rank))

    def for_errors(
        self, problem: Problem, x: Array, points: Points, jacobian: list[Array]
    ) -> tuple[Linearization, Array | None, Array | bool]:
        """The model that errors come from, the noise if known, and if `f_scale` is far too small.

        A parameter on a bound has the error of a free one.
        """
        fixed = box.only_fixed(x) if (box := self.box(problem)) else None
        loss = "linear" if self.loss in ROBUST else self.loss
        here = linearize(x, points, jacobian, loss, fixed, self.eps, False, sizes_of(points))
        if self.loss not in ROBUST:
            return here, jnp.ones_like(here.misfit) if self.is_absolute else None, False
        count, misfit = jnp.sum(here.independent), jnp.asarray(loss_terms(self.loss, points).misfit)
        deviation, ignores_most = robust_deviation(self.loss, points, count.astype(x.dtype))
        return here._replace(misfit=misfit), deviation, ignores_most

    def fit_at(
        self,
        problem: Problem,
        here: Linearization,
        deviation: Array | None,
        held: Array,
        nit: Array,
        nfev: Array,
        ending: Array,
    ) -> Fit:
        layout, box, side = self.layout, self.box(problem), jnp.zeros_like(here.x)
        cutoff = rank_cutoff(self.eps, self.objective.outputs[0].prediction.size)
        has_errors = is_success(ending) | (ending == Ending.UNCHECKED.value)
        covariance, stderr, dof = uncertainty(here, cutoff, deviation, has_errors)
        if box is not None:
            side = jnp.where(held, jnp.where(here.x <= box.lower, side - 1, side + 1), side)
        return Fit(
            x=layout.unflatten(here.x),
            covariance=covariance,
            stderr=layout.unflatten(stderr),
            cost=here.misfit**2 / 2,
            dof=dof,
            nit=nit,
            nfev=nfev,
            status=status_of(ending),
            active_mask=jax.tree.map(lambda a: a.real.astype(jnp.int32), layout.unflatten(side)),
            ending=ending,
        )

    @promoting
    def doubted(self, problem: Problem, fit: Fit) -> Fit:
        """The inputs were rounded as much as x and the arithmetic are."""
        x = self.layout.flatten(fit.x)
        points = self.objective.evaluate(x, problem.inputs)[0]
        variance = jnp.fmax(fit.reduced_chi2, 1 if self.is_absolute else 0)
        rise = cost_of(self.loss, points) - fit.cost
        is_spoiled = fit.success & ~(2 * rise <= _SPOILED**2 * variance)
        if points.data is None:
            # Residuals alone do not show how closely their data are met, so only x is judged.
            is_coarse = self.eps * jnp.abs(x) > 2 * _SPOILED * self.layout.flatten(fit.stderr)
            is_exact = fit.cost <= self.eps**2 * problem.earlier.notes.first_misfit**2
            is_spoiled &= jnp.any(is_coarse) & ~is_exact
        else:
            miss = max_norm(jnp.where(points.is_used, points.prediction - points.data, 0))
            top = jnp.max(jnp.where(points.is_used, points.data, -jnp.inf))
            bottom = jnp.max(jnp.where(points.is_used, -points.data, -jnp.inf))
            is_spoiled &= miss > _MET * jnp.where(top + bottom > 0, top + bottom, jnp.abs(top))
        ending = jnp.where(is_spoiled, jnp.int32(Ending.SPOILED), fit.ending)
        covariance, stderr = jax.tree.map(
            lambda a: jnp.where(is_spoiled, jnp.inf, a), (fit.covariance, fit.stderr)
        )
        return fit._replace(
            ending=ending, status=status_of(ending), covariance=covariance, stderr=stderr
        )

    def evidence(self, problem: Problem, fit: Fit) -> tuple[PyTree, PyTree]:
        """The cost vouches for the residuals, and the covariance for their Jacobian."""
        points, jacobian = self.objective.evaluate(self.layout.flatten(fit.x), problem.inputs)
        rows = points.weighted(jnp.concatenate(jacobian))
        weight = loss_terms(self.loss, points).weight
        if self.loss in ROBUST:
            return fit.cost, cost_of(self.loss, points)
        variance = 1 if self.is_absolute else fit.reduced_chi2
        rows = rows if weight is None else rows * weight[None, :]
        claimed, found = spreads(fit.covariance, rows, variance)
        return (fit.cost, claimed), (cost_of(self.loss, points), found)

    def done(self, lane: FitState) -> Array:
        return lane.ending != RUNNING

    def footprint(self, problem: Problem) -> Footprint:
        layout = self.objective.layout
        state_bytes = 2 * layout.size**2 * layout.dtype.itemsize
        return Footprint(layout.size, state_bytes, self.objective.largest_array)

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return InKernel(*problem) if placement == "kernel" else problem

    @property
    def eps(self) -> float:
        return max(self.objective.slope_eps or 0, self.layout.coarsest())

    def box(self, problem: Problem) -> Box | None:
        return None if problem.bounds is None else Box.of(problem.bounds, self.objective.layout)

    def _settings(self, problem: Problem) -> FitSettings:
        solver, layout, box = problem.solver, self.objective.layout, self.box(problem)
        named = isinstance(solver.method, str)
        rule = as_rule(solver.method if named else cast_floats(solver.method, layout.dtype))
        free = layout.size if box is None else jnp.sum(box.lower < box.upper, dtype=jnp.int32)
        valid = True if box is None else check_bounds((box.lower, box.upper))
        return FitSettings(
            rule=rule,
            box=box,
            eps=self.eps,
            gtol=None if solver.gtol is None else jnp.asarray(solver.gtol, layout.dtype),
            maxiter=_limit(solver.maxiter, 500 * (layout.size + 4)),
            maxfev=_limit(solver.maxfev, 2**30),
            x_scale=_x_scale(problem, layout),
            least_points=free if self.needs_enough_points else 0,
            valid=valid & rule.check(layout.size),
            in_kernel=isinstance(problem, InKernel),
        )


def _x_scale(problem: Problem, layout: Layout) -> Array | None:
    """Many parameters of like size, such as a network's, share one unit. Zeros stand for none.

    In the units of the columns, a neuron that does little would be thrown into saturation.
    """
    if problem.x_scale is not None or layout.size <= MANY:
        return problem.x_scale
    size = jnp.abs(layout.flatten(problem.x0))
    spread = jnp.std(jnp.log10(jnp.where(size > 0, size, 1)), where=size > 0)
    return jnp.full_like(size, spread < 1)


def _limit(given: Scalar, default: int) -> Array:
    return jnp.asarray(default if given is None else given).astype(jnp.int32)


# A fit that has lost a column, with a parameter this many times its start, has run away.
_FAR = 1e3


class Cost:
    """The cost and its gradient as an objective. On the host, its aux is the Jacobian."""

    def __init__(self, fitting: Fitting) -> None:
        self._fitting, objective = fitting, fitting.objective
        self.layout, self.slope_eps = objective.layout, objective.slope_eps
        self.has_products, self.depends_on = objective.has_products, objective.depends_on
        vector = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        scalar = jax.ShapeDtypeStruct((), vector.dtype)
        self.outputs = scalar, vector, self.slope_eps and objective.outputs

    def evaluate(self, x: Array, inputs: list[Any]) -> PyTree:
        points, jacobian = found = self._fitting.objective.evaluate(x, inputs)
        pull = losses.loss_slopes(self._fitting.loss, points)
        gradient = jnp.concatenate([matvec(points.weighted(rows), pull) for rows in jacobian])
        return losses.cost_of(self._fitting.loss, points), gradient, self.slope_eps and found


@dataclasses.dataclass(frozen=True)
class Certified(Wrapper):
    """A later pass: the cost is examined like any objective, and then the errors are found."""

    fitting: Fitting
    kind: type[Minimization]

    @property
    def objective(self) -> Any:  # type: ignore[override]
        return self.fitting.objective

    @property
    def is_shortcut(self) -> bool:  # type: ignore[override]
        return self.kind.is_shortcut

    def takes_up(self, so_far: Fit) -> Array:
        if self.kind is Refinement:
            has_failed = is_any(so_far.status, Status.LINE_SEARCH_FAILED)
            has_failed &= so_far.ending != Ending.WRONG_SCALE.value
            return has_failed | is_any(so_far.ending, Ending.ROUNDING)
        return is_any(so_far.ending, Ending.STALLED, Ending.UNCHECKED)

    @promoting
    def result(self, problem: Problem, state: PyTree) -> Fit:
        fitting, old, box = self.fitting, problem.earlier.result, self.fitting.box(problem)
        found = self.call(self.inner.result, problem, state)
        x, gradient = self.layout.flatten(found.x), self.layout.flatten_gradient(found.jac)
        points, jacobian = found.aux or self.objective.evaluate(x, problem.inputs)
        held = jnp.zeros(x.shape, bool)
        if box is not None:
            held = box.blocks(x, -gradient) | (box.lower == box.upper)
        here, deviation, ignores_most = fitting.for_errors(problem, x, points, jacobian)
        doubts = [(ignores_most, Ending.WRONG_SCALE), *self._doubts(problem, here)]
        ending = first_that_holds([(found.success & a, int(b)) for a, b in doubts], found.ending)
        fit = fitting.fit_at(problem, here, deviation, held, found.nit, found.nfev, ending)
        return select(self.takes_up(old) & (ending != Ending.STALLED.value), fit, old)

    def _doubts(self, problem: Problem, here: Linearization) -> list[tuple[Array, Ending]]:
        """What the Jacobian shows of a valley that the cost's Hessian takes for level."""
        start, n = jnp.abs(self.layout.flatten(problem.x0)), here.x.size
        has_left = jnp.any((start > 0) & (jnp.abs(here.x) > _FAR * start))
        upper = jnp.where(here.independent[:, None], here.factor, jnp.eye(n, dtype=start.dtype))
        half = solve_upper(upper, here.gradient, transposed=True) * here.independent
        step = solve_upper(upper, half) * here.misfit * reciprocal(here.scale)
        is_long = jnp.any((start > 0) & (jnp.abs(step) > jnp.maximum(start, jnp.abs(here.x)) / 100))
        eps = self.fitting.eps
        is_unresolved = (here.rounding > eps**0.5) & (here.offset > 100 * here.rounding)
        # Only float64 can tell a redundant parameter from one that single precision has lost.
        is_lost = jnp.any(~here.independent & ~here.held & (here.scale > 0)) & (eps > 1e-10)
        return [
            (has_left & (here.rank < problem.earlier.notes.first_rank), Ending.PLATEAU),
            (is_unresolved & is_long & (here.offset > 0.5), Ending.BEYOND_THE_DTYPE),
            (is_lost, Ending.ROUNDING),
        ]

    def evidence(self, problem: Problem, fit: Fit) -> tuple[PyTree, PyTree]:
        return self.fitting.evidence(problem, fit)

    def footprint(self, problem: Problem) -> Footprint:
        return self.fitting.footprint(problem)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.fitting.compiled.setdefault(self.kind, {})

    def call(self, method: Callable[..., Any], problem: Problem, *state: PyTree) -> Any:
        return method(self._posed(problem), *state)

    @property
    def inner(self) -> Minimization:  # type: ignore[override]
        return self.kind(Cost(self.fitting), None, 0)

    @promoting
    def _posed(self, problem: Problem) -> Problem:
        """The fit so far, as a minimisation that has stalled."""
        (fit, (scale, first, _)), layout = problem.earlier, self.layout
        x, misfit = layout.flatten(fit.x), jnp.sqrt(2 * fit.cost)
        unit = jnp.maximum(jnp.abs(x), jnp.abs(layout.flatten(problem.x0)))
        width = (misfit + self.fitting.eps * first) * reciprocal(scale)
        unit = jnp.where(unit > 0, unit, jnp.where(width > 0, width, 1))
        spread = jnp.where(scale > 0, reciprocal(scale), unit * reciprocal(misfit + first))
        slack = 4 * self.fitting.eps * scale * (jnp.sum(scale * jnp.abs(x)) + misfit)
        pending = Ending.ROUNDING if self.kind is Refinement else Ending.STALLED
        ending = jnp.where(self.takes_up(fit), jnp.int32(pending), Ending.STOPPED.value)
        aux = zeros_like(Cost(self.fitting).outputs[2])
        so_far = Result(
            fit.x, fit.cost, fit.x, None, fit.nit, fit.nfev, status_of(ending), aux, ending=ending
        )
        return problem._replace(
            x_scale=None, earlier=Handover(so_far, Notes(unit, first**2 / 2, spread, slack))
        )
