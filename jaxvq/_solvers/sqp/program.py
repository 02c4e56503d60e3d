"""A constrained minimisation as `Program`s: a descent, Newton's test, and the rest."""

import dataclasses
import functools
import math
import sys
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, matmul, norm, promoting, select, when, zeros_like
from jaxvq._common.layout import Layout
from jaxvq._solvers.box import Box, check_bounds
from jaxvq._solvers.certificate import Precision
from jaxvq._solvers.certificate.site import Record, first_due
from jaxvq._solvers.endings import MESSAGES, Ending, Status, describe, is_any, status_of
from jaxvq._solvers.program import Footprint, Handover, InFloat64, Problem, Program
from jaxvq._solvers.quasi_newton.descent import check_scale, check_values, machine_for
from jaxvq._solvers.quasi_newton.program import first_history
from jaxvq._solvers.result import History, Result
from jaxvq._solvers.sqp import descent, rounds
from jaxvq._solvers.sqp.descent import step
from jaxvq._solvers.sqp.rounds import SqpSolve
from jaxvq._solvers.sqp.state import (
    EXAMINING,
    SEARCHING,
    Evaluation,
    SqpSettings,
    SqpState,
    Units,
    first_state,
)

_MOST_NAMES = 6

# That of `INFEASIBLE` has a place for the names of the constraints.
_MESSAGES = {
    **MESSAGES,
    Ending.SETTLED: "The constraints hold, and x is a minimum along them.",
    Ending.SMALL_GRADIENT: ("The constraints hold, and the Lagrangian's gradient is within gtol."),
    Ending.MAX_STEPS: (
        "maxiter or maxfev was reached, and the constraints may not hold yet: see maxcv. Raise "
        "the limit, or continue from x."
    ),
    Ending.NO_DESCENT: (
        "No step lowers the value or the violations, though the derivatives promise one. Look for "
        "a kink, a NaN region next to x, noise, or a wrong derivative, in the objective and in the "
        "constraints. They may not hold at x: see maxcv."
    ),
    Ending.BAD_START: (
        "The start, or the value or a constraint there, is NaN or infinite, or a side or an option "
        "that was traced is out of range. Evaluate the objective and the constraints at x0."
    ),
    Ending.BAD_GRADIENT: (
        "A derivative of the objective or of a constraint is NaN or infinite at x0, though the "
        "values are finite. Look for a root, norm or logarithm of zero, and start away from it."
    ),
    Ending.UNBOUNDED: (
        "The objective falls without end while the constraints hold. Check its sign, or add bounds."
    ),
    Ending.ROUNDING: (
        "The constraints hold, and x is a minimum as closely as rounding can place it."
    ),
    Ending.STOPPED: "The callback asked to stop. The constraints may not hold yet.",
    Ending.INFEASIBLE: (
        "No point near x, within the bounds, meets {}. Check the sides. If some point does meet "
        "them, start nearer to it."
    ),
}


class ConstrainedResult(Result):
    """A `Result` whose messages speak of the constraints."""

    @property
    def message(self) -> str:
        return describe(self.status, self.ending, _MESSAGES).format(self._conflict())

    def _conflict(self) -> str:
        """The constraints that pull against each other, in any lane that is infeasible."""
        infeasible, names = np.asarray(self.status) == Status.INFEASIBLE, []
        for k, multipliers in enumerate(self.multipliers or ()):
            pulls = np.any(np.asarray(multipliers)[infeasible] != 0, axis=0)
            places = [", ".join(map(str, place)) for place in np.argwhere(pulls)]
            entries = f" at {_listed([f'[{place}]' for place in places])}" if pulls.size > 1 else ""
            names += [f"constraints[{k}]{entries}"] * bool(places)
        return _listed(names) + " together" * (len(names) > 1)


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


Shapes = tuple[tuple[int, ...], ...]
"""Those of the constraints. Their entries, in order, are the rows."""


class SqpRun(NamedTuple):
    solve: SqpSolve
    history: History | None


class SqpNotes(NamedTuple):
    """What a later pass needs beside the result so far."""

    start: Array
    """Where it examines."""
    is_held: Array
    units: Units
    first_value: Array
    had_slope: Array


