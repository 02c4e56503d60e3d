"""A problem as plain arrays, and a batch of problems."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._arrays import PyTree
from jaxvq._node import Node
from jaxvq._solver.result import Result
from jaxvq._solver.solver import Solver


class Problem(NamedTuple):
    """Everything that a solve depends on and that may be batched or differentiated."""

    x0: PyTree
    inputs: list[Any]
    solver: Solver
    bounds: Any
    hess_inv0: Any


class Wishes(NamedTuple):
    """What the caller wants to see of a solve."""

    keep_hess_inv: bool
    history: int
    callback: Callable[[Result], Any] | None = None
    progress: bool = False


class Batch(Node):
    """A grid of problems, with one dimension for each `vmap`. `shape == ()` is a single problem.

    A leaf has only the dimensions along which it varies, in front, so many starts times many data
    sets never copies either. `axes` lists those dimensions for each leaf of `problem`.
    """

    _static: ClassVar[tuple[str, ...]] = ("shape", "axes")

    problem: Problem
    shape: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def map(self, function: Callable[[Any, tuple[int, ...]], Any]) -> Problem:
        """`function(leaf, its dimensions)` for each leaf."""
        leaves, treedef = jax.tree.flatten(self.problem)
        return jax.tree.unflatten(treedef, map(function, leaves, self.axes))

    def take(self, index: Array) -> Problem:
        """The problem at a flat index."""
        places = [
            index // math.prod(self.shape[k + 1 :]) % size for k, size in enumerate(self.shape)
        ]

        def pick(leaf: Any, axes: tuple[int, ...]) -> Any:
            where = tuple(places[axis] for axis in axes)
            return jnp.asarray(leaf).at[where].get(mode="promise_in_bounds") if axes else leaf

        return self.map(pick)

    def unflatten(self, results: Result) -> Result:
        """Results by flat index, in the shape of the grid."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), results)
