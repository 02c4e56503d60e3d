"""A constrained minimisation as `Program`s: a descent, Newton's test, and the rest."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, matmul, norm, promoting, select, when
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.certificate import Precision
from jaxvq._solvers.certificate.record import Record, first_due
from jaxvq._solvers.endings import Ending, Status, status_of
from jaxvq._solvers.program import Evaluator, Footprint, Handover, Problem, Program
from jaxvq._solvers.quasi_newton.options import check_scale, check_values, machine_for
from jaxvq._solvers.result import History
from jaxvq._solvers.sqp import lane as lanes
from jaxvq._solvers.sqp import plan as plans
from jaxvq._solvers.sqp import rounds, stopping
from jaxvq._solvers.sqp.lane import EXAMINING, SEARCHING, Lane, Point, Settings, Units
from jaxvq._solvers.sqp.result import ConstrainedResult
from jaxvq._solvers.sqp.rounds import Solve
from jaxvq._solvers.sqp.trip import trip
from jaxvq._solvers.wider import InFloat64

Shapes = tuple[tuple[int, ...], ...]
"""Those of the constraints. Their entries, in order, are the rows."""


class State(NamedTuple):
    solve: Solve
    history: History | None


class Notes(NamedTuple):
    """What a later pass needs beside the result so far."""

    start: Array
    """Where it examines."""
    is_held: Array
    units: Units
    first_value: Array
    had_slope: Array


@dataclasses.dataclass(frozen=True)
class ConstrainedMinimization(Program):
    objective: Evaluator
    """Gives the value, its gradient, the rows, their Jacobian, and aux."""
    shapes: Shapes
    keep_hess_inv: bool
    history: int
    eps: float
    """The relative spacing of the coarsest dtype that the functions return."""
    part: Literal["descent", "test", "all", "float64"] = "all"

    @property
    def is_shortcut(self) -> bool:  # type: ignore[override]
        return self.part == "test"

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        if self._is_told:
            return [self]
        parts: Any = [
            "descent",
            *["test"] * (self.objective.has_products and problem.solver.gtol is None),
            "all",
        ]
        passes: list[Program] = [dataclasses.replace(self, part=part) for part in parts]
        if self.eps > 1e-10:
            wide = dict(
                objective=self.objective.widened, eps=float(np.finfo(float).eps), part="float64"
            )
            passes += [InFloat64(self, dataclasses.replace(self, **wide))]  # type: ignore[arg-type]
        return passes

    def takes_up(self, so_far: ConstrainedResult) -> Array:
        if self.part != "float64":
            return so_far.ending == Ending.STALLED.value
        doubts = Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT, Status.INFEASIBLE
        return functools.reduce(
            lambda a, b: a | b, (so_far.status == each.value for each in doubts)
        )

    @promoting
    def start(self, problem: Problem) -> State:
        settings, layout, history = self._settings(problem), self.layout, None
        lane = lanes.start(settings, layout.flatten(problem.x0))
        aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.objective.outputs[-1])
        if self.history:
            blank = jnp.full_like(lane.trial, jnp.nan, shape=(self.history, lane.trial.size))
            history = History(blank, blank[:, 0], blank[:, 0])
        record = (
            None if self.part == "descent" else Record.first(lane.trial, problem.earlier is None)
        )
        solve = Solve(lane, record, aux)
        if problem.earlier is not None:
            (so_far, notes), x = problem.earlier, layout.flatten(problem.earlier.result.x)
            history = history and so_far.history._replace(
                x=jax.vmap(layout.flatten)(so_far.history.x)
            )
            resumed = lane._replace(
                here=lane.here._replace(x=x if self.part == "float64" else notes.start),
                units=notes.units,
                plan=lane.plan._replace(is_held=notes.is_held),
                progress=lane.progress._replace(
                    first_value=notes.first_value, had_slope=notes.had_slope
                ),
                phase=jnp.int32(Ending.STALLED),
            )
            # A failure in a narrow dtype may lie far from anything, so the solve begins again.
            lane = select(so_far.success, resumed, lane) if self.part == "float64" else resumed
            lane = lane._replace(nit=so_far.nit, nfev=so_far.nfev)
            solve = solve._replace(lane=lane.in_phase(Ending.STOPPED, ~self.takes_up(so_far)))
        if self._is_told:
            solve = rounds.for_telling(settings, self._precision, solve)
        return State(solve, history)

    def ask(self, problem: Problem, state: State) -> Array:
        return state.solve.lane.trial

    @promoting
    def trip(self, problem: Problem, state: State) -> State:
        if self.part == "test":
            return self._recorded(problem, state, rounds.test(*self._to_examine(problem, state)))
        settings, solve, precision = self._settings(problem), state.solve, self._precision
        seen, aux = self._at(problem, solve.lane.trial)
        short = precision.short if solve.record is None else precision.shortest
        short = short if settings.gtol is None else self.eps
        lane, has_moved = trip(
            settings, solve.lane, seen, short, solve.record and solve.record.width
        )
        due = first_due(seen.x.size + seen.rows.size) if solve.record is None else solve.record.due
        is_due = (lane.phase == SEARCHING) & has_moved & (lane.nfev >= due) & ~lane.plan.is_elastic
        lane = lane.in_phase(Ending.STALLED, is_due & (settings.gtol is None))
        after = solve._replace(lane=lane, aux=select(has_moved, aux, solve.aux))
        if self._is_told:
            after = select(solve.lane.phase == EXAMINING, solve, after)
            after = rounds.tell(settings, precision, after, seen, aux)
        return self._recorded(problem, state, after)

    @promoting
    def review(self, problem: Problem, state: State) -> State:
        if self.part == "test":
            return state
        solve = state.solve._replace(
            lane=stopping.try_again(self._settings(problem), state.solve.lane)
        )
        if self.part != "descent" and not self._is_told:
            examine = functools.partial(rounds.review, *self._to_examine(problem, state)[:-1])
            solve = when(solve.lane.phase == Ending.STALLED.value, examine, solve)
        return self._recorded(problem, state, solve)

    @promoting
    def result(self, problem: Problem, state: State) -> Any:
        settings, (lane, _, aux, _), history = self._settings(problem), state.solve, state.history
        history = history and history._replace(x=jax.vmap(self.layout.unflatten)(history.x))
        found = result(settings, lane, self.shapes, self.keep_hess_inv)._replace(
            aux=aux, history=history
        )
        if problem.earlier is None:
            notes = (
                lane.plan.is_held,
                lane.units,
                lane.progress.first_value,
                lane.progress.had_slope,
            )
            return Handover(found, Notes(rounds.landing(settings, lane), *notes))
        if self.part == "float64" and problem.solver.gtol is not None:
            ending = jnp.where(found.success, jnp.int32(Ending.ROUNDING), found.ending)
            found = found._replace(ending=ending, status=status_of(ending))
        is_new = self.takes_up(problem.earlier.result) & (found.success | (self.part != "test"))
        return select(is_new, found, problem.earlier.result)

    def at(self, problem: Problem, result: ConstrainedResult) -> ConstrainedResult:
        seen, aux = self._at(problem, self.layout.flatten(result.x))
        maxcv = jnp.max(self._settings(problem).violations(seen.rows))
        return result._replace(
            fun=seen.value, jac=self.layout.unflatten_gradient(seen.gradient), aux=aux, maxcv=maxcv
        )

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
        return state.solve.lane.done & ~self._waits(state)

    def in_review(self, state: State) -> Array:
        return (state.solve.lane.in_review | self._waits(state)) & (self.part != "test")

    def footprint(self, problem: Problem) -> Footprint:
        layout, m = self.objective.layout, problem.sides.lower.shape[-1]
        numbers = (4 * layout.size + 3 * m + self.history) * layout.size + 12 * m
        return Footprint(layout.size, numbers * layout.dtype.itemsize, self.objective.largest_array)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.objective.programs.setdefault((self.keep_hess_inv, self.history, self.part), {})

    @property
    def _is_told(self) -> bool:
        return self.objective.slope_eps is not None

    @property
    def _precision(self) -> Precision:
        return Precision(
            self.eps, max(self.objective.slope_eps or 0, self.eps), self.objective.has_products
        )

    def _waits(self, state: State) -> Array:
        return (state.solve.lane.phase == Ending.STALLED.value) & (self.part != "descent")

    def _settings(self, problem: Problem) -> Settings:
        settings = settings_for(problem, self.layout, self.eps, self._precision.slope_eps)
        settings = settings._replace(is_linear=self.objective.has_constant_slope)
        return settings._replace(gtol=None) if self.part == "float64" else settings

    def _at(self, problem: Problem, x: Array) -> tuple[Point, PyTree]:
        *values, aux = self.objective.evaluate(x, problem.inputs)
        return Point(x, *values), aux

    def _to_examine(self, problem: Problem, state: State) -> tuple[Any, ...]:
        return (
            self._settings(problem),
            self._precision,
            functools.partial(self._at, problem),
            state.solve,
        )

    def _recorded(self, problem: Problem, state: State, solve: Solve) -> State:
        history, steps, lane = state.history, state.solve.lane.nit, solve.lane
        if history is not None:
            settings, row = (
                self._settings(problem),
                jnp.where(lane.nit > steps, steps, self.history),
            )
            entries = History(
                lane.here.x,
                lane.here.value,
                norm(plans.free_gradient(settings, lane.plan), settings.norm),
            )
            history = jax.tree.map(
                lambda rows, entry: rows.at[row].set(entry, mode="drop"), history, entries
            )
        return State(solve, history)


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
    ending = jnp.where(lane.done, lane.phase, Ending.MAX_STEPS.value)
    # Where there is no solution they are only prices, whose signs show the rows in conflict.
    forces = jnp.abs(multipliers) * lane.units.spans
    signs = jnp.where(forces > settings.eps**0.5 * jnp.max(forces), jnp.sign(multipliers), 0)
    multipliers = jnp.where(ending == Ending.INFEASIBLE.value, signs, multipliers)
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
