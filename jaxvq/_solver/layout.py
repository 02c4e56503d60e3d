"""The solver's edge: between a user's pytree and one real vector."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import keystr

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.warn import warn


def as_point(tree: PyTree, name: str = "x0") -> PyTree:
    """A pytree of floating arrays, with None for each leaf that is no number."""
    return split_point(tree, name)[0]


def split_point(tree: PyTree, name: str = "x0") -> tuple[PyTree, Callable[[PyTree], PyTree] | None]:
    """`as_point(tree)`, and if it lacks some leaves, a function that puts them into its like.

    Nested lists of plain numbers are one array, as in SciPy.
    """
    if is_plain_list(tree):
        try:
            tree = np.asarray(tree)
        except ValueError:
            raise ValueError(f"`{name}` is a ragged list of numbers: {tree!r}.") from None
    treedef: Any
    with_paths, treedef = jax.tree.flatten_with_path(tree)
    arrays = [_as_inexact(name, path, leaf) for path, leaf in with_paths]
    held = {i: leaf for i, (_, leaf) in enumerate(with_paths) if arrays[i] is None}
    if held and len(held) == len(arrays):
        raise TypeError(f"`{name}` must hold numbers or arrays, but got {tree!r}.")
    _warn_of_integer_fields(name, tree, with_paths)

    def restore(point: PyTree) -> PyTree:
        given = iter(jax.tree.leaves(point))
        return treedef.unflatten(held[i] if i in held else next(given) for i in range(len(arrays)))

    return treedef.unflatten(arrays), restore if held else None


def is_plain_list(tree: Any) -> bool:
    """Whether this is a list or tuple of plain numbers, or of such lists."""
    return type(tree) in (list, tuple) and all(
        isinstance(item, numbers.Number) or is_plain_list(item) for item in tree
    )


def as_value(value: Any) -> Array:
    """The objective's value as a scalar, in its own dtype, which says how exact it is."""
    if not isinstance(value, numbers.Number | np.ndarray | np.generic | Array):
        hint = " For `(value, aux)`, pass `has_aux=True`." if isinstance(value, tuple) else ""
        raise TypeError(f"The objective must return a scalar, but returned {value!r}.{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {value.shape}. "
            "Sum it, or use `minimize_batch` for separate problems."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"The objective must return a real scalar, but returned {value.dtype}.")
    return value.reshape(()).astype(_inexact(value.dtype))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector: `ravel_pytree` order, complex entries as (re, im)."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(treedef, shapes, tuple(_inexact(leaf.dtype) for leaf in leaves))

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [
            math.prod(shape) * (2 if dtype.kind == "c" else 1)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The working dtype. Half precision cannot hold a curvature."""
        double = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype(np.float64 if double else np.float32)

    def eps(self) -> Array:
        """The relative spacing of each coordinate's own dtype."""
        spacings = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]
        parts = zip(self.sizes, spacings, strict=True)
        return jnp.concatenate([jnp.full(size, eps, self.dtype) for size, eps in parts])

    def flatten(self, tree: PyTree, name: str = "x") -> Array:
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        if (treedef, shapes) != (self.treedef, self.shapes):
            raise ValueError(
                f"`{name}` must be shaped like the parameters, {self.treedef} with shapes "
                f"{self.shapes}, but is {treedef} with shapes {shapes}."
            )
        parts = [
            jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1) if dtype.kind == "c" else leaf
            for leaf, dtype in zip(leaves, self.dtypes, strict=True)
        ]
        return jnp.concatenate([_whole(jnp.asarray(part, self.dtype)).ravel() for part in parts])

    def unflatten(self, vector: Array) -> PyTree:
        leaves = [
            (lax.complex(part[::2], part[1::2]) if dtype.kind == "c" else part)
            .astype(dtype)
            .reshape(shape)
            for part, shape, dtype in zip(
                self._split(vector), self.shapes, self.dtypes, strict=True
            )
        ]
        return jax.tree.unflatten(self.treedef, leaves)

    def flatten_gradient(self, tree: PyTree, name: str = "gradient") -> Array:
        """`jax.grad` gives the conjugate of the direction of steepest ascent."""
        return self.flatten(jax.tree.map(jnp.conj, tree), name)

    def unflatten_gradient(self, vector: Array) -> PyTree:
        return jax.tree.map(jnp.conj, self.unflatten(vector))

    def snap(self, vector: Array) -> Array:
        """Round to what the leaves can hold. XLA may drop a pair of casts, but not this."""
        formats = [jnp.finfo(dtype) for dtype in self.dtypes]
        if all(info.dtype == self.dtype for info in formats):
            return vector
        parts = zip(self._split(vector), formats, strict=True)
        return jnp.concatenate(
            [lax.reduce_precision(x, info.nexp, info.nmant) for x, info in parts]
        )

    def _split(self, vector: Array) -> list[Array]:
        if len(self.sizes) == 1:
            return [vector]
        return jnp.split(vector, np.cumsum(self.sizes)[:-1].tolist())


def _whole(leaf: Array) -> Array:
    """The vector is not split among devices. On a mesh's explicit axes JAX must be told so."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    mesh = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh  # type: ignore
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))


def _inexact(dtype: Any) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


def _as_inexact(name: str, path: Any, leaf: Any) -> Any:
    numeric = isinstance(leaf, numbers.Number | Sequence) or hasattr(leaf, "__array__")
    switch = isinstance(leaf, bool) and _is_field(path)
    if not numeric or switch or isinstance(leaf, str | bytes | type) or is_key(leaf):
        return None
    array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"`{name}` must hold only numbers and arrays, but has the leaf {leaf!r}.")
    dtype = _inexact(array.dtype)
    return array if array.dtype == dtype else array.astype(dtype)


def _is_field(path: Any) -> bool:
    return any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)


def _warn_of_integer_fields(name: str, tree: PyTree, with_paths: list[Any]) -> None:
    """An integer in a model is more likely a setting than a start. A named tuple is no model."""

    def is_integer(leaf: Any) -> bool:
        return type(leaf) is int or str(getattr(leaf, "dtype", "")).startswith(("int", "uint"))

    if not any(_is_field(path) and is_integer(leaf) for path, leaf in with_paths):
        return
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: hasattr(node, "_fields"))
    fields = [keystr(path) for path, leaf in nodes if _is_field(path) and is_integer(leaf)]
    if fields:
        warn(
            f"Integers in `{name}` become floats and are optimised: {', '.join(fields)}. To hold "
            "a field, make it static, as with `equinox.field(static=True)`, or move it to `args`. "
            "To optimise it without this warning, give it a float."
        )
