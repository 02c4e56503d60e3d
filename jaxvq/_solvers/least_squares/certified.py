"""The later passes of a fit: its cost as an objective like any other, and then its errors."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import PyTree, first_that_holds, matvec, promoting, select
from jaxvq._solvers.endings import Ending, Status, status_of
from jaxvq._solvers.least_squares import losses
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.linearization import Linearization
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._solvers.least_squares.triangle import reciprocal
from jaxvq._solvers.program import Footprint, Handover, Placement, Problem, Program
from jaxvq._solvers.quasi_newton.program import Minimization, NewtonTest, Notes, Refinement
from jaxvq._solvers.result import Result
from jaxvq._solvers.wider import InFloat64

# A fit that has lost a column, with a parameter this many times its start, has run away.
_FAR = 1e3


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
        fitting, old, box = self.fitting, problem.earlier.result, self.fitting.box(problem)
        found = self._inner.result(self._posed(problem), state)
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
        half = solve_triangular(upper, here.gradient, trans="T") * here.independent
        step = solve_triangular(upper, half) * here.misfit * reciprocal(here.scale)
        is_long = jnp.any((start > 0) & (jnp.abs(step) > jnp.maximum(start, jnp.abs(here.x)) / 100))
        is_unresolved = (here.rounding > self.fitting.eps**0.5) & (
            here.offset > 100 * here.rounding
        )
        # Only float64 can tell a redundant parameter from one that single precision has lost.
        is_lost = jnp.any(~here.independent & ~here.held & (here.scale > 0)) & (
            self.fitting.eps > 1e-10
        )
        return [
            (has_left & (here.rank < problem.earlier.notes.first_rank), Ending.PLATEAU),
            (is_unresolved & is_long & (here.offset > 0.5), Ending.BEYOND_THE_DTYPE),
            (is_lost, Ending.ROUNDING),
        ]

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
        (fit, (scale, first, _)), layout = problem.earlier, self.layout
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
