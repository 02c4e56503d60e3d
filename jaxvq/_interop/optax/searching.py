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
from jaxvq._common.arrays import PyTree, dot, max_norm, when
from jaxvq._common.layout import Layout
from jaxvq._inputs.options import prepare
from jaxvq._inputs.points import as_value
from jaxvq._interop.optax.endless import Watch, endless_step, first_watch, target, wake
from jaxvq._interop.optax.leaves import as_updates, merge, require_params, restrict, trainable
from jaxvq._interop.optax.noise import NoiseTest
from jaxvq._solvers.quasi_newton.descent import (
    EVALUATING_X,
    SEARCHING,
    Descent,
    Machine,
    machine_for,
    start,
)
from jaxvq._stored.upgrade import is_earlier, upgrade_state
from jaxvq._updates.line_searches import LineSearch, Trial, Verdict

# Under noise the rate starts at this, and after so many steps it falls as their root.
_RATE, _WARM = 0.1, 50

# A loop rests to see if its gradient repeats after this many updates, and whenever they double.
_FIRST_REST = 32


class QuasiNewtonState(NamedTuple):
    """The state of `vbfgs`, `vdfp` and `quasi_newton` without a learning rate."""

    best: PyTree
    """The last accepted parameters."""
    value: Array
    """The value at the next `params` if it is known, else inf."""
    grad: PyTree
    """The gradient at `best`."""
    descent: Descent
    """The solver's state, less `best` and `grad`."""
    watch: Watch
    count: Array | None = None  # type: ignore[assignment]
    """How many updates were made. Release 0.1.0 stored none, and its states go on from `steps`."""
    gauge: NoiseTest | None = None

    def completed(self) -> "QuasiNewtonState":
        """With the field that releases before 0.4 did not store."""
        if self.gauge is not None:
            return self
        layout = Layout.of(self.best)
        return self._replace(gauge=NoiseTest.first(layout, layout.flatten(self.best)))

    @property
    def noisy(self) -> Array:
        """Whether each call sees another objective, so that steps are taken without a search."""
        assert self.gauge is not None
        return self.gauge.is_sure

    @property
    def steps(self) -> Array:
        """How many steps have been accepted."""
        return self.descent.nit

    @property
    def failures(self) -> Array:
        """How many line searches have failed."""
        return self.watch.failures

    @property
    def resting(self) -> Array:
        """Whether nothing more can be gained until the objective or the parameters change."""
        return self.descent.phase >= 0


