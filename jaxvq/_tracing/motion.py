"""Which entries of a computation stand still, whatever the variables do.

With a dose x of 0, x/e is 0 for every e. A root of it has the derivative 0, though that of a root
of 0 is infinite. A motion is 0 at such entries, and otherwise positive. It is None for an array
that is still everywhere, and a Python float for one that moves everywhere. Those cost nothing.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._tracing.steps import REARRANGING, Slot, Step, flatten, inputs_of

# Elementwise, with an infinite derivative or value at some operand.
ROOTS = {"sqrt", "cbrt", "pow", "asin", "acos", "acosh"}
POLES = {"div", "rsqrt", "log", "log2", "log1p", "atanh", "integer_pow"}
GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
BOUNDED = {"sin", "cos", "tanh", "logistic", "erf", "erfc", "atan", "asinh", "max", "min"}
ELEMENTWISE = ROOTS | POLES | GROWING | BOUNDED | {"mul", "square", "sub", "neg", "abs", "tan"}
_PASSING = {"add", "convert_element_type", "lt", "le", "gt", "ge", "and", "or", "not", "sign"}


class Motions:
    """Those of one run of steps, each computed when it is first asked for."""

    def __init__(self, seeds: dict[Slot, Any] | None = None) -> None:
        """Without `seeds`, all variables move. With them, a comparison passes a motion on."""
        self._known, self._is_seeded = dict(seeds or {}), seeds is not None

    def __getitem__(self, slot: Slot) -> Any:
        # A stack stands in for recursion, since an unrolled model may be thousands of steps deep.
        waiting = [slot]
        while waiting:
            last = waiting[-1]
            if last in self._known:
                waiting.pop()
            elif not (last.moves and (last.is_real or self._is_seeded)):
                self._known[last] = None
            elif (step := last.source) is None:
                self._known[last] = 1.0
            elif missing := [a for a in self._needs(step) if a not in self._known]:
                waiting += missing
            else:
                self._known.update(zip(step.outputs, self._of(step), strict=True))
        return self._known[slot]

    def _needs(self, step: Step) -> list[Slot]:
        if self._is_seeded:
            return step.inputs
        is_followed = step.name in ELEMENTWISE | REARRANGING | _PASSING
        return step.inputs if is_followed and not _is_square(step) else []

    def _of(self, step: Step) -> list[Any]:
        out, count = step.outputs[0], len(step.outputs)
        if not self._is_seeded and _is_square(step):
            # The value itself will do, so a sum of squares is its own motion and costs nothing.
            return [lax.stop_gradient(out.value)]
        if not self._needs(step):
            return [1.0] * count
        motions = [self._known[slot] for slot in step.inputs]
        if all(motion is None for motion in motions):
            return [None] * count
        if step.name in REARRANGING - {"add"} and out.is_real:
            real = [a for slot, a in zip(step.inputs, motions, strict=True) if slot.is_real]
            if all(isinstance(motion, float) for motion in real):
                return [1.0] * count
            choices = (a for slot, a in zip(step.inputs, motions, strict=True) if not slot.is_real)
            chosen = _total(choices if step.name == "select_n" else _sums(choices))
            return [_total([found, chosen]) for found in step.rearranged(motions)]
        if step.name not in ELEMENTWISE | _PASSING:
            return [_total(_sums(motions))] * count
        gates = _gates(step)
        if self._is_seeded and step.name == "mul":
            # Two factors that are both 0 hide each other, but not for long.
            pairs = zip(gates, motions[::-1], strict=True)
            gates = [gate if other is None else gate | (other != 0) for gate, other in pairs]
        return [_total(map(_gated, motions, gates))] * count


def _is_square(step: Step) -> bool:
    if step.name == "dot_general":
        return step.inputs[0] is step.inputs[1] and not step.outputs[0].aval.shape
    is_even = step.name == "integer_pow" and step.equation.params["y"] in (2, 4, 6, 8)
    return is_even or step.name == "square" or (step.name == "mul" and len({*step.inputs}) == 1)


def _gates(step: Step) -> list[Any]:
    """For each operand, where it has any effect, or None for everywhere."""
    a, b = step.operands[0], step.operands[-1]
    if step.name == "mul":
        return [jnp.not_equal(b, 0), jnp.not_equal(a, 0)]
    if step.name in ("div", "pow"):
        return [None, jnp.not_equal(a, 0)]
    if step.name in ("max", "min"):
        ahead = jnp.greater if any(map(_is_an_onset, step.inputs)) else jnp.greater_equal
        gates = [ahead(a, b), ahead(b, a)]
        return gates if step.name == "max" else gates[::-1]
    return [None] * len(step.inputs)


def _is_an_onset(slot: Slot) -> bool:
    """Whether it is a multiple of t − t₀, for a grid t and one number t₀.

    A round t₀ often falls on the grid. That one point of max(t − t₀, 0) then takes its flat side.
    """
    while (step := slot.source) is not None and slot.moves:
        arrays = [each for each in step.inputs if each.aval.shape]
        if len(arrays) != 1 or step.name not in ("add", "sub", "mul", "div", "neg"):
            return False
        if step.name in ("add", "sub"):
            return not arrays[0].moves
        slot = arrays[0]
    return False


def _gated(motion: Any, gate: Any) -> Any:
    return motion if motion is None or gate is None else jnp.where(gate, motion, 0)


def _sums(motions: Iterable[Any]) -> list[Any]:
    return [a if a is None or isinstance(a, float) else jnp.sum(a) for a in motions]


def _total(motions: Iterable[Any]) -> Any:
    moving = [motion for motion in motions if motion is not None]
    if any(isinstance(motion, float) for motion in moving):
        return 1.0
    return functools.reduce(operator.add, moving) if moving else None


def is_reached(function: Callable[[Array], Array], x: Array, variables: Array) -> Array:
    """Whether `function` depends on the variables of this mask anywhere, if perhaps not at x."""
    closed = jax.make_jaxpr(function)(x)
    inputs = inputs_of(closed, [x], [True])
    steps, (output,) = flatten(closed, inputs, through_rules=True)
    for step in steps:
        step.record(step.apply(*step.operands))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        motion = Motions({inputs[0]: variables.astype(x.dtype)})[output]
    return jnp.zeros((), bool) if motion is None else jnp.any(motion != 0)
