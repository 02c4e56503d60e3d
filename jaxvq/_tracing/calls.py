"""The user's functions, and the arguments that each problem gives them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree, array_module, is_key, matmul
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Layout
from jaxvq._tracing.copies import JITTED


class Output(NamedTuple):
    value: PyTree
    derivative: PyTree = None
    """If it is given: like `value`, with an axis for the flat x in front."""
    aux: PyTree = None


def with_args(function: Callable[..., Any], x: PyTree, args: Any) -> Any:
    return function(x, *args)


@dataclasses.dataclass(frozen=True)
class Part:
    """One of the user's functions: an objective, a model or a constraint."""

    name: str
    fun: Any
    read: Callable[[Any], PyTree]
    """Checks what `fun` returned, and gives it as arrays of floats."""
    jac: Any = None
    """The user's derivative: a function, or True if `fun` returns it second."""
    has_aux: bool = False
    call: Callable[[Any, PyTree, Any], Any] = with_args
    matrix: np.ndarray | None = None
    """In place of `fun`, the A of A·x."""

    @property
    def functions(self) -> list[Any]:
        return list(filter(callable, (self.fun, self.jac)))

    def through(self, change: Callable[[Any], Any]) -> "Part":
        fun, jac = (change(f) if callable(f) else f for f in (self.fun, self.jac))
        return dataclasses.replace(self, fun=fun, jac=jac)

    def __call__(self, layout: Layout, x: PyTree, whole: PyTree, args: Any) -> Output:
        """`whole` is x with its leaves that are not numbers."""
        if self.matrix is not None:
            flat = layout.flatten(x) if array_module(x) is jnp else layout.to_vector(x)
            matrix = self.matrix.astype(flat.dtype)
            times: Any = matmul if array_module(x) is jnp else np.matmul
            return Output(times(matrix, flat), matrix.T)
        output, derivative, aux = self.call(self.fun, whole, args), None, None
        if self.jac is True:
            output, derivative = _pair(output, "`jac=True`", "gradient")
        elif self.jac:
            derivative = self.call(self.jac, whole, args)
        if self.has_aux:
            output, aux = _pair(output, "`has_aux=True`", "aux")
        value = self.read(output)
        return Output(value, self._flat(layout, value, derivative) if self.jac else None, aux)

    def _flat(self, layout: Layout, value: Any, given: Any) -> Any:
        """A gradient may be like x. Otherwise it is a matrix with a row for each value."""
        xp, shape = array_module(given), (value.size, layout.size)
        try:
            if value.ndim == 0 and not layout.is_one_real_array:
                parts = zip(layout.treedef.flatten_up_to(given), layout.shapes, strict=True)
                tree = layout.treedef.unflatten(xp.conj(xp.asarray(a).reshape(s)) for a, s in parts)
                return layout.flatten(tree) if xp is jnp else layout.to_vector(tree)
            matrix = xp.asarray(given.toarray() if hasattr(given, "toarray") else given)
            if matrix.ndim != 2 or min(shape) == 1 or matrix.shape == shape:
                rows = matrix.astype(layout.dtype).reshape(shape)
                return rows.T.reshape(layout.size, *value.shape)
        except (TypeError, ValueError):
            pass
        wanted = f"shape {shape}" if value.ndim or layout.is_one_real_array else "a pytree like x"
        raise ValueError(f"The `jac` of `{self.name}` must give {wanted}, but gave {given!r:.300}.")


def _pair(output: Any, option: str, second: str) -> Any:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            f"With {option}, `fun` must return (value, {second}), but returned {output!r}."
        )
    return output


class Arguments(NamedTuple):
    """One reading of `args`. A batched leaf has the batch's axis in front."""

    treedef: Any
    leaves: list[Any]
    batched: list[bool]
    traced: list[bool]
    """Which leaves are inputs of the trace. The function gets the others as they are."""

    def of(self, row: int) -> list[Any]:
        """One problem's leaves. Those of a transformation are made up."""
        pairs = zip(self.leaves, self.batched, strict=True)
        return [row_of(leaf, row) if varies else known(leaf) for leaf, varies in pairs]

    def only_traced(self, values: list[Any]) -> list[Any]:
        return [value for value, flag in zip(values, self.traced, strict=True) if flag]


