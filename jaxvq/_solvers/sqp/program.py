"""A constrained minimisation as a `Program`: the lane, the functions, and what is recorded."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, matmul, norm, select
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.program import Evaluator, Footprint, Problem, Program
from jaxvq._solvers.quasi_newton.options import check_scale, check_values, machine_for
from jaxvq._solvers.result import History
from jaxvq._solvers.sqp import lane as lanes
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp.endings import ConstrainedEnding
from jaxvq._solvers.sqp.lane import Lane, Point, Settings
from jaxvq._solvers.sqp.result import ConstrainedResult
from jaxvq._solvers.sqp.review import review
from jaxvq._solvers.sqp.trip import trip
from jaxvq._solvers.status import status_of

Shapes = tuple[tuple[int, ...], ...]
"""Those of the constraints. Their entries, in order, are the rows."""


class State(NamedTuple):
    lane: Lane
    aux: PyTree
    history: History | None


@dataclasses.dataclass(frozen=True)
class ConstrainedMinimization(Program):
    objective: Evaluator
    """Gives the value, its gradient, the rows, their Jacobian, and aux."""
    shapes: Shapes
    keep_hess_inv: bool
    history: int
    eps: float
    """The relative spacing of the coarsest dtype that the functions return."""

    def start(self, problem: Problem) -> State:
        lane = lanes.start(self._settings(problem), self.objective.layout.flatten(problem.x0))
        aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.objective.outputs[-1])
        if not self.history:
            return State(lane, aux, None)
        blank = jnp.full_like(lane.trial, jnp.nan, shape=(self.history, lane.trial.size))
        return State(lane, aux, History(blank, blank[:, 0], blank[:, 0]))

    def ask(self, problem: Problem, state: State) -> Array:
        return state.lane.trial

    def trip(self, problem: Problem, state: State) -> State:
        settings, history = self._settings(problem), state.history
        *values, aux = self.objective.evaluate(state.lane.trial, problem.inputs)
        lane, has_moved = trip(settings, state.lane, Point(state.lane.trial, *values))
        if history is not None:
            row = jnp.where(lane.nit > state.lane.nit, state.lane.nit, self.history)
            slope = norm(plans.free_gradient(settings, lane.plan), settings.norm)
            history = jax.tree.map(
                lambda rows, entry: rows.at[row].set(entry, mode="drop"),
                history,
                History(lane.here.x, lane.here.value, slope),
            )
        return State(lane, select(has_moved, aux, state.aux), history)

    def review(self, problem: Problem, state: State) -> State:
        return state._replace(lane=review(self._settings(problem), state.lane))

    def result(self, problem: Problem, state: State) -> ConstrainedResult:
        history = state.history
        if history is not None:
            history = history._replace(x=jax.vmap(self.objective.layout.unflatten)(history.x))
        found = result(self._settings(problem), state.lane, self.shapes, self.keep_hess_inv)
        return found._replace(aux=state.aux, history=history)

    def evidence(self, problem: Problem, result: ConstrainedResult) -> tuple[PyTree, PyTree]:
        """A violation is a difference of large numbers, so it is compared beside their size."""
        layout = self.objective.layout
        point = layout.flatten(result.x)
        value, gradient, rows, jacobian, aux = self.objective.evaluate(point, problem.inputs)
        size = jnp.max(jnp.abs(rows) + matmul(jnp.abs(jacobian), jnp.abs(point)))
        maxcv = jnp.max(jnp.abs(problem.sides.project(rows) - rows))
        claimed = result.fun, result.jac, result.aux, size + jnp.asarray(result.maxcv)
        return claimed, (value, layout.unflatten_gradient(gradient), aux, size + maxcv)

    def done(self, state: State) -> Array:
        return state.lane.done

    def in_review(self, state: State) -> Array:
        return state.lane.in_review

    def footprint(self, problem: Problem) -> Footprint:
        layout, m = self.objective.layout, problem.sides.lower.shape[-1]
        numbers = (4 * layout.size + 3 * m + self.history) * layout.size + 12 * m
        return Footprint(layout.size, numbers * layout.dtype.itemsize, self.objective.largest_array)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.objective.programs.setdefault((self.keep_hess_inv, self.history), {})

    def _settings(self, problem: Problem) -> Settings:
        slope_eps = max(self.objective.slope_eps or 0, self.eps)
        return settings_for(problem, self.layout, self.eps, slope_eps)


def settings_for(problem: Problem, layout: Layout, eps: float, slope_eps: float) -> Settings:
    """If something that was traced is invalid, the lane will end `NOT_FINITE`."""
    solver, machine = problem.solver, machine_for(problem.solver, layout)
    box = None if problem.bounds is None else Box.of(problem.bounds, layout)
    # To check `hess_inv0` would cost a factorisation each trip. A restart discards a bad one.
    valid = check_values(solver, layout.size, box, None)
    valid &= check_bounds(problem.sides) & check_scale(problem.x_scale)
    return Settings(
        layout=layout,
        rule=machine.rule,
        box=box,
        sides=problem.sides,
        eps=eps,
        slope_eps=slope_eps,
        gtol=None if solver.gtol is None else jnp.asarray(solver.gtol, layout.dtype),
        norm=solver.norm,
        maxiter=machine.maxiter,
        maxfev=machine.maxfev,
        hess_inv0=problem.hess_inv0,
        x_scale=problem.x_scale,
        valid=valid,
    )


def result(
    settings: Settings, lane: Lane, shapes: Shapes, keep_hess_inv: bool
) -> ConstrainedResult:
    """The result so far. Before the end its status is `MAX_STEPS`."""
    here, factor, multipliers = lane.here, lane.model.factor, lane.plan.multipliers
    ending = jnp.where(lane.done, lane.phase, ConstrainedEnding.MAX_STEPS.value)
    # Where there is no solution they are only prices, whose signs show the rows in conflict.
    forces = jnp.abs(multipliers) * lane.units.spans
    signs = jnp.where(forces > settings.eps**0.5 * jnp.max(forces), jnp.sign(multipliers), 0)
    multipliers = jnp.where(ending == ConstrainedEnding.INFEASIBLE.value, signs, multipliers)
    parts = jnp.split(multipliers, np.cumsum([math.prod(shape) for shape in shapes]).tolist())
    return ConstrainedResult(
        x=settings.layout.unflatten(here.x),
        fun=here.value,
        jac=settings.layout.unflatten_gradient(here.gradient),
        hess_inv=matmul(factor, factor.T) if keep_hess_inv else None,
        nit=lane.nit,
        nfev=lane.nfev,
        status=status_of(ending),
        ending=ending,
        multipliers=[part.reshape(shape) for part, shape in zip(parts[:-1], shapes, strict=True)],
        maxcv=jnp.max(settings.violations(here.rows)),
    )
