"""Functions that only Python can evaluate. A solver is told their values and differences."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.layout import Layout
from jaxvq._tracing.calls import Arguments, Output, Part, Plain
from jaxvq._tracing.differences import Differences
from jaxvq._tracing.function import function_of


class Host:
    """It stands in for an engine's `Teller`. Inputs are a problem's row, and then what is told.

    Args:
        plain: The calls.
        outputs: What they give.
        steps: SciPy's absolute and relative step, if the user chose one.
        workers: A `map` for the calls that differences need.
        most_calls: Of the first function. A solve ends once it has made them.
    """

    def __init__(
        self,
        plain: Plain,
        outputs: list[Output],
        steps: tuple[Any, Any] = (None, None),
        workers: Callable[..., Iterable[Any]] = map,
        most_calls: float = math.inf,
    ) -> None:
        # Differences need all the digits that the function can give.
        self._plain = plain if plain.kind == "jax" else plain.in_float64
        self._steps, self._workers, self._most_calls = steps, workers, most_calls
        self.calls, self.gradients = 1, int(outputs[0].derivative is not None)
        layout = plain.calls.layout
        if layout != self._plain.calls.layout:
            outputs = self._plain(plain.calls.start(0)[0], 0)
        self._eps = [
            max(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(output.value))
            for output in outputs
        ]
        self._outputs = outputs
        blanks, treedef = jax.tree.flatten([self._blank(output) for output in outputs])
        function, _ = function_of(
            lambda _, told: jax.tree.unflatten(treedef, told[1:]), layout, [np.int32(0), *blanks]
        )
        pairs = zip(self._eps, outputs, strict=True)
        slope_eps = max(
            eps if given.derivative is not None else eps ** (2 / 3) for eps, given in pairs
        )
        self.function = dataclasses.replace(function, slope_eps=slope_eps)
        flags = zip(plain.arguments.leaves, plain.arguments.batched, strict=True)
        count = next((len(leaf) for leaf, varies in flags if varies), None)
        leaves = [np.int32(0) if count is None else np.arange(count, dtype=np.int32), *blanks]
        batched = [count is not None] + [False] * len(blanks)
        self.arguments = Arguments(None, leaves, batched, [True] * len(leaves))

    @property
    def told(self) -> slice:
        return slice(1, len(self.arguments.leaves))

    @property
    def is_spent(self) -> bool:
        return self.calls >= self._most_calls

    def _blank(self, output: Output) -> Output:
        """Values keep a dtype that is coarser than x's, since that says how exact they are."""
        layout = self._plain.calls.layout
        real = jax.dtypes.canonicalize_dtype(layout.dtype)

        def like(array: Any, *front: int) -> np.ndarray:
            dtype = jax.dtypes.canonicalize_dtype(np.asarray(array).dtype)
            dtype = np.result_type(real, dtype) if front else dtype
            return np.zeros((*front, *np.shape(array)), dtype)

        slopes = jax.tree.map(lambda a: like(a, layout.size), output.value)
        return Output(jax.tree.map(like, output.value), slopes, jax.tree.map(like, output.aux))

    def teller(
        self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, sizes: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
        """For some problems with their bounds and typical sizes: a function of their points, and
        of which are wanted, that gives what to tell each."""
        args: Any = functools.cache(lambda lane: self._plain.args(int(rows[lane])))
        if self._plain.kind == "copies":
            args = args.__wrapped__
        parts = zip(self._plain.calls.parts, self._outputs, self._eps, strict=True)
        tellers = [self._part_teller(*each, args, (lower, upper), sizes) for each in parts]

        def tell(x: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
            x = np.asarray(x, float)
            wanted = wanted & np.isfinite(x).all(axis=1)
            self.gradients += int(wanted.sum())
            with np.errstate(all="ignore"):
                found = jax.tree.leaves([each(x, wanted) for each in tellers])
                blanks = self.arguments.leaves[self.told]
                return [a.astype(blank.dtype) for a, blank in zip(found, blanks, strict=True)]

        return tell

    def _part_teller(
        self, part: Part, like: Output, eps: float, args: Any, box: Any, sizes: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], Output]:
        plain, is_first = self._plain, part is self._plain.calls.parts[0]
        call = functools.partial(_call, plain.calls.layout, plain.calls.restore, plain.kind, part)
        flat = _Flat(like.value)

        def outputs_at(lanes: np.ndarray, points: np.ndarray) -> list[Output | None]:
            self.calls += is_first * len(lanes)
            return list(self._workers(call, zip(points, map(args, lanes.tolist()), strict=True)))

        def values_at(lanes: np.ndarray, points: np.ndarray) -> np.ndarray:
            return flat.rows(part.name, [each and each.value for each in outputs_at(lanes, points)])

        differences = Differences(values_at, box, sizes, eps, *self._steps)

        def tell(x: np.ndarray, wanted: np.ndarray) -> Output:
            found = outputs_at(lanes := np.flatnonzero(wanted), x[lanes])
            values = np.full((len(x), flat.size), np.nan, flat.dtype)
            values[lanes] = flat.rows(part.name, [each and each.value for each in found])
            derivative, aux = (_stacked(like[k], len(x), lanes, found, k) for k in (1, 2))
            if derivative is None:
                derivative = flat.split(differences.slopes(x, values))
            return Output(flat.split(values), derivative, aux)

        return tell


def _call(
    layout: Layout, restore: Any, kind: str, part: Part, task: tuple[Any, Any]
) -> Output | None:
    """None outside the function's domain. A solve tries points that its author never meant."""
    x = layout.from_vector(task[0])
    x = jax.tree.map(jnp.asarray, x) if kind == "jax" else x
    try:
        return part(layout, x, x if restore is None else restore(x), task[1])
    except (ArithmeticError, ValueError):
        return None


def _stacked(like: PyTree, count: int, lanes: np.ndarray, found: list[Any], k: int) -> PyTree:
    """Field k of the outputs, with a row for each of `count` lanes."""
    rows = jax.tree.map(lambda a: np.zeros((count, *np.shape(a)), np.asarray(a).dtype), like)
    for lane, output in zip(lanes, found, strict=True) if like is not None else ():
        if output is not None:
            jax.tree.map(lambda every, one, i=lane: every.__setitem__(i, one), rows, output[k])
    return rows


class _Flat:
    """A function's values as rows of one matrix."""

    def __init__(self, like: PyTree) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(like)
        self._is_array = jax.tree_util.treedef_is_leaf(self._treedef)
        self.size = sum(leaf.size for leaf in self._leaves)
        self.dtype = np.result_type(float, *(leaf.dtype for leaf in self._leaves))

    def rows(self, name: str, values: list[PyTree]) -> np.ndarray:
        rows = np.full((len(values), self.size), np.nan, self.dtype)
        for row, value in zip(rows, values, strict=True):
            if value is None:
                continue
            leaves = [value] if self._is_array else jax.tree.leaves(value)
            flat = value if self._is_array else np.concatenate(list(map(np.ravel, leaves)))
            if flat.size != self.size:
                shapes = [[a.shape for a in each] for each in (self._leaves, leaves)]
                raise ValueError(f"`{name}` gave the shapes {shapes[0]}, and then {shapes[1]}.")
            row[:] = flat.reshape(-1)
        return rows

    def split(self, rows: np.ndarray) -> PyTree:
        parts = np.split(rows, np.cumsum([leaf.size for leaf in self._leaves])[:-1], axis=-1)
        return self._treedef.unflatten(
            (part if np.iscomplexobj(leaf) else part.real).reshape(rows.shape[:-1] + leaf.shape)
            for part, leaf in zip(parts, self._leaves, strict=True)
        )
