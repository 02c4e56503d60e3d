"""A batch of problems, each a pytree of arrays."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.checks import canary
from jaxvq._common.node import Node


class Batch(Node):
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
