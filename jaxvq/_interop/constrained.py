"""The constrained machine, driven from the host by functions that are written in NumPy."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxvq._api.solver import Solver, prepare
from jaxvq._common import checks
from jaxvq._common.layout import Layout
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.constraints import Demand, as_sides, check_solver, check_variables
from jaxvq._interop.objective import Objective
from jaxvq._interop.rows import DIFFERENCES_EPS, Rows, as_slsqp
from jaxvq._solvers.result import Result
from jaxvq._solvers.sqp import lane as lanes
from jaxvq._solvers.sqp import program, units
from jaxvq._solvers.sqp.endings import ConstrainedEnding
from jaxvq._solvers.sqp.lane import Lane, Point, Settings
from jaxvq._solvers.sqp.program import ConstrainedProblem, Shapes
from jaxvq._solvers.sqp.review import review
from jaxvq._solvers.sqp.trip import trip

_EPS = float(np.finfo(float).eps)


def solve_constrained(
    solver: Solver,
    objective: Objective,
    demands: list[Demand],
    x0: np.ndarray,
    args: Any,
    box: tuple[np.ndarray, np.ndarray],
    on_step: Callable[[np.ndarray, float, int], bool],
    options: Mapping[str, Any],
) -> tuple[Result, dict[str, Any]]:
    """The result, and the fields that constraints add to SciPy's. It needs 64-bit types."""
    check_variables(layout := Layout.of(x0))
    check_solver(solver)
    start = prepare(solver, layout, options.get("hess_inv0"), options.get("x_scale"))
    bounds, rows = as_bounds(box, layout), Rows(demands, args, box, np.clip(x0, *box))
    sides = as_sides(demands, rows.shapes, x0.dtype, ())
    problem = jax.device_put(ConstrainedProblem(x0, [], solver, bounds, *start, sides))
    slope_eps = DIFFERENCES_EPS if objective.takes_differences or rows.takes_differences else _EPS
    maxfun = np.inf if options.get("maxfun") is None else checks.number("maxfun", options["maxfun"])

    lane, steps = _start(problem), 0
    size = np.abs(np.clip(x0, *box)) if start[1] is None else start[1]
    size = np.where(size > 0, size, 1)
    while int(lane.phase) < 0:
        x = np.array(lane.trial)
        value, gradient = objective(x, size)
        seen = Point._make([x, np.float64(value.item()), gradient, *rows(x, size)])
        lane, size = _trip(slope_eps, problem, lane, seen)
        size, before, steps = np.array(size), steps, int(lane.nit)
        if steps > before and on_step(np.array(lane.here.x), float(lane.here.value), steps):
            lane = lane.in_phase(ConstrainedEnding.STOPPED, np.True_)
        elif objective.calls >= maxfun:
            lane = lane.in_phase(ConstrainedEnding.MAX_STEPS, ~lane.done)
    result = jax.tree.map(np.array, _result(rows.shapes, problem, lane))
    return result, dict(multipliers=as_slsqp(result.multipliers, sides), maxcv=float(result.maxcv))


def _settings(problem: ConstrainedProblem, slope_eps: float = _EPS) -> Settings:
    return program.settings_for(problem, Layout.of(problem.x0), _EPS, slope_eps)


@jax.jit
def _start(problem: ConstrainedProblem) -> Lane:
    return lanes.start(_settings(problem), problem.x0)


@functools.partial(jax.jit, static_argnums=0)
def _trip(slope_eps: float, problem: ConstrainedProblem, lane: Lane, seen: Point) -> Any:
    """The next lane, and the variables' sizes for the next differences."""
    settings = _settings(problem, slope_eps)
    lane = review(settings, trip(settings, lane, seen)[0])
    return lane, units.sizes(lane.units)


@functools.partial(jax.jit, static_argnums=0)
def _result(shapes: Shapes, problem: ConstrainedProblem, lane: Lane) -> Result:
    return program.result(_settings(problem), lane, shapes, True)
