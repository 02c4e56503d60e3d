"""A jaxpr as one flat list of steps, for passes that look across its nested calls."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxvq._common.jaxprs import bind
from jaxvq._tracing.structure import REBUILD, can_rebuild

# These only move entries about or add them up, so they can be applied to sizes and masks.
REARRANGING = {"reshape", "squeeze", "expand_dims", "broadcast_in_dim", "transpose", "rev", "tile"}
REARRANGING |= {"slice", "dynamic_slice", "gather", "split", "unstack", "concatenate", "stack"}
REARRANGING |= {"pad", "dynamic_update_slice", "scatter", "scatter-add", "scatter_add", "select_n"}
REARRANGING |= {"reduce_sum", "cumsum", "add", "add_any", "copy", "copy_p"}


@dataclasses.dataclass(eq=False)
class Slot:
    """One array of the computation."""

    aval: Any
    value: Any = None
    moves: bool = False
    """Whether it depends on the variables."""
    source: "Step | None" = None

    @property
    def is_real(self) -> bool:
        dtype = getattr(self.aval, "dtype", None)
        return isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)


class Step(NamedTuple):
    equation: Any
    inputs: list[Slot]
    outputs: list[Slot]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def operands(self) -> list[Any]:
        return [slot.value for slot in self.inputs]

    @property
    def has_a_body(self) -> bool:
        """Whether it is a loop or a branch that `through` can rebuild."""
        return self.name in ("scan", "while", "cond", "remat2") and can_rebuild(self.equation)

    def apply(self, *operands: Any) -> Sequence[Any]:
        with self.equation.ctx.manager:
            return bind(self.equation, *operands)

    def through(self, run: Callable[..., Any]) -> Sequence[Any]:
        """Its outputs, with `run(jaxpr, *inputs)` for each body."""
        with self.equation.ctx.manager:
            return REBUILD[self.name](run, self.equation, *self.operands)

    def record(self, values: Sequence[Any]) -> None:
        for slot, value in zip(self.outputs, values, strict=True):
            slot.value = value

    def rearranged(self, companions: Sequence[Any]) -> Sequence[Any]:
        """What a `REARRANGING` step makes of a companion for each real input. None is 0."""
        return self.apply(
            *(
                jnp.broadcast_to(jnp.asarray(0 if a is None else a, s.aval.dtype), s.aval.shape)
                if s.is_real
                else s.value
                for s, a in zip(self.inputs, companions, strict=True)
            )
        )

    def slope(self, k: int, *operands: Any) -> Any:
        """The partial derivative of an elementwise step by operand k."""

        def by_one(operand: Any) -> Any:
            return self.apply(*operands[:k], operand, *operands[k + 1 :])[0]

        operand = jnp.asarray(operands[k])
        return jax.jvp(by_one, (operand,), (jnp.ones_like(operand),))[1]


def flatten(
    jaxpr: Any, inputs: Sequence[Slot], through_rules: bool = False
) -> tuple[list[Step], list[Slot]]:
    """The steps and the outputs of a jaxpr, open or closed. `through_rules` drops custom rules."""
    body, steps = getattr(jaxpr, "jaxpr", jaxpr), []
    constants = zip(body.constvars, getattr(jaxpr, "consts", ()), strict=True)
    known = {variable: Slot(variable.aval, value) for variable, value in constants}
    known.update(zip(body.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Slot]:
        return [Slot(a.aval, a.val) if isinstance(a, Literal) else known[a] for a in atoms]

    for equation in body.eqns:
        operands = read(equation.invars)
        called = equation.params.get("call_jaxpr") if through_rules else None
        if equation.primitive.name == "jit" and can_rebuild(equation):
            called = equation.params["jaxpr"]
        if called is not None:
            inner, outputs = flatten(called, operands, through_rules)
            steps += inner
        else:
            moves, step = any(slot.moves for slot in operands), Step(equation, operands, [])
            step.outputs.extend(Slot(v.aval, None, moves, step) for v in equation.outvars)
            steps.append(step)
            outputs = step.outputs
        known.update(zip(equation.outvars, outputs, strict=True))
    return steps, read(body.outvars)


def inputs_of(jaxpr: Any, values: Sequence[Any], moving: Sequence[bool]) -> list[Slot]:
    triples = zip(getattr(jaxpr, "jaxpr", jaxpr).invars, values, moving, strict=True)
    return [Slot(variable.aval, value, moves) for variable, value, moves in triples]


# Which entries of a computation stand still, whatever the variables do.
#
# With a dose x of 0, x/e is 0 for every e. A root of it has the derivative 0, though that of a root
# of 0 is infinite. A motion is 0 at such entries, and otherwise positive. It is None for an array
# that is still everywhere, and a Python float for one that moves everywhere. Those cost nothing.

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
