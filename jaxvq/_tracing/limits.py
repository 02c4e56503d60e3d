"""Derivatives of a finite function that the chain rule gives as 0·∞.

Each case has a limit, and it is found in the step where the infinity arises:

- A root, a power or a pole of a zero that stands still has the slope 0.
- A value that has overflowed, or that is not a number, is a constant. If the function is finite
  all the same, a later step has flattened it or left it out.
- Where a later step is flat, an earlier slope that has overflowed counts for nothing.
- A quotient's slope never squares the divisor, which could leave the dtype's range.

A zero that moves has an infinite slope in earnest, and keeps it. Steps that cannot meet any of this
are left alone, and values never change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvq._common.jaxprs import equations
from jaxvq._tracing.steps import (
    BOUNDED,
    GROWING,
    POLES,
    ROOTS,
    Motions,
    Slot,
    Step,
    flatten,
    inputs_of,
)

_WILD = (ROOTS | POLES | GROWING) - {"div", "integer_pow"}

# These may give a finite value for an operand that is not, as may a divisor and a negative power.
_FLATTENING = {"exp", "exp2", "expm1", "pow", "rsqrt", "tanh", "logistic", "erf", "erfc", "atan"}
_FLATTENING |= {"max", "min"}
_DROPPING = {"select_n", "gather", "scatter", "clamp", "reduce_max", "reduce_min"}


def with_limits(function: Callable[[Array], Any], x: Array) -> Any:
    """`function(x)`, with the right derivatives."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate_with_limits(closed, [x], [True]))


def evaluate_with_limits(
    jaxpr: Any, values: Sequence[Any], moving: Sequence[bool], may_vanish: bool = False
) -> list[Any]:
    """The outputs of a jaxpr. `may_vanish` says that they need not be finite."""
    steps, outputs = flatten(jaxpr, inputs_of(jaxpr, values, moving))
    hidden, run = _hidden(steps, outputs * may_vanish), _Run()
    for step in steps:
        step.record(run.take(step, not hidden.isdisjoint(step.outputs)))
    return [slot.value for slot in outputs]


def _flattened(step: Step) -> list[Slot]:
    if step.name == "div" or (step.name == "integer_pow" and step.equation.params["y"] < 0):
        return step.inputs[-1:]
    return step.inputs if step.name in _FLATTENING else []


def _hidden(steps: list[Step], outputs: list[Slot]) -> set[Slot]:
    """The arrays that need not be finite where the function is."""
    hidden = set(outputs)
    for step in reversed(steps):
        is_dropped = step.name in _DROPPING or not hidden.isdisjoint(step.outputs)
        hidden.update(step.inputs if is_dropped else _flattened(step))
    return hidden


class _Run:
    """What is known of the steps so far."""

    def __init__(self) -> None:
        self._motions = Motions()
        self._origins: dict[Slot, set[str]] = {}
        self._singular: list[Array] = []

    def take(self, step: Step, is_hidden: bool) -> Sequence[Any]:
        if not (step.outputs and step.outputs[0].moves):
            return step.apply(*step.operands)
        before = set().union(*(self._origins.get(slot, ()) for slot in step.inputs))
        self._origins |= dict.fromkeys(step.outputs, before | ({step.name} & _WILD))
        if step.has_a_body and any(e.primitive.name in _WILD for e in equations([step.equation])):
            return step.through(functools.partial(_in_a_body, step, is_hidden))
        if not all(slot.is_real for slot in (step.inputs[0], step.outputs[0])):
            return step.apply(*step.operands)
        may_overflow = [
            slot in _flattened(step) and not GROWING.isdisjoint(self._origins.get(slot, ()))
            for slot in step.inputs
        ]
        is_wild = step.name in ROOTS | POLES | GROWING | {"mul", "square"}
        is_wild |= step.name in BOUNDED and bool(before)
        is_root = step.name in ROOTS and _edge_of(step) is not None
        is_quotient = step.name == "div" and step.inputs[1].moves
        # These have the right slope at infinity, but not the right curvature.
        is_due = is_root or is_quotient or step.name in ("erf", "erfc", "atan")
        if not (is_due or (is_wild and is_hidden) or any(may_overflow)):
            return step.apply(*step.operands)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            still, singular = self._edges(step) if is_hidden or is_root else (np.False_, np.False_)
            is_regular = (
                ~jnp.any(jnp.stack(self._singular or [False])) if any(may_overflow) else True
            )
            self._singular += [jnp.any(singular)] * (singular is not np.False_)
        guarded = _guarded(step, is_hidden, may_overflow)
        return [guarded(still, singular, is_regular, *step.operands)]

    def _edges(self, step: Step) -> tuple[Any, Any]:
        """Where the operand is at an edge and stands still, and where it is there and moves."""
        if (found := _edge_of(step)) is None:
            return np.False_, np.False_
        slot, at_edge = found[0], found[1]()
        if (motion := self._motions[slot]) is None:
            return at_edge, np.False_
        return at_edge & (motion == 0), at_edge & (motion != 0)


