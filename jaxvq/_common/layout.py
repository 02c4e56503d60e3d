"""Pytrees: a user's as one real vector, and the base of our own."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxvq._common.arrays import PyTree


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
        return cls(treedef, shapes, tuple(inexact(leaf.dtype) for leaf in leaves))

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

    @functools.cached_property
    def is_one_real_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef) and self.dtypes[0].kind != "c"

    def eps(self) -> Array:
        """The relative spacing of each coordinate's own dtype."""
        spacings = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]
        parts = zip(self.sizes, spacings, strict=True)
        return jnp.concatenate([jnp.full(size, eps, self.dtype) for size, eps in parts])

    def coarsest(self, *others: Any) -> float:
        """The largest relative spacing among its dtypes and these."""
        return max(float(jnp.finfo(dtype).eps) for dtype in (*self.dtypes, self.dtype, *others))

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
        return jnp.concatenate(
            [replicated(jnp.asarray(part, self.dtype)).ravel() for part in parts]
        )

    def unflatten(self, vector: Array) -> PyTree:
        def leaf(part: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
            part = lax.complex(part[::2], part[1::2]) if dtype.kind == "c" else part
            return part.astype(dtype).reshape(shape)

        return self.treedef.unflatten(map(leaf, self.split(vector), self.shapes, self.dtypes))

    def to_vector(self, tree: PyTree) -> np.ndarray:
        """`flatten` in NumPy, and in float64."""
        pairs = zip(jax.tree.leaves(tree), self.dtypes, strict=True)
        parts = [np.array(a, complex if t.kind == "c" else float, order="C") for a, t in pairs]
        return np.concatenate([part.reshape(-1).view(float) for part in parts])

    def from_vector(self, vector: np.ndarray) -> PyTree:
        """`unflatten` in NumPy, with new arrays, and scalars for those of no dimension."""
        if self._are_doubles:
            return self.treedef.unflatten(vector)
        leaves, first = [], 0
        for size, shape, dtype in zip(self.sizes, self.shapes, self.dtypes, strict=True):
            part, first = vector[first : first + size], first + size
            part = part[::2] + 1j * part[1::2] if dtype.kind == "c" else part
            leaves.append(part.astype(dtype).reshape(shape)[()])
        return self.treedef.unflatten(leaves)

    @functools.cached_property
    def _are_doubles(self) -> bool:
        return not any(self.shapes) and all(dtype == np.float64 for dtype in self.dtypes)

    def flatten_gradient(self, tree: PyTree, name: str = "gradient") -> Array:
        """`jax.grad` gives the conjugate of the direction of steepest ascent."""
        return self.flatten(jax.tree.map(jnp.conj, tree), name)

    def unflatten_gradient(self, vector: Array) -> PyTree:
        return jax.tree.map(jnp.conj, self.unflatten(vector))

    @property
    def is_coarse(self) -> bool:
        """Whether some leaf cannot hold all the digits of the vector."""
        return any(jnp.finfo(dtype).dtype != self.dtype for dtype in self.dtypes)

    def snap(self, vector: Array, is_wider: bool = False) -> Array:
        """Round to what the leaves can hold. XLA may drop a pair of casts, but not this."""
        if not (self.is_coarse or is_wider):
            return vector
        parts = zip(self.split(vector), map(jnp.finfo, self.dtypes), strict=True)
        return jnp.concatenate(
            [lax.reduce_precision(x, info.nexp, info.nmant) for x, info in parts]
        )

    def split(self, vector: Array) -> list[Array]:
        if len(self.sizes) == 1:
            return [vector]
        return jnp.split(vector, np.cumsum(self.sizes)[:-1].tolist())


def replicated(leaf: Array) -> Array:
    """The whole array on each device. On a mesh's explicit axes JAX must be told so."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    mesh = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh  # type: ignore
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))


def inexact(dtype: Any) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


@dataclass_transform(frozen_default=True)
class Struct:
    """Subclasses become frozen dataclasses and pytrees.

    Strings and the fields named in `_static` belong to the structure; the rest are children.
    JAX rebuilds pytrees around placeholders, so rebuilding skips the checks in `__post_init__`.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten(self) -> tuple[list[Any], Any]:
        names, children, static = [], [], []
        for name, value in sorted(vars(self).items()):
            if name in self._static or isinstance(value, str):
                static.append((name, value))
            else:
                names.append(name)
                children.append(value)
        return children, (tuple(names), tuple(static))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, (names, static) = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, names)
        return list(zip(keys, children, strict=True)), (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update(static)
        return node

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
