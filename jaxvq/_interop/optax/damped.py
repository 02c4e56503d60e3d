"""Directions without a line search: by damped secant updates, or under noise by `kronecker`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxvq._api.solver import Solver
from jaxvq._common.arrays import PyTree, dot, max_norm, norm, select, when
from jaxvq._common.layout import Layout
from jaxvq._inputs.options import prepare
from jaxvq._interop.optax.leaves import as_updates, require_params, restrict, trainable
from jaxvq._interop.optax.noise import PERIOD, NoiseTest
from jaxvq._solvers.quasi_newton.descent import (
    MAX_DENSE_BYTES,
    Machine,
    has_room_for_a_matrix,
    machine_for,
)
from jaxvq._updates.rules import as_rule
from jaxvq._updates.storages import Curvature, LimitedMemory, Pair
from jaxvq._updates.storages.limited import Pairs

# A pair may change the curvature along its step by these factors at most. The first is Powell's.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.2, 11.0

# Pairs are trusted fully below the first asymmetry, and not at all above the second. Pure noise
# gives about 0.8.
_CLEAN, _NOISY = 0.2, 0.4

# The weight of the newest step in the running means.
_NEWEST = 0.1


# A loop that does not donate its state copies all of it at each step, used or not. So by default
# there is a matrix for no more parameters than the first number, and few pairs past the second.
_DENSE_UP_TO, _MANY = 2048, 2**17


class Memory(NamedTuple):
    gradient: Array
    slope: Array
    """−gᵀHg at the last parameters. Zero before the first."""
    usual: Array
    """A running mean of the gradient's norm. Zero while H waits for its scale."""
    s: Array
    y: Array
    noise: Array
    """A running estimate of the share of sᵀy that is gradient noise."""
    length: Array
    scale: Array
    """The multiple of the identity that H began as."""
    curvature: Curvature
    gauge: NoiseTest | None = None
    rests: Array | None = None
    """Whether the last direction was zero, to see if the gradient repeats."""

    def with_gauge(self, best: PyTree) -> "Memory":
        """With the fields that releases before 0.4 did not store."""
        if self.gauge is not None:
            return self
        layout = Layout.of(best)
        return self._replace(
            gauge=NoiseTest.first(layout, layout.flatten(best)), rests=jnp.bool_(False)
        )


class ScaleByQuasiNewtonState(NamedTuple):
    """The state of `scale_by_quasi_newton`."""

    best: PyTree
    """The last parameters that had a finite gradient."""
    memory: Memory
    count: Array | None = None  # type: ignore[assignment]
    """How many updates were made. Release 0.1.0 stored none, and its states go on from 0."""

    def completed(self) -> "ScaleByQuasiNewtonState":
        """With the fields that an earlier release did not store."""
        zero = jnp.zeros_like(self.memory.slope, jnp.int32)
        count = zero if self.count is None else self.count
        return ScaleByQuasiNewtonState(self.best, self.memory.with_gauge(self.best), count)


class ScheduledState(NamedTuple):
    """The same beside a schedule, which counts: `optax.tree.get` refuses a name that recurs."""

    best: PyTree
    memory: Memory

    def completed(self) -> "ScheduledState":
        return self._replace(memory=self.memory.with_gauge(self.best))


class FixedRateState(NamedTuple):
    """The state with a learning rate. `value` and `grad` serve `value_and_grad_from_state`."""

    value: Array
    grad: PyTree


def damped_direction(solver: Solver, counts: bool = True) -> optax.GradientTransformation:
    def pack(best: PyTree, memory: Memory, count: Array | None) -> Any:
        return (
            ScaleByQuasiNewtonState(best, memory, count) if counts else ScheduledState(best, memory)
        )

    def init(params: PyTree) -> Any:
        best = trainable(params)
        if (layout := Layout.of(best)).size == 0:
            return optax.EmptyState()
        x, curvature = layout.flatten(best), _first_curvature(solver, layout)
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        length = jnp.where(max_norm(x) > 0, max_norm(x), 1)
        memory = Memory(zeros, zero, zero, zeros, zeros, zero + _NOISY, length, zero, curvature)
        return pack(
            best, jax.tree.map(jnp.array, memory.with_gauge(best)), jnp.zeros((), jnp.int32)
        )

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        require_params(params)
        if isinstance(state, optax.EmptyState):
            return updates, state
        state = state.completed()
        count = optax.safe_increment(state.count) if counts else None
        ascent, state = _update(
            solver, state, restrict(params, state.best), restrict(updates, state.best)
        )
        return as_updates(ascent, updates, params), pack(state.best, state.memory, count)

    return optax.GradientTransformation(init, update)


