"""The solver as users hold it: options that are checked against a start, and ask-and-tell."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, when
from jaxvq._common.layout import Layout
from jaxvq._inputs.bounds import as_bounds
from jaxvq._inputs.points import as_point, as_value
from jaxvq._solvers.quasi_newton import lane as lanes
from jaxvq._solvers.quasi_newton.lane import Lane, Machine
from jaxvq._solvers.quasi_newton.options import (
    Options,
    check_scale,
    check_values,
    first_lane,
    has_room_for_a_matrix,
    machine_for,
)
from jaxvq._solvers.quasi_newton.review import review
from jaxvq._solvers.quasi_newton.trip import trip
from jaxvq._solvers.result import Result
from jaxvq._stored.upgrade import is_current, upgraded
from jaxvq._updates.line_searches import Wolfe
from jaxvq._updates.rules import as_rule
from jaxvq._updates.storages import AUTOMATIC_MEMORY, LIMITED_FROM, LimitedMemory


class SolverState(NamedTuple):
    """Plain arrays of fixed shape. Read it through the solver's methods."""

    point: PyTree
    lane: Lane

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
        x0 = as_point(x0)
        layout = Layout.of(x0)
        hess_inv0, x_scale = prepare(self, layout, hess_inv0, x_scale)
        bounds = None if bounds is None else as_bounds(bounds, layout)
        return _init(self, x0, bounds, hess_inv0, x_scale)

    def ask(self, state: SolverState) -> PyTree:
        """The point at which the solver wants the value and gradient."""
        return state.point

    def tell(self, state: SolverState, value: Scalar, gradient: PyTree) -> SolverState:
        """The next state, given the value and `jax.grad`'s gradient at `ask(state)`."""
        wanted: Any = jax.tree.structure(state.point)
        if wanted != jax.tree.structure(gradient):
            gradient = as_point(gradient, "gradient")
        return _tell(self, state.completed(), as_value(value), gradient)

    def done(self, state: SolverState) -> Array:
        """Whether the solve has ended. Telling it more then changes nothing."""
        return state.lane.done

    def result(self, state: SolverState) -> Result:
        """The result so far. Before the end its status is `MAX_STEPS`."""
        return _result(self, state.completed())


def for_size(solver: Solver, n: int, hess_inv0: Any) -> Solver:
    """With limited memory, if that pays and nothing needs the matrix.

    Other searches than Wolfe's are there to study the paper's updates, which are dense.
    """
    if n < LIMITED_FROM or not as_rule(solver.method).bfgs_form:
        return solver
    is_plain = isinstance(solver.line_search, Wolfe) and np.ndim(hess_inv0) == 0
    return solver._replace(storage=AUTOMATIC_MEMORY) if is_plain else solver


def prepare(
    solver: Solver, layout: Layout, hess_inv0: Any, x_scale: Any, count: int | None = None
) -> tuple[Any, Any]:
    """Refuse what is known to be wrong, and give `hess_inv0` and `x_scale` as arrays.

    With a `count` of problems, `hess_inv0` may have one matrix for each.
    """
    n = layout.size
    if n == 0:
        raise ValueError(f"`x0` must hold at least one number, but has shapes {layout.shapes}.")
    if any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(solver)):
        raise ValueError(
            f"Each number in the options must be a scalar, but got {solver}. "
            "To sweep one, use `jax.vmap` over `minimize`."
        )
    limited = isinstance(solver.storage, LimitedMemory)
    if not (limited or has_room_for_a_matrix(solver, layout)):
        size = n * n * layout.dtype.itemsize
        raise ValueError(
            f"A dense {n} x {n} matrix of {layout.dtype} takes {size / 2**30:.3g} GiB "
            f"({size} bytes), more than `max_dense_bytes` = {solver.max_dense_bytes:.0f}. Raise "
            "that, or use limited memory: `memory_size=10` with optax, and otherwise "
            "`storage=jaxvq.LimitedMemory(10)`."
        )
    if hess_inv0 is not None:
        hess_inv0 = as_point(hess_inv0, "hess_inv0")
        shapes: list[tuple[int, ...]] = [()] if limited else [(), (n, n)]
        shapes += [] if limited or count is None else [(count, n, n)]
        if getattr(hess_inv0, "shape", None) not in shapes or jnp.iscomplexobj(hess_inv0):
            raise ValueError(
                f"`hess_inv0` must be real and have one of the shapes {shapes}"
                f"{' with limited memory' * limited}, but is {jax.tree.map(jax.typeof, hess_inv0)}."
            )
    check_values(solver, n, None, hess_inv0)
    return hess_inv0, None if x_scale is None else _as_scale(x_scale, layout)


def full_trip(
    machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array]:
    """`trip`, and then `review` if one is due."""
    lane, accepted = trip(machine, lane, point, value, gradient)
    look = functools.partial(review, machine, point=point, value=value, gradient=gradient)
    return when(lane.in_review, look, lane), accepted


def _as_scale(x_scale: Any, layout: Layout) -> Array:
    """One size for each entry of the flat vector. Both parts of a complex entry share theirs."""
    try:
        scalar = jax.tree_util.all_leaves([x_scale]) and np.ndim(x_scale) == 0
        given = [x_scale] * len(layout.sizes) if scalar else layout.treedef.flatten_up_to(x_scale)
        xp: Any = np if all(map(checks.is_known, jax.tree.leaves(given))) else jnp
        parts = [
            xp.repeat(
                xp.broadcast_to(xp.asarray(leaf, layout.dtype), shape), 1 + (kind.kind == "c")
            )
            for leaf, shape, kind in zip(given, layout.shapes, layout.dtypes, strict=True)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"`x_scale` must be a number or match `x0`, {layout.treedef} with shapes "
            f"{layout.shapes}, but got {x_scale!r}. Leave it out to have it found."
        ) from None
    check_scale(flat := xp.concatenate(parts))
    return flat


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
