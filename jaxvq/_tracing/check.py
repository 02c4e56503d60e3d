"""Whether a trace gives what the user's function gives on plain numbers.

Two right programs round differently. That shows when x is shaken by a few roundings, so the
spread of the trace's own values is the measure of agreement.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import setting
from jaxvq._common.jaxprs import in_haste
from jaxvq._common.precision import widened
from jaxvq._tracing.calls import Arguments, Output, Plain
from jaxvq._tracing.copies import private
from jaxvq._tracing.function import Function, tracing
from jaxvq._tracing.objective import Recent

# The share by which values may differ in any case, in float32 and in float64. JAX's special
# functions and long sums are off from SciPy's by that much.
_SINGLE, _DOUBLE = 3e-5, 1e-10

# A few shakes do not show the whole spread.
_SHAKES, _MARGIN = 12, 16

# With more numbers than this in an input, optimised code earns its compilation.
_LARGE = 2**14

_COMPILED: Recent[Callable[..., Any]] = Recent()


class Check:
    """Compares one trace with the function, at points near the starts and at answers."""

    def __init__(
        self,
        function: Function,
        captured: list[Any],
        arguments: Arguments,
        plain: Plain,
        is_made_up: bool,
    ) -> None:
        """Numbers that are made up, under a transformation, may overflow in the trace alone."""
        self._is_made_up = is_made_up
        self.plain, self._function, self._captured = plain, function, captured
        self._arguments = arguments
        self._compiled: Callable[..., Any] | None = None

    def difference(self, row: int, x: np.ndarray, theirs: list[Output]) -> str | None:
        """How the trace differs at x from `theirs`, the outputs of `plain`, if it does."""
        function, arguments = self._function, self._arguments
        inputs = [*self._captured, *arguments.only_traced(arguments.of(row))]
        inputs = [
            np.asarray(a) if _is_sharded(a) else a for a in inputs + function.structure.constants
        ]
        self._compiled = self._compiled or _compiled(function, inputs)
        evaluate = functools.partial(self._compiled, inputs)
        difference = self._compare(evaluate, x, theirs)
        if difference and not self._is_made_up:
            # XLA's optimiser has faults too, so JAX's operations, one by one, have the last word.
            one_by_one = tracing(
                lambda: _outputs(function, inputs, x.astype(function.layout.dtype))
            )
            difference = difference if self._compare(lambda _: one_by_one, x, theirs) else None
        if not (difference and any(isinstance(output.value, jax.Array) for output in theirs)):
            return difference
        # A function in JAX may count on arrays that `+=` leaves alone. In float64 they hold all of
        # its data.
        parts = [part.through(private) for part in self.plain.calls.parts]
        with contextlib.suppress(Exception), widened():
            calls = dataclasses.replace(self.plain.calls, parts=parts)
            theirs = jax.device_get(Plain(calls, arguments, "jax").in_float64(x, row))
        return self._compare(evaluate, x, theirs)

    def _compare(self, evaluate: Callable[..., Any], x: np.ndarray, theirs: Any) -> str | None:
        x = x.astype(self._function.layout.dtype)
        wanted, found = _arrays(theirs), _arrays(evaluate(x))
        if (shapes := [a.shape for a in wanted]) != [a.shape for a in found]:
            return f"it gives the shapes {shapes}, and its trace {[a.shape for a in found]}"
        eps = max(_eps(a.dtype) for a in (x, *wanted, *found))
        share = _DOUBLE if eps < _DOUBLE else max(_SINGLE, 8 * eps)
        if all(_is_near(a, b, share) for a, b in zip(wanted, found, strict=True)):
            return None
        slack = _joined([np.full(a.shape, share * _largest(a)) for a in found])
        slack += np.finfo(x.dtype).tiny ** 0.5
        ours, theirs, spread = _joined(found), _joined(wanted), np.zeros(slack.shape)
        # A variable that has come near zero is as uncertain as its start.
        sizes = np.abs(x), np.abs(x) + np.abs(self.plain.calls.start(0)[0])
        for shake in range(_SHAKES):
            moved = x + 8 * eps * _irregular(x.size, shake + 1) * sizes[shake % 2]
            spread = np.fmax(
                spread, np.abs(_joined(_arrays(evaluate(moved.astype(x.dtype)))) - ours)
            )
            wrong = np.abs(theirs - ours) > slack + _MARGIN * spread
            wrong |= np.isfinite(theirs) != np.isfinite(ours)
            if not np.any(wrong := wrong & (np.isfinite(ours) | (not self._is_made_up))):
                return None
        k = np.argmax(wrong)
        return f"it gives {theirs[k]:.9g}, and its trace {ours[k]:.9g}"


def near_the_start(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A point with nothing special about it. A start of ones or zeros hides most differences."""
    size = np.abs(x)
    move = _irregular(x.size, 0) * np.where(size, size, min(size.max() or 1, 1)) / 8
    moved = np.where((lower <= x + move) & (x + move <= upper), x + move, x - move)
    return np.minimum(np.maximum(moved, lower), upper)


def _is_sharded(array: Any) -> bool:
    return isinstance(array, jax.Array) and len(array.devices()) > 1


def _arrays(outputs: Any) -> list[np.ndarray]:
    return list(map(np.asarray, jax.tree.leaves([output[:2] for output in outputs])))


def _is_near(a: np.ndarray, b: np.ndarray, share: float) -> bool:
    if a.ndim == 0:
        return abs(a.item() - b.item()) <= share * abs(a.item()) < np.inf
    return a.size == 0 or bool(np.abs(a - b).max() <= share * np.abs(a).max() < np.inf)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(
        [[], *(a.ravel().astype(complex if a.dtype.kind == "c" else float) for a in arrays)]
    )


def _largest(array: np.ndarray) -> float:
    return float(np.max(np.abs(array), initial=0, where=np.isfinite(array)))


@functools.cache
def _eps(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


@functools.lru_cache(maxsize=256)
def _irregular(n: int, seed: int) -> np.ndarray:
    """Numbers of either sign, and of a size between 0.3 and 1."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.3, 1, n) * rng.choice([-1, 1], n)


def _outputs(function: Function, inputs: list[Any], x: Any) -> Any:
    leaves, count = jax.tree.leaves(function.layout.unflatten(x)), len(function.input_variables)
    flat = function.structure.evaluate(inputs[count:], *leaves, *inputs[:count])
    return [output[:2] for output in jax.tree.unflatten(jax.tree.structure(function.outputs), flat)]


def _compiled(function: Function, inputs: list[Any]) -> Callable[..., Any]:
    """A function of the inputs with the constants, and of x. It holds none of the user's data."""
    layout, treedef = function.layout, jax.tree.structure(function.outputs)

    def compile_it() -> Callable[..., Any]:
        x = np.zeros(layout.size, layout.dtype)
        lowered = tracing(lambda: jax.jit(functools.partial(_outputs, function)).lower(inputs, x))
        is_large = max(map(np.size, inputs), default=0) > _LARGE
        return lowered.compile() if is_large else in_haste(lowered)

    places = [getattr(a, "sharding", None) if getattr(a, "committed", 0) else None for a in inputs]
    settings = map(setting, ("jax_enable_x64", "jax_default_device"))
    key: Hashable = function.structure.key, layout, treedef, *places, *settings
    return _COMPILED.get(key, compile_it)