def _edge_of(step: Step) -> tuple[Slot, Callable[[], Array]] | None:
    """The operand that may make the slope infinite, and a test of where it does."""
    slot = step.inputs[step.name == "div"]
    if step.name == "pow":
        power = step.inputs[1].value
        if not isinstance(power, jax.core.Tracer) and np.all(np.asarray(power) >= 1):
            return None
        return slot, lambda: jnp.equal(slot.value, 0) & jnp.less(power, 1)
    if step.name not in ROOTS | POLES or step.equation.params.get("y", -1) >= 0:
        return None
    if step.name in ("asin", "acos", "acosh", "atanh"):
        return slot, lambda: jnp.abs(slot.value) == 1
    return slot, lambda: jnp.equal(slot.value, -1 if step.name == "log1p" else 0)


def _in_a_body(step: Step, is_hidden: bool, jaxpr: Any, *inputs: Any) -> list[Any]:
    """A body's inputs match the step's last operands. Those that a loop carries may move."""
    moving = []
    for value, slot in zip(reversed(inputs), reversed(step.inputs), strict=False):
        is_carried = value is not slot.value and jnp.ndim(value) == slot.aval.ndim
        moving.append(slot.moves or (is_carried and step.name in ("scan", "while")))
    return evaluate_with_limits(jaxpr, inputs, moving[::-1], is_hidden)


def _guarded(step: Step, is_hidden: bool, may_overflow: list[bool]) -> Callable[..., Array]:
    # JAX keeps the rule, so it must not hold the values of this trace.
    step = step._replace(inputs=[], outputs=[])

    @jax.custom_jvp
    def guarded(still: Any, singular: Any, is_regular: Any, *operands: Array) -> Array:
        return step.apply(*operands)[0]

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (still, singular, is_regular, *operands), out = primals, guarded(*primals)
        total = None
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            for k, tangent in enumerate(tangents[3:]):
                if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                    continue
                factors = _factors(step, k, operands, out, still, singular, is_hidden)
                if may_overflow[k]:
                    is_flat = functools.reduce(jnp.multiply, factors) == 0
                    tangent = jnp.where(is_flat & is_regular, 0, tangent)
                term = functools.reduce(jnp.multiply, factors, tangent)
                total = term if total is None else total + term
            return out, jnp.broadcast_to(0 if total is None else total, out.shape).astype(out.dtype)

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def _factors(
    step: Step,
    k: int,
    operands: list[Array],
    out: Array,
    still: Any,
    singular: Any,
    is_hidden: bool,
) -> list[Array]:
    """Those of the slope by operand k, the one with the fewest entries first."""

    def finite(factor: Array, unless: Any = False) -> Array:
        return jnp.where(lax.is_finite(factor) | unless, factor, 0) if is_hidden else factor

    if step.name == "mul":
        return [finite(operands[1 - k])]
    if step.name == "div":
        inverse = finite(_except(still, jnp.reciprocal, operands[1]), singular)
        return [inverse] if k == 0 else [-inverse, finite(out)]
    if step.name == "exp":
        return [jnp.where(out < jnp.inf, out, 0)]
    if step.name == "square" or step.equation.params.get("y") == 2:
        return [jnp.asarray(2, out.dtype), jnp.where(out < jnp.inf, operands[0], 0)]
    constant = still | (~lax.is_finite(out) & ~singular) if is_hidden else still
    if step.name in _FLATTENING - {"max", "min"}:
        constant |= jnp.isinf(operands[0])
    by_base = k == 0 and step.name == "pow" and isinstance(operands[1], jax.core.Tracer)
    slope = _slope_by_base if by_base else functools.partial(step.slope, k)
    return [_except(constant, slope, *operands)]


def _slope_by_base(base: Array, power: Array) -> Array:
    """From the value itself, which spares a second power."""
    power, value = power.astype(base.dtype), lax.pow(base, power)
    at_zero = jnp.where((power > 1) | (power == 0), 0, jnp.where(power == 1, power, jnp.inf))
    return jnp.where(base == 0, at_zero, power * value / jnp.where(base == 0, 1, base))


def _except(constant: Any, function: Callable[..., Array], *operands: Array) -> Array:
    """`function(*operands)`, and 0 where `constant`, with derivatives that are also 0 there."""

    @jax.custom_jvp
    def masked(constant: Any, *operands: Array) -> Array:
        return jnp.where(constant, 0, function(*operands))

    @masked.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with jax.numpy_rank_promotion("allow"):
            constant, *whole = jnp.broadcast_arrays(*primals)
            moves = [
                np.zeros(constant.shape, t.dtype)
                if t.dtype == jax.dtypes.float0
                else jnp.where(constant, 0, t)
                for t in tangents[1:]
            ]
            return masked(*primals), jnp.where(constant, 0, jax.jvp(function, whole, moves)[1])

    return masked(constant, *operands)