@dataclasses.dataclass(frozen=True)
class ConstrainedMinimization(Program):
    objective: Any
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
        if self.is_on_the_host:
            return [self]
        is_quick = self.objective.has_products and problem.solver.gtol is None
        parts: Any = ("descent", "test", "all") if is_quick else ("descent", "all")
        passes: list[Program] = [dataclasses.replace(self, part=part) for part in parts]
        if self.eps > 1e-10:
            objective, eps = self.objective.widened, sys.float_info.epsilon
            wide = dataclasses.replace(self, objective=objective, eps=eps, part="float64")
            passes += [InFloat64(self, wide)]
        return passes

    def takes_up(self, so_far: ConstrainedResult) -> Array:
        if self.part != "float64":
            return so_far.ending == Ending.STALLED.value
        doubts = Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT, Status.INFEASIBLE
        return is_any(so_far.status, *doubts)

    @promoting
    def start(self, problem: Problem) -> SqpRun:
        settings, layout = self._settings(problem), self.layout
        lane = first_state(settings, layout.flatten(problem.x0))
        record = Record.first(lane.trial, problem.earlier is None)
        aux = zeros_like(self.objective.outputs[-1])
        solve = SqpSolve(lane, None if self.part == "descent" else record, aux)
        if problem.earlier is not None:
            so_far, (x, is_held, units, first_value, had_slope) = problem.earlier
            x = layout.flatten(so_far.x) if self.part == "float64" else x
            resumed = lane._replace(
                here=lane.here._replace(x=x),
                units=units,
                plan=lane.plan._replace(is_held=is_held),
                progress=lane.progress._replace(first_value=first_value, had_slope=had_slope),
                phase=jnp.int32(Ending.STALLED),
            )
            # A failure in a narrow dtype may lie far from anything, so the solve begins again.
            lane = select(so_far.success, resumed, lane) if self.part == "float64" else resumed
            lane = lane._replace(nit=so_far.nit, nfev=so_far.nfev)
            solve = solve._replace(lane=lane.in_phase(Ending.STOPPED, ~self.takes_up(so_far)))
        if self.is_on_the_host:
            solve = rounds.for_telling(settings, self._precision, solve)
        return SqpRun(solve, first_history(self, problem))

    def ask(self, problem: Problem, state: SqpRun) -> Array:
        return state.solve.lane.trial

    @promoting
    def step(self, problem: Problem, state: SqpRun) -> SqpRun:
        if self.part == "test":
            return self._recorded(
                problem, state, rounds.newton_test(*self._to_examine(problem, state))
            )
        settings, solve, precision = self._settings(problem), state.solve, self._precision
        seen, aux = self._at(problem, solve.lane.trial)
        short = precision.short if solve.record is None else precision.shortest
        short = short if settings.gtol is None else self.eps
        width = solve.record and solve.record.width
        lane, has_moved = step(settings, solve.lane, seen, short, width)
        due = first_due(seen.x.size + seen.rows.size) if solve.record is None else solve.record.due
        is_due = (lane.phase == SEARCHING) & has_moved & (lane.nfev >= due) & ~lane.plan.is_elastic
        lane = lane.in_phase(Ending.STALLED, is_due & (settings.gtol is None))
        after = solve._replace(lane=lane, aux=select(has_moved, aux, solve.aux))
        if self.is_on_the_host:
            after = select(solve.lane.phase == EXAMINING, solve, after)
            after = self._with_hidden_slopes(problem, after)
            after = rounds.tell(settings, precision, after, seen, aux)
        return self._recorded(problem, state, after)

    @promoting
    def slow_step(self, problem: Problem, state: SqpRun) -> SqpRun:
        if self.part == "test":
            return state
        lane = descent.try_again(self._settings(problem), state.solve.lane)
        solve = state.solve._replace(lane=lane)
        if self.part != "descent" and not self.is_on_the_host:
            settings, precision, evaluate, _ = self._to_examine(problem, state)
            examine = functools.partial(rounds.certify, settings, precision, evaluate)
            is_due = solve.lane.phase == Ending.STALLED.value
            solve = when(is_due, lambda a: examine(self._with_hidden_slopes(problem, a)), solve)
        return self._recorded(problem, state, solve)

    @promoting
    def result(self, problem: Problem, state: SqpRun) -> Any:
        settings, (lane, _, aux, _), history = self._settings(problem), state.solve, state.history
        found = _result(settings, lane, self.shapes, self.keep_hess_inv)
        found = found._replace(aux=aux, history=history and history.mapped(self.layout.unflatten))
        if problem.earlier is None:
            x, progress = rounds.landing(settings, lane), lane.progress
            notes = lane.plan.is_held, lane.units, progress.first_value, progress.had_slope
            return Handover(found, SqpNotes(x, *notes))
        if self.part == "float64" and problem.solver.gtol is not None:
            ending = jnp.where(found.success, jnp.int32(Ending.ROUNDING), found.ending)
            found = found._replace(ending=ending, status=status_of(ending))
        is_new = self.takes_up(problem.earlier.result) & (found.success | (self.part != "test"))
        return select(is_new, found, problem.earlier.result)

    def at(self, problem: Problem, result: ConstrainedResult) -> ConstrainedResult:
        seen, aux = self._at(problem, self.layout.flatten(result.x))
        maxcv = jnp.max(self._settings(problem).violations(seen.rows))
        jac = self.layout.unflatten_gradient(seen.gradient)
        return result._replace(fun=seen.value, jac=jac, aux=aux, maxcv=maxcv)

    def evidence(self, problem: Problem, result: ConstrainedResult) -> tuple[PyTree, PyTree]:
        """A violation is a difference of large numbers, so it is compared beside their size."""
        layout = self.objective.layout
        point = layout.flatten(result.x)
        value, gradient, rows, jacobian, aux = self.objective.evaluate(point, problem.inputs)
        size = jnp.max(jnp.abs(rows) + matmul(jnp.abs(jacobian), jnp.abs(point)))
        maxcv = jnp.max(jnp.abs(problem.sides.project(rows) - rows))
        claimed = result.fun, result.jac, result.aux, size + jnp.asarray(result.maxcv)
        return claimed, (value, layout.unflatten_gradient(gradient), aux, size + maxcv)

    def done(self, state: SqpRun) -> Array:
        return state.solve.lane.done & ~self._waits(state)

    def is_waiting(self, state: SqpRun) -> Array:
        return (state.solve.lane.is_waiting | self._waits(state)) & (self.part != "test")

    def footprint(self, problem: Problem) -> Footprint:
        layout, m = self.objective.layout, problem.sides.lower.shape[-1]
        numbers = (4 * layout.size + 3 * m + self.history) * layout.size + 12 * m
        return Footprint(layout.size, numbers * layout.dtype.itemsize, self.objective.largest_array)

    @property
    def _precision(self) -> Precision:
        slope_eps = max(self.objective.slope_eps or 0, self.eps)
        return Precision(self.eps, slope_eps, self.objective.has_products)

    def _waits(self, state: SqpRun) -> Array:
        return (state.solve.lane.phase == Ending.STALLED.value) & (self.part != "descent")

    def _settings(self, problem: Problem) -> SqpSettings:
        settings = settings_for(problem, self.layout, self.eps, self._precision.slope_eps)
        settings = settings._replace(is_linear=self.objective.has_constant_slope)
        return settings._replace(gtol=None) if self.part == "float64" else settings

    def _at(self, problem: Problem, x: Array) -> tuple[Evaluation, PyTree]:
        *values, aux = self.objective.evaluate(x, problem.inputs)
        return Evaluation(x, *values), aux

    def _with_hidden_slopes(self, problem: Problem, solve: SqpSolve) -> SqpSolve:
        """A variable that has had no effect on anything may have one that has underflowed."""
        lane, had_slope = solve.lane, solve.lane.progress.had_slope
        is_idle = ~had_slope & jnp.all(lane.here.jacobian == 0, axis=0)
        is_idle &= lane.phase == Ending.STALLED.value
        is_idle &= self.objective.depends_on(is_idle, lane.here.x, problem.inputs)
        progress = lane.progress._replace(had_slope=had_slope | is_idle)
        return solve._replace(lane=lane._replace(progress=progress))

    def _to_examine(self, problem: Problem, state: SqpRun) -> tuple[Any, ...]:
        evaluate = functools.partial(self._at, problem)
        return self._settings(problem), self._precision, evaluate, state.solve

    def _recorded(self, problem: Problem, state: SqpRun, solve: SqpSolve) -> SqpRun:
        history, steps, lane = state.history, state.solve.lane.nit, solve.lane
        if history is not None:
            settings = self._settings(problem)
            size = norm(descent.free_gradient(settings, lane.plan), settings.norm)
            history = history.with_row(steps, lane.nit > steps, lane.here.x, lane.here.value, size)
        return SqpRun(solve, history)


