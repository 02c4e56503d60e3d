"""Progress and Ctrl-C on a GPU. Nothing can watch or stop a kernel there, so it runs in pieces."""

import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._common.progress import Bar
from jaxvq._compiler import cuda

# Each piece waits for its slowest problem, so none is smaller than what fills a device.
SMALLEST = 2**16

_SECONDS = 0.25

# The next problems may be harder than the last.
_MOST_GROWTH = 8


class InPieces:
    """An eager call of a kernel. Every piece runs the same compiled program."""

    def __init__(self, kernel: cuda.Kernel, grid: tuple[int, ...]) -> None:
        self._share = jax.jit(kernel.share, keep_unused=True)
        self._solve = jax.jit(functools.partial(kernel.solve, grid=grid))
        self._grid, self._size = grid, SMALLEST

    def __call__(self, leaves: list[Any], progress: bool) -> PyTree:
        count, first, results = math.prod(self._grid), 0, None
        # Arrays of the host would cross to the device again for each piece.
        leaves = jax.device_put(leaves)
        common = self._share(leaves)
        with Bar(count, progress) as bar:
            while first < count:
                stop, began = min(first + self._size, count), time.perf_counter()
                piece = self._solve(leaves, common, np.array([first, stop], np.int32))
                results = _join(results, piece, np.int32(first), self._grid) if first else piece
                jax.block_until_ready(results)
                growth = min(_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
                if stop < count or growth < 1:
                    self._size = max(int((stop - first) * growth), SMALLEST)
                bar.add(stop - first)
                first = stop
        return results


def with_full_bar(results: PyTree, count: int) -> PyTree:
    """In a traced program there is one piece, so the bar is drawn once, at the end."""
    bar = Bar(count)
    jax.debug.callback(lambda _: bar.add(count), jax.tree.leaves(results)[-1])
    return results


@functools.partial(jax.jit, static_argnums=3)
def _join(earlier: PyTree, later: PyTree, first: Array, grid: tuple[int, ...]) -> PyTree:
    is_earlier = jnp.arange(math.prod(grid), dtype=np.int32).reshape(grid) < first

    def join(old: Array, new: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_earlier, range(len(grid), old.ndim)), old, new)

    return jax.tree.map(join, earlier, later)