def row_of(leaf: Any, row: int) -> Any:
    if not is_known(leaf):
        return _made_up(leaf.shape[1:], leaf.dtype)
    on_one_device = isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
    if is_key(leaf) or (on_one_device and next(iter(leaf.devices())).platform != "cpu"):
        return leaf[row]
    return np.asarray(leaf)[row]


def known(leaf: Any) -> Any:
    return leaf if is_known(leaf) else _made_up(leaf.shape, leaf.dtype)


def _made_up(shape: tuple[int, ...], dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    return np.random.default_rng(0).uniform(0.5, 1, shape).astype(dtype)[()]


@dataclasses.dataclass(frozen=True)
class Calls:
    parts: list[Part]
    layout: Layout
    restore: Callable[[PyTree], PyTree] | None
    """Puts back the leaves of `x0` that are not numbers."""
    x0: PyTree
    bounds: Any
    """Like `x0`, each side's leaves may have any batch axes in front."""
    readings: list[Arguments]
    """In the order in which to try them."""
    own: Arguments | None = None
    """The arguments as SciPy would pass them, if they are not the first reading."""

    @property
    def is_trusted(self) -> bool:
        """A jitted function means what JAX traces."""
        return all(isinstance(f, JITTED) for part in self.parts for f in part.functions)

    def outputs(self, x: PyTree, args: Any) -> list[Output]:
        whole, found = x if self.restore is None else self.restore(x), []
        for part in self.parts:
            try:
                # Each gets its own x, in case one changes it in place.
                own = whole if len(self.parts) == 1 else jax.tree.map(_copied, whole)
                found.append(part(self.layout, x, own, args))
            except Exception as error:
                if len(self.parts) > 1:
                    error.add_note(f"This was raised in `{part.name}`.")
                raise
        return found

    def start(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat start of the first or the last problem, and its bounds."""

        def flat(tree: PyTree) -> np.ndarray:
            return self.layout.to_vector(list(map(pick, jax.tree.leaves(tree), self.layout.shapes)))

        def pick(leaf: Any, shape: tuple[int, ...]) -> np.ndarray:
            while np.ndim(leaf) > len(shape):
                leaf = row_of(leaf, row)
            return known(leaf) if np.shape(leaf) == shape else np.full(shape, known(leaf))

        x = flat(self.x0)
        if self.bounds is None or not all(map(is_known, jax.tree.leaves(self.bounds))):
            return x, np.full_like(x, -np.inf), np.full_like(x, np.inf)
        lower, upper = map(flat, self.bounds)
        return np.minimum(np.maximum(x, lower), upper), lower, upper


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


@dataclasses.dataclass(frozen=True)
class Plain:
    """Calls on plain numbers, as SciPy makes them."""

    calls: Calls
    arguments: Arguments
    kind: str
    """"views" of the user's arrays that cannot be written to, "copies" of them, or "jax"."""

    def __call__(self, x: np.ndarray, row: int) -> list[Output]:
        return self.calls.outputs(self.point(x), self.args(row))

    def point(self, x: np.ndarray) -> PyTree:
        tree = self.calls.layout.from_vector(x)
        return jax.tree.map(jnp.asarray, tree) if self.kind == "jax" else tree

    def args(self, row: int) -> Any:
        return self.arguments.treedef.unflatten(map(self._passed, self.arguments.of(row)))

    def _passed(self, leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        if self.kind == "jax":
            return jnp.asarray(leaf) if leaf.dtype.kind in "biufc" else leaf
        return leaf.copy() if self.kind == "copies" else read_only(leaf)

    @functools.cached_property
    def in_float64(self) -> "Plain":
        dtypes = tuple(np.promote_types(dtype, float) for dtype in self.calls.layout.dtypes)
        layout = dataclasses.replace(self.calls.layout, dtypes=dtypes)
        return dataclasses.replace(self, calls=dataclasses.replace(self.calls, layout=layout))


def read_only(leaf: Any) -> Any:
    """A function is called more than once, so it must not change the user's array."""
    if isinstance(leaf, np.ndarray):
        leaf = leaf.view()
        leaf.flags.writeable = False
    return leaf