def settings_for(problem: Problem, layout: Layout, eps: float, slope_eps: float) -> SqpSettings:
    """If something that was traced is invalid, the lane will end `NOT_FINITE`."""
    solver, machine = problem.solver, machine_for(problem.solver, layout)
    box = None if problem.bounds is None else Box.of(problem.bounds, layout)
    # To check `hess_inv0` would cost a factorisation each step. A restart discards a bad one.
    valid = check_values(solver, layout.size, box, None)
    valid &= check_bounds(problem.sides) & check_scale(problem.x_scale)
    return SqpSettings(
        layout=layout,
        rule=machine.rule,
        box=box,
        sides=problem.sides,
        eps=eps,
        slope_eps=slope_eps,
        gtol=machine.gtol,
        norm=solver.norm,
        maxiter=machine.maxiter,
        maxfev=machine.maxfev,
        hess_inv0=problem.hess_inv0,
        x_scale=problem.x_scale,
        valid=valid,
    )


def _result(
    settings: SqpSettings, lane: SqpState, shapes: Shapes, keep_hess_inv: bool
) -> ConstrainedResult:
    """The result so far. Before the end its status is `MAX_STEPS`."""
    here, factor, multipliers = lane.here, lane.model.factor, lane.plan.multipliers
    ending = jnp.where(lane.done, lane.phase, Ending.MAX_STEPS.value)
    # Where there is no solution they are only penalties, whose signs show the rows in conflict.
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
