"""One call of `minimize` or `minimize_batch`, from its arguments to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxvq._api import sensitivity
from jaxvq._api.implicit import differentiable
from jaxvq._api.solver import Solver
from jaxvq._api.transformations import transformable
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch, check_engine, run
from jaxvq._inputs.callback import Callback, run_with_callback
from jaxvq._inputs.constraints import (
    Demand,
    as_demands,
    as_sides,
    check_solver,
    check_variables,
)
from jaxvq._inputs.outputs import given_gradient, reader, with_gradient
from jaxvq._inputs.points import split_point
from jaxvq._inputs.problems import gather
from jaxvq._inputs.rows import constrained_reader, linearize, with_constraints
from jaxvq._solvers.quasi_newton.early_stops import EarlyStops
from jaxvq._solvers.quasi_newton.options import has_room_for_a_matrix
from jaxvq._solvers.quasi_newton.program import Form, Minimization
from jaxvq._solvers.result import Result
from jaxvq._solvers.sqp.program import ConstrainedMinimization, ConstrainedProblem
from jaxvq._tracing.objective import value_and_gradient
from jaxvq._updates.storages import LimitedMemory

Prepared = tuple[Minimization | ConstrainedMinimization, Any, Batch]
"""The program, what gives it derivatives, and its problems."""


@dataclasses.dataclass(frozen=True)
class Request:
    """All but the solver and the problems. The fields are the arguments of the same names."""

    has_aux: bool
    bounds: Any
    hess_inv0: Any
    x_scale: Any
    keep_hess_inv: bool
    history: int
    diff: str
    engine: str
    progress: bool = False
    callback: Callback | None = None
    jac: Any = None
    stops: EarlyStops | None = None
    as_operator: bool = False
    constraints: Any = ()
    may_limit: bool = False
    """Whether the storage was left out, so that a large problem may get limited memory."""

    def solve(
        self, solver: Solver, fun: Callable[..., Any], x0: PyTree, args: Any, in_axes: Any
    ) -> Result:
        x0, restore = split_point(x0)
        program, derivatives, batch = self.prepare(solver, fun, x0, args, in_axes, restore)
        solve = functools.partial(run, program, engine=self.engine, progress=bool(self.progress))
        if (callback := self.callback) is not None:
            solve = functools.partial(
                run_with_callback, program, lambda so_far: callback(whole(so_far, restore))
            )
        return whole(transformable(solve, derivatives, batch), restore)

    def prepare(
        self,
        solver: Solver,
        fun: Callable[..., Any],
        x0: PyTree,
        args: Any,
        in_axes: Any,
        restore: Callable[[PyTree], PyTree] | None = None,
    ) -> Prepared:
        """`x0` and `restore` are what `split_point` gives."""
        check_engine(self.engine)
        checks.count("history", self.history, 0)
        fun, has_jac = with_gradient(fun, self.jac)
        if demands := as_demands(self.constraints):
            check_solver(solver)
            fun = with_constraints(fun, demands)
        gathered = functools.partial(
            gather,
            fun if restore is None else lambda x, *args: fun(restore(x), *args),
            x0,
            args,
            in_axes,
            diff=self.diff,
            solver=solver,
            bounds=self.bounds,
            hess_inv0=self.hess_inv0,
            x_scale=self.x_scale,
        )
        if demands:
            return self._constrained(gathered, has_jac, demands)
        return self._plain(gathered, has_jac)

    def _plain(self, gathered: Callable[..., Any], has_jac: bool) -> Prepared:
        derive = given_gradient if has_jac else value_and_gradient
        read = reader(bool(self.has_aux), has_jac)
        function, objective, batch = gathered(read=read, derive=derive, may_limit=self.may_limit)
        form = self._hess_inv_form(batch.problem.solver, function.layout)
        program = Minimization(objective, form, int(self.history), self.stops)
        evaluate = functools.partial(derive, function, objective.mode)
        return program, functools.partial(differentiable, function.layout, evaluate), batch

    def _hess_inv_form(self, solver: Solver, layout: Layout) -> Form | None:
        if not self.keep_hess_inv:
            return None
        if self.may_limit and isinstance(solver.storage, LimitedMemory):
            return "deferred" if has_room_for_a_matrix(solver, layout) else None
        return "operator" if self.as_operator else "matrix"

    def _constrained(
        self, gathered: Callable[..., Any], has_jac: bool, demands: list[Demand]
    ) -> Prepared:
        read = constrained_reader(bool(self.has_aux), has_jac)
        function, objective, batch = gathered(read=read, derive=linearize, check=check_variables)
        layout, ((value, *_), constraints, _) = function.layout, function.outputs
        shapes = tuple(each.shape for each in constraints)
        sides = as_sides(demands, shapes, layout.dtype, batch.shape)
        batch = batch._replace(
            problem=ConstrainedProblem._make([*batch.problem, sides]),
            axes=(*batch.axes, *((0,) * (side.ndim - 1) for side in sides)),
        )
        dtypes = *layout.dtypes, layout.dtype, *(each.dtype for each in (value, *constraints))
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        kept = bool(self.keep_hess_inv), int(self.history)
        evaluate = functools.partial(linearize, function, objective.mode)
        derivatives = functools.partial(sensitivity.differentiable, layout, evaluate)
        return ConstrainedMinimization(objective, shapes, *kept, eps), derivatives, batch


def whole(result: Result, restore: Callable[[PyTree], PyTree] | None) -> Result:
    """The result with the leaves of `x0` that are not numbers."""
    if restore is None:
        return result
    history = result.history and result.history._replace(x=restore(result.history.x))
    return result._replace(x=restore(result.x), jac=restore(result.jac), history=history)
