"""One minimisation, from its arguments to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jaxvq._api import implicit
from jaxvq._api.call import Solved, carry_out, engine_for
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree
from jaxvq._common.precision import in_numpy, is_widened
from jaxvq._engines import Batch, check_engine, solve
from jaxvq._engines.batch import transformable
from jaxvq._engines.stepwise import Callback, run_with_callback
from jaxvq._inputs import constraints, points
from jaxvq._inputs.constraints import AnyConstraint
from jaxvq._inputs.points import as_objective
from jaxvq._inputs.problems import Problems
from jaxvq._solvers.quasi_newton.descent import Options, has_room_for_a_matrix
from jaxvq._solvers.quasi_newton.program import EarlyStops, FirstDescent, Form, Minimization
from jaxvq._solvers.result import Result
from jaxvq._solvers.sqp.program import ConstrainedMinimization
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.derivatives import given_gradient, value_and_gradient, with_constraints
from jaxvq._tracing.objective import derivatives
from jaxvq._updates.storages import LimitedMemory

Prepared = tuple[Minimization | ConstrainedMinimization, Any, Batch]
"""The program, what gives it derivatives, and its problems."""


@dataclasses.dataclass(frozen=True)
class Request:
    """All but the objective and the problems. The fields are the arguments of the same names."""

    solver: Options
    has_aux: bool = False
    bounds: Any = None
    demands: tuple[AnyConstraint, ...] = ()
    hess_inv0: Any = None
    x_scale: Any = None
    keep_hess_inv: bool = False
    history: int = 0
    diff: str = "auto"
    engine: str = "auto"
    progress: bool = False
    callback: Callback | None = None
    jac: Any = None
    stops: EarlyStops | None = None
    as_operator: bool = False
    may_limit: bool = False
    """Whether the storage was left out, so that a large problem may get limited memory."""
    is_certified: bool = True
    """Otherwise only the descent runs, for a caller that wants no verdict."""

    def solve(self, fun: Callable[..., Any], x0: PyTree, args: Any, in_axes: Any) -> Result:
        def read() -> Any:
            problems = self.read(fun, x0, args, in_axes)
            return problems.callee(), functools.partial(self.pose, problems)

        given = x0, args, self.bounds, self.solver, self.hess_inv0, self.x_scale
        sides = [(each.lower, each.upper) for each in self.demands]
        return carry_out(read, points.is_wide_call(x0, args), (given, sides))

    def read(self, fun: Callable[..., Any], x0: PyTree, args: Any, in_axes: Any) -> Problems:
        check_engine(self.engine)
        checks.count("history", self.history, 0)
        if self.demands:
            constraints.check_solver(self.solver)
        return Problems.read(
            [as_objective(fun, self.jac, self.has_aux), *(each.part for each in self.demands)],
            x0,
            args,
            in_axes,
            self.solver,
            bounds=self.bounds,
            hess_inv0=self.hess_inv0,
            x_scale=self.x_scale,
            may_limit=self.may_limit and not self.demands,
            check=functools.partial(constraints.check_variables, self.demands),
        )

    def pose(self, problems: Problems, callee: Callee) -> Callable[[], Solved]:
        program, differentiable, batch = self.prepare(problems, callee)
        restore, engine = problems.calls.restore, engine_for(callee, self.engine)
        run = functools.partial(solve, program, engine=engine, progress=bool(self.progress))
        if (callback := self.callback) is not None:
            shown = in_numpy if is_widened() else lambda so_far: so_far
            watch = lambda so_far: callback(whole(shown(so_far), restore))  # noqa: E731
            run = functools.partial(run_with_callback, program, watch, callee.host)

        def finish() -> Solved:
            result = transformable(run, differentiable, batch)
            return Solved(whole(result, restore), result.x, result.success)

        return finish

    def prepare(self, problems: Problems, callee: Callee) -> Prepared:
        function, layout = callee.function, problems.calls.layout
        objective, *rows = function.outputs
        derive: Any = value_and_gradient if objective.derivative is None else given_gradient
        derive = with_constraints if rows else derive
        shapes = tuple(each.value.shape for each in rows)
        constraints.check_rows(shapes)
        shared, batch = problems.pose(callee, derive, self.diff)
        evaluate = functools.partial(derivatives, function, derive, shared.mode)
        if not rows:
            kind = Minimization if self.is_certified else FirstDescent
            plain = kind(shared, self._form(problems), int(self.history), self.stops)
            return plain, functools.partial(implicit.differentiable, layout, evaluate), batch
        sides = constraints.as_sides(self.demands, shapes, layout.dtype, batch.shape)
        batch = batch._replace(
            problem=batch.problem._replace(sides=sides),
            axes=(*batch.axes, *((0,) * (side.ndim - 1) for side in sides)),
        )
        eps = layout.coarsest(*(each.value.dtype for each in function.outputs))
        kept = bool(self.keep_hess_inv), int(self.history)
        differentiable = functools.partial(implicit.differentiable_constrained, layout, evaluate)
        return ConstrainedMinimization(shared, shapes, *kept, eps), differentiable, batch

    def _form(self, problems: Problems) -> Form | None:
        if not self.keep_hess_inv:
            return None
        if self.may_limit and isinstance(problems.solver.storage, LimitedMemory):
            has_room = has_room_for_a_matrix(problems.solver, problems.calls.layout)
            return "deferred" if has_room else None
        return "operator" if self.as_operator else "matrix"


def whole(result: Result, restore: Callable[[PyTree], PyTree] | None) -> Result:
    """The result with the leaves of `x0` that are not numbers."""
    if restore is None:
        return result
    history = result.history and result.history._replace(x=restore(result.history.x))
    return result._replace(x=restore(result.x), jac=restore(result.jac), history=history)
