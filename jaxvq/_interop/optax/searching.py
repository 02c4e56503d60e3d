"""The transformation with a line search, across calls or inside one."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvq._api.solver import Solver
from jaxvq._common.arrays import PyTree, max_norm, when
from jaxvq._common.layout import Layout
from jaxvq._inputs.options import prepare
from jaxvq._inputs.points import as_value
from jaxvq._interop.optax.altered import altered_search
from jaxvq._interop.optax.endless import Watch, endless_trip, first_watch, target, wake
from jaxvq._interop.optax.leaves import as_updates, merge, require_params, restrict, trainable
from jaxvq._solvers.quasi_newton.lane import ANCHORING, SEARCHING, Lane, Machine, bare
from jaxvq._solvers.quasi_newton.options import machine_for


class QuasiNewtonState(NamedTuple):
    """The state of `vbfgs`, `vdfp` and `quasi_newton` without a learning rate."""

    best: PyTree
    """The last accepted parameters."""
    value: Array
    """The value at the next `params` if it is known, else inf."""
    grad: PyTree
    """The gradient at `best`."""
    lane: Lane
    """The solver's state, less `best` and `grad`."""
    watch: Watch
    count: Array | None = None  # type: ignore[assignment]
    """How many updates were made. Release 0.1.0 stored none, and its states go on from `steps`."""

    @property
    def steps(self) -> Array:
        """How many steps have been accepted."""
        return self.lane.nit

    @property
    def failures(self) -> Array:
        """How many line searches have failed."""
        return self.watch.failures

    @property
    def resting(self) -> Array:
        """Whether nothing more can be gained until the objective or the parameters change."""
        return self.lane.done

    def completed(self) -> "QuasiNewtonState":
        """With the fields that an earlier release did not store."""
        return self._replace(count=jnp.array(self.steps)) if self.count is None else self


def with_line_search(solver: Solver) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> QuasiNewtonState | optax.EmptyState:
        best = trainable(params)
        if (layout := Layout.of(best)).size == 0:
            return optax.EmptyState()
        prepare(solver, layout, None, None)
        lane = bare(machine_for(solver, layout), layout.flatten(best))
        state = _pack(layout, lane, first_watch(lane), jnp.bool_(False))._replace(count=lane.nit)
        # Each leaf gets a buffer of its own, so that the state can be donated.
        return jax.tree.map(jnp.array, state)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, Any]:
        require_params(params)
        if isinstance(state, optax.EmptyState):
            return updates, state
        here, ascent = restrict(params, state.best), restrict(updates, state.best)
        count = optax.safe_increment(state.completed().count)
        value = None if value is None else as_value(value)
        if value_fn is None:
            there, state = _one_trip(solver, state, here, value, ascent)
        elif value is None or grad is None:
            raise TypeError("`value_fn` needs `value=` and `grad=` too, both taken at `params`.")
        else:
            extra = _arguments_of(value_fn, extra_args)
            there, state = _whole_search(
                solver,
                state,
                here,
                value,
                restrict(grad, state.best),
                None if _are_the_same(updates, grad) else ascent,
                lambda x: as_value(value_fn(merge(x, params), **extra)),
            )
        steps = jax.tree.map(jnp.subtract, there, here)
        return as_updates(steps, updates, params), state._replace(count=count)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _one_trip(
    solver: Solver, state: QuasiNewtonState, params: PyTree, value: Array | None, ascent: PyTree
) -> tuple[PyTree, QuasiNewtonState]:
    machine, lane = _unpack(solver, state)
    layout = machine.layout
    if value is None:
        # Values that are all equal are all within rounding, and so the solver goes by slopes.
        value = jnp.zeros_like(lane.fun)
        lane = lane._replace(fun=value, first_fun=value)
    point = layout.flatten(params)
    lane, watch = endless_trip(machine, lane, state.watch, point, value, layout.flatten(ascent))
    there = jnp.where(lane.nfev == 0, point, target(lane))
    return layout.unflatten(there), _pack(layout, lane, watch, jnp.bool_(False))


