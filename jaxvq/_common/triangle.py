"""A symmetric matrix as the rows of its lower triangle, end to end.

The native kernel knows the two jitted functions by name, and runs each as one pass.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import matmul

FEW = 4
"""Up to this n each entry is written out, and stays in a register."""

Terms = list[tuple[Array, Array]]
"""Σ left·rightᵀ over these (left, right). The sum must be symmetric."""


def triangle_times(packed: Array, vector: Array) -> Array:
    if (n := vector.size) > FEW:
        return _triangle_times(packed, vector)
    terms = (
        (packed[_start(max(i, j)) + min(i, j)] * vector[j] for j in range(n)) for i in range(n)
    )
    return jnp.stack([functools.reduce(jnp.add, row) for row in terms])


def sweep_triangle(packed: Array, vector: Array, terms: Terms) -> tuple[Array, Array]:
    """M₊ = M + `terms`, and M₊·vector."""
    if vector.size > FEW:
        return _sweep_triangle(packed, vector, terms)
    places = enumerate(zip(*np.tril_indices(vector.size), strict=True))
    packed = jnp.stack([sum((a[i] * b[j] for a, b in terms), packed[k]) for k, (i, j) in places])
    return packed, triangle_times(packed, vector)


@jax.jit
def _triangle_times(packed: Array, vector: Array) -> Array:
    return matmul(unpack(packed, vector.size), vector)


@jax.jit
def _sweep_triangle(packed: Array, vector: Array, terms: Terms) -> tuple[Array, Array]:
    i, j = _places(vector.size)
    packed = sum((_take(left, i) * _take(right, j) for left, right in terms), packed)
    return packed, _triangle_times(packed, vector)


def pack(matrix: Array) -> Array:
    i, j = _places(len(matrix))
    return _take(matrix.ravel(), i * len(matrix) + j)


def pack_diagonal(diagonal: Array) -> Array:
    if diagonal.size <= FEW:
        places = zip(*np.tril_indices(diagonal.size), strict=True)
        return jnp.stack(
            [diagonal[i] if i == j else jnp.zeros((), diagonal.dtype) for i, j in places]
        )
    i, j = _places(diagonal.size)
    return jnp.where(i == j, _take(diagonal, i), 0)


def unpack(packed: Array, n: int) -> Array:
    i, j = (lax.broadcasted_iota(np.int32, (n, n), axis) for axis in (0, 1))
    return _take(packed, _start(lax.max(i, j)) + lax.min(i, j))


def _places(n: int) -> tuple[Array, Array]:
    """The row and column of each entry. As constants, they would swell a program at large n."""
    place = lax.iota(np.int32, n * (n + 1) // 2)
    # Row i starts at i(i + 1)/2, so this is i or i + 1.
    above = lax.round(lax.sqrt(2 * place.astype(np.float32)) - 0.25).astype(np.int32)
    row = above - (_start(above) > place).astype(np.int32)
    return row, place - _start(row)


def _start(row: Any) -> Any:
    return (row * (row + 1)) >> 1


def _take(vector: Array, places: Array) -> Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[..., None], numbers, (1,), mode="clip")
