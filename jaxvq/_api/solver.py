"""The solver as users hold it: options that are checked against a start, and ask-and-tell."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, Scalar, over
from jaxvq._common.layout import Layout
from jaxvq._common.precision import asks_for_float32, can_widen, in_numpy, is_single, widened
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.options import prepare
from jaxvq._inputs.points import as_point, as_value
from jaxvq._solvers.certificate import Point, Precision
from jaxvq._solvers.certificate.site import Record
from jaxvq._solvers.quasi_newton import rounds
from jaxvq._solvers.quasi_newton.descent import Machine, Options, first_descent, machine_for
from jaxvq._solvers.quasi_newton.program import result_of
from jaxvq._solvers.quasi_newton.rounds import Solve
from jaxvq._solvers.result import Result
from jaxvq._stored.upgrade import is_earlier, upgrade_state

T = TypeVar("T")


class SolverState(NamedTuple):
    """Plain arrays of fixed shape. Read it through the solver's methods."""

    point: PyTree
    solve: Solve

    @property
    def is_wide(self) -> bool:
        x = jax.tree.leaves(self.solve)[0]
        return not isinstance(x, Array) and x.dtype == np.float64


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
            for all that the dtype can give. With None, it means that the Hessian shows `x` to be
            a minimum, by a test that is the same in any units.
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
        return self._current(state).point

    def tell(self, state: SolverState, value: Scalar, gradient: PyTree) -> SolverState:
        """The next state, given the value and `jax.grad`'s gradient at `ask(state)`."""

        def told() -> SolverState:
            is_like_x = len({jax.tree.structure(state.point), jax.tree.structure(gradient)}) == 1
            slopes = gradient if is_like_x else as_point(gradient, "gradient")
            return _tell(self, self._current(state), as_value(value), slopes)

        # An objective that works in float32 takes the solve with it.
        is_wide = state.is_wide and not any(map(is_single, jax.tree.leaves(gradient)))
        return _in_float64(is_wide, (self, state, value, gradient), told)

    def done(self, state: SolverState) -> Array:
        """Whether the solve has ended. Telling it more then changes nothing."""
        return self._current(state).solve.done

    def result(self, state: SolverState) -> Result:
        """The result so far. Before the end its status is `MAX_STEPS`."""
        return _in_float64(
            state.is_wide, (self, state), lambda: _result(self, self._current(state))
        )

    def _current(self, state: SolverState) -> SolverState:
        """The state of this release, for one that an earlier release pickled."""
        if not is_earlier(state.solve):
            return state
        lane: Any = state.solve

        def blank(point: PyTree, box: Any) -> SolverState:
            sides = box and tuple(map(Layout.of(point).unflatten, box))
            return _init(self, point, sides, None, None)

        return upgrade_state(state, over(blank, np.ndim(lane.fun))(state.point, lane.box))


def _in_float64(is_wide: bool, given: PyTree, compute: Callable[[], T]) -> T:
    if not (is_wide and can_widen(given)):
        return compute()
    with widened():
        return in_numpy(compute())


def _precision(layout: Layout) -> Precision:
    return Precision(layout.coarsest(), layout.coarsest(), False)


def _state(machine: Machine, solve: Solve) -> SolverState:
    point = rounds.ask(machine, _precision(machine.layout), solve)
    return SolverState(machine.layout.unflatten(point), solve)


@jax.jit
def _init(solver: Solver, x0: PyTree, bounds: Any, hess_inv0: Any, x_scale: Any) -> SolverState:
    machine = machine_for(solver, layout := Layout.of(x0))
    descent = first_descent(solver, x0, bounds, hess_inv0, x_scale)
    solve = Solve(descent, Record.first(descent.x, True))
    return _state(machine, rounds.for_telling(machine, _precision(layout), solve))


@jax.jit
def _tell(solver: Solver, state: SolverState, value: Array, gradient: PyTree) -> SolverState:
    machine = machine_for(solver, layout := Layout.of(state.point))
    seen = Point(layout.flatten(state.point), value, layout.flatten_gradient(gradient))
    precision = _precision(layout)
    precision = precision._replace(eps=max(precision.eps, machine.eps(value)))
    return _state(machine, rounds.tell(machine, precision, state.solve, seen))


@jax.jit
def _result(solver: Solver, state: SolverState) -> Result:
    return result_of(machine_for(solver, Layout.of(state.point)), state.solve.descent, "matrix")
