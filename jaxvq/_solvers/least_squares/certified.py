"""The later passes of a fit: its cost as an objective like any other, and then its errors."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, matvec, max_norm, promoting, select
from jaxvq._solvers.box import Box
from jaxvq._solvers.endings import Ending, Status, status_of
from jaxvq._solvers.least_squares import losses
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.linearization import linearize, sizes_of
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._solvers.least_squares.triangle import reciprocal
from jaxvq._solvers.least_squares.uncertainty import robust_deviation
from jaxvq._solvers.program import Footprint, Handover, Placement, Problem, Program
from jaxvq._solvers.quasi_newton.program import Minimization, NewtonTest, Notes, Refinement
from jaxvq._solvers.result import Result
from jaxvq._solvers.wider import InFloat64

# The rounding of x has spoiled a fit if it moves it by this many standard errors.
_SPOILED = 3


def later_passes(fitting: Fitting, problem: Problem, is_traced: bool) -> list[Program]:
    objective = fitting.objective
    is_quick = objective.has_products and problem.solver.gtol is None and not is_traced
    passes: list[Program] = [
        Certified(fitting, kind) for kind in [NewtonTest] * is_quick + [Minimization]
    ]
    if fitting.eps > 1e-10 and objective.slope_eps is None:
        wide = dataclasses.replace(fitting, objective=objective.widened)
        passes += [InFloat64(fitting, Certified(wide, Refinement))]
    return passes


class Cost:
    """An `Evaluator` of the cost and its gradient. On the host, its aux is all that it was told."""

    def __init__(self, fitting: Fitting) -> None:
        self._fitting, objective = fitting, fitting.objective
        self.layout, self.slope_eps = objective.layout, objective.slope_eps
        self.has_products, self.depends_on = objective.has_products, objective.depends_on
        vector = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        self.outputs = (
            jax.ShapeDtypeStruct((), vector.dtype),
            vector,
            self.slope_eps and objective.outputs,
        )

    def evaluate(self, x: Array, inputs: list[Any]) -> PyTree:
        points, jacobian = found = self._fitting.objective.evaluate(x, inputs)
        pull = losses.slopes(self._fitting.loss, points)
        gradient = jnp.concatenate([matvec(points.weighted(rows), pull) for rows in jacobian])
        return losses.cost(self._fitting.loss, points), gradient, self.slope_eps and found


@dataclasses.dataclass(frozen=True)
class Certified(Program):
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
            is_doubtful = so_far.status == Status.LINE_SEARCH_FAILED.value
            return (is_doubtful & (so_far.ending != Ending.WRONG_SCALE.value)) | (
                so_far.ending == Ending.ROUNDING.value
            )
        return (so_far.ending == Ending.STALLED.value) | (so_far.ending == Ending.UNCHECKED.value)

    def start(self, problem: Problem) -> PyTree:
        return self._inner.start(self._posed(problem))

    def ask(self, problem: Problem, state: PyTree) -> Array:
        return self._inner.ask(self._posed(problem), state)

    def trip(self, problem: Problem, state: PyTree) -> PyTree:
        return self._inner.trip(self._posed(problem), state)

    def review(self, problem: Problem, state: PyTree) -> PyTree:
        return self._inner.review(self._posed(problem), state)

    @promoting
    def result(self, problem: Problem, state: PyTree) -> Fit:
        """A parameter on a bound has the error of a free one."""
        fitting, old, box = self.fitting, problem.earlier.result, self.fitting.box(problem)
        found = self._inner.result(self._posed(problem), state)
        x, gradient = self.layout.flatten(found.x), self.layout.flatten_gradient(found.jac)
        points, jacobian = found.aux or self.objective.evaluate(x, problem.inputs)
        held, fixed = jnp.zeros(x.shape, bool), None
        if box is not None:
            is_fixed = box.lower == box.upper
            held = box.blocks(x, -gradient) | is_fixed
            fixed = Box(jnp.where(is_fixed, x, -jnp.inf), jnp.where(is_fixed, x, jnp.inf))
        is_robust, ending = fitting.loss in losses.ROBUST, found.ending
        loss = "linear" if is_robust else fitting.loss
        here = linearize(x, points, jacobian, loss, fixed, fitting.eps, False, sizes_of(points))
        deviation = jnp.ones_like(here.misfit) if fitting.is_absolute else None
        if is_robust:
            deviation, ignores_most = robust_deviation(
                fitting.loss, points, jnp.sum(here.independent)
            )
            ending = jnp.where(found.success & ignores_most, Ending.WRONG_SCALE.value, ending)
            here = here._replace(misfit=jnp.asarray(losses.terms(fitting.loss, points).misfit))
        fit = fitting.fit_at(problem, here, deviation, held, found.nit, found.nfev, ending)
        return select(self.takes_up(old) & (ending != Ending.STALLED.value), fit, old)

    def at(self, problem: Problem, fit: Fit) -> Fit:
        """Data that are met to half the digits of float32 have no errors worth keeping."""
        points = self.objective.evaluate(self.layout.flatten(fit.x), problem.inputs)[0]
        cost = losses.cost(self.fitting.loss, points)
        variance = jnp.fmax(fit.reduced_chi2, 1 if self.fitting.is_absolute else 0)
        is_spoiled = fit.success & (2 * (cost - fit.cost) > _SPOILED**2 * variance)
        if points.data is not None:
            miss = max_norm(jnp.where(points.is_used, points.prediction - points.data, 0))
            top, bottom = (
                jnp.max(jnp.where(points.is_used, a, -jnp.inf)) for a in (points.data, -points.data)
            )
            is_spoiled &= miss > 3e-4 * jnp.where(top + bottom > 0, top + bottom, jnp.abs(top))
        else:
            is_spoiled &= fit.cost > 1e-14 * problem.earlier.notes.first_misfit**2
        ending = jnp.where(is_spoiled, jnp.int32(Ending.SPOILED), fit.ending)
        unknown = jax.tree.map(
            lambda a: jnp.where(is_spoiled, jnp.inf, a), (fit.covariance, fit.stderr)
        )
        return fit._replace(
            cost=cost,
            ending=ending,
            status=status_of(ending),
            covariance=unknown[0],
            stderr=unknown[1],
        )

    def evidence(self, problem: Problem, fit: Fit) -> tuple[PyTree, PyTree]:
        return self.fitting.evidence(problem, fit)

    def done(self, state: PyTree) -> Array:
        return self._inner.done(state)

    def in_review(self, state: PyTree) -> Array:
        return self._inner.in_review(state)

    def footprint(self, problem: Problem) -> Footprint:
        return self.fitting.footprint(problem)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.fitting.compiled.setdefault(self.kind, {})

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return self._inner.placed(problem, placement)

    @property
    def _inner(self) -> Minimization:
        return self.kind(Cost(self.fitting), None, 0)  # type: ignore[arg-type]

    @promoting
    def _posed(self, problem: Problem) -> Problem:
        """The fit so far, as a minimisation that has stalled."""
        (fit, (scale, first)), layout = problem.earlier, self.layout
        x, misfit = layout.flatten(fit.x), jnp.sqrt(2 * fit.cost)
        unit = jnp.maximum(jnp.abs(x), jnp.abs(layout.flatten(problem.x0)))
        width = (misfit + self.fitting.eps * first) * reciprocal(scale)
        unit = jnp.where(unit > 0, unit, jnp.where(width > 0, width, 1))
        spread = jnp.where(scale > 0, reciprocal(scale), unit * reciprocal(misfit + first))
        slack = 4 * self.fitting.eps * scale * (jnp.sum(scale * jnp.abs(x)) + misfit)
        pending = Ending.ROUNDING if self.kind is Refinement else Ending.STALLED
        ending = jnp.where(self.takes_up(fit), jnp.int32(pending), Ending.STOPPED.value)
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), Cost(self.fitting).outputs[2])
        so_far = Result(
            fit.x, fit.cost, fit.x, None, fit.nit, fit.nfev, status_of(ending), aux, ending=ending
        )
        return problem._replace(
            x_scale=None, earlier=Handover(so_far, Notes(unit, first**2 / 2, spread, slack))
        )