def _first_curvature(solver: Solver, layout: Layout) -> Curvature:
    """Unless `memory_size` or `max_dense_bytes` is given, it suits the number of parameters."""
    if solver.storage == "inverse" and solver.max_dense_bytes == MAX_DENSE_BYTES:
        if as_rule(solver.method).bfgs_form and layout.size > _DENSE_UP_TO:
            solver = solver._replace(storage=LimitedMemory(10 if layout.size <= _MANY else 2))
        elif not has_room_for_a_matrix(solver, layout):
            return None
    prepare(solver, layout, None, None)
    return machine_for(solver, layout).identity()


def with_learning_rate(
    solver: Solver, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    direction = damped_direction(solver, counts=not callable(learning_rate))
    descent = optax.chain(direction, _descend(learning_rate))

    def init(params: PyTree) -> tuple[Any, ...]:
        grad = jax.tree.map(jnp.zeros_like, trainable(params))
        # An infinite value makes `optax.value_and_grad_from_state` evaluate afresh at each step.
        value = jnp.full((), jnp.inf, Layout.of(grad).dtype)
        return *descent.init(params), FixedRateState(value, grad)

    def update(updates: PyTree, state: Any, params: PyTree = None, **_: Any) -> tuple[PyTree, Any]:
        *links, last = state
        grad = jax.tree.map(jnp.conj, restrict(updates, last.grad))
        updates, links = descent.update(updates, tuple(links), params)
        return updates, (*links, last._replace(grad=jax.tree.map(jnp.array, grad)))

    return optax.GradientTransformationExtraArgs(init, update)


def _descend(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """`optax.scale_by_learning_rate`, which would promote leaves to the dtype of an array rate."""
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)

    def scale(updates: PyTree, params: PyTree) -> PyTree:
        return jax.tree.map(lambda u: -jnp.asarray(learning_rate).astype(u.dtype) * u, updates)

    return optax.stateless(scale)


@jax.jit
def _update(
    solver: Solver, state: ScaleByQuasiNewtonState, params: PyTree, ascent: PyTree
) -> tuple[PyTree, ScaleByQuasiNewtonState]:
    layout, last = Layout.of(state.best), state.memory
    x, gradient = layout.flatten(params), layout.flatten(ascent)
    s, y = x - layout.flatten(state.best), gradient - last.gradient
    assert last.gauge is not None and last.rests is not None
    gauge, finite = last.gauge.observed(last.rests, s, y, gradient)
    is_noisy = gauge.is_sure | (last.curvature is None)
    whitened, gauge = gauge.whiten(layout, gradient, is_noisy & finite)
    direction, memory = whitened, last._replace(gauge=None, rests=None)
    if last.curvature is not None:
        is_limited = isinstance(last.curvature, Pairs)
        storage = LimitedMemory(len(last.curvature.tau)) if is_limited else "inverse"
        machine = machine_for(solver._replace(storage=storage), layout)
        direction, memory = when(
            ~is_noisy & finite,
            lambda carry: _by_secants(machine, carry[1], x, gradient, s, last.rests),
            (direction, memory),
        )
    # An update of zero shows whether the gradient repeats. One follows the first step, and any step
    # whose secant pairs disagree.
    is_new = (last.gauge.since == 1) & (last.gauge.move == 0) & ~last.rests
    is_doubtful = ~is_noisy & (is_new | ((memory.noise > _NOISY) & (gauge.since >= PERIOD // 4)))
    rests = finite & (gauge.wants_a_rest | is_doubtful)
    # After a gradient that is not finite, the next step goes back.
    direction = jnp.where(finite, jnp.where(rests, 0, direction), jnp.nan_to_num(s) / 2)
    memory = memory._replace(
        gradient=jnp.where(finite, gradient, memory.gradient),
        slope=jnp.where(is_noisy, 0, memory.slope),
        gauge=gauge,
        rests=rests,
    )
    best = select(finite, params, state.best)
    return layout.unflatten(direction), ScaleByQuasiNewtonState(best, memory)


def _by_secants(
    machine: Machine, last: Memory, x: Array, gradient: Array, s: Array, has_rested: Any
) -> tuple[Array, Memory]:
    y, size = gradient - last.gradient, norm(gradient, 2)
    asymmetry = _asymmetry(last, s, y)
    noise = last.noise + _NEWEST * (asymmetry - last.noise)
    trust = jnp.clip((_NOISY - jnp.maximum(noise, asymmetry)) / (_NOISY - _CLEAN), 0, 1)
    # A gradient far above the usual is no noise but an overshoot, which H must learn from.
    trust = jnp.where(size > 3 * last.usual, 1, trust)
    unscaled = (last.usual == 0) & (size > 0)
    pair = _damped_pair(last, s, y, jnp.where(has_rested, 0, trust))
    # Noise that passes for signal can only shrink H, so under noise a small H slowly regrows.
    starved = (noise > _NOISY) & (-last.slope / size < last.scale * size / 4)
    scale = jnp.where(unscaled, last.length / size, last.scale)
    pair = pair._replace(rescale=jnp.where(unscaled, scale, jnp.where(starved, 1.01, 1)))
    curvature = machine.storage.update(last.curvature, machine.rule, pair)
    direction = machine.storage.operator(curvature)(gradient)
    slope = -dot(gradient, direction)

    # Rounding can cost H its definiteness. It then starts again, scaled by the next gradient.
    broken = ~(slope <= 0)
    curvature = when(broken, lambda _: machine.identity(), curvature)
    usual = jnp.where(
        unscaled, size, last.usual + _NEWEST * (jnp.minimum(size, 2 * last.usual) - last.usual)
    )
    slope, usual = jnp.where(broken, 0, slope), jnp.where(broken, 0, usual)
    s, y, noise = select(has_rested, (last.s, last.y, last.noise), (s, y, noise))
    # Nothing else bounds a step, so none is longer than the parameters are large.
    direction *= jnp.minimum(1, jnp.maximum(last.length, max_norm(x)) / max_norm(direction))
    memory = Memory(last.gradient, slope, usual, s, y, noise, last.length, scale, curvature)
    return jnp.where(broken, 0, direction), memory


def _asymmetry(last: Memory, s: Array, y: Array) -> Array:
    """How far the last two pairs are from sharing a symmetric Hessian, from 0 to 1.

    A step follows the noise of the gradient that y then subtracts, so noise looks like curvature,
    and H would shrink until nothing moves. sₖ₋₁ᵀyₖ − sₖᵀyₖ₋₁ holds that same bias and no curvature.
    """
    size = (jnp.abs(dot(s, y)) + jnp.abs(dot(last.s, last.y))) / 2
    asymmetry = jnp.minimum(jnp.abs(dot(last.s, y) - dot(s, last.y)) / size, 1)
    return jnp.where(jnp.isnan(asymmetry), last.noise, asymmetry)


def _damped_pair(last: Memory, s: Array, y: Array, trust: Array) -> Pair:
    """Blend y with Bs, which would leave B as it is, so that sᵀy is safely positive."""
    before = dot(last.gradient, s)
    step = before / last.slope
    Bs, sBs, sy = -step * last.gradient, -step * before, dot(s, y)
    allowed = jnp.where(sy < sBs, 1 - _LEAST_CURVATURE, _MOST_CURVATURE - 1) * sBs
    weight = trust * jnp.minimum(1, allowed / jnp.abs(sy - sBs))
    sy = weight * sy + (1 - weight) * sBs
    learn = (weight > 0) & (sy > 0) & (sBs > 0) & jnp.isfinite(sy)
    return Pair(s, weight * y + (1 - weight) * Bs, sy, sBs / sy, learn, jnp.ones_like(sy))
