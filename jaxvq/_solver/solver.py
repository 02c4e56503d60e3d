"""The solver's options, and its ask-and-tell front."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, cast_floats, when
from jaxvq._common.checks import Flag, number, require
from jaxvq._common.node import Node
from jaxvq._line_searches import DEFAULT_SEARCH, LineSearch
from jaxvq._line_searches.base import check_search
from jaxvq._rules import NAMED_RULES, Rule, as_rule
from jaxvq._solver import lane as lanes
from jaxvq._solver.bounds import as_bounds, check_bounds
from jaxvq._solver.box import Box
from jaxvq._solver.lane import Lane, Machine
from jaxvq._solver.layout import Layout, as_point, as_value
from jaxvq._solver.result import Result
from jaxvq._solver.review import review
from jaxvq._solver.trip import trip
from jaxvq._solver.upgrade import with_units
from jaxvq._storages import LimitedMemory, Storage, as_storage

MAX_DENSE_BYTES = 2**31
_MAX_COUNT = 2**31 - 2**8


class SolverState(NamedTuple):
    """Plain arrays of fixed shape. Read it through the solver's methods."""

    point: PyTree
    lane: Lane

    def completed(self) -> "SolverState":
        """This state with the fields that it lacks, if an earlier release stored it."""
        return self._replace(lane=with_units(self.lane)) if self.lane.units is None else self


class Solver(Node):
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

    _static: ClassVar[tuple[str, ...]] = ("norm", "max_dense_bytes")

    method: str | Rule = "vbfgs"
    storage: str | Storage = "inverse"
    line_search: LineSearch = DEFAULT_SEARCH
    gtol: Scalar = None
    norm: float = math.inf
    maxiter: Scalar = None
    maxfev: Scalar = None
    max_dense_bytes: float = MAX_DENSE_BYTES

    def __post_init__(self) -> None:
        rule = as_rule(self.method)
        object.__setattr__(self, "method", _name_or_rule(rule))
        as_storage(self.storage, 1).check(rule)
        check_search("line_search", self.line_search)
        for name, least in ("norm", 1), ("max_dense_bytes", 0):
            value = float(number(name, getattr(self, name)))
            require(value >= least, "`{}` must be at least {}, but got {}.", name, least, value)
            object.__setattr__(self, name, value)
        self._check_limits()
        for name in "maxiter", "maxfev":
            if isinstance(limit := getattr(self, name), int | float | np.generic):
                object.__setattr__(self, name, int(min(float(limit), _MAX_COUNT)))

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

    def _check_limits(self) -> Flag:
        valid = True
        for name, least in ("gtol", 0), ("maxiter", 0), ("maxfev", 1):
            if getattr(self, name) is not None:
                value = number(name, getattr(self, name))
                message = "`{}` must be at least {}, but got {}."
                valid &= require(value >= least, message, name, least, value)
        return valid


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
    size = n * n * layout.dtype.itemsize
    if not limited and size > solver.max_dense_bytes:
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
    _check_values(solver, n, None, hess_inv0)
    return hess_inv0, None if x_scale is None else _as_scale(x_scale, layout)


def machine_for(solver: Solver, layout: Layout) -> Machine:
    def limit(given: Scalar, default: int) -> Array:
        return jnp.asarray(min(default, _MAX_COUNT) if given is None else given).astype(jnp.int32)

    named = isinstance(solver.method, str)
    return Machine(
        layout=layout,
        rule=as_rule(solver.method if named else cast_floats(solver.method, layout.dtype)),
        storage=as_storage(solver.storage, layout.size),
        line_search=cast_floats(solver.line_search, layout.dtype),
        gtol=jnp.asarray(1e-5 if solver.gtol is None else solver.gtol, layout.dtype),
        settles=solver.gtol is None,
        norm=solver.norm,
        maxiter=limit(solver.maxiter, 1000 * (layout.size + 4)),
        maxfev=limit(solver.maxfev, _MAX_COUNT),
    )


def first_lane(
    solver: Solver, x0: PyTree, bounds: Any, hess_inv0: Any, x_scale: Any = None
) -> Lane:
    """The lane for prepared arguments. If a traced one is invalid, it will end `NOT_FINITE`."""
    layout = Layout.of(x0)
    valid = _check_values(solver, layout.size, bounds, hess_inv0)
    valid &= _check_scale(x_scale)
    box = None if bounds is None else Box.of(bounds, layout)
    return lanes.start(
        machine_for(solver, layout), layout.flatten(x0), box, hess_inv0, x_scale, valid
    )


def full_trip(
    machine: Machine, lane: Lane, point: Array, value: Array, gradient: Array
) -> tuple[Lane, Array]:
    """`trip`, and then `review` if one is due."""
    lane, accepted = trip(machine, lane, point, value, gradient)
    look = functools.partial(review, machine, point=point, value=value, gradient=gradient)
    return when(lane.in_review, look, lane), accepted


def _check_values(solver: Solver, n: int, bounds: Any, hess_inv0: Any) -> Flag:
    valid = as_rule(solver.method).check(n) & solver.line_search.check() & solver._check_limits()
    if bounds is not None:
        valid &= check_bounds(bounds)
    if hess_inv0 is not None and hess_inv0.ndim == 0:
        scale = checks.peek(hess_inv0)
        message = "A scalar `hess_inv0` must be positive and finite, but got {}."
        valid &= require((scale > 0) & (scale < np.inf), message, scale)
    elif hess_inv0 is not None:
        valid &= checks.positive_definite("hess_inv0", hess_inv0)
    return valid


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
    _check_scale(flat := xp.concatenate(parts))
    return flat


def _check_scale(x_scale: Any) -> Flag:
    if x_scale is None:
        return True
    message = "`x_scale` must be positive and finite, but got {}."
    return require((x_scale > 0) & (x_scale < np.inf), message, x_scale)


def _name_or_rule(rule: Rule) -> str | Rule:
    """A name is compiled in as constants, so a rule that has one must go by it to round alike."""
    if all(isinstance(leaf, float) for leaf in jax.tree.leaves(rule)):
        return next((name for name, named in NAMED_RULES.items() if named == rule), rule)
    return rule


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
