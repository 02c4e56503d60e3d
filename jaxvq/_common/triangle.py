"""A symmetric matrix as the rows of its lower triangle, end to end.

The native kernel knows the two jitted functions by name, and runs each as one pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import matmul


@jax.jit
def triangle_times(packed: Array, vector: Array) -> Array:
    return matmul(unpack(packed, vector.size), vector)


@jax.jit
def sweep_triangle(
    packed: Array, vector: Array, scale: Array, squares: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """M₊ = scale·M + Σ weight·row·rowᵀ over the (weight, row) in `squares`, and M₊·vector."""
    i, j = np.tril_indices(vector.size)
    packed = scale * packed
    for weight, row in squares:
        packed += (weight * row[i]) * row[j]
    return packed, triangle_times(packed, vector)


def pack(matrix: Array) -> Array:
    return matrix[np.tril_indices(len(matrix))]


def pack_diagonal(diagonal: Array) -> Array:
    i, j = np.tril_indices(diagonal.size)
    return jnp.where(i == j, _take(diagonal, i), 0)


def unpack(packed: Array, n: int) -> Array:
    rows = np.arange(n)
    i, j = np.maximum.outer(rows, rows), np.minimum.outer(rows, rows)
    return _take(packed, i * (i + 1) // 2 + j)


def _take(vector: Array, places: np.ndarray) -> Array:
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(
        vector, np.int32(places[..., None]), numbers, (1,), mode="promise_in_bounds"
    )
