"""The solver as users hold it: options that are checked against a start, and ask-and-tell."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, Scalar, when
from jaxvq._common.layout import Layout
from jaxvq._common.precision import asks_for_float32, can_widen, in_numpy, is_single, widened
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.options import prepare
from jaxvq._inputs.points import as_point, as_value
from jaxvq._solvers.quasi_newton import lane as lanes
from jaxvq._solvers.quasi_newton.lane import Lane, Machine
from jaxvq._solvers.quasi_newton.options import (
    Options,
    first_lane,
    machine_for,
)
from jaxvq._solvers.quasi_newton.review import review
from jaxvq._solvers.quasi_newton.trip import trip
from jaxvq._solvers.result import Result
from jaxvq._stored.upgrade import is_current, upgraded

T = TypeVar("T")


class SolverState(NamedTuple):
    """Plain arrays of fixed shape. Read it through the solver's methods."""

    point: PyTree
    lane: Lane

    @property
    def is_wide(self) -> bool:
        return not isinstance(self.lane.x, Array) and self.lane.x.dtype == np.float64

    def completed(self) -> "SolverState":
        """This state with the fields that it lacks, if an earlier release stored it."""
        return self if is_current(self.lane) else self._replace(lane=upgraded(self.lane))


class Solver(Options):
    """A quasi-Newton solver that never calls the objective: it asks, and you tell.

    >>> import jaxvq
    >>> solver = jaxvq.Solver()
    >>> state = solver.init(0.0)
    >>> while not solver.done(state):
    ...     x = solver.ask(state)
    ...     state = solver.tell(state, (x - 3) ** 2, 2 * (x - 3))
    >>> round(float(solver.result(state).x), 4)
    3.0

    Attributes:
        method: A rule, or `"vbfgs"`, `"vdfp"`, `"bfgs"`, `"dfp"`, `"ssbfgs"` or `"ssbroyden"` in
            any letter case. `"vbfgs"` is `VBFGS(Power(rho=0.5))`.
        storage: `"inverse"` (H), `"hessian"` (B), `"cholesky"` (B's factor), or `LimitedMemory`.
        line_search: `Wolfe`, `Exact` or `Perturbed`.
        gtol: With a number, converged means that the gradient's norm is at most that, and 0 asks
            for all that the dtype can give. With None, it means that `x` has settled, by a test
            that is the same in any units, and that the norm is at most 1e-5.
        norm: The order of that norm, at least 1.
        maxiter: The most accepted steps. The default is 1000·(n + 4).
        maxfev: The most evaluations. By default only `maxiter` bounds them.
        max_dense_bytes: A dense matrix larger than this is refused before it is allocated.
    """

    def init(
        self, x0: PyTree, *, bounds: Any = None, hess_inv0: Any = None, x_scale: Any = None
    ) -> SolverState:
        """The state before the first evaluation. The arguments are those of `minimize`."""

        def first() -> SolverState:
            layout = Layout.of(point := as_point(x0))
            start = prepare(self, layout, hess_inv0, x_scale)
            return _init(self, point, None if bounds is None else as_bounds(bounds, layout), *start)

        return _in_float64(not asks_for_float32(x0), (self, x0, bounds, hess_inv0, x_scale), first)

    def ask(self, state: SolverState) -> PyTree:
        """The point at which the solver wants the value and gradient."""
        return state.point

    def tell(self, state: SolverState, value: Scalar, gradient: PyTree) -> SolverState:
        """The next state, given the value and `jax.grad`'s gradient at `ask(state)`."""

        def told() -> SolverState:
            is_like_x = jax.tree.structure(state.point) == jax.tree.structure(gradient)
            slopes = gradient if is_like_x else as_point(gradient, "gradient")
            return _tell(self, state.completed(), as_value(value), slopes)

        # An objective that works in float32 takes the solve with it.
        is_wide = state.is_wide and not any(map(is_single, jax.tree.leaves(gradient)))
        return _in_float64(is_wide, (self, state, value, gradient), told)

    def done(self, state: SolverState) -> Array:
        """Whether the solve has ended. Telling it more then changes nothing."""
        return state.lane.done

    def result(self, state: SolverState) -> Result:
        """The result so far. Before the end its status is `MAX_STEPS`."""
        return _in_float64(state.is_wide, (self, state), lambda: _result(self, state.completed()))


def full_trip(
    machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array]:
    """`trip`, and then `review` if one is due."""
    lane, accepted = trip(machine, lane, point, value, gradient)
    look = functools.partial(review, machine, point=point, value=value, gradient=gradient)
    return when(lane.in_review, look, lane), accepted


def _in_float64(is_wide: bool, given: PyTree, compute: Callable[[], T]) -> T:
    if not (is_wide and can_widen(given)):
        return compute()
    with widened():
        return in_numpy(compute())


def _state(machine: Machine, lane: Lane) -> SolverState:
    return SolverState(machine.layout.unflatten(lanes.ask(machine, lane)), lane)


@jax.jit
def _init(solver: Solver, x0: PyTree, bounds: Any, hess_inv0: Any, x_scale: Any) -> SolverState:
    return _state(
        machine_for(solver, Layout.of(x0)), first_lane(solver, x0, bounds, hess_inv0, x_scale)
    )


@jax.jit
def _tell(solver: Solver, state: SolverState, value: Array, gradient: PyTree) -> SolverState:
    layout = Layout.of(state.point)
    machine, point = machine_for(solver, layout), layout.flatten(state.point)
    lane, _ = full_trip(machine, state.lane, point, value, layout.flatten_gradient(gradient))
    return _state(machine, lane)


@jax.jit
def _result(solver: Solver, state: SolverState) -> Result:
    return lanes.result(machine_for(solver, Layout.of(state.point)), state.lane, True)