def with_line_search(solver: Solver) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> QuasiNewtonState | optax.EmptyState:
        best = trainable(params)
        if (layout := Layout.of(best)).size == 0:
            return optax.EmptyState()
        prepare(solver, layout, None, None)
        machine, x = machine_for(solver, layout), layout.flatten(best)
        descent = start(machine, x, machine.identity())
        state = _pack(layout, descent, first_watch(machine, x), jnp.bool_(False))
        state = state._replace(count=descent.nit).completed()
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
        state = upgrade_state(state, init(state.best)) if is_earlier(state.descent) else state
        here, ascent = restrict(params, state.best), restrict(updates, state.best)
        count, gauge = optax.safe_increment(state.count), state.gauge
        value = None if value is None else as_value(value)
        if value_fn is None:
            there, state = _one_evaluation(solver, state, here, value, ascent)
            gauge = state.gauge
        elif value is None or grad is None:
            raise TypeError("`value_fn` needs `value=` and `grad=` too, both taken at `params`.")
        else:
            extra, rule = _arguments_of(value_fn, extra_args), value_fn
            fun = lambda x: as_value(rule(merge(x, params), **extra))  # noqa: E731
            slopes = restrict(grad, state.best), None if _are_the_same(updates, grad) else ascent
            there, state = _whole_search(solver, state, here, value, *slopes, fun)
        steps = jax.tree.map(jnp.subtract, there, here)
        return as_updates(steps, updates, params), state._replace(count=count, gauge=gauge)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _one_evaluation(
    solver: Solver, state: QuasiNewtonState, params: PyTree, value: Array | None, ascent: PyTree
) -> tuple[PyTree, QuasiNewtonState]:
    machine, descent = _unpack(solver, state)
    layout = machine.layout
    if value is None:
        # Values that are all equal are all within rounding, and so the solver goes by slopes.
        value = jnp.zeros_like(descent.fun)
        descent = descent._replace(fun=value)
    assert state.gauge is not None and state.count is not None
    point, gradient = layout.flatten(params), layout.flatten(ascent)
    gauge, is_finite = _gauged(state.gauge, descent, point, gradient)
    after, watch = when(
        ~gauge.is_sure,
        lambda carry: endless_step(machine, *carry, point, value, gradient),
        (descent, state.watch),
    )
    is_due = (after.nit > descent.nit) & (gauge.since >= jnp.maximum(_FIRST_REST, state.count // 2))
    after = after.in_phase(EVALUATING_X, is_due | gauge.wants_a_rest | gauge.is_sure)
    there = jnp.where(after.nfev == 0, point, target(after))

    def without_a_search(
        carry: tuple[Array, Descent, NoiseTest],
    ) -> tuple[Array, Descent, NoiseTest]:
        _, descent, gauge = carry
        direction, gauge = gauge.whiten(layout, gradient, jnp.bool_(True))
        rate = _RATE * lax.rsqrt(1 + gauge.whitening.seen.astype(point.dtype) / _WARM)
        step = jnp.where(gauge.wants_a_rest, 0, rate)
        descent = descent._replace(x=point, jac=gradient, step=step, nit=descent.nit + 1)
        return point - step * direction, descent, gauge

    there, after, gauge = when(gauge.is_sure & is_finite, without_a_search, (there, after, gauge))
    state = _pack(layout, after, watch, jnp.bool_(False))
    return layout.unflatten(there), state._replace(gauge=gauge)


def _gauged(
    gauge: NoiseTest, descent: Descent, point: Array, gradient: Array
) -> tuple[NoiseTest, Array]:
    """A return to the accepted point is a rest. Also whether the evaluation is finite."""
    has_rested = jnp.where(gauge.is_sure, descent.step == 0, descent.phase != SEARCHING)
    return gauge.observed(
        has_rested & (descent.nfev > 0), point - descent.x, gradient - descent.jac, gradient
    )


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
    machine, descent = _unpack(solver, state)
    layout = machine.layout
    point, gradient = layout.flatten(params), layout.flatten_gradient(grad)
    given = machine, descent, state.watch, point, value, gradient

    def flat_fun(x: Array) -> Array:
        return fun(layout.unflatten(x))

    def plain() -> tuple[Array, QuasiNewtonState]:
        descent, watch = _plain_search(*given, flat_fun)
        return descent.x, _pack(layout, descent, watch, descent.phase == SEARCHING)

    def altered() -> tuple[Array, QuasiNewtonState]:
        descent, watch = altered_search(*given, layout.flatten(ascent), flat_fun)
        return target(descent), _pack(layout, descent, watch, jnp.bool_(False))

    if ascent is None:
        there, state = plain()
    else:
        there, state = lax.cond(jnp.all(layout.flatten(ascent) == gradient), plain, altered)
    return layout.unflatten(jnp.where(state.descent.nfev == 0, point, there)), state


def _plain_search(
    machine: Machine,
    descent: Descent,
    watch: Watch,
    point: Array,
    value: Array,
    gradient: Array,
    fun: Callable[[Array], Array],
) -> tuple[Descent, Watch]:
    # The caller's own evaluation may round differently from the search's.
    slack = float(jnp.finfo(point.dtype).eps) ** (2 / 3)
    same = jnp.all(point == descent.x)
    same &= jnp.abs(value.astype(point.dtype) - descent.fun) <= slack * jnp.abs(descent.fun)
    same &= max_norm(gradient - descent.jac) <= 0.01 * max_norm(descent.jac)
    descent, watch = wake(descent, watch, ~same)
    advance = functools.partial(endless_step, machine)
    descent, watch = when(
        descent.phase == EVALUATING_X,
        lambda c: advance(*c, point, value, gradient),
        (descent, watch),
    )

    def try_next(carry: tuple[Descent, Watch]) -> tuple[Descent, Watch]:
        # Evaluate exactly where `apply_updates` will land.
        trial = machine.layout.snap(point + machine.layout.snap(target(carry[0]) - point))
        return advance(*carry, trial, *jax.value_and_grad(fun)(trial))

    steps = descent.nit
    return lax.while_loop(
        lambda carry: (carry[0].phase == SEARCHING) & (carry[0].nit == steps),
        try_next,
        (descent, watch),
    )


def _are_the_same(updates: PyTree, grad: PyTree) -> bool:
    return [*map(id, jax.tree.leaves(updates))] == [*map(id, jax.tree.leaves(grad))]


def _pack(layout: Layout, descent: Descent, watch: Watch, known: Array) -> QuasiNewtonState:
    rest = descent._replace(x=None, jac=None)  # type: ignore[arg-type]
    value = jnp.where(known, descent.fun, jnp.inf)
    best, grad = layout.unflatten(descent.x), layout.unflatten_gradient(descent.jac)
    return QuasiNewtonState(best, value, grad, rest, watch)


def _unpack(solver: Solver, state: QuasiNewtonState) -> tuple[Machine, Descent]:
    layout = Layout.of(state.best)
    x, jac = layout.flatten(state.best), layout.flatten_gradient(state.grad)
    return machine_for(solver, layout), state.descent._replace(x=x, jac=jac)


def _arguments_of(function: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """Every link of a chain gets the same extra arguments. These are the ones for `function`."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}


# A whole line search, when earlier links of the chain have changed the gradient.
#
# Those links cannot be applied to a trial's gradient. So, as in `optax.lbfgs`, the search only
# finds a length. The curvature learns from the step at the next call, which brings its gradient.


class _AlreadyJudged(LineSearch):
    """Accepts any finite trial."""

    search: LineSearch

    def start(self, dtype: Any) -> Any:
        return self.search.start(dtype)

    def judge(self, memory: Any, trial: Trial) -> tuple[Any, Verdict]:
        memory, verdict = self.search.judge(memory, trial)
        finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
        return memory, verdict._replace(accept=finite, fail=verdict.fail & ~finite)


def altered_search(
    machine: Machine,
    descent: Descent,
    watch: Watch,
    point: Array,
    value: Array,
    gradient: Array,
    altered: Array,
    fun: Callable[[Array], Array],
) -> tuple[Descent, Watch]:
    """The descent whose next trial is the step to take. `altered` is what became of `gradient`."""
    lenient = machine._replace(line_search=_AlreadyJudged(machine.line_search))

    def take_in(carry: tuple[Descent, Watch]) -> tuple[Descent, Watch]:
        return endless_step(lenient, *carry, point, value, altered)

    descent, watch = take_in(wake(descent, watch, jnp.all(point == descent.x) & ~descent.done))
    descent, watch = when(descent.phase == EVALUATING_X, take_in, (descent, watch))
    # What a link has frozen stays, even if H once coupled it to the rest.
    descent = descent._replace(
        direction=jnp.where((altered == 0) & (gradient != 0), 0, descent.direction)
    )
    return descent._replace(step=_length(machine, descent, point, gradient, fun)), watch


def _length(
    machine: Machine, descent: Descent, point: Array, gradient: Array, fun: Callable[[Array], Array]
) -> Array:
    """A step that lowers the value, either as it is or with the links' change of its slope."""
    tilt = descent.slope - dot(gradient, descent.direction)
    # Only a slope that the links leave alone can say that the step should be longer.
    untouched = jnp.abs(tilt) <= 1e-3 * -descent.slope
    noise = float(jnp.finfo(point.dtype).eps) ** (2 / 3) * jnp.abs(descent.fun)

    def try_next(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        step, memory, _ = carry
        value, gradient = jax.value_and_grad(fun)(
            machine.layout.snap(point + step * descent.direction)
        )
        rise = value.astype(point.dtype) - descent.fun
        slope = dot(gradient, descent.direction) + tilt
        by_slopes = step * (descent.slope + slope) / 2
        rise = jnp.where(jnp.abs(rise) <= noise, by_slopes, rise + step * jnp.fmin(tilt, 0))
        slope = jnp.where(untouched, slope, jnp.maximum(slope, 0))
        trial = Trial(step, rise, descent.slope, slope, descent.nit)
        memory, verdict = machine.line_search.judge(memory, trial)
        failed = verdict.fail | verdict.unbounded
        step = jnp.where(verdict.accept, step, jnp.where(failed, 0, verdict.step))
        return step, memory, ~(verdict.accept | failed)

    ready = (descent.phase == SEARCHING) & jnp.all(point == descent.x)
    first = descent.step, descent.search, ready
    return lax.while_loop(lambda carry: carry[2], try_next, first)[0]
