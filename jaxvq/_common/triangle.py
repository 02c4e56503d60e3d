"""A symmetric matrix as the rows of its lower triangle, end to end.

The native kernel knows the two jitted functions by name, and runs each as one pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import matmul


@jax.jit
def triangle_times(packed: Array, vector: Array) -> Array:
    return matmul(unpack(packed, vector.size), vector)


@jax.jit
def sweep_triangle(
    packed: Array, vector: Array, scale: Array, squares: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """M₊ = scale·M + Σ weight·row·rowᵀ over the (weight, row) in `squares`, and M₊·vector."""
    i, j = _places(vector.size)
    packed = scale * packed
    for weight, row in squares:
        packed += (weight * _take(row, i)) * _take(row, j)
    return packed, triangle_times(packed, vector)


def pack(matrix: Array) -> Array:
    i, j = _places(len(matrix))
    return _take(matrix.ravel(), i * len(matrix) + j)


def pack_diagonal(diagonal: Array) -> Array:
    i, j = _places(diagonal.size)
    return jnp.where(i == j, _take(diagonal, i), 0)


def unpack(packed: Array, n: int) -> Array:
    i, j = (lax.broadcasted_iota(np.int32, (n, n), axis) for axis in (0, 1))
    return _take(packed, _row_start(lax.max(i, j)) + lax.min(i, j))


def _places(n: int) -> tuple[Array, Array]:
    """The row and column of each entry. As constants, they would swell a program at large n."""
    place = lax.iota(np.int32, n * (n + 1) // 2)
    # Row i starts at i(i + 1)/2, so this is i or i + 1.
    above = lax.round(lax.sqrt(2 * place.astype(np.float32)) - 0.25).astype(np.int32)
    row = above - (_row_start(above) > place).astype(np.int32)
    return row, place - _row_start(row)


def _row_start(row: Array) -> Array:
    return (row * (row + 1)) >> 1


def _take(vector: Array, places: Array) -> Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[..., None], numbers, (1,), mode="clip")