def _whole_search(
    solver: Solver,
    state: QuasiNewtonState,
    params: PyTree,
    value: Array,
    grad: PyTree,
    ascent: PyTree | None,
    fun: Callable[[PyTree], Array],
) -> tuple[PyTree, QuasiNewtonState]:
    """`ascent` is what earlier links made of `grad`, if there may be any."""
    machine, lane = _unpack(solver, state)
    layout = machine.layout
    point, gradient = layout.flatten(params), layout.flatten_gradient(grad)
    given = machine, lane, state.watch, point, value, gradient

    def flat_fun(x: Array) -> Array:
        return fun(layout.unflatten(x))

    def plain() -> tuple[Array, QuasiNewtonState]:
        lane, watch = _plain_search(*given, flat_fun)
        return lane.x, _pack(layout, lane, watch, lane.phase == SEARCHING)

    def altered() -> tuple[Array, QuasiNewtonState]:
        lane, watch = altered_search(*given, layout.flatten(ascent), flat_fun)
        return target(lane), _pack(layout, lane, watch, jnp.bool_(False))

    if ascent is None:
        there, state = plain()
    else:
        there, state = lax.cond(jnp.all(layout.flatten(ascent) == gradient), plain, altered)
    return layout.unflatten(jnp.where(state.lane.nfev == 0, point, there)), state


def _plain_search(
    machine: Machine,
    lane: Lane,
    watch: Watch,
    point: Array,
    value: Array,
    gradient: Array,
    fun: Callable[[Array], Array],
) -> tuple[Lane, Watch]:
    # The caller's own evaluation may round differently from the search's.
    slack = float(jnp.finfo(point.dtype).eps) ** (2 / 3)
    same = jnp.all(point == lane.x) & (
        jnp.abs(value.astype(point.dtype) - lane.fun) <= slack * jnp.abs(lane.fun)
    )
    same &= max_norm(gradient - lane.jac) <= 0.01 * max_norm(lane.jac)
    lane = wake(lane, ~same)
    advance = functools.partial(endless_trip, machine)
    lane, watch = when(
        lane.phase == ANCHORING, lambda c: advance(*c, point, value, gradient), (lane, watch)
    )

    def try_next(carry: tuple[Lane, Watch]) -> tuple[Lane, Watch]:
        # Evaluate exactly where `apply_updates` will land.
        trial = machine.layout.snap(point + machine.layout.snap(target(carry[0]) - point))
        return advance(*carry, trial, *jax.value_and_grad(fun)(trial))

    steps = lane.nit
    return lax.while_loop(
        lambda carry: (carry[0].phase == SEARCHING) & (carry[0].nit == steps),
        try_next,
        (lane, watch),
    )


def _are_the_same(updates: PyTree, grad: PyTree) -> bool:
    return [*map(id, jax.tree.leaves(updates))] == [*map(id, jax.tree.leaves(grad))]


def _pack(layout: Layout, lane: Lane, watch: Watch, known: Array) -> QuasiNewtonState:
    rest = lane._replace(x=None, jac=None)  # type: ignore[arg-type]
    value = jnp.where(known, lane.fun, jnp.inf)
    best, grad = layout.unflatten(lane.x), layout.unflatten_gradient(lane.jac)
    return QuasiNewtonState(best, value, grad, rest, watch)


def _unpack(solver: Solver, state: QuasiNewtonState) -> tuple[Machine, Lane]:
    layout = Layout.of(state.best)
    x, jac = layout.flatten(state.best), layout.flatten_gradient(state.grad)
    return machine_for(solver, layout), state.lane._replace(x=x, jac=jac)


def _arguments_of(function: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """Every link of a chain gets the same extra arguments. These are the ones for `function`."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}
