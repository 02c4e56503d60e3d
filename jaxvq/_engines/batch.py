"""A batch of problems, and how `vmap` widens it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.checks import canary
from jaxvq._common.layout import Struct


class Batch(Struct):
    """A grid of problems, with one dimension for each `vmap`. `shape == ()` is a single problem.

    A leaf has only the dimensions along which it varies, in front, so many starts times many data
    sets never copies either. `axes` lists those dimensions for each leaf of `problem`.
    """

    _static: ClassVar[tuple[str, ...]] = ("shape", "axes")

    problem: PyTree
    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_traced(self) -> bool:
        """Whether the host is out of reach. Under `jit` it is, even if every input is constant."""
        leaves = *jax.tree.leaves(self.problem), canary()
        return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)

    def map(self, function: Callable[[Any, tuple[int, ...]], Any]) -> PyTree:
        """`function(leaf, its dimensions)` for each leaf."""
        leaves, treedef = jax.tree.flatten(self.problem)
        return jax.tree.unflatten(treedef, map(function, leaves, self.axes))

    def take(self, index: Array) -> PyTree:
        """The problem at a flat index."""
        places = [
            index // math.prod(self.shape[k + 1 :]) % size for k, size in enumerate(self.shape)
        ]

        def pick(leaf: Any, axes: tuple[int, ...]) -> Any:
            where = tuple(places[axis] for axis in axes)
            return jnp.asarray(leaf).at[where].get(mode="promise_in_bounds") if axes else leaf

        return self.map(pick)

    def gather(self, indices: np.ndarray) -> "Batch":
        """The problems at these flat indices, picked on the host."""
        places = np.unravel_index(indices, self.shape or 1)

        def pick(leaf: Any, axes: tuple[int, ...]) -> Any:
            where = tuple(places[axis] for axis in axes)
            return (leaf if is_key(leaf) else np.asarray(leaf))[where] if axes else leaf

        return Batch(self.map(pick), indices.shape, tuple((0,) * bool(a) for a in self.axes))

    def unflatten(self, results: PyTree) -> PyTree:
        """PyTrees by flat index, in the shape of the grid."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), results)


@dataclasses.dataclass
class Axes:
    """A leaf's batch dimensions, wrapped so that they stay one leaf."""

    axes: tuple[int, ...]


Run = Callable[[Batch], PyTree]


def transformable(run: Run, differentiable: Callable[[Run], Run], batch: Batch) -> PyTree:
    """`run(batch)`, which never sees a tracer of `vmap` or of a derivative."""
    if not batch.is_traced:
        return run(batch)
    # Under `jit`, `custom_jvp` fails on a NumPy array that `vmap` wraps, but not on its copy.
    batch = jax.tree.map(lambda a: jnp.copy(a) if isinstance(a, jax.core.Tracer) else a, batch)
    return differentiable(functools.partial(_batchable, run))(batch)


def _batchable(run: Run, batch: Batch) -> PyTree:
    """`run`, for which a `jax.vmap` is one more dimension of the batch."""
    if not batch.is_traced:
        return run(batch)
    batchable = custom_vmap(lambda batch: run(batch))

    @batchable.def_vmap
    def widen(size: int, mapped: list[Any], batch: Batch) -> tuple[PyTree, PyTree]:
        axes = tuple(
            (0,) * varies + tuple(axis + 1 for axis in axes)
            for varies, axes in zip(jax.tree.leaves(mapped), batch.axes, strict=True)
        )
        result = _batchable(run, batch._replace(shape=(size, *batch.shape), axes=axes))
        return result, jax.tree.map(lambda _: True, result)

    return batchable(batch)
